"""Sets and regions of every shape invert their tests."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FORMULA, TWO, count_frame, exponential, iv_frame, linear
from numpy.testing import assert_allclose
from pytest import approx

import jaxgmm as jg
from jaxgmm.core.solvers import roots

ZEROS = {"b": 0.0, "g": 0.0}


def assert_inverts(model, name, grid, level=0.95, **options):
    found = model.confidence_set(name, level=level, **options)

    def tail(value):
        return model.test({name: value}, **options).pvalue

    for end in np.ravel(found.intervals):
        if np.isfinite(end) and end not in (found.search_limits or ()):
            # Where the nuisance moves to another dip, a score statistic jumps across its
            # critical value.
            sides = sorted(tail(end + step * (1 + abs(end))) for step in (-1e-6, 1e-6))
            assert sides[0] < 1 - level < sides[1]
            if options.get("method", "ar") == "ar":
                assert tail(end) == approx(1 - level, abs=1e-8)
    assert [value in found for value in grid] == [tail(value) >= 1 - level for value in grid]
    return found


def shape(found):
    return len(found.intervals), found.is_bounded


def test_sets_of_every_shape_invert_the_test():
    grid, shapes = np.tan(np.linspace(-1.57, 1.57, 31)), set()
    for seed in range(24):
        frame = iv_frame(120, strength=0.15, seed=seed).assign(
            y=lambda f, seed=seed: f.y + f.z2 * (seed == 0) + f.z1 * (seed == 0)
        )
        found = assert_inverts(jg.iv(FORMULA, frame, cov=jg.HAC(lags=2)), "x", grid)
        shapes.add(shape(found))
        assert found.search_limits is None
    assert shapes >= {(0, True), (1, True), (1, False), (2, False)}


@pytest.mark.parametrize("method", ["ar", "klm", "jklm", "clr"])
@pytest.mark.parametrize("seed", range(3))
def test_subset_sets_invert_their_tests(method, seed):
    model = jg.iv(TWO, iv_frame(150, strength=0.25, seed=seed, other=0.15))
    assert_inverts(model, "x", np.tan(np.linspace(-1.57, 1.57, 41)) + 1, method=method)


@pytest.mark.parametrize("method", ["ar", "klm", "clr"])
def test_nonlinear_sets_invert_their_tests(method):
    model = jg.GMM(
        exponential, count_frame(), {"a": 0.0, "b": 0.0}, bounds={"a": (-1, 1), "b": (-0.5, 1.2)}
    )
    found = assert_inverts(model, "b", np.linspace(-0.5, 1.2, 18), level=0.9, method=method)
    assert found.search_limits == (-0.5, 1.2)


@pytest.mark.parametrize("method", ["ar", "klm", "clr"])
def test_the_affine_shortcut_changes_nothing(method):
    bounds = {"b": (0, 2), "g": (-1, 1)}
    fast, slow = (
        jg.GMM(linear, iv_frame(), {"b": 1.0, "g": 0.0}, bounds=bounds, affine=a).confidence_set(
            "b", method=method
        )
        for a in (None, False)
    )
    assert_allclose(fast.intervals, slow.intervals, atol=1e-6)


def test_a_distant_klm_piece_is_found_and_explained():
    model = jg.iv(FORMULA, iv_frame(3000, strength=1.0))
    found = assert_inverts(model, "x", [], method="klm")
    assert len(found.intervals) == 2 and "the AR test rejects it" in " ".join(
        found.summary().split()
    )
    assert len(model.confidence_set("x", method="clr").intervals) == 1


def test_two_narrow_pieces_far_apart():
    frame = count_frame(2000)

    def moments(theta, row):
        return exponential({"a": 0.3, "b": theta["root"] ** 2 / 1e4}, row)

    found = jg.GMM(moments, frame, {"root": 50.0}, bounds={"root": (-200, 170)}).confidence_set(
        "root"
    )
    assert shape(found) == (2, True)
    assert_allclose(found.intervals[0], -np.array(found.intervals[1][::-1]), rtol=1e-7)


def test_a_bound_is_an_end_and_the_edge_of_the_search_is_not():
    frame = iv_frame(strength=0.0)
    bounded = jg.GMM(linear, frame, ZEROS, bounds={"b": (-2, None)}).confidence_set(
        "b", level=0.999
    )
    assert bounded.intervals == [(-2, np.inf)] and "from the bound" in " ".join(
        bounded.summary().split()
    )
    with pytest.warns(jg.EstimationWarning, match="edge of the search"):
        found = jg.GMM(linear, frame, ZEROS, affine=False).confidence_set("b", level=0.999)
    assert found.intervals == [(-np.inf, np.inf)] and np.isfinite(found.search_limits).all()


def test_a_long_bandwidth_is_named_as_the_cause():
    found = jg.iv(FORMULA, iv_frame(), cov=jg.HAC(lags=59)).confidence_set("x")
    assert "There are at most 5, " in " ".join(found.summary().split())


def test_a_ratio_equals_the_model_written_in_that_ratio():
    frame = iv_frame().assign(y=lambda f: f.y + 2 * f.v)
    direct = jg.GMM(
        lambda t, row: linear({"b": t["ratio"] * t["g"], "g": t["g"]}, row),
        frame,
        {"ratio": 0.5, "g": 2.0},
    )
    found = jg.GMM(linear, frame, ZEROS).confidence_set(lambda theta: theta["b"] / theta["g"])
    assert_allclose(found.intervals, direct.confidence_set("ratio").intervals, rtol=1e-6)
    assert "hull" in found.summary()


@pytest.mark.parametrize("critical", ["subset", "projection"])
def test_a_monotone_function_maps_the_ends(critical):
    for model, name in (
        (jg.iv(TWO, iv_frame()), "w"),
        (jg.GMM(exponential, count_frame(), {"a": 0.0, "b": 0.0}), "b"),
    ):
        found = model.confidence_set(
            lambda theta, name=name: -jnp.exp(theta[name]), critical=critical
        )
        assert_allclose(
            found.intervals,
            -np.exp(model.confidence_set(name, critical=critical).intervals)[:, ::-1],
            rtol=1e-6,
        )


def test_sets_for_functions_can_be_endless_or_empty():
    frame = iv_frame()
    assert jg.iv(TWO, frame).confidence_set(lambda t: t["x"] / t["v"]).intervals == [
        (-np.inf, np.inf)
    ]
    weak = jg.iv(FORMULA, iv_frame(strength=0.0))
    assert weak.confidence_set(lambda t: 2 * t["x"], level=0.999).intervals == [(-np.inf, np.inf)]
    assert_allclose(
        weak.confidence_set(lambda t: jnp.arctan(t["x"]), level=0.999).intervals,
        [(-np.pi / 2, np.pi / 2)],
        atol=1e-4,
    )
    assert (
        jg.iv(FORMULA, frame.assign(y=frame.y + frame.z1 + frame.z2))
        .confidence_set(lambda t: t["x"] ** 3)
        .is_empty
    )


def test_a_region_agrees_with_the_joint_test():
    frame = iv_frame()
    model = jg.iv(TWO, frame)
    region = model.confidence_region(("v", "w"))
    table = region.pvalues
    assert (table.index.name, table.columns.name, region.is_empty) == ("v", "w", False)
    for i, j in [(30, 30), (10, 40), (20, 25), (0, 0)]:
        tail = model.test({"v": table.index[i], "w": table.columns[j]}).pvalue
        assert table.iloc[i, j] == approx(tail)
        assert ((table.index[i], table.columns[j]) in region) == (tail >= 0.05)
    assert max(table.iloc[[0, -1]].max().max(), table.iloc[:, [0, -1]].max().max()) < 0.05
    assert (
        jg.iv(TWO, frame.assign(y=frame.y + frame.z1 + frame.z2 + frame.z3))
        .confidence_region(("x", "v"))
        .is_empty
    )


def test_refine_finds_a_piece_between_two_points():
    def function(x):
        return (x - 0.337) ** 2 - 1e-6, 2 * (x - 0.337)

    with np.errstate(all="ignore"):
        found = roots.stretches(roots.refine(function, np.linspace(0, 1, 5), 1e-12, 100))
    assert_allclose(found, [(0.336, 0.338)], atol=1e-7)


@pytest.mark.parametrize("limit", [100, 10_000])
def test_bounds_that_are_far_too_wide_lose_no_piece(limit):
    def moments(theta, row):
        return (row["y"] - theta["a"] ** 2 * row["x"]) * jnp.array([row["x"], row["z0"]])

    for seed in range(8):
        frame = iv_frame(200, seed=seed).assign(y=lambda f: 4 * f.x + f.z3 / 2)
        found = jg.GMM(moments, frame, {"a": 1.0}, bounds={"a": (-limit, limit)}).confidence_set(
            "a", level=0.999
        )
        assert_allclose(found.intervals, -np.flip(found.intervals), rtol=1e-7)
        assert len(found.intervals) == 2


def test_a_kink_in_a_function_is_not_taken_for_infinity():
    model = jg.iv(TWO, iv_frame())
    signed = model.confidence_set(lambda t: t["v"]).intervals[0]
    with pytest.warns(jg.EstimationWarning, match="kink"):
        found = model.confidence_set(lambda t: abs(t["v"]))
    assert_allclose(found.intervals, [(0, np.abs(signed).max())], atol=1e-6)


def test_a_function_with_a_logarithmic_pole_is_endless():
    found = jg.iv(TWO, iv_frame()).confidence_set(lambda t: jnp.log(t["v"] ** 2))
    assert found.intervals[0][0] == -np.inf and np.isfinite(found.intervals[0][1])


def test_two_equations_whose_covariance_is_singular_at_infinity():
    def moments(theta, row):
        errors = jnp.array([row["y"], row["w"]]) - theta["b"] * row["x"] - theta["g"] * row["v"]
        return jnp.kron(errors, jnp.array([row["z0"], row["z2"], row["z3"]]))

    model = jg.GMM(moments, iv_frame(other=0.0), {"b": np.zeros(2), "g": np.zeros(2)})
    found = model.confidence_set("b[0]")
    assert all(b in found for b in np.linspace(-4, 6, 11) if model.test({"b[0]": b}).pvalue > 0.05)
    assert len(found.intervals) == 1 and not found.undecided


def test_pieces_that_touch_are_joined():
    samples = roots.Samples(np.arange(5.0), np.array([1.0, -1, 1, -1, 1]), np.ones(5))
    assert roots.stretches(samples) == [(0, 4)]


def test_a_function_is_climbed_in_a_piece_whose_profile_has_only_low_values():
    rng = np.random.default_rng(4)
    z = rng.normal(size=(200, 2))
    u, v = rng.normal(size=(2, 200))
    x = 0.7 * z.sum(1) + v
    data = {"z": np.c_[np.ones(200), z], "x": x, "y": np.exp(1 + 0.4 * x) + u}

    def moments(theta, row):
        return row["z"] * (row["y"] - jnp.exp(theta["a"] + theta["b"] * row["x"]))

    def function(theta):
        return theta["b"] / (1 + theta["b"] ** 2) ** 0.5 + theta["a"] / (1 + theta["a"] ** 2)

    model = jg.GMM(moments, data, {"a": 0.5, "b": 0.1}, bounds={"a": (-1, 3), "b": (-2, 2)})
    with pytest.warns(jg.EstimationWarning):
        ((_, upper),) = model.confidence_set(function).intervals
    accepted = {"a": 0.875, "b": 2.0}  # the best of a dense grid
    assert model.criterion(accepted) < 5.991
    assert function(accepted) <= upper < function(accepted) + 1e-3
