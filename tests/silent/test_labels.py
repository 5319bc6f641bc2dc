"""Labels that decide a result: of weights, categories, new rows and a table's rows."""

import pickle
import unicodedata

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, iv_frame, linear
from numpy.testing import assert_allclose
from pytest import approx

import jaxgmm as jg


def distance(index):
    statistics = pd.Series([1.0, 0.7, 0.55, 0.3], index)
    return jg.minimum_distance(lambda t: t["r"] ** jnp.arange(4), statistics, np.eye(4), {"r": 0.5})


@pytest.mark.parametrize(
    "build",
    [
        lambda: distance(range(4)),
        lambda: distance(range(1, 5)),
        lambda: jg.GMM(linear, iv_frame(), {"b": 0.0, "g": 0.0}),
        lambda: jg.iv(FORMULA, iv_frame()),
    ],
)
def test_a_weight_frame_is_matched_by_label(build):
    model = build()
    labels = model.fit().moments.index
    weight = pd.DataFrame(np.diag(4.0 ** np.arange(len(labels))), labels, labels)
    expected = model.fit("onestep", weight=weight.to_numpy()).params
    assert_allclose(model.fit("onestep", weight=weight.iloc[::-1, ::-1]).params, expected)
    with pytest.raises(jg.InputError, match="in other places"):
        model.fit("onestep", weight=weight.iloc[::-1, ::-1].rename({labels[0]: "other"}))


def test_a_category_of_digits_gives_dummies_and_still_does_arithmetic():
    frame = iv_frame().assign(code=lambda rows: (rows.t % 3 * 5).astype(str).astype("category"))
    numbers = frame.assign(code=frame.code.astype(int))
    for ours, theirs in [("code", "C(code)"), ("I(code**2)", "I(code**2)")]:
        fit = jg.iv(f"y ~ x + {ours}", frame).fit()
        assert_allclose(fit.fitted, jg.iv(f"y ~ x + {theirs}", numbers).fit().fitted)


@pytest.mark.parametrize("other", [unicodedata.normalize("NFD", "São"), "São\u200b", "Ｓão"])
def test_labels_that_only_unicode_tells_apart_get_a_remedy_that_works(other):
    frame = iv_frame().assign(city=["São", "Rio", other] * 100)
    with pytest.warns(jg.EstimationWarning, match="differ in Unicode") as said:
        jg.iv("y ~ x", frame, absorb="city")
    cleaned = eval("frame.city" + str(said[0].message).split("as with ")[1].rstrip("."))
    assert cleaned.nunique() == 2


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
def test_one_that_does_not_is(term):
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


@pytest.fixture(scope="module")
def firms():
    """y = 0.5 lag(y) + x + effect + e, where e moves x too."""
    rng = np.random.default_rng(0)
    effect, big = rng.normal(size=1500), rng.integers(2, size=1500)
    y = x = np.zeros(1500)
    rows = []
    for t in range(-10, 7):
        z, e = rng.normal(size=(2, 1500))
        x = 0.5 * x + z + e
        y = 0.5 * y + x + effect + e
        rows.append(pd.DataFrame({"i": range(1500), "t": t, "y": y, "x": x, "z": z, "big": big}))
    frame = pd.concat(rows[-7:], ignore_index=True)
    return frame.join(frame.groupby("i")[["x", "y"]].shift().add_suffix("_before").round(5))


def dynamic(formula, frame, gmm=None, **options):
    return jg.dynamic_panel(formula, frame, unit="i", time="t", gmm=gmm or {"y": (2, 4)}, **options)


@pytest.mark.parametrize("lags", ["lag(y) + lag(x)", "y_before", "lag(y) + x_before"])
def test_a_lag_of_what_is_endogenous_does_not_instrument_itself(firms, lags):
    with pytest.warns(jg.EstimationWarning, match="does not instrument itself"):
        fit = dynamic(f"y ~ {lags} + [x ~ z + lag(z)]", firms).fit()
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
def test_nor_does_what_is_computed_from_a_ready_made_lag(firms, make):
    with pytest.warns(jg.EstimationWarning, match="'made' holds lag 1 of 'y'"):
        dynamic("y ~ made + [x ~ z]", firms.assign(made=make))


@pytest.mark.parametrize("second", ["lag(y, 2)", "lag(y_before)"])
def test_anderson_and_hsiaos_instrument_is_valid_in_differences_alone(firms, second):
    formula = f"y ~ [lag(y) + x ~ z + lag(z) + {second}]"
    fit = jg.dynamic_panel(formula, firms, unit="i", time="t", gmm={}).fit()
    assert fit.params["lag(y)"] == approx(0.5, abs=0.06)
    with pytest.warns(jg.EstimationWarning, match="is invalid"):
        dynamic(formula, firms, system=True)


