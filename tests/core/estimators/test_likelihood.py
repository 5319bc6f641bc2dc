"""Empirical likelihood and exponential tilting, against nested searches by SciPy."""

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import FORMULA, count_frame, exponential, exponential_scores, iv_frame, simplex
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.emplike.descriptive import DescStat
from statsmodels.tools.numdiff import approx_fprime

import jaxgmm as jg
from jaxgmm.core.backend import runtime

both = pytest.mark.parametrize("method", ["el", "et"])
START = {"a": 0.0, "b": 0.0}


def tilted(scores, method):
    """The likelihood ratio and the probabilities, for scores (n, d)."""

    def slopes(multiplier):
        index = scores @ multiplier
        return 1 / (1 - index) if method == "el" else np.exp(index)

    multiplier = optimize.root(
        lambda at: slopes(at) @ scores, np.zeros(scores.shape[1]), tol=1e-13
    ).x
    weights = slopes(multiplier)
    ratio = -2 * np.log(weights).sum() if method == "el" else 2 * (1 - weights).sum()
    return ratio, weights / weights.sum()


def assert_is_the_minimum(fit, scores_at, method):
    found = simplex(lambda theta: tilted(scores_at(theta), method)[0], fit.params + 0.001)
    assert_allclose(fit.params, found.x, atol=1e-6)
    assert_allclose(fit.j_test.statistic, found.fun, rtol=1e-8)
    scores = scores_at(found.x)
    weights = tilted(scores, method)[1]
    jacobian = approx_fprime(found.x, lambda theta: weights @ scores_at(theta), centered=True)
    information = jacobian.T @ np.linalg.solve(scores.T * weights @ scores, jacobian)
    assert_allclose(fit.cov, np.linalg.inv(information) / len(scores), rtol=1e-4)


@both
@pytest.mark.parametrize("search", ["global", "local"])
def test_nonlinear_moments_equal_the_direct_computation(method, search):
    frame = count_frame()
    fit = jg.GMM(exponential, frame, START, search=search).fit(method)
    assert_is_the_minimum(fit, lambda theta: exponential_scores(frame, *theta), method)
    assert fit.converged
    assert "likelihood ratio" in fit.summary()


@both
@pytest.mark.parametrize("by", [None, "firm"])
def test_a_linear_model_with_rows_or_the_sums_of_clusters(method, by):
    frame = iv_frame().assign(one=1.0)

    def scores_at(theta):
        error = frame.y - frame[["one", "w", "x"]] @ np.asarray(theta)
        scores = frame[["one", "w", "z0", "z1", "z2"]].mul(error, axis=0)
        return (scores.groupby(frame[by]).sum() if by else scores).to_numpy()

    fit = jg.iv(FORMULA, frame, cov=jg.Cluster(by) if by else None).fit(method)
    assert_is_the_minimum(fit, scores_at, method)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_ratio_for_a_mean_equals_statsmodels(rng):
    x, y = rng.exponential(size=(2, 60))
    found = jg.GMM(
        lambda t, row: jnp.array([row["x"] - 1.2, row["y"] - t["m"]]), {"x": x, "y": y}, {"m": 0.0}
    ).fit("el")
    assert_allclose(found.j_test.statistic, DescStat(x).test_mean(1.2)[0], rtol=1e-6)


@both
def test_frequency_weights_equal_repeated_rows(method, rng):
    frame = iv_frame(100).assign(k=rng.integers(1, 4, 100))
    weighted = jg.iv(FORMULA, frame, frequency_weights="k").fit(method)
    repeated = jg.iv(FORMULA, frame.loc[frame.index.repeat(frame.k)]).fit(method)
    assert_allclose(weighted.tidy(), repeated.tidy(), rtol=1e-6)
    assert_allclose(weighted.j_test.statistic, repeated.j_test.statistic)


@both
def test_exact_identification_gives_the_usual_fit(method):
    model = jg.GMM(lambda t, row: exponential(t, row)[:2], count_frame(), START)
    assert_allclose(model.fit(method).tidy(), model.fit().tidy(), rtol=1e-6)


def two_means(theta, row):
    return jnp.array([row["x"] - theta["m"], row["y"] - theta["m"]])


@both
@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_a_start_outside_the_hull_is_led_inside(method, rng):
    # Only near (3, 3) does the diagonal pass through the cloud, and the CUE is far from there.
    x = np.r_[rng.normal(0, 0.3, 40), 3.0, 3.3, 2.7]
    y = np.r_[rng.normal(2, 0.05, 40), 2.95, 3.5, 3.2]
    model = jg.GMM(two_means, {"x": x, "y": y}, {"m": 0.0})

    def is_inside(m):
        equalities = np.array([x - m, y - m, np.ones(len(x))])
        return optimize.linprog(np.zeros(len(x)), A_eq=equalities, b_eq=[0, 0, 1]).success

    cue, fit = model.fit(), model.fit(method)
    assert not is_inside(cue.params["m"])
    assert is_inside(fit.params["m"])
    assert fit.converged
    assert fit.j_test.pvalue < 1e-6


@pytest.mark.slow
@both
@pytest.mark.parametrize("marked", [2, 3])
@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_the_thin_wedge_that_a_rare_instrument_leaves(method, marked):
    for seed in range(10):
        frame = iv_frame(100, seed=seed).assign(one=1.0, rare=1.0 * (np.arange(100) < marked))
        fit = jg.iv("y ~ [x ~ z0 + z1 + rare]", frame).fit(method)
        errors = (frame.y - frame[["one", "x"]] @ fit.params.to_numpy()).to_numpy()
        assert fit.converged or method == "et"  # whose least value may lie on the wedge's edge
        assert errors[:marked].min() < 0 < errors[:marked].max()


@both
def test_no_value_inside_the_hull(method, rng):
    x = rng.standard_normal(50)
    model = jg.GMM(two_means, {"x": x, "y": x + rng.uniform(1, 2, 50)}, {"m": 0.0})
    with pytest.raises(jg.EstimationError, match="No reweighting"):
        model.fit(method)


@pytest.mark.parametrize(
    "cov", [jg.HAC(lags=2), jg.EWC(), jg.Cluster(("firm", "year")), jg.Homoskedastic()], ids=str
)
def test_other_covariances_are_refused(cov):
    with pytest.raises(jg.InputError, match=r"independent rows or clusters.*fit\('cue'\)"):
        jg.iv(FORMULA, iv_frame(), cov=cov, time="t").fit("el")


def test_dependent_rows_and_optimizers_are_refused():
    distance = jg.minimum_distance(
        lambda t: t["m"] * jnp.ones(2), pd.Series([1.0, 2.0]), np.eye(2), {"m": 0.0}
    )
    with pytest.raises(jg.InputError, match="independent rows"):
        distance.fit("et")
    with pytest.raises(jg.InputError, match="no optimizer"):
        jg.iv(FORMULA, iv_frame()).fit("el", optimizer=optax.adam(0.1))


@pytest.mark.slow
def test_on_an_accelerator(monkeypatch):
    def fits():
        model = jg.GMM(exponential, count_frame(), START)
        return [model.fit("el").tidy(), model.fit("twostep", windmeijer=True).tidy()]

    expected = fits()
    monkeypatch.setattr(runtime, "accelerator", lambda: "Some card (gpu)")
    assert_allclose(fits(), expected, rtol=1e-6, atol=1e-12)
