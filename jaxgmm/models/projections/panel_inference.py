"""The kinds of inference in a panel: what each counts as an observation, and its covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jaxgmm.core.backend import Indices
from jaxgmm.core.covariance import EWC, HAC, Cluster, Covariance, Robust, Rows
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.horizons import Horizon
from jaxgmm.frames.timeline import Timeline


class Observations(NamedTuple):
    """Of one horizon."""

    indices: Indices  # among those of all horizons
    rows: Rows
    cov: Covariance


@dataclass(frozen=True)
class Inference(ABC):
    title: str
    uses_lags: bool = False  # by default
    can_be_refined: bool = False  # by Imbens and Kolesár's method
    caveat: str | None = None

    by_period: ClassVar[bool] = False
    sees_shocks: ClassVar[bool] = True  # that all units share, which are a first stage's noise

    @abstractmethod
    def all_observations(self, timeline: Timeline) -> Rows: ...

    @abstractmethod
    def indices(self, timeline: Timeline) -> Indices:
        """Each row's, among those."""

    @abstractmethod
    def observations(self, timeline: Timeline, keep: np.ndarray, periods: Indices) -> Observations:
        """For the rows marked in `keep`, which are in those periods."""

    def describe(self, impact: Horizon, refined: bool) -> str:
        if impact.cov.uses_time:
            return f"{self.title}: at horizon 0, {impact.cov.describe(impact.long_run)}"
        refinement = ", with the Imbens-Kolesár refinement" if refined else ""
        return f"{self.title}{refinement}, {impact.long_run.centring}"


@dataclass(frozen=True, kw_only=True)
class ByPeriod(Inference):
    cov_for: Callable[[int], Covariance]  # of the sums, from the number of periods

    by_period: ClassVar[bool] = True

    def all_observations(self, timeline: Timeline) -> Rows:
        count = int(timeline.periods[-1]) + 1
        return Rows(count, np.arange(count))

    def indices(self, timeline: Timeline) -> Indices:
        return timeline.periods

    def observations(self, timeline: Timeline, keep: np.ndarray, periods: Indices) -> Observations:
        return Observations(periods, Rows(len(periods), periods), self.cov_for(len(periods)))


class ByUnit(Inference):
    sees_shocks: ClassVar[bool] = False

    def all_observations(self, timeline: Timeline) -> Rows:
        return Rows(timeline.width)

    def indices(self, timeline: Timeline) -> Indices:
        return timeline.units

    def observations(self, timeline: Timeline, keep: np.ndarray, periods: Indices) -> Observations:
        present = np.flatnonzero(np.bincount(timeline.units[keep]))
        if len(present) < 2:
            raise InputError(
                "There is one unit, so it cannot be clustered on. Use inference='t-lahr'."
            )
        return Observations(present, Rows(len(present)), Robust())


class ByUnitAndPeriod(Inference):
    def all_observations(self, timeline: Timeline) -> Rows:
        return Rows(timeline.n, clusters=(timeline.units, timeline.periods))

    def indices(self, timeline: Timeline) -> Indices:
        return np.arange(timeline.n)

    def observations(self, timeline: Timeline, keep: np.ndarray, periods: Indices) -> Observations:
        kept = np.flatnonzero(keep)
        rows = Rows(len(kept), clusters=(timeline.units[kept], timeline.periods[kept]))
        return Observations(kept, rows, Cluster(("unit", "period")))


def driscoll_kraay(periods: int) -> Covariance:
    """With the lags of xtscc and linearmodels."""
    return HAC(lags=int(4 * (periods / 100) ** (2 / 9)))


INFERENCE: dict[str, Inference] = {
    "t-lahr": ByPeriod(
        "t-LAHR (lags, and clustered by period)",
        uses_lags=True,
        can_be_refined=True,
        cov_for=lambda _: Robust(),
    ),
    "t-hr": ByPeriod("t-HR (clustered by period)", can_be_refined=True, cov_for=lambda _: Robust()),
    "t-har": ByPeriod("t-HAR", cov_for=lambda _: EWC()),
    "driscoll-kraay": ByPeriod("Driscoll-Kraay", cov_for=driscoll_kraay),
    "two-way": ByUnitAndPeriod("clustered by unit and by period"),
    "unit": ByUnit(
        "clustered by unit",
        caveat=(
            "Clustering by unit ignores that all units face the same shocks, so these errors may "
            "be far too small. Nor can it measure an instrument's strength. Use inference='t-lahr'."
        ),
    ),
}
