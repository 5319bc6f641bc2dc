"""Residuals, R² and predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxgmm as jg

pytestmark = pytest.mark.filterwarnings("ignore:A few rows")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        rng.normal(size=(200, 3)), columns=["x", "w", "y"], index=np.arange(200)[::-1]
    )
    frame["g"], frame["firm"] = rng.choice(list("abc"), 200), rng.integers(10, size=200)
    return frame.assign(y=3 + frame.y + frame.x, w=frame.w.mask(frame.index == 7))


@pytest.mark.parametrize("terms", ["x + w", "0 + x + w", "0 + g + w", "g*x + C(firm) + I(w**2)"])
def test_ols_equals_statsmodels(frame, terms):
    ours = jg.iv(f"y ~ {terms}", frame).fit()
    theirs = smf.ols(f"y ~ {terms}", frame).fit()
    assert ours.residuals.index.equals(frame.index)
    assert_allclose(ours.residuals.dropna(), theirs.resid)
    assert ours.r_squared == pytest.approx(theirs.rsquared)
    new = frame.assign(x=frame.x + 1).iloc[:2].drop(columns="y")
    assert_allclose(ours.predict(new), theirs.predict(new))


@pytest.mark.parametrize("absorb", [None, "firm", ["firm", "g"]])
@pytest.mark.parametrize("terms", ["scale(x) + center(w)", "bs(x, df=5)", "poly(x, 2) + C(x > 0)"])
def test_a_few_rows_are_coded_as_they_were_in_the_fit(frame, terms, absorb):
    fit = pickle.loads(pickle.dumps(jg.iv(f"y ~ {terms}", frame, absorb=absorb).fit()))
    assert_allclose(fit.predict(frame.iloc[5:7]), fit.fitted.iloc[5:7])


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x.rank())", "np.cumsum(x)"])
def test_a_term_that_depends_on_the_other_rows_is_refused(frame, term):
    with pytest.raises(jg.InputError, match="depends on the other rows"):
        jg.iv(f"y ~ {term}", frame).fit().predict(frame.iloc[:9])


@pytest.mark.parametrize(("formula", "absorb"), [("y ~ x + g", None), ("y ~ x", "g")])
def test_a_new_label_has_no_prediction(frame, formula, absorb):
    fit = jg.iv(formula, frame, absorb=absorb, cov=jg.Robust()).fit()
    with pytest.warns(jg.EstimationWarning, match="1 row with a new label in g"):
        found = fit.predict({"x": [0.0, 0.0, np.nan], "g": ["b", "new", "b"]})
    assert found.isna().tolist() == [False, True, True]
    assert fit.predict({"x": [1.0], "g": [None]}).isna().all()


def test_effects_of_unconnected_groups_are_not_added(frame):
    frame = frame.assign(city=frame.firm // 5 * 2 + (frame.g == "a"))
    fit = jg.iv("y ~ x", frame, absorb=["city", "firm"], cov=jg.Robust()).fit()
    with pytest.warns(jg.EstimationWarning, match="city:firm"):
        found = fit.predict({"x": [0.0, 0.0], "firm": [0, 0], "city": [1, 2]})
    assert found.isna().tolist() == [False, True]


def test_other_models_have_no_residuals():
    fit = jg.minimum_distance(lambda theta: theta, np.ones(2), np.eye(2), np.zeros(2)).fit()
    with pytest.raises(jg.InputError, match="from iv"):
        fit.predict({"x": [1.0]})
    assert "theta[1]" in jg.compare({"Distance": fit})


def test_a_function_that_pickling_lost_is_taken_from_the_caller(frame):
    def stored():
        def log(values):
            return np.log1p(values**2)

        return pickle.dumps(jg.iv("y ~ log(x)", frame).fit()), log

    data, function = stored()
    fit = pickle.loads(data)
    with pytest.raises(jg.InputError, match="Define it where you call predict"):
        fit.predict(frame)
    log = np.cos
    with pytest.raises(jg.InputError, match="other values than in the fit"):
        fit.predict(frame)
    log = function  # noqa: F841
    assert_allclose(fit.predict(frame), fit.fitted)
