"""Which points of a profile cannot be trusted to reject.

Any point with a low enough Q is a witness for accepting, whether or not its solver converged.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.criteria.interface import Axis
from jaxgmm.core.errors import NOT_CONVERGED, ON_EDGE
from jaxgmm.core.solvers.gaps import Samples
from jaxgmm.core.solvers.intervals import Intervals, runs
from jaxgmm.core.solvers.newton import EXACT
from jaxgmm.core.solvers.solution import Solution

_OVERTURNABLE = 3  # times the cutoff; a solver that stopped further off is taken at its word
# Times the cutoff. Below it Q is mostly noise, which makes valleys that come and go. Above it,
# another valley would be a second solution of the moment conditions, which has a well.
_ROUGH_GROUND = 3
# Shares of the distance to the cutoff that a descent may leave. Under it, the point is a witness.
_LEFT_UNDER = 1e-2
_LEFT_OVER = 1e-6
# Of the axis, between the points that get a search of their own. It widens as Q leaves the cutoff.
_SPACING = 1 / 12


class Decisive(NamedTuple):
    """The precision that settles whether a minimum is under a cutoff, and is exact beside it."""

    cutoff: float

    def covers(self, amount: Array, *, scale: Array) -> Array:
        margin = scale - self.cutoff
        share = np.where(margin < 0, _LEFT_UNDER, _LEFT_OVER)
        enough = share * np.minimum(np.abs(margin), margin**2)
        return (amount <= enough) | EXACT.covers(amount, scale=scale)


class Rechecks(NamedTuple):
    """Where a profile that was only followed needs a global search."""

    values: Array  # of the parameter, each to be searched on its own
    stretches: Intervals  # each to be searched as a whole
    ceiling: float  # a higher well of Q does not matter

    @classmethod
    def of_level_set(
        cls, axis: Axis, margins: Samples, found: Solution, cutoff: float
    ) -> "Rechecks":
        """Accepted values have their witnesses, so only rejected ones are in doubt."""
        is_rejected = margins.value > 0
        has_failed = _is_near(found.value, cutoff) & (found.status == NOT_CONVERGED)
        is_pressing = is_rejected & (_is_at_an_end(is_rejected) | has_failed)
        is_wanted = is_rejected & is_rough(found.value, cutoff)
        heights = np.where(np.isfinite(found.value), found.value / cutoff, 1.0)
        chosen = _spaced(margins.x, is_pressing, is_wanted, _SPACING * heights)
        values = axis.value(margins.x)
        ranges = [
            (float(values[first]), float(values[stop - 1])) for first, stop in runs(is_rejected)
        ]
        stretches = [(low, high) for low, high in ranges if low < high]
        return cls(values[chosen], stretches, _ROUGH_GROUND * cutoff)

    @classmethod
    def of_any_test(cls, axis: Axis, margins: Samples) -> "Rechecks":
        """Another statistic is right only at the global minimum, whatever its verdict."""
        is_rejected = margins.value > 0
        is_pressing = is_rejected & _is_at_an_end(is_rejected)
        everywhere = np.ones(len(margins.x), bool)
        chosen = _spaced(margins.x, is_pressing, everywhere, _SPACING * everywhere)
        return cls(axis.value(margins.x)[chosen], [], np.inf)


def _is_at_an_end(is_rejected: Array) -> Array:
    differs = is_rejected[1:] != is_rejected[:-1]
    return np.append(differs, False) | np.append(False, differs)


def _spaced(x: Array, needed: Array, wanted: Array, spacing: Array) -> Array:
    """All the needed points, and those of the wanted ones that are not close to another."""
    chosen = needed.copy()
    for k in np.flatnonzero(wanted):
        chosen[k] |= not (abs(x[chosen] - x[k]) < spacing[k] * np.ptp(x)).any()
    return chosen


def is_rough(values: Array, cutoff: float) -> Array:
    """Where Q is low enough for valleys to come and go, or is not known."""
    return ~np.isfinite(values) | (values < _ROUGH_GROUND * cutoff)


def is_undecided(curve: Array, status: Array, cutoff: Array | float) -> Array:
    """Where the test's curve cannot be computed, or rejects at a point that may be no minimum."""
    return ~namespace(curve).isfinite(curve) | (_is_near(curve, cutoff) & (status == NOT_CONVERGED))


def is_at_edge(curve: Array, status: Array, cutoff: Array | float) -> Array:
    """Where it rejects with a nuisance parameter on the edge of the search's box."""
    return _is_near(curve, cutoff) & (status == ON_EDGE)


def _is_near(curve: Array, cutoff: Array | float) -> Array:
    return (curve > cutoff) & (curve < _OVERTURNABLE * cutoff)
