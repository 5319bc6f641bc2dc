"""Exceptions, and the integer statuses that stand in for them in compiled code."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path


class InputError(ValueError):
    """The data or the arguments cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     jg.HAC(lags=-1)
    ... except jg.InputError as error:
    ...     print(error)
    lags must be a whole number of at least 0, not -1.
    """


class EstimationError(RuntimeError):
    """The inputs are well formed, but the requested quantity cannot be computed from them.

    Examples
    --------
    >>> fit = jg.iv("infl ~ unemp", jg.datasets.us_macro()).fit()
    >>> try:
    ...     fit.wald(lambda theta: jnp.log(-theta["Intercept"]))
    ... except jg.EstimationError as error:
    ...     print(error)
    The function or its derivative is not finite at the estimate. Check its domain.
    """


class EstimationWarning(UserWarning):
    """A result was computed, but there is a reason to read it with care.

    The result's summary repeats the warning.

    Examples
    --------
    To stop at any such result:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", jg.EstimationWarning)
    ...     fit = jg.iv("infl ~ unemp", jg.datasets.us_macro()).fit()
    """


SUCCESS = 0
NOT_CONVERGED = 1
NOT_FINITE = 2
UNIDENTIFIED = 3
ON_EDGE = 4
LOCAL_MINIMUM = 5
TOO_MANY_PIECES = 6

MESSAGES = {
    NOT_CONVERGED: (
        "The solver did not converge. Try another start or tighter bounds, and check that the "
        "moments are smooth in the parameters."
    ),
    NOT_FINITE: (
        "The criterion is not finite at any point tried: the moments are not finite there, or "
        "their covariance is not positive definite. Check the values, the bounds and the "
        "covariance."
    ),
    UNIDENTIFIED: (
        "The Jacobian of the moments has lost rank, so some parameters are not identified and "
        "have no standard error. The model's confidence_sets() remain valid."
    ),
    ON_EDGE: (
        "The criterion is still falling at the edge of the box that was searched. Give bounds "
        "that hold the plausible values."
    ),
    LOCAL_MINIMUM: (
        "The optimizer stopped above the lowest value of the criterion. Leave it out to use the "
        "built-in global search."
    ),
    TOO_MANY_PIECES: "The set has more pieces than there is room for. Raise `pieces`.",
}

_PACKAGE = f"{Path(__file__).parent.parent}{os.sep}"


_is_quiet: ContextVar[bool] = ContextVar("is_quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Within this, `warn` issues nothing. Python's own filters are shared by all threads."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn(message: str) -> str:
    """Issue an EstimationWarning at the user's line, and return its text for the summary."""
    if _is_quiet.get():
        return message
    frame = sys._getframe()
    depth = 1
    outermost = 1
    while frame.f_back is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE):
            outermost = depth
        frame = frame.f_back
        depth += 1
    warnings.warn(message, EstimationWarning, stacklevel=outermost + 1)
    return message
