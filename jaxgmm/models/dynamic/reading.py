"""From a formula and a frame to a dynamic panel's moments.

The terms are evaluated in levels, laid on the grid of periods by units, and turned into each
period's equations. Dummies that differencing makes redundant are dropped. The instruments are added
last, and any that the others explain are left out of the count.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.checks import listing
from jaxgmm.core.dynamic import PanelMoments
from jaxgmm.core.errors import InputError
from jaxgmm.core.linear.regression import dependences, dependent_rows, identity_among, typical_size
from jaxgmm.frames.formulas import Encoded, FormulaParts, ModelMatrix, Origin, parse
from jaxgmm.frames.formulas.matrix import Recipe
from jaxgmm.frames.timeline import Selection
from jaxgmm.models.dynamic.equations import (
    Instrument,
    InstrumentMatrix,
    PanelGrid,
    PeriodEquation,
    TimeEffects,
)
from jaxgmm.models.dynamic.roles import InstrumentRoles, LagRange, Variable
from jaxgmm.results.regression import Identity
from jaxgmm.results.summary import Report

_MOST_INSTRUMENTS = 3000
_MOST_ON_GRID = 2e8  # of the variables and the instruments, as they are held
_NO_CHANGE = 1e-12  # of a variable's size: a smaller change over time is none
_NEARLY_COLLINEAR = 1e-6  # of an instrument's length, that the earlier ones leave


class DynamicOptions(NamedTuple):
    """The user's arguments."""

    formula: str
    lags: dict[str, LagRange]
    instruments: list[Any]
    system: bool
    collapse: bool
    time_effects: bool
    scope: Mapping[str, Any]


class DynamicData(NamedTuple):
    moments: PanelMoments
    grid: PanelGrid
    regressors: list[str]  # without the time effects, which follow them
    effects: TimeEffects
    instruments: list[Instrument]  # one for each moment
    exogenous: list[str]  # the regressors that instrument themselves
    outcome: pd.Series  # on `grid.rows`, in differences unless there are equations in levels
    recipe: Recipe
    identity: Identity | None
    notes: list[str]


def read_dynamic_panel(request: DynamicOptions, selection: Selection) -> DynamicData:
    timeline = selection.timeline
    scope = request.scope
    gmm = {name: Variable.read("gmm", name, timeline, scope) for name in request.lags}
    others = {
        name: Variable.read("instruments", name, timeline, scope) for name in request.instruments
    }
    terms = parse(request.formula)
    matrix = ModelMatrix(terms, selection, scope)
    grid = PanelGrid(selection, request.system)
    parts = matrix.encoded()
    if not request.system:
        parts = FormulaParts(*(part.without({"Intercept"}) for part in parts))
        is_lost = np.ones(timeline.n, bool)
        is_lost[grid.differenced] = False
        selection.drop(is_lost, "with no earlier row to difference")
    regressors = parts.controls.names + parts.endogenous.names
    if not regressors:
        raise InputError("The formula has no regressors to estimate. Add one.")

    report = Report()
    roles = InstrumentRoles(terms, request.lags, gmm, timeline, scope, request.system)
    report.warn(*matrix.concerns(), *roles.instrument_concerns(others))
    exogenous = roles.own_instruments(parts.controls, report)
    effects = TimeEffects(timeline, grid, request.time_effects, request.system, regressors)
    _check_size(request, grid, gmm, len(regressors) + len(effects.names))

    equations = grid.equations()
    own = np.concatenate([parts.controls.values, parts.endogenous.values])
    levels = grid.spread(np.concatenate([own, parts.outcome.values]), grid.complete)
    signed = np.concatenate([-levels[:-1], -effects.dummies, levels[-1:]])
    variables = np.stack([equation.of(signed) for equation in equations], 1)
    origins = parts.controls.origins + parts.endogenous.origins
    identity = None
    if len(dropped := _redundant_dummies(variables[:-1], regressors, origins, matrix.is_base)):
        identity = _identity(variables[:-1], dropped, regressors, effects)
        redundant = [regressors[k] for k in dropped]
        report.note(
            f"Dropped as redundant: {listing(redundant)}. Such a category is empty, or the effects "
            "explain it, or it is the base with which the other dummies of its term compare."
        )
        regressors, exogenous = (
            [name for name in names if name not in redundant] for names in (regressors, exogenous)
        )
        variables, levels = (np.delete(part, dropped, 0) for part in (variables, levels))
    if not request.system:
        _check_varies(regressors, levels[:-1], equations)

    instruments = InstrumentMatrix(equations, effects.period_names)
    _add_ordinary(instruments, parts.controls.only(exogenous), grid.complete, grid, equations)
    for name, dummy in zip(effects.names, effects.dummies, strict=True):
        instruments.add_ordinary(name, name, dummy, in_levels=request.system)
    _add_ordinary(instruments, parts.instruments, grid.complete, grid, equations)
    for name, variable in others.items():
        _add_ordinary(instruments, variable.encoded, variable.rows, grid, equations, name)
    _add_lags(instruments, request, gmm, grid)

    names = regressors + effects.names
    _check_counts(len(instruments.every), len(names))
    moments = PanelMoments(instruments.blocks(), variables)
    _check_collinearity(moments, names, effects.names)
    _check_counts(moments.moments, len(names))
    report.warn(*_rounding_concerns(moments, instruments))
    outcome = levels[-1] if request.system else np.diff(levels[-1], axis=0, prepend=np.nan)
    recipe = Recipe.of(request.formula, matrix, timeline, scope)
    return DynamicData(
        moments=moments,
        grid=grid,
        regressors=regressors,
        effects=effects,
        instruments=[instruments.every[k] for k in moments.kept],
        exogenous=exogenous,
        outcome=pd.Series(outcome[grid.cells(grid.rows)], name=parts.outcome.names[0]),
        recipe=recipe._replace(time=timeline.given_time, unit=timeline.unit),
        identity=identity,
        notes=report.notes,
    )


