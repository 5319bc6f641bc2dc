"""A value is in the set exactly when `test` accepts it, or else is said to be undecided."""

import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TWO, criterion, grid_minimum, iv_frame, linear, simplex
from numpy.testing import assert_allclose
from pytest import approx

import jaxgmm as jg
from benchmarks import sets
from benchmarks.set_models import FAMILIES
from jaxgmm.core.criteria import sphere
from jaxgmm.core.errors import NOT_CONVERGED


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


SAMPLES = [(name, 0) for name in ("equation", "stacked", "polynomial", "separate", "euler")]
SAMPLES += [slow(name, 1) for name in FAMILIES]
SAMPLES += [
    slow("controlled", 4),  # its valleys run through infinity
    slow("separate", 8),  # far out, rounding makes dips that would pass for witnesses
    slow("polynomial", 19),  # its nuisance passes through infinity, where V is singular
    slow("exponential", 6),  # its scan misses a valley on a bound
]


@pytest.mark.parametrize(("family", "seed"), SAMPLES)
def test_a_set_is_what_the_test_and_an_independent_search_accept(family, seed):
    outcome = sets.outcome_of(family, seed)
    assert outcome.faults == []
    assert not outcome.is_undecided


@pytest.mark.parametrize(
    "family", ["stacked", *map(slow, ["polynomial", "controlled", "separate"])]
)
def test_the_start_the_units_and_the_order_change_nothing(family):
    rng = np.random.default_rng(3)
    case = FAMILIES[family].draw(rng)
    found = []
    for reach in (1.0, 1e4):
        model, units = case.disguised(rng, reach)
        found.append(np.array(model.confidence_set("t0").intervals) / units[0])
    assert_allclose(*found, rtol=1e-6)


def projection(horizons, control_strength, periods=400):
    """Every horizon in one moment vector, with an endogenous control."""
    z1, z2, z3, u, e1, e2 = np.random.default_rng(0).standard_normal((6, periods + horizons))
    x = z1 + z2 / 2 + u / 2 + e1
    w = control_strength * z3 + u + e2
    y = np.convolve(x + w / 2 + u, 0.7 ** np.arange(horizons))
    data = {
        "y": np.column_stack([y[h : h + periods] for h in range(horizons)]),
        "x": np.c_[x, w][:periods],
        "z": np.c_[z1, z2, z3][:periods],
    }

    def moments(theta, row):
        errors = row["y"] - theta["b"] * row["x"][0] - theta["g"] * row["x"][1]
        return jnp.kron(row["z"], errors)

    start = {"b": np.zeros(horizons), "g": np.zeros(horizons)}
    return jg.GMM(moments, data, start, cov=jg.HAC(lags=3))


@pytest.mark.slow
def test_twelve_horizons_give_one_interval_whose_ends_the_test_confirms():
    model = projection(12, control_strength=1.0)
    found = model.confidence_set("b[2]")
    assert len(found.intervals) == 1 and found.is_bounded and not found.undecided
    for end in found.intervals[0]:
        test = model.test({"b[2]": end})
        assert test.pvalue == approx(0.05, abs=1e-7)
        assert model.criterion(test.params) == approx(test.statistic)


def test_a_stacked_projection_can_be_tested_however_far_out():
    model = projection(3, control_strength=0.05)
    far = [model.test({"b[0]": value}).statistic for value in (1e5, 1e9, -1e9)]
    assert_allclose(far, far[0], rtol=1e-3)


@pytest.mark.slow
def test_a_region_of_a_stacked_projection_is_its_test_after_pickling_too():
    model = projection(2, control_strength=1.0)
    region = model.confidence_region(("b[0]", "g[1]"))
    copy = pickle.loads(pickle.dumps(region))
    for b, g in [(1.0, 0.35), (1.1, 0.6), (0.6, 0.35), (1.0, 1.5)]:
        accepts = model.test({"b[0]": b, "g[1]": g}).pvalue >= 0.05
        assert ((b, g) in region) == ((b, g) in copy) == accepts


@pytest.mark.slow
@pytest.mark.parametrize(("family", "seed"), [("stacked", 2), ("polynomial", 1)])
@pytest.mark.filterwarnings("ignore:t0 is undecided")
def test_a_nuisance_that_passes_infinity_leaves_no_fragments_in_a_klm_set(family, seed):
    rng = np.random.default_rng(seed)
    model, units = FAMILIES[family].draw(rng).disguised(rng)
    found = model.confidence_set("t0", method="klm")
    assert np.diff(np.ravel(found.intervals) / units[0]).min() > 0.01


def test_an_unconverged_point_without_a_witness_is_undecided(monkeypatch):
    frame = iv_frame()
    formula = "y ~ [x + v + w ~ z0 + z1 + z2 + z3]"
    expected = jg.iv(formula, frame.assign(w=frame.w + frame.z1)).confidence_set("x").intervals
    solve = sphere.newton

    def never_converging(*args, **options):
        found = solve(*args, **options)
        return found.flagged(True, NOT_CONVERGED)

    monkeypatch.setattr(sphere, "newton", never_converging)
    with pytest.warns(jg.EstimationWarning, match="x is undecided in"):
        found = jg.iv(formula, frame.assign(w=frame.w + frame.z1)).confidence_set("x")
    assert_allclose(found.intervals, expected, rtol=1e-6)
    assert found.undecided and "Undecided" in found.summary()
    assert not any(sum(piece) / 2 in found for piece in found.undecided if np.isfinite(piece).all())


