"""Formulas and columns as people write them, each against the same model written plainly."""

import io
import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.core.backend import eager
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.frames import columns


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 4)), columns=["z", "z2", "w", "u"])
    frame["firm"], frame["year"] = rng.integers(40, size=400), rng.integers(2000, 2004, 400)
    frame["x"] = 1 + frame.z + frame.z2 + frame.u
    frame["y"] = 1 + frame.x + frame.w + frame.u
    return frame.assign(one=1.0, treated=1.0 * (frame.firm < 20), p=np.exp(frame.w))


def estimates(formula, frame, **options):
    return jg.iv(formula, frame, **options).fit("2sls").tidy()


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("y ~ 0 + [x ~ 1 + z]", "y ~ 0 + [x ~ one + z]"),
        ("y ~ [x ~ 1 + z]", "y ~ [x ~ z]"),
        ("y ~ [1 + x ~ z]", "y ~ [x ~ z]"),
        ("y ~ 0 + [1 + x ~ 1 + z]", "y ~ [x ~ z]"),
        ("y ~ [x*w ~ z*w]", "y ~ w + [x + x:w ~ z + z:w]"),
        ("y ~ w + [x ~ z*w]", "y ~ w + [x ~ z + z:w]"),
        ("y ~ exp10(w / 9)", "y ~ I(10 ** (w / 9))"),
        ("y ~ log(Q) + I(I**2) + C(C > 1)", "y ~ log(p) + I(z**2) + C(x > 1)"),
        ("y ~ I(Q * Q('a b'))", "y ~ I(p * z)"),
    ],
)
def test_a_formula_means_what_it_says(frame, written, plain):
    frame = frame.assign(Q=frame.p, I=frame.z, C=frame.x, **{"a b": frame.z})
    assert_allclose(estimates(written, frame), estimates(plain, frame))


def test_the_callers_function_counts_if_it_gives_a_column(frame):
    def center(values):
        return values - values.median()

    def exp(message):
        """It only shares the name."""

    log = math.log  # noqa: F841
    with pytest.warns(jg.EstimationWarning, match="built-in exp"):
        fit = jg.iv("y ~ center(x) + exp(z) + log(p)", frame).fit()
    assert_allclose(fit.tidy(), estimates("y ~ I(x - x.median()) + np.exp(z) + w", frame))


@pytest.mark.parametrize("term", ["C(store)", "C(store % 10)"])
def test_long_ids_stay_apart(frame, term):
    stores = [None, *(frame.year[1:] + 10**17).tolist()]
    expected = estimates("y ~ x + C(year)", frame[1:]).loc["x"]
    polars = pl.from_pandas(frame).with_columns(store=pl.Series(stores))
    for data in (frame.assign(store=pd.array(stores, "Int64")), polars):
        assert_allclose(estimates(f"y ~ x + {term}", data).loc["x"], expected)
    assert "4 effects" in jg.iv("y ~ x", polars, absorb="store").fit().summary()


def test_long_ids_that_are_floats_already_get_a_warning(frame):
    with pytest.warns(jg.EstimationWarning, match="too long for float32"):
        jg.iv("y ~ x", frame.assign(id=(frame.firm + 2**25).astype("float32")), absorb="id")


def test_gmm_converts_only_the_polars_columns_that_it_reads(frame, monkeypatch):
    def moments(theta, row):
        return (row["y"] - theta["b"] * row["written"]) * row["x"]

    converted = []
    original = columns.as_series
    monkeypatch.setattr(
        columns, "as_series", lambda c, *rest: converted.append(c.name) or original(c, *rest)
    )
    polars = pl.from_pandas(frame).with_columns(written=pl.col("x").cast(str), note=pl.lit("a"))
    fit = jg.GMM(moments, polars, {"b": 0.0}).fit()
    assert_allclose(fit.tidy(), estimates("y ~ 0 + x", frame), atol=1e-12)
    assert sorted(converted) == ["written", "x", "y"]
    with pytest.raises(jg.InputError, match="'note' is not numeric"):
        jg.GMM(lambda theta, row: row["note"] - theta["b"], polars, {"b": 0.0})


