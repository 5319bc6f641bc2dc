"""From a formula and a frame to an equation.

`read_equation` evaluates the terms, drops the incomplete rows, removes any absorbed effects, and
orthonormalises what is left. A column that the others explain is dropped if it comes from the
coding of a category. Otherwise it is named in an error.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.runtime import in_parallel
from jaxgmm.core.checks import listing
from jaxgmm.core.covariance import Covariance
from jaxgmm.core.errors import InputError
from jaxgmm.core.linear.effects import Effects, singletons
from jaxgmm.core.linear.equation import Equation
from jaxgmm.core.linear.regression import (
    Dependence,
    RoundingErrors,
    are_independent,
    dependences,
    identity_among,
    typical_size,
)
from jaxgmm.frames.formulas import Encoded, ModelMatrix, Origin, Parts, parse
from jaxgmm.frames.formulas.matrix import Recipe
from jaxgmm.frames.timeline import Selection, likely_unit, panel_concerns
from jaxgmm.results.regression import Effect, Identity
from jaxgmm.results.summary import Report

_ABSORBED = 1e-9  # of a column's range: what the effects leave of one that they explain
_ERROR = 1e-12  # of that range: the most by which their removal is off

_OR_DROP = ", or pass collinear='drop'."


# Absorbed effects


class Absorbed:
    """Building it drops the rows that lack a label, or are alone in a group."""

    def __init__(self, selection: Selection, names: list[Any]) -> None:
        timeline = selection.timeline
        self.names = names
        pairs = [timeline.labels(name) for name in names]
        for name, (codes, _) in zip(names, pairs, strict=True):
            selection.drop(codes < 0, f"missing {name}")
        kept = selection.rows()
        factors = [_on(codes, kept) for codes, _ in pairs]
        alone = singletons(factors, selection.counts(kept))
        if alone.any():
            selection.drop(
                np.isin(np.arange(timeline.n), kept[alone]), "alone in an absorbed group"
            )
            factors = [codes[~alone] for codes in factors]
            kept = selection.rows()
        weights = selection.weights
        self.effects = Effects(factors, None if weights is None else weights.on(kept))
        self._labels = [labels for _, labels in pairs]
        # `Effects` numbers the levels that occur, in the order of their codes.
        self._levels = [np.flatnonzero(np.bincount(codes)) for codes in factors]
        self._of_series: list[Array] = []

    def remove(self, series: np.ndarray) -> tuple[Array, Array]:
        """In place. It returns which series are explained, and the lengths of their errors."""
        before = np.ptp(series, axis=1)
        self._of_series = self.effects.subtract(series)
        is_absorbed = np.ptp(series, axis=1) <= _ABSORBED * before
        series[is_absorbed] = 0.0
        return is_absorbed, _ERROR * before * series.shape[1] ** 0.5

    def estimates(self, combination: Array) -> list[Effect]:
        """The effects in a combination of the series that were given to `remove`."""
        effects = self.effects
        order = effects.order
        parts: list[dict[int, Array]] = [{} for _ in order]
        for (first, second), components in effects.components.items():
            j, k = order[first], order[second]
            parts[j][k] = self._by_label(j, components[: effects.levels[first]])
            parts[k][j] = self._by_label(k, components[effects.levels[first] :])
        values = [combination @ self._of_series[order.index(j)] for j in range(len(order))]
        return [
            Effect(name, self._labels[j], self._by_label(j, values[j]), parts[j])
            for j, name in enumerate(self.names)
        ]

    def _by_label(self, factor: int, by_level: Array) -> Array:
        values = np.full(len(self._labels[factor]), np.nan)
        values[self._levels[factor]] = by_level
        return values


def _on(codes: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return codes if len(kept) == len(codes) else codes[kept]


# Collinear columns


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
        noise: RoundingErrors,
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
        """The indices of the columns to leave out. `may_drop` extends that to the user's terms."""
        columns = self._columns
        left = Counter(column.term for k, column in enumerate(columns) if k not in self._found)
        redundant: list[str] = []
        collinear: list[str] = []
        for position, found in sorted(self._found.items()):
            column = columns[position]
            if left[column.term] and self._comes_from_coding(found):
                is_harmless = not found.sources or column.role == "instrument"
                names = redundant if is_harmless or self._is_base(column.name) else collinear
                names.append(column.name)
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


# The equation


class EquationData(NamedTuple):
    equation: Equation
    names: Parts[list[str]]
    outcome: pd.Series
    absorbed: Absorbed | None
    sources: Indices  # of the equation's series, among the columns before any was dropped
    kept: Indices  # the timeline's rows that are used
    recipe: Recipe
    identity: Identity | None
    notes: list[str]

    @property
    def regressors(self) -> list[str]:
        return self.names.controls + self.names.endogenous

    @property
    def instruments(self) -> list[str]:
        return self.names.controls + self.names.instruments

    def effects_at(self, theta: Array) -> list[Effect]:
        if self.absorbed is None:
            return []
        combination = np.zeros(self.sources[-1] + 1)
        combination[self.sources[self.equation.variable_indices]] = np.append(-theta, 1)
        return self.absorbed.estimates(combination)


