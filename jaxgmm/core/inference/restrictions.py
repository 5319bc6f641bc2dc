"""The least Q among the values at which a function φ of the parameters is zero.

The profiles of the parameters that φ reads run through every piece of a confidence region, as they
do for φ's own set. Their points are moved to where φ is zero, and the lowest become the starts.
From each, an augmented Lagrangian goes down Q, under a penalty on φ that grows round by round.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxgmm.core.backend import Array, Indices, transpose
from jaxgmm.core.backend.linalg import apply, orthonormalize, pseudo_inverse
from jaxgmm.core.criteria.interface import search_limits
from jaxgmm.core.errors import ON_EDGE, InputError
from jaxgmm.core.inference.interface import AndersonRubin
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.inference.sets import first_points, invert
from jaxgmm.core.linear.regression import dependent_rows
from jaxgmm.core.solvers.solution import Bounds, Solution, finite_or_inf, on_edge
from jaxgmm.core.tracing.functions import ParameterFunction

_PROFILE_LEVEL = 0.95  # of the sets whose profiles are used, which the usual calls share
_RESTRICTED_STARTS = 8
_PENALTY_STIFFNESS = (10, 10, 30, 100, 300, 1000)  # of φ in standard errors, round by round
_NEWTON_STEPS = 25  # towards zero
_REACHED = 1e-7  # standard errors from zero
_NO_HIGHER = 1e-6  # both relative and absolute
_REPEATED = 1e-6  # of a restriction's slopes: what the others leave of one that they imply


def least_where_zero(
    profiled: ProfiledCriterion, function: ParameterFunction, indices: Indices, test: AndersonRubin
) -> Solution:
    """A batch of one. `indices` are the parameters that φ reads, among the criterion's."""
    criterion = profiled.criterion
    limits = search_limits(criterion, criterion.everything, profiled.estimation)
    null = _Restriction(profiled, function, indices, limits, _finite_cov(profiled))
    best = null.starts(test)
    points = best.params.copy()
    multipliers = np.zeros((len(points), function.size))
    for stiffness in _PENALTY_STIFFNESS:
        scales = stiffness / null.errors(function.at(best.params, indices)[1])
        penalty = partial(null.penalty, scales, multipliers / scales)
        found = criterion.polish(
            points[:, None], criterion.everything, None, limits, penalty=penalty
        ).best()
        multipliers = multipliers + scales**2 * function.at(found.params, indices)[0]
        # A search that has strayed, as across a pole, starts again from its best point.
        nearest = null.projected(found.params, null.cov)._replace(status=found.status)
        is_lower = nearest.value <= best.value * (1 + _NO_HIGHER) + _NO_HIGHER
        best.put(is_lower, nearest.take(is_lower))
        points = np.where(is_lower[:, None], found.params, best.params)
        multipliers = np.where(is_lower[:, None], multipliers, 0.0)

    least = best.least()
    slopes = function.at(least.params[None], indices)[1][0] * np.sqrt(np.diag(null.cov))
    if len(slopes) > 1 and (repeated := dependent_rows(orthonormalize(slopes)[1], _REPEATED)):
        raise InputError(
            f"The function's value {repeated[-1]} (counting from 0) adds no restriction to the "
            "others. Leave it out."
        )
    return least.flagged(on_edge(least.params, limits, profiled.bounds).any(), ON_EDGE).take(None)


def _finite_cov(profiled: ProfiledCriterion) -> Array:
    """The CUE's, with a parameter's own size in place of an error that is infinite."""
    is_known = np.isfinite(np.diag(profiled.cue_cov))
    known = np.where(np.outer(is_known, is_known), profiled.cue_cov, 0.0)
    return known + np.diag(np.where(is_known, 0.0, np.maximum(profiled.cue**2, 1.0)))


@dataclass(frozen=True)
class _Restriction:
    profiled: ProfiledCriterion
    function: ParameterFunction
    indices: Indices
    limits: Bounds
    cov: Array  # by which distances are measured

    def starts(self, test: AndersonRubin) -> Solution:
        """The lowest local minima along the projected profiles."""
        profiled = self.profiled
        cov = self.cov
        parts = [self.projected(profiled.distinct_minima.params, cov)]
        for index in self.indices.tolist():
            shadow = invert(profiled, index, test, _PROFILE_LEVEL)
            scan = first_points(shadow.axis, profiled.cue[None, index], np.array(shadow.wald[1]))
            shadow.curve(shadow.axis.value(scan[np.isfinite(scan)]))
            # With the profile's own parameter held, a point stays on its side of any pole in it.
            held = cov - np.outer(cov[index], cov[index]) / cov[index, index]
            held[index] = held[:, index] = 0.0
            parts += [self.projected(shadow.visited.params, each) for each in (cov, held)]
        every = Solution.joined(parts)
        beside = np.pad(every.value, 1, constant_values=np.inf)
        minima = every.take((every.value < beside[:-2]) & (every.value <= beside[2:]))
        if not len(minima.value):
            raise InputError(
                "No value of the parameters that was searched sets the function to zero. Check "
                "the function, or give bounds that hold such a value."
            )
        return minima.in_order().distinct().take(slice(_RESTRICTED_STARTS))

    def projected(self, points: Array, cov: Array) -> Solution:
        """By the steps that are shortest under `cov`. Q is infinite where φ did not reach zero."""
        for _ in range(_NEWTON_STEPS):
            values, slopes = self.function.at(points, self.indices)
            is_reached = (np.abs(values) < _REACHED * self.errors(slopes)).all(1)
            if is_reached.all():
                break
            # A parameter stays on a bound that the step would take it past.
            step = self._step(values, slopes, cov)
            is_free = (self.limits.clip(points + step) != points) | (step == 0)
            step = self._step(values, slopes, cov * is_free[:, None] * is_free[..., None])
            points = self.limits.clip(points + step)
        heights = finite_or_inf(self.profiled.criterion.values(points))
        return Solution.at(points, np.where(is_reached, heights, np.inf))

    @staticmethod
    def _step(values: Array, slopes: Array, cov: Array) -> Array:
        slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
        moves = cov @ transpose(slopes)
        gram = np.nan_to_num(slopes @ moves, posinf=0.0, neginf=0.0)
        return np.nan_to_num(-apply(moves @ pseudo_inverse(gram), values), posinf=0.0, neginf=0.0)

    def errors(self, slopes: Array) -> Array:
        """(batch, k): φ's by the delta method, from its slopes (batch, k, p) at some points."""
        errors = np.sqrt((slopes @ self.cov * slopes).sum(-1))
        return np.where(np.isfinite(errors) & (errors > 0), errors, 1.0)

    def penalty(
        self, scales: Array, shifts: Array, thetas: Array, rows: Array
    ) -> tuple[Array, Array]:
        values, slopes = self.function.at(thetas, self.indices)
        return scales[rows] * values + shifts[rows], scales[rows, :, None] * slopes
