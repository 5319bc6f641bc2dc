"""The largest value of a function φ over the region where Q is at most a cutoff.

A climb sets out from points in every piece of the region, and never leaves it. Newton's method
follows a logarithmic barrier. Where Q is a staircase, a random search keeps the points that stay
inside.

An end is infinite only for a reason that can be seen: φ has a pole in the region, or grows where
the region or the search has no end. A large value alone shows nothing, since φ may just be steep.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.arrays import outer
from jaxgmm.core.errors import NOT_CONVERGED, ON_EDGE, SUCCESS
from jaxgmm.core.solvers.newton import Objective, newton
from jaxgmm.core.solvers.solution import Bounds, Derivatives, on_edge

Smooth: TypeAlias = Callable[[Array], Derivatives]  # a function at points (batch, p)

_CLIMB_STARTS = 4
BARRIER_MARGIN = 1e-3  # of the cutoff: a barrier cannot start nearer to the region's edge
_BARRIER_WEIGHTS = 10.0 ** -np.arange(1.5, 10)
_MOST_BARRIER_STEPS = 100  # for each weight
_EDGE_HALVINGS = 40
_OFFSET = 30  # keeps the barrier's objective from zero, as Newton's tolerances are relative
_FARTHER = 1e3  # times a point's distance from the CUE, to see whether the region goes on
_AT_POLE = 1e-10  # standard errors, in which φ doubles
_LEAST_SPREAD = 1e-3  # of φ's size, or of its first spread if that is smaller
_OVERFLOW = 1e150  # past this, φ's derivatives cannot be squared
# Gains, in units of φ's spread.
_ENDLESS = 1e6  # where the region has no end
_LARGE = 10
_NOTICEABLE_GAIN = 1e-2
_STILL_GROWING = 0.1  # of the gain's asinh, over the last two weights
_AS_A_POLE = 1e3  # that a random search reaches

_RANDOM_ROUNDS = 30
_RANDOM_POINTS = 128  # in a round
_LEADERS = 8  # the points with the largest gain, around which those are drawn


class AcceptedRegion(NamedTuple):
    values: Callable[[Array], Array]  # Q at points (batch, p)
    derivatives: Smooth  # of Q
    cutoff: float
    cue: Array  # (p,)
    cov: Array  # of the CUE
    bounds: Bounds  # the user's
    box: Bounds  # of the search
    is_boxed: bool  # whether nothing beyond the box can be seen
    is_far: Callable[[Array], bool]  # whether a point (p,) is far out on an unbounded set's axis
    piece_of: Callable[[Array], Array]  # a row of labels for each point, the same within a piece

    def first_in_each_piece(self, points: Array) -> Array:
        return np.unique(self.piece_of(points), axis=0, return_index=True)[1]


class RangeEnd(NamedTuple):
    value: float
    status: int
    point: Array


@dataclass(frozen=True)
class Climb(ABC):
    """The search for one end: the largest gain, (φ - centre) / unit."""

    region: AcceptedRegion
    function: Smooth
    centre: float
    unit: float  # φ's spread, negative for the lower end

    @abstractmethod
    def end(self, inside: Array) -> RangeEnd:
        """From some points of the region."""

    @abstractmethod
    def has_pole_with_two_sides(self, inside: Array, end: RangeEnd) -> bool:
        """Whether the climb to `end` was heading for a pole past which φ has the other sign."""

    def _gain(self, points: Array) -> Array:
        gain = (self.function(points).value - self.centre) / self.unit
        return np.where(np.isnan(gain), -np.inf, gain)


class BarrierClimb(Climb):
    def end(self, inside: Array) -> RangeEnd:
        ranked = inside[np.argsort(-self._gain(inside))]
        box = self.region.box
        lower = np.minimum(box.lower, ranked.min(0))
        upper = np.maximum(box.upper, ranked.max(0))
        spread = np.linspace(0, len(ranked) - 1, _CLIMB_STARTS).astype(int)
        picks = np.unique([1, *spread, *self.region.first_in_each_piece(ranked)])
        points = ranked[picks[picks < len(ranked)]]
        record = ranked[0]
        climb = self
        gains = []
        for weight in _BARRIER_WEIGHTS:
            found = newton(climb._barrier(weight), points, lower, upper, steps=_MOST_BARRIER_STEPS)
            points = found.params
            candidates = np.concatenate([record[None], points])
            record = candidates[climb._gain(candidates).argmax()]
            gains.append(float(self._gain(record[None])[0]))
            if self._is_endless(record, gains[-1]):
                return RangeEnd(self.unit * np.inf, SUCCESS, record)
            climb = self._rescaled_at(record)

        converged = found.status[climb._gain(points).argmax()] == SUCCESS
        escapes = not converged and np.arcsinh(gains[-1]) - np.arcsinh(gains[-3]) > _STILL_GROWING
        if escapes or on_edge(record, box, self.region.bounds).any():
            return RangeEnd(self.unit * np.inf, ON_EDGE, record)
        if self._goes_on(record, gains[-1]):
            return RangeEnd(self.unit * np.inf, SUCCESS, record)
        status = SUCCESS if converged else NOT_CONVERGED
        return RangeEnd(float(self.function(record[None]).value[0]), status, record)

    def has_pole_with_two_sides(self, inside: Array, end: RangeEnd) -> bool:
        """-1 / gain is smooth through such a pole, so a climb on that goes through it."""
        start = inside[self._gain(inside).argmax()]
        if not (self._gain(end.point[None])[0] > _LARGE and self._gain(start[None])[0] > 0):
            return False
        reciprocal = replace(self, function=self._reciprocal, centre=0.0, unit=1.0)
        box = self.region.box
        for weight in _BARRIER_WEIGHTS:
            barrier = reciprocal._barrier(weight)
            (ahead,) = newton(
                barrier, start[None], box.lower, box.upper, steps=_MOST_BARRIER_STEPS
            ).params
            if self._gain(ahead[None])[0] < 0:
                return self._is_pole_between(start, ahead)
            start = ahead
        return False

    def _reciprocal(self, points: Array) -> Derivatives:
        value, gradient, hessian = self.function(points)
        inverse = 1 / (value - self.centre)
        slope = gradient * inverse[:, None]
        curvature = hessian * inverse[:, None, None] - 2 * outer(slope)
        size = self.unit * inverse
        return Derivatives(-size, size[:, None] * slope, size[:, None, None] * curvature)

    def _is_pole_between(self, before: Array, beyond: Array) -> bool:
        """The gain changes its sign on the line between two points. This bisects it."""
        for _ in range(_EDGE_HALVINGS):
            middle = (before + beyond) / 2
            is_before = self._gain(middle[None])[0] > 0
            before, beyond = (middle, beyond) if is_before else (before, middle)
        is_inside = self.region.values(before[None])[0] <= self.region.cutoff
        return bool(is_inside and self._gain(before[None])[0] > _LARGE and self._is_at_pole(before))

    def _rescaled_at(self, point: Array) -> Self:
        """A steep function's spread at an end is nothing like that at the centre."""
        (value,), (gradient,), _ = self.function(point[None])
        floor = _LEAST_SPREAD * min(abs(value), abs(self.unit))
        spread = max(delta_error(gradient, self.region.cov), floor)
        if not 0 < spread < abs(self.unit):  # asinh allows for one that is larger
            return self
        return replace(self, centre=float(value), unit=float(np.copysign(spread, self.unit)))

    def _is_endless(self, point: Array, gain: float) -> bool:
        if gain < _LARGE:
            return False
        if abs(self.centre + gain * self.unit) > _OVERFLOW or self._is_at_pole(point):
            return True
        return gain > _ENDLESS and (self.region.is_far(point) or self._goes_on(point, gain))

    def _is_at_pole(self, point: Array) -> bool:
        """Whether φ's distance from the centre doubles within next to no distance."""
        (value,), (gradient,), _ = self.function(point[None])
        variances = np.nan_to_num(np.diag(self.region.cov), nan=1.0, posinf=1.0)
        steepest = np.max(np.abs(gradient) * np.sqrt(variances))
        return bool(np.isinf(value) or abs(value - self.centre) < _AT_POLE * steepest)

    def _goes_on(self, record: Array, gain: float) -> bool:
        """If the region reaches infinity from here, φ has either settled or is endless too."""
        if self.region.is_boxed:
            return False
        cue = self.region.cue
        farther = self.region.bounds.clip(cue + _FARTHER * (record - cue))[None]
        (value,) = self.region.values(farther)
        is_inside = value <= self.region.cutoff * (1 + BARRIER_MARGIN)
        return bool(is_inside and self._gain(farther)[0] > gain + _NOTICEABLE_GAIN)

    def _barrier(self, weight: float) -> Objective:
        def objective(points: Array, _: Array) -> Derivatives:
            gain = self._squashed_gain(points)
            q = self.region.derivatives(points)
            room = self.region.cutoff - q.value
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
        first = 1 / np.hypot(1, gain)
        slope = first[:, None] * slope
        hessian = first[:, None, None] * phi.hessian / self.unit
        hessian = hessian - (gain * first)[:, None, None] * outer(slope)
        return Derivatives(np.arcsinh(gain), slope, hessian)


