"""Empirical likelihood and exponential tilting.

Both minimise the likelihood ratio of the nearest reweighting of the sample under which the moments
hold. For independent units u_i it is LR(θ) = max over λ of 2 Σ ρ(λ'u_i), as in Newey and Smith
(2004). It is infinite where zero is outside the units' convex hull, since no weights will do. The
search starts from the minima of the CUE's criterion.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.interface import MomentRows
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.errors import ON_EDGE, EstimationError, InputError
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.estimators.methods import ContinuouslyUpdated, Estimate, estimate_at
from jaxgmm.core.solvers.newton import newton
from jaxgmm.core.solvers.solution import Derivatives, Solution, on_edge

_MOST_MULTIPLIER_STEPS = 100  # for λ, which runs off to infinity outside the hull
# Of one unit's probability; on or beyond the hull's edge, some unit loses all.
_LOST_PROBABILITY = 1e-3

_MOST_ROUNDS = 20
_INSISTENCE = 100.0  # times the efficient weight's root


class DivergenceTerms(NamedTuple):
    """ρ at each unit. Its slope is negative, and proportional to the unit's probability."""

    value: Array
    slope: Array
    curvature: Array


# From v = λ'u and the number of units
Divergence: TypeAlias = Callable[[Array, float], DivergenceTerms]


def _empirical(index: Array, count: float) -> DivergenceTerms:
    """ρ = log(1 - v).

    Where a probability would exceed one, it goes on as a parabola (Owen, 2001, section 3.14). That
    changes no maximum, and makes every λ admissible.
    """
    xp = namespace(index)
    inner = xp.minimum(index, 1 - 1 / count)
    beyond = index - inner
    slope = -1 / (1 - inner)
    curvature = -(slope**2)
    value = xp.log1p(-inner) + slope * beyond + curvature * beyond**2 / 2
    return DivergenceTerms(value, slope + curvature * beyond, curvature)


def _exponential(index: Array, count: float) -> DivergenceTerms:
    """ρ = 1 - exp(v)."""
    xp = namespace(index)
    slope = -xp.exp(index)
    return DivergenceTerms(-xp.expm1(index), slope, slope)


class _Tilted(NamedTuple):
    """The units at one θ, with their λ."""

    units: Array  # (d, m)
    multiplier: Array  # λ
    curve: DivergenceTerms  # times the copies of each unit
    is_inside: bool  # the hull. If not, λ has run off along the normal of a plane that bounds it.


@dataclass(frozen=True, eq=False)
class Likelihood:
    divergence: Divergence
    rows: MomentRows
    long_run: LongRun

    def derivatives(self, thetas: Array) -> Derivatives:
        """At (batch, p). The Hessian lacks the moments' own curvature."""
        each = [self._derivatives_at(theta) for theta in thetas]
        return Derivatives(*map(np.array, zip(*each, strict=True)))

    def linearized(self, theta: Array) -> Linearization:
        """With G and V under the implied probabilities."""
        tilted = self._tilted(theta)
        assert tilted is not None, "the moments are finite at an estimate"
        weights = self._count * tilted.curve.slope / tilted.curve.slope.sum()
        units = tilted.units
        jacobian = np.array([self._units(slope) @ weights for slope in self.rows.slopes(theta)])
        variance = self.long_run.scale * np.asarray((units * weights) @ units.T)
        return Linearization(
            np.asarray((units * self.long_run.copies).sum(-1)), jacobian.T, variance
        )

    def violated(self, theta: Array) -> Array | None:
        """A combination (d,) of the moments that has one sign in all units, if there is one."""
        tilted = self._tilted(theta)
        if tilted is None or tilted.is_inside:
            return None
        return tilted.multiplier / float(np.linalg.norm(tilted.multiplier @ tilted.units))

    def _derivatives_at(self, theta: Array) -> Derivatives:
        tilted = self._tilted(theta)
        if tilted is None or not tilted.is_inside:
            return Derivatives(np.array(np.inf), 0 * theta, np.zeros((len(theta), len(theta))))
        units, multiplier, curve, _ = tilted
        moves = []  # of each unit's index, with each parameter
        direct = []
        for slope in map(self._units, self.rows.slopes(theta)):
            moves.append(multiplier @ slope)
            direct.append(slope @ curve.slope)
        moved = namespace(units).stack(moves)
        bent = moved * curve.curvature
        cross = np.array(direct) + np.asarray(bent @ units.T)  # the derivative in θ and λ
        whitened = cross @ inverse_root(np.asarray(-(units * curve.curvature) @ units.T)).T
        hessian = np.asarray(bent @ moved.T) + whitened @ whitened.T
        parts = curve.value.sum(), moved @ curve.slope, hessian
        return Derivatives(*(2 * np.asarray(part) / self.long_run.scale for part in parts))

    def _tilted(self, theta: Array) -> _Tilted | None:
        """None where the moments are not finite, or their covariance is singular."""
        units = self._units(self.rows.scores(theta))
        root = inverse_root(np.asarray((units * self.long_run.copies) @ units.T))
        if not np.isfinite(root).all():
            return None
        whitened = root @ units
        # Empirical likelihood's own probabilities add up to one only inside the hull.
        point, curve = self._maximum(_empirical, whitened)
        is_inside = bool(abs(curve.slope.sum() + self._count) < _LOST_PROBABILITY)
        if is_inside and self.divergence is not _empirical:
            point, curve = self._maximum(self.divergence, whitened)
        return _Tilted(units, point @ root, curve, is_inside)

    def _maximum(self, divergence: Divergence, units: Array) -> tuple[Array, DivergenceTerms]:
        def curve_at(point: Array) -> DivergenceTerms:
            parts = divergence(point @ units, self._count)
            return DivergenceTerms(*(self.long_run.copies * part for part in parts))

        def loss(points: Array, _: Array) -> Derivatives:
            value, slope, curvature = curve_at(points[0])
            parts = value.sum(), units @ slope, (units * curvature) @ units.T
            return Derivatives(*(-2 * np.asarray(part)[None] for part in parts))

        point = newton(loss, np.zeros((1, len(units))), steps=_MOST_MULTIPLIER_STEPS).params[0]
        return point, curve_at(point)

    def _units(self, scores: Array) -> Array:
        """From rows (d, n) to one copy of each independent part."""
        return self.long_run.units(scores) / self.long_run.copies

    @property
    def _count(self) -> float:
        return float(self.long_run.pieces)