def _redundant_dummies(
    variables: Array, names: list[str], origins: list[Origin], is_base: Callable[[str], bool]
) -> Indices:
    """Of the named regressors, which the time effects follow in `variables`.

    Differencing or those effects can leave a term with more dummies than it needs, as in g:C(t). A
    term that they explain as a whole stays, to be refused by name.
    """
    dummies = [k for k, origin in enumerate(origins) if origin.has_dummies]
    if not dummies:
        return np.arange(0)
    others = np.delete(np.arange(len(variables)), dummies)
    order = np.append(others, sorted(dummies, key=lambda k: is_base(names[k])))
    coordinates = orthonormalize(variables[order].reshape(len(order), -1))[1].T
    redundant = []
    for position, sources in dependences(coordinates):
        k = order[position]
        terms = (origins[j].factors for j in order[sources] if j < len(names))
        if k in dummies and all(factors <= origins[k].factors for factors in terms):
            redundant.append(k)
    left = {origins[k] for k in dummies if k not in redundant}
    # A dummy may go if its own term keeps some, or if it is a margin of a term that does.
    is_spared = [
        origins[k] in left or any(origins[k].factors < other.factors for other in left)
        for k in redundant
    ]
    return np.sort(np.array(redundant, int)[is_spared])


def _identity(
    variables: Array, dropped: Indices, names: list[str], effects: TimeEffects
) -> Identity:
    vectors = variables.reshape(len(variables), -1)
    sizes = np.array(list(map(typical_size, vectors)))
    weights = identity_among(vectors, dropped, sizes[dropped])
    own = [effect.values for effect in effects.for_predictions(weights[len(names) :])]
    return Identity(pd.Series(weights[: len(names)], names), own, float(np.abs(weights) @ sizes))


def _add_ordinary(
    instruments: InstrumentMatrix,
    encoded: Encoded,
    rows: Indices,
    grid: PanelGrid,
    equations: list[PeriodEquation],
    source: str | None = None,
) -> None:
    """One that is constant over time has no difference, and so no restriction for levels to add."""
    for name, values in zip(encoded.names, grid.spread(encoded.values, rows), strict=True):
        varies = _varies(values, equations)
        if varies:
            instruments.add_ordinary(name, source or name, values, in_levels=False)
        instruments.add_ordinary(name, source or name, values, in_levels=True, tests_levels=varies)


