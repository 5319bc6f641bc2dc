"""The first half of a global search: evaluate a fixed pattern of points, and pick its minima.

A point of a scan is a minimum if it is no higher than its neighbours. The lowest few become the
starts of Newton's method. With one parameter, `line_starts` keeps fewer and nearer ones, because a
compiled batch pays for each step of its slowest member.
"""

from collections.abc import Callable
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, backend_of, namespace, with_entries
from jaxgmm.core.solvers.solution import Bounds, finite_or_inf

MOST_SCANNED = 10  # past this many dimensions no affordable scan is dense
_MOST_NEIGHBOURS = 6  # that a minimum must be no higher than
_MOST_GOLDEN = 6  # in more dimensions the sequence's first few hundred points lie on a few lines
_ON_FACES = 0.3  # about this share of a cube's points are moved out to its faces
_FINER = 2  # times as dense along a typical axis, or that scan would only repeat the first
_REPULSIONS = 40
_SCAN_REACH = 3  # times a value's own size: the reach of a scan around it

# On the χ² scale: where a scan rises less than this to both neighbours, it hides no narrow minimum.
_RESOLVED = 1.0
_DEPTH = 4  # times that rise. Between its points a convex minimum falls by at most the rise.


class Pattern(NamedTuple):
    points: np.ndarray  # (count, size)
    neighbours: Indices  # (count, few): the nearest other points of each
    starts: int  # how many minima to polish


class _ScanSize(NamedTuple):
    points: int
    starts: int


def _effort(size: int) -> _ScanSize:
    """By dimension. benchmarks/search.py counts the minima that these miss."""
    if size > MOST_SCANNED:
        return _ScanSize(32, 2)
    few = {1: _ScanSize(48, 4), 2: _ScanSize(160, 6), 3: _ScanSize(384, 12)}
    return few.get(size, _ScanSize(512, 16))


def _even_points(count: int, size: int) -> np.ndarray:
    """A low-discrepancy sequence in the unit cube: multiples of a generalised golden ratio."""
    if size > _MOST_GOLDEN:
        return np.random.default_rng(size).random((count, size))
    ratio = 2.0
    for _ in range(60):  # converges to the root of x^(size + 1) = x + 1
        ratio = (1 + ratio) ** (1 / (size + 1))
    steps = ratio ** -np.arange(1.0, size + 1)
    return (0.5 + np.arange(1, count + 1)[:, None] * steps) % 1


def _nearest(order: Indices, size: int) -> Indices:
    return order[:, 1 : 1 + min(size + 1, _MOST_NEIGHBOURS)]


@lru_cache
def cube_pattern(size: int) -> Pattern:
    """Points in the unit cube."""
    count, starts = _effort(size)
    points = np.linspace(0, 1, count)[:, None] if size == 1 else _even_points(count, size)
    distances = ((points[:, None] - points) ** 2).sum(-1)
    if size > 1:  # a weakly identified model's minima are often on a face
        points = np.clip(0.5 + (points - 0.5) / (1 - _ON_FACES / size), 0, 1)
    return Pattern(points, _nearest(np.argsort(distances, kind="stable"), size), starts)


@lru_cache
def sphere_pattern(size: int) -> Pattern:
    """Directions in size + 1 dimensions, of which opposite ones are the same."""
    count, starts = _effort(size)
    points = np.vectorize(NormalDist().inv_cdf)(_even_points(count, size + 1))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return Pattern(points, _nearest(np.argsort(-abs(points @ points.T)), size), starts)


@lru_cache
def even_directions(count: int, size: int) -> np.ndarray:
    """Unit vectors (count, size) that have repelled one another, for averages over the sphere."""
    directions = np.random.RandomState(0).standard_normal((count, size))  # its stream is frozen
    sharpness = min(4, 8 / size**0.5)  # of the force, against the cosines' spread
    for _ in range(_REPULSIONS):
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        forces = np.exp(sharpness * directions @ directions.T) * (1 - np.eye(count))
        crowd = forces @ directions / forces.sum(1, keepdims=True)
        directions -= crowd - (crowd * directions).sum(1, keepdims=True) * directions
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def lowest(values: Array, count: int) -> tuple[Array, Array]:
    """The indices of the lowest few values along the last axis, and which of them are finite.

    For so few, repeated passes compile and run faster than a sort.
    """
    xp = namespace(values)
    index = xp.broadcast_to(xp.arange(values.shape[-1]), values.shape)
    indices = []
    finite = []
    for _ in range(count):
        indices.append(values.argmin(-1))
        finite.append(values.min(-1) < np.inf)
        values = xp.where(index == indices[-1][..., None], np.inf, values)
    return xp.stack(indices, -1), xp.stack(finite, -1)


def lowest_points(points: Array, values: Callable[[Array], Array], count: int) -> Array:
    """So many of some points (many, p), in their order."""
    if len(points) <= count:
        return points
    xp = namespace(points)
    return points[xp.sort(xp.argsort(finite_or_inf(values(points)))[:count])]