class Reweighting(ContinuouslyUpdated):
    statistic_name = "likelihood ratio"
    takes_optimizer = False
    may_run_away = False  # as the hull confines it

    def __init__(self, title: str, divergence: Divergence) -> None:
        self.title = title
        self._divergence = divergence
        self._minima: WeakKeyDictionary[Estimation, Solution] = WeakKeyDictionary()

    def rivals(self, estimation: Estimation) -> Solution:
        if estimation not in self._minima:
            minima = estimation.minima.in_order().distinct()
            starts = np.concatenate([minima.params, estimation.local.second.params[None]])
            inside = np.array([_into_hull(start, estimation) for start in starts])
            self._minima[estimation] = _descend(self._likelihood(estimation), inside, estimation)
        return self._minima[estimation]

    def misfit(self, estimation: Estimation, thetas: Array) -> Array:
        return self._likelihood(estimation).derivatives(thetas).value

    def solve(self, estimation: Estimation) -> Solution:
        best = self.rivals(estimation).least()
        if best.value == np.inf:
            raise EstimationError(
                "No reweighting of the sample sets the moments to zero, at any value that was "
                "searched. The model may be far from true, or the rows or clusters too few for the "
                "moments. Use fewer moments, or fit('cue') and its J test."
            )
        return best.flagged(
            on_edge(best.params, estimation.box, estimation.criterion.bounds).any(), ON_EDGE
        )

    def conclude(self, estimation: Estimation, found: Solution) -> Estimate:
        there = self._likelihood(estimation).linearized(found.params)
        bread = there.bread(inverse_root(there.variance))
        return estimate_at(found, there, bread, there.variance, np.maximum(found.value, 0.0))

    def _likelihood(self, estimation: Estimation) -> Likelihood:
        return Likelihood(
            self._divergence, estimation.criterion.rows, estimation.criterion.long_run
        )

    def check(self, long_run: LongRun) -> None:
        if not long_run.has_independent_units:
            raise InputError(
                f"{self.title} reweights independent rows or clusters, so it needs Robust(), or "
                "Cluster() with one way. Otherwise use fit('cue'), which has the same large-sample "
                "distribution under any covariance."
            )


LIKELIHOODS = {
    "el": Reweighting("Empirical likelihood", _empirical),
    "et": Reweighting("Exponential tilting", _exponential),
}


def _into_hull(start: Array, estimation: Estimation) -> Array:
    """A start that lies outside may be the one beside the lowest minimum.

    Each round takes a GMM step that insists on one more combination of the moments, which had the
    same sign in every unit. That finds even the thin wedge that a rare dummy leaves.
    """
    likelihood = Likelihood(_empirical, estimation.criterion.rows, estimation.criterion.long_run)
    root = estimation.second_root
    for _ in range(_MOST_ROUNDS):
        violated = likelihood.violated(start)
        if violated is None:
            break
        root = np.vstack([root, _INSISTENCE * violated])
        start = estimation.box.clip(
            estimation.criterion.weighted(root, start, scans=False).params[0]
        )
    return start


def _descend(likelihood: Likelihood, starts: Array, estimation: Estimation) -> Solution:
    return newton(
        lambda points, _: likelihood.derivatives(points),
        starts,
        estimation.box.lower,
        estimation.box.upper,
        rivals=len(starts),
        learns=not estimation.criterion.has_exact_hessian,
    )