class RandomClimb(Climb):
    """Its moves are differences of points inside the region, and so take on the region's shape."""

    def end(self, inside: Array) -> RangeEnd:
        region = self.region
        box = region.box
        rng = np.random.default_rng(0)
        cov = np.nan_to_num(region.cov, posinf=0.0)
        shapes = rng.multivariate_normal(region.cue, cov, _RANDOM_POINTS, check_valid="ignore")
        gains = self._gain(inside)
        for _ in range(_RANDOM_ROUNDS):
            ranked = inside[np.argsort(-gains)]
            best = np.arange(min(_LEADERS, len(ranked)))
            leaders = ranked[np.union1d(best, region.first_in_each_piece(ranked))]
            ends = rng.choice(np.concatenate([shapes, inside]), (2, _RANDOM_POINTS))
            moves = 10 ** rng.uniform(-2, 0, (_RANDOM_POINTS, 1)) * (ends[0] - ends[1])
            trials = box.clip(rng.choice(leaders, _RANDOM_POINTS) + moves)
            trials = trials[region.values(trials) <= region.cutoff]
            if len(trials):
                inside = np.concatenate([inside, trials])
                gains = np.append(gains, self._gain(trials))
        record = inside[gains.argmax()]
        if on_edge(record, box, region.bounds).any() or gains.max() > _AS_A_POLE:
            return RangeEnd(self.unit * np.inf, ON_EDGE, record)
        return RangeEnd(float(self.function(record[None]).value[0]), SUCCESS, record)

    def has_pole_with_two_sides(self, inside: Array, end: RangeEnd) -> bool:
        """The other climb finds the other side, as random moves cross a pole."""
        return False


def delta_error(gradient: Array, cov: Array) -> float:
    """By the delta method. A parameter that φ does not read may have an infinite variance."""
    used = np.flatnonzero(gradient)
    return float(np.sqrt(gradient[used] @ cov[np.ix_(used, used)] @ gradient[used]))
