"""core.fit and core.test under jit, vmap, grad and export."""

import re
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_rate, count_frame, exponential, iv_frame, linear
from numpy.testing import assert_allclose

import jaxgmm as jg

START, BOUNDS = {"a": 0.0, "b": 0.0}, {"a": (-2, 2), "b": (-2, 2)}
ZEROS = {"b": 0.0, "g": 0.0}


def arrays(frame):
    return {name: frame[name].to_numpy() for name in frame}


def slope(function, at, step=1e-4):
    return (np.asarray(function(at + step)) - np.asarray(function(at - step))) / (2 * step)


@pytest.mark.parametrize(
    "method",
    ["twostep", *(pytest.param(m, marks=pytest.mark.slow) for m in ("cue", "iterated", "onestep"))],
)
def test_fit_equals_the_class_and_has_implicit_derivatives(method, x64):
    data, cov = arrays(count_frame()), jg.HAC(lags=2)
    expected = jg.GMM(exponential, data, START, cov=cov, bounds=BOUNDS).fit(method)

    def outputs(shift):
        moved = data | {"y": data["y"] + shift * data["z"] ** 2}
        found = jg.core.fit(exponential, moved, START, cov=cov, bounds=BOUNDS, method=method)
        return jnp.array([found.params["b"], found.cov[1, 1], found.statistic, found.status])

    run = jax.jit(lambda shift: jax.jvp(outputs, (shift,), (1.0,)))
    value, derivative = run(0.0)
    assert_allclose(
        value,
        [expected.params["b"], expected.cov.loc["b", "b"], expected.j_test.statistic, 0],
        rtol=1e-6,
    )
    assert_allclose(derivative, slope(lambda shift: run(shift)[0], 0.0), rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "cov"),
    [
        ("ar", jg.Cluster("firm")),
        pytest.param("ar", jg.HAC(), marks=pytest.mark.slow),
        pytest.param("ar", jg.EWC(), marks=pytest.mark.slow),
        pytest.param("klm", jg.Robust(), marks=pytest.mark.slow),
        pytest.param("clr", jg.Robust(), marks=pytest.mark.slow),
    ],
)
def test_test_equals_the_class_under_vmap_and_grad(method, cov, x64):
    data = arrays(iv_frame(other=0.2))
    model = jg.GMM(linear, data, ZEROS, cov=cov)

    def run(b):
        found = jg.core.test(linear, data, ZEROS, {"b": b}, cov=cov, method=method)
        return found.statistic, found.pvalue

    (statistic, tail), derivative = jax.jit(jax.vmap(jax.value_and_grad(run, has_aux=True)))(
        jnp.array([0.8, 1.3])
    )
    for k, b in enumerate([0.8, 1.3]):
        expected = model.test({"b": b}, method=method)
        assert_allclose([statistic[k], tail[k]], [expected.statistic, expected.pvalue], rtol=1e-6)
        assert_allclose(
            derivative[k],
            slope(lambda at: model.test({"b": at}, method=method).statistic, b),
            rtol=1e-4,
        )


