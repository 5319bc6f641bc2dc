"""A time column, however it is written, gives the same periods or a clear error."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgmm as jg
from jaxgmm.frames.periods import read_periods


def months(k):
    return pd.period_range("1987-01", periods=400, freq="M")[k]


def quarters(k):
    return pd.period_range("1959Q1", periods=400, freq="Q")[k]


def dates(frequency, start="2021-03-01", zone=None):
    return lambda k: pd.date_range(start, periods=400, freq=frequency, tz=zone)[k]


WRITINGS = {
    "integers": lambda k: k + 3,
    "every fifth year": lambda k: 1700 + 5 * k,
    "whole floats": lambda k: k + 1990.0,
    "numbers as text": lambda k: (k + 1).astype(str),
    "tenths": lambda k: k / 10,
    "periods": quarters,
    "weekly periods": lambda k: pd.period_range("2020-01-01", periods=400, freq="W")[k],
    "minute periods": lambda k: pd.period_range("2020-01-01", periods=400, freq="min")[k],
    "1959Q1": lambda k: quarters(k).astype(str),
    "Q1 1959": lambda k: quarters(k).strftime("Q%q %Y"),
    "19591": lambda k: quarters(k).year * 10 + quarters(k).quarter,
    "1959.1": lambda k: quarters(k).year + quarters(k).quarter / 10,
    "1959.25": lambda k: 1959 + k / 4,
    "quarter ends": lambda k: quarters(k).to_timestamp(how="end"),
    "1987m1": lambda k: [f"{p.year}m{p.month}" for p in months(k)],
    "1987-01": lambda k: months(k).astype(str),
    "198701": lambda k: months(k).year * 100 + months(k).month,
    "1987.01": lambda k: months(k).year + months(k).month / 100,
    "19870101": lambda k: months(k).strftime("%Y%m01").astype(int),
    "Jan 1987": lambda k: months(k).strftime("%b %Y"),
    "31/01/1987": lambda k: months(k).strftime("%d/%m/%Y"),
    "01/31/1987": lambda k: months(k).strftime("%m/%d/%Y"),
    "rounded decimal years": lambda k: np.round(1987 + k / 12, 2),
    "float32 decimal years": lambda k: (1987 + k / 12).astype(np.float32),
    "month starts in a zone": dates("MS", zone="Europe/London"),
    "month starts seen from UTC": lambda k: dates("MS", zone="Europe/London")(k).tz_convert("UTC"),
    "business month ends": dates("BME"),
    "years": dates("YE", "1800"),
    "weeks": dates("W"),
    "four weeks": dates("28D"),
    "days in a zone": dates("D", zone="America/New_York"),
    "days seen from UTC": lambda k: dates("D", zone="Europe/London")(k).tz_convert("UTC"),
    "date objects": lambda k: dates("D")(k).date,
    "business days as zoned text": lambda k: dates("B", zone="Asia/Tokyo")(k).astype(str),
    "1987:01": lambda k: months(k).strftime("%Y:%m"),
    "1990w1": lambda k: [f"{1990 + w // 52}w{w % 52 + 1}" for w in k],
    "business days": dates("B"),
    "hours across a clock change": dates("h", "2021-11-06", "America/New_York"),
    "those hours as text": lambda k: dates("h", "2021-11-06", "America/New_York")(k).astype(str),
    "shifts on the wall clock": lambda k: dates("8h")(k).tz_localize("America/New_York"),
    "durations": lambda k: pd.to_timedelta(15 * k, "min"),
    "categories": lambda k: pd.Categorical(quarters(k).astype(str)),
    "arrow dates": lambda k: pd.array(dates("MS")(k).date, "date32[pyarrow]"),
}


@pytest.mark.parametrize("write", WRITINGS.values(), ids=WRITINGS)
@given(first=st.integers(0, 50), absent=st.sets(st.integers(1, 39), max_size=8), order=st.randoms())
def test_any_writing_gives_the_same_periods(write, first, absent, order):
    kept = [k for k in range(40) if k not in absent]
    order.shuffle(kept)
    assert read_periods(pd.Series(write(np.array(kept) + first)), "t")[0].tolist() == kept


def test_gaps_and_missing_times():
    assert read_periods(pd.Series([0, 1, 2, 5, None, 6, 7]), "t")[0].tolist() == [
        0,
        1,
        2,
        5,
        -1,
        6,
        7,
    ]
    periods, step = read_periods(pd.Series([199011, 199012, 199101]), "t")
    assert (periods.tolist(), step) == ([0, 1, 2], "1 month")


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (["01/02/2020", "01/03/2020", "01/04/2020"], "day first or month first"),
        (["13/01/2020", "01/14/2020"], "mixes"),
        (["01/02/20", "01/03/20"], "four-digit year"),
        (["2020-01-01", "soon"], "'soon'"),
        (["2020-01-01", "2020-02-31"], "2020-02-31"),
        ([202051, 202052, 202101], "year and week"),
        (["1990-01", "1990-04", "1991-01", "1991-04"], "quarters or months"),
        ([0, 1, 2, 10**12], "spans 1,000,000,000,000 periods"),
        ([0, 3, 10, 14, 25], "not evenly spaced"),
        ([0.1, 0.37, 0.5, 1.93], "not evenly spaced"),
        ([0.0, 1.0, np.inf], "inf"),
        ([None, None], "empty"),
        (pd.date_range("2020", periods=99, freq="h").strftime("%Y%m%d%H"), "roll over"),
        ([100 * year + month for year in range(3) for month in range(1, 13)], "roll over"),
        ([year + quarter / 10 for year in (1950, 1951, 1952) for quarter in range(4)], "roll over"),
        ([f"1990.{month}" for month in range(1, 13)], "two ways"),
    ],
)
def test_ambiguous_times_are_refused(times, words):
    with pytest.raises(jg.InputError, match=f"'when'.*{words}"):
        read_periods(pd.Series(times), "when")


@pytest.mark.parametrize(
    ("times", "periods"),
    [
        (["2020-01-01", "2020-01-21"], [0, 1]),
        (["2020-01-01", "2020-01-25"], [0, 1]),
        (["1990-04", "1991-01"], [0, 1]),
        (["1990q1", "1990q4", "1991q1"], [0, 3, 4]),
        (["1990m1", "1990m4", "1990m7", "1991m1"], [0, 1, 2, 4]),
    ],
)
def test_a_few_waves_stay_apart(times, periods):
    assert read_periods(pd.Series(times), "wave")[0].tolist() == periods
