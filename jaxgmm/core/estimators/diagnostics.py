"""Checks of an estimation: for moments that cannot vary, for another minimum, and the C test.

The C test asks whether some suspect moments hold, given that the others do. It is J less the J of
the trusted moments. Both use the one V from the first step of all the moments, so that it is never
negative.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, namespace
from jaxgmm.core.backend.linalg import inverse_root, orthonormalize, sandwich
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.interface import is_singular, residual_variance
from jaxgmm.core.criteria.interface import MomentRows
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.errors import MESSAGES, SUCCESS, EstimationError, InputError
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.estimators.methods import Estimate
from jaxgmm.core.linear.equation import LinearMoments
from jaxgmm.core.solvers.solution import Bounds, Solution

_SECOND_POINT_STEP = 0.1  # of each parameter's size: the step to a second point
_PROPORTIONAL = 1e-7  # of a series' largest value: the rounding of a change that is a multiple

_AS_WELL = 3.84  # a rise in Q that a 5% test of one restriction does not notice
_WALD_REACH = 1.96  # standard errors; the intervals already hold a minimum this near


def generic_step(start: Array) -> Array:
    """Of each parameter's own size, and along which no two of them move alike."""
    return np.where(start == 0, 1.0, np.abs(start)) * np.cos(1 + np.arange(len(start)))


def generic_point(start: Array, bounds: Bounds) -> Array:
    """A second point near the start, at which to compare the moments."""
    return bounds.clip(start + _SECOND_POINT_STEP * generic_step(start))


def degenerate_rows(rows: MomentRows, start: Array, bounds: Bounds) -> Indices:
    """Those of any tiny group that has equal values and a moment of its own.

    The parameters only rescale such a moment, which may be a combination of the given ones. So it
    adds a constant to Q everywhere but at its own solution, where V is singular. It is found as an
    eigenvector of the regression of the moments' change between two points on the moments.
    """
    scores = rows.scores(generic_point(start, bounds))  # the start itself may be that solution
    change = rows.scores(start) - scores
    xp = namespace(scores)
    root = inverse_root(np.asarray(scores @ scores.T))
    slopes = root @ np.asarray(scores @ change.T) @ root.T
    if not np.isfinite(slopes).all():
        return np.empty(0, int)
    ratios, vectors = (part.real for part in np.linalg.eig(slopes))
    combinations = vectors.T @ root
    expected = ratios[:, None] * combinations @ scores
    errors = xp.abs(combinations @ change - expected).max(1)
    is_rescaled = np.asarray(errors < _PROPORTIONAL * xp.abs(expected).max(1))
    if not is_rescaled.any():
        return np.empty(0, int)

    # Their fit to a constant marks the group. One with both signs may well have a mean of zero.
    basis, _ = orthonormalize(np.asarray(expected[is_rescaled]))
    fitted = basis.sum(1) @ basis
    floor = _PROPORTIONAL * np.abs(fitted).max()
    is_group = -floor <= fitted.min() <= floor
    return np.flatnonzero((fitted > floor) & is_group)


def second_minimum(
    misfit: Callable[[Array], Array], estimate: Estimate, rivals: Solution, limits: Bounds
) -> Solution | None:
    """The lowest one, by `misfit`, that fits about as well and that the intervals do not cover."""
    errors = np.sqrt(np.diag(estimate.cov))
    is_apart = (abs(rivals.params - estimate.params) > _WALD_REACH * errors).any(1)
    is_minimum = (rivals.status == SUCCESS) & ~limits.reached_by(rivals.params).any(1)
    others = rivals.params[is_apart & is_minimum]
    if not len(others):
        return None
    own, *values = misfit(np.concatenate([estimate.params[None], others]))
    best = Solution.at(others, np.array(values)).least()
    return best if best.value < own + _AS_WELL else None


class Statistics(NamedTuple):
    every: float  # the J of all moments
    trusted: float
    variance: Array


def linear_statistics(linear: LinearMoments, long_run: LongRun, suspects: int) -> Statistics:
    """For the last few instruments."""
    theta = linear.regression().estimate
    total = linear.point(theta) @ linear.total
    variance = residual_variance(long_run, linear.residual(theta), linear.instruments)
    if is_singular(variance):
        return Statistics(np.nan, np.nan, variance)
    every = Linearization(total, linear.jacobian, variance)
    kept = slice(-suspects)
    trusted = Linearization(total[kept], linear.jacobian[kept], variance[kept, kept])
    _check_identified(trusted.jacobian)
    return Statistics(float(every.efficient_j()), float(trusted.efficient_j()), variance)


def general_statistics(estimation: Estimation, trusted: Array) -> Statistics:
    """Each row of `trusted` (fewer, d) combines the criterion's moments into a trusted one."""
    criterion = estimation.criterion
    variance = estimation.at_first.variance
    root = inverse_root(sandwich(trusted, variance)) @ trusted
    if not np.isfinite(inverse_root(variance)).all():
        return Statistics(np.nan, np.nan, variance)
    every = estimation.second
    _check_identified(root @ criterion.linearized(every.params).jacobian)
    square_root = np.pad(root, [(0, criterion.moments - len(trusted)), (0, 0)])
    fewer = estimation.search.weighted(criterion, square_root, every.params).least()
    for found in (every, fewer):
        if found.status != SUCCESS:
            raise EstimationError(f"The moments cannot be tested. {MESSAGES[int(found.status)]}")
    return Statistics(float(every.value), float(fewer.value), variance)


def _check_identified(jacobian: Array) -> None:
    moments, size = jacobian.shape
    identity = np.eye(moments)
    there = Linearization(identity.sum(0), jacobian, identity)
    if moments < size or (size and there.bread(identity).unidentified.any()):
        raise InputError(
            "The remaining moments do not identify the parameters, so these cannot be tested "
            "against them. Test fewer, or add instruments."
        )
