"""From a formula and a frame to an equation.

An `EquationReader` evaluates the terms, drops the incomplete rows, removes any absorbed effects,
and orthonormalises what is left. A column that the others explain is dropped if it comes from the
coding of a category. Otherwise it is named in an error.

Many dummies among the instruments can be kept sparse. The equation's instruments are then the
first stage's fits, which give the same 2SLS estimate and errors.
"""

import copy
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices, cached_property
from jaxgmm.core.backend.runtime import in_parallel
from jaxgmm.core.checks import listing
from jaxgmm.core.covariance import Covariance, Rows
from jaxgmm.core.covariance.interface import Exogenous
from jaxgmm.core.errors import InputError
from jaxgmm.core.linear.dummies import Dummies, SparseSpan
from jaxgmm.core.linear.effects import Effects, is_nested, singletons
from jaxgmm.core.linear.equation import Equation
from jaxgmm.core.linear.regression import (
    Dependence,
    RoundingErrors,
    are_independent,
    dependences,
    identity_among,
    typical_size,
)
from jaxgmm.frames.formulas import Encoded, FormulaParts, ModelMatrix, Origin, parse
from jaxgmm.frames.formulas.matrix import Recipe
from jaxgmm.frames.timeline import Selection, likely_unit, panel_concerns
from jaxgmm.results.regression import Effect, Identity
from jaxgmm.results.summary import Report

_ABSORBED = 1e-9  # of a column's range: what the effects leave of one that they explain
_ERROR = 1e-12  # of that range: the most by which their removal is off

# Dummies among the instruments are kept sparse beyond either of these.
_MOST_DENSE_DUMMIES = 500
_MOST_DENSE_ENTRIES = 1e7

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
        copies = selection.copies
        alone = singletons(factors, None if copies is None else copies[kept])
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

    def removed_from(self, index: int) -> Array:
        """(n,): the effects in one of those series."""
        pairs = zip(self._of_series, self.effects.factors, strict=True)
        return np.sum([effects[index][codes] for effects, codes in pairs], 0)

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
        """Whether it is a dummy that its own term and that term's margins explain.

        Among the instruments, any other columns may: only their span matters.
        """
        _, role, origin, *_ = self._columns[found.position]
        sources = (self._columns[k].origin for k in found.sources)
        is_own = all(other.factors <= origin.factors for other in sources)
        return origin.has_dummies and (is_own or role == "instrument")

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
    names: FormulaParts[list[str]]
    outcome: pd.Series
    absorbed: Absorbed | None
    sources: Indices  # of the equation's series, among the columns before any was dropped
    kept: Indices  # the timeline's rows that are used
    recipe: Recipe
    identity: Identity | None
    notes: list[str]
    sparse_span: (
        SparseSpan | None
    )  # of the instruments, controls and effects, if it was kept sparse

    @property
    def effects(self) -> list[Dummies]:
        return _dummies_of(self.absorbed)

    def span_of_instruments(self, rows: Rows) -> SparseSpan:
        """With the controls and effects, like the next."""
        return self.sparse_span or self._span(self.equation.instruments, rows)

    def span_of_controls(self, rows: Rows) -> SparseSpan:
        return self._span(self.equation.controls, rows)

    def _span(self, columns: int, rows: Rows) -> SparseSpan:
        roots = np.ones(rows.n) if rows.weights is None else rows.weights**0.5
        return SparseSpan(self.effects, self.equation.linear.instruments[:columns], roots)

    @property
    def regressors(self) -> list[str]:
        return self.names.controls + self.names.endogenous

    @property
    def instruments(self) -> list[str]:
        return self.names.controls + self.names.instruments

    def exogenous(self, weights: Array | None) -> Exogenous:
        def column(index: int) -> Array:
            net = self.equation.to_raw[index] @ self.equation.linear.instruments
            values = net if weights is None else net / weights**0.5
            if self.absorbed is None:
                return values
            return values + self.absorbed.removed_from(self.sources[index])

        return Exogenous(self.names.controls, self.names.instruments, column)

    def effects_at(self, theta: Array) -> list[Effect]:
        if self.absorbed is None:
            return []
        combination = np.zeros(self.sources[-1] + 1)
        combination[self.sources[self.equation.variable_indices]] = np.append(-theta, 1)
        return self.absorbed.estimates(combination)


