"""The QLR test, against normal draws on dense grids and against the tests that it generalises."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FORMULA, TWO, assert_rate, bartlett, iv_frame, same
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm as jg
from jaxgmm.core.inference.cloud import WhitenedCloud, _axes_along

QLR = {"method": "qlr"}
N = 200
LINE = np.tan(np.linspace(-1.57, 1.57, 61))


def by_brute_force(scores, under_null, kernel=None):
    """The p-value from the scores (points, n, d) on a grid, of which some points meet the null."""
    smoothed = scores if kernel is None else kernel @ scores
    d = scores.shape[-1]
    roots = np.linalg.inv(np.linalg.cholesky(scores.swapaxes(1, 2) @ smoothed))
    whitened = (roots @ scores.sum(1)[..., None])[..., 0]
    values = (whitened**2).sum(1)
    statistic = values[under_null].min() - values.min()
    plausible = np.flatnonzero(under_null & (values <= stats.chi2.ppf(0.999, d)))
    draws = stats.norm.ppf(stats.qmc.Sobol(d, seed=1).random(4096))
    reaching = draws[(draws**2).sum(1) >= statistic]
    shares = []
    for k in np.unique(plausible[np.linspace(0, len(plausible) - 1, 5).astype(int)]):
        loading = roots @ scores.swapaxes(1, 2) @ smoothed[k] @ roots[k].T
        pushes = (loading.reshape(-1, d) @ (reaching - whitened[k]).T).reshape(len(scores), d, -1)
        redrawn = ((whitened[..., None] + pushes) ** 2).sum(1)
        shares.append((redrawn[under_null].min(0) - redrawn.min(0) >= statistic).sum() / len(draws))
    return statistic, max(shares) + 0.001 * (under_null.sum() > 1)


def sample(own, other, seed=0):
    rng = np.random.default_rng(seed)
    z, (u, e, v) = rng.normal(size=(N, 4)), rng.normal(size=(3, N))
    u *= np.sqrt(0.5 + 0.5 * z[:, 0] ** 2)
    return {"y": u, "x": own * z[:, 1] + 0.7 * u + e, "w": other * z[:, 0] + 0.5 * u + v, "z": z}


def alone(theta, row):
    return (row["y"] - theta["b"] * row["x"]) * row["z"]


def curved(theta, row, xp=jnp):
    return (row["y"] + 2 - xp.exp(theta["b"] * row["x"]) - xp.exp(theta["g"] * row["w"])) * row["z"]


@pytest.mark.parametrize(
    ("cov", "kernel"),
    [
        (jg.Robust(), None),
        (jg.HAC(3), bartlett(N, 3)),
        (jg.Cluster(np.arange(N) // 3), same(np.arange(N) // 3)),
    ],
)
def test_a_weak_parameter_equals_brute_force(cov, kernel):
    data = sample(0.2, 0.0)
    grid = np.append(1.0, np.tan(np.linspace(-1.57, 1.57, 400)))
    scores = (data["y"] - grid[:, None] * data["x"])[..., None] * data["z"]
    statistic, pvalue = by_brute_force(scores, grid == 1.0, kernel)
    found = jg.GMM(alone, data, {"b": 0.0}, cov=cov).test({"b": 1.0}, **QLR)
    assert 0.005 < pvalue < 0.3
    assert_allclose([found.statistic, found.pvalue], [statistic, pvalue], atol=0.004)


@pytest.mark.parametrize(("null", "low"), [(0.3, -0.5), (0.25, 0.0)])
def test_a_nonlinear_model_with_a_nuisance_and_bounds_equals_brute_force(null, low):
    data = sample(0.4, 0.5)
    values = np.union1d(np.linspace(-0.5, 0.5, 50), [null])
    b, g = (axis.reshape(-1, 1, 1) for axis in np.meshgrid(values, np.linspace(low, 0.5, 40)))
    rows = {name: column.reshape(N, -1) for name, column in data.items()}
    statistic, pvalue = by_brute_force(curved({"b": b, "g": g}, rows, np), b.ravel() == null)
    bounds = {"b": (-0.5, 0.5), "g": (low, 0.5)}
    found = jg.GMM(curved, data, {"b": 0.0, "g": 0.1}, bounds=bounds).test({"b": null}, **QLR)
    assert 0.005 < pvalue < 0.3
    assert_allclose(found.statistic, statistic, atol=0.03)  # the grid's own error
    assert_allclose(found.pvalue, pvalue, atol=0.004, rtol=0.05)


def test_under_homoskedasticity_it_is_moreiras_test():
    model = jg.iv(FORMULA, iv_frame(strength=0.15), cov=jg.Homoskedastic())
    for value in (0.0, 0.6, 1.3, 1.6):
        found, expected = (model.test({"x": value}, method=name) for name in ("qlr", "clr"))
        assert_allclose(found.statistic, expected.statistic, 1e-6)
        assert_allclose(found.pvalue, expected.pvalue, 0.02, 5e-4)


def test_under_strong_identification_its_set_is_walds():
    model = jg.iv(TWO, iv_frame(5000, strength=1.0))
    ((low, high),) = model.confidence_set("x", **QLR).intervals
    assert_allclose([low, high], model.fit().conf_int().loc["x"], atol=0.02 * (high - low))


def test_known_statistics_on_a_bound_give_the_chi_bar_squared_pvalue():
    def function(theta):
        return jnp.array([theta["b"], 0.0])

    model = jg.minimum_distance(function, [1.5, 2.0], np.eye(2), {"b": 1.0}, bounds={"b": (0, 9)})
    found = model.test({"b": 0.0}, **QLR)
    assert_allclose([found.statistic, found.pvalue], [2.25, stats.norm.sf(1.5)], atol=5e-4)


def test_an_exactly_identified_linear_model_needs_no_simulation():
    model = jg.iv("y ~ w + [x ~ z0]", iv_frame())
    found = model.confidence_set("x", **QLR)
    assert found.intervals == model.confidence_set("x").intervals and "QLR" in str(found)


@pytest.mark.parametrize("strength", [0.08, 0.15])
def test_a_weak_set_holds_what_the_test_accepts(strength):
    model = jg.iv(FORMULA, iv_frame(strength=strength, seed=3))
    found = model.confidence_set("x", **QLR)
    assert model.fit().params["x"] in found
    for value in 1 + LINE:
        pvalue = model.test({"x": value}, **QLR).pvalue
        assert (value in found) == (pvalue >= 0.05) or abs(pvalue - 0.05) < 5e-4


def weak_system(seed):
    """Five equations share one weak regressor and two instruments, as a projection's do."""
    rng = np.random.default_rng(seed)
    z, errors = rng.normal(size=(120, 2)), rng.normal(size=(120, 5)).cumsum(1)
    x = 0.2 * z[:, 0] + 0.6 * errors[:, 0] + 0.8 * rng.normal(size=120)

    def moments(theta, row):
        return jnp.outer(row["y"] - theta["b"] * row["x"], row["z"]).ravel()

    return jg.GMM(moments, {"y": x[:, None] + errors, "x": x, "z": z}, {"b": np.zeros(5)})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_set_with_several_weak_nuisances_holds_what_the_test_accepts(seed):
    """But for the simulation's own error, which the manual puts at 0.01."""
    model = weak_system(seed)
    found = model.confidence_set("b[0]", **QLR)
    for value in 1 + LINE[1::2]:
        pvalue = model.test({"b[0]": value}, **QLR).pvalue
        assert (value in found) == (pvalue >= 0.05) or abs(pvalue - 0.05) < 0.01


