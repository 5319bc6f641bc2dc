"""From a frame to the series of a panel projection.

Estimates, and scores summed by period, depend only on sums of products. In a balanced panel the
cross-sections of T periods span about T dimensions however many units there are, so `compressed`
rotates them into that many. The rotation keeps a vector of ones, and with it the time effects.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Indices
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.errors import InputError
from jaxgmm.frames.columns import Table, names_of
from jaxgmm.frames.covariates import by_period
from jaxgmm.frames.labels import check_not_merged
from jaxgmm.frames.timeline import Selection, Timeline, check_varies, without_level
from jaxgmm.models.projections.responses import read_states

_UNITS_PER_PERIOD = 4  # with fewer, the rotation costs more than it saves
_LEAST_SAVING = 2  # the factor by which the units must shrink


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
            "own, use local_projection with unit=, time= and absorb=."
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


def compressed(data: PanelData) -> PanelData:
    """Any other panel comes back unchanged."""
    units = data.timeline.width
    periods = data.timeline.periods[::units]
    if set(data.effects) - {"unit", "time"} or units < _UNITS_PER_PERIOD * len(periods):
        return data
    if data.selection.weights is not None or not _is_balanced(data.timeline):
        return data
    states = data.states.reshape(len(data.states), -1, units)
    if not np.array_equal(states, np.broadcast_to(states[..., :1], states.shape), equal_nan=True):
        return data
    series = [data.outcome, *data.exposures, *data.aggregates, *data.controls]
    small = _rotated([values.reshape(-1, units) for values in series])
    if small is None:
        return data

    width = small.shape[-1]
    codes = {"time": np.repeat(periods, width), "unit": np.tile(np.arange(width), len(periods))}
    selection = data.selection.copy()
    selection.keep = np.repeat(selection.keep[::units], width)
    selection.weight = units / width
    ends = np.cumsum([1, len(data.exposures), len(data.aggregates)])
    outcome, exposures, aggregates, controls = np.split(small.reshape(len(small), -1), ends)
    timeline = Timeline(Table(codes), "time", "unit")
    effects = {name: codes[name] for name in data.effects}
    shared = np.repeat(states[..., 0], width, -1)
    return PanelData(
        timeline,
        selection,
        outcome[0],
        exposures,
        aggregates,
        controls,
        data.sources,
        effects,
        shared,
    )


def _is_balanced(timeline: Timeline) -> bool:
    """The rows are sorted and unique, so it is enough that each block of units is one period."""
    units = timeline.width
    if timeline.n % units:
        return False
    return bool((timeline.periods[::units] == timeline.periods[units - 1 :: units]).all())


def _rotated(grids: list[np.ndarray]) -> np.ndarray | None:
    """From (periods, units) each to (series, periods, fewer units), or None if that cannot be."""
    units = grids[0].shape[1]
    present = [~np.isnan(grid[:, 0]) for grid in grids]
    blocks = [np.ones((1, units))]
    for grid, seen in zip(grids, present, strict=True):
        if (np.isnan(grid) == seen[:, None]).any():  # a period is missing for some units only
            return None
        blocks.append(_cross_sections(grid if seen.all() else grid[seen]))
    width = sum(map(len, blocks))
    if _LEAST_SAVING * width > units:
        return None

    rows = np.concatenate(blocks)
    triangle = orthonormalize(rows)[1]
    if not np.diag(triangle).all():  # this is slower, and keeps what little is left of a row
        triangle = np.asarray(np.linalg.qr(rows.T, mode="r"))
    # The ones now lie along the first axis. This reflection makes them constant again.
    mirror = np.eye(width)[0] * -np.sign(triangle[0, 0]) + width**-0.5
    reflected = triangle - np.outer(mirror, 2 * mirror @ triangle / (mirror @ mirror))
    ends = np.cumsum([len(block) for block in blocks[:-1]])
    _, *parts = np.split(reflected.T * (width / units) ** 0.5, ends)
    small = np.array([np.repeat(grid[:, :1], width, 1) for grid in grids])
    for values, part, seen in zip(small, parts, present, strict=True):
        if len(part):
            values[seen] = part
    return small


def _cross_sections(grid: np.ndarray) -> np.ndarray:
    """Those that add a dimension: none for an aggregate series, and one for a fixed trait."""
    if (grid == grid[:, :1]).all():
        return grid[:0]
    return grid[:1] if (grid == grid[:1]).all() else grid
