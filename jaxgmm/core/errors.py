"""Exceptions, and the integer statuses that stand in for them in compiled code."""

import warnings
from pathlib import Path
from sys import _getframe


class InputError(ValueError):
    """The data or the arguments cannot be used. The message names the cause and the remedy."""


class EstimationError(RuntimeError):
    """The inputs are well formed, but the requested quantity cannot be computed from them."""


class EstimationWarning(UserWarning):
    """A result was computed, but there is a reason to read it with care."""


SUCCESS, NOT_CONVERGED, NOT_FINITE, UNIDENTIFIED, ON_EDGE, LOCAL_MINIMUM = range(6)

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
        "have no standard error. test() and confidence_set() remain valid."
    ),
    ON_EDGE: (
        "The criterion is still falling at the edge of the box that was searched. Give bounds "
        "that hold the plausible values."
    ),
    LOCAL_MINIMUM: (
        "The optimizer stopped above the lowest value of the criterion. Leave it out to use the "
        "built-in global search."
    ),
}

_PACKAGE = str(Path(__file__).parent.parent)


def warn(message: str) -> str:
    """Issue an EstimationWarning at the user's line, and return its text for the summary."""
    frame, level, outermost = _getframe(), 1, 1
    while frame.f_back is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimationWarning, stacklevel=outermost + 1)
    return message
