"""Under any covariance of the moments."""

from typing import Any

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.linalg import sandwich
from jaxgmm.core.covariance import LongRun, needs_fallback
from jaxgmm.core.covariance.repair import repaired
from jaxgmm.core.covariance.singular import is_singular
from jaxgmm.core.criteria.affine.criterion import Affine
from jaxgmm.core.criteria.affine.form import AffineForm
from jaxgmm.core.criteria.interface import Criterion
from jaxgmm.core.criteria.linear import WithControls, WithControlsOnRows, form_of, reduce_linear
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.errors import NOT_FINITE, SUCCESS, EstimationError, InputError
from jaxgmm.core.estimators import ONE_STEP, Choices, Estimate, Estimator, FirstStep, Steps
from jaxgmm.core.estimators.misspecification import linear_influence
from jaxgmm.core.estimators.searches import GLOBAL, OptaxSearch
from jaxgmm.core.iv.interface import LinearEstimate, LinearIV
from jaxgmm.core.linear.equation import Equation
from jaxgmm.core.solvers.bounds import Bounds
from jaxgmm.core.solvers.solution import Solution

# Up to these, one reduction of all coefficients is the fastest way to every fit and test.
_SMALL_SIDE = 150  # (p + 1) d
_SMALL_PRODUCTS = 3e7  # (p + 1) d n
_MOST_ENTRIES = 4e8  # of any reduction, or of the products behind it
_MARKED = 0.01  # of an instrument's largest value


