"""A user's moment function, with its data and the user's choices.

A `Problem` binds the covariance, and picks the form of the criterion that suits the function. Where
the moments jump or are a black box, a `StepwiseProblem` takes its place. It holds all that a fit
does otherwise for want of derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np

from jaxgmm.core.backend import Array, Indices, cached_property, namespace
from jaxgmm.core.checks import counted, flag
from jaxgmm.core.covariance import Covariance, LongRun, Pilot, Rows
from jaxgmm.core.criteria.affine import Affine
from jaxgmm.core.criteria.evaluators import Evaluator, is_small
from jaxgmm.core.criteria.interface import Criterion
from jaxgmm.core.criteria.nonlinear import Nonlinear
from jaxgmm.core.criteria.reduction import AffineForm, Whitened, reduced_near_solution
from jaxgmm.core.criteria.stepwise import NEEDS_DERIVATIVES, Stepwise
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.estimators.diagnostics import degenerate_rows, generic_point
from jaxgmm.core.estimators.estimation import GLOBAL, Estimation, FirstStep, Search, best_suited
from jaxgmm.core.estimators.methods import Estimate, MomentFit, moment_fit
from jaxgmm.core.solvers.implicit import with_no_derivatives
from jaxgmm.core.solvers.solution import Bounds
from jaxgmm.core.tracing.jaxprs import Degree, Switch
from jaxgmm.core.tracing.program import Program

# Past these, affine moments are not reduced, and are searched like any others.
_LONGEST_REDUCED_SIDE = 1500  # (m + 1) d, the side of the reduction's matrix
_MOST_PRODUCTS = 2e8  # (m + 1) d n, the entries behind it

_DRAW_RADIUS = 2.0  # standard errors
_PARAMETER_DRAWS = 64
_FAR_FROM_LINEAR = 0.5  # of the predicted change's variance; a staircase of 100 rows has about 0.1
_SMOOTHED_ERRORS = "The errors use the moments' slope over about two standard errors each way."
_WIDE_STEPS = (
    "Within two standard errors the moments are far from linear, so those errors mean little. "
    "Report confidence_set(). If an outcome has many ties, as a count has, a quantile's moments "
    "hold at no value: break the ties first, by adding uniform noise."
)


@dataclass(frozen=True, eq=False)
class Problem:
    evaluator: Evaluator
    rows: Rows
    cov: Covariance
    start: Array
    bounds: Bounds
    affine: bool | None = None  # the user's word, in place of what the jaxpr proves
    is_for_tests: bool = False  # whether the covariance is the one that gives p-values
    root: Array | None = None  # of the first step's weight
    search: Search = GLOBAL

    solver: ClassVar[str] = "by gradients"
    solved: ClassVar[float] = 1e-4  # an exactly identified model whose Q is higher has no root
    on_rows: ClassVar[type[Nonlinear]] = Nonlinear

    @cached_property
    def given_first(self) -> FirstStep | None:
        """A first step under a provisional covariance, if the real one has settings to estimate."""
        if not self.cov.needs_pilot:
            return None
        criterion = self.criterion(self.cov.provisional().bind(self.rows))
        provisional = Estimation(criterion, self.root, self.search)
        return FirstStep(provisional.first_root, provisional.first)

    @cached_property
    def long_run(self) -> LongRun:
        return self.long_run_at(self.given_first.found.params if self.given_first else self.start)

    def long_run_at(self, theta: Array) -> LongRun:
        """The covariance, with any automatic settings taken at θ."""
        pilot = None
        if self.cov.needs_pilot:
            scores = self.evaluator.scores(theta)
            # Moments have no natural units, so the bandwidth rules see them standardised.
            pilot = Pilot(scores, namespace(scores).diag((scores**2).sum(-1) ** -0.5))
        long_run = self.cov.bind(self.rows, pilot)
        return long_run.for_tests() if self.is_for_tests else long_run

    def as_smooth_as(self, smooth: bool | None) -> Problem:
        """By the user's word, or else by what the trace proves."""
        if smooth is False:
            return self.stepwise(affine=False)
        has_steps = smooth is None and self.evaluator.program.has_slopeless_parameter
        return self.stepwise() if has_steps else self

    def stepwise(self, **changes: Any) -> StepwiseProblem:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return StepwiseProblem(**given | changes)

    def estimation(self, long_run: LongRun) -> Estimation:
        """A new one, under `self.long_run` or one of its variants."""
        return Estimation(self.criterion(long_run), self.root, self.search, self.given_first)

    def criterion(self, long_run: LongRun) -> Criterion:
        """In the form that suits the function."""
        everything = np.arange(len(self.start))
        if not self._is_affine(everything):
            return best_suited(self.criterion_on_rows(long_run))

        def reduce(origins: Array) -> Whitened:
            whitened = self.evaluator.whitened(origins[0], long_run)
            return jax.tree.map(lambda part: part[None], whitened)

        found = reduced_near_solution(reduce, self.start[None], everything)
        centre, (reduction, triangle), _ = jax.tree.map(lambda part: part[0], found)
        form = AffineForm(reduction=reduction, triangle=triangle, centre=centre)
        return best_suited(Affine(form, self.evaluator, long_run, self.bounds, self.start))

    def criterion_on_rows(self, long_run: LongRun) -> Criterion:
        """With no reduction of all parameters, which does not pay for a single point or test."""
        return self.on_rows(self.evaluator, long_run, self.start, self.bounds, self._is_affine)

    def _is_affine(self, free: Indices) -> bool:
        """Whether to treat the moments as affine in these parameters jointly."""
        if self.affine is not None:
            return self.affine
        program = self.evaluator.program
        side = (len(free) + 1) * program.moments
        fits = side <= _LONGEST_REDUCED_SIDE and side * self.rows.n <= _MOST_PRODUCTS
        return fits and program.degree(free) <= Degree.AFFINE and program.has_derivative

    # What rests on the derivatives

    def check_derivatives(self, needed_by: str, remedy: str) -> None:
        """Raise if there are none."""

    def differentiable(self, solve: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """A program that solves the problem, in the form that autodiff may go through."""
        return solve

    def generic_points(self) -> Iterator[Array]:
        """Moments that coincide at all of these coincide everywhere."""
        yield self.start
        yield generic_point(self.start, self.bounds)

    def degenerate_rows(self) -> Indices:
        return degenerate_rows(self.evaluator, self.start, self.bounds)

    def information_shares(self, estimate: Estimate) -> Array | None:
        """(p, n): each row's part in the information about each estimate, if that is cheap."""
        if not is_small(self.evaluator.program, self.evaluator.form.sample):
            return None
        slopes = self.evaluator.slopes(estimate.params)
        return np.asarray(namespace(slopes).einsum("pd,pdn->pn", estimate.bread, slopes))

    def switch_in_first_steps(self, joint: Program) -> Switch:
        """How those enter `joint`, which has their parameters after this problem's own."""
        return joint.switch(first=len(self.evaluator.program.layout.shapes))

    def moment_fit(self, estimate: Estimate, n: int) -> MomentFit:
        return moment_fit(estimate, n)

    def notes(self, estimate: Estimate) -> list[str]:
        """For a fit's summary. Any warning among them has been issued."""
        return []


class StepwiseProblem(Problem):
    solver = "without derivatives"
    solved = 1.0  # the moments jump, and so pass zero by
    on_rows = Stepwise

    def criterion(self, long_run: LongRun) -> Criterion:
        return best_suited(self.criterion_on_rows(long_run))

    def check_derivatives(self, needed_by: str, remedy: str) -> None:
        raise InputError(f"{needed_by} {NEEDS_DERIVATIVES} {remedy}")

    def differentiable(self, solve: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """The minimum of a staircase meets no first-order condition."""
        return partial(with_no_derivatives, solve)

    def generic_points(self) -> Iterator[Array]:
        """Steps coincide wherever no row is near one."""
        yield from super().generic_points()
        yield self.estimation(self.long_run).first.params

    def degenerate_rows(self) -> Indices:
        return np.empty(0, int)

    def information_shares(self, estimate: Estimate) -> None:
        return None

    def switch_in_first_steps(self, joint: Program) -> Switch:
        """The function may have no derivative to offer in those either."""
        return Switch.STEP

    def moment_fit(self, estimate: Estimate, n: int) -> MomentFit:
        """Steps stop short of the first-order conditions, which the moments' tests take to hold."""
        total, jacobian, _ = there = estimate.there
        there = there._replace(total=total - jacobian @ estimate.bread @ total)
        return moment_fit(estimate._replace(there=there), n)

    def notes(self, estimate: Estimate) -> list[str]:
        has_wide_steps = np.isfinite(estimate.cov).all() and self._is_far_from_linear(estimate)
        return [_SMOOTHED_ERRORS, warn(_WIDE_STEPS)] if has_wide_steps else [_SMOOTHED_ERRORS]

    def _is_far_from_linear(self, estimate: Estimate) -> bool:
        """Whether the moments stray from their smoothed slope, over the estimate's own spread."""
        total, jacobian, variance = estimate.there
        draws = np.random.default_rng(0).multivariate_normal(
            estimate.params, _DRAW_RADIUS**2 * estimate.cov, _PARAMETER_DRAWS, check_valid="ignore"
        )
        points = self.bounds.clip(draws)
        predicted = (points - estimate.params) @ jacobian.T
        missed = self.evaluator.totals(points) - total - predicted
        sizes = [np.nanmean(part**2 / np.diag(variance)) for part in (missed, predicted)]
        return bool(sizes[0] > _FAR_FROM_LINEAR * sizes[1])


def read_smooth(smooth: object) -> bool | None:
    return None if smooth is None else flag("smooth", smooth)


def check_identified(moments: int, params: int) -> None:
    if moments < params:
        raise InputError(
            f"The model has {counted(moments, 'moment')} for {params} parameters. GMM needs at "
            "least as many moments as parameters: add moments, or fix some parameters."
        )
