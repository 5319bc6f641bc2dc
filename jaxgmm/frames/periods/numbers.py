"""Times written as numbers: plain counts, codes such as 199012, and decimal years."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.frames.periods.dates import from_dates
from jaxgmm.frames.periods.ticks import (
    MONTHS_A_YEAR,
    QUARTERS_A_YEAR,
    Ticks,
    UnreadableTimes,
    count_distinct,
    gaps_between,
)

_LARGEST = 2**62  # the difference of two smaller numbers fits in a 64-bit integer

# A number outside these years is taken for a plain count.
_FIRST_YEAR = 1500
_LAST_YEAR = 2300
_FIRST_DATE = _FIRST_YEAR * 10_000 + 1_01
_LAST_DATE = _LAST_YEAR * 10_000 + 12_31
_NUMPY_EPOCH = 1970
_LAST_WEEK = 53

# A code is a year times one of these bases, plus a part of that year.
_ONE_DIGIT = 10
_TWO_DIGITS = 100
_LAST_PART = {_ONE_DIGIT: QUARTERS_A_YEAR, _TWO_DIGITS: MONTHS_A_YEAR}
_JANUARY_AND_APRIL = {1, 4}

_EARLY_IN_CYCLE = 0.25  # after a rollover, a code's last digits lie below this quantile of them all

# How far a float may lie from a whole number of steps, as a share of one step.
_ROUNDING = 0.02  # enough for years that were stored in 32 bits
_YEAR_ROUNDING = 0.15  # decimal years are often printed to two places, as in 1987.08
_DAY_ROUNDING = 0.05  # a day written as a fraction of its year keeps about four places

_WEEKLY_GAP = 0.025  # years; a little over a week, so shorter gaps suggest calendar days
_SINGLE_STEP = 1.5  # a gap below this multiple of the shortest has no absent period in it
_PARTS_OF_YEAR = {QUARTERS_A_YEAR: "quarter", MONTHS_A_YEAR: "month"}


class _Counter(NamedTuple):
    """The last digits of a code may count up and then start again, as hours and months do."""

    base: int  # the digits are the code's remainder by this
    stride: int  # the most that they usually advance from one time to the next


_COUNTERS = (
    _Counter(base=_ONE_DIGIT, stride=1),
    _Counter(base=_TWO_DIGITS, stride=1),
    _Counter(base=10_000, stride=100),  # month and day, or hour and minute
)
_FEWEST_GAPS = 3  # fewer show no cycle


def from_integers(values: np.ndarray) -> Ticks:
    """Read codes such as 19901231, 199012 and 19904, or else plain counts."""
    low = int(values.min())
    high = int(values.max())
    if high - low >= _LARGEST:
        raise UnreadableTimes(
            f"runs from {low} to {high}, which is too far. Correct the stray time."
        )
    if low >= _FIRST_DATE and high <= _LAST_DATE:
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.isna().any():
            return from_dates(dates)
    for base in (_TWO_DIGITS, _ONE_DIGIT):
        ticks = _from_year_codes(values, base)
        if ticks is not None:
            return ticks
    ordered = np.unique(values)
    for counter in _COUNTERS:
        _refuse_rollovers(ordered, counter)
    return Ticks(values, "")


def from_floats(values: np.ndarray) -> Ticks:
    """Read whole numbers, codes such as 1990.4, decimal years, or any even steps."""
    if not (abs(values) < _LARGEST).all():
        raise UnreadableTimes(f"holds {values[abs(values).argmax()]}. Correct that time.")
    if count_distinct(values) < len(values):
        raise UnreadableTimes(
            "writes one number in two ways, as in 1990.1 and 1990.10. Convert it to dates."
        )
    if (values % 1 == 0).all():
        return from_integers(values.astype(np.int64))
    if _are_years(values):
        codes = _as_year_codes(values)
        if codes is not None:
            return from_integers(codes)
        dates = _as_dates(values)
        if dates is not None:
            return from_dates(dates)
    return _from_even_steps(values)


def _are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= _FIRST_YEAR and values.max() <= _LAST_YEAR)


def _from_year_codes(values: np.ndarray, base: int) -> Ticks | None:
    """Read a year followed by a quarter or a month, or return None if the values are not that."""
    years, parts = np.divmod(values, base)
    within_one_year = years.min() == years.max()  # then plain counts give the same periods
    if not _are_years(years) or within_one_year or parts.min() < 1:
        return None
    if parts.max() <= QUARTERS_A_YEAR and count_distinct(parts) > 1:
        if base == _TWO_DIGITS and set(parts) == _JANUARY_AND_APRIL:
            raise UnreadableTimes(
                f"has codes such as {values.min()} that may be quarters or months. Use dates."
            )
        return Ticks(QUARTERS_A_YEAR * years + parts, "quarter")
    if base == _TWO_DIGITS and parts.max() <= MONTHS_A_YEAR:
        return Ticks(MONTHS_A_YEAR * years + parts, "month")
    if base == _TWO_DIGITS and parts.max() <= _LAST_WEEK:
        raise UnreadableTimes(
            f"looks like year and week, as in {values.max()}. Convert it to dates."
        )
    return None


def _refuse_rollovers(ordered: np.ndarray, counter: _Counter) -> None:
    """Refuse sorted values whose last digits start again well before they reach their base.

    They are some other code for dates. As plain counts, each rollover would become a false gap.
    """
    gaps = np.diff(ordered)
    if len(gaps) < _FEWEST_GAPS:
        return
    leading, digits = np.divmod(ordered, counter.base)
    rolls = np.diff(leading) > 0
    # One jump may be a true gap, unless the digits are exactly the twelve months.
    are_months = counter.base == _TWO_DIGITS and set(digits) == set(range(1, MONTHS_A_YEAR + 1))
    fewest_rolls = 1 if are_months else 2
    if not fewest_rolls <= rolls.sum() < len(rolls) / 2:
        return
    counts_up = np.median(gaps[~rolls]) <= counter.stride
    always_jumps = (gaps[rolls] > 2 * counter.stride).all()
    starts_again = np.median(digits[1:][rolls]) <= np.quantile(digits, _EARLY_IN_CYCLE)
    if counts_up and always_jumps and starts_again:
        first = rolls.argmax()
        raise UnreadableTimes(
            f"jumps each time its last digits roll over, as from {ordered[first]} to "
            f"{ordered[first + 1]}, so it looks like a code for dates. Convert it to dates "
            "or periods."
        )


def _as_year_codes(years: np.ndarray) -> np.ndarray | None:
    """Turn quarters such as 1990.4 into 19904, or months such as 1990.12 into 199012."""
    for base, last_part in _LAST_PART.items():
        codes = np.round(years * base)
        are_whole = abs(years * base - codes).max() < _ROUNDING
        if are_whole and (codes % base).max() <= last_part:
            return codes.astype(np.int64)
    return None


def _as_dates(years: np.ndarray) -> pd.DatetimeIndex | None:
    """Recover days that are written as fractions of their own year, whose length varies."""
    if not (gaps_between(years) < _WEEKLY_GAP).any():
        return None
    year = (np.floor(years) - _NUMPY_EPOCH).astype(np.int64).astype("datetime64[Y]")
    start = year.astype("datetime64[D]")
    end = (year + np.timedelta64(1, "Y")).astype("datetime64[D]")
    days = (years % 1) * (end - start).astype(int)
    if abs(days - days.round()).max() > _DAY_ROUNDING:
        return None
    return pd.DatetimeIndex(start + days.round().astype("timedelta64[D]"))


def _from_even_steps(values: np.ndarray) -> Ticks:
    are_years = _are_years(values)
    rounding = _YEAR_ROUNDING if are_years else _ROUNDING
    typical = _typical_gap(values)
    # An exact 1/12 is tried before the measured 0.0833, whose error would add up over the span.
    simple_fraction = 1 / max(round(1 / typical), 1)
    for step in (simple_fraction, typical):
        steps = (values - values.min()) / step
        ticks = np.round(steps)
        are_whole = abs(steps - ticks).max() < rounding
        stay_apart = len(set(ticks)) == len(ticks)
        if are_whole and stay_apart and ticks.max() < _LARGEST:
            return Ticks(ticks.astype(np.int64), _unit_of(step, are_years))
    raise UnreadableTimes(
        "is not evenly spaced. Round the times to their period, or number the periods yourself."
    )


def _typical_gap(values: np.ndarray) -> float:
    """Average the gaps between adjacent periods, which evens out their rounding."""
    gaps = gaps_between(values)
    if not len(gaps):
        return 1.0
    shortest = gaps.min(initial=1.0)
    return float(gaps[gaps < _SINGLE_STEP * shortest].mean())


def _unit_of(step: float, in_years: bool) -> str:
    steps_a_year = round(1 / step)
    if in_years and steps_a_year in _PARTS_OF_YEAR:
        return _PARTS_OF_YEAR[steps_a_year]
    return f"step of {step:.6g}"
