"""A panel's arrays, and an exact compression of a balanced one."""

from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.frames.columns import Table
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline


class PanelData(NamedTuple):
    timeline: Timeline
    selection: Selection
    outcome: Array
    exposures: Array  # a row of ones if there is none
    aggregates: Array  # the shock, then the instrument if any
    controls: Array
    effects: dict[Any, Array]


def compressed(data: PanelData) -> PanelData:
    """A balanced panel with few units that has the same sums of products over units, up to scale.

    Estimates, and scores summed by period, depend on nothing else. The cross-sections of T periods
    span about T dimensions however many units there are, so they are rotated into that many. The
    rotation keeps a vector of ones, and with it the time effects. Other panels come back unchanged.
    """
    timeline, units = data.timeline, data.timeline.width
    periods = timeline.periods[::units]
    if (
        set(data.effects) - {"unit", "time"}
        or units < 4 * len(periods)
        or len(periods) * units != timeline.n
        or (timeline.periods[units - 1 :: units] != periods).any()
        or (np.diff(periods) == 0).any()
    ):
        return data
    series = [data.outcome, *data.exposures, *data.aggregates, *data.controls]
    grids, blocks = [values.reshape(-1, units) for values in series], [np.ones((1, units))]
    absent = [np.isnan(grid[:, 0]) for grid in grids]
    for grid, gone in zip(grids, absent, strict=True):
        if (np.isnan(grid) != gone[:, None]).any():
            return data
        seen = grid[~gone] if gone.any() else grid
        is_aggregate, is_fixed = (seen == seen[:, :1]).all(), (seen == seen[:1]).all()
        blocks.append(seen[: 0 if is_aggregate else 1 if is_fixed else None])
    width = sum(map(len, blocks))
    if 2 * width > units:
        return data

    triangle: Array = np.linalg.qr(np.concatenate(blocks).T, mode="r")
    mirror = np.eye(width)[0] * -np.sign(triangle[0, 0]) + width**-0.5
    rotated = (triangle - np.outer(mirror, 2 * mirror @ triangle / (mirror @ mirror))).T
    parts = np.split(rotated * (width / units) ** 0.5, np.cumsum([len(b) for b in blocks[:-1]]))
    small = np.array([np.repeat(grid[:, :1], width, 1) for grid in grids])
    for values, part, gone in zip(small, parts[1:], absent, strict=True):
        if len(part):
            values[~gone] = part

    places = {"time": np.repeat(periods, width), "unit": np.tile(np.arange(width), len(periods))}
    line = Timeline(Table(places), "time", "unit")
    selection = data.selection.copy()
    selection.keep, selection.weight = np.repeat(selection.keep[::units], width), units / width
    ends = np.cumsum([1, len(data.exposures), len(data.aggregates)])
    outcome, *rest = np.split(small.reshape(len(small), -1), ends)
    effects = {name: places[name] for name in data.effects}
    return PanelData(line, selection, outcome[0], rest[0], rest[1], rest[2], effects)
