"""Whether rows that were given as one series look like a panel's."""

import re
from collections.abc import Hashable, Sequence

import pandas as pd

from jaxgmm.core.errors import InputError
from jaxgmm.frames.columns import Table

_CALENDAR = re.compile(
    r"(^|[^a-z])(time|date|period|wave|year|yr|half|season|quarter|qtr|month|mon|week|day|dow|hour"
    r"|minute|slot)s?([^a-z]|$)|^[tqm]$",
    re.IGNORECASE,
)


def likely_unit(
    table: Table, absorbed: Sequence[Hashable], clustered: Sequence[Hashable]
) -> Hashable | None:
    """One of the model's own groups, or else a column that tells apart the rows of one time."""
    times = [name for name in table.names if _CALENDAR.search(str(name))]
    clock = pd.DataFrame({k: _values(table, name) for k, name in enumerate(times)})
    if isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        clock["index"] = table.index
    times_repeat = bool(clock.duplicated().any())
    groups = [*absorbed, *clustered] if times_repeat or clock.empty else absorbed
    candidates = [name for name in groups if not _CALENDAR.search(str(name))]
    if candidates or not times_repeat:
        return next(iter(candidates), None)
    for name in (name for name in table.names if name not in times):
        values = _values(table, name)
        repeats = 1 < values.nunique() <= table.n / 2
        if repeats and not clock.assign(unit=values).duplicated().any():
            return name
    return None


def panel_concerns(unit: Hashable | None, remedy: str = "Pass") -> list[str]:
    """For a `likely_unit` of rows that came with no `time`."""
    if unit is None:
        return []
    return [
        "The rows look like a panel's, and lags and kernels follow their order, so they cross from "
        f"one unit to the next. {remedy} unit={unit!r} with `time`. If the rows are one series, "
        "pass `time` alone."
    ]


def _values(table: Table, name: Hashable) -> pd.Series:
    """A column as codes, which are all the same if it cannot be read."""
    try:
        return pd.Series(pd.factorize(table.series(name))[0])
    except (InputError, TypeError, NotImplementedError):
        return pd.Series(0, range(table.n))