class GeneralIV(LinearIV):
    can_profile_controls = True

    def __init__(self, equation: Equation, long_run: LongRun) -> None:
        super().__init__(equation, long_run)
        self._everything = np.arange(self.linear.size)
        self._endogenous = self._everything[self.linear.controls :]
        self._forms: dict[tuple[int, ...], AffineForm] = {}

    def fit(self, estimator: Estimator, root: Array | None, optimizer: Any) -> LinearEstimate:
        title = estimator.title if estimator.is_efficient or root is not None else "2SLS"
        if not estimator.is_efficient or self.linear.moments == self.linear.size:
            steps = Steps(self._joint(reduces=False), Choices(root), on_rows=self.linear)
            estimate = self._with_one_step_j(ONE_STEP.estimate(steps))
            return LinearEstimate(estimate, title, estimate.sandwich, [])

        # Only the CUE evaluates V often enough to repay a reduction, and on the rows it can be
        # neither prewhitened nor handed to optax.
        is_cheap = self._is_small or not self.linear.controls  # the wells need it then anyway
        reduces = is_cheap or self.long_run.filters_scores or optimizer is not None
        criterion = self._joint(reduces=estimator.minimizes_q and reduces)
        steps = Steps(criterion, Choices(root), on_rows=self.linear)
        first_variance = steps.at_first.variance
        if needs_fallback(self.long_run, lambda: first_variance):  # so no search is worth making
            return LinearEstimate(ONE_STEP.estimate(steps), title, first_variance, [])
        if is_singular(first_variance):
            cause = "The covariance of all the moments is singular"
            return self._with_controls_partialled(estimator, steps, cause)
        if estimator.minimizes_q and optimizer is not None:
            found = OptaxSearch(optimizer, GLOBAL).cue(steps)
        else:
            found = estimator.solve(steps)
        if optimizer is None and estimator.may_run_away and self._ran_away(found):
            cause = "The controls' coefficients ran away"
            return self._with_controls_partialled(estimator, steps, cause)
        estimate = estimator.conclude(steps, found)
        return LinearEstimate(estimate, title, estimator.rests_on(steps, estimate), [])

    def misspecified_influence(self, root: Array | None, theta: Array) -> Array:
        weight = np.eye(self.linear.moments) if root is None else root
        return linear_influence(self.linear, weight, theta, default_weight=root is None)

    def _with_one_step_j(self, estimate: Estimate) -> Estimate:
        """If V is singular, as with a rare dummy, the excluded instruments' part of it serves."""
        linear = self.linear
        long_run = self.long_run
        total, jacobian, variance = estimate.there
        if linear.moments == linear.size or not np.isfinite(variance).all():
            return estimate
        variance = repaired(long_run, variance, lambda: linear.scores(estimate.params))
        typical = linear.residual(estimate.params).var() * long_run.n / long_run.nobs
        for first in (0, linear.controls):
            rest = slice(first, None)
            part = Linearization(total[rest], jacobian[rest, rest], variance[rest, rest])
            spent = len(part.total) + (first > 0)  # the constant uses up one cluster too
            if not long_run.shortfall(spent) and not is_singular(part.variance, typical):
                return estimate._replace(statistic=part.efficient_j())
        return estimate._replace(statistic=np.array(np.nan))

    def singular_rows(self, inner: Indices) -> Indices | None:
        reduction = self._form(inner).reduction
        anywhere = np.cos(1.0 + np.arange(len(inner) + 1))[None]
        (variance,) = reduction.variances(anywhere)
        # A small sample's test centres V, which may be all that makes it singular.
        unscaled = reduction.values(anywhere) * self.long_run.scale
        has_no_test = np.isfinite(unscaled) & np.isnan(
            self.long_run.references.of(1).pvalue(unscaled)
        )
        if not has_no_test and not is_singular(variance, 1 / self.long_run.nobs):
            return None
        values, axes = np.linalg.eigh(variance)
        sizes = np.abs(axes[:, np.abs(values).argmin()] @ self._partialled(inner).instruments)
        return np.flatnonzero(sizes > _MARKED * sizes.max())

    def _ran_away(self, found: Solution) -> bool:
        """Whether the controls move some row's fit by more than any least-squares residual."""
        linear = self.linear
        if not linear.controls:
            return False
        plain = linear.residual(linear.with_controls(found.params[linear.controls :]))
        is_near = np.abs(linear.residual(found.params) - plain).max() <= np.abs(plain).max()
        return bool(found.status != SUCCESS or not is_near)

    def _partialled_fit(self, estimator: Estimator, first: Solution) -> Estimate:
        """Of the endogenous coefficients, with the controls partialled out."""
        inner = self.linear.partialled(self.linear.controls)
        first = first._replace(params=first.params[self.linear.controls :])
        long_run = self.long_run.for_scores(inner.scores(first.params))
        kind = WithControls if estimator.minimizes_q else WithControlsOnRows
        criterion = kind(inner, long_run, lambda: self._form(self._endogenous), self._minima_of_q)
        given = FirstStep(np.eye(inner.moments), first)
        return estimator.estimate(Steps(criterion, given_first=given, on_rows=inner))

    def _with_controls_partialled(
        self, estimator: Estimator, steps: Steps, cause: str
    ) -> LinearEstimate:
        if self.singular_rows(self._endogenous) is not None:
            raise EstimationError(
                "The instruments' moments have a singular covariance at every value, as when they "
                "mark a few rows that do not vary. fit('2sls') needs no inverse of it, and "
                "confidence_set() names the rows."
            )
        inner = self._partialled_fit(estimator, steps.first)
        if inner.status == NOT_FINITE:
            return LinearEstimate(inner, estimator.title, steps.at_first.variance, [])
        linear = self.linear
        count = linear.controls
        theta = linear.with_controls(inner.params)
        # The controls' own moments hold exactly, and the rest are combined as in the inner fit.
        selector = np.zeros((linear.size, linear.moments))
        selector[:count, :count] = np.eye(count)
        selector[count:, count:] = inner.bread / np.linalg.norm(inner.bread, axis=1, keepdims=True)
        bread = steps.at_first.bread(selector).matrix
        weighed_at = steps.first.params if estimator.keeps_first_step else theta
        variance = self.long_run.variance(linear.scores(weighed_at))
        through_weight = None
        if inner.through_weight is not None:  # the controls follow the others by least squares
            follows = np.linalg.inv(linear.triangle[:-1, :-1])[:, count:]
            moved = follows @ linear.triangle[count:-1, count:-1] @ inner.through_weight
            through_weight = np.pad(moved, [(0, 0), (count, 0)])
        cov = sandwich(bread if through_weight is None else bread + through_weight, variance)
        there = Linearization(linear.point(theta) @ linear.total, linear.jacobian, variance)
        estimate = Estimate(theta, cov, inner.statistic, inner.status, bread, there, through_weight)
        concern = (
            f"{cause}, as happens with a dummy that marks very few rows. So the controls were "
            "partialled out first, and their coefficients come from least squares given the others."
        )
        return LinearEstimate(
            estimate, estimator.title, estimator.rests_on(steps, estimate), [concern]
        )

    def _joint(self, reduces: bool) -> WithControls:
        kind = WithControls if reduces else WithControlsOnRows
        return kind(
            self.linear, self.long_run, lambda: self._form(self._everything), self._minima_of_q
        )

    def _minima_of_q(self) -> Solution:
        return self.profiled(self._endogenous).minima

    def _criterion(self, inner: Indices) -> Criterion:
        return Affine(self._form(inner), self.long_run, Bounds.none(len(inner)))

    @property
    def _is_small(self) -> bool:
        side = (self.linear.size + 1) * self.linear.moments
        return side <= _SMALL_SIDE and side * self.long_run.n <= _SMALL_PRODUCTS

    def _form(self, inner: Indices) -> AffineForm:
        key = tuple(inner.tolist())
        if key not in self._forms:
            self._forms[key] = self._reduce(inner)
        return self._forms[key]

    def _reduce(self, inner: Indices) -> AffineForm:
        linear = self._partialled(inner)
        long_run = self.long_run
        is_part = self._is_tail(inner) and len(inner) < self.linear.size
        if is_part and self._is_small and not long_run.filters_scores:
            total, variance = self._form(self._everything).reduction
            rest = slice(inner[0], None)
            return form_of(linear, Reduction(total[rest, rest], variance[rest, rest, rest, rest]))
        side = (linear.size + 1) * linear.moments
        if side * max(side, long_run.n) > _MOST_ENTRIES:
            raise InputError(
                f"{len(inner)} coefficients with {linear.moments} instruments on "
                f"{long_run.n:,} rows are too many to treat jointly. Partial the controls "
                "out, absorb dummies, or use fit('twostep')."
            )
        if long_run.filters_scores:
            long_run = long_run.for_scores(linear.scores(self.linear.two_stage()[inner]))
        return reduce_linear(linear, long_run)
