"""What is read from a jaxpr holds through refs, and only real jumps change the search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxgmm as jg

RNG = np.random.default_rng(4)
DATA = {"y": RNG.gamma(4, size=60), "x": RNG.normal(size=60), "rare": np.arange(60) % 20 == 0}
KNOTS = np.linspace(-20, 20, 41)


def stored(value):
    ref = jax.new_ref(jnp.zeros(()))
    ref[...] = value
    return ref[...]


def stored_by_a_call(value):
    ref = jax.new_ref(jnp.zeros(()))
    jax.jit(lambda ref, value: ref.__setitem__(..., value))(ref, value)
    return ref[...]


@pytest.mark.parametrize("store", [stored, jax.jit(stored), stored_by_a_call])
def test_data_and_parameters_pass_through_a_ref(store):
    def moments(theta, row):
        return store(row["y"]) - theta["m"] - store(theta["m"] ** 3) + row["x"]

    model = jg.GMM(moments, DATA, {"m": 1.0}, bounds={"m": (0, 5)})
    root = model.fit("onestep").params["m"]
    assert root + root**3 == approx((DATA["y"] + DATA["x"]).mean())


def test_a_column_that_only_a_derivative_reads_is_not_zeroed():
    @jax.custom_jvp
    def passed(m, slope):
        return m

    passed.defjvp(lambda primals, tangents: (primals[0], primals[1] * tangents[0]))
    data = DATA | {"slope": np.ones(60)}
    fit = jg.GMM(lambda t, row: row["y"] - passed(t["m"], row["slope"]), data, {"m": 0.0}).fit()
    assert fit.params["m"] == approx(DATA["y"].mean())


def build(function):
    return jg.GMM(lambda theta, row: function(theta["m"], row) + row["x"], DATA, {"m": 3.0})


def by_hand(m):
    k = jnp.clip(jnp.searchsorted(KNOTS, m) - 1, 0, 39)
    knots = jnp.asarray(KNOTS)
    return knots[k] ** 2 + (m - knots[k]) * (knots[k] + knots[k + 1])


JUMPS = {
    "comparison": lambda m, r: r["y"] <= m,
    "where": lambda m, r: jnp.where(r["y"] <= m, 0.75, -0.25),
    "where of integers": lambda m, r: jnp.where(r["y"] <= m, 1, 0),
    "trimming": lambda m, r: jnp.where(r["y"] <= m, r["y"] - m / 2, 0.0),
    "threshold": lambda m, r: jnp.where(r["y"] <= m, m * r["x"], m**2 * r["x"]),
    "cond": lambda m, r: jax.lax.cond(r["y"] <= m, lambda: 1.0, lambda: 0.0),
    "table": lambda m, r: jnp.asarray(KNOTS)[jnp.searchsorted(KNOTS, r["y"] - m)],
    "in a loop": lambda m, r: jax.lax.fori_loop(0, 2, lambda _, v: v + (r["y"] < m), 0.0),
    "through a ref": lambda m, r: jnp.floor(stored(m) - r["y"]),
    "heaviside": lambda m, r: jnp.heaviside(m - r["y"], 0.5),
    "round": lambda m, r: jnp.round(m - r["y"]),
    "remainder": lambda m, r: (r["y"] - m) % 1,
}
DOUBTFUL = {
    "in a few rows": lambda m, r: jnp.where(r["y"] <= m, m * r["rare"], 0.0) + jnp.sin(m),
    "a wall": lambda m, r: jnp.where(m > 0, r["y"] - m, 1e6),
    "a step that cancels": lambda m, r: (r["y"] - m) * (r["y"] > m),
}
CONTINUOUS = {
    "interp": lambda m, r: jnp.interp(m - r["y"], KNOTS, KNOTS**2),
    "interpolation by hand": lambda m, r: by_hand(m - r["y"]),
    "kink": lambda m, r: jnp.where(r["y"] > m, r["y"] - m, 0.0),
    "clip": lambda m, r: jnp.clip(r["y"] - m, -1, 1) + abs(m),
    "cusp": lambda m, r: jnp.where(r["y"] > m, jnp.sqrt(abs(r["y"] - m)), 0.0),
    "probit": lambda m, r: jax.scipy.stats.norm.cdf(m - r["y"]),
    "softplus": lambda m, r: jax.nn.softplus(m - r["y"]),
    "determinant": lambda m, r: jnp.linalg.slogdet(jnp.eye(4) + m**2 * r["y"])[1],
    "median": lambda m, r: jnp.median(jnp.array([m, r["y"], 1.0])),
    "a step in the data": lambda m, r: jnp.where(r["y"] > 3, m, 0.0) + jnp.floor(r["y"]),
    "an unused step": lambda m, r: (m, jnp.floor(m))[0],
}


def solver(model):
    return "without derivatives" if "without derivatives" in repr(model) else "by gradients"


@pytest.mark.parametrize("case", JUMPS)
def test_many_jumps_are_searched_without_derivatives(case):
    assert solver(build(JUMPS[case])) == "without derivatives"


@pytest.mark.parametrize("case", DOUBTFUL)
def test_a_few_jumps_or_a_step_that_cancels_warn_and_keep_the_search(case):
    with pytest.warns(jg.EstimationWarning, match="Pass smooth=False if they may"):
        assert solver(build(DOUBTFUL[case])) == "by gradients"


@pytest.mark.parametrize("case", CONTINUOUS)
def test_a_continuous_function_keeps_it_in_silence(case, recwarn):
    assert solver(build(CONTINUOUS[case])) == "by gradients"
    assert not [each for each in recwarn if each.category is jg.EstimationWarning]


def test_a_wald_test_goes_through_a_ref():
    fit = jg.GMM(lambda theta, row: row["y"] - theta["m"], DATA, {"m": 0.0}).fit()
    expected = ((fit.params["m"] - 4) / fit.std_errors["m"]) ** 2
    assert fit.wald(lambda theta: stored(theta["m"]) - 4).statistic == approx(expected)


def test_core_says_that_it_cannot_take_a_ref():
    with pytest.raises(jg.InputError, match="uses a ref"):
        jg.core.fit(lambda theta, row: stored(row["y"]) - theta["m"], DATA, {"m": 0.0})
