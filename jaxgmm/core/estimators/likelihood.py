"""Empirical likelihood and exponential tilting, searched from the minima of the CUE's criterion."""

from weakref import WeakKeyDictionary

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.likelihood import EMPIRICAL, Divergence, Exponential, Likelihood
from jaxgmm.core.errors import ON_EDGE, EstimationError, InputError
from jaxgmm.core.estimators.methods import ContinuouslyUpdated, Estimate, estimate_at
from jaxgmm.core.estimators.steps import Steps
from jaxgmm.core.solvers.bounds import on_edge
from jaxgmm.core.solvers.newton import newton
from jaxgmm.core.solvers.solution import Solution

_MOST_ROUNDS = 20
_INSISTENCE = 100.0  # times the efficient weight's root


class Reweighting(ContinuouslyUpdated):
    statistic_name = "likelihood ratio"
    takes_optimizer = False
    may_run_away = False  # as the hull confines it

    def __init__(self, title: str, divergence: Divergence) -> None:
        self.title = title
        self._divergence = divergence
        self._minima: WeakKeyDictionary[Steps, Solution] = WeakKeyDictionary()

    def rivals(self, steps: Steps) -> Solution:
        if steps not in self._minima:
            minima = steps.minima.in_order().distinct()
            starts = np.concatenate([minima.params, steps.nearest.params[None]])
            inside = np.array([_into_hull(start, steps) for start in starts])
            self._minima[steps] = _descend(self._likelihood(steps), inside, steps)
        return self._minima[steps]

    def misfit(self, steps: Steps, thetas: Array) -> Array:
        return self._likelihood(steps).derivatives(thetas).value

    def solve(self, steps: Steps) -> Solution:
        best = self.rivals(steps).least()
        if best.value == np.inf:
            raise EstimationError(
                "No reweighting of the sample sets the moments to zero, at any value that was "
                "searched. The model may be far from true, or the rows or clusters too few for the "
                "moments. Use fewer moments, or fit('cue') and its J test."
            )
        return best.flagged(on_edge(best.params, steps.box, steps.criterion.bounds).any(), ON_EDGE)

    def conclude(self, steps: Steps, found: Solution) -> Estimate:
        there = self._likelihood(steps).linearized(found.params)
        bread = there.bread(inverse_root(there.variance))
        return estimate_at(found, there, bread, there.variance, np.maximum(found.value, 0.0))

    def _likelihood(self, steps: Steps) -> Likelihood:
        return Likelihood(self._divergence, steps.on_rows, steps.criterion.long_run)

    def check(self, long_run: LongRun) -> None:
        if not long_run.has_independent_units:
            raise InputError(
                f"{self.title} reweights independent rows or clusters, so it needs Robust(), or "
                "Cluster() with one way. Otherwise use fit('cue'), which has the same large-sample "
                "distribution under any covariance."
            )


LIKELIHOODS = {
    "el": Reweighting("Empirical likelihood", EMPIRICAL),
    "et": Reweighting("Exponential tilting", Exponential()),
}


def _into_hull(start: Array, steps: Steps) -> Array:
    """A start that lies outside may be the one beside the lowest minimum.

    Each round takes a GMM step that insists on one more combination of the moments, which had the
    same sign in every unit. That finds even the thin wedge that a rare dummy leaves.
    """
    likelihood = Likelihood(EMPIRICAL, steps.on_rows, steps.criterion.long_run)
    root = steps.second_root
    for _ in range(_MOST_ROUNDS):
        violated = likelihood.violated(start)
        if violated is None:
            break
        root = np.vstack([root, _INSISTENCE * violated])
        start = steps.box.clip(steps.criterion.reweighted(root, start).params)
    return start


def _descend(likelihood: Likelihood, starts: Array, steps: Steps) -> Solution:
    return newton(
        lambda points, _: likelihood.derivatives(points),
        starts,
        steps.box.lower,
        steps.box.upper,
        rivals=len(starts),
        learns=not steps.criterion.has_exact_hessian,
    )
