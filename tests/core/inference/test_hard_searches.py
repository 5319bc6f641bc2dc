"""Searches and sets that could stop short, or reject what they had not computed."""

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import TWO, iv_frame
from pytest import approx
from scipy import optimize

import jaxgmm as jg


def trending(seed=0, n=150):
    """y = a (x - b w) + c + noise, where x and w are nearly the same large trend."""
    rng = np.random.default_rng(seed)
    w = 50 + np.cumsum(0.02 * rng.normal(size=n))
    x = 0.8 * w + 0.01 * rng.normal(size=n)
    y = 0.2 + 0.4 * (x - 0.8 * w) + 0.002 * rng.normal(size=n)
    return {"y": y, "X": np.c_[np.ones(n), x, w], "Z": np.c_[np.ones(n), x, w, rng.normal(size=n)]}


def adjustment(theta, row):
    slopes = jnp.array([theta["c"], theta["a"], -theta["a"] * theta["b"]])
    return (row["y"] - row["X"] @ slopes) * row["Z"]


def exact_speed(data, weight):
    root = np.linalg.cholesky(weight).T
    return np.linalg.lstsq(root @ data["Z"].T @ data["X"], root @ data["Z"].T @ data["y"])[0][1]


@pytest.fixture(scope="module")
def in_levels():
    data = trending()
    return data, jg.GMM(adjustment, data, {"a": -1.0, "b": 2.0, "c": 1.0})


@pytest.mark.parametrize("scale", [1.0, 1e-12, 1e12])
def test_one_step_converges_whatever_the_weight_and_its_scale(in_levels, scale):
    data, model = in_levels
    weight = scale * np.diag(1 / (data["Z"] ** 2).mean(0))
    fit = model.fit("onestep", weight=weight)
    assert fit.converged and fit.params["a"] == approx(exact_speed(data, weight), rel=1e-4)


@pytest.mark.slow
def test_core_and_optax_reach_that_minimum_too(in_levels):
    data, model = in_levels
    weight = np.diag(1 / (data["Z"] ** 2).mean(0))
    start = {"a": -1.0, "b": 2.0, "c": 1.0}
    found = jg.core.fit(adjustment, data, start, method="onestep", weight=weight)
    assert found.status == 0 and found.params["a"] == approx(exact_speed(data, weight), rel=1e-4)
    fit = model.fit("onestep", weight=weight, optimizer=optax.lbfgs())
    assert fit.params["a"] == approx(exact_speed(data, weight), rel=1e-4)


@pytest.mark.filterwarnings("ignore:The estimate of")
def test_one_step_with_a_bound_in_a_narrow_valley():
    data = trending()
    weight = np.diag(1 / (data["Z"] ** 2).mean(0))

    def moments(theta, row):
        return (row["y"] - row["X"] @ theta["b"]) * row["Z"]

    model = jg.GMM(moments, data, {"b": np.zeros(3)}, bounds={"b[1]": (-1, 0.3)})
    root = weight**0.5
    limits = [-np.inf, -1, -np.inf], [np.inf, 0.3, np.inf]
    sums = root @ data["Z"].T @ data["X"], root @ data["Z"].T @ data["y"]
    expected = optimize.lsq_linear(*sums, limits, method="bvls", tol=1e-30).x
    assert model.fit("onestep", weight=weight).params.to_numpy() == approx(expected, rel=1e-4)


def two_valleys():
    """Twelve parameters. c is weakly identified by its square, and a is at c² or at -c."""
    rng = np.random.default_rng(3)
    data = {"means": rng.normal(size=(200, 10)), "e": rng.normal(size=(200, 2))}
    data["e"] -= data["e"].mean(0)

    def moments(theta, row):
        a, c = theta["a"], theta["c"]
        own = jnp.array([(c**2 - 1) * 0.3, (a - 1) * (1.2 + c) / 2]) + row["e"]
        return jnp.concatenate([row["means"] - theta["m"], own])

    start = {"a": 0.9, "c": 0.9, "m": np.zeros(10)}
    return jg.GMM(moments, data, start, bounds={"a": (0, 2), "c": (-1.5, 1.5)})


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_past_ten_parameters_a_test_finds_another_valley_and_says_that_it_is_local():
    model = two_valleys()
    test = model.test({"a": 1.9})
    assert test.params["c"] < 0 and test.pvalue > 0.05
    assert "search was local" in test.summary() and "local" in model.fit("twostep").summary()
    found = model.confidence_set("a")
    for value in np.linspace(0.05, 1.95, 5):
        assert (model.test({"a": value}).pvalue > 0.05) == (value in found)


