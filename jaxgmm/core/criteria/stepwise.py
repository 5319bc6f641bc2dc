"""The criterion for moments whose derivative says nothing, because they jump or are a black box.

Q needs no derivative, so it is exact, and so are the tests that rest on it alone. The scans are
those of any nonlinear criterion, and their minima are polished without derivatives. Whatever needs
a Jacobian gets a smoothed one: the slope of the moments over a cloud of points that reaches about
two standard errors each way. With n rows, about √n of them jump within it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxgmm.core.backend import (
    Array,
    Indices,
    backend_of,
    diagonal,
    namespace,
    transpose,
    with_entries,
)
from jaxgmm.core.backend.linalg import apply, inverse_root, product, rescaled, sandwich
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.flips import MomentRows
from jaxgmm.core.criteria.evaluators import Evaluator
from jaxgmm.core.criteria.formulas import cross_of, tangents_of
from jaxgmm.core.criteria.interface import (
    Axis,
    Covariances,
    EarlierSteps,
    MomentProcess,
    Penalty,
    Tangents,
    search_limits,
)
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.nonlinear import BoxAxis, Nonlinear, ProcessOnRows
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.errors import InputError
from jaxgmm.core.solvers.climbs import RandomClimb
from jaxgmm.core.solvers.derivative_free import (
    SearchRange,
    least_squares,
    settled_axes,
    smoothed_slopes,
)
from jaxgmm.core.solvers.newton import EXACT, WarmStart
from jaxgmm.core.solvers.roots import STAIR_RESOLUTION, Curve, Samples, refine_staircase
from jaxgmm.core.solvers.scans import nearby
from jaxgmm.core.solvers.solution import Bounds, Derivatives, Precision, Solution, finite_or_inf

_CLOUD_POINTS = 32  # in a cloud, and so many more for each parameter past the fourth
_POINTS_PER_PARAMETER = 8
_CARE = 3  # times as many for an estimate and its errors, which are needed once
# A cloud's width has settled when no axis needs a larger factor.
_SETTLED_WIDTH = 1.15
_ROUGHLY_SETTLED = 2.5  # for slopes that only guide a search
_ENTRIES_TOGETHER = 500_000
_LEAST_NOISE = 1e-8  # of each moment's variance, so that a singular V has a root

# Along a set's axis
_LARGEST_UNIT = 1 / 12  # of the axis. The resolution is coarse, and a large error must not set it.
_ROUGHNESS = 0.8  # times the root of the cutoff: how far one step may lie from its neighbours
_STAIRCASE_BUDGET = 250  # points of the profile

NEEDS_DERIVATIVES = "needs the moments' derivatives, and this model does without them."


class Stepwise(Nonlinear):
    climb = RandomClimb
    most_for_own_search = np.inf  # L-BFGS needs derivatives

    def __init__(
        self,
        evaluator: Evaluator,
        long_run: LongRun,
        start: Array,
        bounds: Bounds,
        is_affine: Callable[[Indices], bool],
    ) -> None:
        super().__init__(evaluator, long_run, start, bounds, is_affine)
        self.rows = _SmoothedRows(evaluator, self)

    # Minimisation

    def polish(
        self,
        starts: Array,
        free: Indices,
        root: Array | None,
        limits: Bounds,
        precision: Precision = EXACT,
        penalty: Penalty | None = None,
        warm: WarmStart | None = None,
    ) -> Solution:
        """A search in all parameters then goes over its lowest minimum again, with more care."""
        count = _count(len(free))
        found = self._search(starts, free, root, limits, penalty, count)
        if len(free) < self.size or penalty is not None:
            return found
        xp = namespace(starts)
        best = finite_or_inf(found.value).argmin(1)
        lowest = found.params[xp.arange(len(best)), best]
        again = self._search(lowest[:, None], free, root, limits, penalty, _CARE * count)
        is_best = xp.arange(starts.shape[1])[None] == best[:, None]
        return Solution(
            xp.where(is_best[..., None], again.params, found.params),
            *(xp.where(is_best, *pair) for pair in zip(again[1:], found[1:], strict=True)),
        )

    def _search(
        self,
        starts: Array,
        free: Indices,
        root: Array | None,
        limits: Bounds,
        penalty: Penalty | None,
        count: int,
    ) -> Solution:
        batch, rivals, _ = starts.shape
        starts = limits.clip(starts.reshape(-1, self.size))
        xp = namespace(starts)
        units = xp.ones(len(starts)) if root is None else self._least_noise(starts, root)

        def residuals(points: Array, rows: Array) -> Array:
            thetas = _placed(starts[rows], free, points)
            found = self._residuals(thetas, root)
            if penalty is not None:
                extra, _ = penalty(thetas, xp.repeat(rows, points.shape[1]))
                found = xp.concatenate([found, extra], 1)
            return found.reshape(*points.shape[:2], -1) / units[rows, None, None]

        found = least_squares(residuals, starts[:, free], self._range(free, limits), count, rivals)
        params = with_entries(starts, free, found.params)
        return Solution(params, found.value * units**2, found.status).grouped(batch)

    def _residuals(self, thetas: Array, root: Array | None) -> Array:
        """(batch, d), whose squares sum to the criterion."""
        if root is None:
            return self._evaluator.whitened_totals(thetas)
        return self._evaluator.totals(thetas) @ root.T

    def weighted(self, root: Array, start: Array, scans: bool = True) -> Solution:
        starts = start[None, None]
        if scans:
            scanned = self.bounds.boxed(self.start, nearby(self.start))
            starts = self._with_scan_minima(starts, self.everything, root, scanned)
        return self.polish(starts, self.everything, root, self.bounds).take(0)

    def _starts(self, thetas: Array, free: Indices, earlier: EarlierSteps) -> Array:
        anchors = with_entries(thetas, free, earlier.anchor[None, free])[:, None]
        return self._with_scan_minima(anchors, free, None, search_limits(self, free, earlier))

    def _least_noise(self, thetas: Array, root: Array) -> Array:
        """(batch,): the least standard error among root S. A weight's own scale is arbitrary."""
        xp = namespace(thetas)
        known = xp.where(xp.isfinite(thetas), thetas, self.start[None])
        squares = diagonal(sandwich(root[None], self._evaluator.variances(known)))
        is_real = squares > _LEAST_NOISE * squares.max(1, keepdims=True)
        least = xp.where(is_real, squares, np.inf).min(1)
        return xp.where(xp.isfinite(least), xp.sqrt(least), 1.0)

    def _range(self, free: Indices, limits: Bounds) -> SearchRange:
        plausible = limits.boxed(self.start, nearby(self.start))
        return SearchRange(limits.take(free), (plausible.upper - plausible.lower)[free])

    # Smoothed slopes

    def cloud_axes(self, thetas: Array, free: Indices, slack: float = _SETTLED_WIDTH) -> Array:
        """(batch, m, m): along each, the moments change by about two standard errors."""
        variances = self._evaluator.variances(thetas)
        xp = namespace(variances)
        errors = xp.sqrt(xp.where(diagonal(variances) > 0, diagonal(variances), 1.0))
        regular = rescaled(variances, 1 / errors) + _LEAST_NOISE * np.eye(self.moments)[None]
        roots = inverse_root(regular)
        roots = xp.where(xp.isfinite(roots), roots, np.eye(self.moments)[None]) / errors[:, None]

        def residuals(points: Array, rows: Array) -> Array:
            totals = self._evaluator.totals(_placed(thetas[rows], free, points))
            return totals.reshape(*points.shape[:2], -1) @ transpose(roots[rows])

        within = self._range(free, self.bounds)
        return settled_axes(residuals, thetas[:, free], within, _count(len(free)), slack)

    def slopes_of(
        self,
        function: Callable[[Array], Array],
        thetas: Array,
        free: Indices,
        axes: Array,
        count: int,
    ) -> Array:
        """(batch, m, ...) over clouds of so many points, for a function of points (many, p)."""
        shapes = []

        def flat(points: Array) -> Array:
            values = function(_placed(thetas, free, points))
            shapes.append(values.shape[1:])
            return values.reshape(*points.shape[:2], -1)

        axes = namespace(axes).broadcast_to(axes, (len(thetas), *axes.shape[1:]))
        slopes = smoothed_slopes(flat, thetas[:, free], axes, self.bounds.take(free), count)
        return slopes.reshape(len(thetas), len(free), *shapes[0])

    def linearized(self, theta: Array) -> Linearization:
        thetas = theta[None]
        totals = self._evaluator.totals
        axes = self.cloud_axes(thetas, self.everything)
        slopes = self.slopes_of(totals, thetas, self.everything, axes, _CARE * _count(self.size))
        return Linearization(totals(thetas)[0], slopes[0].T, self._evaluator.variances(thetas)[0])

    def derivatives(self, thetas: Array, root: Array | None = None) -> Derivatives:
        residuals = partial(self._residuals, root=root)
        axes = self.cloud_axes(thetas, self.everything, _ROUGHLY_SETTLED)
        slopes = self.slopes_of(residuals, thetas, self.everything, axes, _count(self.size))
        there = residuals(thetas)
        return Derivatives(
            (there**2).sum(-1), 2 * apply(slopes, there), 2 * product(slopes, transpose(slopes))
        )

    def profile_slopes(self, minima: Array, index: int, box: Bounds) -> Array:
        """A step is flat, and the root finder for a staircase asks for no more."""
        return np.zeros(len(minima))

    def axis(self, index: int, earlier: EarlierSteps) -> Axis:
        low, high = earlier.box.of(index)
        return StaircaseAxis((low, high), high - low)

    def tangent(self, thetas: Array) -> Reduction:
        raise InputError(f"A score test {NEEDS_DERIVATIVES} Use method='auto', 'qlr' or 'ar'.")

    def process(self, theta: Array, free: Indices, earlier: EarlierSteps) -> MomentProcess:
        if self._is_affine(free):
            return super().process(theta, free, earlier)
        box = search_limits(self, free, earlier)
        return _SmoothedProcess(self, self._evaluator, theta, free, box)


