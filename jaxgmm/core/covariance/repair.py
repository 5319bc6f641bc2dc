"""The one rule for a covariance that can be indefinite, as two-way clustering can.

If any matrix that a result rests on has a negative eigenvalue, the whole result is computed again
under the covariance's fallback.
"""

from collections.abc import Callable
from typing import TypeVar

from jaxgmm.core.backend import Array, diagonal, namespace
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.covariance.interface import LongRun

Result = TypeVar("Result")

_RIDGE = 1e-10  # of each diagonal entry, so that a merely singular matrix passes
_FLOOR = 1e-300  # and so does one with a row of zeros


def is_indefinite(matrices: Array) -> Array:
    """Whether any of the matrices (..., d, d) has a negative eigenvalue."""
    xp = namespace(matrices)
    identity = xp.broadcast_to(xp.eye(matrices.shape[-1]), matrices.shape)
    ridge = _RIDGE * (xp.abs(diagonal(matrices)) + _FLOOR)
    return xp.isnan(inverse_root(matrices + identity * ridge[..., None])).any()


def definite(
    long_run: LongRun,
    compute: Callable[[LongRun], Result],
    matrices: Callable[[Result], Array] | None = None,
) -> tuple[LongRun, Result]:
    """The covariance to use, and `compute` under it.

    `matrices` gives the matrices that a result rests on, where the result is not itself one.
    """
    result = compute(long_run)
    fallback = long_run.fallback()
    if fallback is None:
        return long_run, result
    tested = result if matrices is None else matrices(result)
    if not is_indefinite(tested):  # type: ignore[arg-type]
        return long_run, result
    return fallback, compute(fallback)


def repair_note(where: str) -> str:
    return (
        f"The two-way clustered matrix is not positive definite {where}. The sum of the two "
        "one-way matrices is used in its place, which is conservative."
    )