def test_the_draws_axes_do_not_jump_where_a_slope_changes_its_sign():
    slopes = np.random.default_rng(0).normal(size=(2, 5))
    axes = []
    for first in (-1e-6, 1e-6):
        slopes[0, 0] = first
        axes.append(_axes_along(slopes))
    assert_allclose(*axes, atol=1e-5)
    assert_allclose(axes[1].T @ axes[1], np.eye(5), atol=1e-14)
    assert_allclose(np.triu(slopes @ axes[1], 1), 0, atol=1e-14)


def test_a_far_valley_of_two_weak_nuisances_sets_the_pvalue():
    """Brute force gives 0.03 at the minimum under the null, and 0.09 at a nuisance of (3, 2.6)."""
    rng = np.random.default_rng(1)
    z, u = rng.normal(size=(250, 6)), rng.normal(size=250)
    slopes = np.kron(np.eye(3), np.ones((2, 1))) * np.c_[[0.5, 0.2, 0.2, 0.12, 0.12, 0.08]]
    x = z @ slopes + 0.7 * u[:, None] * [1, -1, 1] + 0.7 * rng.normal(size=(250, 3))
    y = x @ [1, 0.5, -0.5] + u * np.sqrt(0.5 + 0.5 * z[:, 0] ** 2)

    def moments(theta, row):
        return (row["y"] - row["x"] @ theta["b"]) * row["z"]

    model = jg.GMM(moments, {"y": y, "x": x, "z": z}, {"b": np.zeros(3)})
    assert model.test({"b[0]": 1.2}, **QLR).pvalue > 0.05


