"""The criterion for any moment function, which is evaluated on the rows at each point.

Q has minima at absurd values, so a search covers a box: the bounds, or where there are none, a wide
range around the two-step estimate. It scans the box, and polishes the scan's minima. Only the low
points of a scan need be exact, which a `Scanner` makes use of. Parameters that enter affinely are
solved exactly, and need no box.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import (
    Array,
    Indices,
    backend_of,
    cached_property,
    diagonal,
    is_traced,
    namespace,
    transpose,
    with_entries,
)
from jaxgmm.core.backend.linalg import apply, inverse_root, rescaled, sandwich
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.affine import AffineProcess
from jaxgmm.core.criteria.circle import scan_circle
from jaxgmm.core.criteria.evaluators import Evaluator
from jaxgmm.core.criteria.formulas import RowForm, weighted_derivatives
from jaxgmm.core.criteria.interface import (
    Axis,
    Covariances,
    Criterion,
    EarlierSteps,
    MomentProcess,
    Reach,
    Tangents,
    search_limits,
)
from jaxgmm.core.criteria.linearization import Linearization, finished
from jaxgmm.core.criteria.reduction import (
    Reduced,
    Reduction,
    graded,
    reduced_near_solution,
    relative_error,
)
from jaxgmm.core.criteria.sphere import affine_minima, recentred
from jaxgmm.core.solvers.newton import ROUGH, where
from jaxgmm.core.solvers.scans import (
    MOST_SCANNED,
    box_minima,
    box_points,
    cube_pattern,
    line_starts,
    lowest_points,
    nearby,
)
from jaxgmm.core.solvers.solution import Bounds, Derivatives, Solution

_FLAT_AXES = 2

_BOX_GRID = 33
# Where the box is far too wide for the grid, further points lie at growing distances from the
# estimate, in standard errors, until they are a few of the grid's steps away.
_DISTANCES = 12 * 1.4 ** np.arange(1, 60)
_FARTHEST_SHARE = 1 / 8

# A process's scan
_SCAN_MOVES = 3
_SCAN_STIFFNESS = 24  # a point moves only where the data pin it down to less than the box over this
_FEWEST_UNMOVED = 24
_BEND_STEP = 1e-4  # of the box's width, over which the moments' curvature is measured

_SUBSAMPLE = 1024  # rows
_PIECES_PER_ROW = 8  # of the subsample, that the sample must hold: so its own noise is far less
# Times what the subsample's noise would give; then the sample's value is high too.
_ABOVE_SAMPLING_NOISE = 10


class Nonlinear(Criterion):
    has_exact_hessian = False

    def __init__(
        self,
        evaluator: Evaluator,
        long_run: LongRun,
        start: Array,
        bounds: Bounds,
        is_affine: Callable[[Indices], bool],
    ) -> None:
        super().__init__(evaluator, long_run, evaluator.program.moments, start, bounds)
        self._evaluator = evaluator.under(long_run)
        self._is_affine = is_affine
        # A profile's slope and its next step ask for them again.
        self._derivatives = self._evaluator.remembering(self._evaluator.derivatives)

    @cached_property
    def _scanner(self) -> Scanner:
        return scanner_for(self._evaluator, self.start)

    def linearized(self, theta: Array) -> Linearization:
        return self._evaluator.linearized(theta)

    def values(self, thetas: Array) -> Array:
        return self._evaluator.values(thetas)

    def derivatives(self, thetas: Array, root: Array | None = None) -> Derivatives:
        if root is None:
            return self._derivatives(thetas)
        return weighted_derivatives(self._evaluator.sums(thetas), root)

    def tangent(self, thetas: Array) -> Reduction:
        return self._evaluator.tangent(thetas)

    def process(self, theta: Array, free: Indices, earlier: EarlierSteps) -> MomentProcess:
        if self._is_affine(free):  # the minimum may be near infinity, which is no origin
            origin = with_entries(theta, free, self.start[free])
            origins, restricted, _ = self._reduced(origin[None], free)
            return AffineProcess(restricted, origins[0], free, self.bounds)

        box = search_limits(self, free, earlier)
        return ProcessOnRows(self._evaluator, theta, free, self.bounds, box)

    def objective(self, root: Array | None) -> jax.tree_util.Partial:
        return jax.tree_util.Partial(RowForm.objective, self._evaluator.form, root)

    def weighted(self, root: Array, start: Array, scans: bool = True) -> Solution:
        if not scans:
            found = self.polish(start[None, None], self.everything, root, self.bounds)
            return finished(self.linearized, root, found.take((0, 0)), self.bounds).take(None)

        scanned = self.bounds.boxed(self.start, nearby(self.start))
        starts = self._with_scan_minima(start[None, None], self.everything, root, scanned)
        found = self.polish(starts, self.everything, root, self.bounds).take(0)
        nearly = found.least()
        lowest = finished(self.linearized, root, nearly, self.bounds)
        has_moved = (lowest.params != nearly.params).any()
        if backend_of(has_moved).surely(has_moved):  # then the others have stopped short too
            each = (found.take(k) for k in np.flatnonzero(np.isfinite(found.value)))
            minima = (finished(self.linearized, root, one, self.bounds) for one in each)
            return Solution.joined([one.take(None) for one in minima])
        is_lowest = (found.params == nearly.params[None]).all(1) & (found.value == nearly.value)
        return Solution(
            *(where(is_lowest, *pair) for pair in zip(lowest.take(None), found, strict=True))
        )

    def minima(self, earlier: EarlierSteps, narrow_only: bool = False) -> Solution:
        affine = [k for k in range(self.size) if self._is_affine(np.array([k]))]
        if affine and self.size > 1 and self._evaluator.restricts_cheaply:
            starts = self._with_affine_solved(affine[0], earlier)
        else:
            anchors = namespace(self.start).stack([earlier.anchor, self.start])[None]
            starts = self._with_scan_minima(anchors, self.everything, None, earlier.box)
        return self.polish(starts, self.everything, None, earlier.box).take(0)

    def profile(self, thetas: Array, free: Indices, earlier: EarlierSteps) -> Solution:
        if not len(free):
            return Solution.at(thetas, self.values(thetas))
        if self._is_affine(free):
            return self._affine_profile(thetas, free)
        found = self.descend(self._starts(thetas, free, earlier), free, earlier)
        if len(free) <= MOST_SCANNED or is_traced(found):
            return found
        others = self.descend(self._along_flat_axes(found.params, free, earlier), free, earlier)
        return Solution(*(np.stack(pair, 1) for pair in zip(found, others, strict=True))).best()

    def _along_flat_axes(self, minima: Array, free: Indices, earlier: EarlierSteps) -> Array:
        """Starts (batch, starts, p) in place of a scan, where the parameters are too many for one.

        Other minima mostly lie in the directions that are weakly identified, often on a bound. So
        from each minimum these go both ways along Q's flattest axes, as far as the box allows.
        """
        box = search_limits(self, free, earlier).take(free)
        width = box.upper - box.lower
        hessian = np.nan_to_num(self.derivatives(minima).hessian[:, free][:, :, free])
        curvatures, axes = np.linalg.eigh(rescaled(hessian, width))
        flattest = np.argsort(np.abs(curvatures))[:, None, :_FLAT_AXES]
        moves = np.take_along_axis(axes, flattest, -1).swapaxes(1, 2) * width
        moves = np.concatenate([moves, -moves], 1)
        origins = minima[:, None, free]
        room = np.where(moves > 0, box.upper, box.lower) - origins
        reach = np.where(room * moves > 0, room / moves, np.inf).min(-1, keepdims=True)
        copies = np.repeat(minima[:, None], moves.shape[1], 1)
        return with_entries(copies, free, origins + reach * moves)

    def _starts(self, thetas: Array, free: Indices, earlier: EarlierSteps) -> Array:
        """(batch, starts, p), for a search over the free parameters."""
        box = search_limits(self, free, earlier)
        # A compiled program cannot know whether an estimate is at hand, and so makes none for this.
        if box is self.bounds and is_traced(thetas):
            return self._starts_alone(thetas[:, None], free, earlier.first_root, box)
        anchors = with_entries(thetas, free, earlier.anchor[None, free])[:, None]
        guided = self.polish(anchors, free, earlier.first_root, box, ROUGH).params
        return self._with_scan_minima(
            namespace(anchors).concatenate([guided, anchors], 1), free, None, box
        )

    def _starts_alone(self, given: Array, free: Indices, root: Array, box: Bounds) -> Array:
        """A well is wider under a fixed weight, so a scan under one guides the scan of Q."""
        starts = self._with_scan_minima(given, free, root, box)[:, :2]
        guess = self.polish(starts, free, root, box, ROUGH).best().params[:, None]
        if len(free) == 1:
            return self._on_line(guess, free, box)
        return self._with_scan_minima(guess, free, None, box)

    def _on_line(self, guess: Array, free: Indices, box: Bounds) -> Array:
        """For one free parameter, where the guess (batch, 1, p) counts as a point of the scan."""
        xp = namespace(guess)
        scans = box_points(guess[:, 0], free, box)
        guesses = xp.broadcast_to(guess[:, None], (*scans.shape[:2], 1, self.size))
        points = xp.concatenate([scans, guesses], 2)
        accepted = self.moments + self.moments**0.5  # a value of Q that no 5% test rejects
        return line_starts(points, self._scanner.scans(points, None), free, accepted)

    def _reduced(self, thetas: Array, free: Indices) -> Reduced:
        reduced = reduced_near_solution(
            partial(self._evaluator.restricted, free=free), thetas, free
        )
        # Each point's rows were whitened on their own, which is enough for one parameter.
        if backend_of(reduced.whitened.triangle).surely(len(free) > 1):
            return reduced._replace(whitened=recentred(reduced.whitened))
        return reduced

    def _affine_profile(self, thetas: Array, free: Indices) -> Solution:
        origins, restricted, is_noise = self._reduced(thetas, free)
        found = affine_minima(restricted, origins, free, self.bounds).best()
        if is_traced(found):
            return found
        shifts = np.column_stack([(found.params - origins)[:, free], np.ones(len(origins))])
        error = relative_error(restricted.reduction, apply(restricted.triangle, shifts)[:, None])
        return graded(found, np.where(is_noise, np.inf, error[:, 0]))

    def reach(self, free: Indices) -> Reach:
        if len(free) and not self._is_affine(free):
            return Reach.BOX
        return Reach.PROVED if len(free) <= 1 else Reach.EVERYWHERE

    def spread(self, earlier: EarlierSteps) -> Array:
        box = earlier.box
        return box.lower[None] + cube_pattern(self.size).points * (box.upper - box.lower)[None]

    def probe(self, earlier: EarlierSteps) -> Array:
        return self._evaluator.variances(self.spread(earlier))

    def axis(self, index: int, earlier: EarlierSteps) -> Axis:
        low, high = earlier.box.of(index)
        return BoxAxis((low, high), high - low)

    def _with_scan_minima(
        self, anchors: Array, free: Indices, root: Array | None, box: Bounds
    ) -> Array:
        """Starts (batch, starts, p): the anchors, then the minima of a scan through the first."""
        if len(free) > MOST_SCANNED:
            return anchors[:, :1]
        points = box_points(anchors[:, 0], free, box)
        values = self._scanner.scans(points, root)
        return namespace(anchors).concatenate([anchors, box_minima(points, values, free)], 1)

    def _with_affine_solved(self, affine: int, earlier: EarlierSteps) -> Array:
        """Starts from a scan of the other parameters, with an affine one solved at each point."""
        xp = namespace(self.start)
        scanned = np.delete(self.everything, affine)
        anchor = self.start if self.bounds.is_box else earlier.anchor
        scans = box_points(anchor[None], scanned, earlier.box)
        points = xp.concatenate([anchor[None], scans.reshape(-1, self.size)])
        free = np.array([affine])
        restricted = self._evaluator.restricted(points, free)
        floor = affine_minima(restricted, points, free, earlier.box, scan_circle).best()
        found = box_minima(floor.params[1:].reshape(scans.shape), floor.value[1:], scanned)
        return xp.concatenate([floor.params[None, :1], found], 1)


@dataclass(frozen=True)
class BoxAxis(Axis):
    limits: tuple[Any, Any]
    scale: Any  # the box's width

    def value(self, u: Array) -> Array:
        return namespace(u, self.scale).clip(self.limits[0] + self.scale * u, *self.limits)

    def coordinate(self, value: Array) -> Array:
        inside = namespace(value, self.scale).clip(value, *self.limits)
        return (inside - self.limits[0]) / self.scale

    def stretch(self, u: Array) -> Any:
        return self.scale

    def scan(self, estimate: Array, error: Array) -> Array:
        xp = namespace(estimate, self.scale)
        reach = error * np.stack([-_DISTANCES, _DISTANCES], 1).ravel()  # the nearest first
        is_wanted = (abs(reach) > 0) & (abs(reach) < _FARTHEST_SHARE * self.scale)
        around = xp.where(is_wanted, self.coordinate(estimate + reach), np.nan)
        return xp.concatenate([np.linspace(0, 1, _BOX_GRID), around])


class ProcessOnRows(MomentProcess):
    """`theta` (p,) is the minimum over the free parameters."""

    may_fold = True

    def __init__(
        self, evaluator: Evaluator, theta: Array, free: Indices, bounds: Bounds, box: Bounds
    ) -> None:
        super().__init__(evaluator.program.moments, bounds.take(free), box.take(free))
        self._evaluator = evaluator
        self._values = evaluator.remembering(evaluator.values)  # a cloud holds its scan
        self._theta = theta
        self._free = free

    def scan(self, count: int) -> Array:
        """Q is low only in thin sheets of the box, so most points are moved onto those."""
        xp = namespace(self._theta)
        width = self.limits.upper - self.limits.lower
        points = self.limits.lower[None] + width[None] * cube_pattern(len(width)).points[:count]
        unmoved = lowest_points(points, self.values, max(count // 4, _FEWEST_UNMOVED))
        stiffness = xp.diag((_SCAN_STIFFNESS / width) ** 2)[None]

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            """By Gauss and Newton under each point's own weight, along what is well identified."""
            points, number = state
            thetas = self._thetas(points)
            root = inverse_root(self._evaluator.variances(thetas))
            sums = self._sums(thetas) @ transpose(root)
            slopes = sums[:, :-1]
            shrunk = inverse_root(slopes @ transpose(slopes) + stiffness)
            move = apply(transpose(shrunk) @ shrunk, apply(slopes, sums[:, -1]))
            return self.limits.clip(points - xp.where(xp.isfinite(move), move, 0.0)), number + 1

        start = points[: count - count // 4], xp.zeros((), int)
        moved, _ = backend_of(points).while_loop(lambda state: state[1] < _SCAN_MOVES, step, start)
        return xp.concatenate([moved, unmoved])

    def values(self, points: Array) -> Array:
        return self._values(self._thetas(points))

    def tangents(self, points: Array) -> tuple[Tangents, Covariances]:
        tangents, covariances = self._evaluator.tangents(self._thetas(points), self._free)
        return tangents, lambda anchors: covariances(self._factors(anchors))

    def _factors(self, anchors: Array) -> Array:
        return self._evaluator.right_factors(self._thetas(anchors))

    def room(self, points: Array, tangents: Tangents, root: Array) -> tuple[Array, Array]:
        """A step also stops where the moments would turn back, as a² cannot fall below zero."""
        xp = namespace(points, root)
        lower, upper = self._to_limits(points)
        count, size = points.shape
        steps = _BEND_STEP * (upper - lower) * xp.where(upper > -lower, 1.0, -1.0)
        moved = points[:, None] + steps[:, None] * np.eye(size)[None]
        totals = self._evaluator.totals(self._thetas(moved.reshape(-1, size)))
        slopes = tangents.total[:, :-1]
        secants = (totals.reshape(count, size, -1) - tangents.total[:, -1:]) / steps[..., None]
        bends = 2 * (secants - slopes) / steps[..., None] @ transpose(root)
        slopes = slopes @ transpose(root)
        # Along its tangent, a parabola reaches its vertex in half the distance.
        turn = -(slopes**2).sum(-1) / (slopes * bends).sum(-1) / 2
        return (
            xp.where(turn < 0, xp.maximum(lower, turn), lower),
            xp.where(turn > 0, xp.minimum(upper, turn), upper),
        )

    def _sums(self, thetas: Array) -> Array:
        """Of the derivatives in the free parameters, and then of the moments: (batch, m + 1, d)."""
        return self._evaluator.sums(thetas)[:, np.append(self._free, -1)]

    def _thetas(self, points: Array) -> Array:
        shape = len(points), len(self._theta)
        return with_entries(
            namespace(points, self._theta).broadcast_to(self._theta, shape), self._free, points
        )


# Scans


class Scanner:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        # The steps with a fixed weight scan the same points.
        self._totals = evaluator.remembering(evaluator.totals)

    def scans(self, points: Array, root: Array | None) -> Array:
        """At the points (batch, scans, count, p) from `box_points`."""
        return self.values(points.reshape(-1, points.shape[-1]), root)

    def values(self, points: Array, root: Array | None) -> Array:
        """At points (count, p), under a fixed weight or Q's own."""
        if root is None:
            return self._evaluator.values(points)
        return ((self._totals(points) @ root.T) ** 2).sum(-1)


class Skipping(Scanner):
    """Under a trace a second scan always has its place, and is NaN where it is not needed."""

    def scans(self, points: Array, root: Array | None) -> Array:
        batch, scans, count, size = points.shape
        needed = jnp.isfinite(points[:, :, 0]).all(-1).any(0).sum()

        def scan(k: Array, values: jax.Array) -> jax.Array:
            own = self.values(points[:, k].reshape(-1, size), root)
            return values.at[:, k].set(own.reshape(batch, count))

        return jax.lax.fori_loop(0, needed, scan, jnp.full((batch, scans, count), np.inf))


class Screening(Scanner):
    """A random subsample settles the points where the moments are clearly not zero.

    Elsewhere the whole sample is used. Under weak identification that is nearly everywhere, as
    it must be: the minima then come from the sample's own noise.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        n = evaluator.form.long_run.n
        sample = evaluator.form.sample
        rows = np.sort(np.random.default_rng(0).choice(n, _SUBSAMPLE, replace=False))
        subsample = sample._replace(columns=[column[rows] for column in sample.columns])
        weights = evaluator.form.long_run.preparation.weights
        taken = None if weights is None else weights[rows]
        self._part = evaluator.of(evaluator.program, subsample, _SUBSAMPLE, taken)
        self._growth = n / _SUBSAMPLE

    def values(self, points: Array, root: Array | None) -> Array:
        if root is None:
            rough = self._part.values(points)
            noise: Array = np.full(len(points), self._part.program.moments)
            values = self._growth * rough
        else:
            rough = ((self._part.totals(points) @ root.T) ** 2).sum(-1)
            noise = diagonal(sandwich(root, self._part.variances(points))).sum(-1)
            values = self._growth**2 * rough
        # A rare dummy can make V singular in the subsample alone, so NaN settles nothing.
        is_open = ~(rough > _ABOVE_SAMPLING_NOISE * noise)
        if is_open.any():
            values[is_open] = super().values(points[is_open], root)
        return values


def scanner_for(evaluator: Evaluator, start: Array) -> Scanner:
    if is_traced(start):
        return Skipping(evaluator)
    long_run = evaluator.form.long_run
    is_large = min(long_run.pieces, long_run.n) >= _PIECES_PER_ROW * _SUBSAMPLE
    if is_large and not evaluator.program.vectorized:
        return Screening(evaluator)
    return Scanner(evaluator)
