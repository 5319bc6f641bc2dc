"""Variances that cannot be used as they are: indefinite ones, and those that are zero.

If any matrix that a result rests on has a negative eigenvalue, as two-way clustering allows, the
whole result is computed under the covariance's fallback. An efficient fit rests on each V that it
inverts, and any other fit on its sandwich alone. Tests and sets rest on V everywhere, and share one
decision so that they agree.

A fit can also set each cluster's sum of the scores to zero, as when the regressors fit every
cluster exactly. What is computed is then rounding error, which is recognised beside the size of the
rows' own scores.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxgmm.core.backend import Array, diagonal, namespace
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.covariance.interface import LongRun

Result = TypeVar("Result")

_RIDGE = 1e-10  # of each diagonal entry, so that a merely singular matrix passes
_FLOOR = 1e-290  # and so does one with a row of zeros

SINGULAR = 1e-13  # of the largest eigenvalue: a smaller one is rounding
CANCELLED = 1e-10  # of the variance that independent rows would give


def needs_fallback(long_run: LongRun, matrices: Callable[[], Array]) -> Array | bool:
    """Whether to pass to `long_run.fallback`. Under a trace, the answer is a traced boolean.

    `matrices` gives those (..., d, d) that a result rests on, and is called only if there is a
    fallback. One that is not finite, as after an overflow, says nothing.
    """
    if long_run.fallback() is None:
        return False
    tested = matrices()
    xp = namespace(tested)
    identity = xp.broadcast_to(xp.eye(tested.shape[-1]), tested.shape)
    ridge = _RIDGE * (xp.abs(diagonal(tested)) + _FLOOR)
    has_no_root = xp.isnan(inverse_root(tested + identity * ridge[..., None])).any((-1, -2))
    return (has_no_root & xp.isfinite(tested).all((-1, -2))).any()


def with_fallback(long_run: LongRun, when: Array | bool) -> LongRun:
    return long_run.fallback(when) or long_run


def repaired(long_run: LongRun, variance: Array, scores: Callable[[], Array]) -> Array:
    """V of some scores (d, n), or the fallback's if it is indefinite. It may be traced."""
    needs = needs_fallback(long_run, lambda: variance)
    return variance if needs is False else with_fallback(long_run, needs).variance(scores())


def definite(
    long_run: LongRun,
    compute: Callable[[LongRun], Result],
    matrices: Callable[[Any], Array] = lambda matrix: matrix,
) -> tuple[LongRun, Result]:
    """The covariance to use, and `compute` under it, for known arrays.

    `matrices` gives those that a result rests on, where the result is not itself one.
    """
    result = compute(long_run)
    if not needs_fallback(long_run, lambda: matrices(result)):
        return long_run, result
    fallback = with_fallback(long_run, True)
    return fallback, compute(fallback)


def repair_notes(long_run: LongRun, where: str) -> list[str]:
    """The warning, if the covariance is a fallback."""
    return [] if long_run.repair is None else [long_run.repair.format(where=where)]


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
