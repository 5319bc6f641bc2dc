"""A dynamic panel's time effects."""

import numpy as np

from jaxgmm.core.backend import Array, cached_property
from jaxgmm.frames.timeline import Timeline
from jaxgmm.models.dynamic.grid import PanelGrid
from jaxgmm.results.regression import Effect


class TimeEffects:
    """A dummy for each period with an equation, but for the first if there is an intercept."""

    def __init__(
        self,
        timeline: Timeline,
        grid: PanelGrid,
        are_wanted: bool,
        system: bool,
        regressors: list[str],
    ) -> None:
        self._time = timeline.time
        self._grid = grid
        self._system = system
        codes, self._labels = timeline.labels(timeline.time)
        periods, first_rows = np.unique(grid.cells(np.arange(timeline.n))[0], return_index=True)
        self._codes = dict(zip(periods.tolist(), codes[first_rows].tolist(), strict=True))
        self.period_names = {
            period: str(self._labels[code]).removesuffix(" 00:00:00")
            for period, code in self._codes.items()
        }
        self._estimated = np.unique(grid.cells(grid.rows)[0])
        self._periods = self._estimated["Intercept" in regressors :] if are_wanted else np.arange(0)
        self.names = [f"{self._time}[T.{self.period_names[t]}]" for t in self._periods.tolist()]

    @cached_property
    def dummies(self) -> Array:
        """(effects, periods, units)."""
        marks = self._periods[:, None] == np.arange(self._grid.periods)
        return np.broadcast_to(1.0 * marks[..., None], (*marks.shape, self._grid.units))

    def for_predictions(self, estimates: Array) -> list[Effect]:
        if not self.names:
            return []
        bases = self._estimated if self._system else self._estimated - 1
        values = np.full(len(self._labels), np.nan)
        values[[self._codes[period] for period in bases.tolist()]] = 0.0
        values[[self._codes[period] for period in self._periods.tolist()]] = estimates
        return [Effect(self._time, self._labels, values, {})]
