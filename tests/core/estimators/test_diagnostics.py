"""A fit's moments and sensitivity, second minima, and rows that depend on other rows."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FORMULA, assert_rate, count_frame, exponential, exponential_scores, iv_frame
from numpy.testing import assert_allclose

import jaxgmm as jg

START = {"a": 0.0, "b": 0.0}


def test_sensitivity_is_the_derivative_in_the_moments_mean():
    """With one-step weights and moments that are linear in the parameters, that is exact."""
    frame = iv_frame()
    weight = np.diag([1.0, 2, 3, 4, 5])

    def fit(shift):
        def moments(theta, row):
            z = jnp.array([1.0, row["w"], row["z0"], row["z1"], row["z2"]])
            return (row["y"] - theta["b"] @ jnp.array([1.0, row["w"], row["x"]])) * z + shift

        return jg.GMM(moments, frame, {"b": np.zeros(3)}).fit("onestep", weight=weight)

    base = fit(np.zeros(5))
    moved = np.array([fit(shift).params - base.params for shift in np.eye(5)]).T
    assert_allclose(base.sensitivity, moved, atol=1e-9)
    linear = jg.iv(FORMULA, frame).fit("onestep", weight=weight)
    assert list(linear.sensitivity.columns) == ["Intercept", "w", "z0", "z1", "z2"]
    assert_allclose(linear.sensitivity, moved, atol=1e-9)
    assert_allclose(linear.moments, base.moments)
    assert linear.theta == linear.params.to_dict()
    assert_allclose(linear.pvalues, linear.tidy().pvalue)


def test_with_one_spare_moment_each_moments_test_is_the_j_test():
    frame = count_frame()
    fit = jg.GMM(lambda t, row: exponential(t, row)[1:], frame, START).fit("iterated")
    table = pickle.loads(pickle.dumps(fit)).moments
    assert_allclose(table["mean"], exponential_scores(frame, *fit.params).mean(0)[1:])
    assert_allclose(table.statistic**2, fit.j_test.statistic, rtol=1e-5)
    assert_allclose(table.pvalue, fit.j_test.pvalue, rtol=1e-5)


def test_a_moment_that_the_estimate_solves_has_no_test():
    table = jg.iv(FORMULA, iv_frame()).fit("onestep").moments
    assert table.statistic.isna().tolist() == [True, True, False, False, False]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["onestep", "cue"])
def test_the_moments_tests_hold_their_size(method):
    fits = (jg.iv(FORMULA, iv_frame(500, 1.0, seed)).fit(method) for seed in range(1000))
    for hits in np.transpose([fit.moments.pvalue.iloc[2:] < 0.05 for fit in fits]):
        assert_rate(hits, 0.05)


def test_the_summary_names_the_first_weight():
    model = jg.GMM(exponential, count_frame(), START)
    assert "variance at the start" in model.fit("twostep").summary()
    assert "given" in model.fit("onestep", weight=np.eye(4)).summary()
    assert "eight" not in model.fit().summary()
    assert "that of 2SLS" in jg.iv(FORMULA, iv_frame()).fit("twostep").summary()


@pytest.mark.parametrize("method", ["cue", "twostep", "iterated", "onestep"])
def test_a_second_root_is_warned_of_and_bounds_rule_it_out(method):
    data = {"x": np.random.default_rng(0).standard_normal(400) + 2}

    def fit(lower):
        def moments(theta, row):
            return row["x"] - theta["a"] ** 2 - theta["a"]

        return jg.GMM(moments, data, {"a": 1.0}, bounds={"a": (lower, 5)}).fit(method)

    with pytest.warns(jg.EstimationWarning, match="second minimum.* at a = -1.98"):
        assert fit(-5).params["a"] == pytest.approx(fit(0).params["a"])


def demeaned(u, rows):
    return u - u.mean()


def regressed(u, rows):
    return u - rows["w"] * (rows["w"] @ u) / (rows["w"] @ rows["w"])


def within_firms(u, rows):
    sums = jax.ops.segment_sum(jnp.stack([u, u**0], 1), rows["firm"], 40)[rows["firm"]]
    return u - sums[:, 0] / sums[:, 1]


def within_stretches(u, rows):
    return (u.reshape(4, -1) - u.reshape(4, -1).mean(1, keepdims=True)).ravel()


def by_frequency(u, rows):
    return u - jnp.zeros(40).at[rows["firm"]].add(1.0)[rows["firm"]]


def vectorised(transform, **options):
    def moments(theta, rows):
        return rows["z0"] * transform(rows["y"] - theta["b"] * rows["x"], rows)

    return jg.GMM(moments, iv_frame(), {"b": 0.0}, vectorized=True, **options)


@pytest.mark.parametrize(
    "transform", [demeaned, regressed, within_firms, within_stretches, by_frequency]
)
def test_rows_that_depend_on_distant_rows_are_warned_of(transform):
    with pytest.warns(jg.EstimationWarning, match="depend on distant rows"):
        model = vectorised(transform)
    assert "distant rows" in model.confidence_set("b").summary()


def test_lags_leads_recursions_and_whole_clusters_are_not():
    def recursion(u, rows):
        return jax.lax.scan(lambda level, shock: (0.99 * level + shock,) * 2, 0.0, u)[1]

    def shifted(u, rows):
        return jnp.roll(u, 4) + jnp.roll(u, -4)

    models = [vectorised(recursion), vectorised(shifted)]
    for model in [*models, vectorised(within_firms, cov=jg.Cluster(("year", "firm")))]:
        assert "distant rows" not in model.fit().summary()
