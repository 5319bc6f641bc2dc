"""A balanced panel as one with few units that has the same sums of products, up to scale.

Estimates, and scores summed by period, depend on nothing else. The cross-sections of T periods span
about T dimensions however many units there are, so they are rotated into that many. The rotation
keeps a vector of ones, and with it the time effects.
"""

import numpy as np

from jaxgmm.frames.columns import Table
from jaxgmm.frames.timeline import Timeline
from jaxgmm.models.projections.panel_data import PanelData

_UNITS_PER_PERIOD = 4  # with fewer, the rotation costs more than it saves
_LEAST_SAVING = 2  # the factor by which the units must shrink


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

    triangle = np.asarray(np.linalg.qr(np.concatenate(blocks).T, mode="r"))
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
