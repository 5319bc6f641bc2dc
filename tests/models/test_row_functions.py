"""Lags by name, units, named moments, estimated weights, and a covariance that is singular."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import count_frame, exponential, exponential_scores, iv_frame, same
from numpy.testing import assert_allclose
from pytest import approx

import jaxgmm as jg

START = {"a": 0.0, "b": 0.0}


@pytest.fixture(scope="module")
def panel():
    """Shuffled, and with gaps."""
    rng = np.random.default_rng(0)
    unit, time = np.indices((60, 8)).reshape(2, -1)
    frame = pd.DataFrame(
        {"i": unit, "t": 2000 + time, "y": rng.normal(size=(60, 8)).cumsum(1).ravel()}
    )
    return frame.sample(frac=0.9, random_state=0)


def regression_on(name):
    return lambda t, row: (row["y"] - t["a"] - t["b"] * row[name]) * jnp.array([1.0, row[name]])


@pytest.mark.parametrize(
    ("name", "periods"), [("lag(y)", 1), ("lag(y,2)", 2), ("lead(y, 3)", -3), ("lag(lag(y))", 2)]
)
@pytest.mark.parametrize("cov", [None, jg.HAC(2)])
def test_lags_stay_within_units_and_bridge_no_gap(panel, name, periods, cov):
    merged = panel.merge(panel.assign(t=panel.t + periods).rename(columns={"y": "x"}), "left")
    if name == "lag(lag(y))":
        merged = merged.merge(panel[["i", "t"]].assign(t=panel.t + 1))
    expected = jg.iv("y ~ x", merged, unit="i", time="t", cov=cov or jg.Cluster("i")).fit()
    fit = jg.GMM(regression_on(name), panel, START, unit="i", time="t", cov=cov).fit("onestep")
    assert fit.nobs == expected.nobs and f"missing {name}" in fit.summary()
    assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-6, atol=1e-12)


def test_a_real_column_counts_first_and_a_block_has_lags_too():
    y = np.random.default_rng(0).normal(size=(50, 2))
    data = {"y": y, "lead(y)": y + 1}
    fit = jg.GMM(lambda m, row: row["lead(y)"] - row["lag(y)"] - m, data, np.zeros(2)).fit()
    assert_allclose(fit.params, 1 + np.diff(y, axis=0).mean(0))


def test_lags_that_could_cross_units_are_refused_or_warned_of(panel):
    moments = regression_on("lag(y)")
    with pytest.raises(jg.InputError, match="need `time`"):
        jg.GMM(moments, panel, START, unit="i")
    with pytest.raises(jg.InputError, match="as unit="):
        jg.GMM(moments, panel, START, time="t")
    with pytest.warns(jg.EstimationWarning, match="unit='i'"):
        jg.GMM(moments, panel, START)
    with pytest.raises(jg.InputError, match="no column 'why'"):
        jg.GMM(regression_on("lag(why)"), panel, START, unit="i", time="t")


def test_effects_that_the_function_removes_need_their_clusters(panel):
    data = panel.sort_values(["i", "t"]).assign(
        x=lambda f: np.sin(f.t * f.i), pair=lambda f: f.t // 2
    )

    def within(theta, rows):
        error = rows["y"] - theta["b"] * rows["x"]
        sums = (jax.ops.segment_sum(part, rows["i"], 60) for part in (error, 0 * error + 1))
        return rows["x"] * (error - jnp.divide(*sums)[rows["i"]])

    def neighbours(theta, rows):
        return jnp.roll(rows["x"], 1) * (jnp.roll(rows["y"], -1) - theta["b"] * rows["x"])

    for cov in (jg.Robust(), jg.Cluster("pair")):
        with pytest.warns(jg.EstimationWarning, match="[Cc]luster by those"):
            jg.GMM(within, data, {"b": 0.0}, vectorized=True, cov=cov)
    jg.GMM(neighbours, data, {"b": 0.0}, vectorized=True)
    fit = jg.GMM(within, data, {"b": 0.0}, vectorized=True, unit="i").fit()
    assert fit.params["b"] == approx(jg.iv("y ~ x", data, absorb="i").fit().params["x"])
    assert "clustered by i" in fit.summary()


# Names


def named(theta, row):
    values = exponential(theta, row)
    return {"mean": values[0], "slope": values[1], "extra": {"z": values[2:]}}


LABELS = ["mean", "slope", "extra.z[0]", "extra.z[1]"]


def test_names_label_tables_tests_and_weights():
    model, plain = (jg.GMM(each, count_frame(), START) for each in (named, exponential))
    assert list(model.fit().moments.index) == list(model.fit().sensitivity) == LABELS
    for names, positions in [("extra", [2, 3]), (["extra.z[1]", 1], [1, 3])]:
        assert model.test_moments(names).statistic == approx(
            plain.test_moments(positions).statistic
        )
    assert "'extra.z[0]'" in model.test_moments("extra").summary()
    weight = pd.DataFrame(np.diag([1.0, 2, 3, 4]), LABELS, LABELS)
    expected = plain.fit("onestep", weight=weight.to_numpy()).params
    assert_allclose(model.fit("onestep", weight=weight.iloc[::-1, ::-1]).params, expected)
    for call, words in [
        (lambda: model.test_moments("slop"), "Did you mean 'slope'"),
        (lambda: plain.test_moments("slope"), "have no names"),
        (lambda: model.fit(weight=weight.rename(str.upper)), "do not have the labels"),
    ]:
        with pytest.raises(jg.InputError, match=words):
            call()


def test_messages_use_the_names():
    def moments(theta, rows):
        return {"level": rows["y"] - theta["a"], "log": jnp.log(rows["x"]) - theta["b"]}

    with pytest.raises(jg.InputError, match="Moments 'log' are not finite"):
        jg.GMM(moments, count_frame(), START, vectorized=True)


# Weights


FRAME = iv_frame()
Z = np.c_[np.ones(300), FRAME[["z0", "z1", "z2"]]]


def instruments(row):
    return jnp.array([1.0, row["z0"], row["z1"], row["z2"]])


def outer(row):
    return jnp.outer(instruments(row), instruments(row))


@pytest.mark.parametrize("weights", [{}, {"sample_weights": FRAME.firm + 1}])
def test_the_instruments_squares_give_2sls_with_its_misspecified_errors(weights):
    linear = jg.iv("y ~ [x ~ z0 + z1 + z2]", FRAME, **weights)
    expected = linear.fit("2sls", misspecified=True)
    general = jg.GMM(
        lambda t, row: (row["y"] - t["a"] - t["b"] * row["x"]) * instruments(row),
        FRAME,
        START,
        **weights,
    )
    for model in (linear, general):
        fit = model.fit("onestep", weight=outer, misspecified=True)
        assert_allclose(fit.cov, expected.cov, rtol=1e-6)
        assert fit.criterion == approx(expected.criterion)


def test_the_criterion_is_n_times_the_form_that_was_minimised():
    model = jg.iv("y ~ [x ~ z0 + z1 + z2]", FRAME)
    weight = np.diag([1.0, 2, 3, 4])
    for fit, matrix in [
        (model.fit("2sls"), np.linalg.inv(Z.T @ Z / 300)),
        (model.fit("onestep", weight=weight), weight),
    ]:
        means = Z.T @ fit.residuals / 300
        assert fit.criterion == approx(300 * means @ matrix @ means)
    assert model.fit().criterion == approx(model.criterion(model.fit().params), rel=1e-6)
    classical = jg.iv("y ~ [x ~ z0 + z1 + z2]", FRAME, cov=jg.Homoskedastic())
    assert model.fit("liml").criterion == approx(classical.fit().criterion)
    assert np.isnan(model.fit("fuller").criterion)

    fit = jg.GMM(exponential, count_frame(), START).fit("onestep")
    variances = (exponential_scores(count_frame(), 0, 0) ** 2).mean(0)
    assert fit.criterion == approx(300 * (fit.moments["mean"] ** 2 / variances).sum())


@pytest.mark.parametrize(
    ("weight", "words"),
    [
        (lambda row: instruments(row), r"shape \(1, 4\)"),
        (lambda row: jnp.ones((4, 4)) * row["z0"] ** 2, "cannot be inverted"),
        (lambda row: outer(row) * row["lag(w)"], "1 of the model's rows lack"),
        (lambda row: outer(row) * row["why"], "weight function asks for 'why'"),
    ],
)
def test_a_bad_weight_function_names_the_cause(weight, words):
    with pytest.raises(jg.InputError, match=words):
        jg.iv("y ~ [x ~ z0 + z1 + z2]", FRAME).fit("onestep", weight=weight)


# A singular covariance


def check_one_step_alone(model, words):
    assert np.isnan(model.fit("onestep").j_test.pvalue) and words in model.fit("onestep").summary()
    name = model.fit("onestep").params.index[0]
    for call in (model.fit, model.confidence_sets, lambda: model.test({name: 0.1})):
        with pytest.raises(jg.InputError, match=f"{words}.*fit.'onestep'. needs no inverse"):
            call()


def test_shares_that_add_to_one():
    shares = np.random.default_rng(0).dirichlet([2, 3, 5], 200)
    model = jg.GMM(lambda p, row: row["s"] - jnp.append(p, 1 - p.sum()), {"s": shares}, np.zeros(2))
    fit = model.fit("onestep")
    assert_allclose(fit.params, shares.mean(0)[:2])
    assert_allclose(fit.cov, np.cov(shares[:, :2].T, ddof=0) / 200)
    check_one_step_alone(model, "are redundant")


def test_more_moments_than_clusters():
    frame, labels = count_frame(), np.arange(300) % 4
    model = jg.GMM(exponential, frame, START, cov=jg.Cluster(labels, center=True))
    fit = model.fit("onestep", weight=np.eye(4))
    scores = exponential_scores(frame, *fit.params)
    bread = fit.sensitivity.to_numpy() / 300
    centred = scores - scores.mean(0)
    assert_allclose(fit.cov, bread @ centred.T @ same(labels) @ centred @ bread.T)
    check_one_step_alone(model, "4 clusters for 4 moments")
