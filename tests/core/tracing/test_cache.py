"""A model or a simulation sees the function as it is now, and compiles only what is new."""

import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compiles
from pytest import approx

import jaxgmm as jg

Y = np.random.default_rng(1).uniform(1, 2, 30)
RATE = 1.0
TABLE = np.ones(1)


def rated(y):
    return RATE * y


def rated_step(total, y):
    return total, rated(y)


def rated_turn(_, y):
    return rated(y)


def half_square(y):
    return RATE * y**2 / 2


def by_import(y):
    import study_settings

    return study_settings.rate * y


@jax.custom_jvp
def bent(b):
    return b


@bent.defjvp
def bent_slope(primals, tangents):
    return bent(*primals), RATE * tangents[0]


ROUTES = {
    "grad": jax.grad(half_square),
    "vmap": lambda y, mapped=jax.vmap(rated): mapped(y[None])[0],  # noqa: B008
    "jit": jax.jit(rated),
    "inlined jit": jax.jit(rated, inline=True),
    "checkpoint": jax.checkpoint(rated),
    "scan": lambda y: jax.lax.scan(rated_step, 0.0, y[None])[1][0],
    "fori_loop": lambda y: jax.lax.fori_loop(0, 1, rated_turn, y),
    "cond": lambda y: jax.lax.cond(y > 0, rated, jnp.abs, y),
    "array in a jit": jax.jit(lambda y: (TABLE * y)[0]),
    "import": by_import,
}


@pytest.fixture
def set_rate(monkeypatch):
    settings = types.ModuleType("study_settings")
    monkeypatch.setitem(sys.modules, "study_settings", settings)

    def change(rate):
        monkeypatch.setitem(globals(), "RATE", rate)
        TABLE[:] = settings.rate = rate

    change(1.0)
    yield change
    change(1.0)


def mean_model(function):
    return jg.GMM(lambda theta, row: function(row["y"]) - theta["m"], {"y": Y}, {"m": 0.0})


@pytest.mark.parametrize("route", ROUTES)
def test_a_model_keeps_the_globals_of_its_making(route, set_rate):
    early = mean_model(ROUTES[route])
    set_rate(2.5)
    late = mean_model(ROUTES[route])
    set_rate(7.0)
    assert late.fit().params["m"] == approx(2.5 * Y.mean())
    assert early.fit().params["m"] == approx(Y.mean())


@pytest.mark.parametrize("route", ["jit", "scan", "import"])
def test_a_simulation_sees_the_globals_of_its_call(route, set_rate):
    def trial(key):
        return {"value": ROUTES[route](jax.random.uniform(key))}

    early = jg.monte_carlo(trial, 3).draws.value.to_numpy()
    set_rate(2.5)
    assert jg.monte_carlo(trial, 3).draws.value.to_numpy() == approx(2.5 * early)


def test_core_and_a_wald_test_see_a_changed_global(set_rate):
    def moments(theta, row):
        return ROUTES["scan"](row["y"]) - theta["m"]

    fit = mean_model(lambda y: y).fit()
    for rate in (1.0, 2.5):
        set_rate(rate)
        found = jg.core.fit(moments, {"y": Y}, {"m": 0.0}, method="onestep")
        assert found.params["m"] == approx(rate * Y.mean())
        wald = fit.wald(lambda theta: ROUTES["scan"](theta["m"]) - 1)
        assert wald.statistic == approx((Y.mean() - 1 / rate) ** 2 / fit.std_errors["m"] ** 2)


def test_numpys_generator_is_drawn_from_anew():
    def noisy(y):
        return y + np.random.normal(size=2).sum()

    for seed in (1, 2):
        np.random.seed(seed)
        found = mean_model(noisy).fit().params["m"]
        assert found == approx(Y.mean() + np.random.RandomState(seed).normal(size=2).sum())


def test_a_custom_derivative_keeps_the_globals_of_its_model(set_rate):
    def model():
        return jg.GMM(lambda theta, row: row["y"] - bent(theta["m"]), {"y": Y}, {"m": Y.mean()})

    early = model()
    set_rate(2.0)
    with pytest.warns(jg.EstimationWarning, match="not their finite difference"):
        late = model()
    set_rate(7.0)
    error = Y.std() / len(Y) ** 0.5
    assert [each.fit().std_errors["m"] for each in (early, late)] == approx([error, error / 2])


@pytest.mark.parametrize(
    "function",
    [
        ROUTES["scan"],
        ROUTES["cond"],
        ROUTES["checkpoint"],
        bent,
        jax.nn.softplus,
        jax.scipy.stats.norm.logcdf,
        lambda y: jnp.linalg.solve(jnp.eye(2) + y, jnp.ones(2)).at[0].add(y).max(),
        lambda y: y + jax.random.normal(jax.random.key(0)),
    ],
)
def test_an_unchanged_function_is_not_compiled_again(function):
    mean_model(function).fit()
    with compiles() as seen:
        mean_model(function).fit()
    assert not seen


def test_other_closed_over_arrays_are_not_compiled():
    def results(weights):
        def trial(key):
            return {"value": weights @ jax.random.uniform(key, (2,))}

        model = mean_model(lambda y: (weights * y).sum())
        return np.array([model.fit().params["m"], jg.monte_carlo(trial, 3).draws.value.mean()])

    first = results(np.array([1.0, 2.0]))
    with compiles() as seen:
        assert results(np.array([3.0, 6.0])) == approx(3 * first)
    assert not seen


@pytest.mark.slow
def test_a_trial_that_calls_core_is_compiled_once_and_never_stale(set_rate):
    def moments(theta, row):
        return ROUTES["scan"](row["y"]) - theta["m"]

    def trial(key):
        data = {"y": jax.random.uniform(key, (20,))}
        return {"m": jg.core.fit(moments, data, {"m": 0.0}).params["m"]}

    first = jg.monte_carlo(trial, 3).draws.m.to_numpy()
    with compiles() as seen:
        jg.monte_carlo(trial, 3, seed=1)
    assert not seen
    set_rate(2.5)
    assert jg.monte_carlo(trial, 3).draws.m.to_numpy() == approx(2.5 * first)


@pytest.mark.parametrize(
    "narrow",
    [
        np.array([1, 0], np.int32),
        np.arange(6, dtype=np.int32)[1::-1],
        np.array([1, 0]),
        np.array([1.0, 0.0], np.float32),
    ],
)
def test_an_array_that_really_has_32_bits_clears_no_cache(narrow, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))

    def function(y):
        picked = jnp.array([y, 0.0])[narrow.astype(np.int32)][1]
        return picked + (narrow * y).sum() + jnp.asarray(narrow, np.int32)[1]

    assert mean_model(function).fit().params["m"] == approx(2 * Y.mean())
    assert not cleared
