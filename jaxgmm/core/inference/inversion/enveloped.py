"""The set of Q under a critical value that is simulated at each value, and never passes a limit.

Beyond that limit nothing is simulated. Under it, the margin is a logarithm of the p-value that
moves nearly as Q does, so Q's slope serves the search.
"""

import numpy as np

from jaxgmm.core.backend import Array, cached_property, namespace
from jaxgmm.core.distributions import ChiSquared
from jaxgmm.core.estimators import Steps
from jaxgmm.core.inference.doubt import Rechecks
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.inversion.level import Inversion
from jaxgmm.core.solvers.gaps import Samples
from jaxgmm.core.solvers.solution import Solution

_NUDGE = 0.01  # of a χ² statistic, to find how fast its p-value falls
_CRITICAL_POINTS = 25  # at which a plot's critical value is simulated


def simulated_margin(test: RobustTest, steps: Steps, at: Solution, level: float) -> Array:
    """Positive where the test rejects. Near zero it would be Q less the cutoff, under a χ²."""
    usual = ChiSquared(test.df)
    tail = usual.pvalue(np.array(usual.critical_value(level) + _NUDGE))
    rate = np.log((1 - level) / tail) / _NUDGE
    pvalue = test(steps, at).pvalue
    return namespace(pvalue).log((1 - level) / pvalue) / rate


class EnvelopedInversion(Inversion):
    # The simulation's own error moves an end by about a hundredth of a standard error.
    resolution = 1e-4
    sliver = 1e-2

    def curve(self, values: Array) -> Array:
        return self._profile.at(values).value

    def critical(self, values: Array) -> np.ndarray:
        """Joined by lines from a few of the values, and from the set's ends, where it is Q."""
        ends = np.ravel(self.intervals)
        ends = ends[(ends > self.axis.limits[0]) & (ends < self.axis.limits[1])]
        few = np.linspace(values[0], values[-1], _CRITICAL_POINTS)
        simulated = self.test.critical_values(
            self.profiled.steps, self._profile.at(few), self.level
        )
        known = np.append(few, ends)
        order = np.argsort(known)
        return np.interp(values, known[order], np.append(simulated, self.curve(ends))[order])

    @cached_property
    def _limit(self) -> float:
        return self.test.envelope(self.level).cutoff

    @cached_property
    def _margins(self) -> dict[tuple[float, float], float]:
        """By the parameter's value and Q, which a later pass may have lowered."""
        return {}

    def _margin(self, u: Array) -> tuple[Array, Array]:
        _, slope = super()._margin(u)
        found = self._profile.at(self.axis.value(u))
        margin = found.value - self._limit
        for k in np.flatnonzero(margin <= 0):
            key = float(found.params[k, self.index]), float(found.value[k])
            if key not in self._margins:
                steps = self.profiled.steps
                (self._margins[key],) = simulated_margin(
                    self.test, steps, found.take([k]), self.level
                )
            margin[k] = self._margins[key]
        return margin, slope

    def _rechecks(self, samples: Samples) -> Rechecks:
        found = self._profile.at(self.axis.value(samples.x))
        return Rechecks.of_level_set(self.axis, samples, found, self._limit)
