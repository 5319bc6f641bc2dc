"""The rows of a model: their order in time, their lags and leads, and which of them are used.

A `Timeline` sorts the rows by period and unit, and is the one place where lags and leads are built.
They never bridge a gap. A `Selection` then drops rows, counting each under the first reason that
removes it, and carries any weights. The two give a covariance its `Rows`.
"""

import copy
import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices, cached_property
from jaxgmm.core.checks import counted, listing
from jaxgmm.core.covariance import Covariance, Rows
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.linear.subsamples import chunks
from jaxgmm.frames.columns import Table, is_name
from jaxgmm.frames.labels import check_not_merged
from jaxgmm.frames.periods import read_periods

_KEYS_PER_ROW = 8  # up to this, a table with a slot for every key is faster than a sort or a search
_PASS_UNIT = "pass the column that tells them apart as unit="

_CALENDAR = re.compile(
    r"(^|[^a-z])(time|date|period|wave|year|yr|half|season|quarter|qtr|month|mon|week|day|dow|hour"
    r"|minute|slot)s?([^a-z]|$)|^[tqm]$",
    re.IGNORECASE,
)

_CONSTANT_COLUMN = 1e-14  # of a column's level: a smaller range is rounding
_ROWS_FOR_LEVEL = 1000  # rows, evenly spread, whose median is a column's level


