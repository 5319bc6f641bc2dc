"""The criterion for moments that are affine in all parameters.

It works from an `AffineForm`, so nothing that it does depends on n. It minimises over directions,
on a circle or a sphere, and searches for a set along an angle, so both cover the whole line.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxgmm.core.backend import (
    Array,
    Indices,
    backend_of,
    is_traced,
    namespace,
    transpose,
    with_entries,
)
from jaxgmm.core.backend.linalg import inverse_root, orthonormalize, product, solve_triangle
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.flips import MomentRows
from jaxgmm.core.criteria.circle import MOST_PROVED, accepted_arcs
from jaxgmm.core.criteria.interface import (
    Axis,
    Covariances,
    Criterion,
    EarlierSteps,
    MomentProcess,
    Reach,
    Tangents,
)
from jaxgmm.core.criteria.linearization import Linearization, finished
from jaxgmm.core.criteria.reduction import (
    TRUSTED_ERROR,
    AffineForm,
    Reduction,
    Whitened,
    checked_for_rounding,
    relative_error,
    whiten,
)
from jaxgmm.core.criteria.sphere import affine_minima, recentred, shifts_of
from jaxgmm.core.errors import NOT_FINITE, SUCCESS
from jaxgmm.core.solvers.newton import EXACT, WarmStart, newton
from jaxgmm.core.solvers.roots import Intervals
from jaxgmm.core.solvers.scans import cube_pattern, lowest_points, sphere_pattern
from jaxgmm.core.solvers.solution import Bounds, Derivatives, Precision, Solution

_PROFILE_ENTRIES = 2e7  # that one batch of a profile may hold
_LARGE_REDUCTION = 4000  # entries; past them, copying it for each start costs more than it saves
_RANDOM_DIRECTIONS = 4000  # points
# The angle between a set's search and infinity. With several nuisance parameters V may be
# singular there, so the search stops sooner.
_GAP = 1e-7
_GAP_WITH_SEVERAL = 1e-5

_SET_GRID = 65
_GRID_BETWEEN_BOUNDS = 17  # even in the parameter itself
_RETREAT = 30  # the factor by which a shortened axis is further from infinity
_WIDEST_GAP = 1e-3  # from which it is shortened no more
_FAR = np.pi / 2 - _WIDEST_GAP

_THINNING_RISE = 10  # the rise in that Q, at which a scan's points begin to thin out
_SCAN_ANGLES = (np.arange(48) + 0.25) * np.pi / 48 - np.pi / 2  # even, and off infinity itself


@dataclass(frozen=True, eq=False)
class _AffineRows(MomentRows):
    columns: Array
    centre: Array

    def scores(self, theta: Array) -> Array:
        return np.tensordot(np.append(theta - self.centre, 1), self.columns, 1)

    def slopes(self, theta: Array) -> Array:
        return self.columns[:-1]


class Affine(Criterion):
    def __init__(
        self,
        form: AffineForm,
        rows: MomentRows,
        long_run: LongRun,
        bounds: Bounds | None = None,
        start: Array | None = None,
    ) -> None:
        moments = form.reduction.total.shape[-1]
        bounds = bounds or Bounds.none(len(form.centre))
        super().__init__(rows, long_run, moments, form.centre if start is None else start, bounds)
        self.form = form

    @classmethod
    def of_columns(cls, columns: Array, centre: Array, long_run: LongRun) -> "Affine":
        """From (p + 1, d, n): the moments' derivatives, and then the moments at `centre`."""
        reduction, triangle = whiten(columns, long_run)
        form = AffineForm(reduction=reduction, triangle=triangle, centre=centre)
        return cls(form, _AffineRows(columns, centre), long_run)

    def linearized(self, theta: Array) -> Linearization:
        return self.form.linearized(theta)

    def values(self, thetas: Array) -> Array:
        return self.form.reduction.values(self.form.direction(thetas))

    def derivatives(self, thetas: Array, root: Array | None = None) -> Derivatives:
        return self.form.derivatives(thetas, root)

    def tangent(self, thetas: Array) -> Reduction:
        return self.form.tangent(thetas)

    def process(self, theta: Array, free: Indices, earlier: EarlierSteps) -> MomentProcess:
        origins, restricted = self._restricted(theta[None], free)
        return AffineProcess(restricted, origins[0], free, self.bounds)

    def objective(self, root: Array | None) -> jax.tree_util.Partial:
        return jax.tree_util.Partial(AffineForm.objective, self.form, root)

    def affine_form(self) -> AffineForm:
        return self.form

    def weighted(self, root: Array, start: Array, scans: bool = True) -> Solution:
        """By least squares, and within any bounds by Newton's method from there."""
        centre = self.form.centre
        rows = product(self.form.triangle.T, product(self.form.reduction.total, root.T))
        _, triangle = orthonormalize(rows)
        slope = triangle[:, :-1]
        theta = centre - solve_triangle(slope[:-1], triangle[:-1, -1:])[:, 0]
        if not any(self.bounds.sides):
            xp = namespace(theta)
            status = xp.where(xp.isfinite(theta).all(), SUCCESS, NOT_FINITE)
            return Solution(theta, triangle[-1, -1] ** 2, status).take(None)

        def squares(thetas: Array, _: Array) -> Derivatives:
            residual = (thetas - centre[None]) @ slope.T + triangle[None, :, -1]
            hessian = 2 * (slope.T @ slope)[None]
            return Derivatives((residual**2).sum(-1), 2 * residual @ slope, hessian)

        bounds = self.bounds
        found = newton(squares, bounds.clip(theta[None]), bounds.lower[None], bounds.upper[None])
        return finished(self.linearized, root, found.take(0), bounds).take(None)

    def minima(self, earlier: EarlierSteps, narrow_only: bool = False) -> Solution:
        """Two steps lead to any narrow one, which needs strong identification or few clusters."""

        def from_two_steps() -> Solution:
            return self.descend(earlier.second.params[None, None], self.everything, earlier)

        if narrow_only:
            return from_two_steps()
        found = self._minima(self.start[None], self.everything, earlier.box).take(0)
        if self.reach(self.everything) == Reach.PROVED or is_traced(found):
            return found
        return Solution.joined([found, from_two_steps()])

    def profile(self, thetas: Array, free: Indices, earlier: EarlierSteps) -> Solution:
        step = self._batch_size(free)
        pieces = (thetas[k : k + step] for k in range(0, len(thetas), step))
        return Solution.joined([self._minima(piece, free, self.bounds).best() for piece in pieces])

    def descend(
        self,
        starts: Array,
        free: Indices,
        earlier: EarlierSteps,
        precision: Precision = EXACT,
        warm: WarmStart | None = None,
    ) -> Solution:
        found = super().descend(starts, free, earlier, precision, warm)
        return checked_for_rounding(self.form, found, free, self.bounds)

    def reach(self, free: Indices) -> Reach:
        if not len(free) or (len(free) == 1 and self.moments <= MOST_PROVED):
            return Reach.PROVED
        is_large = ((self.size + 1) * self.moments) ** 2 > _LARGE_REDUCTION
        return Reach.SLOWLY_EVERYWHERE if is_large else Reach.EVERYWHERE

    def _restricted(self, thetas: Array, free: Indices) -> tuple[Array, Whitened]:
        """The origins of the free parameters' shifts, and the reductions in those."""
        origins = with_entries(thetas, free, self.form.centre[None, free])
        restricted = self.form.restricted(origins, free)
        if backend_of(restricted.triangle).surely(len(free) > 0):
            restricted = recentred(restricted)
        return origins, restricted

    def _minima(self, thetas: Array, free: Indices, bounds: Bounds) -> Solution:
        origins, restricted = self._restricted(thetas, free)
        found = affine_minima(restricted, origins, free, bounds)
        return checked_for_rounding(self.form, found, free, bounds)

    def _batch_size(self, free: Indices) -> int:
        entries = self.form.reduction.variance.size
        if len(free) > 1 and entries > _LARGE_REDUCTION:
            return 1  # whose starts share one reduction
        for_starts = 20 * entries
        for_scan = 600 * self.moments**2 if len(free) else 0
        return max(int(_PROFILE_ENTRIES / (for_starts + for_scan)), 1)

    def spread(self, earlier: EarlierSteps) -> Array:
        directions = np.random.default_rng(0).standard_normal(
            (1, _RANDOM_DIRECTIONS, self.size + 1)
        )
        shifts = shifts_of(self.form.triangle[None], directions)[0]
        return self.bounds.clip(self.form.centre + shifts)

    def probe(self, earlier: EarlierSteps) -> Array:
        return self.form.reduction.variances(sphere_pattern(self.size).points)

    def axis(self, index: int, earlier: EarlierSteps) -> Axis:
        basis, triangle = self._with_last(index)
        (slope, offset), (_, last) = triangle[-2:, -2:]
        xp = namespace(triangle)

        def solve(cutoff: float) -> Intervals | None:
            return self._exact_arcs(basis, cutoff) if (np.diag(triangle) > 0).all() else None

        return AngleAxis(
            limits=self.bounds.of(index),
            centre=self.form.centre[index] - xp.where(slope > 0, offset / slope, 0.0),
            scale=xp.where((slope > 0) & (last > 0), last / slope, 1.0),
            gap=_GAP_WITH_SEVERAL if self.size > 2 else _GAP,
            is_bounded=self.bounds.sides[index] == 2,
            solve=solve,
        )

    def _with_last(self, index: int) -> tuple[Array, Array]:
        """The form's triangle with one parameter moved behind the others, and its rotation."""
        if index == self.size - 1:
            return np.eye(self.size + 1), self.form.triangle
        order = np.r_[np.delete(self.everything, index), index, self.size]
        return orthonormalize(self.form.triangle.T[order])

    def _exact_arcs(self, basis: Array, cutoff: float) -> Intervals | None:
        """`basis` turns the columns so that the last two are the angle's."""
        if self.size > 1:
            return None
        return accepted_arcs(self.form.reduction.combine(basis), cutoff)


