"""From a time column to whole periods, in which an absent period leaves a gap.

The distinct times first become `Ticks`, whole multiples of some unit, by the rules in
`time_formats`. The period is then the longest step that divides every gap between them. A column
that can be read in two ways is refused, since a wrong guess would shift every lag. A year and a
month or quarter, given as two columns, are first joined into one.
"""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api import types

from jaxgmm.core.checks import counted, listing
from jaxgmm.core.errors import InputError
from jaxgmm.frames.conversion import to_floats
from jaxgmm.frames.labels import check_not_merged
from jaxgmm.frames.time_formats import (
    MONTHS_A_YEAR,
    QUARTERS_A_YEAR,
    Ticks,
    UnreadableTimes,
    from_dates,
    from_durations,
    from_floats,
    from_integers,
    from_pandas_periods,
    from_text,
)

_LEAST_ADJACENT_SHARE = 0.2  # if fewer gaps are one period long, that period is an accident
_MOST_PERIODS = 50_000_000  # arrays over the whole span must fit in memory
# A span longer than these two allow, together, points to one stray time.
_PERIODS_PER_TIME = 1000
_SPARE_SPAN = 100_000

_FAMILIAR_STEPS = {(3, "month"): "1 quarter", (12, "month"): "1 year", (7, "day"): "1 week"}
_EXCEL_DAYS = (1, 73_050)  # its numbers for the years 1900 to 2099

_NAMED = {
    MONTHS_A_YEAR: re.compile(r"(^|[^a-z])(month|(m|mo|mon|mth)([^a-z]|$))", re.IGNORECASE),
    QUARTERS_A_YEAR: re.compile(r"quarter|(^|[^a-z])(q|qtr)([^a-z]|$)", re.IGNORECASE),
}
_FREQUENCIES = {MONTHS_A_YEAR: "M", QUARTERS_A_YEAR: "Q"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NUMBERED = re.compile(r"[qm]?\s*(\d+)(\.0)?")  # as in 3, Q3 and M03
_EPOCH = 1970  # from which pandas counts its periods


def read_periods(series: pd.Series, name: Hashable) -> tuple[np.ndarray, str]:
    """Return each row's period (n,), and the length of a period in words.

    Periods count from 0, and a missing time has -1.
    """
    codes, times = pd.factorize(series)
    if not len(times):
        raise InputError(f"The time column {name!r} is empty. Fill it in, or leave out `time`.")
    try:
        ticks = _read_ticks(pd.Index(times))
        step = _common_step(ticks.values, times)
    except UnreadableTimes as reason:
        raise InputError(f"The time column {name!r} {reason}") from None
    periods = (ticks.values - ticks.values.min()) // step
    periods = np.append(periods, -1)  # a missing time's code, -1, finds this last entry
    if ticks.unit == "microsecond":
        return periods[codes], str(pd.Timedelta(step, "us").to_pytimedelta())
    words = counted(step, ticks.unit) if ticks.unit else str(step)
    return periods[codes], _FAMILIAR_STEPS.get((step, ticks.unit), words)


def _read_ticks(times: pd.Index) -> Ticks:
    if isinstance(times.dtype, pd.CategoricalDtype | pd.ArrowDtype) or times.dtype == object:
        times = pd.Index(list(times))  # so that pandas infers the type from the values
    if isinstance(times, pd.PeriodIndex):
        return from_pandas_periods(times)
    if isinstance(times, pd.DatetimeIndex):
        return from_dates(times)
    if isinstance(times, pd.TimedeltaIndex):
        return from_durations(times)
    if types.is_bool_dtype(times):
        raise UnreadableTimes("holds booleans. Give dates or period numbers.")
    if types.is_integer_dtype(times):
        return from_integers(times.to_numpy(np.int64))
    if types.is_numeric_dtype(times):
        return from_floats(times.to_numpy(float))
    if all(hasattr(time, "toordinal") for time in times):  # Python's dates and datetimes
        has_zones = any(getattr(time, "tzinfo", None) for time in times)
        return from_dates(pd.DatetimeIndex(pd.to_datetime(times, utc=has_zones)))
    return from_text([str(time).strip() for time in times])


def _common_step(ticks: np.ndarray, times: pd.Index) -> int:
    """Find the number of ticks in a period. Errors quote `times`, the same as the user has them."""
    ordered, order = np.unique(ticks, return_index=True)
    if len(ordered) == 1:
        return 1
    gaps = np.diff(ordered)
    step = int(np.gcd.reduce(gaps))
    gaps = gaps // step
    widest = gaps.argmax()
    widest_gap = f"{times[order[widest]]} to {times[order[widest + 1]]}"
    if (gaps == 1).mean() < _LEAST_ADJACENT_SHARE:
        remedy = "Round the times to their period, or number the periods yourself."
        low, high = _EXCEL_DAYS
        if types.is_numeric_dtype(times) and low <= times.min() <= times.max() <= high:
            remedy = (
                "If these are Excel's serial dates, convert them with pandas.to_datetime(column, "
                f"unit='D', origin='1899-12-30'). Otherwise {remedy[0].lower()}{remedy[1:]}"
            )
        raise UnreadableTimes(
            f"is not evenly spaced: its steps share no common period (the widest is {widest_gap}). "
            f"{remedy}"
        )
    span = gaps.sum()
    plausible_span = _PERIODS_PER_TIME * len(ticks) + _SPARE_SPAN
    if span > min(_MOST_PERIODS, plausible_span):
        raise UnreadableTimes(
            f"spans {span:,} periods with only {len(ticks):,} present; the widest gap is "
            f"{widest_gap}. Correct the stray time, or number the periods yourself."
        )
    return step


# A time that is given in two columns


def joined_periods(year: pd.Series, part: pd.Series) -> pd.Series:
    """As pandas' periods, which are missing where either column is."""
    years = to_floats(year, year.name)
    check_not_merged(pd.factorize(years)[0], year.name)
    known = years[~np.isnan(years)]
    if ((known % 1 > 0) | (known < 1000) | (known > 9999)).any():
        raise InputError(
            f"The first column of `time`, {year.name!r}, must hold years of four digits, as in "
            "time=['year', 'month']."
        )
    codes, labels = pd.factorize(part)
    numbers = np.array([_number(label, part.name) for label in labels], float)
    count = _parts_of_a_year(numbers, part.name)
    ordinals = (years - _EPOCH) * count + np.append(numbers, np.nan)[codes] - 1
    whole = np.nan_to_num(ordinals).astype(np.int64)
    periods = pd.arrays.PeriodArray(whole, dtype=pd.PeriodDtype(_FREQUENCIES[count]))
    return pd.Series(periods).mask(np.isnan(ordinals))


def _number(label: object, name: object) -> int:
    text = str(label).strip().lower()
    if text[:3] in _MONTHS:
        return 1 + _MONTHS.index(text[:3])
    if found := _NUMBERED.fullmatch(text):
        return int(found[1])
    raise InputError(f"The column {name!r} of `time` holds {label!r}. Give months or quarters.")


def _parts_of_a_year(numbers: np.ndarray, name: object) -> int:
    """By the column's name, or else by its largest value."""
    named = [count for count, pattern in _NAMED.items() if pattern.search(str(name))]
    count = named[0] if len(named) == 1 else int(numbers.max(initial=0))
    if count not in _FREQUENCIES or ((numbers < 1) | (numbers > count)).any():
        raise InputError(
            f"The column {name!r} of `time` holds {listing(sorted(map(int, numbers)))}. "
            "It must be named and numbered as months from 1 to 12, or as quarters from 1 to 4. For "
            "other periods, make one column of dates."
        )
    return count