class Timeline:
    """The rows that have a time, sorted by period and then by unit.

    Arrays handed to its methods are in that order. Without `time`, the rows are consecutive
    periods as given. `for_panel` is what to tell a user whose times repeat, with no `unit`.
    """

    def __init__(
        self, table: Table, time: Any = None, unit: Any = None, for_panel: str = _PASS_UNIT
    ) -> None:
        if unit is not None and time is None:
            raise InputError("`unit` needs `time`, the column that orders the rows of each unit.")
        self.table = table
        self.given_time = time  # which may be a list
        self.time = table.time_column(time)
        self.unit = unit
        self.order_matters = time is not None  # set too once a lag or a covariance relies on it
        self.description = "rows in the order given"
        self.width = 1  # the number of units
        self.order: Indices = np.arange(table.n)  # the table's row at each place
        self.periods: Indices = self.order
        self.units: Indices = np.zeros(table.n, int)
        self._keys: Indices = self.order  # period × width + unit
        if time is not None:
            self._sort()
            self._check_unique(for_panel)

    def _sort(self) -> None:
        periods, step = read_periods(self.table.series(self.time), self.time)
        self.description = f"{self.time}, in steps of {step}"
        units = self.units
        if self.unit is not None:
            units, labels = self.table.labels(self.unit)
            check_not_merged(units, self.unit)
            self.width = max(len(labels), 1)
        keys = periods * self.width + units
        keys[(periods < 0) | (units < 0)] = -1
        self.order = _sorted_rows(keys)
        self._keys = keys[self.order]
        self.periods = self._keys // self.width  # faster than fetching them in a new order
        self.units = self._keys - self.periods * self.width

    def _check_unique(self, for_panel: str) -> None:
        repeats = self._keys[1:] == self._keys[:-1]
        if not repeats.any():
            return
        remedy = "Drop or combine the duplicates"
        if self.unit is None:
            remedy += f". If the rows are a panel of several units, {for_panel}"
        place = self.name_of(int(repeats.argmax()))
        raise InputError(f"There is more than one row for {place}. {remedy}.")

    def take(self, rows: Indices) -> "Timeline":
        """Of some rows, which are in order."""
        part = copy.copy(self)
        for cached in ("is_complete", "_row_of_key"):
            vars(part).pop(cached, None)
        part.order = self.order[rows]
        part.periods = self.periods[rows]
        part.units = self.units[rows]
        part._keys = self._keys[rows]
        return part

    @property
    def n(self) -> int:
        return len(self.order)

    @property
    def span(self) -> int:
        return int(self.periods[-1] - self.periods[0]) + 1

    @cached_property
    def is_complete(self) -> bool:
        return int(self._keys[-1] - self._keys[0]) + 1 == self.n

    @property
    def is_one_series(self) -> bool:
        """Whether the row before is always the same unit's period before."""
        return self.width == 1 and self.is_complete

    def name_of(self, row: int | np.integer, with_unit: bool = True) -> str:
        """A row's place in the user's own terms."""
        if self.time is None:
            return f"row {self.table.index[self.order[row]]}"
        names = [self.unit, self.time] if self.unit is not None and with_unit else [self.time]
        values = [str(self.table.series(name).iloc[self.order[row]]) for name in names]
        pairs = zip(names, values, strict=True)
        return " and ".join(f"{name} {value.removesuffix(' 00:00:00')}" for name, value in pairs)

    def numbers(self, name: Any) -> np.ndarray:
        return self.table.vector(name)[self.order]

    def view(self, name: Any) -> np.ndarray:
        """The same, but perhaps the user's own array, which must be neither changed nor kept."""
        return self.table.vector(name) if self.time is None else self.numbers(name)

    def codes(self, name: Any) -> Indices:
        """A column's labels as codes from 0, with -1 for a missing one."""
        return self.labels(name)[0]

    def labels(self, name: Any) -> tuple[Indices, pd.Index]:
        """The same, with the labels that they stand for."""
        codes, labels = self.table.labels(name)
        return codes if self.time is None else codes[self.order], labels

    def source(self, lag: int, rows: slice = slice(None)) -> Indices:
        """For each row, or some, the row of the same unit `lag` periods earlier, or -1."""
        self._rely_on_order()
        wanted = self._keys[rows] - int(np.clip(lag, -self.span, self.span)) * self.width
        if self._row_of_key is not None:
            return self._row_of_key.take(wanted + 1, mode="clip")
        found = np.minimum(np.searchsorted(self._keys, wanted), self.n - 1)
        return np.where(self._keys[found] == wanted, found, -1)

    def lag(self, values: Array, lag: int) -> np.ndarray:
        """Values (..., n) from `lag` periods earlier, or later if negative. A gap gives NaN."""
        self._rely_on_order()
        if not self.is_complete:
            shifted = np.empty(values.shape)
            for rows in chunks(self.n):
                source = self.source(lag, rows)
                shifted[..., rows] = np.where(
                    source < 0, np.nan, values.take(source, -1, mode="clip")
                )
            return shifted
        shifted = np.full(values.shape, np.nan)
        offset = min(abs(lag) * self.width, self.n)
        if lag >= 0:
            shifted[..., offset:] = values[..., : self.n - offset]
        else:
            shifted[..., : self.n - offset] = values[..., offset:]
        return shifted

    def rows(self, kept: Indices, cov: Covariance) -> Rows:
        """Where some rows sit in time, with the labels and the numbers that `cov` asks for."""
        self.order_matters |= cov.uses_time
        cov.check_span(self.span)
        clusters = tuple(self._clusters(way, kept) for way in cov.ways)
        numbers = tuple(self._numbers_for(cov, source, kept) for source in cov.numbers)
        units = self.units[kept] if self.width > 1 else None
        return Rows(len(kept), self.periods[kept], clusters, units=units, numbers=numbers)

    def _numbers_for(self, cov: Covariance, source: Any, kept: Indices) -> Any:
        values = self.table.by_row(source)[self.order[kept]]
        totals = values if values.ndim == 1 else values @ np.ones(values.shape[1])
        if (is_missing := ~np.isfinite(totals)).any():
            which = repr(source) if is_name(source) else "the values that it was given"
            raise InputError(
                f"{type(cov).__name__} needs {which}, and {is_missing.sum():,} of the rows used "
                f"lack a value, first {self.name_of(kept[is_missing.argmax()])}. Fill it in, or "
                "drop those rows."
            )
        return values

    def _clusters(self, way: Any, kept: Indices) -> Indices:
        codes = self.codes(way)[kept]
        if (codes < 0).any():
            which = f" in column {way!r}" if isinstance(way, str) else ""
            raise InputError(
                f"The cluster label{which} is missing in {(codes < 0).sum():,} of the rows "
                f"used, first in {self.name_of(kept[codes.argmin()])}. Fill it in, or drop "
                "those rows."
            )
        return codes

    @cached_property
    def _row_of_key(self) -> Indices | None:
        """At the key plus one, with -1 for an absent key, and at both ends for any out of range."""
        if self._keys[-1] > _KEYS_PER_ROW * self.n:
            return None
        rows = np.full(self._keys[-1] + 3, -1)
        rows[1:][self._keys] = np.arange(self.n)
        return rows

    def _rely_on_order(self) -> None:
        index = self.table.index
        is_dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        if not self.order_matters and is_dated and not index.is_monotonic_increasing:
            warn(
                "Lags follow the order of the rows, and the dates in the index do not. Name the "
                "index, and pass it as `time`."
            )
        self.order_matters = True