@dataclass(frozen=True)
class AngleAxis(Axis):
    """The parameter is centre + scale tan(u)."""

    limits: tuple[Any, Any]
    centre: Any
    scale: Any
    gap: float  # between the last angle and infinity
    is_bounded: bool  # on both sides
    solve: Callable[[float], Intervals | None]

    def value(self, u: Array) -> Array:
        xp = namespace(u, self.centre)
        return xp.clip(self.centre + self.scale * xp.tan(u), *self.limits)

    def coordinate(self, value: Array) -> Array:
        xp = namespace(value, self.centre)
        angle = xp.arctan((xp.clip(value, *self.limits) - self.centre) / self.scale)
        farthest = np.pi / 2 - self.gap
        return xp.clip(angle, -farthest, farthest)

    def stretch(self, u: Array) -> Array:
        return self.scale / namespace(u).cos(u) ** 2

    def scan(self, estimate: Array, error: Array) -> Array:
        xp = namespace(estimate, self.centre)
        low, high = self.ends
        if self.is_bounded:
            extra = self.coordinate(xp.linspace(*self.limits, _GRID_BETWEEN_BOUNDS)[1:-1])
        else:
            extra = xp.clip(np.array([-_FAR, _FAR]), low, high)
        return xp.concatenate([xp.linspace(low, high, _SET_GRID), extra])

    def is_far(self, u: Array) -> Array:
        return (namespace(u).abs(u) > _FAR) & (not self.is_bounded)

    def exact_arcs(self, cutoff: float) -> Intervals | None:
        return self.solve(cutoff)

    def shortened(self) -> Axis | None:
        if self.gap >= _WIDEST_GAP or self.is_bounded:
            return None
        return replace(self, gap=_RETREAT * self.gap)