def test_an_unused_polars_column_may_have_any_type(frame):
    polars = pl.from_pandas(frame).with_columns(odd=pl.col("firm").cast(pl.Int128))
    assert_allclose(estimates("y ~ x", polars), estimates("y ~ x", frame))
    with pytest.raises(jg.InputError, match="Int128.*Cast"):
        jg.iv("y ~ odd", polars)


@pytest.mark.parametrize(("formula", "absorb"), [("y ~ x + g", None), ("y ~ x", "g")])
def test_blank_labels_are_missing(frame, formula, absorb):
    with pytest.warns(jg.EstimationWarning, match="blank labels"):
        model = jg.iv(
            formula, frame.assign(g=["a", "b", "a", ""] * 100), absorb=absorb, cov=jg.Robust()
        )
    assert model.fit().nobs == 300


@pytest.mark.parametrize("formula", ["y ~ x:w + [x ~ z]", "y ~ I(x**2) + [x ~ z]", "y ~ [x ~ z:x]"])
def test_an_exogenous_term_from_an_endogenous_variable_gets_a_warning(frame, formula):
    with pytest.warns(jg.EstimationWarning, match="computed from the endogenous 'x'"):
        jg.iv(formula, frame)


@pytest.mark.parametrize("formula", ["y ~ w:z2 + [x:w ~ z:w]", "y ~ lag(x) + [x ~ lag(x, 2)]"])
def test_lags_and_exogenous_partners_get_none(frame, formula):
    assert "counts as exogenous" not in jg.iv(formula, frame.drop(columns="year")).fit().summary()


def test_an_event_study_takes_its_first_year_for_the_base(frame):
    fit = jg.iv("y ~ treated:C(year)", frame, absorb=["firm", "year"]).fit()
    terms = " + ".join(f"I(treated * (year == {year}))" for year in (2001, 2002, 2003))
    assert_allclose(fit.tidy(), estimates(f"y ~ {terms}", frame, absorb=["firm", "year"]))
    assert "Dropped as redundant: 'treated:C(year)[2000]'" in fit.summary()


@pytest.mark.parametrize("contrast", ["Treatment(2002)", "contr.treatment(base=2002)"])
def test_an_event_study_keeps_the_base_that_was_asked_for(frame, contrast):
    options = {"absorb": ["firm", "year"]}
    terms = " + ".join(f"I(treated * (year == {year}))" for year in (2000, 2001, 2003))
    found = estimates(f"y ~ C(year, {contrast}):treated", frame, **options)
    assert_allclose(found, estimates(f"y ~ {terms}", frame, **options))


def test_an_event_study_with_no_untreated_units_gets_a_warning(frame):
    frame["since"] = frame.year - 2001 - frame.firm % 2
    with pytest.warns(jg.EstimationWarning, match="not identified"):
        jg.iv("y ~ C(since, Treatment(-1))", frame, absorb=["firm", "year"])


def test_interacted_instruments_beside_absorbed_effects(frame):
    frame = frame.assign(g=frame.z > 0)
    options = {"cov": jg.Robust(small=True)}
    absorbed = estimates("y ~ [x ~ C(g):C(year)]", frame, absorb="year", **options)
    assert_allclose(absorbed, estimates("y ~ C(year) + [x ~ C(g):C(year)]", frame, **options)[-1:])


def test_a_term_that_the_user_wrote_is_dropped_only_on_request(frame):
    with pytest.raises(jg.InputError, match="collinear='drop'"):
        jg.iv("y ~ x + treated + C(firm)", frame)
    with pytest.warns(jg.EstimationWarning, match="Dropped as collinear: 'treated'"):
        fit = jg.iv("y ~ x + treated", frame, absorb="firm", collinear="drop").fit()
    assert_allclose(fit.tidy(), estimates("y ~ x", frame, absorb="firm"))
    assert_allclose(fit.predict(frame), fit.fitted)


