"""The starts that are worth polishing after dense scans of one parameter, for the lowest minimum.

A compiled batch pays for each Newton step of its slowest member, so these are few and near.
"""

import numpy as np

from jaxgmm.core.backend import Array, Indices, namespace, with_entries
from jaxgmm.core.solvers.scans import cube_pattern, lowest
from jaxgmm.core.solvers.solution import finite_or_inf

_RESOLVED = 1.0  # on the χ² scale: a dip that rises less to its neighbours hides no narrow well
_DEPTH = 4  # times that rise. A convex dip goes down by at most once as much between its points.


def line_starts(points: Array, values: Array, free: Indices, low: float) -> Array:
    """(batch, starts, p), with NaN for none, from points (batch, scans, count + 1, p).

    Each scan is even, but for its last point: a guess, which may be in a well that it passes over.
    A faint dip may be all that shows of such a well, so none is left out unless a value is `low`.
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
    """Of the parabolas through the dips that could go below `floor`."""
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
