"""The least Q among the values at which a function φ of the parameters is zero.

The profiles of the parameters that φ reads supply the starts, as they do for φ's own set. From each
start an augmented Lagrangian goes down Q, under a penalty on φ that grows until φ is zero.
"""

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.criteria.interface import search_limits
from jaxgmm.core.errors import ON_EDGE, InputError
from jaxgmm.core.inference.interface import AndersonRubin
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.inference.ranges import delta_error
from jaxgmm.core.inference.sets import first_points, invert
from jaxgmm.core.linear.regression import dependent_rows
from jaxgmm.core.solvers.solution import Solution, finite_or_inf, on_edge
from jaxgmm.core.tracing.functions import ParameterFunction

_LEVEL = 0.95  # of the sets whose profiles are used, which the usual calls share
_STARTS = 8
_STIFFNESS = 10.0 ** np.array([0.5, 1, 1.5, 2, 2, 3])  # of φ in standard errors, round by round
_REACHED = 1e-2  # standard errors from zero. A smooth search ends a million times as near.
_REDUNDANT = 1e-6


def least_where_zero(
    profiled: ProfiledCriterion, function: ParameterFunction, indices: Indices, test: AndersonRubin
) -> Solution:
    """A batch of one. `indices` are the parameters that φ reads, among the criterion's."""
    criterion = profiled.criterion
    limits = search_limits(criterion, criterion.everything, profiled.estimation)
    cov = _usable(profiled.cue_cov, profiled.cue)

    def errors_of(slopes: Array) -> Array:
        errors = np.array([[delta_error(slope, cov) for slope in own] for own in slopes])
        return np.where(np.isfinite(errors) & (errors > 0), errors, 1.0)

    def distances(points: Array) -> Array:
        """From zero, in the standard errors that φ has there."""
        values, slopes = function.at(points, indices)
        return np.linalg.norm(values / errors_of(slopes), axis=1)

    candidates = _profile_points(profiled, indices, test)
    guesses = finite_or_inf(candidates.value + distances(candidates.params) ** 2)
    beside = np.pad(guesses, 1, constant_values=np.inf)
    minima = np.flatnonzero((guesses < beside[:-2]) & (guesses <= beside[2:]))
    points = candidates.params[np.append(guesses.argmin(), minima[np.argsort(guesses[minima])])]
    points = points[1 : 1 + _STARTS] if len(points) > 1 else points

    shifts = np.zeros((len(points), function.size))  # the multipliers, over the penalty's weight
    former = 1.0
    for stiffness in _STIFFNESS:
        scales = stiffness / errors_of(function.at(points, indices)[1])
        shifts = shifts * (former / scales) ** 2

        def penalty(
            thetas: Array, rows: Array, scales: Array = scales, shifts: Array = shifts
        ) -> tuple[Array, Array]:
            values, slopes = function.at(thetas, indices)
            return scales[rows] * (values + shifts[rows]), scales[rows, :, None] * slopes

        found = criterion.polish(
            points[:, None], criterion.everything, None, limits, penalty=penalty
        ).best()
        points = np.where(np.isfinite(found.params), found.params, points)
        shifts = shifts + function.at(points, indices)[0]
        former = scales

    is_reached = distances(points) < _REACHED
    if not is_reached.any():
        raise InputError(
            "No value of the parameters that was searched sets the function to zero. Check the "
            "function, or give bounds that hold such a value."
        )
    best = Solution(points, criterion.values(points), found.status).take(is_reached).least()
    _check_distinct(function.at(best.params[None], indices)[1][0] * np.sqrt(np.diag(cov)))
    return best.flagged(on_edge(best.params, limits, profiled.bounds).any(), ON_EDGE).take(None)


def _usable(cov: Array, cue: Array) -> Array:
    """With a parameter's own size in place of an error that is infinite."""
    is_known = np.isfinite(np.diag(cov))
    known = np.where(np.outer(is_known, is_known), cov, 0.0)
    return known + np.diag(np.where(is_known, 0.0, np.maximum(cue**2, 1.0)))


def _profile_points(profiled: ProfiledCriterion, indices: Indices, test: AndersonRubin) -> Solution:
    """The minima of Q, and each parameter's profile in order."""
    parts = [profiled.distinct_minima]
    for index in indices.tolist():
        shadow = invert(profiled, index, test, _LEVEL)
        scan = first_points(shadow.axis, profiled.cue[None, index], np.array(shadow.wald[1]))
        shadow.curve(shadow.axis.value(scan[np.isfinite(scan)]))
        parts.append(shadow.visited)
    return Solution.joined(parts)


def _check_distinct(slopes: Array) -> None:
    if len(slopes) > 1 and (found := dependent_rows(orthonormalize(slopes)[1], _REDUNDANT)):
        raise InputError(
            f"The function's value {found[-1]} (counting from 0) adds no restriction to the "
            "others. Leave it out."
        )
