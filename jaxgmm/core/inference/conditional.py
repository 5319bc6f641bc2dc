"""The conditional tests: AR and QLR, with critical values simulated from the sample at hand.

AR is the minimum of Q under the null. QLR is that less the minimum over all parameters, so it
spends no power on the overidentifying restrictions. Given the true parameters, `cloud` simulates
the law of either (Andrews and Mikusheva 2016). The true nuisance is unknown, so the p-value is the
largest over some candidates that cover a confidence set for it, plus the chance that this set
misses (Berger and Boos 1994).

The largest p-value often belongs to a candidate that is barely plausible. So QLR adds a penalty for
a candidate's poor fit to its statistic, in the sample and in every draw alike. Any function of the
moments may be a conditional test's statistic, so this keeps the size, and it gains power.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from jaxgmm.core.backend import Array, backend_of, is_traced, namespace, with_entries
from jaxgmm.core.backend.runtime import stage
from jaxgmm.core.criteria.interface import MomentProcess
from jaxgmm.core.distributions import ChiSquared, Distribution
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.estimation import Estimation, is_boxed
from jaxgmm.core.inference.cloud import Redraws, Table, lay_out
from jaxgmm.core.inference.interface import (
    AsAndersonRubin,
    Envelope,
    ProjectionAR,
    RobustTest,
    SimulatedTest,
    Verdict,
)
from jaxgmm.core.solvers.scans import MOST_SCANNED, lowest
from jaxgmm.core.solvers.solution import Solution, finite_or_inf

_FIRST_STEP = 0.001
_ROUGH_DIRECTIONS = 32  # for every candidate, to find those with the largest p-values
_FINALISTS = 3
_RANKING_LEVEL = 0.8  # at a lower statistic, every candidate's p-value would be near one
_HALVINGS = 24  # of the search for a critical value
_SCANNED = 48  # points of a cloud, over the whole range of the nuisance parameters
_FREE_SHARE = 3  # times as many in all parameters, since a rough minimum there is not safe
_LOWEST_MINIMA = 3  # that get points of their own there
_HIGHEST_MINIMUM = 30  # above the least Q; no draw comes near a higher local minimum


def _scanned(estimation: Estimation, size: int) -> int:
    is_local = estimation.search.is_local or (
        size > MOST_SCANNED and is_boxed(estimation.criterion)
    )
    return 0 if is_local else _SCANNED


@dataclass(frozen=True)
class ConditionalTest(SimulatedTest):
    first_step: float = _FIRST_STEP  # the chance that the candidates miss the truth

    directions: ClassVar[int]  # for each finalist
    with_rival: ClassVar[bool]  # see `lay_out`

    critical = "conditional"
    valid_on_bounds = True
    df_per_moment = 5  # with half as many, a 5% test rejected 10% of the time

    def __post_init__(self) -> None:
        if not len(self.free):
            object.__setattr__(self, "first_step", 0.0)
        if not is_traced(self._has_room) and not self._has_room:
            raise InputError(
                f"Under {self.references.name}, the {self.title} test needs a covariance with "
                f"{self.df_per_moment} degrees of freedom for each of the {self.moments} moments, "
                f"and there are {self.references.cov_df:.3g}. Use method='ar' with "
                "critical='bootstrap' or critical='projection', or let method='auto' choose."
            )

    @property
    def _has_room(self) -> Array | bool:
        cov_df = self.references.cov_df
        return cov_df is None or cov_df >= self.df_per_moment * self.moments

    @abstractmethod
    def _redraws(
        self, nuisance: MomentProcess, theta: Array, points: Array, candidates: Array
    ) -> Redraws:
        """For the null of θ, from points (many, m) in the nuisance parameters."""

    def __call__(self, estimation: Estimation, at: Solution) -> Verdict:
        backend = backend_of(at.value)
        xp = backend.xp
        statistics = self.statistic(estimation, at)
        pvalues = []
        for k, statistic in enumerate(statistics):
            tail = 0.0 * statistic  # or NaN, like the statistic
            if backend.possibly(has_candidates := self._is_plausible(at.value[k])):
                simulated = self._tail(self._table(estimation, at.take(k)), statistic).max()
                tail = xp.where(has_candidates, simulated, tail)
            pvalues.append(xp.minimum(self.first_step + tail, 1.0))
        # Traced clusters cannot raise an error.
        return Verdict(statistics, xp.where(self._has_room, xp.stack(pvalues), np.nan))

    def critical_value(self, estimation: Estimation, at: Solution, level: float) -> Array:
        backend = backend_of(at.value)
        xp = backend.xp
        if not backend.possibly(self._is_plausible(at.value)):
            return xp.asarray(np.nan)
        table = self._table(estimation, at)

        def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, number = state
            middle = (low + high) / 2
            is_under = self._tail(table, middle).max() + self.first_step > 1 - level
            return xp.where(is_under, middle, low), xp.where(is_under, high, middle), number + 1

        highest = xp.asarray(self.envelope(level).cutoff - self.floor)
        start = 0.0 * highest, highest, xp.zeros((), int)
        return self.floor + backend.while_loop(lambda state: state[2] < _HALVINGS, halve, start)[1]

    def at_level(self, level: float) -> Self:
        """The first step may use up at most half of the test's size."""
        return replace(self, first_step=min(_FIRST_STEP, (1 - level) / 2))

    def envelope(self, level: float) -> Envelope:
        """No draw's statistic is above its R², and the first step may reject sooner."""
        first_step = self.at_level(level).first_step
        floor = self.floor
        if first_step:
            room = self._radial.quantile(1 - first_step) - self._radial.quantile(level + first_step)
            floor = namespace(floor, room).minimum(floor, room)
        projection = ProjectionAR(self.moments, self.size, self.tested, self.references)
        return Envelope(projection.raised_by(floor), level + first_step)

    def describe_cutoff(self, level: float) -> str:
        first_step = self.at_level(level).first_step
        after = f", after a first step at {100 * first_step:.3g}%" if first_step else ""
        return f"simulated at each value{after}"

    @property
    def _radial(self) -> Distribution:
        """Of Q at the true parameters."""
        return self.references.of(self.moments)

    def _is_plausible(self, values: Array) -> Array:
        return self._radial.pvalue(values) >= self.first_step

    def _tail(self, table: Table, statistic: Array) -> Array:
        """Each candidate's p-value."""
        return self._radial.pvalue(table.reaching(statistic)) @ table.weights

    def _table(self, estimation: Estimation, at: Solution) -> Table:
        """Of the candidates with the largest p-values, for one minimum under the null."""
        backend = backend_of(at.value)
        xp = backend.xp
        free = self.free
        with stage("conditional critical value"):
            process = estimation.criterion.process(at.params, free, estimation)
            scanned = _scanned(estimation, len(free))
            cloud = lay_out(process, at.params[None, free], scanned, self.with_rival)
            candidates = cloud.candidates(self._is_plausible)
            anchors = cloud.points[candidates]
            is_new = (anchors[:, None] == anchors[None]).all(-1).argmax(1) == np.arange(
                len(anchors)
            )
            if not is_traced(is_new):
                candidates, is_new = candidates[is_new], is_new[is_new]
            redraws = self._redraws(process, at.params, cloud.points, candidates)

            chosen = xp.arange(len(candidates))
            if len(chosen) > _FINALISTS:
                least = ChiSquared(self.df).critical_value(_RANKING_LEVEL)
                rough = redraws.table(chosen, _ROUGH_DIRECTIONS, self.df)
                tails = self._tail(rough, xp.maximum(at.value - self.floor, least))
                chosen, _ = lowest(-tails * is_new, _FINALISTS)
            return redraws.table(chosen, self.directions, self.df)


