"""From a formula and a frame to an equation."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.concurrency import in_parallel
from jaxgmm.core.checks import listing
from jaxgmm.core.covariance import Covariance
from jaxgmm.core.errors import InputError
from jaxgmm.core.linear.equation import Equation
from jaxgmm.core.linear.rank import Noise, identity_among, typical_size
from jaxgmm.frames.formulas import Encoded, ModelMatrix, Parts, parse
from jaxgmm.frames.formulas.recipe import Recipe
from jaxgmm.frames.panels import likely_unit, panel_concerns
from jaxgmm.frames.selection import Selection
from jaxgmm.models.iv.absorbing import Absorbed
from jaxgmm.models.iv.collinearity import Collinearity, DesignColumn
from jaxgmm.results.regression import Effect, Identity
from jaxgmm.results.report import Report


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
) -> tuple[np.ndarray, list[DesignColumn], Noise]:
    """The series (k, n) in an equation's order, net of any effects."""
    by_role = {
        "control": parts.controls,
        "instrument": parts.instruments,
        "endogenous regressor": parts.endogenous,
        "outcome": parts.outcome,
    }
    series = np.concatenate([part.values for part in by_role.values()])
    noise = Noise.of(series, np.zeros(len(series)))
    columns = [
        DesignColumn(name, role, origin, typical_size(values), is_absorbed=False)
        for role, part in by_role.items()
        for name, origin, values in zip(part.names, part.origins, part.values, strict=True)
    ]
    if absorbed is None:
        return series, columns, noise
    is_explained, errors = absorbed.remove(series)
    pairs = zip(columns, is_explained, strict=True)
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
