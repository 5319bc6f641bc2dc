"""The ways in which people write times: dates, numbers such as 19904, and text such as 1990q4.

Each `from_` function takes a column's distinct times and returns `Ticks`, whole multiples of some
unit such as a month or a business day. Text is read as numbers or dates where it can be, and
numbers as dates, so the later readers call the earlier ones. Times that can be read in two ways
raise `UnreadableTimes`.
"""

import contextlib
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

MONTHS_A_YEAR = 12
QUARTERS_A_YEAR = 4

_HOUR = 3_600_000_000  # microseconds
_DAY = 24 * _HOUR

_WEEK = 7  # days
_SHORTEST_MONTH = 28  # days
_SHORTEST_MONTHLY_GAP = 20  # days; the date in a month may drift, as around holidays
_MONTH_SLACKS = (0, 7)  # days; a month's first day may be written as the evening before
_WORKING_WEEK = 5  # days; a shorter run may miss the weekends by chance

_UP_TO_DAILY = ("D", "B", "h", "m", "s")  # the first letters of pandas' frequencies
_CALENDAR_UNITS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week"}

_LARGEST_TICK = 2**62  # the difference of two smaller numbers fits in a 64-bit integer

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

# A code's last digits, its remainder by a base, may count up and then start again, as hours and
# months do. By base, this is the most that they usually advance from one time to the next.
_STRIDES = {_ONE_DIGIT: 1, _TWO_DIGITS: 1, 10_000: 100}  # the last as in MMDD or HHMM
_EARLY_IN_CYCLE = 0.25  # after a rollover, a code's last digits lie below this quantile of them all
_FEWEST_GAPS = 3  # fewer show no cycle

# How far a float may lie from a whole number of steps, as a share of one step.
_OFF_STEP = 0.02  # enough for years that were stored in 32 bits
_YEAR_OFF_STEP = 0.15  # decimal years are often printed to two places, as in 1987.08
_DAY_OFF_STEP = 0.05  # a day written as a fraction of its year keeps about four places

_WEEKLY_GAP = 0.025  # years; a little over a week, so shorter gaps suggest calendar days
_SINGLE_STEP = 1.5  # a gap below this multiple of the shortest has no absent period in it
_PARTS_OF_YEAR = {QUARTERS_A_YEAR: "quarter", MONTHS_A_YEAR: "month"}

_YEAR = r"(?P<year>\d{4})"
_HALF = r"(?P<part>[12])"
_QUARTER = r"(?P<part>[1-4])"
_MONTH = r"(?P<part>0?[1-9]|1[0-2])"
_SEPARATOR = r"\s*[-:/._ ]?\s*"
_CODES = (  # the ways to write a year and a part of it, each with its unit
    (re.compile(f"{_YEAR}{_SEPARATOR}q{_QUARTER}"), "quarter"),  # 1990q4
    (re.compile(f"q{_QUARTER}{_SEPARATOR}{_YEAR}"), "quarter"),  # q4 1990
    (re.compile(f"{_YEAR}{_SEPARATOR}m{_MONTH}"), "month"),  # 1990m12
    (re.compile(f"{_YEAR}{_SEPARATOR}[hs]{_HALF}"), "half-year"),  # 1990h2
    (re.compile(f"{_YEAR}[-/:]{_MONTH}"), "month"),  # 1990-12
    (re.compile(f"{_MONTH}[-/]{_YEAR}"), "month"),  # 12/1990
)
_PARTS_A_YEAR = {"half-year": 2, "quarter": QUARTERS_A_YEAR, "month": MONTHS_A_YEAR}

_STATA_WEEK = re.compile(r"(?P<year>\d{4})w(?P<part>\d\d?)")  # 1990w52
_STATA_WEEKS_A_YEAR = 52  # Stata lengthens the last week, so that there is never a 53rd

