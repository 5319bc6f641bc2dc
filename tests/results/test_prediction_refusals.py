"""What `predict` cannot know: terms that read other rows, and cells that the fit never saw."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import iv_frame
from numpy.testing import assert_allclose

import jaxgmm as jg


@pytest.mark.parametrize(
    "term",
    [
        "I(t - t.min())",
        "I(t / t.max())",
        "I(w > w.median())",
        "I(w.clip(upper=w.quantile(0.99)))",
        "I(lag(w) * (t - t.min()))",
        "I(w - w.groupby(firm).transform('mean'))",
    ],
)
def test_a_term_that_reads_other_rows_is_not_predicted(term):
    frame = iv_frame().assign(t=lambda rows: rows.t % 3)
    with pytest.raises(jg.InputError, match="depends on the other rows"):
        jg.iv(f"y ~ {term}", frame).fit().predict(frame[frame.t == 2])


@pytest.mark.parametrize(
    "term", ["I(lead(w) > 0)", "np.log(1 + t)", "bs(lag(w), df=4)", "I(w.diff())"]
)
def test_a_term_that_reads_only_its_own_row_or_lags_is_predicted(term):
    frame = iv_frame().drop(columns="year")
    fit = jg.iv(f"y ~ {term}", frame).fit()
    assert_allclose(fit.predict(frame[100:200])[1:-1], fit.fitted[101:199])


@pytest.mark.filterwarnings("ignore:Dropped as collinear")
@pytest.mark.parametrize("absent", [(2, 2), (0, 0), (0, 1)])
@pytest.mark.parametrize(
    ("formula", "absorb"),
    [("y ~ C(a):C(b)", None), ("y ~ C(a)*C(b)", None), ("y ~ C(a):C(b)", "a")],
)
def test_a_cell_that_the_fit_never_saw_has_no_prediction(formula, absorb, absent):
    frame = iv_frame().eval("a = t % 3").eval("b = t // 100")
    seen = frame[(frame.a != absent[0]) | (frame.b != absent[1])]
    fit = jg.iv(formula, seen, absorb=absorb, cov=jg.Robust()).fit()
    with pytest.warns(jg.EstimationWarning, match="never saw"):
        found = pickle.loads(pickle.dumps(fit)).predict(frame)
    assert_allclose(found, seen.groupby(["a", "b"]).y.transform("mean").reindex(frame.index))


def test_the_codes_of_a_text_column_are_not_predicted(rng):
    frame = pd.DataFrame({"s": rng.choice(list("pqr"), 300), "y": rng.normal(size=300)})
    fit = jg.iv("y ~ I(np.unique(s, return_inverse=True)[1])", frame).fit()
    with pytest.raises(jg.InputError, match="other rows"):
        fit.predict(frame[frame.s != "p"])


def test_new_labels_are_read_as_the_fit_read_them():
    frame = iv_frame()
    frame["size"] = pd.Categorical(np.resize(["1", "2", "10"], len(frame)))
    found = jg.iv("y ~ size", frame).fit().predict(pd.DataFrame({"size": ["10", "1"]}))
    assert_allclose(found, frame.groupby("size", observed=True).y.mean()[["10", "1"]])
