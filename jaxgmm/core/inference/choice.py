"""The tests that `method` and `critical` can name, and the choice that "auto" makes among them.

A test that is asked for is run or refused. Only one case needs care. With no nuisance parameter,
the critical values that allow for those are all the usual one, so each of their names gives that.

"auto" takes QLR where the covariance is well estimated: it has enough degrees of freedom for the
moments, and a kernel captures most of the scores' long-run variance. Otherwise it takes the
bootstrapped AR test. The choice rests on the sample and the estimate, never on the null.
"""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeVar

from jaxgmm.core.backend import Array, Indices, is_traced, namespace
from jaxgmm.core.checks import LARGEST_SEED, choice, counted, listing, whole_number
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.interface import effective_df
from jaxgmm.core.criteria.interface import Criterion
from jaxgmm.core.distributions import References
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.inference.bootstrap import BootstrapAR, BootstrapT
from jaxgmm.core.inference.conditional import QLR, ConditionalAR
from jaxgmm.core.inference.interface import (
    FOR_NUISANCE,
    AndersonRubin,
    JackknifeAR,
    ProjectionAR,
    RobustTest,
    Sampling,
    SimulatedTest,
    SubsetAR,
    Verdict,
    WaldAR,
)
from jaxgmm.core.inference.score import CLR, JKLM, KLM
from jaxgmm.core.inference.support import persistence_of
from jaxgmm.core.solvers.solution import Solution

Kind = TypeVar("Kind", bound=RobustTest)

_FEWEST_DF = 20  # of a covariance that counts as well estimated, however few the moments
_CAPTURED_FOR_QLR = 0.75  # of the scores' long-run variance
_MOST_REPS = 10**8
_ENOUGH = "the covariance has enough degrees of freedom for QLR"


@dataclass(frozen=True)
class Automatic(SimulatedTest):
    """It gives way to the test that it chooses, unless only a compiled program can make the choice.

    It then holds both, and reports the verdict of the one that the sample calls for.
    """

    both: Any = field(default=None, compare=False)
    takes_qlr: Any = field(default=None, compare=False)

    method = "auto"
    critical = "auto"
    name = "automatic"
    is_default = True

    @property
    def df(self) -> int:
        return len(self.tested)

    def simplified(self, long_run: LongRun | None = None) -> RobustTest:
        if long_run is None or is_traced(available := effective_df(long_run)):
            return self
        if available < self._needed_df:
            reason = (
                f"the covariance has about {available:.0f} degrees of freedom, and QLR needs "
                f"{self._needed_df} with {counted(self.moments, 'moment')}"
            )
            return self._as(ProjectionAR if long_run.parts is None else BootstrapAR, reason)
        if long_run.parts is not None and long_run.parts.are_periods:
            return self
        return self._as(QLR, _ENOUGH)

    def ready_for(self, estimation: Estimation) -> RobustTest:
        criterion = estimation.criterion
        long_run = criterion.long_run
        if (settled := self.simplified(long_run)) is not self:
            return settled.ready_for(estimation)
        takes_qlr = effective_df(long_run) >= self._needed_df
        if long_run.parts is not None and long_run.parts.are_periods:
            rho, captured, _ = persistence_of(criterion.rows.scores(estimation.anchor), long_run)
            takes_qlr &= captured >= _CAPTURED_FOR_QLR
        if is_traced(takes_qlr):
            both = [self._as(kind, None).ready_for(estimation) for kind in (QLR, BootstrapAR)]
            return replace(self, both=both, takes_qlr=takes_qlr)
        if takes_qlr:
            return self._as(QLR, _ENOUGH).ready_for(estimation)
        reason = (
            f"the scores have an autocorrelation of {rho:.2f}, at which the covariance captures "
            f"only about {max(captured, 0):.0%} of their variance"
        )
        return self._as(BootstrapAR, reason).ready_for(estimation)

    def for_functions(self) -> AndersonRubin:
        return self._as(ProjectionAR, "it is valid for any function of the parameters")

    def __call__(self, estimation: Estimation, at: Solution) -> Verdict:
        return Verdict(*self._chosen([tuple(test(estimation, at)) for test in self.both]))

    def critical_value(self, estimation: Estimation, at: Solution, level: float) -> Array:
        qlr, bootstrap = self.both
        xp = namespace(at.value)
        outer = xp.where(self.takes_qlr, qlr.envelope(level).cutoff, -xp.inf)
        by_qlr = qlr.at_level(level).margins(estimation, at.take(None), level, outer)[0]
        return self._chosen([at.value - by_qlr, bootstrap.critical_value(estimation, at, level)])

    def _chosen(self, answers: list[Any]) -> Array:
        xp = namespace(self.takes_qlr)
        return xp.where(self.takes_qlr, *map(xp.asarray, answers))

    @property
    def _needed_df(self) -> int:
        return max(QLR.df_per_moment * self.moments, _FEWEST_DF)

    def _as(self, kind: type[Kind], reason: str | None) -> Kind:
        sizes = self.moments, self.size, self.tested
        return kind(*sizes, self.references, sampling=self.sampling, reason=reason)


