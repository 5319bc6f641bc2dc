"""Which rows are used, and why the others are not."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgmm.core.backend import Array, Places
from jaxgmm.core.checks import counted
from jaxgmm.core.covariance import Covariance, Rows
from jaxgmm.core.errors import InputError, warn
from jaxgmm.frames.timeline import Timeline
from jaxgmm.frames.weights import Weights

# Ranges of a column, as shares of its level:
_ROUNDING = 1e-14  # within which it is constant
_FAINT = 1e-8  # within which a regression could take its variation for rounding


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

    def covariates(self, names: list[Any]) -> np.ndarray:
        """Columns as series (k, n), with categories as dummies. Incomplete rows are dropped."""
        blocks = [np.empty((0, self.timeline.n))]
        for name in names:
            blocks.append(self.timeline.table.dummies_or_numbers(name)[:, self.timeline.order])
            self.require(blocks[-1], name)
            _warn_if_faint(name, blocks[-1])
        return np.concatenate(blocks)

    def rows(self, least: int = 1, purpose: str = "The model") -> Places:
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

    def placed(self, kept: Places, cov: Covariance) -> Rows:
        """Where some rows sit, and what they weigh."""
        rows = self.timeline.rows(kept, cov)
        if self.weights is None:
            return rows
        return rows._replace(weights=self.weights.on(kept), are_counts=self.weights.are_counts)

    def counts(self, kept: Places) -> np.ndarray | None:
        """The copies of each row, under frequency weights."""
        if self.weights is None or not self.weights.are_counts:
            return None
        return self.weights.on(kept)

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
    _warn_if_faint(outcome, values)


def _warn_if_faint(name: Any, values: Array) -> None:
    lowest = np.nanmin(values, initial=np.inf)
    spread = np.nanmax(values, initial=-np.inf) - lowest
    if _ROUNDING * abs(lowest) < spread < _FAINT * abs(lowest):
        warn(
            f"The column {name!r} varies by only {spread:.3g} around {lowest:.3g}. That may be "
            "taken for rounding, which gives wrong estimates. Subtract its mean first."
        )