_YEAR_LAST = re.compile(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{4}")  # 31/12/1990 or 12/31/1990
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?")  # 1990/12/31
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_DATE_LENGTH = len("1990-12-31")
_MONTH_NAME = re.compile(r"[A-Za-z]{3}")
_ZONE = re.compile(r"(?P<clock>:\d\d(?:\.\d+)?)\s?(Z|[-+]\d\d(:?\d\d)?)$")  # :00+01:00

# These rewrite a date that ends with its year as year-month-day.
_DATE_FIELDS = re.compile(r"(\d+)\D(\d+)\D(\d{4})")
_DAY_FIRST = r"\3-\2-\1"
_MONTH_FIRST = r"\3-\1-\2"


class Ticks(NamedTuple):
    """Ticks are times written as whole multiples of a unit."""

    values: np.ndarray  # integers, one for each distinct time
    unit: str  # such as "month", or empty for plain numbers


class UnreadableTimes(Exception):
    """The times cannot be read. The message ends a sentence that starts with the column's name."""


def _gaps_between(values: np.ndarray) -> np.ndarray:
    """Return the distance from each distinct value to the next larger one."""
    return np.diff(np.unique(values))


def _count_distinct(values: np.ndarray) -> int:
    return len(np.unique(values))


# Dates


def from_durations(times: pd.TimedeltaIndex) -> Ticks:
    return Ticks(times.to_numpy("timedelta64[us]").astype(np.int64), "microsecond")


def from_pandas_periods(times: pd.PeriodIndex) -> Ticks:
    frequency = times.freqstr
    if frequency.startswith(_UP_TO_DAILY):
        return from_dates(times.to_timestamp())
    unit = _CALENDAR_UNITS.get(frequency[0], f"period of {frequency}")
    return Ticks(np.array([period.ordinal for period in times]), unit)


def from_dates(times: pd.DatetimeIndex) -> Ticks:
    """Count in months, business days or days, or in microseconds if the time of day matters."""
    wall = times.tz_localize(None).to_numpy("datetime64[us]").astype(np.int64)
    utc = wall
    if times.tz is not None:
        utc = times.tz_convert(None).to_numpy("datetime64[us]").astype(np.int64)
    days = _days(wall)
    instants = _count_distinct(utc)
    wall_step = np.gcd.reduce(_gaps_between(wall))

    share_a_day = _count_distinct(days) < instants
    # A step such as 36 hours. A clock change explains one hour, and two times show no pattern.
    step_splits_days = wall_step > _HOUR and wall_step % _DAY != 0 and instants > 2
    if not (share_a_day or step_splits_days):
        return _from_days(days)

    # Across a clock change, hours are even in UTC and shifts are even on the wall clock.
    utc_step = np.gcd.reduce(_gaps_between(utc))
    follows_wall_clock = wall_step > utc_step and _count_distinct(wall) == instants
    return Ticks(wall if follows_wall_clock else utc, "microsecond")


def _days(wall: np.ndarray) -> np.ndarray:
    """Count the days since 1970, from microseconds on the wall clock."""
    time_of_day = wall % _DAY
    hour = time_of_day // _HOUR
    is_near_midnight = (hour == 0) | (hour == 23)
    is_on_both_sides = np.ptp(time_of_day) >= _DAY - 2 * _HOUR
    if is_on_both_sides and is_near_midnight.all():
        # Another zone's midnights move with its summer time, and belong to the nearest day.
        return (wall + _DAY // 2) // _DAY
    return wall // _DAY


def _from_days(days: np.ndarray) -> Ticks:
    gaps = _gaps_between(days)
    if not len(gaps):
        return Ticks(days, "day")
    dates = days.astype("datetime64[D]")
    shortest = gaps.min()

    are_whole_weeks = (gaps % _WEEK == 0).all()
    if shortest >= _SHORTEST_MONTHLY_GAP and not are_whole_weeks:
        for slack in _MONTH_SLACKS:
            months = _months(dates + np.timedelta64(slack, "D"))
            is_a_pair = len(gaps) == 1 and _count_distinct(months) == 2
            if is_a_pair or _are_monthly(months, gaps):
                return Ticks(months, "month")

    if len(gaps) >= _WORKING_WEEK and shortest == 1 and np.is_busday(dates).all():
        return Ticks(np.busday_count(dates.min(), dates), "business day")

    # Such as each month's last Friday: four or five weeks apart, and so no multiple of four.
    if shortest >= _SHORTEST_MONTH and np.gcd.reduce(gaps) < shortest:
        months = _months(dates)
        if _are_monthly(months, gaps):
            return Ticks(months, "month")

    return Ticks(days, "day")


def _months(dates: np.ndarray) -> np.ndarray:
    return dates.astype("datetime64[M]").astype(np.int64)


def _are_monthly(months: np.ndarray, gaps: np.ndarray) -> bool:
    """Say whether each date has a month to itself, with gaps in days that vary as months do."""
    return _count_distinct(months) == len(gaps) + 1 and _count_distinct(gaps) > 1


# Numbers


def from_integers(values: np.ndarray) -> Ticks:
    """Read codes such as 19901231, 199012 and 19904, or else plain counts."""
    low = int(values.min())
    high = int(values.max())
    if high - low >= _LARGEST_TICK:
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
    for base, stride in _STRIDES.items():
        _refuse_rollovers(ordered, base, stride)
    return Ticks(values, "")


def from_floats(values: np.ndarray) -> Ticks:
    """Read whole numbers, codes such as 1990.4, decimal years, or any even steps."""
    if not (abs(values) < _LARGEST_TICK).all():
        raise UnreadableTimes(f"holds {values[abs(values).argmax()]}. Correct that time.")
    if _count_distinct(values) < len(values):
        raise UnreadableTimes(
            "writes one number in two ways, as in 1990.1 and 1990.10. Convert it to dates."
        )
    if (values % 1 == 0).all():
        return from_integers(values.astype(np.int64))
    if _are_years(values):
        for base, last_part in _LAST_PART.items():  # 1990.4 as 19904, or 1990.12 as 199012
            codes = np.round(values * base)
            are_whole = abs(values * base - codes).max() < _OFF_STEP
            if are_whole and (codes % base).max() <= last_part:
                return from_integers(codes.astype(np.int64))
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
    if parts.max() <= QUARTERS_A_YEAR and _count_distinct(parts) > 1:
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


def _refuse_rollovers(ordered: np.ndarray, base: int, stride: int) -> None:
    """Refuse sorted values whose last digits start again well before they reach their base.

    They are some other code for dates. As plain counts, each rollover would become a false gap.
    """
    gaps = np.diff(ordered)
    if len(gaps) < _FEWEST_GAPS:
        return
    leading, digits = np.divmod(ordered, base)
    rolls = np.diff(leading) > 0
    # One jump may be a true gap, unless the digits are exactly the twelve months.
    are_months = base == _TWO_DIGITS and set(digits) == set(range(1, MONTHS_A_YEAR + 1))
    fewest_rolls = 1 if are_months else 2
    if not fewest_rolls <= rolls.sum() < len(rolls) / 2:
        return
    counts_up = np.median(gaps[~rolls]) <= stride
    always_jumps = (gaps[rolls] > 2 * stride).all()
    starts_again = np.median(digits[1:][rolls]) <= np.quantile(digits, _EARLY_IN_CYCLE)
    if counts_up and always_jumps and starts_again:
        first = rolls.argmax()
        raise UnreadableTimes(
            f"jumps each time its last digits roll over, as from {ordered[first]} to "
            f"{ordered[first + 1]}, so it looks like a code for dates. Convert it to dates "
            "or periods."
        )


def _as_dates(years: np.ndarray) -> pd.DatetimeIndex | None:
    """Recover days that are written as fractions of their own year, whose length varies."""
    if not (_gaps_between(years) < _WEEKLY_GAP).any():
        return None
    year = (np.floor(years) - _NUMPY_EPOCH).astype(np.int64).astype("datetime64[Y]")
    start = year.astype("datetime64[D]")
    end = (year + np.timedelta64(1, "Y")).astype("datetime64[D]")
    days = (years % 1) * (end - start).astype(int)
    if abs(days - days.round()).max() > _DAY_OFF_STEP:
        return None
    return pd.DatetimeIndex(start + days.round().astype("timedelta64[D]"))


def _from_even_steps(values: np.ndarray) -> Ticks:
    are_years = _are_years(values)
    rounding = _YEAR_OFF_STEP if are_years else _OFF_STEP
    gaps = _gaps_between(values)
    adjacent = gaps[gaps < _SINGLE_STEP * gaps.min(initial=1.0)]
    typical = float(adjacent.mean()) if len(gaps) else 1.0  # the mean evens out their rounding
    # An exact 1/12 is tried before the measured 0.0833, whose error would add up over the span.
    simple_fraction = 1 / max(round(1 / typical), 1)
    for step in (simple_fraction, typical):
        steps = (values - values.min()) / step
        ticks = np.round(steps)
        are_whole = abs(steps - ticks).max() < rounding
        stay_apart = len(set(ticks)) == len(ticks)
        if are_whole and stay_apart and ticks.max() < _LARGEST_TICK:
            unit = _PARTS_OF_YEAR.get(round(1 / step)) if are_years else None
            return Ticks(ticks.astype(np.int64), unit or f"step of {step:.6g}")
    raise UnreadableTimes(
        "is not evenly spaced. Round the times to their period, or number the periods yourself."
    )


# Text


def from_text(texts: list[str]) -> Ticks:
    """Read the texts in the first form that fits them all."""
    if (ticks := _from_codes(texts)) is not None:
        return ticks
    if (found := _years_and_parts(_STATA_WEEK, texts)) is not None:
        years, weeks = found
        if weeks.min() >= 1 and weeks.max() <= _STATA_WEEKS_A_YEAR:
            return Ticks(_STATA_WEEKS_A_YEAR * years + weeks, "Stata week")
    with contextlib.suppress(ValueError):  # they are not all numbers
        return from_floats(np.array([float(text) for text in texts]))
    if all(_YEAR_LAST.match(text) for text in texts):
        return from_dates(_day_or_month_first(texts))
    return from_dates(_unambiguous_dates(texts))


def _years_and_parts(
    pattern: re.Pattern[str], texts: list[str]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the year and the part in each text, or None unless they all have the pattern."""
    years = []
    parts = []
    for text in texts:
        match = pattern.fullmatch(text)
        if match is None:
            return None
        years.append(int(match["year"]))
        parts.append(int(match["part"]))
    return np.array(years), np.array(parts)


def _from_codes(texts: list[str]) -> Ticks | None:
    texts = [text.lower() for text in texts]
    for pattern, unit in _CODES:
        found = _years_and_parts(pattern, texts)
        if found is None:
            continue
        years, parts = found
        # Without an m to mark months, 1990-4 followed by 1991-1 means quarters.
        may_be_quarters = unit == "month" and "m" not in texts[0]
        if may_be_quarters and parts.max() == QUARTERS_A_YEAR and len(set(years)) > 1:
            is_padded = len(texts[0]) == len("1990-04")
            if is_padded and set(parts) == _JANUARY_AND_APRIL and len(texts) > 2:
                raise UnreadableTimes(
                    f"has codes such as {texts[0]!r} that may be quarters or months. Write them "
                    "as in 1990q4 or 1990m4."
                )
            return Ticks(QUARTERS_A_YEAR * years + parts, "quarter")
        return Ticks(_PARTS_A_YEAR[unit] * years + parts, unit)
    return None


def _unambiguous_dates(texts: list[str]) -> pd.DatetimeIndex:
    """Read dates that start with their year, or that name their month."""
    for text in texts:
        names_month = _MONTH_NAME.search(text) and re.search(_YEAR, text)
        if not (names_month or _YEAR_FIRST.match(text)):
            raise UnreadableTimes(
                f"holds {text!r}, which is not a time with a four-digit year in the same form as "
                "the others. Convert the column with pandas.to_datetime(..., format=...)."
            )
    without_zones = [_ZONE.sub(r"\g<clock>", text) for text in texts]
    is_one_a_day = len({text[:_DATE_LENGTH] for text in texts}) == len(texts)
    if is_one_a_day:  # the written date counts, and in UTC it might be another
        texts = without_zones
    has_zones = texts != without_zones
    form = "ISO8601" if all(_ISO_DATE.match(text) for text in texts) else "mixed"
    dates = pd.to_datetime(texts, format=form, errors="coerce", utc=has_zones)
    if dates.isna().any():
        example = texts[dates.isna().argmax()]
        raise UnreadableTimes(f"holds {example!r}, which is not a date. Correct it.")
    return dates


def _day_or_month_first(texts: list[str]) -> pd.DatetimeIndex:
    """Read dates that end with their year, in the only order that makes them all dates."""
    day_first = _dates_in_order(texts, _DAY_FIRST)
    month_first = _dates_in_order(texts, _MONTH_FIRST)
    if day_first is None and month_first is None:
        raise UnreadableTimes(
            "mixes day-first and month-first dates, or holds an impossible one. Correct it."
        )
    if day_first is None:
        return month_first
    if month_first is None or day_first.equals(month_first):
        return day_first
    example = texts[(day_first != month_first).argmax()]
    raise UnreadableTimes(
        f"holds dates such as {example!r}, which can be read day first or month first. "
        "Convert it with pandas.to_datetime(..., format=...)."
    )


def _dates_in_order(texts: list[str], order: str) -> pd.DatetimeIndex | None:
    """Read the texts in one order, or return None if some text is then not a date."""
    rewritten = [_DATE_FIELDS.sub(order, text, count=1) for text in texts]
    months = (int(text.split("-")[1]) for text in rewritten)
    if any(month > MONTHS_A_YEAR for month in months):  # pandas might swap it with the day
        return None
    dates = pd.to_datetime(rewritten, format="mixed", errors="coerce")
    return None if dates.isna().any() else dates
