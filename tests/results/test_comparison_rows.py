"""The rows of `compare`: one for each term, and effects however a model has them."""

import pandas as pd
import pytest
from helpers import dynamic_model, iv_frame

import jaxgmm as jg


def cells(table, label):
    (line,) = [line for line in table.splitlines() if line.startswith(label)]
    return line.removeprefix(label).split()


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_a_table_counts_effects_however_a_model_has_them(firms):
    few = firms[firms.i < 40]
    fits = {
        "absorbed": jg.iv("y ~ z", few, absorb=["i", "t", "big"]).fit(),
        "dummies": jg.iv("y ~ z + C(t)", few).fit(),
        "slopes": jg.iv("y ~ z:C(t)", few).fit(),
        "interacted": jg.iv("y ~ z", few, absorb="big:t").fit(),
        "differenced": dynamic_model(
            "y ~ lag(y) + z", few, collapse=True, time_effects=False
        ).fit(),
    }
    table = jg.compare(fits, keep="z")
    assert cells(table, "i effects") == ["Yes", "No", "No", "No", "Yes"]
    assert cells(table, "t effects") == ["Yes", "Yes", "No", "Yes", "No"]
    assert cells(table, "big effects") == ["Yes", "No", "No", "Yes", "Yes"]


@pytest.mark.parametrize(("left_out", "answer"), [(1, "Yes"), (2, "No")])
def test_ready_made_dummies_are_effects_if_none_is_missing(firms, left_out, answer):
    dummies = pd.get_dummies(firms.t, prefix="t").iloc[:, left_out:]
    by_hand = jg.iv(f"y ~ z + {' + '.join(dummies)}", firms.join(dummies)).fit()
    table = jg.compare({"absorbed": jg.iv("y ~ z", firms, absorb="t").fit(), "by hand": by_hand})
    assert cells(table, "t effects") == ["Yes", answer]


def test_a_term_has_one_row_however_it_is_spelt():
    frame = iv_frame().drop(columns="year").eval("size = t + 1")
    formulas = "y ~ x:w + lag(v) + log(size)", "y ~ w:x + lag(v, 1) + np.log(size)"
    fits = {formula: jg.iv(formula, frame).fit() for formula in formulas}
    table = jg.compare(fits, labels={"w:x": "Both"})
    for label in ("Both", "v (lag 1)", "log(size)"):
        first, second = cells(table, label)
        assert first == second
    assert len(cells(jg.compare(fits, keep="lag(v, 1)"), "v (lag 1)")) == 2


def test_lags_of_lags_and_of_code_have_one_row_too():
    frame = iv_frame().drop(columns="year")
    formulas = "y ~ lag(lag(v)) + lag(I(x * w))", "y ~ lag(v, k=2) + lag(I(x * w), 1)"
    table = jg.compare({formula: jg.iv(formula, frame).fit() for formula in formulas})
    labels = "v (lag 1) (lag 1)", "lag(I(x * w))"
    assert [len(cells(table, label)) for label in labels] == [2, 2]


def test_a_product_has_one_row_however_it_is_written(firms):
    fits = {
        "one": jg.iv("y ~ I(z*z) + I(z*t)", firms).fit(),
        "two": jg.iv("y ~ I(z**2) + I(t*z)", firms).fit(),
    }
    lines = [line for line in jg.compare(fits).splitlines() if line.startswith(("I(", "z"))]
    assert len(lines) == 2 and all(line.split()[-1] == line.split()[-2] for line in lines)