@pytest.fixture(scope="module")
def bounded():
    model = jg.iv(TWO, iv_frame())
    ((low, high),) = model.confidence_set("v").intervals
    return model, low, high


@pytest.mark.parametrize("share", [0.05, 1e-3, 1e-5])
def test_a_pole_near_an_end_leaves_both_rays(bounded, share):
    model, low, high = bounded
    pole = high - share * (high - low)
    assert model.confidence_set(lambda t: t["x"] / (pole - t["v"])).intervals == [(-np.inf, np.inf)]


def test_a_pole_in_a_sum_leaves_both_rays(bounded):
    model, *_ = bounded
    ((low, high),) = model.confidence_set(lambda t: t["x"] + t["v"]).intervals
    pole = low + 1e-3 * (high - low)
    found = model.confidence_set(lambda t: t["x"] / (pole - t["x"] - t["v"]))
    assert found.intervals == [(-np.inf, np.inf)]


@pytest.mark.parametrize(
    "rising", [lambda v: jnp.exp(150 * v), lambda v: (v + 1) ** 60, lambda v: 1 / (0.5 - v)]
)
def test_a_steep_function_has_its_own_finite_ends(bounded, rising, x64):
    model, low, high = bounded
    (found,) = model.confidence_set(lambda t: rising(t["v"])).intervals
    assert found == approx((float(rising(low)), float(rising(high))), rel=1e-5, abs=0)


def with_a_still_court():
    rng = np.random.default_rng(1)
    judge = np.arange(600) % 6
    x = judge / 3 + rng.normal(size=600)
    cases = pd.DataFrame(
        {"judge": judge, "court": judge % 2, "x": x, "y": x + rng.normal(size=600)}
    )
    still = pd.DataFrame({"judge": [7, 8], "court": 9, "x": 2.0, "y": 1.0}, ["p", "q"])
    return pd.concat([cases, still])


def test_a_singular_covariance_is_refused_with_its_rows_and_dropping_them_helps():
    def model(frame):
        return jg.iv("y ~ [x ~ C(judge)]", frame, absorb="court", cov=jg.Robust())

    frame = with_a_still_court()
    singular = model(frame)
    for call in (
        lambda: singular.confidence_set("x"),
        lambda: singular.confidence_set(lambda t: t["x"] ** 2),
        lambda: singular.test({"x": 1.0}),
    ):
        with pytest.raises(jg.EstimationError, match="2 rows: 'p', 'q'"):
            call()
    with pytest.raises(jg.EstimationError, match="2sls"):
        singular.fit()
    assert np.isnan(singular.fit("2sls").j_test.pvalue)
    assert "empty" not in jg.compare({"IV": singular.fit("2sls")})
    assert 1.0 in model(frame.drop(["p", "q"])).confidence_set("x")


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_moments_that_repeat_within_clusters_reject_nothing():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=120), "g": np.arange(120) // 2, "first": np.arange(120) % 2 == 0}
    data["y"][1::2] = data["y"][::2]

    def moments(theta, row):
        return (row["y"] - theta["m"]) * jnp.array([row["first"], 1 - row["first"]])

    with pytest.raises(jg.EstimationError, match="No set can be found"):
        jg.GMM(moments, data, {"m": 0.0}, cov=jg.Cluster("g")).confidence_set("m")


def test_empirical_likelihood_compares_its_own_minima():
    x = np.random.default_rng(5).normal(size=200)

    def moments(theta, row):
        error = row["x"] + 1 - theta["m"] ** 2
        return jnp.array([error, error**3])

    model = jg.GMM(moments, {"x": x}, {"m": 0.5}, bounds={"m": (-3, 3)})
    with pytest.warns(jg.EstimationWarning, match="second minimum") as said:
        fit = model.fit("el")
    assert f"the likelihood ratio is {fit.j_test.statistic:.3f}" in str(said[0].message)
