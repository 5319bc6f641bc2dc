"""The fits and the criteria of one linear equation under one covariance.

2SLS and the k-class are formulas. The efficient estimators go through an `Estimation`, as in any
model. Tests and sets get a criterion in which the controls that are not tested are partialled out.
`ClassicalIV` is the case of homoskedastic errors, where the CUE is LIML and J is Sargan's.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.linalg import orthonormalize, sandwich
from jaxgmm.core.covariance import LongRun, needs_fallback
from jaxgmm.core.covariance.interface import centred, for_scores, is_singular, repaired
from jaxgmm.core.criteria.affine import Affine
from jaxgmm.core.criteria.interface import Criterion
from jaxgmm.core.criteria.linear import (
    ClassicalCriterion,
    WithControls,
    WithControlsOnRows,
    form_of,
    reduce_linear,
)
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.reduction import AffineForm, Reduction
from jaxgmm.core.errors import NOT_FINITE, SUCCESS, EstimationError, InputError
from jaxgmm.core.estimators.corrections import WeightParts, linear_influence
from jaxgmm.core.estimators.estimation import (
    GLOBAL,
    Estimation,
    FirstStep,
    OptaxSearch,
    best_suited,
)
from jaxgmm.core.estimators.methods import Estimate, Estimator, estimate_at
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.linear.equation import (
    AbsorbedEffects,
    Equation,
    LinearMoments,
    kclass,
    kclass_bread,
    kclass_cov,
    liml_kappa,
)
from jaxgmm.core.solvers.solution import Solution

# Up to these, one reduction of all coefficients is the fastest way to every fit and test.
_SMALL_SIDE = 150  # (p + 1) d
_SMALL_PRODUCTS = 3e7  # (p + 1) d n
_MOST_IN_REDUCTION = 4e8  # of any reduction, or of the products behind it
_MARKED = 0.01  # of an instrument's largest value


class LinearEstimate(NamedTuple):
    estimate: Estimate
    title: str
    rests_on: Array  # the matrices that must be positive definite
    concerns: list[str]


class LinearIV(ABC):
    # Whether partialling a control out of a test differs from treating it as a nuisance.
    can_profile_controls: ClassVar[bool]

    def __init__(
        self, equation: Equation, long_run: LongRun, absorbed: AbsorbedEffects | None
    ) -> None:
        self.equation = equation
        self._absorbed = absorbed
        self.linear = equation.linear
        self.long_run = long_run
        self._profiled_by_key: dict[tuple[int, ...], ProfiledCriterion] = {}

    def one_step(self, root: Array | None, title: str) -> LinearEstimate:
        """2SLS, or GMM under a weight for the orthonormal instruments with this root."""
        regression = self.linear.regression(root)
        theta = regression.estimate
        there = self._linearized(theta)
        bread = there.bread(np.eye(self.linear.moments) if root is None else root)
        found = Solution.at(theta, regression.residual @ regression.residual)
        estimate = estimate_at(
            found, there, bread, there.variance, self._j_after_one_step(theta, there)
        )
        return LinearEstimate(estimate, title, estimate.sandwich, [])

    @abstractmethod
    def fit(self, estimator: Estimator, root: Array | None, optimizer: Any) -> LinearEstimate:
        """By an efficient estimator. `root` is that of its first step, as in `one_step`."""

    def kclass(self, kappa: float, title: str) -> LinearEstimate:
        linear = self.linear
        if not np.diag(orthonormalize(linear.jacobian.T)[1]).all():  # 2SLS says what is lost
            return self.one_step(None, title)
        theta = kclass(linear, kappa)
        there = self._linearized(theta)
        bread = kclass_bread(linear, kappa)
        cov = sandwich(bread, there.variance)
        statistic = self._j_after_one_step(theta, there)
        estimate = Estimate(theta, cov, statistic, np.array(SUCCESS), bread, there)
        return LinearEstimate(estimate, title, cov, [])

    def _linearized(self, theta: Array) -> Linearization:
        linear = self.linear
        return Linearization(
            linear.point(theta) @ linear.total, linear.jacobian, self._variance(theta)
        )

    @abstractmethod
    def _variance(self, theta: Array) -> Array:
        """V at θ."""

    def _j_after_one_step(self, theta: Array, there: Linearization) -> Array:
        """For an estimate that inverts no V: the minimum of Q with its weight taken there."""
        return there.efficient_j()

    def misspecified_influence(
        self, root: Array | None, theta: Array, parts: WeightParts | None
    ) -> Array:
        """(p, n), for a one-step estimate."""
        return linear_influence(self.linear, root, theta, parts)

    @abstractmethod
    def _criterion(self, inner: Indices) -> Criterion: ...

    def singular_rows(self, inner: Indices) -> Indices | None:
        """If that criterion's V is singular everywhere: the rows that its null direction marks."""
        return None

    def profiled(self, inner: Indices) -> ProfiledCriterion:
        """In the coefficients `inner`, which include the endogenous ones."""
        key = tuple(inner.tolist())
        if key not in self._profiled_by_key:
            self._profiled_by_key[key] = ProfiledCriterion(Estimation(self._criterion(inner)))
        return self._profiled_by_key[key]

    def in_wald_form(self, inner: Indices) -> ProfiledCriterion:
        """The same, with the variance of the residuals on the instruments."""
        linear = self._partialled(inner)
        long_run = self._long_run_for(linear, inner)
        residuals = linear.variables - linear.total @ linear.instruments
        gram = long_run.product_variance(residuals, linear.instruments)
        form = form_of(linear, Reduction.from_gram(linear.total, gram))
        return ProfiledCriterion(Estimation(Affine(form, linear, centred(long_run))))

    def _long_run_for(self, linear: LinearMoments, inner: Indices) -> LongRun:
        """With any prewhitening fitted to these partialled moments."""
        if not self.long_run.preparation.prewhitens:
            return self.long_run
        return for_scores(self.long_run, linear.scores(self.linear.regression().estimate[inner]))

    def _partialled(self, inner: Indices) -> LinearMoments:
        """With the controls that are not in `inner` regressed out."""
        if self._is_tail(inner):
            return self.linear.partialled(int(inner[0]), self._absorbed)
        controls = np.arange(self.linear.controls)
        outer = np.setdiff1d(controls, inner)
        order = np.concatenate([outer, np.intersect1d(controls, inner)])
        return self.equation.reordered(order).partialled(len(outer), self._absorbed)

    def _is_tail(self, inner: Indices) -> bool:
        return bool(inner[0] + len(inner) == self.linear.size)


