"""First stages, rows of one's own, responses and wide tables in `compare`."""

import pickle

import numpy as np
import pytest
from helpers import FORMULA, iv_frame

import jaxgmm as jg


def row(table, label, below=0):
    lines = table.splitlines()
    index = next(k for k, line in enumerate(lines) if line.startswith(label))
    return lines[index + below].removeprefix(label).split()


def test_first_stages_are_those_of_the_model_also_after_pickling():
    model = jg.iv(FORMULA, iv_frame())
    fits = {"OLS": jg.iv("y ~ x", iv_frame()).fit(), "IV": pickle.loads(pickle.dumps(model.fit()))}
    table = jg.compare(fits, first_stage=True, labels={"z1": "Distance"})
    stage = model.first_stage()
    assert row(table, "Distance") == [f"{stage.params.x['z1']:.3f}"]
    assert row(table, "Distance", 1) == [f"({stage.std_errors.x['z1']:.3f})"]
    with pytest.warns(jg.EstimationWarning, match="no first stage"):
        jg.compare({"OLS": fits["OLS"]}, first_stage=True)


def test_rows_of_ones_own_stay_text():
    fit = jg.iv("y ~ x", iv_frame()).fit()
    rows = {"Sample": ["R&D <50%", "1990--2000"], "Year": [2005, None], "Mean": {"b": 0.12345}}
    table = jg.compare({"a": fit, "b": fit}, rows=rows | {"Controls": np.array([True, False])})
    assert [row(table, name) for name in ("Year", "Mean", "Controls")] == [
        ["2005"],
        ["0.123"],
        ["Yes", "No"],
    ]
    assert r"R\&D \textless{}50\% & 1990-{}-2000" in table.to_latex()
    assert "R&amp;D &lt;50%" in table.to_html()
    for bad in (["one"], "ab", {"c": 1}):
        with pytest.raises(jg.InputError, match="column"):
            jg.compare({"a": fit, "b": fit}, rows={"Sample": bad})


def test_responses_by_horizon():
    frame = iv_frame()
    ols = jg.local_projection(frame, "y", "x", horizons=range(-2, 2))
    iv = jg.local_projection(frame, "y", "x", instruments="z0", horizons=3)
    table = jg.compare({"IV": iv, "OLS": ols})
    assert row(table, "Horizon 1") == [f"{each.table.estimate[1]:.3f}" for each in (iv, ols)]
    ((low, high),) = iv.confidence_sets()[3].intervals
    assert row(table, "Horizon 3", 2) == [f"[{low:.3f},", f"{high:.3f}]"]
    assert table.index("Horizon -2") < table.index("Horizon 0")
    assert "Horizon 1" not in jg.compare({"IV": iv}, keep=[0, 2])
    with pytest.raises(jg.InputError, match="or one of impulse responses"):
        jg.compare({"IV": iv, "fit": jg.iv("y ~ x", frame).fit()})
    with pytest.raises(jg.InputError, match="no first-stage rows"):
        jg.compare({"IV": iv}, first_stage=True)


def test_a_column_of_responses_says_what_it_holds():
    frame = iv_frame()
    level = jg.local_projection(frame, "y", "x", horizons=2, absorb="firm")
    total = jg.local_projection(frame, "y", "x", horizons=2, response="sum")
    labels = {0: "Impact", "y": "Output", "firm": "Firm"}
    table = jg.compare({"a": level, "b": total}, keep=[0], labels=labels)
    assert row(table, "Outcome") == ["Output", "sum", "of", "Output"]
    assert row(table, "Fixed effects") == ["Firm"]
    assert row(table, "Impact") == [f"{each.table.estimate[0]:.3f}" for each in (level, total)]
    assert row(table, "Observations") == ["300", "300"]


def test_a_single_horizon_has_its_band():
    response = jg.local_projection(iv_frame(), "y", "x", horizons=0)
    (band,) = response.plot().collections
    box = band.get_paths()[0].get_extents()
    assert box.width > 0 and [box.y0, box.y1] == pytest.approx(response.conf_int().loc[0].tolist())
    with pytest.raises(jg.InputError, match="other options by name"):
        response.plot(0.9)


def test_a_dynamic_panels_column(rng):
    y = rng.standard_normal((300, 6)) @ np.triu(0.5 ** abs(np.r_[:6] - np.c_[:6]))
    unit, time = np.indices(y.shape).reshape(2, -1)
    panel = {"y": y.ravel(), "i": unit, "t": time}
    options = {"unit": "i", "time": "t", "gmm": {"y": (2, None)}}
    models = [jg.dynamic_panel("y ~ lag(y)", panel, system=x, **options) for x in (False, True)]
    fits = [model.fit() for model in models]
    table = jg.compare({"a": fits[0], "b": fits[1]})
    assert row(table, "Estimator") == ["Difference", "GMM", "System", "GMM"]
    assert row(table, "Level moments test, p-value") == [
        f"{models[1].test_moments('levels').pvalue:.3f}"
    ]
    stored = pickle.loads(pickle.dumps(fits))
    assert jg.compare({"a": stored[0], "b": stored[1]}) == table
    for order in (1, 2):
        expected = [f"{fit.serial_correlation(order).pvalue:.3f}" for fit in fits]
        assert row(table, f"AR({order}) test, p-value") == expected


@pytest.mark.parametrize(
    ("columns", "is_smaller", "parts"), [(2, False, 1), (7, True, 1), (12, True, 2)]
)
def test_a_wide_table_shrinks_and_then_continues(columns, is_smaller, parts):
    fit = jg.iv("y ~ x", iv_frame()).fit()
    latex = jg.compare({f"({k})": fit for k in range(columns)}).to_latex()
    assert ("tabcolsep" in latex, latex.count(r"\begin{tabular}")) == (is_smaller, parts)
    assert all(latex.count(f"& ({k})") == 1 for k in range(columns))