@dataclass(frozen=True)
class ConditionalAR(ConditionalTest):
    method = "ar"
    name = "Anderson-Rubin"
    directions = 128  # a p-value near 0.05 is then off by about 0.0002
    with_rival = False

    @property
    def df(self) -> int:
        return self.excess + len(self.tested)

    def _redraws(
        self, nuisance: MomentProcess, theta: Array, points: Array, candidates: Array
    ) -> Redraws:
        return Redraws(nuisance, points, candidates, len(points), np.arange(len(self.free)))


@dataclass(frozen=True)
class QLR(ConditionalTest):
    """With one linear equation and homoskedastic errors, it is Moreira's CLR test."""

    # From `ready_for`: the least Q, and the points in all parameters that serve every null.
    least: Any = field(default=0.0, compare=False)
    process: Any = field(default=None, compare=False)
    cloud: Any = field(default=None, compare=False)

    method = "qlr"
    name = "QLR"
    directions = 384  # it varies more among them, and is off by about 0.001
    with_rival = True  # a difference of two minima is small, so each must be close
    is_default = True

    @property
    def df(self) -> int:
        return len(self.tested)

    @property
    def title(self) -> str:
        return self.name

    @property
    def floor(self) -> Array:
        return self.least

    def ready_for(self, estimation: Estimation) -> RobustTest:
        criterion = estimation.criterion
        is_linear = criterion.affine_form() is not None and not any(criterion.bounds.sides)
        if is_linear and not self.excess and not len(self.free):  # every draw's least Q is zero
            return AsAndersonRubin.standing_for(self)
        best = estimation.minima.least()
        with stage("conditional critical value"):
            process = criterion.process(best.params, criterion.everything, estimation)
            found = estimation.minima
            indices, _ = lowest(finite_or_inf(found.value), _LOWEST_MINIMA)
            # The estimate takes the place of any minimum that is missing, or too high to matter.
            matters = found.value[indices] <= best.value + _HIGHEST_MINIMUM
            minima = namespace(matters).where(
                matters[:, None], found.params[indices], best.params[None]
            )
            cloud = lay_out(process, minima, _FREE_SHARE * _scanned(estimation, self.size))
        return replace(self, least=best.value, process=process, cloud=cloud.points)

    def _table(self, estimation: Estimation, at: Solution) -> Table:
        if len(self.free):
            return super()._table(estimation, at)
        xp = namespace(at.params)
        only = xp.zeros(1, int)  # the null is the one candidate
        with stage("conditional critical value"):
            redraws = self._redraws(self.process, at.params, xp.zeros((1, 0)), only)
            return redraws.table(only, self.directions, self.df)

    def _redraws(
        self, nuisance: MomentProcess, theta: Array, points: Array, candidates: Array
    ) -> Redraws:
        xp = namespace(theta, points)
        thetas = with_entries(xp.broadcast_to(theta, (len(points), self.size)), self.free, points)
        every = xp.concatenate([thetas, self.cloud])
        return Redraws(self.process, every, candidates, len(points), self.free)