class EquationReader:
    """Building it settles the rows, and codes no term yet."""

    def __init__(
        self,
        formula: str,
        selection: Selection,
        absorb: list[Any],
        scope: Mapping[str, Any],
        cov: Covariance,
        may_drop: bool,
    ) -> None:
        timeline = selection.timeline
        self._selection = selection
        self._may_drop = may_drop
        self._matrix = matrix = ModelMatrix(parse(formula), selection, scope)
        self._report = Report()
        self._report.warn(*matrix.concerns())
        if timeline.time is None and (matrix.has_shifts or cov.uses_time):
            clustered = [way for way in cov.ways if isinstance(way, str)]
            self._report.warn(*panel_concerns(likely_unit(timeline.table, absorb, clustered)))
        self._absorbed = Absorbed(selection, absorb) if absorb else None
        self._recipe = partial(Recipe.of, formula, matrix, timeline, scope)

    @cached_property
    def _dummies(self) -> dict[Any, Dummies]:
        return self._matrix.dummy_instruments()

    @cached_property
    def why_not_dense(self) -> str | None:
        return self._matrix.why_too_wide()

    @property
    def has_many_dummies(self) -> bool:
        count = sum(int(term.codes.max()) + 1 for term in self._dummies.values())
        entries = count * len(self._selection.rows())
        is_large = count > _MOST_DENSE_DUMMIES or entries > _MOST_DENSE_ENTRIES
        return bool(count) and (is_large or self.why_not_dense is not None)

    def read(self, keeps_sparse: bool = False) -> EquationData:
        selection = self._selection
        report = self._report.copy()
        absorbed = copy.copy(self._absorbed)  # which keeps the effects that it removes
        parts = self._matrix.encoded(self._dummies if keeps_sparse else ())
        if absorbed is not None:  # the effects include it
            parts = FormulaParts(*(part.without({"Intercept"}) for part in parts))
        span = None
        if keeps_sparse:
            span, parts = self._with_first_stage(parts)
        _check_counts(FormulaParts(*(part.names for part in parts)))
        moments = len(parts.controls.names + parts.instruments.names)
        kept = _enough_rows(selection, moments, absorbed)

        with in_parallel():
            series, columns, noise = _prepared(parts, absorbed)
        if selection.weights is not None:
            weights = selection.weights.on(kept)
            series *= weights**0.5
            scale = weights.mean() ** 0.5
            noise = noise._replace(computed=scale * noise.computed, stored=scale * noise.stored)
        outcome = parts.outcome.values[0]
        del parts  # their memory serves the equation, which spares a large fit fresh pages
        equation, names = _equation(series, columns)
        sources = np.arange(len(columns))
        found = Collinearity(equation, columns, noise, absorbed is not None, self._matrix.is_base)
        identity = None
        if dropped := found.dropped(self._may_drop, report):
            identity = _identity(equation, columns, dropped, absorbed)
            sources = np.delete(sources, dropped)
            equation, names = _equation(series[sources], [columns[k] for k in sources])
            _check_counts(names)
        named = pd.Series(outcome, name=names.outcome[0], copy=False)
        return EquationData(
            equation,
            names,
            named,
            absorbed,
            sources,
            kept,
            self._recipe(),
            identity,
            report.notes,
            span,
        )

    def _with_first_stage(
        self, parts: FormulaParts[Encoded]
    ) -> tuple[SparseSpan, FormulaParts[Encoded]]:
        """With each endogenous regressor's fit in place of the instruments."""
        selection = self._selection
        kept = selection.rows()
        weights = selection.weights
        roots = np.ones(len(kept)) if weights is None else weights.on(kept) ** 0.5
        terms = [*self._dummies.values(), *_dummies_of(self._absorbed)]
        dense = np.concatenate([parts.controls.values, parts.instruments.values]) * roots
        names, regressors, _ = parts.endogenous
        with in_parallel():
            span = SparseSpan(terms, dense, roots)
            fits = regressors - span.remove(regressors * roots) / roots
        selection.count(span.rank + 1, f"A model with {span.rank:,} instruments and controls")
        if not any(map(partial(_adds_dummies, self._absorbed), self._dummies.values())):
            raise InputError(
                "The absorbed effects hold every dummy among the instruments. Absorb coarser "
                "groups, such as the courts and not the judges."
            )
        labels = [f"first-stage fit of {name}" for name in names]
        origins = [Origin(frozenset([label])) for label in labels]
        return span, parts._replace(instruments=Encoded(labels, fits, origins))


def _adds_dummies(absorbed: Absorbed | None, term: Dummies) -> bool:
    is_held = (is_nested(effect.codes, term.codes) for effect in _dummies_of(absorbed))
    return term.values is not None or not any(is_held)


def _dummies_of(absorbed: Absorbed | None) -> list[Dummies]:
    return [] if absorbed is None else [Dummies(codes) for codes in absorbed.effects.factors]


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
    parts: FormulaParts[Encoded], absorbed: Absorbed | None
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


def _equation(
    series: np.ndarray, columns: list[DesignColumn]
) -> tuple[Equation, FormulaParts[list[str]]]:
    roles = ("outcome", "control", "endogenous regressor", "instrument")
    names = FormulaParts(
        *([column.name for column in columns if column.role == role] for role in roles)
    )
    controls = len(names.controls)
    with in_parallel():
        return Equation(series, controls, controls + len(names.instruments)), names


def _check_counts(names: FormulaParts[list[str]]) -> None:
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
