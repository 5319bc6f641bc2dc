"""A panel as periods by units, and the equations that it has in each period."""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.errors import InputError
from jaxgmm.frames.selection import Selection


class PeriodEquation(NamedTuple):
    period: int
    in_levels: bool
    is_present: np.ndarray  # (units,)

    def of(self, values: Array) -> np.ndarray:
        """From levels (..., periods, units) to this equation's own form."""
        own = values[..., self.period, :]
        return self.where_present(own if self.in_levels else own - values[..., self.period - 1, :])

    def where_present(self, values: Array) -> np.ndarray:
        """Values (..., units), with zero where they or the equation are missing."""
        return np.where(self.is_present & ~np.isnan(values), values, 0.0)


class PanelGrid:
    """From the rows that are complete in levels. It has the units with an equation."""

    def __init__(self, selection: Selection, system: bool) -> None:
        timeline = selection.timeline
        self._system = system
        self.complete = np.flatnonzero(selection.keep)  # rows of the timeline, like the next two
        self.differenced = np.flatnonzero(
            selection.keep & np.append(selection.keep, False)[timeline.source(1)]
        )
        if not len(self.differenced):
            longest = np.bincount(timeline.units).max()
            raise InputError(
                f"There are too few periods for the lags: no unit has two in a row with all the "
                f"formula's terms, which a difference needs. The longest has {longest} periods of "
                f"{timeline.description}. Rows dropped: {selection.dropped}. Use fewer lags, or "
                "more periods."
            )
        self.rows = self.complete if system else self.differenced
        used = np.unique(timeline.units[self.rows])
        self.periods = timeline.span
        self.units = len(used)
        self._period_of = timeline.periods - timeline.periods[0]
        self._unit_of = np.where(
            np.isin(timeline.units, used), used.searchsorted(timeline.units), -1
        )

    def cells(self, rows: Indices) -> tuple[Indices, Indices]:
        return self._period_of[rows], self._unit_of[rows]

    def spread(self, values: Array, rows: Indices) -> np.ndarray:
        """From values (k, rows) to (k, periods, units), with NaN elsewhere."""
        periods, units = self.cells(rows)
        grid = np.full((len(values), self.periods, self.units), np.nan)
        grid[:, periods[units >= 0], units[units >= 0]] = values[:, units >= 0]
        return grid

    def equations(self) -> list[PeriodEquation]:
        """Those in differences, and then any in levels."""
        kinds = {False: self.differenced} | ({True: self.complete} if self._system else {})
        equations = []
        for in_levels, rows in kinds.items():
            present = np.zeros((self.periods, self.units), bool)
            present[self.cells(rows)] = True
            periods = np.flatnonzero(present.any(1)).tolist()
            equations += [PeriodEquation(period, in_levels, present[period]) for period in periods]
        return equations