@pytest.mark.parametrize("method", ["klm", "clr"])
@pytest.mark.parametrize("cov", [jg.Homoskedastic(), jg.Robust()])
def test_exactly_identified_score_sets_are_the_ar_set(method, cov):
    frame = iv_frame().assign(v=lambda f: f.z1 - f.x)  # so that the Jacobian can be singular
    model = jg.iv("y ~ [x + v ~ z0 + z1]", frame, cov=cov)
    expected = model.confidence_set("x").intervals
    assert_allclose(model.confidence_set("x", method=method).intervals, expected, rtol=1e-9)


def smooth_maximum(stable, limit):
    """log(e^{a x} + e^{-a x}) / a is |x| for any large a, which the data cannot rule out."""
    x, e = np.random.default_rng(0).standard_normal((2, 200))

    def moments(theta, row):
        index = theta["a"] * row["x"]
        fitted = jnp.logaddexp(index, -index) if stable else jnp.log(2 * jnp.cosh(index))
        return (row["y"] - fitted / theta["a"] - theta["c"]) * jnp.array([1, abs(row["x"])])

    data = {"x": x, "y": abs(x) + e / 3}
    return jg.GMM(moments, data, {"a": 2.0, "c": 0.0}, bounds={"a": (0.1, limit)})


def test_overflow_is_undecided_and_each_remedy_decides_it():
    with pytest.warns(jg.EstimationWarning, match="a is undecided in"):
        found = smooth_maximum(stable=False, limit=1000).confidence_set("a")
    ((low, high),) = found.intervals
    assert found.undecided == [(high, 1000)]
    assert "rejects every other" not in found.summary()
    assert "Undecided" in found.plot().get_legend_handles_labels()[1]
    assert pickle.loads(pickle.dumps(found)).undecided == found.undecided
    for stable, limit in [(True, 1000), (False, 50)]:
        remedied = smooth_maximum(stable, limit).confidence_set("a")
        assert_allclose(remedied.intervals, [(low, limit)])


def test_overflow_is_undecided_for_a_function_and_a_region():
    model = smooth_maximum(stable=False, limit=1000)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert model.confidence_set(lambda theta: jnp.log(theta["a"])).undecided
    assert any("a is undecided in" in str(warning.message) for warning in said)
    with pytest.warns(jg.EstimationWarning, match="undecided"):
        region = model.confidence_region(("a", "c"))
    assert region.pvalues.iloc[-1].isna().all()
    assert "Undecided" in region.plot().get_legend_handles_labels()[1]
    with pytest.warns(jg.EstimationWarning, match="pair is undecided"):
        assert (900, 0.0) not in region


@pytest.mark.parametrize("bounds", [(-1, 1), (-0.3, 0.9), (-0.7, 2.1), (0, 1)])
@pytest.mark.parametrize("power", [0.0, 0.6])
def test_a_point_where_the_moments_are_zero_over_zero_leaves_no_sliver(bounds, power):
    x, e = np.random.default_rng(0).standard_normal((2, 200))
    data = {"x": x, "y": x + power * x**2 / 2 + e / 3}

    def box_cox(exact):
        def moments(theta, row):
            a = theta["a"] + 1e-30 * exact
            rise = jnp.expm1(a * row["x"]) if exact else jnp.exp(a * row["x"]) - 1
            return (row["y"] - rise / a) * jnp.array([1, row["x"] ** 2])

        return jg.GMM(moments, data, {"a": 0.5}, bounds={"a": bounds}).confidence_set("a")

    assert_allclose(box_cox(exact=False).intervals, box_cox(exact=True).intervals, atol=1e-7)