class StaircaseAxis(BoxAxis):
    """An exact set on a staircase has slivers near its ends, which are not worth finding."""

    finest = STAIR_RESOLUTION
    narrowest_gap = 0.3

    def unit(self, error: Array) -> Array:
        return namespace(error).minimum(super().unit(error), _LARGEST_UNIT)

    def root_finder(
        self, unit: float, cutoff: float, resolution: float, budget: int
    ) -> Callable[[Curve, Array], Samples]:
        roughness = _ROUGHNESS * cutoff**0.5
        return partial(refine_staircase, unit=unit, roughness=roughness, budget=_STAIRCASE_BUDGET)


def _count(size: int) -> int:
    return max(_CLOUD_POINTS, _POINTS_PER_PARAMETER * size)


def _placed(thetas: Array, free: Indices, points: Array) -> Array:
    """(batch × count, p), from each θ (batch, p) with its points (batch, count, m)."""
    copies = namespace(thetas, points).repeat(thetas, points.shape[1], 0)
    return with_entries(copies, free, points.reshape(-1, len(free)))


class _SmoothedRows(MomentRows):
    def __init__(self, evaluator: Evaluator, criterion: Stepwise) -> None:
        self._evaluator = evaluator
        self._criterion = criterion

    def scores(self, theta: Array) -> Array:
        return self._evaluator.scores(theta)

    def slopes(self, theta: Array) -> Array:
        criterion = self._criterion
        free = criterion.everything
        axes = criterion.cloud_axes(theta[None], free)
        slopes = criterion.slopes_of(
            self._evaluator.batch_scores, theta[None], free, axes, 2 * len(free)
        )
        return slopes[0, ..., : criterion.long_run.n]


