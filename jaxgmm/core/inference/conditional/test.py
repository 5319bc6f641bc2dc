"""The test itself."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxgmm.core.backend import Array, backend_of, is_traced, namespace
from jaxgmm.core.distributions import ChiSquared, Distribution
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators import Steps
from jaxgmm.core.inference.anderson_rubin import ProjectionAR
from jaxgmm.core.inference.conditional.candidates import lay_out
from jaxgmm.core.inference.conditional.rays import Redraws
from jaxgmm.core.inference.interface import Envelope, RobustTest, Verdict
from jaxgmm.core.solvers import effort
from jaxgmm.core.solvers.scans import even_directions, lowest
from jaxgmm.core.solvers.solution import Solution

_FIRST_STEP = 0.001
_ROUGH_DIRECTIONS = 48  # for every candidate, to find those with the largest p-values
_FINALISTS = 3
_DIRECTIONS = 256  # for those; a p-value near 0.05 is then off by about 0.0005
_REFINEMENTS = 3  # of a critical value, each of which gains about a digit


@dataclass(frozen=True)
class ConditionalAR(RobustTest):
    first_step: float = _FIRST_STEP  # the chance that the candidates miss the truth

    method = "ar"
    critical = "conditional"
    name = "Anderson-Rubin"
    valid_on_bounds = True
    has_derivative = False
    df_per_moment = 5  # with half as many, a 5% test rejected 10% of the time

    def __post_init__(self) -> None:
        if not is_traced(self._has_room) and not self._has_room:
            raise InputError(
                f"Under {self.references.name}, the conditional test needs a covariance with "
                f"{self.df_per_moment} degrees of freedom for each of the {self.moments} moments, "
                f"and there are {self.references.cov_df:.3g}. Use critical='projection', which is "
                "always valid, or fewer moments."
            )

    @property
    def _has_room(self) -> Array | bool:
        cov_df = self.references.cov_df
        return cov_df is None or cov_df >= self.df_per_moment * self.moments

    @property
    def df(self) -> int:
        return self.excess + len(self.tested)

    def __call__(self, steps: Steps, at: Solution) -> Verdict:
        pvalues = [self._pvalue(steps, at.take(k)) for k in range(len(at.value))]
        return Verdict(at.value, namespace(at.value).stack(pvalues))

    def at_level(self, level: float) -> Self:
        """The first step may use up at most half of the test's size."""
        return replace(self, first_step=min(_FIRST_STEP, (1 - level) / 2))

    def envelope(self, level: float) -> Envelope:
        projection = ProjectionAR(self.moments, self.size, self.tested, self.references)
        return Envelope(projection, level + self.at_level(level).first_step)

    def describe_cutoff(self, level: float) -> str:
        first_step = self.at_level(level).first_step
        return f"simulated at each value, after a first step at {100 * first_step:.3g}%"

    def critical_values(self, steps: Steps, at: Solution, level: float) -> Array:
        """For Q at each point, or NaN where no nuisance value is plausible."""
        scale = ChiSquared(self.df)
        target = scale.critical_value(level + self.first_step)
        found = np.full(len(at.value), np.nan)
        for k in np.flatnonzero(self._is_plausible(at.value)):
            redraws = self._redraws(steps, at.params[k])
            value: Array = np.array(target)
            for _ in range(_REFINEMENTS):
                value = value * target / scale.statistic_at(self._largest_tail(redraws, value))
            found[k] = value
        return found

    def _pvalue(self, steps: Steps, at: Solution) -> Array:
        backend = backend_of(at.value)
        projection = self._radial.pvalue(at.value)
        has_candidates = projection >= self.first_step
        tail = 0.0 * projection  # or NaN, like the statistic
        if backend.possibly(has_candidates):
            simulated = self._largest_tail(self._redraws(steps, at.params), at.value)
            tail = backend.xp.where(has_candidates, backend.xp.fmin(simulated, projection), tail)
        pvalue = backend.xp.minimum(self.first_step + tail, 1.0)
        return backend.xp.where(self._has_room, pvalue, np.nan)  # as traced clusters cannot raise

    @property
    def _radial(self) -> Distribution:
        """Of Q at the true parameters."""
        return self.references.of(self.moments)

    def _is_plausible(self, values: Array) -> Array:
        return self._radial.pvalue(values) >= self.first_step

    def _redraws(self, steps: Steps, theta: Array) -> Redraws:
        with effort.stage("conditional critical value"):
            nuisance = steps.criterion.nuisance(theta, self.free, steps)
            is_local = steps.search.is_local
            layout = lay_out(nuisance, theta[self.free], self.moments, self._is_plausible, is_local)
            return Redraws(nuisance, layout)

    def _largest_tail(self, redraws: Redraws, statistic: Array) -> Array:
        def tails(chosen: Array, count: int) -> Array:
            radii = redraws.radii(statistic, chosen, even_directions(count, self.moments))
            return self._radial.pvalue(radii**2).mean(1)

        with effort.stage("conditional critical value"):
            rough = tails(np.arange(len(redraws.is_new)), _ROUGH_DIRECTIONS)
            finalists, _ = lowest(-rough * redraws.is_new, _FINALISTS)
            return tails(finalists, _DIRECTIONS).max()
