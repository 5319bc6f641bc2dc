"""Weights, against repeated rows and against linearmodels."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import jaxgmm as jg

FORMULA = "y ~ w + [x ~ z1 + z2 + z3]"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(240, 6)), columns=["z1", "z2", "z3", "w", "u", "c"])
    frame["firm"], frame["year"] = rng.integers(40, size=240), rng.integers(5, size=240)
    frame["x"] = frame.z1 + frame.z2 + frame.u + rng.normal(size=240)
    frame["y"] = 1 + frame.x + frame.w + frame.u * (1 + abs(frame.z1) / 2)
    frame.loc[0, "firm"] = 99  # alone in its firm, but for its copies
    return frame.assign(count=np.r_[3, rng.integers(1, 5, 239)], survey=rng.lognormal(size=240))


def repeated(frame):
    return frame.loc[frame.index.repeat(frame["count"])]


def figures(model):
    stage = model.first_stage()
    found = [stage.table, stage.params, stage.std_errors, stage.critical_value()]
    found += [stage.cragg_donald_f, model.confidence_set("x").intervals]
    for method in ("2sls", "fuller", "twostep", "cue"):
        fit = model.fit(method)
        found += [fit.tidy(), fit.j_test.pvalue, fit.nobs, fit.r_squared, fit.moments["std_error"]]
    tests = model.test({"x": 1.2}), model.test_exogeneity(), model.test_moments("z3")
    wald = fit.wald(lambda theta: [theta["x"] - 1, theta["w"] - 1])
    return np.concatenate([np.ravel(part) for part in found + [t.pvalue for t in (*tests, wald)]])


@pytest.mark.parametrize("absorb", [None, ["firm", "year"]])
@pytest.mark.parametrize(
    "cov",
    [
        jg.Homoskedastic(small=True),
        jg.Robust(),
        jg.Robust(center=True, small=True),
        jg.Cluster("firm", center=True, small=True),
    ],
    ids=repr,
)
def test_frequency_weights_are_repeated_rows(frame, cov, absorb):
    weighted = jg.iv(FORMULA, frame, cov=cov, absorb=absorb, frequency_weights="count")
    plain = jg.iv(FORMULA, repeated(frame), cov=cov, absorb=absorb)
    assert_allclose(figures(weighted), figures(plain), rtol=1e-6, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Earlier moments")
def test_adjustment_survives_weights_and_pickling(frame):
    fit = pickle.loads(pickle.dumps(jg.iv(FORMULA, frame, frequency_weights="count").fit()))
    expected = jg.iv(FORMULA, repeated(frame)).fit().adjust("c")
    assert_allclose(fit.adjust("c").cov, expected.cov, rtol=1e-6)


@pytest.mark.parametrize(
    ("cov", "kind"),
    [
        (jg.Homoskedastic(), "unadjusted"),
        (jg.Robust(), "robust"),
        (jg.Cluster("firm"), "clustered"),
    ],
)
def test_sampling_weights_equal_linearmodels_in_any_unit(frame, cov, kind):
    options = {"clusters": frame.firm} if kind == "clustered" else {}
    model = IV2SLS.from_formula(FORMULA.replace("~", "~ 1 +", 1), frame, weights=frame.survey)
    theirs = model.fit(cov_type=kind, **options)
    ours = jg.iv(FORMULA, frame, cov=cov, sample_weights=1e6 * frame.survey[::-1]).fit("2sls")
    assert_allclose(ours.cov, theirs.cov)
    assert_allclose(ours.residuals, theirs.resids)
    assert ours.r_squared == pytest.approx(theirs.rsquared) and ours.nobs == 240


def test_sampling_weights_pass_through_absorbed_effects(frame):
    options = {"data": frame[1:], "cov": jg.Cluster("firm"), "sample_weights": "survey"}
    absorbed = jg.iv(FORMULA, absorb=["year", "firm"], **options).fit("2sls")
    with pytest.warns(jg.EstimationWarning, match="Joint tests"):
        dummies = jg.iv(FORMULA + " + C(firm) + C(year)", **options).fit("2sls")
    assert_allclose(absorbed.params, dummies.params[["w", "x"]])
    assert_allclose(absorbed.fitted.dropna(), dummies.fitted[absorbed.fitted.notna()])


def nonlinear(theta, row):
    error = row["y"] - theta["a"] - jnp.exp(theta["b"]) * row["x"]
    return jnp.array([1.0, row["z1"], row["z2"]]) * error


def test_frequency_weights_are_repeated_rows_in_gmm(frame):
    def of(data, **options):
        model = jg.GMM(nonlinear, data, {"a": 0.0, "b": 0.1}, bounds={"b": (-2, 2)}, **options)
        fit = model.fit("twostep")
        found = [fit.tidy(), fit.nobs, fit.moments, model.confidence_set("b").intervals]
        return np.concatenate([np.ravel(part) for part in found])

    assert_allclose(of(frame, frequency_weights="count"), of(repeated(frame)), 1e-6, 1e-8)


@pytest.mark.parametrize("cov", [jg.Robust(center=True), jg.HAC(3), jg.Cluster("firm")], ids=repr)
def test_sampling_weights_in_gmm_equal_those_in_iv(frame, cov):
    def moments(theta, row):
        return jnp.array([row["z1"], row["z2"]]) * (row["y"] - theta["x"] * row["x"])

    frame = frame.drop(columns="year")
    options = {"cov": cov, "sample_weights": "survey"}
    general = jg.GMM(moments, frame, {"x": 0.0}, **options)
    linear = jg.iv("y ~ 0 + [x ~ z1 + z2]", frame, **options)
    assert_allclose(general.fit().tidy(), linear.fit().tidy(), 1e-6)


def test_rows_without_weight_are_counted(frame):
    weights = np.r_[0, 0, np.nan, frame.survey[3:]]
    fit = jg.iv(FORMULA, frame, sample_weights=weights).fit()
    assert "1 missing weight, 2 with a zero weight" in fit.summary()
    assert_allclose(fit.params, jg.iv(FORMULA, frame[3:], sample_weights="survey").fit().params)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sample_weights": "z1"}, "negative"),
        ({"frequency_weights": "survey"}, "no whole number.*sample_weights"),
        ({"frequency_weights": "count", "sample_weights": "survey"}, "not both"),
        ({"frequency_weights": "count", "cov": jg.HAC(2)}, "no order in time"),
    ],
)
def test_bad_weights_are_refused(frame, options, words):
    with pytest.raises(jg.InputError, match=words):
        jg.iv(FORMULA, frame.drop(columns="year"), **options).fit()
