"""Which points of a profile cannot be trusted to reject.

Any point with a low enough Q is a witness for accepting, whether or not its solver converged.
"""

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.errors import NOT_CONVERGED, ON_EDGE

_OVERTURNABLE = 3  # times the cutoff; a solver that stopped further off is taken at its word


def is_undecided(curve: Array, status: Array, cutoff: float) -> Array:
    """Where the test's curve cannot be computed, or rejects at a point that may be no minimum."""
    return ~np.isfinite(curve) | (_is_near(curve, cutoff) & (status == NOT_CONVERGED))


def is_cramped(curve: Array, status: Array, cutoff: float) -> Array:
    """Where it rejects with a nuisance parameter on the edge of the search's box."""
    return _is_near(curve, cutoff) & (status == ON_EDGE)


def _is_near(curve: Array, cutoff: float) -> Array:
    return (curve > cutoff) & (curve < _OVERTURNABLE * cutoff)