def _sorted_rows(keys: Indices) -> Indices:
    """The rows with a key, in the order of their keys."""
    present = np.flatnonzero(keys >= 0)
    if not len(present):
        raise InputError("No row has both a unit and a time. Fill in those columns.")
    if keys.max() <= _KEYS_PER_ROW * len(keys):  # a counting sort, unless it meets a duplicate
        slots = np.full(keys.max() + 1, -1)
        slots[keys[present]] = present
        order = slots[slots >= 0]
        if len(order) == len(present):
            return order
    return present[np.argsort(keys[present], kind="stable")]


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


class Weights(NamedTuple):
    values: np.ndarray  # for each row of a timeline, with NaN for a missing one
    are_counts: bool
    name: str

    @classmethod
    def read(cls, timeline: Timeline, sample: Any, frequency: Any) -> "Weights | None":
        """Each is None, a column's name, or a value for each row of the data."""
        if sample is not None and frequency is not None:
            raise InputError("Give sample_weights or frequency_weights, not both.")
        source = frequency if sample is None else sample
        if source is None:
            return None
        table = timeline.table
        if not is_name(source):
            table = Table({"given values": table.aligned(source).array})
            source = "given values"
        weights = cls(table.vector(source)[timeline.order], sample is None, str(source))
        weights._check(timeline)
        return weights

    def _check(self, timeline: Timeline) -> None:
        if (self.values < 0).any():
            place = timeline.name_of((self.values < 0).argmax())
            raise InputError(
                f"The weight in {place} is negative. If it is a code for a missing value, set it "
                "to NaN to drop the row."
            )
        if self.are_counts and (self.values % 1 > 0).any():
            place = timeline.name_of((self.values % 1 > 0).argmax())
            raise InputError(
                f"Frequency weights count copies of a row, and that in {place} is no whole number. "
                "Pass survey weights, or the inverses of variances, as sample_weights."
            )

    def on(self, kept: Indices) -> np.ndarray:
        """Sampling weights have no unit, and get a mean of one."""
        values = self.values if len(kept) == len(self.values) else self.values[kept]
        return values if self.are_counts else values / values.mean()

    def describe(self, kept: Indices) -> str:
        if self.are_counts:
            return f"{self.name}, as frequencies: {self.on(kept).sum():,.0f} observations"
        return f"{self.name}, as sampling weights"


