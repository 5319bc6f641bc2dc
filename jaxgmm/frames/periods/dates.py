"""Times that pandas already holds as dates, durations or periods."""

import numpy as np
import pandas as pd

from jaxgmm.frames.periods.ticks import Ticks, count_distinct, gaps_between

_HOUR = 3_600_000_000  # microseconds
_DAY = 24 * _HOUR

_WEEK = 7  # days
_SHORTEST_MONTH = 28  # days
_SHORTEST_MONTHLY_GAP = 20  # days; the date in a month may drift, as around holidays
_MONTH_SLACKS = (0, 7)  # days; a month's first day may be written as the evening before
_WORKING_WEEK = 5  # days; a shorter run may miss the weekends by chance

_UP_TO_DAILY = ("D", "B", "h", "m", "s")  # the first letters of pandas' frequencies
_CALENDAR_UNITS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week"}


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
    wall = _microseconds(times.tz_localize(None))
    utc = wall if times.tz is None else _microseconds(times.tz_convert(None))
    days = _days(wall)
    instants = count_distinct(utc)
    wall_step = np.gcd.reduce(gaps_between(wall))

    share_a_day = count_distinct(days) < instants
    # A step such as 36 hours. A clock change explains one hour, and two times show no pattern.
    step_splits_days = wall_step > _HOUR and wall_step % _DAY != 0 and instants > 2
    if not (share_a_day or step_splits_days):
        return _from_days(days)

    # Across a clock change, hours are even in UTC and shifts are even on the wall clock.
    utc_step = np.gcd.reduce(gaps_between(utc))
    follows_wall_clock = wall_step > utc_step and count_distinct(wall) == instants
    return Ticks(wall if follows_wall_clock else utc, "microsecond")


def _microseconds(times: pd.DatetimeIndex) -> np.ndarray:
    return times.to_numpy("datetime64[us]").astype(np.int64)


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
    gaps = gaps_between(days)
    if not len(gaps):
        return Ticks(days, "day")
    dates = days.astype("datetime64[D]")
    shortest = gaps.min()

    are_whole_weeks = (gaps % _WEEK == 0).all()
    if shortest >= _SHORTEST_MONTHLY_GAP and not are_whole_weeks:
        for slack in _MONTH_SLACKS:
            months = _months(dates + np.timedelta64(slack, "D"))
            if len(gaps) == 1 or _are_monthly(months, gaps):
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
    return count_distinct(months) == len(gaps) + 1 and count_distinct(gaps) > 1
