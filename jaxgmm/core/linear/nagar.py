"""Montiel Olea and Pflueger's (2013) critical values for the effective F.

The null is that an estimator's Nagar bias exceeds a share τ of a worst-case benchmark.
"""

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.choice import NUMPY

ESTIMATORS = ("2sls", "liml")
USUAL_BIAS = 0.1  # τ
LARGEST = 23.1085  # critical value for that τ, which one instrument has

_LEVEL = 0.95
_ANGLES = 64  # in the first look at every coefficient
_ZOOMS = 4
_ANGLES_IN_A_ZOOM = 17


def critical_value(variance: Array, tau: float, estimator: str) -> float:
    """`variance` (2 d, 2 d) is that of the instruments times each of two orthonormal residuals.

    The first is the first stage's. The second is what that leaves of the reduced form's.
    """
    if not np.isfinite(variance).all():
        return np.nan
    d = len(variance) // 2
    # With one instrument the estimators are the same, and both have the highest bound.
    threshold = (1.0 if d == 1 else _bias_bound(variance, estimator)) / tau
    shares = np.linalg.eigvalsh(variance[:d, :d]) / np.trace(variance[:d, :d])
    df = (1 + 2 * threshold) / (shares @ shares + 2 * threshold * shares[-1])
    return float(NUMPY.special.chndtrix(_LEVEL, df, threshold * df) / df)


def _bias_bound(variance: Array, estimator: str) -> float:
    """The highest bias over the structural error's direction, which includes the infinite β."""
    step = np.pi / _ANGLES
    angles = step * np.arange(_ANGLES)
    for _ in range(_ZOOMS):
        best = angles[np.nanargmax(_bias(variance, angles, estimator))]
        angles = best + np.linspace(-step, step, _ANGLES_IN_A_ZOOM)
        step = angles[1] - angles[0]
    return float(np.nanmax(_bias(variance, angles, estimator)))


def _bias(variance: Array, angles: Array, estimator: str) -> Array:
    d = len(variance) // 2
    first, second = variance[:d, :d], variance[d:, d:]
    cross = (variance[:d, d:] + variance[d:, :d]) / 2
    sine, cosine = np.sin(angles)[:, None, None], np.cos(angles)[:, None, None]
    own = sine**2 * first + 2 * sine * cosine * cross + cosine**2 * second
    shared = sine * first + cosine * cross
    removed = sine * own if estimator == "liml" else 0.0
    extremes = np.linalg.eigvalsh(2 * shared - removed)[:, [0, -1]]
    largest = abs(np.trace(shared - removed, 0, 1, 2)[:, None] - extremes).max(1)
    return largest / np.sqrt(np.trace(own, 0, 1, 2) * np.trace(first))