def test_collinearity_is_found_through_rounding(frame):
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], 400).astype("float32")
    frame[["a", "b", "c"]] = shares.astype(float)
    with pytest.raises(jg.InputError, match="collinear"):
        jg.iv("y ~ x + a + b + c", frame)
    frame["shifted"] = frame.x + 1e7 * np.sin(frame.firm) + 1e7 * np.cos(frame.year)
    with pytest.raises(jg.InputError, match="collinear"):
        jg.iv("y ~ x + shifted", frame, absorb=["firm", "year"])
    frame["date"] = (1950 + np.arange(400) / 12).astype("float32")
    assert jg.iv("y ~ date + I(date**2) + I(date**3)", frame).fit().converged


def test_many_dependent_rows_are_orthonormalised_in_blocks():
    rows = np.random.default_rng(0).normal(size=(150, 300))
    rows[70] = rows[3] - rows[65]
    rows[140] = rows[130] + 1e-8 * rows[140]
    basis, triangle = eager(orthonormalize)(rows)
    assert_allclose(basis @ basis.T, np.diag(1.0 * (np.arange(150) != 70)), atol=1e-12)
    assert_allclose(triangle.T @ basis, rows, atol=1e-12)


def test_exact_identification_needs_no_more_clusters_than_coefficients(frame):
    model = jg.iv("y ~ C(firm) + [x ~ z]", frame, cov=jg.Cluster("firm"))
    with pytest.warns(jg.EstimationWarning, match="Joint tests"):
        fit = model.fit()
    assert_allclose(fit.tidy()[-1:], estimates("y ~ [x ~ z]", frame, absorb="firm"))


@pytest.mark.parametrize(
    ("texts", "options"),
    [
        (["1,000.5", "12.25"], {"thousands": ","}),
        (["1000,5", "12,25"], {"decimal": ","}),
        (["1.000,5", "12,25"], {"thousands": ".", "decimal": ","}),
        (["1'000.5", "12.25"], {"thousands": "'"}),
    ],
)
def test_the_advice_on_written_numbers_reads_them(texts, options):
    file = "y;x\n" + "".join(f"{k};{text}\n" for k, text in enumerate(texts * 3))
    advice = " and ".join(f"{name}={value!r}" for name, value in options.items())
    with pytest.raises(jg.InputError) as error:
        jg.iv("y ~ x", pd.read_csv(io.StringIO(file), sep=";"))
    assert str(error.value).endswith(f"with {advice}.")
    assert pd.read_csv(io.StringIO(file), sep=";", **options).x[:2].tolist() == [1000.5, 12.25]


def test_stata_labels_and_a_caret_get_their_remedies(frame):
    labelled = frame.assign(age=pd.Categorical([*range(399), "Refused"]))
    with pytest.raises(jg.InputError, match="convert_categoricals=False"):
        jg.iv("y ~ age", labelled)
    for formula in ("y ~ I(x^2)", "y ~ I(treated^2 / 3)"):
        with pytest.raises(jg.InputError, match=r"I\(x\*\*2\)"):
            jg.iv(formula, frame)
    days = (pd.date_range("1990", periods=400, freq="MS") - pd.Timestamp("1899-12-30")).days
    with pytest.raises(jg.InputError, match="Excel.*1899-12-30"):
        jg.iv("y ~ lag(x)", frame.assign(day=days), time="day")


def test_interacted_categories_obey_the_limit():
    k = np.arange(20_000)
    with pytest.raises(jg.InputError, match="89,700 columns.*absorb="):
        jg.iv("y ~ C(g):C(h)", {"y": np.sin(k), "g": k % 300, "h": k % 299})


def test_a_long_sample_takes_shorter_ways_to_the_same_numbers():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60_000, 4)), columns=["y", "x", "z", "z2"])
    frame = frame.assign(x=frame.x + frame.z, firm=rng.integers(5, 900, 60_000))
    model = jg.iv("y ~ [x ~ z + z2]", frame, absorb="firm")
    within = frame - frame.groupby("firm").transform("mean")
    sums = within[["z", "z2"]].mul(within.y - within.x / 100, axis=0).groupby(frame.firm).sum()
    expected = sums.sum() @ np.linalg.solve(sums.T @ sums, sums.sum())
    assert model.criterion({"x": 0.01}) == pytest.approx(expected)
    fit = model.fit()
    assert_allclose(fit.predict(frame[:9]), fit.fitted[:9])
