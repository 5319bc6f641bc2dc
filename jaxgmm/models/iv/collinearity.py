"""Columns that the others explain: which are dropped, and what is said of the rest."""

from collections import Counter
from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError
from jaxgmm.core.linear.equation import Equation
from jaxgmm.core.linear.rank import Dependence, Noise, are_independent, dependences
from jaxgmm.frames.formulas import Origin
from jaxgmm.results.report import Report

_OR_DROP = ", or pass collinear='drop'."


class DesignColumn(NamedTuple):
    name: str
    role: str  # "control", "instrument", "endogenous regressor" or "outcome"
    origin: Origin
    size: float  # of a typical value, before any effects are removed
    is_absorbed: bool  # whether the effects explain it

    @property
    def term(self) -> tuple[str, Origin]:
        return self.role, self.origin


class Collinearity:
    """Of the columns behind an equation, in its order."""

    def __init__(
        self,
        equation: Equation,
        columns: list[DesignColumn],
        noise: Noise,
        has_effects: bool,
        is_base: Callable[[str], bool],
    ) -> None:
        self._is_base = is_base
        self._columns = columns
        self._beside = " and the absorbed effects" if has_effects else ""
        self._found: dict[int, Dependence] = {}
        instruments = np.arange(equation.instruments), equation.to_raw.T
        for indices, triangle in (
            instruments,
            (equation.variable_indices, equation.linear.triangle),
        ):
            if are_independent(triangle, noise.take(indices)):
                continue
            order = np.array(self._with_base_levels_last(indices.tolist()), int)
            for k, sources in dependences(equation.coordinates[order], noise.take(order)):
                self._found[int(order[k])] = Dependence(int(order[k]), sorted(order[sources]))

    def dropped(self, may_drop: bool, report: Report) -> list[int]:
        """The places of the columns to leave out. `may_drop` extends that to the user's terms."""
        columns = self._columns
        left = Counter(column.term for k, column in enumerate(columns) if k not in self._found)
        redundant: list[str] = []
        collinear: list[str] = []
        for position, found in sorted(self._found.items()):
            column = columns[position]
            if left[column.term] and self._comes_from_coding(found):
                is_harmless = not found.sources or column.role == "instrument"
                (redundant if is_harmless or self._is_base(column.name) else collinear).append(
                    column.name
                )
            elif may_drop and column.role != "outcome":
                collinear.append(column.name)
            else:
                raise InputError(self._complaint(found))
        if redundant:
            report.note(
                f"Dropped as redundant: {listing(redundant)}. Such a category is empty or "
                "absorbed, or is the base with which the other dummies of its term compare."
            )
        if collinear:
            report.warn(
                f"Dropped as collinear: {listing(collinear)}. The coefficients of the columns that "
                "explain them are not identified, and depend on this choice."
            )
        return sorted(self._found)

    def _with_base_levels_last(self, indices: list[int]) -> list[int]:
        """The last of some dependent columns goes, and that should be a term's base category."""
        order = []
        for _, own in groupby(indices, lambda k: self._columns[k].term):
            order += sorted(own, key=lambda k: self._is_base(self._columns[k].name))
        return order

    def _comes_from_coding(self, found: Dependence) -> bool:
        """Whether it is a dummy that its own term and that term's margins explain."""
        origin = self._columns[found.position].origin
        sources = (self._columns[k].origin for k in found.sources)
        return origin.has_dummies and all(other.factors <= origin.factors for other in sources)

    def _complaint(self, found: Dependence) -> str:
        name, role, _, _, is_absorbed = self._columns[found.position]
        sources = [self._columns[k] for k in found.sources]
        rest = listing(source.name for source in sources) + self._beside
        end = "." if role == "outcome" else _OR_DROP
        if is_absorbed:
            return (
                f"The absorbed effects explain {name!r} fully. Remove it from the formula, or "
                f"absorb less{end}"
            )
        if not sources:
            return f"{name!r} is zero in every row that is used. Remove it, or check the sample."
        if role == "outcome":
            return (
                f"{rest} fit the outcome {name!r} exactly, which leaves no error. "
                "Remove the regressor that repeats it."
            )
        if role != "control" and all(source.role == "control" for source in sources):
            return (
                f"The controls {rest} explain the {role} {name!r} fully: they are collinear. "
                "Remove or replace it."
            )
        return (
            f"The {role}s are collinear: {name!r} is a combination of {rest}. Remove one of "
            f"them{end}"
        )
