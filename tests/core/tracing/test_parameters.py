"""Fixed parameters, and starts that are any pytree."""

import pickle
from collections import namedtuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import count_frame, exponential
from numpy.testing import assert_allclose

import jaxgmm as jg

FRAME = count_frame()
Pair = namedtuple("Pair", "a b")


class Mean(eqx.Module):
    a: float
    b: np.ndarray
    link: callable
    powers: int


def by_attribute(theta, row):
    return exponential({"a": theta.a, "b": theta.b}, row)


def by_module(theta, row):
    error = row["y"] - theta.link(theta.a + theta.b[0] * row["x"])
    return error * jnp.array([1.0, row["x"], *(row["z"] ** k for k in range(1, theta.powers + 1))])


@pytest.fixture(scope="module")
def plain():
    return jg.GMM(exponential, FRAME, {"a": 0.0, "b": 0.0})


def test_a_fixed_parameter_is_a_tested_one(plain):
    model = jg.GMM(exponential, FRAME, {"b": 0.0}, fixed={"a": 0.3})
    fit = model.fit()
    test = plain.test({"a": 0.3})
    assert_allclose([fit.j_test.statistic, fit.j_test.df], [test.statistic, test.df])
    assert fit.theta == {"b": pytest.approx(test.params["b"])}
    assert "a = 0.3" in fit.summary()
    ends = np.add(model.confidence_set("b").intervals, 0.3)
    assert_allclose(model.confidence_set(lambda t: t["a"] + t["b"]).intervals, ends, rtol=1e-6)
    for result in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(
            result.wald(lambda t: t["b"] - t["a"]).statistic ** 0.5,
            abs(fit.params - 0.3) / fit.std_errors,
        )


def test_fixed_values_can_be_nested_arrays_and_settings(plain):
    def moments(theta, row):
        level = theta["mean"]["levels"][row["group"]] + theta["mean"]["a"]
        return exponential({"a": level, "b": theta["b"]}, row)[: theta["count"]]

    levels = np.array([1.0, 1.0])
    fixed = {"mean.levels": levels, "count": 4}
    frame = FRAME.assign(group=np.arange(len(FRAME)) % 2)
    model = jg.GMM(moments, frame, {"mean": {"a": -1.0}, "b": 0.0}, fixed=fixed)
    levels += 5  # too late to matter
    assert_allclose(np.add(model.fit().params, [1, 0]), plain.fit().params, rtol=1e-7)


@pytest.mark.parametrize(
    ("start", "fixed", "message"),
    [
        ({"a": 0.0, "b": 0.0}, {"a": 1.0}, "'a' is in both start and fixed"),
        ({"t": {"a": 0.0, "b": 0.0}}, {"t.a": 1.0}, "'t.a' is in both"),
        ({"b": np.zeros(2)}, {"b[1]": 1.0}, "cannot hold the entry"),
        ({"b": 0.0}, {"a": np.nan}, "not finite"),
        ({"b": 0.0}, ["a"], "fixed must be a dict"),
        (Pair(0.0, 0.0), {"c": 1.0}, "start is a Pair"),
    ],
)
def test_bad_fixed_values_are_refused(start, fixed, message):
    with pytest.raises(jg.InputError, match=message):
        jg.GMM(exponential, FRAME, start, fixed=fixed)


def test_a_fixed_parameter_cannot_be_tested():
    with pytest.raises(jg.InputError, match="'a' is fixed"):
        jg.GMM(exponential, FRAME, {"b": 0.0}, fixed={"a": 0.3}).test({"a": 0.0})


@pytest.mark.parametrize(
    ("moments", "start", "labels"),
    [
        (by_attribute, Pair(0, 0.0), ["a", "b"]),
        (lambda t, row: by_attribute(t["p"], row), {"p": Pair(0.0, 0.0)}, ["p.a", "p.b"]),
        (lambda t, row: by_attribute(Pair(*t), row), np.zeros(2), ["theta[0]", "theta[1]"]),
        (by_module, Mean(0, np.zeros(1), jnp.exp, 2), ["a", "b[0]"]),
    ],
)
def test_any_pytree_goes_in_and_comes_back(moments, start, labels, plain):
    model = jg.GMM(moments, FRAME, start)
    fit = model.fit()
    assert list(fit.params.index) == labels
    assert_allclose(fit.params, plain.fit().params)
    assert type(fit.theta) is type(start)
    assert_allclose(model.criterion(fit.theta), fit.j_test.statistic)
    assert_allclose(jg.GMM(moments, FRAME, fit.theta).fit().params, fit.params)
    assert type(pickle.loads(pickle.dumps(fit)).theta) is type(start)


def test_a_pytree_that_cannot_be_pickled_comes_back_as_a_dict():
    fit = jg.GMM(by_module, FRAME, Mean(0.0, np.zeros(1), lambda x: jnp.exp(x), 2)).fit()
    assert fit.theta.powers == 2
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.theta == {"a": fit.theta.a, "b": fit.theta.b}


@pytest.mark.slow
def test_core_takes_a_module_with_other_leaves(plain):
    found = jg.core.fit(by_module, FRAME, Mean(0.0, np.zeros(1), jnp.exp, 2))
    assert_allclose([found.params.a, *found.params.b], plain.fit().params)
    assert (found.params.link, found.params.powers) == (jnp.exp, 2)
