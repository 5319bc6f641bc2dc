"""Variances that are zero by construction, and that rounding would pass off as small ones.

A fit can set each cluster's sum of the scores to zero, as when the regressors fit every cluster
exactly. The covariance then has nothing to estimate from. What is computed is rounding error, so it
is recognised beside the size of the rows' own scores.
"""

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.covariance.interface import LongRun

SINGULAR = 1e-13  # of the largest eigenvalue: a smaller one is rounding
CANCELLED = 1e-10  # of the variance that independent rows would give


def is_singular(variance: Array, typical: float = 0.0) -> bool:
    """For the V of orthonormal instruments, whose eigenvalues compare.

    `typical` is the size that they should have, in case all of them are rounding.
    """
    return count_singular(variance, typical) > 0


def count_singular(variance: Array, typical: float = 0.0) -> int:
    """The number of directions in which such a V is zero."""
    sizes = np.abs(np.linalg.eigvalsh(variance))
    return int((sizes <= SINGULAR * max(sizes.max(), typical)).sum())


def variances_by_row(series: Array, long_run: LongRun) -> Array:
    """(k,): of the sums of some series (k, n), if all rows and their copies were independent."""
    return (series**2 / long_run.copies).sum(-1)


def cancels(variances: Array, influence: Array, long_run: LongRun) -> Array:
    """Which variances (k,) of some estimates are zero, though their influence (k, n) is not."""
    return namespace(variances).abs(variances) < CANCELLED * variances_by_row(influence, long_run)
