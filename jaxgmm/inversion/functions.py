"""The range of a function φ of the parameters over the region where Q is at most c."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.errors import SUCCESS, EstimationError
from jaxgmm.core.newton import newton
from jaxgmm.core.statistics import Procedure
from jaxgmm.inversion.sets import Inversion
from jaxgmm.inversion.surface import Surface

Smooth = Callable[[Array], tuple[Array, Array, Array]]  # points -> values, gradients, Hessians

_STARTS = 4
_ENDLESS = 1e6  # in units of φ's spread


def function_range(
    surface: Surface, function: Smooth, places: Sequence[int], test: Procedure, level: float
) -> tuple[list[tuple[float, float]], bool]:
    """The hull, and whether an end is infinite only because it met the edge of the search.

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
    points = points[surface.criterion.values(points) < critical * (1 - 1e-3)]
    if not len(points):
        points = surface.minima[surface.criterion.values(surface.minima) < critical]
    if not len(points):
        return [], False
    values, gradients, _ = function(points)
    if not np.isfinite(values).any():
        raise EstimationError(
            "The function is not finite anywhere in the confidence region. Check its domain."
        )
    points, values, gradients = (part[np.isfinite(values)] for part in (points, values, gradients))
    centre, used = values[0], gradients[0] != 0
    spread = np.sqrt(gradients[0, used] @ surface.cov[np.ix_(used, used)] @ gradients[0, used])
    if not 0 < spread < np.inf:
        spread = np.median(abs(values - centre)) or np.ptp(values) or 1.0
    ends = [
        _extreme(
            surface, function, points[np.argsort(-sign * values)], sign, centre, spread, critical
        )
        for sign in (-1.0, 1.0)
    ]
    return [(ends[0][0], ends[1][0])], ends[0][1] or ends[1][1]


def _extreme(
    surface: Surface,
    function: Smooth,
    ranked: Array,
    sign: float,
    centre: float,
    spread: float,
    critical: float,
) -> tuple[float, bool]:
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
    record = ranked[0]
    for weight in 10.0 ** -np.arange(1.5, 10):
        found = newton(barrier(weight), points, lower, upper, steps=100)
        points = found.params
        candidates = np.concatenate([record[None], points])
        record = candidates[gain(candidates).argmax()]
        if gain(record[None])[0] > _ENDLESS:
            return sign * np.inf, False
    best = gain(record[None])[0]
    at_edge = ((record <= surface.box.lower) | (record >= surface.box.upper)) & (
        (record > surface.bounds.lower) & (record < surface.bounds.upper)
    )
    if at_edge.any() or found.status[gain(points).argmax()] != SUCCESS:
        return sign * np.inf, True
    if surface.problem is None:
        # If the region goes on to infinity from here, φ has either settled or is endless too.
        farther = np.clip(surface.minima[0] + 1e3 * (record - surface.minima[0]), *surface.bounds)[
            None
        ]
        if (
            surface.criterion.values(farther)[0] <= critical * (1 + 1e-3)
            and gain(farther)[0] > best + 1e-2
        ):
            return sign * np.inf, False
    return float(centre + sign * best * spread), False


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]
