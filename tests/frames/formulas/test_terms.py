"""A formula's terms, against statsmodels and against columns built by hand."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import iv_frame
from numpy.testing import assert_allclose

import jaxgmm as jg

FRAME = iv_frame().assign(
    kind=lambda f: f.firm.mod(3).map({0: "a", 1: "b", 2: "c"}), code=lambda f: f.year % 4
)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x * kind",
        "y ~ 0 + kind + x:w",
        "y ~ x - 1",
        "y ~ C(code) + I(x ** 2)",
        "np.exp(y / 9) ~ np.abs(x) + kind:w",
        "y ~ C(kind, Treatment('b'))",
        "y ~ C(code, Sum) + x",
        "y ~ bs(x, df=4)",
        "y ~ 1",
    ],
)
def test_ols_terms_equal_statsmodels(formula):
    expected = smf.ols(formula, FRAME).fit(cov_type="HC0")
    fit = jg.iv(formula, FRAME).fit()
    assert_allclose(np.sort(fit.params), np.sort(expected.params))
    assert_allclose(np.sort(fit.std_errors), np.sort(expected.bse))


def test_categories_in_the_bracket():
    frame = FRAME.assign(b=1.0 * (FRAME.kind == "b"), c=1.0 * (FRAME.kind == "c"))
    short = jg.iv("y ~ kind + [x + x:kind ~ z0 + z0:kind + C(code)]", frame).fit()
    long = jg.iv(
        "y ~ b + c + [x + x:b + x:c ~ z0 + z0:b + z0:c + I(code == 1) + I(code == 2) + I(code == "
        "3)]",
        frame,
    ).fit()
    assert_allclose(short.tidy(), long.tidy(), rtol=1e-6, atol=1e-12)
    assert "x:kind[T.b]" in short.params


def test_lags_and_leads_follow_time_and_never_bridge_a_gap():
    frame = FRAME.drop(index=[50, 120, 121])
    grid = frame.reindex(range(300))
    built = grid.assign(
        a=grid.y.shift(-1), b=grid.x.shift(2) ** 2, c=grid.z0.shift(), d=grid.kind.shift()
    )
    fit = jg.iv(
        "lead(y) ~ lag(x ** 2, 2) + lag(kind) + [x ~ z0 + lag(z0, 1)]", frame[::-1], time="t"
    ).fit()
    assert_allclose(fit.tidy(), jg.iv("a ~ b + d + [x ~ z0 + c]", built).fit().tidy(), rtol=1e-7)


def test_missing_values_under_transforms_and_categories():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.kind == "a"), code=FRAME.code.mask(FRAME.t == 1))
    fit = jg.iv("y ~ center(x) + kind + C(code) + poly(w, 2)", frame).fit()
    expected = smf.ols("y ~ x + kind + C(code) + w + I(w ** 2)", frame.dropna()).fit()
    assert fit.nobs == expected.nobs
    assert_allclose(
        fit.params[["center(x)", "kind[T.c]", "C(code)[T.2]"]],
        expected.params[["x", "kind[T.c]", "C(code)[T.2.0]"]],
    )


def test_odd_names_and_the_callers_functions():
    def cube(values):
        return values**3

    frame, power = FRAME.rename(columns={"x": "años de [x~y]", "w": "école"}), 2
    fit = jg.iv(
        "y ~ cube(école) + I(école ** power) + [`años de [x~y]` + lag(`años de [x~y]`) ~ z0 + "
        "lag(z0)]",
        frame,
    ).fit()
    expected = jg.iv("y ~ I(w ** 3) + I(w ** 2) + [x + lag(x) ~ z0 + lag(z0)]", FRAME).fit()
    assert_allclose(fit.params, expected.params)
    assert "años de [x~y]" in fit.params and power == 2


def test_text_is_not_expanded_into_hundreds_of_dummies():
    with pytest.raises(jg.InputError, match="'name' has 300 categories"):
        jg.iv("y ~ name", FRAME.assign(name=[f"firm {k}" for k in range(300)]))
    with pytest.raises(jg.InputError, match="leading zeros"):
        jg.iv("y ~ zip", FRAME.assign(zip="0" + FRAME.code.astype(str)))
    assert (
        len(jg.iv("y ~ C(zip)", FRAME.assign(zip="0" + FRAME.code.astype(str))).fit().params) == 4
    )


@pytest.mark.parametrize(
    "term",
    ["I(lag(w) > 0)", "lag(w > 0)", "C(lag(w, 1) > 0)", "np.where(lag(lead(w, 1), k=2) > 0, 1, 0)"],
)
def test_a_comparison_does_not_turn_a_missing_lag_into_false(term):
    frame = FRAME.assign(w=FRAME.w.mask(FRAME.t < 100))
    built = frame.assign(d=(frame.w.shift() > 0).astype(float).where(frame.w.shift().notna()))
    assert_allclose(jg.iv(f"y ~ {term}", frame).fit().tidy(), jg.iv("y ~ d", built).fit().tidy())


def test_booleans_dates_and_names_that_clash():
    import pandas as pd

    frame = FRAME.assign(
        B=FRAME.w > 0,
        day=pd.date_range("2020-01-01", periods=300),
        I=FRAME.v,
        k=pd.Categorical(FRAME.code + 1),
    )
    built = frame.assign(
        a=1 * (~frame.B & (frame.x > 0)), b=1 * (frame.day > "2020-05-01"), c=np.log(FRAME.code + 1)
    )
    fit = jg.iv("y ~ I(~B & (x > 0)) + I(day > '2020-05-01') + np.log(k) + I", frame).fit()
    assert_allclose(fit.params, jg.iv("y ~ a + b + c + v", built).fit().params)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x + x^2", r"inside I\("),
        ("y - x ~ w", r"inside I\("),
        ("y ~ x.diff()", "bridge the gaps"),
        ("y ~ C(kind, levels=['a', 'b'])", "cannot be coded"),
        ("y ~ mostly", "'n/a'"),
    ],
)
def test_terms_that_would_be_misread_are_refused(formula, words):
    frame = FRAME.assign(mostly=FRAME.code.mod(2).astype(str).mask(FRAME.t > 90, "n/a")).drop(
        index=50
    )
    with pytest.raises(jg.InputError, match=words):
        jg.iv(formula, frame, time="t")


def test_lags_that_rest_on_a_doubtful_order_warn():
    with pytest.warns(jg.EstimationWarning, match="cross from one unit"):
        jg.iv("y ~ lag(x)", FRAME, absorb="firm")
    with pytest.warns(jg.EstimationWarning, match="dates in the index"):
        jg.iv("infl ~ lag(infl)", jg.datasets.us_macro()[::-1])
