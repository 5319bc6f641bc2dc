"""Criteria for linear equations in orthonormal bases, whose fixed-weight minimum is a regression.

They differ from `Affine` in that the reduction, whose size is the square of (p + 1) d, is made only
if it is needed. And with controls a search over everything would be unsafe or slow, so it starts
from the minima with the controls partialled out.
"""

from collections.abc import Callable

import numpy as np

from jaxgmm.core.backend import Array, Indices, cached_property
from jaxgmm.core.backend.arrays import SINGULAR
from jaxgmm.core.backend.linalg import inverse_root, least_squares_map
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.interface import classical_references, smoothed
from jaxgmm.core.criteria.affine import Affine
from jaxgmm.core.criteria.circle import separable_arcs
from jaxgmm.core.criteria.interface import Criterion, EarlierSteps, Reach
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.reduction import AffineForm, Reduction
from jaxgmm.core.distributions import References
from jaxgmm.core.linear.equation import LinearMoments, OrthonormalMoments
from jaxgmm.core.solvers.newton import newton
from jaxgmm.core.solvers.roots import Intervals
from jaxgmm.core.solvers.solution import Bounds, Derivatives, Solution, Tolerance

_SAME_MINIMUM = 1e-6  # two minima whose values are this close were reached twice
_WITHIN_REACH = Tolerance(relative=0.5, absolute=5)  # a higher well cannot win once controls join
_RUNAWAY_STEPS = 60  # a search that needs more is running away


def reduce_linear(linear: LinearMoments, long_run: LongRun) -> AffineForm:
    gram = long_run.product_variance(linear.variables, linear.instruments)
    return form_of(linear, Reduction.from_gram(linear.total, gram))


def form_of(linear: OrthonormalMoments, reduction: Reduction) -> AffineForm:
    return AffineForm(reduction=reduction, triangle=linear.triangle, centre=np.zeros(linear.size))


class LinearCriterion(Affine):
    """`reduce` is called only when the reduction is needed, and a fixed weight needs none."""

    def __init__(
        self, linear: OrthonormalMoments, long_run: LongRun, reduce: Callable[[], AffineForm]
    ) -> None:
        size = linear.size
        Criterion.__init__(
            self, linear, long_run, linear.moments, np.zeros(size), Bounds.none(size)
        )
        self.linear = linear
        self._reduce = reduce

    @cached_property
    def form(self) -> AffineForm:
        return self._reduce()

    def linearized(self, theta: Array) -> Linearization:
        scores = self.linear.scores(theta)
        return Linearization(scores.sum(-1), self.linear.jacobian, self.long_run.variance(scores))

    def first_root(self, given: Array | None) -> Array:
        """By default that of 2SLS, as the instruments are orthonormal."""
        return np.eye(self.moments) if given is None else given

    def weighted(self, root: Array, start: Array, scans: bool = True) -> Solution:
        fit = self.linear.regression(root)
        return Solution.at(fit.estimate, fit.residual @ fit.residual).take(None)


class PseudoInverseCriterion(LinearCriterion):
    """For two steps with a singular V. The user's moments are `to_raw` times these."""

    def __init__(
        self,
        linear: OrthonormalMoments,
        long_run: LongRun,
        reduce: Callable[[], AffineForm],
        to_raw: Array,
    ) -> None:
        super().__init__(linear, long_run, reduce)
        self._to_raw = to_raw

    def efficient_root(self, variance: Array) -> Array:
        """Of Moore and Penrose's inverse in the user's units, with the rank judged in these."""
        eigenvalues, axes = np.linalg.eigh(variance)
        kept = eigenvalues > SINGULAR * eigenvalues[-1]
        factor = self._to_raw @ (axes[:, kept] * np.sqrt(eigenvalues[kept]))
        return least_squares_map(factor.T)[0] @ self._to_raw


