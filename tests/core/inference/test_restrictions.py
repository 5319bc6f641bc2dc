"""The test that a function of the parameters is zero, against models rewritten to name it."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import count_frame, exponential, iv_frame
from pytest import approx

import jaxgmm as jg

BOUNDS = {"a": (-2, 2), "b": (-2, 2)}


@pytest.fixture(scope="module")
def model():
    return jg.GMM(exponential, count_frame(), {"a": 0.0, "b": 0.0}, bounds=BOUNDS)


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
@pytest.mark.parametrize("product", [0.05, 0.13, 0.4])
def test_a_product_has_the_statistic_of_the_model_that_imposes_it(model, product):
    def imposed(theta, row):
        return exponential({"a": product / theta["b"], "b": theta["b"]}, row)

    least = min(
        jg.GMM(imposed, count_frame(), {"b": np.mean(side)}, bounds={"b": side}).fit().criterion
        for side in [(product / 2, 2), (-2, -product / 2)]
    )
    found = model.test(lambda theta: theta["a"] * theta["b"] - product)
    assert (found.statistic, found.df) == (approx(least, rel=1e-6), 3)
    assert found.params.prod() == approx(product)


@pytest.mark.parametrize("cov", [jg.Robust(), jg.HAC(2, small=True), jg.Homoskedastic()])
def test_it_agrees_with_the_set_at_its_ends(cov):
    linear = jg.iv("y ~ w + [x + v ~ z0 + z1 + z2 + z3]", iv_frame(), cov=cov)

    def ratio(theta):
        return theta["v"] / theta["x"] + theta["w"]

    for end in linear.confidence_set(ratio).intervals[0]:
        assert linear.test(lambda t, end=end: ratio(t) - end).pvalue == approx(0.05, abs=1e-5)


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_it_rejects_in_a_gap_that_the_hull_covers():
    y = np.random.default_rng(0).normal(4, 1, 200)
    squared = jg.GMM(lambda t, row: row["y"] - t["s"] ** 2, {"y": y}, {"s": 1.0})
    assert 0 in squared.confidence_set(lambda theta: theta["s"])
    assert squared.test(lambda theta: theta["s"]).pvalue < 1e-6
    assert squared.test(lambda theta: theta["s"] + 2).pvalue > 0.05


def test_several_restrictions_at_once(model):
    found = model.test(lambda t: jnp.array([t["a"] + t["b"] - 0.8, t["a"] - t["b"] + 0.2]))
    expected = model.test({"a": 0.3, "b": 0.5})
    assert (found.statistic, found.df) == (approx(expected.statistic, rel=1e-6), expected.df)


def test_auto_takes_the_projection(model):
    found = model.test(lambda theta: theta["b"] - 0.5, method="auto")
    assert found.pvalue == approx(model.test({"b": 0.5}, critical="projection").pvalue, rel=1e-6)
    assert "Chosen because" in found.summary()


@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (lambda t: t["a"] - 5, {}, "No value of the parameters"),
        (lambda t: t["a"] * jnp.ones(2), {}, "2 values from 1 parameter"),
        (lambda t: (t["a"] - t["b"]) * jnp.array([1, 2]), {}, "adds no restriction"),
        (lambda t: t["a"] == 1, {}, "a == b as a - b"),
        (lambda t: t["a"], {"method": "qlr"}, "make the function a parameter"),
    ],
)
def test_what_cannot_be_tested_is_refused(model, function, options, words):
    with pytest.raises(jg.InputError, match=words):
        model.test(function, **options)


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_ratio_with_a_pole_in_reach_is_tested_like_the_linear_null(seed):
    weak = jg.iv("y ~ 0 + [x + v ~ z0 + z1 + z2 + z3]", iv_frame(200, 0.08, seed))
    for value in (-3, 0.5, 2, 10):
        ratio = weak.test(lambda t, c=value: t["v"] / (1 - t["x"]) - c)
        frame = iv_frame(200, 0.08, seed).eval(f"net = y - {value} * v\nu = x - {value} * v")
        imposed = jg.iv("net ~ 0 + [u ~ z0 + z1 + z2 + z3]", frame).fit().j_test
        assert (ratio.statistic, ratio.df) == (approx(imposed.statistic, rel=1e-4), imposed.df)
