"""Which rows are used, and why the others are not."""

import copy
from typing import Any

import numpy as np

from jaxgmm.core.errors import InputError
from jaxgmm.frames.timeline import Timeline


class Selection:
    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.weight = 1.0  # how many of the user's rows each row stands for
        self.keep = np.ones(timeline.n, bool)
        self.reasons: dict[str, int] = {}
        if untimed := timeline.table.n - timeline.n:
            named = " or ".join(
                str(name) for name in (timeline.unit, timeline.time) if name is not None
            )
            self.reasons[f"missing {named}"] = untimed

    def copy(self) -> "Selection":
        other = copy.copy(self)
        other.keep, other.reasons = self.keep.copy(), dict(self.reasons)
        return other

    def drop(self, lost: np.ndarray, reason: str) -> None:
        """Each row is counted under the first reason that removes it."""
        if count := round(np.count_nonzero(lost & self.keep) * self.weight):
            self.reasons[reason] = self.reasons.get(reason, 0) + count
            self.keep &= ~lost

    def require(self, values: np.ndarray, what: object) -> None:
        """Drop the rows (the last axis) where a value is missing."""
        missing = np.isnan(values)
        self.drop(
            missing.any(tuple(range(missing.ndim - 1))),
            f"missing {what}",
        )

    def covariates(self, names: list[Any]) -> np.ndarray:
        """Columns as rows of an array, with categories as dummies. Incomplete rows are dropped."""
        blocks = [np.empty((0, self.timeline.n))]
        for name in names:
            blocks.append(self.timeline.table.dummies_or_numbers(name)[:, self.timeline.order])
            self.require(blocks[-1], name)
        return np.concatenate(blocks)

    @property
    def dropped(self) -> str:
        if not self.reasons:
            return "none"
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.reasons.items())
        return reasons if len(self.reasons) == 1 else f"{sum(self.reasons.values()):,} ({reasons})"

    def rows(self, least: int = 1, purpose: str = "The model") -> np.ndarray:
        kept = np.flatnonzero(self.keep)
        if len(kept) < least:
            raise InputError(
                f"{purpose} needs at least {least} row{'s' * (least > 1)} and has {len(kept)}. "
                f"Rows dropped: {self.dropped}. Use more data, or a model that asks less of them."
            )
        return kept
