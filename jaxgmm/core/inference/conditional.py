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
from jaxgmm.core.backend.arrays import TINY
from jaxgmm.core.backend.runtime import stage
from jaxgmm.core.criteria.interface import MomentProcess
from jaxgmm.core.distributions import Distribution
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.estimation import Estimation, is_boxed
from jaxgmm.core.inference.cloud import (
    DifferenceRedraws,
    DrawGrid,
    Redraws,
    StatisticTable,
    WhitenedCloud,
    lay_out,
)
from jaxgmm.core.inference.interface import (
    AsAndersonRubin,
    Drift,
    Envelope,
    ProjectionAR,
    RobustTest,
    SimulatedTest,
    Verdict,
)
from jaxgmm.core.solvers.roots import falling_root
from jaxgmm.core.solvers.scans import MOST_SCANNED, lowest
from jaxgmm.core.solvers.solution import Solution, finite_or_inf

_FIRST_STEP = 0.001
_MANY_TAILS = (0.95, 0.6, 0.25, 0.06, 0.008, 1e-4)
_FEW_TAILS = (0.7, 0.2, 0.025, 5e-4)  # as good near 0.05, but a large p-value is off by 0.01
_ROOT_STEPS = 8  # of the search for a critical value
_SCANNED = 48  # points of a cloud, over the whole range of the nuisance parameters
_FREE_SHARE = 3  # times as many in all parameters, since a rough minimum there is not safe
_MINIMA_IN_CLOUD = 3  # that get points of their own there
_HIGHEST_MINIMUM = 30  # above the least Q; no draw comes near a higher local minimum


def _scanned(estimation: Estimation, size: int) -> int:
    is_local = estimation.search.is_local or (
        size > MOST_SCANNED and is_boxed(estimation.criterion)
    )
    return 0 if is_local else _SCANNED


@dataclass(frozen=True)
class ConditionalTest(SimulatedTest):
    first_step: float = _FIRST_STEP  # the chance that the candidates miss the truth

    with_rival: ClassVar[bool]  # see `lay_out`

    critical = "conditional"
    drift = Drift((1.05, 1.6, 12.0), 0.05)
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

    @property
    def draws(self) -> DrawGrid:
        """AR's p-value near 0.05 is then off by about 0.0002."""
        return DrawGrid(128, _MANY_TAILS)

    @abstractmethod
    def _redraws(self, nuisance: MomentProcess, theta: Array, points: Array) -> Redraws:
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

        def excess(statistic: Array) -> Array:
            """Of the p-value over the size, on a scale on which it falls almost in a line."""
            tails = self._tail(table, statistic)
            return xp.log(tails.max() / (1 - level - self.first_step) + TINY)

        highest = xp.asarray(self.envelope(level).cutoff - self.floor)
        return self.floor + falling_root(excess, highest, _ROOT_STEPS)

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

    def _tail(self, table: StatisticTable, statistic: Array) -> Array:
        """Each candidate's p-value."""
        return self._radial.pvalue(table.reaching(statistic)) @ table.weights

    def _table(self, estimation: Estimation, at: Solution) -> StatisticTable:
        """Of each candidate, for one minimum under the null."""
        free = self.free
        with stage("conditional critical value"):
            process = estimation.criterion.process(at.params, free, estimation)
            scanned = _scanned(estimation, len(free))
            cloud = lay_out(process, at.params[None, free], scanned, self.with_rival)
            redraws = self._redraws(process, at.params, cloud.points)
            candidates = cloud.candidates(self._is_plausible, redraws.prospects())
            if not is_traced(candidates):
                _, distinct = np.unique(cloud.points[candidates], axis=0, return_index=True)
                candidates = candidates[distinct]
            return redraws.table(candidates, self.draws, self.df)


@dataclass(frozen=True)
class ConditionalAR(ConditionalTest):
    method = "ar"
    name = "Anderson-Rubin"
    with_rival = False

    @property
    def df(self) -> int:
        return self.excess + len(self.tested)

    def _redraws(self, nuisance: MomentProcess, theta: Array, points: Array) -> Redraws:
        return Redraws(WhitenedCloud.of(nuisance, points), np.arange(len(self.free)))


@dataclass(frozen=True)
class QLR(ConditionalTest):
    """With one linear equation and homoskedastic errors, it is Moreira's CLR test."""

    # From `ready_for`: the least Q, and the points in all parameters that serve every null.
    least: Any = field(default=0.0, compare=False)
    process: Any = field(default=None, compare=False)
    cloud: Any = field(default=None, compare=False)

    method = "qlr"
    name = "QLR"
    with_rival = True  # a difference of two minima is small, so each must be close
    is_default = True

    @property
    def df(self) -> int:
        return len(self.tested)

    @property
    def title(self) -> str:
        return self.name

    @property
    def draws(self) -> DrawGrid:
        """It varies more among the directions, and each nuisance makes a draw cost more."""
        nuisances = len(self.free)
        return DrawGrid(192 if nuisances else 384, _MANY_TAILS if nuisances < 2 else _FEW_TAILS)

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
            indices, _ = lowest(finite_or_inf(found.value), _MINIMA_IN_CLOUD)
            # The estimate takes the place of any minimum that is missing, or too high to matter.
            matters = found.value[indices] <= best.value + _HIGHEST_MINIMUM
            minima = namespace(matters).where(
                matters[:, None], found.params[indices], best.params[None]
            )
            cloud = lay_out(process, minima, _FREE_SHARE * _scanned(estimation, self.size))
            free = WhitenedCloud.of(process, cloud.points)
        return replace(self, least=best.value, process=process, cloud=free)

    def _table(self, estimation: Estimation, at: Solution) -> StatisticTable:
        if len(self.free):
            return super()._table(estimation, at)
        xp = namespace(at.params)
        only = xp.zeros(1, int)  # the null is the one candidate
        with stage("conditional critical value"):
            redraws = self._redraws(self.process, at.params, xp.zeros((1, 0)))
            return redraws.table(only, self.draws, self.df)

    def _redraws(self, nuisance: MomentProcess, theta: Array, points: Array) -> Redraws:
        xp = namespace(theta, points)
        thetas = with_entries(xp.broadcast_to(theta, (len(points), self.size)), self.free, points)
        return DifferenceRedraws(WhitenedCloud.of(self.process, thetas), self.free, self.cloud)
