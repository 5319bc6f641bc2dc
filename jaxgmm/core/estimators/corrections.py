"""Standard errors that allow for misspecification, or for an estimated weight.

A one-step estimate solves G'A S = 0. If the moment conditions do not hold, S does not vanish, so a
row moves the estimate through G and an estimated weight A as well as through S.

A two-step estimate depends on the first step through its weight (Windmeijer, 2005). With B₁ and B₂
the steps' breads and D the derivative of the second estimate in the first, its error is -(B₂ + D
B₁) S. For linear moments the variance is V₂ + D V₂ + V₂ D' + D V₁ D'.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import pseudo_inverse, sandwich
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.interface import smoothed
from jaxgmm.core.criteria.interface import Criterion, MomentRows
from jaxgmm.core.errors import NOT_FINITE
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.estimators.methods import Estimate, TwoStep
from jaxgmm.core.estimators.problem import Problem
from jaxgmm.core.linear.equation import LinearMoments
from jaxgmm.core.solvers.solution import Solution

# For a weight A that is the inverse of a sum of a matrix M for each row: from S (d,) to each row's
# M A S (d, n). A weight that is given has none.
WeightParts: TypeAlias = Callable[[Array], Array]

_GRADIENT_STEP = 1e-4  # of a parameter's standard error, or of its size if that is smaller
_UNIDENTIFIED_CURVATURE = 1e-14  # a direction with less relative curvature is not identified


def general_influence(
    problem: Problem, estimation: Estimation, theta: Array, parts: WeightParts | None
) -> Array:
    """(p, n), for any moment function."""
    root = estimation.first_root
    columns = problem.evaluator.columns(theta)
    sums = np.asarray(columns.sum(-1))
    weighted = root.T @ root @ sums.T
    weighted_jacobian = weighted[:, :-1].T  # G'A
    weighted_total = weighted[:, -1]  # A S
    rows = weighted_jacobian @ columns[-1] + weighted_total @ columns[:-1]
    if parts is not None:
        rows -= weighted_jacobian @ parts(sums[-1])
    copies = problem.rows.copies
    centred = rows - copies * rows.sum(-1, keepdims=True) / problem.rows.nobs
    return -inverse_slope(estimation.criterion, theta, root) @ centred


def default_weight_parts(problem: Problem, estimation: Estimation, total: Array) -> Array:
    """For the inverse of V's diagonal at the start."""
    long_run = estimation.criterion.long_run
    if problem.cov.needs_pilot:
        long_run = problem.cov.provisional().bind(problem.rows)
    scores = long_run.preparation.centred(problem.evaluator.scores(problem.start))
    root = estimation.first_root
    return (root.T @ root @ total)[:, None] * scores * smoothed(long_run, scores)


def distance_influence(estimation: Estimation, estimate: Estimate) -> Array:
    """(p, d): each statistic's, in a minimum distance, where G and the weight are not random."""
    root = estimation.first_root
    inverse = inverse_slope(estimation.criterion, estimate.params, root)
    return -inverse @ estimate.there.jacobian.T @ root.T @ root


def inverse_slope(criterion: Criterion, theta: Array, root: Array) -> Array:
    """The inverse of the derivative of G'A S in θ."""
    return pseudo_inverse(_hessian(criterion, theta, root) / 2, _UNIDENTIFIED_CURVATURE)


def _hessian(criterion: Criterion, theta: Array, root: Array) -> Array:
    """With the moments' own curvature, from differences of the gradient if it lacks that."""
    known = criterion.derivatives(theta[None], root).hessian[0]
    if criterion.has_exact_hessian:
        return known
    error = np.sqrt(np.diag(criterion.linearized(theta).efficient_cov()))
    size = np.fmax(np.abs(theta), _GRADIENT_STEP * np.where(np.isfinite(error), error, 1.0))
    shifts = np.diag(_GRADIENT_STEP * np.fmin(error, size))
    ahead = criterion.bounds.clip(theta + shifts)
    behind = criterion.bounds.clip(theta - shifts)
    change = (
        criterion.derivatives(ahead, root).gradient - criterion.derivatives(behind, root).gradient
    )
    hessian = change / np.diag(ahead - behind)[:, None]
    return (hessian + hessian.T) / 2


def linear_influence(
    linear: LinearMoments, root: Array | None, theta: Array, parts: WeightParts | None
) -> Array:
    """(p, n), for a linear equation. With no root, the weight is that of 2SLS."""
    weight = np.eye(linear.moments) if root is None else root.T @ root
    slopes = linear.total[:-1]
    fitted = slopes @ weight @ linear.instruments
    violation = linear.point(theta) @ linear.total @ weight @ linear.instruments
    rows = fitted * linear.residual(theta) + linear.variables[:-1] * violation
    if root is None:
        rows -= fitted * violation
    elif parts is not None:
        rows -= slopes @ weight @ parts(linear.point(theta) @ linear.total)
    in_coordinates = np.linalg.solve(slopes @ weight @ slopes.T, rows)
    return -np.linalg.solve(linear.triangle[:-1, :-1], in_coordinates)


class Windmeijer(TwoStep):
    title = "Two-step GMM, with Windmeijer's errors"

    def conclude(self, estimation: Estimation, found: Solution) -> Estimate:
        plain = super().conclude(estimation, found)
        if plain.status == NOT_FINITE:
            return plain
        first_bread = estimation.at_first.bread(estimation.first_root).matrix
        corrected = plain._replace(through_weight=_derivative(estimation, plain) @ first_bread)
        cov = sandwich(corrected.loadings, estimation.at_first.variance)
        return corrected._replace(cov=np.where(np.isfinite(plain.cov), cov, plain.cov))


WINDMEIJER = Windmeijer()


def _derivative(estimation: Estimation, second: Estimate) -> Array:
    """D (p, p), from the condition G' V(θ₁)⁻¹ S = 0."""
    criterion = estimation.criterion
    root = estimation.second_root
    pull = root.T @ root @ second.there.total
    changes = _variance_slopes(
        criterion.long_run, estimation.criterion.rows, estimation.first.params, pull
    )
    if criterion.has_exact_hessian:
        return second.bread @ changes.T
    push = second.there.jacobian.T @ root.T @ root @ changes.T
    return inverse_slope(criterion, second.params, root) @ push


def _variance_slopes(long_run: LongRun, rows: MomentRows, theta: Array, vector: Array) -> Array:
    """(p, d): the derivative of V(θ) times a vector, in each parameter."""
    left, right = long_run.factors(long_run.preparation(rows.scores(theta)))
    combined = vector @ right
    changes = []
    for slope in rows.slopes(theta):
        own_left, own_right = long_run.factors(long_run.preparation(slope))
        changes.append(own_left @ combined + left @ (vector @ own_right))
    return long_run.scale * np.array(changes)