class WithControls(LinearCriterion):
    """For fits: the CUE is global in the endogenous coefficients, and local in the controls'.

    A search over everything would find that a rare dummy lets Q collapse at infinity. `minima`
    gives the minima with the controls partialled out, the lowest first.
    """

    linear: LinearMoments

    def __init__(
        self,
        linear: LinearMoments,
        long_run: LongRun,
        reduce: Callable[[], AffineForm],
        minima: Callable[[], Solution],
    ) -> None:
        super().__init__(linear, long_run, reduce)
        self._minima_of_q = minima

    def linearized(self, theta: Array) -> Linearization:
        return self.form.linearized(theta)

    def minima(self, earlier: EarlierSteps, narrow_only: bool = False) -> Solution:
        linear = self.linear
        minima = self._minima_of_q()
        lowest = minima.value[0]
        promising = minima.value <= lowest + _WITHIN_REACH.at(lowest)
        is_start = np.append(True, (np.diff(minima.value) > _SAME_MINIMUM) & promising[1:])
        # The controls start as far from least squares as they are in the two-step estimate.
        two_step = earlier.second.params
        offset = two_step - linear.with_controls(two_step[linear.controls :])
        starts = [linear.with_controls(minimum) + offset for minimum in minima.params[is_start]]
        return self._follow(np.array(starts))

    def _follow(self, starts: Array) -> Solution:
        """Newton's method in the coordinates of the orthonormal regressors."""
        triangle = self.linear.triangle

        def in_coordinates(points: Array, _: Array) -> Derivatives:
            whole = np.column_stack([points, np.full(len(points), triangle[-1, -1])])
            value, gradient, hessian = self.whitened_derivatives(whole)
            return Derivatives(value, gradient[:, :-1], hessian[:, :-1, :-1])

        found = newton(in_coordinates, self.linear.point(starts)[:, :-1], steps=_RUNAWAY_STEPS)
        thetas = np.linalg.solve(triangle[:-1, :-1], (found.params - triangle[:-1, -1]).T).T
        return found._replace(params=thetas)

    def whitened_derivatives(self, points: Array) -> Derivatives:
        """Of Q in the residual's coordinates (batch, p + 1)."""
        return self.form.reduction.as_batch().derivatives(points)


class WithControlsOnRows(WithControls):
    """The same without the reduction, whose size is the square of (p + 1) d: for many controls."""

    def linearized(self, theta: Array) -> Linearization:
        return LinearCriterion.linearized(self, theta)

    def whitened_derivatives(self, points: Array) -> Derivatives:
        each = [self._derivatives_at(point) for point in points]
        return Derivatives(*map(np.array, zip(*each, strict=True)))

    def _derivatives_at(self, point: Array) -> Derivatives:
        """`Reduction.derivatives`, with each product with V taken through the rows."""
        variables = self.linear.variables
        instruments = self.linear.instruments
        total = point @ self.linear.total
        scores = instruments * (point @ variables)
        root = inverse_root(self.long_run.variance(scores))
        v = root.T @ root @ total

        series = variables * (v @ instruments)
        weighted = smoothed(self.long_run, series)
        spread = series @ weighted.T
        cross = (variables * (point @ weighted)) @ instruments.T + weighted @ scores.T
        moved = (self.linear.total - cross) @ root.T
        gradient = 2 * (self.linear.total @ v - spread @ point)
        return Derivatives(v @ total, gradient, 2 * (moved @ moved.T - spread))


class ClassicalCriterion(Affine):
    """For tests when V is σ² Z'Z: σ² is the variance that the instruments leave, over `df`."""

    def __init__(self, linear: LinearMoments, long_run: LongRun, df: int) -> None:
        left_over = (np.eye(linear.size + 1) - linear.total @ linear.total.T) / df
        reduction = Reduction(linear.total, left_over[:, :, None, None] * np.eye(linear.moments))
        super().__init__(form_of(linear, reduction), linear, long_run)
        self._df = df

    @property
    def references(self) -> References:
        return classical_references(self.long_run, self._df)

    def reach(self, free: Indices) -> Reach:
        """Q is a ratio of two quadratic forms, whose minimum is among the search's starts."""
        return Reach.PROVED

    def _exact_arcs(self, basis: Array, cutoff: float) -> Intervals:
        return separable_arcs(self.form.reduction.combine(basis), cutoff)