@pytest.mark.parametrize(("name", "first"), [("x", 2), ("lag(x)", 1), ("y_before", 1)])
def test_gmm_says_when_its_lags_start_too_soon(firms, name, first):
    dynamic("y ~ lag(y) + [x ~ z]", firms, {"y": (4, 4), name: (first, 2)})
    with pytest.warns(jg.EstimationWarning, match="in gmm is invalid"):
        dynamic("y ~ lag(y) + [x ~ z]", firms, {"y": (4, 4), name: (first - 1, 2)})


def test_nor_does_it_serve_as_an_instrument_in_silence_and_gmm_mends_both(firms):
    with pytest.warns(jg.EstimationWarning, match=r"'lag\(x\)' is invalid"):
        dynamic("y ~ lag(y) + [x ~ z + lag(x)]", firms)
    fit = dynamic("y ~ lag(y) + lag(x) + [x ~ z]", firms, {"y": (2, 4), "x": (2, 4)}).fit()
    assert fit.params.iloc[:3].to_numpy() == approx([0.5, 0, 1], abs=0.06)


@pytest.mark.parametrize("term", ["big:C(t)", "C(big):C(t)"])
def test_a_group_by_year_interaction_is_its_dummies(firms, term):
    dummies = {f"big{t}": firms.big * (firms.t == t) for t in range(2, 7)}
    by_hand = dynamic(f"y ~ lag(y) + z + {' + '.join(dummies)}", firms.assign(**dummies)).fit()
    fit = dynamic(f"y ~ lag(y) + z + {term}", firms).fit()
    assert_allclose(fit.params[["lag(y)", "z"]], by_hand.params[["lag(y)", "z"]])
    assert_allclose(fit.predict(firms), by_hand.fitted, atol=1e-9)


def test_an_instruments_lags_count_from_the_outcomes_period(firms):
    ahead = dynamic("lead(y) ~ y + lead(z)", firms, {"y": (1, 3)}).fit()
    assert ahead.params["y"] == approx(dynamic("y ~ lag(y) + z", firms).fit().params["lag(y)"])
    with pytest.raises(jg.InputError, match="gmm at 3"):
        dynamic("lag(y) ~ lag(y, 2)", firms)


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
        "differenced": dynamic("y ~ lag(y) + z", few, collapse=True, time_effects=False).fit(),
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


def test_a_level_does_not_instrument_itself_in_a_regression_of_its_growth(firms):
    frame = firms.assign(growth=firms.y - firms.groupby("i").y.shift())
    with pytest.warns(jg.EstimationWarning, match="does not instrument itself"):
        jg.dynamic_panel("growth ~ lag(y)", frame, unit="i", time="t", gmm={"growth": (2, 4)})


def test_a_ready_made_lag_with_a_few_filled_values_does_not_instrument_itself(firms, rng):
    before = firms.groupby("i").y.shift().mask(rng.random(len(firms)) < 0.01, 0.0)
    with pytest.warns(jg.EstimationWarning, match="does not instrument itself"):
        dynamic("y ~ before", firms.assign(before=before))


def test_the_codes_of_a_text_column_are_not_predicted(rng):
    frame = pd.DataFrame({"s": rng.choice(list("pqr"), 300), "y": rng.normal(size=300)})
    fit = jg.iv("y ~ I(np.unique(s, return_inverse=True)[1])", frame).fit()
    with pytest.raises(jg.InputError, match="other rows"):
        fit.predict(frame[frame.s != "p"])


def test_a_projection_says_when_a_category_is_one_slope_and_its_dummies_mend_it(rng):
    codes, (u, v) = rng.integers(3, size=400), rng.normal(size=(2, 400))
    frame = pd.DataFrame({"k": pd.Categorical(codes.astype(str)), "x": 2.0 * (codes == 1) + u + v})
    frame = frame.assign(y=frame.x + u).join(pd.get_dummies(frame.k, prefix="k"))
    with pytest.warns(jg.EstimationWarning, match="'k' is a category"):
        jg.local_projection(frame, "y", "x", instruments="k", horizons=0)
    mended = jg.local_projection(frame, "y", "x", instruments=["k_1", "k_2"], horizons=0)
    assert mended.table.estimate[0] == approx(jg.iv("y ~ [x ~ k]", frame).fit("2sls").params["x"])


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


def test_new_labels_are_read_as_the_fit_read_them():
    frame = iv_frame()
    frame["size"] = pd.Categorical(np.resize(["1", "2", "10"], len(frame)))
    found = jg.iv("y ~ size", frame).fit().predict(pd.DataFrame({"size": ["10", "1"]}))
    assert_allclose(found, frame.groupby("size", observed=True).y.mean()[["10", "1"]])
