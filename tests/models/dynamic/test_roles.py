"""Which of a dynamic panel's regressors may instrument themselves."""

import pytest
from helpers import dynamic_model
from numpy.testing import assert_allclose
from pytest import approx

import jaxgmm as jg


@pytest.mark.parametrize("lags", ["lag(y) + lag(x)", "y_before", "lag(y) + x_before"])
def test_a_lag_of_what_is_endogenous_does_not_instrument_itself(firms, lags):
    with pytest.warns(jg.EstimationWarning, match="does not instrument itself"):
        fit = dynamic_model(f"y ~ {lags} + [x ~ z + lag(z)]", firms).fit()
    assert fit.params.iloc[0] == approx(0.5, abs=0.06)


@pytest.mark.parametrize(
    "make",
    [
        lambda f: -f.y_before,
        lambda f: f.y_before * f.big,
        lambda f: f.y_before.clip(-2, 2),
        lambda f: f.y_before - f.groupby("t").y_before.transform("mean"),
        lambda f: f.groupby("i").y_before.diff(),
    ],
)
def test_a_transform_of_a_ready_made_lag_does_not_instrument_itself(firms, make):
    with pytest.warns(jg.EstimationWarning, match="'made' holds lag 1 of 'y'"):
        dynamic_model("y ~ made + [x ~ z]", firms.assign(made=make))


@pytest.mark.parametrize("second", ["lag(y, 2)", "lag(y_before)"])
def test_anderson_and_hsiaos_instrument_is_valid_in_differences_alone(firms, second):
    formula = f"y ~ [lag(y) + x ~ z + lag(z) + {second}]"
    fit = jg.dynamic_panel(formula, firms, unit="i", time="t", gmm={}).fit()
    assert fit.params["lag(y)"] == approx(0.5, abs=0.06)
    with pytest.warns(jg.EstimationWarning, match="is invalid"):
        dynamic_model(formula, firms, system=True)


@pytest.mark.parametrize(("name", "first"), [("x", 2), ("lag(x)", 1), ("y_before", 1)])
def test_gmm_says_when_its_lags_start_too_soon(firms, name, first):
    dynamic_model("y ~ lag(y) + [x ~ z]", firms, {"y": (4, 4), name: (first, 2)})
    with pytest.warns(jg.EstimationWarning, match="in gmm is invalid"):
        dynamic_model("y ~ lag(y) + [x ~ z]", firms, {"y": (4, 4), name: (first - 1, 2)})


def test_a_ready_made_lag_as_an_instrument_warns_and_gmm_mends_it(firms):
    with pytest.warns(jg.EstimationWarning, match=r"'lag\(x\)' is invalid"):
        dynamic_model("y ~ lag(y) + [x ~ z + lag(x)]", firms)
    fit = dynamic_model("y ~ lag(y) + lag(x) + [x ~ z]", firms, {"y": (2, 4), "x": (2, 4)}).fit()
    assert fit.params.iloc[:3].to_numpy() == approx([0.5, 0, 1], abs=0.06)


@pytest.mark.parametrize("term", ["big:C(t)", "C(big):C(t)"])
def test_a_group_by_year_interaction_is_its_dummies(firms, term):
    dummies = {f"big{t}": firms.big * (firms.t == t) for t in range(2, 7)}
    by_hand = dynamic_model(
        f"y ~ lag(y) + z + {' + '.join(dummies)}", firms.assign(**dummies)
    ).fit()
    fit = dynamic_model(f"y ~ lag(y) + z + {term}", firms).fit()
    assert_allclose(fit.params[["lag(y)", "z"]], by_hand.params[["lag(y)", "z"]])
    assert_allclose(fit.predict(firms), by_hand.fitted, atol=1e-9)


def test_an_instruments_lags_count_from_the_outcomes_period(firms):
    ahead = dynamic_model("lead(y) ~ y + lead(z)", firms, {"y": (1, 3)}).fit()
    assert ahead.params["y"] == approx(
        dynamic_model("y ~ lag(y) + z", firms).fit().params["lag(y)"]
    )
    with pytest.raises(jg.InputError, match="gmm at 3"):
        dynamic_model("lag(y) ~ lag(y, 2)", firms)


def test_a_level_does_not_instrument_itself_in_a_regression_of_its_growth(firms):
    frame = firms.assign(growth=firms.y - firms.groupby("i").y.shift())
    with pytest.warns(jg.EstimationWarning, match="does not instrument itself"):
        jg.dynamic_panel("growth ~ lag(y)", frame, unit="i", time="t", gmm={"growth": (2, 4)})


def test_a_ready_made_lag_with_a_few_filled_values_does_not_instrument_itself(firms, rng):
    before = firms.groupby("i").y.shift().mask(rng.random(len(firms)) < 0.01, 0.0)
    with pytest.warns(jg.EstimationWarning, match="does not instrument itself"):
        dynamic_model("y ~ before", firms.assign(before=before))
