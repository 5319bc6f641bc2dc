"""From a time column to whole periods, in which an absent period leaves a gap."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from jaxgmm.core.errors import InputError

MOST_PERIODS = 50_000_000
_DAY = 86_400_000_000  # microseconds

_CODED = [
    (re.compile(r"(?P<year>\d{4})\s*[-:/._ ]?\s*q(?P<part>[1-4])"), 4, "quarter"),
    (re.compile(r"q(?P<part>[1-4])\s*[-:/._ ]?\s*(?P<year>\d{4})"), 4, "quarter"),
    (re.compile(r"(?P<year>\d{4})\s*[-:/._ ]?\s*m(?P<part>0?[1-9]|1[0-2])"), 12, "month"),
    (re.compile(r"(?P<year>\d{4})\s*[-:/._ ]?\s*[hs](?P<part>[12])"), 2, "half-year"),
    (re.compile(r"(?P<year>\d{4})[-/:](?P<part>0?[1-9]|1[0-2])"), 12, "month"),
    (re.compile(r"(?P<part>0?[1-9]|1[0-2])[-/](?P<year>\d{4})"), 12, "month"),
]


class Ticks(NamedTuple):
    """Times as whole multiples of a unit."""

    values: np.ndarray
    unit: str


class _Unreadable(Exception):
    pass


def read_periods(series: pd.Series, name: Any) -> tuple[np.ndarray, str]:
    """Each row's period, counted from 0 with -1 where it is missing, and what a period is."""
    codes, distinct = pd.factorize(series)
    if not len(distinct):
        raise InputError(f"The time column {name!r} is empty. Fill it in, or leave out `time`.")
    try:
        values, unit = _ticks(pd.Index(distinct))
        steps = np.diff(np.unique(values))
        step = int(np.gcd.reduce(steps)) if len(steps) else 1
        _check_spacing(values, steps // step, step, distinct)
    except _Unreadable as reason:
        raise InputError(f"The time column {name!r} {reason}") from None
    return np.append((values - values.min()) // step, -1)[codes], _step_name(step, unit)


def _step_name(step: int, unit: str) -> str:
    if unit == "microsecond":
        return str(pd.Timedelta(step, "us").to_pytimedelta())
    if not unit:
        return str(step)
    return {(3, "month"): "1 quarter", (12, "month"): "1 year", (7, "day"): "1 week"}.get(
        (step, unit), f"{step} {unit}{'s' * (step != 1)}"
    )


def _check_spacing(values: np.ndarray, steps: np.ndarray, step: int, shown: Any) -> None:
    if not len(steps):
        return
    order = np.unique(values, return_index=True)[1]
    widest = steps.argmax()
    gap = f"{shown[order[widest]]} to {shown[order[widest + 1]]}"
    if (steps == 1).mean() < 0.2:
        raise _Unreadable(
            f"is not evenly spaced: its steps share no common period (the widest is {gap}). "
            "Round the times to their period, or number the periods yourself."
        )
    if steps.sum() > min(MOST_PERIODS, 1000 * len(values) + 100_000):
        raise _Unreadable(
            f"spans {steps.sum():,} periods with only {len(values):,} present; the widest gap is "
            f"{gap}. Correct the stray time, or number the periods yourself."
        )


def _ticks(times: pd.Index) -> Ticks:
    if isinstance(times.dtype, pd.CategoricalDtype | pd.ArrowDtype) or times.dtype == object:
        times = pd.Index(list(times))
    if isinstance(times, pd.PeriodIndex):
        if times.freqstr[0] in "DBhms" and not times.freqstr.startswith("M"):
            return _from_dates(times.to_timestamp())
        names = {"Y": "year", "Q": "quarter", "M": "month", "W": "week"}
        unit = names.get(times.freqstr[0], f"period of {times.freqstr}")
        return Ticks(np.array([period.ordinal for period in times]), unit)
    if isinstance(times, pd.DatetimeIndex):
        return _from_dates(times)
    if isinstance(times, pd.TimedeltaIndex):
        return Ticks(times.to_numpy("timedelta64[us]").astype(np.int64), "microsecond")
    if types.is_bool_dtype(times):
        raise _Unreadable("holds booleans. Give dates or period numbers.")
    if types.is_integer_dtype(times):
        return _from_integers(times.to_numpy(np.int64))
    if types.is_numeric_dtype(times):
        return _from_floats(times.to_numpy(float))
    if all(hasattr(time, "toordinal") for time in times):
        zoned = any(getattr(time, "tzinfo", None) for time in times)
        return _from_dates(pd.DatetimeIndex(pd.to_datetime(times, utc=zoned)))
    return _from_text([str(time).strip() for time in times])


def _from_dates(times: pd.DatetimeIndex) -> Ticks:
    def microseconds(naive: pd.DatetimeIndex) -> np.ndarray:
        return naive.to_numpy("datetime64[us]").astype(np.int64)

    wall = microseconds(times.tz_localize(None))
    absolute = wall if times.tz is None else microseconds(times.tz_convert(None))
    days, count = wall // _DAY, len(np.unique(absolute))
    if np.ptp(wall % _DAY) >= 22 * _DAY // 24 and (wall % _DAY * 24 // _DAY % 23 == 0).all():
        days = (
            wall + _DAY // 2
        ) // _DAY  # another zone's midnights fall on both sides of this one's
    steps = [np.gcd.reduce(np.diff(np.unique(clock))) for clock in (absolute, wall)]
    if len(np.unique(days)) < count or (steps[1] > _DAY // 24 and steps[1] % _DAY and count > 2):
        # Across a clock change, hours are even in UTC and shifts are even on the wall clock.
        use_wall = steps[1] > steps[0] and len(np.unique(wall)) == count
        return Ticks(wall if use_wall else absolute, "microsecond")
    dates = days.astype("datetime64[D]")
    gaps = np.diff(np.unique(days))
    if len(gaps) and gaps.min() >= 20 and (gaps % 7).any():
        for slack in (0, 7):  # a month's first day may be written as the evening before
            months = (dates + np.timedelta64(slack, "D")).astype("datetime64[M]").astype(np.int64)
            if (len(np.unique(months)) == len(gaps) + 1 and len(set(gaps)) > 1) or len(gaps) == 1:
                return Ticks(months, "month")
    if len(gaps) >= 5 and gaps.min() == 1 and np.is_busday(dates).all():
        return Ticks(np.busday_count(dates.min(), dates), "business day")
    if len(gaps) and gaps.min() >= 28 and len(set(gaps)) > 1:  # such as each month's last Friday
        months = dates.astype("datetime64[M]").astype(np.int64)
        if len(np.unique(months)) == len(gaps) + 1 and np.gcd.reduce(gaps) < gaps.min():
            return Ticks(months, "month")
    return Ticks(days, "day")


def _from_integers(values: np.ndarray) -> Ticks:
    low, high = int(values.min()), int(values.max())
    if high - low >= 2**62:
        raise _Unreadable(f"runs from {low} to {high}, which is too far. Correct the stray time.")
    if low >= 1500_01_01 and high <= 2300_12_31:
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.isna().any():
            return _from_dates(dates)
    for base in (100, 10):
        year, part = np.divmod(values, base)
        if year.min() < 1500 or year.max() > 2300 or year.min() == year.max() or part.min() < 1:
            continue
        if part.max() <= 4 and len(np.unique(part)) > 1:
            if base == 100 and set(part) == {1, 4}:  # January and April, or two quarters
                raise _Unreadable(
                    f"has codes such as {low} that may be quarters or months. Use dates."
                )
            return Ticks(4 * year + part, "quarter")
        if base == 100 and part.max() <= 12:
            return Ticks(12 * year + part, "month")
        if base == 100 and part.max() <= 53:
            raise _Unreadable(f"looks like year and week, as in {high}. Convert it to dates.")
    ordered = np.unique(values)
    steps = np.diff(ordered)
    for base in (10, 100, 10_000) if len(steps) > 2 else ():
        # A code's last digits start again from 0 or 1, well before they reach the base.
        rolls, unit = np.diff(ordered // base) > 0, 100 if base == 10_000 else 1
        least = 1 if base == 100 and set(ordered % base) == set(range(1, 13)) else 2
        if (
            least <= rolls.sum() < len(rolls) / 2
            and np.median(steps[~rolls]) <= unit
            and (steps[rolls] > 2 * unit).all()
            and np.median(ordered[1:][rolls] % base) <= np.quantile(ordered % base, 0.25)
        ):
            before = rolls.argmax()
            raise _Unreadable(
                f"jumps each time its last digits roll over, as from {ordered[before]} to "
                f"{ordered[before + 1]}, so it looks like a code for dates. Convert it to dates "
                "or periods."
            )
    return Ticks(values, "")


def _from_floats(values: np.ndarray) -> Ticks:
    if not (abs(values) < 2**62).all():
        raise _Unreadable(f"holds {values[abs(values).argmax()]}. Correct that time.")
    if len(np.unique(values)) < len(values):
        raise _Unreadable(
            "writes one number in two ways, as in 1990.1 and 1990.10. Convert it to dates."
        )
    if (values % 1 == 0).all():
        return _from_integers(values.astype(np.int64))
    step, years = (
        np.diff(np.sort(values)).min(initial=1.0),
        1500 <= values.min() <= values.max() <= 2300,
    )
    for base in (10, 100) if years else ():  # 1990.4 and 1990.12 for a quarter and a month
        coded = np.round(values * base)
        if (
            abs(values * base - coded).max() < 0.02
            and (coded % base).max() <= {10: 4, 100: 12}[base]
        ):
            return _from_integers(coded.astype(np.int64))
    shifted = values - values.min()
    if years and step < 0.025 and (dates := _decimal_dates(values)) is not None:
        return _from_dates(dates)
    gaps = np.diff(np.sort(values))
    typical = float(gaps[gaps < 1.5 * step].mean()) if len(gaps) else 1.0
    for size in (1 / max(round(1 / typical), 1), typical):
        ticks = np.round(shifted / size)
        if (
            abs(shifted / size - ticks).max() < (0.15 if years else 0.02)
            and len(set(ticks)) == len(ticks)
            and ticks.max() < 2**62
        ):
            unit = {4: "quarter", 12: "month"}.get(round(1 / size), "") if years else ""
            return Ticks(ticks.astype(np.int64), unit or f"step of {size:.6g}")
    raise _Unreadable(
        "is not evenly spaced. Round the times to their period, or number the periods yourself."
    )


def _decimal_dates(values: np.ndarray) -> pd.DatetimeIndex | None:
    """Days written as fractions of their own year, whose length varies."""
    start = (np.floor(values) - 1970).astype(np.int64).astype("datetime64[Y]")
    length = (
        (start + np.timedelta64(1, "Y")).astype("datetime64[D]") - start.astype("datetime64[D]")
    ).astype(int)
    days = values % 1 * length
    if abs(days - days.round()).max() > 0.05:
        return None
    return pd.DatetimeIndex(start.astype("datetime64[D]") + days.round().astype("timedelta64[D]"))


def _from_text(texts: list[str]) -> Ticks:
    for pattern, per_year, unit in _CODED:
        matches = [match for text in texts if (match := pattern.fullmatch(text.lower()))]
        if len(matches) == len(texts):
            years, parts = (np.array([int(m[key]) for m in matches]) for key in ("year", "part"))
            if (
                "m" not in texts[0].lower()
                and per_year == 12
                and parts.max() == 4
                and len(set(years)) > 1
            ):
                return Ticks(4 * years + parts, "quarter")  # 1990-4, then 1991-1
            return Ticks(per_year * years + parts, unit)
    weeks = [match for text in texts if (match := re.fullmatch(r"(\d{4})w(\d\d?)", text))]
    if len(weeks) == len(texts) and all(1 <= int(match[2]) <= 52 for match in weeks):
        return Ticks(np.array([52 * int(m[1]) + int(m[2]) for m in weeks]), "Stata week")
    try:
        return _from_floats(np.array([float(text) for text in texts]))
    except ValueError:
        pass
    if all(re.match(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{4}", text) for text in texts):
        return _from_dates(_day_or_month_first(texts))
    for text in texts:
        spelled = re.search(r"[A-Za-z]{3}", text) and re.search(r"\d{4}", text)
        if not (spelled or re.match(r"\d{4}[-/.]\d\d?[-/.]\d\d?", text)):
            raise _Unreadable(
                f"holds {text!r}, which is not a time with a four-digit year in the same form as "
                "the others. Convert the column with pandas.to_datetime(..., format=...)."
            )
    local = [re.sub(r"(:\d\d(?:\.\d+)?)\s?(Z|[-+]\d\d(:?\d\d)?)$", r"\1", text) for text in texts]
    if len({text[:10] for text in texts}) == len(
        texts
    ):  # at most one a day: the written date counts
        texts = local
    zoned = local != texts
    iso = all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts)
    dates = pd.to_datetime(texts, format="ISO8601" if iso else "mixed", errors="coerce", utc=zoned)
    if dates.isna().any():
        raise _Unreadable(
            f"holds {texts[dates.isna().argmax()]!r}, which is not a date. Correct it."
        )
    return _from_dates(dates)


def _day_or_month_first(texts: list[str]) -> pd.DatetimeIndex:
    readings = []
    for order in (r"\3-\2-\1", r"\3-\1-\2"):
        rewritten = [re.sub(r"(\d+)\D(\d+)\D(\d{4})", order, text, count=1) for text in texts]
        if all(int(text.split("-")[1]) <= 12 for text in rewritten):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                dates = pd.to_datetime(rewritten, format="mixed", errors="coerce")
            if not dates.isna().any():
                readings.append(dates)
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        example = texts[(readings[0] != readings[1]).argmax()]
        raise _Unreadable(
            f"holds dates such as {example!r}, which can be read day first or month first. "
            "Convert it with pandas.to_datetime(..., format=...)."
        )
    if not readings:
        raise _Unreadable(
            "mixes day-first and month-first dates, or holds an impossible one. Correct it."
        )
    return readings[0]
