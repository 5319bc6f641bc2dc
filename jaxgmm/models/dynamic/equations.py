"""A panel as periods by units, with the equations that it has in each period.

Each period has an equation in differences and, in a system, one in levels. Time effects and
instruments are laid on the same grid, with zero wherever a unit lacks an equation.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, cached_property
from jaxgmm.core.dynamic import EquationBlock
from jaxgmm.core.errors import InputError
from jaxgmm.frames.timeline import Selection, Timeline
from jaxgmm.models.dynamic.roles import LagRange
from jaxgmm.results.regression import Effect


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


class Instrument(NamedTuple):
    label: str
    source: str  # the name under which `test_moments` knows it, with others
    tests_levels: bool = False  # whether it is one of the restrictions that the levels add


class InstrumentMatrix:
    """They are added one variable at a time, as its levels (periods, units).

    A column that would be zero throughout is left out.
    """

    def __init__(self, equations: list[PeriodEquation], period_names: Mapping[int, str]) -> None:
        self._equations = equations
        self._period_names = period_names
        self._indices: dict[Instrument, int] = {}
        self._columns: list[dict[int, Array]] = [{} for _ in equations]

    @property
    def every(self) -> list[Instrument]:
        return list(self._indices)

    def add_lags(
        self, name: str, source: str, values: Array, lags: LagRange, collapse: bool
    ) -> None:
        """To the equations in differences."""
        for k, equation in enumerate(self._equations):
            if equation.in_levels:
                continue
            for lag in lags.within(equation.period):
                label = self._label(f"lag({name}, {lag})", equation, collapse)
                column = equation.where_present(values[equation.period - lag])
                self._add(Instrument(label, source), k, column)

    def add_difference(
        self, name: str, source: str, values: Array, lag: int, collapse: bool
    ) -> None:
        """To the equations in levels."""
        for k, equation in enumerate(self._equations):
            period = equation.period - lag
            if equation.in_levels and 1 <= period < len(values):
                label = self._label(f"lag(diff({name}), {lag})", equation, collapse)
                column = equation.where_present(values[period] - values[period - 1])
                self._add(Instrument(label, source, tests_levels=True), k, column)

    def add_ordinary(
        self, name: str, source: str, values: Array, in_levels: bool, tests_levels: bool = False
    ) -> None:
        """One column, for all the equations of one kind."""
        for k, equation in enumerate(self._equations):
            if equation.in_levels == in_levels:
                label = self._label(name if in_levels else f"diff({name})", equation, True)
                self._add(Instrument(label, source, tests_levels), k, equation.of(values))

    def blocks(self) -> list[EquationBlock]:
        return [
            EquationBlock(
                equation.period,
                equation.in_levels,
                np.array(list(columns), int),
                np.reshape(list(columns.values()), (len(columns), len(equation.is_present))),
            )
            for equation, columns in zip(self._equations, self._columns, strict=True)
        ]

    def _label(self, term: str, equation: PeriodEquation, is_shared: bool) -> str:
        kind = "levels" if equation.in_levels else "differences"
        when = "" if is_shared else f", {self._period_names[equation.period]}"
        return f"{term} for {kind}{when}"

    def _add(self, instrument: Instrument, equation: int, column: Array) -> None:
        if column.any():
            place = self._indices.setdefault(instrument, len(self._indices))
            self._columns[equation][place] = column
