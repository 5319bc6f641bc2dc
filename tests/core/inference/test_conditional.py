"""The conditional critical value, against normal draws on a dense grid and against its limits."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import TWO, bartlett, iv_frame, same
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm as jg

CONDITIONAL = {"critical": "conditional"}
ZEROS = {"b": 0.0, "g": 0.0}
LINE = np.tan(np.linspace(-1.57, 1.57, 240))
N = 300


def by_brute_force(scores, statistic, kernel=None):
    """From the scores (points, n, d) on a grid of the nuisance."""
    smoothed = scores if kernel is None else kernel @ scores
    d = scores.shape[-1]
    roots = np.linalg.inv(np.linalg.cholesky(scores.swapaxes(1, 2) @ smoothed))
    whitened = (roots @ scores.sum(1)[..., None])[..., 0]
    plausible = np.flatnonzero((whitened**2).sum(1) <= stats.chi2.ppf(0.999, d))
    draws = stats.norm.ppf(stats.qmc.Sobol(d, seed=1).random(8192))
    reaching = draws[(draws**2).sum(1) >= statistic]
    shares = []
    for k in plausible[np.linspace(0, len(plausible) - 1, 15).astype(int)]:
        loading = roots @ scores.swapaxes(1, 2) @ smoothed[k] @ roots[k].T
        redrawn = whitened[..., None] + loading @ (reaching - whitened[k]).T
        shares.append(((redrawn**2).sum(1).min(0) >= statistic).sum() / len(draws))
    return 0.001 + max(shares)


def difference(theta, row):
    return row["y"] - theta["b"] - theta["g"] * row["w"]


def rotation():
    """With means that put the statistic near its critical value."""
    series = np.random.default_rng(0).normal(size=(2, N, 2))
    y, noise = series - series.mean(1, keepdims=True)
    y = y + 0.09
    return {"y": y, "w": np.c_[-y[:, 1], y[:, 0]] + 0.1 * noise}


def regression(nuisances, strength, n=N, seed=1):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, nuisances + 3))
    error = rng.normal(size=n)
    w = strength * z[:, :nuisances] + 0.5 * error[:, None] + rng.normal(size=(n, nuisances))
    return {"y": error + 1.5 / n**0.5 * z[:, -1], "x": z[:, -1], "w": w, "z": z}


def linear(theta, row):
    return row["z"] * (row["y"] - theta["b"] * row["x"] - row["w"] @ theta["g"])


def exponential(theta, row):
    return row["z"] * (row["y"] + 1 - theta["b"] * row["x"] - jnp.exp(row["w"] @ theta["g"]))


def start(nuisances):
    return {"b": 0.0, "g": np.zeros(nuisances)}


@pytest.mark.parametrize(
    ("cov", "kernel"),
    [
        (jg.Robust(), None),
        (jg.HAC(3), bartlett(N, 3)),
        (jg.Cluster(np.arange(N) // 3), same(np.arange(N) // 3)),
    ],
)
def test_an_affine_nuisance_equals_brute_force(cov, kernel):
    data = rotation()
    found = jg.GMM(difference, data, ZEROS, cov=cov).test({"b": 0.0}, **CONDITIONAL)
    expected = by_brute_force(data["y"] - LINE[:, None, None] * data["w"], found.statistic, kernel)
    assert 0.01 < expected < 0.3
    assert_allclose(found.pvalue, expected, atol=0.004)


def test_a_nonlinear_nuisance_on_its_bound_equals_brute_force():
    data = regression(1, -0.5)
    model = jg.GMM(exponential, data, start(1), bounds={"g": (0, 1)})
    found = model.test({"b": 0.0}, **CONDITIONAL)
    errors = data["y"] + 1 - np.exp(np.linspace(0, 1, 200)[:, None] ** 2 * data["w"].T)
    expected = by_brute_force(errors[..., None] * data["z"], found.statistic)
    assert_allclose(found.pvalue, expected, atol=0.004)
    assert found.pvalue == model.test({"b": 0.0}, **CONDITIONAL).pvalue


@pytest.mark.parametrize(("moments", "nuisances"), [(linear, 1), (linear, 5), (exponential, 2)])
def test_strong_nuisances_give_the_subset_pvalue(moments, nuisances):
    n = 3000 if moments is exponential else 20_000
    bounds = {"g": (-0.3, 0.3)} if moments is exponential else None
    model = jg.GMM(moments, regression(nuisances, 1.5, n), start(nuisances), bounds=bounds)
    subset = model.test({"b": 0.0}).pvalue
    assert 0.005 < subset < 0.7
    assert_allclose(model.test({"b": 0.0}, **CONDITIONAL).pvalue, subset + 0.001, 0.02, 0.002)


@pytest.mark.parametrize("search", ["global", "local"])
def test_a_corner_of_known_statistics_gives_the_chi_bar_squared_pvalue(search):
    statistics = np.array([1.5, -1.0, -1.2, 1.1])

    def function(theta):
        return jnp.array([theta["b"], *theta["g"], 0.0])

    bounds = {"g": (0, None)}
    model = jg.minimum_distance(
        function, statistics, np.eye(4), start(2), bounds=bounds, search=search
    )
    found = model.test({"b": 0.0}, **CONDITIONAL)
    expected = stats.chi2.sf(statistics @ statistics, [2, 3, 4]) @ [0.25, 0.5, 0.25]
    assert_allclose(found.pvalue, expected + 0.001, atol=0.002)


def test_it_lies_between_its_first_step_and_the_projection():
    model = jg.GMM(linear, regression(3, 0.05), start(3))
    for b in (-0.1, 0.1, 0.3, 5.0):
        projection = model.test({"b": b}, critical="projection").pvalue
        assert 0.001 <= model.test({"b": b}, **CONDITIONAL).pvalue <= projection + 0.001


def test_with_no_nuisance_it_is_the_ordinary_test():
    model = jg.GMM(difference, rotation(), ZEROS)
    assert model.test(ZEROS, **CONDITIONAL).pvalue == model.test(ZEROS).pvalue


@pytest.mark.parametrize("cov", [jg.Robust(), jg.Homoskedastic(), jg.Cluster("firm", small=True)])
def test_a_set_ends_where_its_test_turns_and_lies_in_the_projection(cov):
    model = jg.iv(TWO, iv_frame(other=0.2), cov=cov)
    found = model.confidence_set("x", **CONDITIONAL)
    ends = [end for end in np.ravel(found.intervals) if np.isfinite(end)]
    pvalues = [model.test({"x": end}, **CONDITIONAL).pvalue for end in ends]
    assert ends
    assert_allclose(pvalues, 0.05, atol=5e-4)
    outer = model.confidence_set("x", level=0.951, critical="projection")
    assert all(end in outer for end in ends)


def test_the_plot_draws_a_moving_critical_value_that_meets_the_profile_at_the_ends():
    found = jg.iv(TWO, iv_frame(other=0.2)).confidence_set("x", **CONDITIONAL)
    profile, critical = pickle.loads(pickle.dumps(found)).plot().get_lines()[:2]
    x, statistic = profile.get_data()
    moving = critical.get_ydata()
    assert np.nanmax(moving) - np.nanmin(moving) > 0.05
    is_clear = abs(statistic - moving) > 0.05
    assert ((statistic < moving) == [value in found for value in x])[is_clear].all()


def test_a_level_past_the_first_step_gets_a_smaller_one():
    found = jg.iv(TWO, iv_frame()).confidence_set("x", level=0.9995, **CONDITIONAL)
    assert found.is_bounded and "0.025%" in found.summary()


@pytest.mark.slow
def test_a_region_holds_what_the_test_accepts():
    model = jg.iv(TWO, iv_frame(other=0.2))
    region = pickle.loads(pickle.dumps(model.confidence_region(("x", "w"), **CONDITIONAL)))
    assert not region.is_empty
    for (x, w), pvalue in region.pvalues.iloc[5::5, 5::5].stack().items():
        assert_allclose(pvalue, model.test({"x": x, "w": w}, **CONDITIONAL).pvalue, atol=5e-4)
        assert ((x, w) in region) == (pvalue >= 0.05)


def test_a_close_call_points_to_it():
    model = jg.GMM(difference, rotation(), ZEROS)
    summaries = {}
    for b in np.linspace(-0.1, 0.1, 41):
        subset, projection = (model.test({"b": b}, critical=c) for c in ("subset", "projection"))
        summaries[subset.pvalue < 0.05 <= projection.pvalue] = subset.summary()
    assert "'conditional'" in summaries[True] and "'conditional'" not in summaries[False]


def test_what_it_does_not_cover_is_refused_with_a_remedy_that_works():
    few = jg.iv(
        TWO, iv_frame().assign(firm=lambda f: f.firm % 12), cov=jg.Cluster("firm", small=True)
    )
    with pytest.raises(jg.InputError, match="critical='projection'"):
        few.test({"x": 1.0}, **CONDITIONAL)
    assert few.test({"x": 1.0}, critical="projection").pvalue > 0.05
    model = jg.iv(TWO, iv_frame())
    with pytest.raises(jg.InputError, match="method='ar', 'qlr' only"):
        model.test({"x": 1.0}, method="klm", **CONDITIONAL)
    with pytest.raises(jg.InputError, match="make the function a parameter"):
        model.confidence_set(lambda theta: theta["x"] + theta["v"], **CONDITIONAL)


@pytest.mark.slow
@pytest.mark.parametrize(("moments", "nuisances"), [(linear, 2), (exponential, 1)])
def test_a_compiled_batch_equals_the_model(moments, nuisances, x64):
    data = regression(nuisances, 0.3)
    options = {"bounds": {"g": (0.0, 1.0)}}
    nulls = np.array([-0.05, 0.0, 0.2, 3.0])

    def pvalue(b):
        return jg.core.test(
            moments, data, start(nuisances), {"b": b}, **options, **CONDITIONAL
        ).pvalue

    model = jg.GMM(moments, data, start(nuisances), **options)
    expected = [model.test({"b": b}, **CONDITIONAL).pvalue for b in nulls]
    assert_allclose(jax.jit(jax.vmap(pvalue))(nulls), expected, atol=0.002)


@pytest.mark.slow
def test_the_statistic_has_a_derivative_and_the_pvalue_says_that_it_has_none(x64):
    def both(b):
        found = jg.core.test(difference, rotation(), ZEROS, {"b": b}, **CONDITIONAL)
        return found.statistic, found.pvalue

    plain = jax.grad(lambda b: jg.core.test(difference, rotation(), ZEROS, {"b": b}).statistic)(0.0)
    assert_allclose(jax.grad(lambda b: both(b)[0])(0.0), plain)
    assert np.isnan(jax.jacfwd(both)(0.0)[1])


@pytest.mark.slow
def test_it_holds_its_size_where_the_subset_test_does_not():
    def trial(key):
        y, noise = jax.random.normal(key, (2, 500, 2))
        data = {"y": y, "w": jnp.stack([-y[:, 1], y[:, 0]], 1) + 0.1 * noise}
        found = jg.core.test(difference, data, ZEROS, {"b": 0.0}, **CONDITIONAL)
        return {"subset": found.statistic > 3.8415, "conditional": found.pvalue < 0.05}

    rates = jg.monte_carlo(trial, 1500).draws.mean()
    assert rates["subset"] > 0.1 and 0.025 < rates["conditional"] < 0.062


def test_few_clusters_get_a_warning_whose_remedy_gets_none():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 7)), columns=["y", "x", "w", "a", "b", "c", "d"])
    frame["firm"] = np.arange(300) % 8

    def run(small, critical):
        model = jg.iv("y ~ [x + w ~ a + b + c + d]", frame, cov=jg.Cluster("firm", small=small))
        return model.test({"x": 0.0}, critical=critical)

    with pytest.warns(jg.EstimationWarning, match="5 degrees of freedom.*about 7.*projection"):
        run(False, "conditional")
    assert run(True, "projection").pvalue > 0.05


@pytest.mark.parametrize("statistics", [[0.5, 0.5, 2.4], [1.5, 1.5, 2.4], [1, -1, 1, 1, 2.4]])
def test_variances_written_as_squares_get_the_p_value_of_their_bounds(statistics):
    count = len(statistics) - 1
    model = jg.minimum_distance(
        lambda theta: jnp.append(theta["sd"] ** 2, theta["b"]),
        np.array(statistics, float),
        np.eye(count + 1),
        {"b": 0.0, "sd": np.ones(count)},
    )
    test = model.test({"b": 0.0}, critical="conditional")
    binding = np.arange(count + 1)
    chi_bar = stats.binom.pmf(binding, count, 0.5) @ stats.chi2.sf(test.statistic, 1 + binding)
    assert chi_bar - 0.003 < test.pvalue < stats.chi2.sf(test.statistic, count + 1) + 0.0011
