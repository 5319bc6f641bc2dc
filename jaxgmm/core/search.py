"""Global search: scan a fixed design of points, then polish the dips."""

from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.errors import SUCCESS
from jaxgmm.core.newton import Solution
from jaxgmm.core.parameters import Bounds, place

MOST_SCANNED = 10  # past this many dimensions no affordable scan is dense


class Design(NamedTuple):
    points: Array
    neighbours: Array  # the nearest other points of each
    starts: int  # how many dips to polish


def _spread(count: int, size: int) -> Array:
    """A low-discrepancy sequence in the unit cube: multiples of a generalised golden ratio."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (size + 1))
    steps = root ** -np.arange(1.0, size + 1)
    if size > 6:  # there its first few hundred points lie on a few lines
        return np.random.default_rng(size).random((count, size))
    return (0.5 + np.arange(1, count + 1)[:, None] * steps) % 1


def _effort(size: int) -> tuple[int, int]:
    """Points and starts."""
    return {1: (48, 4), 2: (160, 6), 3: (384, 12)}.get(
        size, (512, 16) if size <= MOST_SCANNED else (32, 2)
    )


@lru_cache
def box_design(size: int) -> Design:
    """Points in the unit cube."""
    count, starts = _effort(size)
    points = np.linspace(0, 1, count)[:, None] if size == 1 else _spread(count, size)
    distances = ((points[:, None] - points) ** 2).sum(-1)
    return Design(points, np.argsort(distances, kind="stable")[:, 1 : min(size, 5) + 2], starts)


@lru_cache
def sphere_design(size: int) -> Design:
    """Directions in size + 1 dimensions, of which opposite ones are the same."""
    count, starts = _effort(size)
    points = np.vectorize(NormalDist().inv_cdf)(_spread(count, size + 1))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return Design(points, np.argsort(-abs(points @ points.T))[:, 1 : min(size, 5) + 2], starts)


def finite_or_inf(values: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, np.inf)


def lowest(values: Array, count: int) -> tuple[Array, Array]:
    """The places of the lowest few values along the last axis, and which of them are finite."""
    xp, places, found = namespace(values), [], []
    index = xp.broadcast_to(xp.arange(values.shape[-1]), values.shape)
    for _ in range(count):
        places.append(values.argmin(-1))
        found.append(values.min(-1) < np.inf)
        values = xp.where(index == places[-1][..., None], np.inf, values)
    return xp.stack(places, -1), xp.stack(found, -1)


def dips(design: Design, points: Array, values: Array) -> Array:
    """The lowest points (batch, starts, size) that are no higher than their neighbours, or NaN."""
    xp, values = namespace(values), finite_or_inf(values)
    is_dip = values <= values[:, design.neighbours].min(-1)
    places, found = lowest(xp.where(is_dip, values, np.inf), design.starts)
    points = xp.broadcast_to(points, (len(values), *points.shape[-2:]))
    return xp.where(found[..., None], xp.take_along_axis(points, places[..., None], 1), np.nan)


def scan_points(anchors: Array, free: np.ndarray, box: Bounds) -> Array:
    """The design over the box, as (batch, scans, points, p), with the anchors' other parameters.

    Bounds may be so wide that values of the anchor's own size fall between two points. A second
    scan then covers those. Under a trace that cannot be known, so it is always made.
    """
    xp, design = namespace(anchors), box_design(len(free))
    centre = xp.clip(xp.nan_to_num(anchors[:, free]), box.lower[None, free], box.upper[None, free])
    reach = 3 * xp.where(centre == 0, 1.0, abs(centre))
    lower, upper = (xp.broadcast_to(end[free], centre.shape) for end in box)
    ranges = [(lower, upper)]
    spacing = (upper - lower) / len(design.points) ** (1 / len(free))
    if xp is not np or (spacing > reach / 2).any():
        ranges.append((xp.maximum(lower, centre - reach), xp.minimum(upper, centre + reach)))
    spread = xp.stack([a[:, None] + design.points[None] * (b - a)[:, None] for a, b in ranges], 1)
    every = xp.broadcast_to(anchors[:, None, None], (*spread.shape[:-1], anchors.shape[-1]))
    return place(every, free, spread)


def scan_dips(points: Array, values: Array, size: int) -> Array:
    """The dips (batch, starts, p) of each scan from `scan_points`."""
    batch, scans, count, params = points.shape
    flat = points.reshape(batch * scans, count, params), values.reshape(batch * scans, count)
    return dips(box_design(size), *flat).reshape(batch, -1, params)


def grouped(solution: Solution, batch: int) -> Solution:
    return Solution(*(part.reshape(batch, -1, *part.shape[1:]) for part in solution))


def best(solution: Solution) -> Solution:
    """The lowest of each group of starts. Among ties, the first that converged."""
    xp, values = namespace(solution.value), finite_or_inf(solution.value)
    floor = values.min(-1, keepdims=True)
    tied = values <= floor + 1e-10 * abs(floor) + 1e-18
    pick = xp.where(tied, xp.where(solution.status == SUCCESS, 0, 1), 2).argmin(-1)
    return Solution(*(part[xp.arange(len(pick)), pick] for part in solution))