class GeneralIV(LinearIV):
    can_profile_controls = True

    def __init__(
        self, equation: Equation, long_run: LongRun, absorbed: AbsorbedEffects | None
    ) -> None:
        super().__init__(equation, long_run, absorbed)
        self._everything = np.arange(self.linear.size)
        self._endogenous = self._everything[self.linear.controls :]
        self._forms: dict[tuple[int, ...], AffineForm] = {}

    def fit(self, estimator: Estimator, root: Array | None, optimizer: Any) -> LinearEstimate:
        title = estimator.title
        if self.linear.moments == self.linear.size:
            return self.one_step(root, title)

        # Only the CUE evaluates V often enough to repay a reduction, and on the rows it can be
        # neither prewhitened nor handed to optax.
        is_cheap = self._is_small or not self.linear.controls  # the minima need it then anyway
        reduces = is_cheap or self.long_run.preparation.prewhitens or optimizer is not None
        kind = WithControls if estimator.minimizes_q and reduces else WithControlsOnRows
        reduce = partial(self._form, self._everything)
        criterion = kind(self.linear, self.long_run, reduce, self._minima_of_q)
        estimation = Estimation(criterion, root)
        first_variance = estimation.at_first.variance
        if needs_fallback(self.long_run, lambda: first_variance):  # so no search is worth making
            return self.one_step(root, title)._replace(rests_on=first_variance)
        if is_singular(first_variance):
            cause = "The covariance of all the moments is singular"
            return self._with_controls_partialled(estimator, estimation, cause)
        if estimator.minimizes_q and optimizer is not None:
            found = OptaxSearch(optimizer, GLOBAL).cue(estimation)
        else:
            found = estimator.solve(estimation)
        if optimizer is None and estimator.may_run_away and self._ran_away(found):
            cause = "The controls' coefficients ran away"
            return self._with_controls_partialled(estimator, estimation, cause)
        estimate = estimator.conclude(estimation, found)
        return LinearEstimate(estimate, title, estimator.rests_on(estimation, estimate), [])

    def _variance(self, theta: Array) -> Array:
        linear = self.linear
        return self.long_run.product_variance(linear.residual(theta)[None], linear.instruments)

    def _j_after_one_step(self, theta: Array, there: Linearization) -> Array:
        """If V is singular, as with a rare dummy, the excluded instruments' part of it serves."""
        linear = self.linear
        long_run = self.long_run
        total, jacobian, variance = there
        if linear.moments == linear.size:
            return np.zeros(())
        if not np.isfinite(variance).all():
            return np.array(np.nan)

        variance = repaired(long_run, variance, lambda: linear.scores(theta))
        typical = linear.residual(theta).var() * long_run.n / long_run.preparation.nobs
        for first in (0, linear.controls):
            rest = slice(first, None)
            part = Linearization(total[rest], jacobian[rest, rest], variance[rest, rest])
            spent = len(part.total) + (first > 0)  # the constant uses up one cluster too
            if not long_run.shortfall(spent) and not is_singular(part.variance, typical):
                return part.efficient_j()
        return np.array(np.nan)

    def singular_rows(self, inner: Indices) -> Indices | None:
        reduction = self._form(inner).reduction
        anywhere = np.cos(1.0 + np.arange(len(inner) + 1))[None]
        (variance,) = reduction.variances(anywhere)
        # A small sample's test centres V, which may be all that makes it singular.
        unscaled = reduction.values(anywhere) * self.long_run.scale
        has_no_test = np.isfinite(unscaled) & np.isnan(
            self.long_run.references.of(1).pvalue(unscaled)
        )
        if not has_no_test and not is_singular(variance, 1 / self.long_run.preparation.nobs):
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
        long_run = for_scores(self.long_run, inner.scores(first.params))
        kind = WithControls if estimator.minimizes_q else WithControlsOnRows
        criterion = kind(inner, long_run, lambda: self._form(self._endogenous), self._minima_of_q)
        given = FirstStep(np.eye(inner.moments), first)
        return estimator.estimate(Estimation(criterion, given_first=given))

    def _with_controls_partialled(
        self, estimator: Estimator, estimation: Estimation, cause: str
    ) -> LinearEstimate:
        if self.singular_rows(self._endogenous) is not None:
            raise EstimationError(
                "The instruments' moments have a singular covariance at every value, as when they "
                "mark a few rows that do not vary. fit('2sls') needs no inverse of it, and "
                "confidence_set() names the rows."
            )
        inner = self._partialled_fit(estimator, estimation.first)
        linear = self.linear
        count = linear.controls
        if inner.status == NOT_FINITE:  # the covariance's fallback may mend that
            failed = self.one_step(None, estimator.title).estimate._replace(status=inner.status)
            return LinearEstimate(failed, estimator.title, inner.there.variance, [])

        theta = linear.with_controls(inner.params)
        # The controls' own moments hold exactly, and the rest are combined as in the inner fit.
        selector = np.zeros((linear.size, linear.moments))
        selector[:count, :count] = np.eye(count)
        selector[count:, count:] = inner.bread / np.linalg.norm(inner.bread, axis=1, keepdims=True)
        bread = estimation.at_first.bread(selector).matrix
        weighed_at = estimation.first.params if estimator.keeps_first_step else theta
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
            estimate, estimator.title, estimator.rests_on(estimation, estimate), [concern]
        )

    def _minima_of_q(self) -> Solution:
        return self.profiled(self._endogenous).minima

    def _criterion(self, inner: Indices) -> Criterion:
        linear = self._partialled(inner)
        return best_suited(Affine(self._form(inner), linear, self._long_run_for(linear, inner)))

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
        if is_part and self._is_small and not long_run.preparation.prewhitens:
            total, variance = self._form(self._everything).reduction
            rest = slice(inner[0], None)
            return form_of(linear, Reduction(total[rest, rest], variance[rest, rest, rest, rest]))
        side = (linear.size + 1) * linear.moments
        if side * max(side, long_run.n) > _MOST_IN_REDUCTION:
            raise InputError(
                f"{len(inner)} coefficients with {linear.moments} instruments on "
                f"{long_run.n:,} rows are too many to treat jointly. Partial the controls "
                "out, absorb dummies, or use fit('twostep')."
            )
        return reduce_linear(linear, self._long_run_for(linear, inner))


