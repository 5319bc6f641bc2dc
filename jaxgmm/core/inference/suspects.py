"""The C test: whether some suspect moments hold, given that the others do.

It is J less the J of the trusted moments. Both use the one V from the first step of all the
moments, so that it is never negative.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root, sandwich
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.singular import is_singular
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.errors import MESSAGES, SUCCESS, EstimationError, InputError
from jaxgmm.core.estimators import Steps
from jaxgmm.core.linear.equation import LinearMoments


class Statistics(NamedTuple):
    every: float  # the J of all moments
    trusted: float
    variance: Array


def linear_statistics(linear: LinearMoments, long_run: LongRun, suspects: int) -> Statistics:
    """For the last few instruments."""
    theta = linear.two_stage()
    total = linear.point(theta) @ linear.total
    variance = long_run.residual_variance(linear.residual(theta), linear.instruments)
    if is_singular(variance):
        return Statistics(np.nan, np.nan, variance)
    every = Linearization(total, linear.jacobian, variance)
    kept = slice(-suspects)
    trusted = Linearization(total[kept], linear.jacobian[kept], variance[kept, kept])
    _check_identified(trusted.jacobian)
    return Statistics(float(every.efficient_j()), float(trusted.efficient_j()), variance)


def general_statistics(steps: Steps, trusted: Array) -> Statistics:
    """Each row of `trusted` (fewer, d) combines the criterion's moments into a trusted one."""
    criterion = steps.criterion
    variance = steps.at_first.variance
    root = inverse_root(sandwich(trusted, variance)) @ trusted
    if not np.isfinite(inverse_root(variance)).all():
        return Statistics(np.nan, np.nan, variance)
    every = steps.second
    _check_identified(root @ criterion.linearized(every.params).jacobian)
    square_root = np.pad(root, [(0, criterion.moments - len(trusted)), (0, 0)])
    fewer = steps.search.weighted(criterion, square_root, every.params).least()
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
