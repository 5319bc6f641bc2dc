"""The columns of a dynamic panel's instruments, equation by equation."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.dynamic.moments import EquationBlock
from jaxgmm.models.dynamic.grid import PeriodEquation
from jaxgmm.models.dynamic.roles import LagRange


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