class ClassicalIV(LinearIV):
    can_profile_controls = False

    def __init__(self, equation: Equation, long_run: LongRun, residual_df: int) -> None:
        super().__init__(equation, long_run, None)
        self._residual_df = residual_df

    def fit(self, estimator: Estimator, root: Array | None, optimizer: Any) -> LinearEstimate:
        if estimator.minimizes_q and self.linear.moments > self.linear.size:
            return self.kclass(liml_kappa(self.linear), "LIML")
        # The efficient weight is that of 2SLS, whatever the first step's.
        return self.one_step(None, "LIML" if estimator.minimizes_q else "2SLS")

    def _variance(self, theta: Array) -> Array:
        point = self.linear.point(theta)
        error_variance = self.long_run.scale * (point @ point) / self.long_run.preparation.nobs
        return error_variance * np.eye(self.linear.moments)

    def kclass(self, kappa: float, title: str) -> LinearEstimate:
        """With the classical covariance, and Sargan's statistic at this estimate."""
        outcome = super().kclass(kappa, title)
        estimate = outcome.estimate
        if estimate.status != SUCCESS:
            return outcome
        total, _, variance = estimate.there
        cov = kclass_cov(self.linear, kappa, float(variance[0, 0]))
        statistic = total @ total / variance[0, 0]
        return outcome._replace(estimate=estimate._replace(cov=cov, statistic=statistic))

    def misspecified_influence(
        self, root: Array | None, theta: Array, parts: WeightParts | None
    ) -> Array:
        raise InputError(
            "misspecified=True needs a robust covariance. Use Robust() in place of Homoskedastic()."
        )

    def _criterion(self, inner: Indices) -> Criterion:
        return ClassicalCriterion(self._partialled(inner), self.long_run, self._residual_df)

    def in_wald_form(self, inner: Indices) -> ProfiledCriterion:
        """The classical test is in that form already."""
        return self.profiled(inner)


def linear_iv(
    equation: Equation, long_run: LongRun, absorbed: AbsorbedEffects | None, residual_df: int
) -> LinearIV:
    if long_run.is_separable:
        return ClassicalIV(equation, long_run, residual_df)
    return GeneralIV(equation, long_run, absorbed)
