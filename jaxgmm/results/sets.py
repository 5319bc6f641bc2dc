"""Confidence sets for one parameter, and regions for two."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, eager
from jaxgmm.core.distributions import multiplier
from jaxgmm.core.errors import InputError
from jaxgmm.results import plots
from jaxgmm.results.summary import Facts, Summarized, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Intervals = list[tuple[float, float]]


def interval_text(intervals: Sequence[tuple[float, float]]) -> str:
    def piece(low: float, high: float) -> str:
        spread = high - low if 0 < high - low < np.inf else np.inf
        digits = (
            int(np.clip(3 + np.log10(max(abs(low), abs(high), 1e-300) / spread), 4, 15))
            if spread < np.inf
            else 4
        )
        return (
            f"{'(' if np.isinf(low) else '['}{low:.{digits}g}, "
            f"{high:.{digits}g}{')' if np.isinf(high) else ']'}"
        )

    return " and ".join(piece(*ends) for ends in intervals) or "empty"


def window(
    intervals: Intervals, wald: tuple[float, float], limits: tuple[float, float]
) -> tuple[float, float]:
    """A range that shows every finite end, and the Wald interval unless that dwarfs them."""
    estimate, reach = wald
    marks = [end for piece in intervals for end in piece if np.isfinite(end)]
    near = [x for x in (estimate - reach, estimate, estimate + reach) if np.isfinite(x)]
    if len(marks) > 1:
        near = [
            x for x in near if min(marks) - 5 * np.ptp(marks) < x < max(marks) + 5 * np.ptp(marks)
        ]
    low, high = min(marks + near, default=0.0), max(marks + near, default=0.0)
    bounded = len(marks) == 2 * len(intervals) > 0
    margin = (high - low or max(abs(low), 1.0)) * (0.3 if bounded else 0.5 if marks else 2.0)
    return max(low - margin, limits[0]), min(high + margin, limits[1])


@dataclass(repr=False, eq=False)
class ConfidenceSet(Summarized):
    """The values that a test does not reject.

    `intervals` are sorted pairs, with ±inf for an unbounded end. `search_limits` is the range that
    was searched, or None if that was the whole line.
    """

    intervals: Intervals
    search_limits: tuple[float, float] | None
    _name: str
    _method: str
    _level: float
    _facts: Facts
    _notes: Sequence[str]
    _critical: float
    _curve: Callable[[Array], Array] | None  # the statistic at any values
    _wald: Callable[[], tuple[float, float]] | None  # the CUE and its standard error
    _terms: int | None = None

    @property
    def is_empty(self) -> bool:
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.intervals).all())

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def _meaning(self) -> str:
        if self.is_empty and self.search_limits is not None:
            return (
                "The set is empty: the test rejects every value in the range searched. If the "
                "true value is in that range, the data reject the model's moment conditions."
            )
        if self.is_empty:
            return (
                "The set is empty: the test rejects every value, so the data reject the model's "
                "moment conditions. This is evidence against the model, not a precise estimate."
            )
        if self.intervals == [(-np.inf, np.inf)]:
            return (
                "The set is the whole line: the data rule out no value, as happens when "
                "identification is weak."
            )
        pieces = len(self.intervals)
        shape = (
            f"The set has {pieces} pieces, and the values between them are rejected. "
            if pieces > 1
            else ""
        )
        if not self.is_bounded:
            return shape + (
                "It is unbounded: the data cannot rule out extreme values, as happens when "
                "identification is weak. Report it as it is, and not a Wald interval."
            )
        return (
            shape + "Report them all."
            if shape
            else "The set is a bounded interval: the test rejects every other value"
            + " that was searched" * (self.search_limits is not None)
            + "."
        )

    def summary(self) -> Summary:
        facts = [("Set", interval_text(self.intervals))]
        if self.search_limits is not None:
            facts.append(("Searched", interval_text([self.search_limits])))
        title = f"{100 * self._level:g}% {self._method} confidence set for {self._name}"
        return Summary(title, facts + self._facts, None, [self._meaning(), *self._notes])

    @cached_property
    @eager
    def _picture(self) -> plots.SetPicture:
        estimate, error = self._wald() if self._wald else (np.nan, np.nan)
        reach = float(multiplier(self._level, self._terms)) * error
        low, high = window(
            self.intervals, (estimate, reach), self.search_limits or (-np.inf, np.inf)
        )
        inner = [
            np.linspace(max(a, low), min(b, high), 25)
            for a, b in self.intervals
            if a < high and b > low
        ]
        x = np.unique(np.concatenate([np.linspace(low, high, 161), *inner]))
        return plots.SetPicture(
            x, self._curve(x) if self._curve else None, self._critical, estimate, reach
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the profile, the critical value, the set and the Wald interval."""
        return plots.draw_set(
            ax, self._picture, self.intervals, self._name, self._method, self._level
        )

    def __getstate__(self) -> dict[str, Any]:
        """The picture is stored in place of the model, whose function may not pickle."""
        return vars(self) | {"_picture": self._picture, "_curve": None, "_wald": None}


@dataclass(repr=False, eq=False)
class ConfidenceRegion(Summarized):
    """The pairs that the AR test does not reject.

    `pvalues` is a grid of the first by the second.
    """

    pvalues: pd.DataFrame
    is_empty: bool
    _level: float
    _facts: Facts
    _notes: Sequence[str]
    _wald: tuple[Array, Array, float]  # the CUE, its covariance and the critical value
    _pvalue: Callable[[Array], Array] | None = field(default=None)

    @eager
    def __contains__(self, pair: Sequence[float]) -> bool:
        if np.shape(pair) != (2,):
            raise InputError("A region holds pairs. Ask as in `(0.5, 1.0) in region`.")
        if self._pvalue is not None:
            return bool(self._pvalue(np.array([pair], float))[0] >= 1 - self._level)
        from scipy.interpolate import RegularGridInterpolator

        axes = self.pvalues.index.to_numpy(), self.pvalues.columns.to_numpy()
        if not all(axis[0] <= x <= axis[-1] for axis, x in zip(axes, pair, strict=True)):
            raise InputError(
                "An unpickled region knows only its grid, and this pair is off it. Use the "
                "model's test()."
            )
        return bool(
            RegularGridInterpolator(axes, self.pvalues.to_numpy())([pair])[0] >= 1 - self._level
        )

    def summary(self) -> Summary:
        names = f"{self.pvalues.index.name} and {self.pvalues.columns.name}"
        return Summary(
            f"{100 * self._level:g}% Anderson-Rubin confidence region for {names}",
            self._facts,
            None,
            self._notes,
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the region, with the Wald ellipse."""
        return plots.draw_region(ax, self.pvalues, self._level, *self._wald)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "_pvalue": self._pvalue if getattr(self._pvalue, "pickles", False) else None
        }
