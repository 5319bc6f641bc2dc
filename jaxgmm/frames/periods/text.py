"""Times written as text: codes such as 1990Q4, numbers, and dates."""

import contextlib
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.frames.periods.dates import from_dates
from jaxgmm.frames.periods.numbers import from_floats
from jaxgmm.frames.periods.ticks import MONTHS_A_YEAR, QUARTERS_A_YEAR, Ticks, UnreadableTimes


class _Code(NamedTuple):
    """A code is a way to write a year and a part of it."""

    pattern: re.Pattern[str]
    unit: str


_YEAR = r"(?P<year>\d{4})"
_HALF = r"(?P<part>[12])"
_QUARTER = r"(?P<part>[1-4])"
_MONTH = r"(?P<part>0?[1-9]|1[0-2])"
_SEPARATOR = r"\s*[-:/._ ]?\s*"
_CODES = (
    _Code(re.compile(f"{_YEAR}{_SEPARATOR}q{_QUARTER}"), "quarter"),  # 1990q4
    _Code(re.compile(f"q{_QUARTER}{_SEPARATOR}{_YEAR}"), "quarter"),  # q4 1990
    _Code(re.compile(f"{_YEAR}{_SEPARATOR}m{_MONTH}"), "month"),  # 1990m12
    _Code(re.compile(f"{_YEAR}{_SEPARATOR}[hs]{_HALF}"), "half-year"),  # 1990h2
    _Code(re.compile(f"{_YEAR}[-/:]{_MONTH}"), "month"),  # 1990-12
    _Code(re.compile(f"{_MONTH}[-/]{_YEAR}"), "month"),  # 12/1990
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


def from_text(texts: list[str]) -> Ticks:
    """Read the texts in the first form that fits them all."""
    for read in (_from_codes, _from_stata_weeks):
        ticks = read(texts)
        if ticks is not None:
            return ticks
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
            return Ticks(QUARTERS_A_YEAR * years + parts, "quarter")
        return Ticks(_PARTS_A_YEAR[unit] * years + parts, unit)
    return None


def _from_stata_weeks(texts: list[str]) -> Ticks | None:
    found = _years_and_parts(_STATA_WEEK, texts)
    if found is None:
        return None
    years, weeks = found
    if weeks.min() < 1 or weeks.max() > _STATA_WEEKS_A_YEAR:
        return None
    return Ticks(_STATA_WEEKS_A_YEAR * years + weeks, "Stata week")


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
