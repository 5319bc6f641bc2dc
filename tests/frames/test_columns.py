"""Every entry point gives the same answer on a frame as people have it, or names what is wrong."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import iv_frame
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxgmm as jg

BASE = iv_frame(120)
# Eighths are exact in float32 and as text.
CLEAN = (
    (8 * BASE[["y", "x", "z0", "z1"]])
    .round()
    .div(8)
    .assign(on=1.0 * (BASE.w > 0), t=BASE.t, unit="a")
)
CLEAN.loc[17, "y"] = np.nan
HAC = jg.HAC(lags=3)


def moments(theta, row):
    error = row["y"] - theta["b"] * row["x"]
    return [error * row["z0"], error * row["z1"], error * row["on"] * row["x"]]


ENTRIES = {
    "GMM": lambda data: jg.GMM(moments, data, {"b": 0.0}, cov=HAC, time="t").fit().tidy(),
    "iv": lambda data: (
        jg.iv("y ~ on + lag(y, 1) + [x ~ z0 + z1]", data, cov=HAC, time="t").fit().tidy()
    ),
    "plain iv": lambda data: jg.iv("y ~ on + [x ~ z0 + z1]", data, cov=HAC, time="t").fit().tidy(),
    "projection": lambda data: (
        jg.local_projection(
            data, "y", "x", instruments=["z0"], horizons=2, lags=1, state="on", cov=HAC, time="t"
        ).table
    ),
    "panel": lambda data: (
        jg.panel_projection(
            data, "y", "x", unit="unit", time="t", horizons=2, controls=["on", "z0"]
        ).table
    ),
    "switchback": lambda data: (
        jg.switchback(data, "y", "on", lags=2, probability=0.5, covariates=["x"], time="t").table
    ),
}
CHANGES = {
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda f: f.astype({"x": "float32", "y": "float32"}),
    "boolean": lambda f: f.astype({"on": bool}),
    "small integers": lambda f: f.astype({"on": "uint8"}),
    "categorical": lambda f: f.astype({"on": "category", "unit": "category", "y": "category"}),
    "objects": lambda f: f.astype(object),
    "numbers as text": lambda f: f.assign(x=f.x.astype(str)),
    "junk": lambda f: pd.concat(
        [f.assign(note="n/a", nothing=np.nan, huge=np.inf)] + [f.x.rename(0)] * 2, axis=1
    ),
    "repeated index": lambda f: f.set_axis([0] * len(f)),
    "time in the index": lambda f: f.set_index(["unit", "t"]),
    "newest first": lambda f: f[::-1],
    "empty rows": lambda f: f.reindex(range(-2, 125)),
    "dict of shuffled series": lambda f: dict(f.items()) | {"x": f.x.sort_values()},
    "masked": lambda f: (
        dict(f.items()) | {"y": np.ma.masked_equal(f.y.fillna(-999).to_numpy(), -999)}
    ),
    "polars": pl.from_pandas,
    "arrow table": pa.Table.from_pandas,
    "dict": lambda f: {name: f[name].to_numpy() for name in f},
}


@pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_same_data_same_answer(entry, change):
    data = change(CLEAN)
    before = data.copy(deep=True) if isinstance(data, pd.DataFrame) else None
    assert_allclose(entry(data), entry(CLEAN), rtol=1e-9)
    if before is not None:
        assert_frame_equal(data, before)


@pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
@settings(max_examples=8)
@given(absent=st.sets(st.integers(0, 119), max_size=4), seed=st.integers(0, 99))
def test_an_absent_period_equals_a_missing_one_in_any_order(entry, absent, seed):
    blank = CLEAN.copy()
    blank.loc[list(absent), ["y", "x", "z0", "z1", "on"]] = np.nan
    assert_allclose(
        entry(CLEAN.drop(list(absent)).sample(frac=1, random_state=seed)), entry(blank), rtol=1e-8
    )


@pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
@settings(max_examples=8)
@given(powers=st.tuples(*[st.integers(-6, 6)] * 4))
def test_t_ratios_do_not_depend_on_units(entry, powers):
    scaled = CLEAN.assign(
        **{name: CLEAN[name] * 10.0**power for name, power in zip(CLEAN, powers, strict=False)}
    )
    found, expected = (table.estimate / table.std_error for table in (entry(scaled), entry(CLEAN)))
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda f: f.assign(x=f.x.astype(str).mask(f.t == 5, ".")), r"'x'.*'\.'"),
        (lambda f: f.assign(x=f.x.astype(object).mask(f.t == 5, "n/a")), "'x'.*'n/a'"),
        (lambda f: f.assign(x=f.x.astype(str).str.replace(".", ",")), r"'x'.*'-?\d,\d+'"),
        (lambda f: f.assign(x=f.x.mask(f.t == 5, -np.inf)), "'x' is infinite in row 5"),
        (lambda f: pd.concat([f, f.x], axis=1), "2 columns are named 'x'"),
        (lambda f: f.assign(x=pd.Timestamp("2020")), "'x' is not numeric"),
        (lambda f: f.assign(x=np.nan), "missing x"),
        (lambda f: f.drop(columns="x"), "'x'"),
        (lambda f: f[:0], "no rows"),
        (lambda f: f.assign(t=f.t.mask(f.t == 119, 10**12)), "'t' spans"),
    ],
)
def test_a_spoiled_column_is_named(entry, change, words):
    with pytest.raises(jg.InputError, match=words):
        entry(change(CLEAN))
