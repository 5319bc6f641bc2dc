"""Any function that JAX can differentiate once, with or without a solver inside it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
from helpers import criterion, simplex
from numpy.testing import assert_allclose
from scipy import special

import jaxgmm as jg
from jaxgmm.core.criteria import evaluators, formulas

START = {"b": 1.0, "c": 1.0}
BOUNDS = {"b": (0, 3), "c": (-3, 3.5)}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def by_iterating(a, c):
    p = np.full(np.shape(a), 0.5)
    for _ in range(300):
        p = special.expit(a + c * p)
    return p


def game(n=300):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(n)
    return {"x": x, "y": by_iterating(x - 1, 1.5) + rng.standard_normal(n) / 20}


def loop(a, c):
    def step(state):
        return jax.nn.sigmoid(a + c * state[0]), state[0], state[2] + 1  # it counts, with no limit

    start = 0.5 + 0 * a, 0 * a - 1.0, 0
    return jax.lax.while_loop(lambda state: abs(state[0] - state[1]).max() > 1e-14, step, start)[0]


def with_reverse_rule(invert):
    solve = jax.custom_vjp(loop)

    def backward(saved, weights):
        p, c = saved
        change = invert(c * p * (1 - p), weights) * p * (1 - p)
        return change, (change * p).sum()

    solve.defvjp(lambda a, c: (p := loop(a, c), (p, c)), backward)
    return solve


def invert_by_loop(slope, weights):
    def step(state):
        return weights + slope * state[0], state[1] + 1

    return jax.lax.while_loop(lambda state: state[1] < 250, step, (weights, 0))[0]


def root(a, c):
    def gap(p):
        return p - jax.nn.sigmoid(a + c * p)

    return jax.lax.custom_root(gap, 0 * a, lambda *_: loop(a, c), lambda f, y: y / f(1 + 0 * y))


def optimistix(a, c):
    solver = optx.FixedPointIteration(rtol=1e-13, atol=1e-13)
    return optx.fixed_point(lambda p, _: jax.nn.sigmoid(a + c * p), solver, 0.5 + 0 * a).value


SOLVERS = {
    "while_loop": (loop, False),
    "custom_vjp": (with_reverse_rule(lambda slope, weights: weights / (1 - slope)), False),
    "custom_vjp, vectorised": (with_reverse_rule(lambda slope, w: w / (1 - slope)), True),
    "custom_vjp with a loop, vectorised": (with_reverse_rule(invert_by_loop), True),
    "custom_root": (root, False),
    "optimistix": (optimistix, False),
}


def moments_with(solve):
    def moments(theta, row):
        error = row["y"] - solve(theta["b"] * row["x"] - 1, theta["c"])
        return jnp.stack([error, error * row["x"], error * row["x"] ** 2], -1)

    return moments


def scores(data, theta):
    error = data["y"] - by_iterating(theta[0] * data["x"] - 1, theta[1])
    return error[:, None] * np.vander(data["x"], 3, True)


@pytest.fixture(scope="module")
def expected():
    """The CUE and its errors, by a simplex search and differences."""
    data = game()
    theta = simplex(lambda at: criterion(scores(data, at)), [1.0, 1.5]).x
    steps = 1e-6 * np.eye(2)
    jacobian = np.array([(scores(data, theta + h) - scores(data, theta - h)).sum(0) for h in steps])
    jacobian /= 2e-6
    variance = scores(data, theta).T @ scores(data, theta)
    return theta, np.sqrt(np.diag(np.linalg.inv(jacobian @ np.linalg.solve(variance, jacobian.T))))


@pytest.mark.parametrize("name", [*list(SOLVERS)[:3], *map(slow, list(SOLVERS)[3:])])
def test_each_kind_of_solver_gives_the_same_fit_and_score_test(name, expected):
    solve, vectorized = SOLVERS[name]
    model = jg.GMM(moments_with(solve), game(), START, bounds=BOUNDS, vectorized=vectorized)
    fit = model.fit()
    assert_allclose([fit.params, fit.std_errors], expected, rtol=1e-6)
    test = model.test({"b": 1.02}, method="klm")
    plain = jg.GMM(moments_with(loop), game(), START, bounds=BOUNDS).test({"b": 1.02}, method="klm")
    assert_allclose(test.statistic, plain.statistic, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_each_kind_of_solver_works_in_core(name, expected):
    solve, vectorized = SOLVERS[name]
    found = jg.core.fit(moments_with(solve), game(), START, bounds=BOUNDS, vectorized=vectorized)
    assert_allclose([[*found.params.values()], np.sqrt(np.diag(found.cov))], expected, rtol=1e-6)
    assert found.status == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["while_loop", "custom_vjp"])
def test_a_large_model_takes_its_derivatives_in_groups_on_the_device(name, expected, monkeypatch):
    monkeypatch.setattr(evaluators, "is_small", lambda *_: False)
    monkeypatch.setattr(formulas, "MOST_ENTRIES", 2000)
    solve = SOLVERS[name][0]
    # Another function, so that nothing is compiled for it yet.
    fit = jg.GMM(moments_with(lambda a, c: solve(a, c) + 0), game(), START, bounds=BOUNDS).fit()
    assert_allclose([fit.params, fit.std_errors], expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["while_loop", "custom_root", "optimistix"])
def test_a_solver_that_cycles_or_raises_at_far_points_is_stepped_around(name, expected):
    wide = {"b": (0, 3), "c": (-40, 3.5)}  # below about -7 the iteration has a cycle of two
    model = jg.GMM(moments_with(SOLVERS[name][0]), game(), START, bounds=wide)
    assert_allclose(model.fit().params, expected[0], rtol=1e-6)
    with pytest.warns(jg.EstimationWarning, match="c is undecided"):
        assert expected[0][1] in model.confidence_set("c")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["while_loop", "optimistix"])
def test_core_steps_around_them_too(name, expected):
    wide = {"b": (0, 3), "c": (-40, 3.5)}
    found = jg.core.fit(moments_with(SOLVERS[name][0]), game(), START, bounds=wide)
    assert_allclose([*found.params.values()], expected[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("solve", "cause"), [(loop, "if it cycles"), slow(optimistix, "maximum number of steps")]
)
def test_a_solver_that_fails_at_the_start_is_named(solve, cause, capfd):
    with pytest.raises(jg.InputError, match=cause):
        jg.GMM(moments_with(solve), game(), {"b": 1.0, "c": -40.0})
    # On some processors XLA logs a line whenever it loads what another worker has compiled.
    printed = "".join(capfd.readouterr()).splitlines()
    assert [line for line in printed if "cpu_aot_loader" not in line] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["while_loop", "custom_vjp"])
def test_optax_drives_a_function_with_one_mode_of_autodiff(name, expected):
    model = jg.GMM(moments_with(SOLVERS[name][0]), game(), START, bounds=BOUNDS)
    assert_allclose(model.fit(optimizer=optax.lbfgs()).params, expected[0], rtol=1e-4)


def test_an_optimizer_that_cannot_be_driven_is_refused():
    model = jg.GMM(moments_with(loop), game(), START, bounds=BOUNDS, search="local")
    with pytest.raises(jg.InputError, match="This optimizer cannot be used"):
        model.fit(optimizer=optax.lookahead(optax.sgd(0.1), 5, 0.5))


def test_a_function_with_no_second_derivative():
    u = np.random.default_rng(0).gamma(3, 1, 300)
    cuts = np.array([1.0, 2, 3, 5])

    def moments(theta, row):
        return (row["u"] < cuts) - jax.scipy.special.gammainc(theta["k"], cuts)

    model = jg.GMM(moments, {"u": u}, {"k": 2.0}, bounds={"k": (0.5, 10)})
    dense = simplex(lambda k: criterion((u[:, None] < cuts) - special.gammainc(k, cuts)), [3.0])
    assert_allclose(model.fit().params, dense.x, rtol=1e-6)
    assert np.isfinite(model.fit("onestep", misspecified=True).std_errors).all()


def test_what_cannot_be_differentiated_is_refused_and_the_remedy_works():
    def outside(a):
        return jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), float), a)

    def model(function):
        return jg.GMM(
            lambda t, row: row["y"] - function(t["a"]), game(), {"a": 0.0}, search="local"
        )

    with pytest.raises(jg.InputError, match="JAX cannot differentiate.*custom_jvp"):
        model(outside)
    with_rule = jax.custom_jvp(outside)
    with_rule.defjvp(lambda a, change: (outside(*a), outside(*a) * change[0]))
    assert_allclose(model(with_rule).fit().params, np.log(game()["y"].mean()))


def test_a_callback_gets_and_gives_all_digits_and_may_raise_far_out():
    def outside(a):
        def on_host(values):
            if (np.asarray(values) < -3).any():
                raise ValueError("too low")
            return np.exp(np.asarray(values))

        return jax.pure_callback(on_host, jax.ShapeDtypeStruct(a.shape, float), a)

    function = jax.custom_jvp(outside)
    function.defjvp(lambda a, change: (outside(*a), outside(*a) * change[0]))
    data = game(20_000)

    def moments(theta, rows):
        return rows["y"] - function(theta["a"] + 0 * rows["x"])

    fit = jg.GMM(moments, data, {"a": 0.0}, bounds={"a": (-9, 9)}, vectorized=True).fit()
    assert_allclose(fit.params, np.log(data["y"].mean()), rtol=1e-12)
    with pytest.raises(jg.InputError, match="raised an error there: ValueError: too low"):
        jg.GMM(moments, data, {"a": -4.0}, vectorized=True)


def test_a_wrong_rule_is_named_however_small_its_start():
    function = jax.custom_jvp(jnp.sinh)
    function.defjvp(lambda a, change: (jnp.sinh(*a), 2 * jnp.cosh(*a) * change[0]))

    def moments(theta, row):
        return (row["y"] - theta["a"] - function(theta["b"] * row["x"])) * jnp.array([1, row["x"]])

    with pytest.warns(jg.EstimationWarning, match="moments in 'b' is not their finite difference"):
        jg.GMM(moments, game(), {"a": 1.0, "b": 1e-4})


def test_a_bisection_is_warned_of_and_the_remedy_works(expected):
    def bisect(a, c):
        def halve(ends):
            middle = (ends[0] + ends[1]) / 2
            is_low = middle < jax.nn.sigmoid(a + c * middle)
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        return jax.lax.while_loop(lambda ends: ends[1] - ends[0] > 1e-14, halve, (0.0, 1.0))[0]

    def wrapped(a, c):
        def gap(p):
            return p - jax.nn.sigmoid(a + c * p)

        return jax.lax.custom_root(gap, 0.0, lambda *_: bisect(a, c), lambda f, y: y / f(1.0))

    with pytest.warns(jg.EstimationWarning, match="not their finite difference"):
        jg.GMM(moments_with(bisect), game(), START, bounds=BOUNDS)
    fit = jg.GMM(moments_with(wrapped), game(), START, bounds=BOUNDS, search="local").fit()
    assert_allclose([fit.params, fit.std_errors], expected, rtol=1e-6)