@pytest.mark.filterwarnings("ignore:A nuisance parameter is on its bound")
@pytest.mark.slow
def test_a_nonlinear_nuisance_a_closure_and_a_bound(x64):
    data = arrays(count_frame())

    def profile(scale, upper):
        def moments(theta, row):
            return exponential(theta, row | {"x": scale * row["x"]})

        found = jg.core.test(
            moments,
            data,
            {"a": -1.0, "b": 0.0},
            {"b": 0.5},
            bounds={"a": (-2, upper), "b": (-2, 2)},
        )
        return found.params["a"] + found.statistic

    run = jax.jit(jax.value_and_grad(profile, (0, 1)))
    for upper in (2.0, 0.1):
        value, gradient = run(1.0, upper)
        expected = jg.GMM(exponential, data, {"a": -1.0, "b": 0.0}, bounds={"a": (-2, upper)}).test(
            {"b": 0.5}
        )
        assert_allclose(value, expected.params["a"] + expected.statistic, rtol=1e-7)
        assert_allclose(
            gradient[0], slope(lambda at, upper=upper: run(at, upper)[0], 1.0), rtol=1e-4
        )
        assert_allclose(gradient[1], slope(lambda at: run(1.0, at)[0], upper), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_any_pytree_and_an_optimizer(rng):
    z = rng.standard_normal((200, 5))
    data = (z, z[:, :3] @ [1.0, 2.0, 3.0] + rng.standard_normal(200))

    def moments(theta, row):
        return (row[1] - row[0][:2] @ theta[0] - row[0][2] * theta[1]["last"]) * row[0]

    start = (np.zeros(2), {"last": 0.0})
    plain, theirs = (
        jg.core.fit(moments, data, start, optimizer=optimizer)
        for optimizer in (None, optax.lbfgs())
    )
    assert isinstance(plain.cov, np.ndarray) and plain.cov.dtype == np.float64
    assert plain.status == theirs.status == 0
    assert_allclose(plain.params[0], [1, 2], atol=0.25)
    assert_allclose(theirs.params[0], plain.params[0], atol=1e-5)


@pytest.mark.slow
def test_failure_is_a_status():
    data = arrays(iv_frame())
    broken = data | {"y": np.where(data["t"] == 3, np.nan, data["y"])}
    found = jg.core.test(linear, broken, ZEROS, {"b": 1.0})
    assert found.status == 2 and np.isnan(found.statistic) and np.isnan(found.pvalue)
    assert jg.core.fit(linear, broken, ZEROS, method="onestep").status == 2
    assert jg.core.fit(linear, data | {"v": data["x"]}, ZEROS, method="onestep").status == 3


def test_tracing_in_32_bits_says_what_to_do():
    data = arrays(iv_frame())
    with pytest.raises(jg.InputError, match="enable_x64"):
        jax.jit(lambda b: jg.core.test(linear, data, ZEROS, {"b": b}))(1.0)
    with pytest.raises(jg.InputError, match="enable_x64"):
        jax.jit(lambda: jg.core.fit(linear, data, ZEROS, method="onestep"))()


@pytest.mark.slow
def test_lowers_for_cuda_with_no_host_callback(x64):
    data = arrays(count_frame())

    def both(data):
        cov = jg.HAC(lags=20, kernel="parzen")
        return jg.core.fit(exponential, data, START, cov=cov).cov, jg.core.test(
            exponential, data, START, {"b": 0.5}, method="clr"
        ).pvalue

    text = jax.export.export(jax.jit(both), platforms=["cuda"])(data).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and not any("callback" in name or "lapack" in name for name in calls)


def size_trial(key, strength, nuisance):
    z, (u, e1, e2) = (
        jax.random.normal(key, (500, 4)),
        jax.random.normal(jax.random.fold_in(key, 1), (3, 500)),
    )
    data = {f"z{k}": z[:, k] for k in range(4)} | {
        "w": 0 * u,
        "x": strength * z[:, 0] + 0.8 * u + 0.6 * e1,
    }
    data |= {
        "v": nuisance * z[:, 1] + 0.6 * u + 0.8 * e2,
        "y": 1 + u * jnp.sqrt(0.5 + z[:, 0] ** 2 / 2),
    }
    return {
        name: jg.core.test(linear, data, ZEROS, {"b": 0.0}, method=name).pvalue < 0.05
        for name in ("ar", "klm", "clr")
    }


@pytest.mark.slow
def test_size_with_strong_weak_and_unidentified_nuisance():
    draws = jg.monte_carlo(
        size_trial, 3000, grid={"strength": [0.02], "nuisance": [1.0, 0.05, 0.0]}
    ).draws
    for name in draws:
        assert_rate(draws.loc[(0.02, 1.0), name], 0.05, 0.005)
        assert draws[name].groupby("nuisance").mean().max() < 0.05 + 3 * 0.004 + 0.005


def test_frames_text_columns_and_the_order_of_names():
    frame = (
        iv_frame()
        .assign(note="text", firm=lambda f: "firm " + f.firm.astype(str))
        .rename(columns={"t": 7})
    )

    def moments(theta, row):
        g, b = theta.values()
        return linear({"b": b, "g": g}, row)

    start, cov = {"g": 0.0, "b": 0.0}, jg.Cluster("firm")
    found = jg.core.fit(moments, frame, start, cov=cov, method="onestep")
    assert_allclose(
        [found.params[name] for name in start],
        jg.GMM(linear, frame, start, cov=cov).fit("onestep").params,
    )
    with pytest.raises(jg.InputError, match="'note'"):
        jg.core.fit(lambda theta, row: linear(theta, row) * (row["note"] == "text"), frame, start)


def test_two_covariances_never_share_a_program():
    data, null = arrays(iv_frame()), {"b": 1.0, "g": 0.0}
    for width in (2, 30):
        found = jg.core.test(linear, data, ZEROS, null, cov=jg.HAC(bandwidth=Fraction(width)))
        model = jg.GMM(linear, data, ZEROS, cov=jg.HAC(bandwidth=width))
        assert_allclose(found.statistic, model.criterion(null))


@pytest.mark.slow
def test_a_compiled_test_finds_a_narrow_well_far_from_the_start(x64, rng):
    def bump(theta, row):
        error = row["y"] - theta["b"] - jnp.exp(-4 * (row["z"] - theta["c"]) ** 2)
        return error * row["z"] ** jnp.arange(3)

    def statistic(data, c, reach):
        start = {"b": 0.0, "c": c}
        return jg.core.test(bump, data, start, {"b": 0.0}, bounds={"c": (-reach, reach)}).statistic

    z = rng.uniform(-2, 2, (12, 200))
    data = {"z": z, "y": np.exp(-4 * (z - 0.7) ** 2) + 0.1 * rng.standard_normal(z.shape)}
    batch = jax.jit(jax.vmap(statistic, (0, None, None)))
    np.testing.assert_allclose(batch(data, 10.0, 50.0), batch(data, 0.7, 1.0), rtol=1e-6)


HORIZONS = np.arange(5)
RESPONSES = 0.7**HORIZONS + np.array([0.02, -0.05, 0.04, 0.01, -0.03])
DECAY = {"a": 1.0, "r": 0.5}


def response(theta):
    return theta["a"] * theta["r"] ** HORIZONS


@pytest.mark.slow
@pytest.mark.parametrize("search", ["global", "local"])
def test_a_matrix_as_cov_is_a_minimum_distance(search, x64):
    matrix = 0.5 ** abs(HORIZONS - HORIZONS[:, None]) / 400
    options = {"bounds": {"a": (0, 3), "r": (0, 1)}, "search": search}
    model = jg.minimum_distance(response, RESPONSES, matrix, DECAY, **options)

    @jax.jit
    def answers(statistics, cov):
        arguments = lambda theta, data: data["s"] - response(theta), {"s": statistics}, DECAY
        fit = jg.core.fit(*arguments, cov=cov, **options)
        test = jg.core.test(*arguments, {"r": 0.65}, cov=cov, **options)
        return fit.cov, test.pvalue, jg.core.confidence_set(*arguments, "r", cov=cov, **options)

    cov, pvalue, found = answers(RESPONSES, matrix)
    np.testing.assert_allclose(cov, model.fit().cov, rtol=1e-5)
    np.testing.assert_allclose(pvalue, model.test({"r": 0.65}).pvalue, rtol=1e-6)
    np.testing.assert_allclose(found.intervals[:1], model.confidence_set("r").intervals, rtol=1e-6)


@pytest.mark.slow
def test_a_local_search_stays_in_the_starts_basin():
    def moments(theta, statistics):
        return statistics - jnp.array([theta**2, theta / 100])

    for search, sign in [("local", -1), ("global", 1)]:
        found = jg.core.fit(
            moments, np.array([4.0, 0.02]), -1.0, cov=np.eye(2) / 100, search=search
        )
        assert np.sign(found.params) == sign and found.status == 0


@pytest.mark.parametrize(("cov", "words"), [(np.eye(4), "5 by 5"), (-np.eye(5), "cov must be")])
def test_a_matrix_that_is_no_covariance_is_refused(cov, words):
    with pytest.raises(jg.InputError, match=words):
        jg.core.fit(lambda theta, s: s - response(theta), RESPONSES, DECAY, cov=cov)
