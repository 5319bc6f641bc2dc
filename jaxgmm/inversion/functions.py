"""The range of a function φ of the parameters over the region where Q is at most c."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.errors import NOT_CONVERGED, ON_EDGE, SUCCESS, EstimationError
from jaxgmm.core.newton import newton
from jaxgmm.core.statistics import Procedure
from jaxgmm.inversion.sets import Inversion
from jaxgmm.inversion.surface import Surface

Smooth = Callable[[Array], tuple[Array, Array, Array]]  # points -> values, gradients, Hessians

_STARTS = 4
_ENDLESS = 1e6  # in units of φ's spread


def function_range(
    surface: Surface, function: Smooth, places: Sequence[int], test: Procedure, level: float
) -> tuple[list[tuple[float, float]], list[int]]:
    """The hull, and the status of the search for each end.

    The profiles of the parameters that φ reads supply starts in every piece of the region. From
    them Newton's method follows a logarithmic barrier, so it never leaves the region.
    """
    inversions = [Inversion(surface, place, test, level) for place in places]
    critical = inversions[0].critical
    for inversion in inversions:
        pieces = np.clip(np.reshape(inversion.intervals, (-1, 2)), *inversion.finite_limits)
        if len(pieces):
            inversion.curve(np.linspace(pieces[:, 0], pieces[:, 1], 7).ravel())
    seen = [inversion.points for inversion in inversions if inversion.visited]
    points = np.concatenate([surface.minima, *(found.params for found in seen)])
    if np.isinf([end for one in inversions for end in np.ravel(one.intervals)]).any():
        # Far out, the region has arms in directions that no profile follows.
        around = surface.spread()
        points = np.concatenate([points, around[surface.criterion.values(around) < critical][:400]])
    points = points[surface.criterion.values(points) < critical * (1 - 1e-3)]
    if not len(points):
        points = surface.minima[surface.criterion.values(surface.minima) < critical]
    if not len(points):
        return [], []
    values, gradients, _ = function(points)
    if not np.isfinite(values).any():
        raise EstimationError(
            "The function is not finite anywhere in the confidence region. Check its domain."
        )
    points, values, gradients = (part[np.isfinite(values)] for part in (points, values, gradients))
    nearest = abs(values).argmin() if not (points[0] == surface.minima[0]).all() else 0
    centre, used = values[nearest], gradients[nearest] != 0
    slope = gradients[nearest, used]
    spread = np.sqrt(slope @ surface.cov[np.ix_(used, used)] @ slope)
    if not 0 < spread < np.inf:
        spread = np.median(abs(values - centre)) or np.ptp(values) or 1.0
    ends = [
        _extreme(
            surface, function, points[np.argsort(-sign * values)], sign, centre, spread, critical
        )
        for sign in (-1.0, 1.0)
    ]
    return [(ends[0][0], ends[1][0])], [ends[0][1], ends[1][1]]


def _extreme(
    surface: Surface,
    function: Smooth,
    ranked: Array,
    sign: float,
    centre: float,
    spread: float,
    critical: float,
) -> tuple[float, int]:
    """The largest value of sign * φ, with its sign restored."""

    def gain(points: Array) -> Array:
        return np.nan_to_num(sign * (function(points)[0] - centre) / spread, nan=-np.inf)

    def barrier(weight: float) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
        def derivatives(points: Array, _: Array) -> tuple[Array, Array, Array]:
            # asinh keeps a distant start, or a pole of φ, on the same scale as the barrier.
            value, slope, bend = (sign * part / spread for part in function(points))
            value = value - sign * centre / spread
            first = (1 + value**2) ** -0.5
            bend = first[:, None, None] * bend - (value * first**3)[:, None, None] * _outer(slope)
            q, q_slope, q_bend = surface.criterion.derivatives(points)
            room = critical - q
            q_slope = q_slope / room[:, None]
            return (
                30 - np.arcsinh(value) - weight * np.log(room),
                weight * q_slope - first[:, None] * slope,
                weight * (q_bend / room[:, None, None] + _outer(q_slope)) - bend,
            )

        return derivatives

    picks = np.unique(
        np.concatenate([[0, 1], np.linspace(0, len(ranked) - 1, _STARTS)]).astype(int)
    )
    points = ranked[picks[picks < len(ranked)]]
    lower, upper = (
        np.minimum(surface.box.lower, ranked.min(0)),
        np.maximum(surface.box.upper, ranked.max(0)),
    )
    record, gains = ranked[0], []
    for weight in 10.0 ** -np.arange(1.5, 10):
        found = newton(barrier(weight), points, lower, upper, steps=100)
        points = found.params
        candidates = np.concatenate([record[None], points])
        record = candidates[gain(candidates).argmax()]
        gains.append(best := gain(record[None])[0])
        if best > _ENDLESS and best * spread > 1e3 * abs(centre):
            return sign * np.inf, SUCCESS
    at_edge = ((record <= surface.box.lower) | (record >= surface.box.upper)) & (
        (record > surface.bounds.lower) & (record < surface.bounds.upper)
    )
    converged = found.status[gain(points).argmax()] == SUCCESS
    steep = (
        not converged
        and not abs(function(record[None])[1]).max() < 1e6 * abs(function(ranked[-1:])[1]).max()
    )
    if at_edge.any() or (not converged and (gains[-1] - gains[-3] > 0.1 or (steep and best > 10))):
        return sign * np.inf, ON_EDGE
    if surface.problem is None:
        # If the region goes on to infinity from here, φ has either settled or is endless too.
        farther = np.clip(surface.minima[0] + 1e3 * (record - surface.minima[0]), *surface.bounds)[
            None
        ]
        if (
            surface.criterion.values(farther)[0] <= critical * (1 + 1e-3)
            and gain(farther)[0] > best + 1e-2
        ):
            return sign * np.inf, SUCCESS
    return float(centre + sign * best * spread), SUCCESS if converged else NOT_CONVERGED


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]
