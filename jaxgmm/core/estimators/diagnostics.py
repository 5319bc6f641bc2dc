"""Two checks of a fit: whether another minimum fits as well, and whether some moments hold.

The C test asks whether some suspect moments hold, given that the others do. It is J less the J of
the trusted moments. Both use the one V from the first step of all the moments, so that it is never
negative.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root, sandwich
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.interface import is_singular, residual_variance
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.errors import MESSAGES, SUCCESS, EstimationError, InputError
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.estimators.methods import Estimate
from jaxgmm.core.linear.equation import LinearMoments
from jaxgmm.core.solvers.solution import Bounds, Solution

_AS_WELL = 3.84  # a rise in Q that a 5% test of one restriction does not notice
_COVERED = 1.96  # standard errors; the intervals already hold a minimum this near


def second_minimum(
    misfit: Callable[[Array], Array], estimate: Estimate, rivals: Solution, limits: Bounds
) -> Solution | None:
    """The lowest one, by `misfit`, that fits about as well and that the intervals do not cover."""
    errors = np.sqrt(np.diag(estimate.cov))
    is_apart = (abs(rivals.params - estimate.params) > _COVERED * errors).any(1)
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