@pytest.mark.parametrize("shared", [False, True])
def test_a_start_in_the_wrong_units_changes_no_set_of_a_system(shared):
    z1, z2, z3, u, e1, e2 = np.random.default_rng(6).standard_normal((6, 160))
    x = z1 / 2 + z2 / 4 + u
    data = {"z": np.c_[z1, z2, z3], "x": x, "y": np.c_[x / 2 + u + e1, -x - u / 2 + e2]}

    def moments(theta, row):
        slopes = jnp.array([theta["a"], 1e10 * theta["b"] + shared * theta["a"]])
        return jnp.kron(row["y"] - slopes * row["x"], row["z"])

    sets = [jg.GMM(moments, data, dict.fromkeys("ab", at)).confidence_set("a") for at in (0, 1)]
    assert sets[0].is_bounded
    assert_allclose(sets[1].intervals, sets[0].intervals, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:A second minimum")
def test_with_few_clusters_the_cue_is_no_higher_than_the_well_at_two_steps():
    frame = iv_frame().assign(group=lambda f: f.firm % 5).drop([50, 51, 99])
    model = jg.GMM(linear, frame, {"b": 0.0, "g": 0.0}, cov=jg.Cluster("group"))

    def q(theta):
        return model.criterion(dict(zip("bg", theta, strict=True)))

    assert model.fit().j_test.statistic <= simplex(q, model.fit("twostep").params).fun + 1e-6


def instrumented(error, bounds, seed=0):
    z1, z2, v, e = np.random.default_rng(seed).standard_normal((4, 300))
    growth = np.exp(0.02 + 0.006 * z1 + 0.04 * v)
    data = {
        "z": np.c_[np.ones(300), z1, z2],
        "y": np.exp(3 + 0.1 * z1 + 0.6 * v + 0.2 * e),
        "growth": growth,
        "R": 1.01 * growth**2 * np.exp(0.05 * e),
    }
    start = {"a": 0.9, "b": 0.5}
    return jg.GMM(lambda t, row: error(t, row) * row["z"], data, start, bounds=bounds), data


def test_a_residual_that_cancels_to_nearly_nothing_is_solved_or_undecided():
    """Far below zero, a Box-Cox outcome is -1/b plus a trace of y. That once gave slivers."""
    bounds = {"a": (-100, 100), "b": (-40, 1)}
    model, data = instrumented(lambda t, r: (r["y"] ** t["b"] - 1) / t["b"] - t["a"], bounds)
    with pytest.warns(jg.EstimationWarning, match="b is undecided"):
        found = model.confidence_set("b")
    ((low, _),) = found.intervals
    assert found.undecided == [(-40, low)] and low < -14
    trace = data["y"] ** -14.0 / (data["y"] ** -14.0).mean()
    dense = grid_minimum(lambda c: criterion((trace - np.tan(c))[:, None] * data["z"]), -1.57, 1.57)
    assert model.test({"b": -14.0}).statistic == approx(dense.fun, rel=1e-3)


def euler_error(theta, row):
    return theta["a"] * row["R"] * row["growth"] ** -theta["b"] - 1


@pytest.mark.parametrize(("seed", "b"), [(0, 400.0), (0, -150.0), (1, -150.0)])
def test_a_well_that_is_wide_only_in_the_logarithm_is_found(seed, b):
    model, data = instrumented(euler_error, {"a": (0, 3), "b": (-300, 600)}, seed)

    def q(log_a):
        scores = euler_error({"a": np.exp(log_a), "b": b}, data)[:, None] * data["z"]
        return (np.linalg.qr(scores)[0].sum(0) ** 2).sum()

    assert model.test({"b": b}).statistic == approx(grid_minimum(q, -60, 1, 2000).fun, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:b is undecided", "ignore:A nuisance parameter is on")
def test_absurdly_wide_bounds_leave_a_klm_set_as_it_was_near_the_estimate():
    sets = []
    for limits in [(-20, 40), (-200, 2000)]:
        model, _ = instrumented(euler_error, {"a": (0, 3), "b": limits})
        ends = np.ravel(model.confidence_set("b", method="klm").intervals)
        sets.append(ends[abs(ends) < 20])
    assert_allclose(*sets, rtol=1e-6)


def test_a_search_that_runs_out_of_points_says_what_it_left_open(monkeypatch):
    model = jg.iv(TWO, iv_frame())
    expected = model.confidence_set("x").intervals
    monkeypatch.setattr("jaxgmm.core.inference.sets._BUDGET", 10)
    with pytest.warns(jg.EstimationWarning, match="x is undecided"):
        found = jg.iv(TWO, iv_frame()).confidence_set("x")
    for end in np.ravel(expected):
        assert any(low <= end <= high for low, high in found.undecided)


def bounded(**bounds):
    def moments(theta, row):
        error = row["y"] - theta["x"] * row["x"] - theta["v"] * row["v"] - theta["w"] * row["w"]
        return (error - theta["c"]) * jnp.array([1, row["w"], *(row[f"z{k}"] for k in range(4))])

    free = jg.iv(TWO, iv_frame()).fit().params
    start = {"x": free["x"], "v": free["v"], "w": free["w"], "c": free["Intercept"]}
    limits = {name: (start[name] - reach, start[name] + reach) for name, reach in bounds.items()}
    return jg.GMM(moments, iv_frame(), start, bounds=limits)


ASKED = {
    "parameter": lambda model, **options: model.confidence_set("x", **options),
    "function": lambda model, **options: model.confidence_set(lambda t: t["x"] ** 3, **options),
    "region": lambda model, **options: model.confidence_region(("x", "v"), **options),
}


@pytest.mark.parametrize("what", ["parameter", "function", slow("region")])
def test_every_kind_of_set_says_what_the_bounds_did(what):
    assert "ends at a bound of x" in ASKED[what](bounded(x=1e-3)).summary()
    assert "bound" not in ASKED[what](bounded(x=1e3)).summary().replace("bounded", "")
    with pytest.warns(jg.EstimationWarning, match="nuisance parameter is on its bound"):
        ASKED[what](bounded(c=1e-4))
    assert "on its bound" not in ASKED[what](bounded(c=1e-4), critical="projection").summary()