TESTS: list[type[RobustTest]] = [
    *(SubsetAR, ProjectionAR, ConditionalAR, BootstrapAR),
    *(QLR, Automatic, BootstrapT, KLM, JKLM, CLR, WaldAR, JackknifeAR),
]


def methods() -> list[str]:
    return list(dict.fromkeys(kind.method for kind in TESTS))


@dataclass(frozen=True)
class Request:
    """The user's arguments."""

    method: str = "ar"
    critical: str | None = None
    reps: Any = Sampling().reps
    seed: Any = Sampling().seed
    _: KW_ONLY
    # What a model adds to them.
    restrictions: int | None = None  # of a function, which fix as much as so many parameters do
    has_own_criterion: bool = False  # whether it has made the one that this method needs
    reason: str | None = None  # for which it chose this method
    settled: RobustTest | None = None  # the test, if that was chosen on another criterion

    def test(self, moments: int, size: int, tested: Indices, references: References) -> RobustTest:
        kind = self._kind(has_nuisance=len(tested) < size)
        if kind.needs_own_criterion and not self.has_own_criterion:
            raise InputError(
                f"method={self.method!r} is for a linear model with instruments. Use iv(), or "
                "method='auto'."
            )
        sampling = Sampling(
            whole_number("reps", self.reps, 1, _MOST_REPS),
            whole_number("seed", self.seed, 0, LARGEST_SEED),
        )
        test = kind(
            moments, size, tuple(tested.tolist()), references, sampling=sampling, reason=self.reason
        ).simplified()
        cov_df = references.cov_df
        if cov_df is not None and not is_traced(cov_df) and test.df > cov_df and not test.resamples:
            raise InputError(
                f"The test has {test.df} degrees of freedom, and the covariance only about "
                f"{cov_df:.3g}. Use fewer moments, or a shorter bandwidth."
            )
        return test

    def test_for(self, criterion: Criterion, tested: Indices) -> RobustTest:
        if self.settled is not None:
            return self.settled
        tested = tested[: self.restrictions]
        test = self.test(criterion.moments, criterion.size, tested, criterion.references)
        return test if self.restrictions is None else test.for_functions()

    def _kind(self, has_nuisance: bool) -> type[RobustTest]:
        method = choice("method", self.method, methods())
        own = {kind.critical: kind for kind in TESTS if kind.method == method}
        if self.critical is None:
            return next(kind for kind in own.values() if kind.is_default)
        if method == Automatic.method:
            raise InputError(
                "method='auto' chooses the critical value too. Leave `critical` out, or name a "
                "method, as in method='ar', critical='bootstrap'."
            )
        named = [kind for kind in TESTS if kind is not Automatic]
        critical = choice("critical", self.critical, dict.fromkeys(kind.critical for kind in named))
        if not has_nuisance and critical in FOR_NUISANCE and "subset" in own:
            critical = "subset"
        if critical not in own:
            offering = listing(kind.method for kind in named if kind.critical == critical)
            raise InputError(
                f"critical={critical!r} exists for method={offering} only. With method={method!r}, "
                f"leave it out, or use critical={listing(own)}."
            )
        return own[critical]
