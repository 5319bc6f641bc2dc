"""The range of a function φ of the parameters over the region where Q is at most a cutoff.

The profiles of the parameters that φ reads supply starts in every piece of the region. From them
the criterion's `Climb` finds each end. The range is reported as its hull.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.errors import EstimationError
from jaxgmm.core.estimators.estimation import is_boxed
from jaxgmm.core.inference.interface import AndersonRubin
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.inference.sets import Inversion, invert
from jaxgmm.core.solvers.climbs import BARRIER_MARGIN, AcceptedRegion, Smooth, delta_error
from jaxgmm.core.solvers.roots import Intervals

# Shares of the way across a piece. A pole near an end may leave little room beyond it.
_SHARES_OF_A_PIECE = np.array([0.002, 1 / 6, 1 / 3, 1 / 2, 2 / 3, 5 / 6, 0.998])
_MOST_FAR_POINTS = 400


class Range(NamedTuple):
    intervals: Intervals  # the hull, or nothing
    statuses: list[int]  # of the search for each end
    reached: Array  # (ends, p): where its finite ends are, or the CUE if it is empty
    shadows: list[Inversion]  # the sets of the parameters that φ reads
    wald: tuple[float, float]  # φ at the CUE, and its standard error
    limits: tuple[float, float] | None  # of φ over the search's box, if there is one


def function_range(
    profiled: ProfiledCriterion,
    function: Smooth,
    indices: Indices,
    test: AndersonRubin,
    level: float,
) -> Range:
    shadows = [invert(profiled, index, test, level) for index in indices.tolist()]
    intervals, statuses, reached = _hull(profiled, function, shadows)
    at_cue = function(profiled.cue[None])
    wald = float(at_cue.value[0]), delta_error(at_cue.gradient[0], profiled.cue_cov)
    limits = None
    if is_boxed(profiled.criterion):
        spread = profiled.criterion.spread(profiled.estimation)
        seen = np.concatenate([function(spread).value, np.ravel(intervals), at_cue.value])
        seen = seen[np.isfinite(seen)]
        limits = float(seen.min()), float(seen.max())
    return Range(intervals, statuses, reached, shadows, wald, limits)


def _hull(
    profiled: ProfiledCriterion, function: Smooth, shadows: list[Inversion]
) -> tuple[Intervals, list[int], Array]:
    """The first three fields of a `Range`."""
    points = _points_inside(profiled, shadows, shadows[0].cutoff)
    if not len(points):
        return [], [], profiled.cue[None]
    values, gradients, _ = function(points)
    finite = np.isfinite(values)
    if not finite.any():
        raise EstimationError(
            "The function is not finite anywhere in the confidence region. Check its domain."
        )
    points = points[finite]
    values = values[finite]
    typical = 0 if (points[0] == profiled.cue).all() else int(np.abs(values).argmin())
    centre = float(values[typical])
    spread = delta_error(gradients[finite][typical], profiled.cue_cov)
    if not 0 < spread < np.inf:
        spread = float(np.median(np.abs(values - centre)) or np.ptp(values) or 1.0)

    region = _region(profiled, shadows)
    climbs = [profiled.criterion.climb(region, function, centre, sign * spread) for sign in (-1, 1)]
    low, high = ends = [climb.end(points) for climb in climbs]
    # No climb crosses a pole, at which φ may change its sign.
    is_open = np.isfinite([low.value, high.value]).any()
    pairs = zip(climbs, ends, strict=True)
    if is_open and any(climb.has_pole_with_two_sides(points, end) for climb, end in pairs):
        return [(-np.inf, np.inf)], [], np.empty((0, profiled.size))
    reached = np.reshape([end.point for end in ends if np.isfinite(end.value)], (-1, profiled.size))
    return [(low.value, high.value)], [low.status, high.status], reached


def _region(profiled: ProfiledCriterion, shadows: list[Inversion]) -> AcceptedRegion:
    criterion = profiled.criterion
    unbounded = [shadow for shadow in shadows if np.isinf(shadow.intervals).any()]

    def is_far(point: Array) -> bool:
        return any(each.axis.is_far(each.axis.coordinate(point[each.index])) for each in unbounded)

    def piece_of(points: Array) -> Array:
        """In each parameter's set."""
        return np.column_stack(
            [np.searchsorted(_gaps(each), points[:, each.index]) for each in shadows]
        )

    return AcceptedRegion(
        values=criterion.values,
        derivatives=criterion.derivatives,
        cutoff=shadows[0].cutoff,
        cue=profiled.cue,
        cov=profiled.cue_cov,
        bounds=profiled.bounds,
        box=profiled.estimation.box,
        is_boxed=is_boxed(criterion),
        is_far=is_far,
        piece_of=piece_of,
    )


def _gaps(shadow: Inversion) -> Array:
    """The middle of each, between the pieces of a set."""
    return np.ravel(shadow.intervals)[1:-1].reshape(-1, 2).mean(1)


def _points_inside(profiled: ProfiledCriterion, shadows: list[Inversion], cutoff: float) -> Array:
    values_at = profiled.criterion.values
    minima = profiled.minima.params
    candidates = [minima]
    is_unbounded = False
    for shadow in shadows:
        is_unbounded |= bool(np.isinf(shadow.intervals).any())
        if shadow.intervals:
            low, high = np.clip(shadow.intervals, *shadow.axis.value(shadow.axis.ends)).T
            shadow.curve((low + np.outer(_SHARES_OF_A_PIECE, high - low)).ravel())
        candidates.append(shadow.visited.params)
    if is_unbounded:  # far out, the region has arms in directions that no profile follows
        around = profiled.criterion.spread(profiled.estimation)
        candidates.append(around[values_at(around) < cutoff][:_MOST_FAR_POINTS])
    points = np.concatenate(candidates)
    points = points[values_at(points) < cutoff * (1 - BARRIER_MARGIN)]
    return points if len(points) else minima[values_at(minima) < cutoff]
