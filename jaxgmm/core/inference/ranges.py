"""The range of a function φ of the parameters over the region where Q is at most a cutoff.

The profiles of the parameters that φ reads supply starts in every piece of the region. From them
Newton's method follows a logarithmic barrier, so it never leaves the region.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxgmm.core.backend import Array, Places
from jaxgmm.core.backend.arrays import outer
from jaxgmm.core.errors import NOT_CONVERGED, ON_EDGE, SUCCESS, EstimationError
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.inversion import Inversion, inversion_of
from jaxgmm.core.inference.surface import Surface
from jaxgmm.core.solvers.bounds import on_edge
from jaxgmm.core.solvers.intervals import Intervals
from jaxgmm.core.solvers.newton import Objective, newton
from jaxgmm.core.solvers.solution import Derivatives

Smooth: TypeAlias = Callable[[Array], Derivatives]  # φ at points (batch, p)

_POINTS_IN_A_PIECE = 7
_MOST_FAR_POINTS = 400
_STARTS = 4
_MARGIN = 1e-3  # of the cutoff: a barrier cannot start nearer to the region's edge
_BARRIER_WEIGHTS = 10.0 ** -np.arange(1.5, 10)
_MOST_STEPS = 100  # for each weight
_OFFSET = 30  # keeps the barrier's objective from zero, as Newton's tolerances are relative
_FARTHER = 1e3  # times a point's distance from the CUE, to see whether the region goes on
_POLE = 1e6  # times φ's slope at the other end
# Gains, in units of φ's spread.
_ENDLESS = 1e6  # a gain that is infinity, if it also dwarfs φ's own size
_DWARFS = 1e3
_STILL_GROWING = 0.1  # over the last two weights
_LARGE = 10
_NOTICEABLE = 1e-2


class Range(NamedTuple):
    intervals: Intervals  # the hull, or nothing
    statuses: list[int]  # of the search for each end
    reached: Array  # (ends, p): where its finite ends are, or the CUE if it is empty
    shadows: list[Inversion]  # the sets of the parameters that φ reads


class _End(NamedTuple):
    value: float
    status: int
    point: Array


def function_range(
    surface: Surface, function: Smooth, places: Places, test: RobustTest, level: float
) -> Range:
    shadows = [inversion_of(surface, place, test, level) for place in places.tolist()]
    points = _points_inside(surface, shadows, test.cutoff(level))
    if not len(points):
        return Range([], [], surface.cue[None], shadows)
    values, gradients, _ = function(points)
    finite = np.isfinite(values)
    if not finite.any():
        raise EstimationError(
            "The function is not finite anywhere in the confidence region. Check its domain."
        )
    points = points[finite]
    values = values[finite]
    typical = 0 if (points[0] == surface.cue).all() else int(np.abs(values).argmin())
    centre = float(values[typical])
    spread = delta_error(gradients[finite][typical], surface.cue_cov)
    if not 0 < spread < np.inf:
        spread = float(np.median(np.abs(values - centre)) or np.ptp(values) or 1.0)

    ends = []
    for sign in (-1.0, 1.0):
        climb = _Climb(surface, function, test.cutoff(level), centre, sign * spread)
        ends.append(climb.end(points[np.argsort(-sign * values)]))
    low, high = ends
    reached = np.reshape([end.point for end in ends if np.isfinite(end.value)], (-1, surface.size))
    return Range([(low.value, high.value)], [low.status, high.status], reached, shadows)


def delta_error(gradient: Array, cov: Array) -> float:
    """By the delta method. A parameter that φ does not read may have an infinite variance."""
    used = np.flatnonzero(gradient)
    return float(np.sqrt(gradient[used] @ cov[np.ix_(used, used)] @ gradient[used]))


def _points_inside(surface: Surface, shadows: list[Inversion], cutoff: float) -> Array:
    values_at = surface.criterion.values
    wells = surface.wells.params
    candidates = [wells]
    is_unbounded = False
    for shadow in shadows:
        is_unbounded |= bool(np.isinf(shadow.intervals).any())
        if shadow.intervals:
            low, high = np.clip(shadow.intervals, *shadow.axis.value(shadow.axis.ends)).T
            shadow.curve(np.linspace(low, high, _POINTS_IN_A_PIECE).ravel())
        candidates.append(shadow.visited.params)
    if is_unbounded:  # far out, the region has arms in directions that no profile follows
        around = surface.spread()
        candidates.append(around[values_at(around) < cutoff][:_MOST_FAR_POINTS])
    points = np.concatenate(candidates)
    points = points[values_at(points) < cutoff * (1 - _MARGIN)]
    return points if len(points) else wells[values_at(wells) < cutoff]


@dataclass(frozen=True)
class _Climb:
    """The search for one end: the largest gain, (φ - centre) / unit."""

    surface: Surface
    function: Smooth
    cutoff: float
    centre: float
    unit: float  # φ's spread, negative for the lower end

    def end(self, ranked: Array) -> _End:
        """From points of the region, the most promising first."""
        box = self.surface.steps.box
        lower = np.minimum(box.lower, ranked.min(0))
        upper = np.maximum(box.upper, ranked.max(0))
        picks = np.unique([0, 1, *np.linspace(0, len(ranked) - 1, _STARTS).astype(int)])
        points = ranked[picks[picks < len(ranked)]]
        record = ranked[0]
        gains = []
        for weight in _BARRIER_WEIGHTS:
            found = newton(self._barrier(weight), points, lower, upper, steps=_MOST_STEPS)
            points = found.params
            candidates = np.concatenate([record[None], points])
            record = candidates[self._gain(candidates).argmax()]
            gains.append(float(self._gain(record[None])[0]))
            if gains[-1] > max(_ENDLESS, _DWARFS * np.abs(self.centre / self.unit)):
                return _End(self.unit * np.inf, SUCCESS, record)

        converged = found.status[self._gain(points).argmax()] == SUCCESS
        escapes = not converged and self._is_escaping(gains, record, ranked[-1])
        if escapes or on_edge(record, box, self.surface.bounds).any():
            return _End(self.unit * np.inf, ON_EDGE, record)
        if not self.surface.is_boxed and self._goes_on(record, gains[-1]):
            return _End(self.unit * np.inf, SUCCESS, record)
        status = SUCCESS if converged else NOT_CONVERGED
        return _End(float(self.function(record[None]).value[0]), status, record)

    def _gain(self, points: Array) -> Array:
        gain = (self.function(points).value - self.centre) / self.unit
        return np.asarray(np.nan_to_num(gain, nan=-np.inf))

    def _is_escaping(self, gains: list[float], record: Array, worst: Array) -> bool:
        """Whether a search that did not converge was still growing, or had met a pole."""
        slopes = np.abs(self.function(np.array([record, worst])).gradient).max(1)
        at_pole = not slopes[0] < _POLE * slopes[1] and gains[-1] > _LARGE
        return gains[-1] - gains[-3] > _STILL_GROWING or at_pole

    def _goes_on(self, record: Array, gain: float) -> bool:
        """If the region reaches infinity from here, φ has either settled or is endless too."""
        cue = self.surface.cue
        farther = self.surface.bounds.clip(cue + _FARTHER * (record - cue))[None]
        is_inside = self.surface.criterion.values(farther)[0] <= self.cutoff * (1 + _MARGIN)
        return bool(is_inside and self._gain(farther)[0] > gain + _NOTICEABLE)

    def _barrier(self, weight: float) -> Objective:
        def objective(points: Array, _: Array) -> Derivatives:
            gain = self._squashed_gain(points)
            q = self.surface.criterion.derivatives(points)
            room = self.cutoff - q.value
            push = q.gradient / room[:, None]
            stiffness = q.hessian / room[:, None, None] + outer(push)
            return Derivatives(
                _OFFSET - gain.value - weight * np.log(room),
                weight * push - gain.gradient,
                weight * stiffness - gain.hessian,
            )

        return objective

    def _squashed_gain(self, points: Array) -> Derivatives:
        """asinh keeps a distant start, or a pole of φ, on the same scale as the barrier."""
        phi = self.function(points)
        gain = (phi.value - self.centre) / self.unit
        slope = phi.gradient / self.unit
        first = (1 + gain**2) ** -0.5
        second = -gain * first**3
        hessian = first[:, None, None] * phi.hessian / self.unit
        hessian = hessian + second[:, None, None] * outer(slope)
        return Derivatives(np.arcsinh(gain), first[:, None] * slope, hessian)
