"""The `sample_weights` and `frequency_weights` of a model."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.checks import counted, listing
from jaxgmm.core.covariance import Covariance, Rows
from jaxgmm.core.errors import InputError
from jaxgmm.frames.columns import Table, is_name
from jaxgmm.frames.timeline import Timeline

_CONSTANT = 1e-14  # of a column's level: a smaller range is rounding
_INSPECTED = 1000  # rows, evenly spread, whose median is a column's level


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
        self._reasons: dict[str, int] = {}
        if untimed := timeline.table.n - timeline.n:
            names = [str(name) for name in (timeline.unit, timeline.time) if name is not None]
            self._reasons[f"missing {' or '.join(names)}"] = untimed
        if weights is not None:
            self.require(weights.values, "weight")
            self.drop(weights.values == 0, "with a zero weight")

    def copy(self) -> "Selection":
        other = copy.copy(self)
        other.keep = self.keep.copy()
        other._reasons = dict(self._reasons)
        return other

    def drop(self, lost: np.ndarray, reason: str) -> None:
        """Each row is counted under the first reason that removes it."""
        if count := round(np.count_nonzero(lost & self.keep) * self.weight):
            self._reasons[reason] = self._reasons.get(reason, 0) + count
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

    def counts(self, kept: Indices) -> np.ndarray | None:
        """The copies of each row, under frequency weights."""
        if self.weights is None or not self.weights.are_counts:
            return None
        return self.weights.on(kept)

    @property
    def copies(self) -> np.ndarray | None:
        """The same for every row of the timeline, with zero where the weight is missing."""
        if self.weights is None or not self.weights.are_counts:
            return None
        return np.nan_to_num(self.weights.values)

    @property
    def nobs(self) -> int:
        """The selected rows, with any copies."""
        copies = self.copies
        return int(self.keep.sum() if copies is None else copies[self.keep].sum())

    @property
    def reasons(self) -> Mapping[str, int]:
        return self._reasons

    @property
    def dropped(self) -> str:
        if not self._reasons:
            return "none"
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in self._reasons.items())
        total = sum(self._reasons.values())
        return reasons if len(self._reasons) == 1 else f"{total:,} ({reasons})"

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
        known = values[~np.isnan(values)]
        if len(known):
            level = np.median(known[:: max(len(known) // _INSPECTED, 1)])
            values -= level
            values *= np.ptp(known) > _CONSTANT * abs(level)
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