def read_equation(
    formula: str,
    selection: Selection,
    absorb: list[Any],
    scope: Mapping[str, Any],
    cov: Covariance,
    may_drop: bool,
) -> EquationData:
    timeline = selection.timeline
    matrix = ModelMatrix(parse(formula), selection, scope)
    report = Report()
    report.warn(*matrix.concerns())
    if timeline.time is None and (matrix.has_shifts or cov.uses_time):
        clustered = [way for way in cov.ways if isinstance(way, str)]
        report.warn(*panel_concerns(likely_unit(timeline.table, absorb, clustered)))
    absorbed = Absorbed(selection, absorb) if absorb else None
    parts = matrix.encoded()
    if absorbed is not None:  # the effects include it
        parts = Parts(*(part.without({"Intercept"}) for part in parts))
    _check_counts(Parts(*(part.names for part in parts)))
    kept = _enough_rows(selection, len(parts.controls.names + parts.instruments.names), absorbed)

    with in_parallel():
        series, columns, noise = _prepared(parts, absorbed)
    if selection.weights is not None:
        weights = selection.weights.on(kept)
        series *= weights**0.5
        scale = weights.mean() ** 0.5
        noise = noise._replace(computed=scale * noise.computed, stored=scale * noise.stored)
    outcome = parts.outcome.values[0]
    del parts  # their memory serves the equation, which spares a large fit the cost of fresh pages
    equation, names = _equation(series, columns)
    sources = np.arange(len(columns))
    found = Collinearity(equation, columns, noise, absorbed is not None, matrix.is_base)
    identity = None
    if dropped := found.dropped(may_drop, report):
        identity = _identity(equation, columns, dropped, absorbed)
        sources = np.delete(sources, dropped)
        equation, names = _equation(series[sources], [columns[k] for k in sources])
        _check_counts(names)
    named = pd.Series(outcome, name=names.outcome[0], copy=False)
    recipe = Recipe.of(formula, matrix, timeline, scope)
    return EquationData(
        equation, names, named, absorbed, sources, kept, recipe, identity, report.notes
    )


def _identity(
    equation: Equation, columns: list[DesignColumn], dropped: list[int], absorbed: Absorbed | None
) -> Identity | None:
    """Among the regressors, if any of those are dropped."""
    regressors = equation.variable_indices[:-1]
    lost = np.flatnonzero(np.isin(regressors, dropped))
    if not len(lost):
        return None
    sizes = np.array([columns[k].size for k in regressors])
    weights = np.zeros(len(columns))
    weights[regressors] = identity_among(equation.coordinates[regressors], lost, sizes[lost])
    params = pd.Series(weights[regressors], [columns[k].name for k in regressors])
    effects = [] if absorbed is None else [each.values for each in absorbed.estimates(-weights)]
    return Identity(params, effects, float(np.abs(params) @ sizes))


def _enough_rows(selection: Selection, moments: int, absorbed: Absorbed | None) -> Indices:
    purpose = f"A model with {moments} moments"
    if absorbed is None:
        return selection.rows(moments + 1, purpose)
    rank = absorbed.effects.rank
    return selection.rows(moments + rank + 1, f"{purpose} and {rank:,} absorbed effects")


def _prepared(
    parts: Parts[Encoded], absorbed: Absorbed | None
) -> tuple[np.ndarray, list[DesignColumn], RoundingErrors]:
    """The series (k, n) in an equation's order, net of any effects."""
    by_role = {
        "control": parts.controls,
        "instrument": parts.instruments,
        "endogenous regressor": parts.endogenous,
        "outcome": parts.outcome,
    }
    series = np.concatenate([part.values for part in by_role.values()])
    noise = RoundingErrors.of(series, np.zeros(len(series)))
    columns = [
        DesignColumn(name, role, origin, typical_size(values), is_absorbed=False)
        for role, part in by_role.items()
        for name, origin, values in zip(part.names, part.origins, part.values, strict=True)
    ]
    if absorbed is None:
        return series, columns, noise
    is_absorbed, errors = absorbed.remove(series)
    pairs = zip(columns, is_absorbed, strict=True)
    columns = [column._replace(is_absorbed=bool(flag)) for column, flag in pairs]
    return series, columns, noise._replace(computed=errors)


def _equation(series: np.ndarray, columns: list[DesignColumn]) -> tuple[Equation, Parts[list[str]]]:
    roles = ("outcome", "control", "endogenous regressor", "instrument")
    names = Parts(*([column.name for column in columns if column.role == role] for role in roles))
    controls = len(names.controls)
    with in_parallel():
        return Equation(series, controls, controls + len(names.instruments)), names


def _check_counts(names: Parts[list[str]]) -> None:
    regressors = names.controls + names.endogenous
    if not regressors:
        raise InputError("The formula has no regressors to estimate. Add one.")
    if names.instruments and not names.endogenous:
        raise InputError(
            "The controls and any absorbed effects explain every endogenous regressor fully, so "
            "none is left to instrument. Use fewer controls, or absorb less."
        )
    if len(names.instruments) < len(names.endogenous):
        raise InputError(
            f"There are too few instruments: {len(names.instruments)} "
            f"({listing(names.instruments)}) for {len(names.endogenous)} endogenous "
            f"regressors ({listing(names.endogenous)}). Add instruments."
        )
    if len(set(regressors)) < len(regressors):
        name = next(name for name in regressors if regressors.count(name) > 1)
        raise InputError(f"Two regressors are named {name!r}. Rename the column.")