def scan_minima(pattern: Pattern, points: Array, values: Array) -> Array:
    """The lowest points (batch, starts, p) that are no higher than their neighbours, or NaN."""
    xp = namespace(values)
    values = finite_or_inf(values)
    is_minimum = values <= values[:, pattern.neighbours].min(-1)
    indices, found = lowest(xp.where(is_minimum, values, np.inf), pattern.starts)
    points = xp.broadcast_to(points, (len(values), *points.shape[-2:]))
    return xp.where(found[..., None], xp.take_along_axis(points, indices[..., None], 1), np.nan)


def nearby(values: Array) -> Array:
    """How far from each value other values of its own size lie."""
    return _SCAN_REACH * namespace(values).where(values == 0, 1.0, abs(values))


def box_points(anchors: Array, free: Indices, box: Bounds) -> Array:
    """The pattern over a box, as (batch, scans, points, p), with the anchors' other entries.

    A box may be so wide that values of the anchor's own size fall between two points. A second
    scan then covers those. Under a trace it is always there, and NaN if it is not needed.
    """
    backend = backend_of(anchors)
    xp = backend.xp
    pattern = cube_pattern(len(free))
    centre = box.clip(xp.nan_to_num(anchors))[:, free]
    reach = nearby(centre)
    lower = xp.broadcast_to(box.lower[free], centre.shape)
    upper = xp.broadcast_to(box.upper[free], centre.shape)

    def over(low: Array, high: Array) -> Array:
        return low[:, None] + pattern.points[None] * (high - low)[:, None]

    scans = [over(lower, upper)]
    spacing = (upper - lower) / len(pattern.points) ** (1 / len(free))
    low = xp.maximum(lower, centre - reach)
    high = xp.minimum(upper, centre + reach)
    is_finer = xp.log((upper - lower) / (high - low)).mean(-1) > np.log(_FINER)
    is_needed = (is_finer & (spacing > reach / 2).any(-1)).any()
    if backend.possibly(is_needed):
        scans.append(xp.where(is_needed, over(low, high), np.nan))
    moved = xp.stack(scans, 1)
    copies = xp.broadcast_to(anchors[:, None, None], (*moved.shape[:-1], anchors.shape[-1]))
    return with_entries(copies, free, moved)


def box_minima(points: Array, values: Array, free: Indices) -> Array:
    """The minima (batch, starts, p) of each scan from `box_points`."""
    batch, scans, count, size = points.shape
    found = scan_minima(
        cube_pattern(len(free)),
        points.reshape(batch * scans, count, size),
        values.reshape(batch * scans, count),
    )
    return found.reshape(batch, -1, size)


def line_starts(points: Array, values: Array, free: Indices, low: float) -> Array:
    """(batch, starts, p), with NaN for none, from points (batch, scans, count + 1, p).

    Each scan is even, but for its last point: a guess, which may be in a narrow basin that it
    passes over. A faint minimum may be all that shows of such a basin, so none is left out unless a
    value is `low`.
    """
    xp = namespace(values)
    values = finite_or_inf(values)
    floor = values.min((1, 2), keepdims=True)
    is_low = floor <= low
    guess = _if_minimum(
        points[:, 0, -1], values[:, 0, -1], points[:, :, :-1], values[..., :-1], free
    )
    guess = xp.where(is_low[:, 0], guess, points[:, 0, -1])
    found = _vertices(points[:, :, :-1], values[..., :-1], xp.where(is_low, floor, np.inf), free)
    return xp.concatenate([found.reshape(len(points), -1, points.shape[-1]), guess[:, None]], 1)


def _vertices(points: Array, values: Array, floor: Array, free: Indices) -> Array:
    """Of the parabolas through the minima that could go below `floor`."""
    xp = namespace(values)
    count = values.shape[-1]
    index = np.arange(count)
    is_inner = (index > 0) & (index < count - 1)
    left = values[..., abs(index - 1)]
    right = values[..., count - 1 - abs(count - 2 - index)]
    rise = xp.maximum(left, right) - values
    is_minimum = values <= xp.minimum(left, right)
    is_beaten = (rise < _RESOLVED) & (values - _DEPTH * rise > floor)
    indices, found = lowest(
        xp.where(is_minimum & ~is_beaten, values, np.inf), cube_pattern(1).starts
    )

    shifts = xp.nan_to_num((left - right) / (2 * (left + right - 2 * values)), posinf=0, neginf=0)
    positions = points[..., free[0]]
    spacing = positions[..., 1:2] - positions[..., :1]
    positions = positions + xp.where(is_inner[None, None], spacing * shifts, 0.0)
    chosen = xp.where(found, xp.take_along_axis(positions, indices, -1), np.nan)
    return with_entries(points[:, :, : indices.shape[-1]], free, chosen[..., None])


def _if_minimum(guess: Array, value: Array, points: Array, values: Array, free: Indices) -> Array:
    """The guess (batch, p), or NaN if a scan has a lower point beside it."""
    xp = namespace(values)
    positions = points[..., free[0]]
    spacing = positions[..., 1:2] - positions[..., :1]
    is_beside = xp.abs(positions - guess[:, None, free]) <= spacing
    is_higher = (is_beside & (values <= value[:, None, None])).any((1, 2))
    return xp.where(is_higher[:, None], np.nan, guess)