class AffineProcess(MomentProcess):
    """`restricted` is a batch of one, in the free parameters' shifts from `origin` (p,)."""

    def __init__(self, restricted: Whitened, origin: Array, free: Indices, bounds: Bounds) -> None:
        own = bounds.take(free)
        super().__init__(restricted.reduction.total.shape[-1], own, own)
        self._restricted = restricted
        reduction, triangle = restricted
        single = Reduction(reduction.total[0], reduction.variance[0])
        self._form = AffineForm(reduction=single, triangle=triangle[0], centre=origin[free])
        self._indices = np.arange(len(free))

    def scan(self, count: int) -> Array:
        """Even directions, and others that crowd where Q under one pooled weight is low."""
        xp = namespace(self._form.triangle)
        size = len(self._indices)
        if size == 1:
            directions = xp.asarray(np.column_stack([np.sin(_SCAN_ANGLES), np.cos(_SCAN_ANGLES)]))
            return self._with_even_points(directions, 2 * count)
        total, variance = self._form.reduction
        whitened = total @ inverse_root(xp.einsum("iide->de", variance) / len(total)).T
        heights, axes = xp.linalg.eigh(xp.nan_to_num(whitened @ whitened.T))
        widths = (1 + (heights - heights[0]) / _THINNING_RISE) ** -0.5
        even = sphere_pattern(size).points
        # This product does not depend on the axes' signs, so the points move smoothly with a null.
        crowded = even[: count - count // 4] @ (axes * widths[None]) @ axes.T
        return xp.concatenate(
            [self._at(crowded), self._with_even_points(xp.asarray(even), count // 4)]
        )

    def _with_even_points(self, directions: Array, count: int) -> Array:
        """The lowest of these, and of some that are even in any box."""
        points = self._at(directions)
        if self.bounds.is_box:
            width = self.bounds.upper - self.bounds.lower
            even = self.bounds.lower[None] + width[None] * cube_pattern(len(width)).points
            points = namespace(points).concatenate([points, even])
        return lowest_points(points, self.values, count)

    def _at(self, directions: Array) -> Array:
        shifts = shifts_of(self._restricted.triangle, directions[None])[0]
        return self.bounds.clip(self._form.centre[None] + shifts)

    def values(self, points: Array) -> Array:
        reduction = self._form.reduction
        directions = self._form.direction(points)
        is_known = relative_error(reduction, directions) < TRUSTED_ERROR
        return namespace(directions).where(is_known, reduction.values(directions), np.nan)

    def tangents(self, points: Array) -> tuple[Tangents, Covariances]:
        xp = namespace(points, self._form.triangle)
        total, variance = reduction = self._form.reduction
        slopes = self._form.triangle.T[:-1]
        directions = self._form.direction(points)
        every = xp.broadcast_to(slopes, (len(points), *slopes.shape))
        weights = xp.concatenate([every, directions[:, None]], 1)

        def with_columns(others: Array) -> Array:
            """The covariance (others, k, d, d) of each column with the moments elsewhere."""
            cross = others @ variance.reshape(len(total), -1)
            return transpose(cross.reshape(len(others), *variance.shape[1:]))

        own = with_columns(directions)
        own = (weights @ own.reshape(*own.shape[:2], -1)).reshape(own.shape)
        root = inverse_root(own[:, -1])
        spread = slopes[None] @ reduction.as_batch().traces(transpose(root) @ root) @ slopes.T[None]

        def covariances(anchors: Array) -> Array:
            by_anchor = xp.moveaxis(with_columns(self._form.direction(anchors)), 0, 2)
            cross = weights.reshape(-1, len(total)) @ by_anchor.reshape(len(total), -1)
            return cross.reshape(-1, *by_anchor.shape)

        return Tangents(weights @ total[None], own, spread), covariances