class _SmoothedProcess(ProcessOnRows):
    """The cloud that has settled at θ serves every point, with two points along each axis."""

    may_fold = False

    def __init__(
        self, criterion: Stepwise, evaluator: Evaluator, theta: Array, free: Indices, box: Bounds
    ) -> None:
        super().__init__(evaluator, theta, free, criterion.bounds, box)
        self._criterion = criterion
        self._axes = criterion.cloud_axes(theta[None], free)

    def _sums(self, thetas: Array) -> Array:
        return self._with_slopes(self._evaluator.totals, thetas)

    def tangents(self, points: Array) -> tuple[Tangents, Covariances]:
        evaluator = self._evaluator
        entries = 2 * len(self._free) * self.moments * evaluator.form.sample.length
        size = max(_ENTRIES_TOGETHER // entries, 1)

        def reduced(formula: Callable[..., Any], *shared: Array) -> Any:
            def at(thetas: Array) -> Any:
                columns = self._with_slopes(evaluator.batch_scores, thetas)
                return formula(evaluator.form.long_run, columns, *shared)

            return backend_of(points).in_batches(at, self._thetas(points), size)

        return reduced(tangents_of), lambda anchors: reduced(cross_of, self._factors(anchors))

    def room(self, points: Array, tangents: Tangents, root: Array) -> tuple[Array, Array]:
        return self._to_limits(points)

    def _with_slopes(self, function: Callable[[Array], Array], thetas: Array) -> Array:
        """(batch, m + 1, ...)."""
        count = 2 * len(self._free)
        slopes = self._criterion.slopes_of(function, thetas, self._free, self._axes, count)
        return namespace(slopes).concatenate([slopes, function(thetas)[:, None]], 1)