def test_no_damping_is_negative_near_infinity():
    """Such a point would be every draw's best, and raise a p-value of 0.02 to 0.2."""
    model = weak_system(0)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        estimation = model._profiled_for(np.arange(5), model._long_run).estimation
        process = estimation.criterion.process(np.ones(5), np.arange(5), estimation)
        far = 1e5 * np.random.default_rng(0).normal(size=(100, 5))
        damping = WhitenedCloud.of(process, far).damping
    sizes = np.sqrt(np.einsum("pkk->pk", damping))
    assert np.linalg.eigvalsh(damping / sizes[:, None] / sizes[..., None]).min() > -1e-12


def test_a_poor_model_keeps_its_set_where_ar_has_none():
    frame = iv_frame().eval("y = y + 0.4 * z2")
    model = jg.iv(FORMULA, frame)
    assert model.confidence_set("x").is_empty
    sets = model.confidence_sets()
    assert model.fit().params["x"] in sets["x"] and "J test rejects" in str(sets)


def test_the_plot_shows_the_statistic_against_its_critical_value():
    found = jg.iv(TWO, iv_frame(other=0.2)).confidence_set("x", **QLR)
    ax = pickle.loads(pickle.dumps(found)).plot()
    (x, statistic), (_, critical) = (line.get_data() for line in ax.get_lines()[:2])
    assert ax.get_ylabel() == "QLR statistic" and np.nanmin(statistic) < 0.01
    is_clear = abs(statistic - critical) > 0.05
    assert ((statistic < critical) == [value in found for value in x])[is_clear].all()


@pytest.mark.slow
def test_a_region_holds_what_the_test_accepts():
    model = jg.iv(TWO, iv_frame(other=0.2))
    region = pickle.loads(pickle.dumps(model.confidence_region(("x", "v"), **QLR)))
    assert "QLR confidence region" in str(region) and not region.is_empty
    for (x, v), pvalue in region.pvalues.iloc[5::5, 5::5].stack().items():
        assert_allclose(pvalue, model.test({"x": x, "v": v}, **QLR).pvalue, atol=1e-6)
        assert ((x, v) in region) == (pvalue >= 0.05)


@pytest.mark.slow
def test_a_compiled_set_equals_the_models():
    data = sample(0.3, 0.0)
    found = jg.core.confidence_set(alone, data, {"b": 0.0}, "b", **QLR)
    expected = jg.GMM(alone, data, {"b": 0.0}).confidence_set("b", **QLR).intervals
    assert found.status == 0
    assert_allclose(found.intervals[: found.count], expected, atol=2e-3)


@pytest.mark.slow
def test_it_holds_its_size_with_many_weak_instruments_where_chi_squared_does_not():
    def trial(key):
        z, (u, e) = jnp.split(jax.random.normal(key, (12, 500)), [10])
        data = {"y": u, "x": 0.12 * z[0] + 0.8 * u + 0.6 * e, "z": z.T}
        found = jg.core.test(alone, data, {"b": 0.0}, {"b": 0.0}, **QLR)
        return {"qlr": found.pvalue < 0.05, "usual": found.statistic > 3.8415}

    draws = jg.monte_carlo(trial, 2000).draws
    assert_rate(draws["qlr"], 0.05)
    assert draws["usual"].mean() > 0.1