class Selection:
    def __init__(self, timeline: Timeline, weights: Weights | None = None) -> None:
        self.timeline = timeline
        self.weights = weights
        self.weight = 1.0  # how many of the user's rows each row stands for
        self.keep = np.ones(timeline.n, bool)
        self.reasons: dict[str, int] = {}
        if untimed := timeline.table.n - timeline.n:
            names = [str(name) for name in (timeline.unit, timeline.time) if name is not None]
            self.reasons[f"missing {' or '.join(names)}"] = untimed
        if weights is not None:
            self.require(weights.values, "weight")
            self.drop(weights.values == 0, "with a zero weight")

    def copy(self) -> "Selection":
        other = copy.copy(self)
        other.keep = self.keep.copy()
        other.reasons = dict(self.reasons)
        return other

    def drop(self, lost: np.ndarray, reason: str) -> None:
        """Each row is counted under the first reason that removes it."""
        if count := round(np.count_nonzero(lost & self.keep) * self.weight):
            self.reasons[reason] = self.reasons.get(reason, 0) + count
            self.keep &= ~lost

    def require(self, values: Array, what: object) -> None:
        """Drop the rows where one of the values (..., n) is missing."""
        missing = np.isnan(values).any(tuple(range(values.ndim - 1)))
        self.drop(np.asarray(missing), f"missing {what}")

    def covariates(self, names: list[Any]) -> tuple[np.ndarray, list[Any]]:
        """Columns as series (k, n) with categories as dummies, and the column behind each.

        Incomplete rows are dropped.
        """
        blocks = [np.empty((0, self.timeline.n))]
        sources = []
        for name in names:
            blocks.append(self.timeline.table.dummies_or_numbers(name)[:, self.timeline.order])
            self.require(blocks[-1], name)
            sources += [name] * len(blocks[-1])
        return np.concatenate(blocks), sources

    def rows(self, least: int = 1, purpose: str = "The model") -> Indices:
        self.count(least, purpose)
        return np.flatnonzero(self.keep)

    def count(self, least: int, purpose: str) -> int:
        count = int(np.count_nonzero(self.keep))
        if count < least:
            raise InputError(
                f"{purpose} needs at least {counted(least, 'row')} and has {count}. "
                f"Rows dropped: {self.dropped}. Use more data, or a model that asks less of them."
            )
        return count

    def placed(self, kept: Indices, cov: Covariance) -> Rows:
        """Where some rows sit, and what they weigh."""
        rows = self.timeline.rows(kept, cov)
        if self.weights is None:
            return rows
        return rows._replace(weights=self.weights.on(kept), are_counts=self.weights.are_counts)

    @property
    def copies(self) -> np.ndarray | None:
        """Of each row under frequency weights, with zero where the weight is missing."""
        if self.weights is None or not self.weights.are_counts:
            return None
        return np.nan_to_num(self.weights.values)

    @property
    def nobs(self) -> int:
        """The selected rows, with any copies."""
        copies = self.copies
        return int(self.keep.sum() if copies is None else copies[self.keep].sum())

    @property
    def dropped(self) -> str:
        if not self.reasons:
            return "none"
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.reasons.items())
        total = sum(self.reasons.values())
        return reasons if len(self.reasons) == 1 else f"{total:,} ({reasons})"

    def facts(self, used: str) -> list[tuple[str, str]]:
        """What every summary says of the sample."""
        facts = [("Rows", used), ("Rows dropped", self.dropped)]
        if self.weights is not None:
            facts.append(("Weights", self.weights.describe(self.rows())))
        if self.timeline.order_matters:
            facts.append(("Time", self.timeline.description))
        return facts


def check_varies(outcome: Any, values: Array) -> None:
    if np.nanmin(values) == np.nanmax(values):
        raise InputError(f"The outcome {outcome!r} has no variation. Check the column.")


def without_level(series: np.ndarray) -> np.ndarray:
    """Series (..., n) less a typical value of each, for a regression that has a constant.

    Beside a large level, a check of rank would take their variation for rounding.
    """
    centred = np.array(series)
    for values in centred.reshape(-1, series.shape[-1]):
        is_missing = np.isnan(values)
        known = values[~is_missing] if is_missing.any() else values
        if len(known):
            level = np.median(known[:: max(len(known) // _ROWS_FOR_LEVEL, 1)])
            varies = np.ptp(known) > _CONSTANT_COLUMN * abs(level)
            values -= level if varies else values
    return centred


def collinear_concerns(sources: list[Any], is_lost: Any) -> list[str]:
    """For controls from `covariates`, some of which the others explain: (states, k) marks."""
    pairs = zip(sources, np.all(is_lost, 0), strict=True)
    partly_kept = {name for name, lost in pairs if not lost}
    idle = [name for name in dict.fromkeys(sources) if name not in partly_kept]
    if not idle:
        return []
    return [
        f"The other controls explain {listing(idle)} to within rounding, so it plays no part. If "
        "it is a power of a trend, centre the trend first. Otherwise leave it out."
    ]
