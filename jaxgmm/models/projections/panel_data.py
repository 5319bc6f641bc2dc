"""From a frame to the series of a panel projection."""

from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Indices
from jaxgmm.core.errors import InputError
from jaxgmm.frames.columns import names_of
from jaxgmm.frames.covariates import by_period
from jaxgmm.frames.labels import check_not_merged
from jaxgmm.frames.selection import Selection, check_varies, without_level
from jaxgmm.frames.timeline import Timeline
from jaxgmm.models.projections.states import read_states


class PanelColumns(NamedTuple):
    """The names that the user gave."""

    outcome: Any
    shock: Any
    instrument: Any
    exposures: list[Any]
    controls: list[Any]
    state: Any = None


class PanelData(NamedTuple):
    """On all n rows of the timeline, with NaN where a value is missing."""

    timeline: Timeline
    selection: Selection
    outcome: np.ndarray  # (n,)
    exposures: np.ndarray  # (terms, n); a row of ones if there is none
    aggregates: np.ndarray  # the shock, then the instrument if any
    controls: np.ndarray
    sources: list[Any]  # the user's column behind each control
    effects: dict[Any, Indices]  # codes by factor
    states: np.ndarray  # (states, n): each one's weight


def read_panel(selection: Selection, columns: PanelColumns, effects: Any) -> PanelData:
    timeline = selection.timeline
    y = without_level(timeline.numbers(columns.outcome))
    aggregates = [_aggregate(selection, "shock", columns.shock)]
    if columns.instrument is not None:
        aggregates.append(_aggregate(selection, "instrument", columns.instrument))
    factors = _factors(timeline, effects, bool(columns.exposures))
    exposures = [_exposure(selection, name, "time" in factors) for name in columns.exposures]
    given, sources = selection.covariates(columns.controls)
    controls = without_level(given)
    states = read_states(selection, columns.state)
    for name, codes in factors.items():
        selection.drop(codes < 0, f"missing {name}")
    if np.isnan(y[selection.rows()]).all():
        raise InputError(
            f"The outcome {columns.outcome!r} is missing in every row that is otherwise complete."
        )
    check_varies(columns.outcome, y)
    loadings = np.array(exposures or [np.ones(timeline.n)])
    return PanelData(
        timeline, selection, y, loadings, np.array(aggregates), controls, sources, factors, states
    )


def _factors(timeline: Timeline, effects: Any, has_exposure: bool) -> dict[Any, Indices]:
    if effects is None:
        effects = ["unit", "time"] if has_exposure else ["unit"]
    found = {}
    for name in names_of("effects", effects):
        if name in ("unit", timeline.unit):
            found["unit"] = timeline.units
        elif name in ("time", timeline.time):
            found["time"] = timeline.periods
        elif name in timeline.table.names:
            check_not_merged(timeline.table.labels(name)[0], name)
            found[name] = timeline.codes(name)
        else:
            raise InputError(
                f"effects has {name!r}, which is not a column. List any of 'unit', 'time' and "
                "columns, or () for none."
            )
    if "time" in found and not has_exposure:
        raise InputError(
            "Time effects absorb a shock that is the same for all units. Give an exposure, or "
            "use effects='unit'."
        )
    return found


def _aggregate(selection: Selection, role: str, name: Any) -> np.ndarray:
    timeline = selection.timeline
    values = timeline.numbers(name)
    selection.require(values, name)
    shared, differing = by_period(values, timeline.periods)
    if len(differing):
        row = differing[0]
        raise InputError(
            f"The {role} {name!r} differs across units within a period: in "
            f"{timeline.name_of(row, with_unit=False)} it is both {values[row]:g} and "
            f"{shared[timeline.periods[row]]:g}. panel_projection is for a shock that all units "
            "share: pass that, and any unit-level part as exposure. For a shock of each unit's "
            "own, fit horizon h by iv('lead(y, h) ~ shock', data, unit=..., time=..., absorb=...)."
        )
    if selection.keep.any() and np.nanmin(shared) == np.nanmax(shared):
        raise InputError(f"The {role} {name!r} has no variation over time. Check the sample.")
    return values


def _exposure(selection: Selection, name: Any, has_time_effects: bool) -> np.ndarray:
    timeline = selection.timeline
    values = timeline.numbers(name)
    selection.require(values, name)
    if not has_time_effects or not selection.keep.any():
        return values
    if not len(by_period(values, timeline.periods).differing):
        raise InputError(
            f"The exposure {name!r} has no variation across units, so the time effects absorb "
            "it. Use one that differs between units, or leave it out for the mean response."
        )
    return values