def _add_lags(
    instruments: InstrumentMatrix,
    request: DynamicOptions,
    gmm: Mapping[str, Variable],
    grid: PanelGrid,
) -> None:
    """Those for levels come last, so that they are the ones to go if some are redundant."""
    columns = [
        (name, source, values)
        for source, (encoded, rows, *_) in gmm.items()
        for name, values in zip(encoded.names, grid.spread(encoded.values, rows), strict=True)
    ]
    for name, source, values in columns:
        instruments.add_lags(name, source, values, request.lags[source], request.collapse)
    served = {instrument.source for instrument in instruments.every}
    for source, lags in request.lags.items():
        if source not in served:
            raise InputError(
                f"There are too few periods for gmm: no equation in differences has lag "
                f"{lags.first} of {source!r}. Start at an earlier lag, or use more periods."
            )
    for name, source, values in columns:
        lag = request.lags[source].first - 1
        instruments.add_difference(name, source, values, lag, request.collapse)


def _varies(values: Array, equations: list[PeriodEquation]) -> bool:
    changes = (abs(each.of(values)).max() for each in equations if not each.in_levels)
    return bool(max(changes) > _NO_CHANGE * np.nanmax(np.abs(values), initial=0))


def _check_varies(names: list[str], levels: Array, equations: list[PeriodEquation]) -> None:
    pairs = zip(names, levels, strict=True)
    if constant := [name for name, values in pairs if not _varies(values, equations)]:
        raise InputError(
            f"{listing(constant)} does not change within units, so differencing removes it. Leave "
            "it out, or use system=True."
        )


def _check_size(
    request: DynamicOptions, grid: PanelGrid, gmm: Mapping[str, Variable], size: int
) -> None:
    """From counts alone, before anything is laid on the grid."""
    periods = np.unique(grid.cells(grid.differenced)[0]).tolist()
    columns = 0
    instruments = size
    for name, lags in request.lags.items():
        counts = [len(gmm[name].encoded.names) * len(lags.within(period)) for period in periods]
        columns += sum(counts)
        instruments += max(counts) if request.collapse else sum(counts)
    entries = grid.units * (columns + 4 * (size + 1) * grid.periods)
    if instruments > _MOST_INSTRUMENTS or entries > _MOST_ON_GRID:
        raise InputError(
            f"{grid.units:,} units over {grid.periods:,} periods, with about {instruments:,} "
            f"instruments and {size:,} coefficients, are too many. Give gmm a last lag, as in "
            "(2, 4), and use collapse=True. With many periods also use time_effects=False, or iv() "
            "with absorb, whose bias is then small."
        )


def _check_counts(moments: int, size: int) -> None:
    if moments < size:
        raise InputError(
            f"There are too few instruments: {moments} for {size} coefficients. Give gmm more lags "
            "or more variables, or use more periods."
        )


def _rounding_concerns(moments: PanelMoments, instruments: InstrumentMatrix) -> list[str]:
    shares = np.abs(np.diag(moments.to_raw)) / np.linalg.norm(moments.to_raw, axis=1)
    if shares.min() > _NEARLY_COLLINEAR:
        return []
    label = instruments.every[moments.kept[shares.argmin()]].label
    return [
        f"The instrument {label!r} is so nearly collinear with the others that the results may "
        "have lost most of their digits. If its level dwarfs its changes, subtract its mean."
    ]


def _check_collinearity(moments: PanelMoments, names: list[str], effects: list[str]) -> None:
    involved = dependent_rows(moments.triangle)
    if not involved:
        return
    if involved[-1] == len(names):
        raise InputError(
            "The regressors explain the outcome exactly, or it does not change within units. "
            "Check the formula."
        )
    culprits = [names[k] for k in involved]
    own = [name for name in culprits if name not in effects and name != "Intercept"]
    if set(culprits) & set(effects):
        raise InputError(
            f"The time effects explain {listing(own)}, as they do a trend or any series that all "
            "units share. Leave that out, or use time_effects=False."
        )
    raise InputError(f"The regressors {listing(culprits)} are collinear. Leave one out.")
