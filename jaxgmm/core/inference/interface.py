"""A robust test: a statistic at the profile's minimum, with its critical value.

A test is made `ready_for` an `Estimation`, and then called with it and a batch of minima of Q under
the null. The estimation's criterion gives it whatever else it needs: the tangent, the moments as a
process, or the moments by row. It may be called on NumPy's arrays or under a trace. Its critical
value is either tabulated or simulated. The Anderson-Rubin statistic, which is the profile of Q
itself, comes last.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxgmm.core.backend import Array, Indices, backend_of, is_traced
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.distributions import ChiSquared, Distribution, References
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.inference.sets import (
    FAR_UNDER,
    Inversion,
    LevelSet,
    PointwiseInversion,
    ResampledInversion,
    SimulatedInversion,
)
from jaxgmm.core.solvers.solution import Solution, finite_or_inf

_STATISTIC_STEP = 0.01  # of a χ² statistic, to find how fast its p-value falls
# The critical values that differ only in how they allow for nuisance parameters.
FOR_NUISANCE = ("subset", "conditional", "projection")

_CLOSE_CALL = (
    "The subset critical value rejects at 5%, and the projection, which is always valid, does not. "
    "The subset one can be too small when a nuisance parameter is weakly identified: "
    "method='auto' or critical='conditional' settles it."
)


class Verdict(NamedTuple):
    statistic: Array  # (batch,)
    pvalue: Array


class Sampling(NamedTuple):
    """Of a bootstrap."""

    reps: int = 9999
    seed: int = 0


class Envelope(NamedTuple):
    """An Anderson-Rubin test at a level, which accepts all that another test does."""

    test: AndersonRubin
    level: float

    @property
    def cutoff(self) -> Any:
        return self.test.cutoff(self.level)


@dataclass(frozen=True)
class RobustTest(ABC):
    """A new one gives its names, `df` and `__call__`, and is listed in `TESTS`.

    Its sets, regions and plots then follow. Of the tests with one `method`, one `is_default`.
    """

    moments: int
    size: int  # of all parameters
    tested: tuple[int, ...]  # the indices of those that the null fixes
    references: References
    _: KW_ONLY
    sampling: Sampling = Sampling()  # noqa: RUF009  (it is a tuple)
    reason: str | None = None  # for which it was chosen, if the user left that to us

    method: ClassVar[str]  # the arguments that choose it
    critical: ClassVar[str]
    name: ClassVar[str]  # of the statistic
    is_default: ClassVar[bool] = False  # for its method
    needs_own_criterion: ClassVar[bool] = False  # in place of Q, which only some models can make
    resamples: ClassVar[bool] = False  # and so allows for a covariance that is noisy or biased
    valid_on_bounds: ClassVar[bool] = False  # when a true nuisance parameter is on one
    has_derivative: ClassVar[bool] = False  # whether autodiff gives that of its p-value
    df_per_moment: ClassVar[int] = 0  # of the covariance, that it needs to hold its size
    caveat: ClassVar[str | None] = None  # for a set's summary

    @property
    @abstractmethod
    def df(self) -> int: ...

    @abstractmethod
    def __call__(self, estimation: Estimation, at: Solution) -> Verdict:
        """At each point (batch,) of a profile."""

    def statistic(self, estimation: Estimation, at: Solution) -> Array:
        """That of the verdict, which is Q unless a test says otherwise."""
        return at.value

    @property
    def excess(self) -> int:
        return self.moments - self.size

    @property
    def free(self) -> Indices:
        return np.array([k for k in range(self.size) if k not in self.tested], int)

    @property
    def title(self) -> str:
        is_plain = self.critical in FOR_NUISANCE and not len(self.free)
        return self.name if is_plain else f"{self.critical} {self.name}"

    def simplified(self, long_run: LongRun | None = None) -> RobustTest:
        """The same test in the form that is best to compute with, given what is known so far."""
        return self

    def ready_for(self, estimation: Estimation) -> RobustTest:
        """With whatever it needs of the sample that no null changes."""
        return self

    def facts(self) -> list[tuple[str, str]]:
        """For the summary of any result."""
        return [] if self.reason is None else [("Chosen because", self.reason)]

    def concerns(self, level: float) -> list[str]:
        """Warnings for a test or a set at this level."""
        return []

    def notes(self, statistic: float, level: float) -> list[str]:
        """For the summary of a test with this outcome."""
        return []

    # For sets

    @property
    def inversion(self) -> type[Inversion]:
        """The search for its set."""
        return ResampledInversion if self.resamples else PointwiseInversion

    def at_level(self, level: float) -> Self:
        """With any settings that depend on the level of a set."""
        return self

    def envelope(self, level: float) -> Envelope | None:
        """If one is known, nothing outside it is tested, and Q's slope guides a set's search."""
        return None

    def curve(self, estimation: Estimation, at: Solution) -> Array:
        """What a set compares with `cutoff`: by default, the χ² value with the test's p-value."""
        return ChiSquared(self.df).statistic_at(self(estimation, at).pvalue)

    def excess_of_curve(self, estimation: Estimation, at: Solution, level: float) -> Array:
        """Positive where it rejects, and smooth enough for a search to find its zeros."""
        return self.curve(estimation, at) - self.cutoff(level)

    def cutoff(self, level: float) -> Any:
        return ChiSquared(self.df).critical_value(level)

    def describe_cutoff(self, level: float) -> str:
        return "different at each value"

    def margins(self, estimation: Estimation, at: Solution, level: float, outer: Array) -> Array:
        """Positive where it rejects. The test is asked only where Q is under `outer`.

        That is its envelope's cutoff. Under it, the margin is a logarithm of the p-value, which
        for a χ² test would be about Q less the critical value.
        """
        xp = backend_of(at.value).xp
        usual = ChiSquared(self.df)
        tail = usual.pvalue(np.array(usual.critical_value(level) + _STATISTIC_STEP))
        rate = np.log((1 - level) / tail) / _STATISTIC_STEP

        def margin(one: Solution) -> Array:
            (pvalue,) = self(estimation, one.take(None)).pvalue
            return xp.log((1 - level) / pvalue) / rate

        return _where_under(outer, at, margin)

    def spurious_above(self, level: float) -> float | None:
        """For a test that also accepts where Q is merely flat: the Q that shows such a point."""
        return None

    def for_functions(self) -> AndersonRubin:
        """Itself, if it accepts just where Q is under a cutoff, as a function's set needs."""
        raise InputError(
            "A test or a set for a function exists for method='auto', and for method='ar' only "
            "with critical='subset' or 'projection'. Or make the function a parameter."
        )


def _where_under(outer: Array, at: Solution, margin: Callable[[Solution], Array]) -> Array:
    """The margin of each point whose Q is under `outer`, in turn, and for the rest Q's own."""
    backend = backend_of(at.value)
    xp = backend.xp

    def ask_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        margins, is_needed = state
        k = is_needed.argmax()
        is_own = xp.arange(len(margins)) == k
        return xp.where(is_own, finite_or_inf(margin(at.take(k))), margins), is_needed & ~is_own

    beyond = xp.where(xp.isfinite(at.value), at.value - outer, np.inf)
    return backend.while_loop(lambda state: state[1].any(), ask_next, (beyond, beyond <= 0))[0]


class Drift(NamedTuple):
    """How far a simulated critical value may move along a parameter's axis."""

    factors: tuple[float, float, float]  # beside a simulation, a tenth of the axis off, and all
    negligible: float  # in standard errors: within them, one simulation serves even a set's end


@dataclass(frozen=True)
class SimulatedTest(RobustTest):
    """One that accepts where Q is under a costly critical value, which moves with the null."""

    drift: ClassVar[Drift] = Drift((1.2, 2.0, np.inf), 0.01)  # one that moves in small steps
    inversion = SimulatedInversion

    @property
    def floor(self) -> Any:
        """What the statistic subtracts from Q."""
        return 0.0

    @abstractmethod
    def critical_value(self, estimation: Estimation, at: Solution, level: float) -> Array:
        """For Q, at one point of a profile. It may be infinite."""

    def statistic(self, estimation: Estimation, at: Solution) -> Array:
        return backend_of(at.value).xp.maximum(at.value - self.floor, 0.0)

    def margins(self, estimation: Estimation, at: Solution, level: float, outer: Array) -> Array:
        def margin(one: Solution) -> Array:
            return (one.value - self.critical_value(estimation, one, level)).clip(min=-FAR_UNDER)

        return _where_under(outer, at, margin)


@dataclass(frozen=True)
class TabulatedTest(RobustTest):
    """One whose `distribution` is the same at every null, and gives its p-value and its cutoff."""

    has_derivative = True

    def __init_subclass__(cls) -> None:
        """A set never calls such a test, so it would disagree with one that had its own verdict."""
        if "__call__" in vars(cls):
            raise TypeError(f"{cls.__name__} has its own __call__, so derive it from RobustTest.")

    @property
    def distribution(self) -> Distribution:
        return self.references.of(self.df)

    def __call__(self, estimation: Estimation, at: Solution) -> Verdict:
        statistic = self.statistic(estimation, at)
        return Verdict(statistic, self.distribution.pvalue(statistic))

    def curve(self, estimation: Estimation, at: Solution) -> Array:
        return self.statistic(estimation, at)

    def cutoff(self, level: float) -> Any:
        return self.distribution.quantile(level)

    def describe_cutoff(self, level: float) -> str:
        return f"{self.cutoff(level):.4f}, on {self.df} df"


class AndersonRubin(TabulatedTest):
    """Its set is a level set of Q, which has slopes, accepted points and exact formulas."""

    method = "ar"
    name = "Anderson-Rubin"
    inversion = LevelSet

    def envelope(self, level: float) -> Envelope:
        return Envelope(self, level)

    def margins(self, estimation: Estimation, at: Solution, level: float, outer: Array) -> Array:
        return finite_or_inf(at.value) - outer

    def for_functions(self) -> AndersonRubin:
        return self


class SubsetAR(AndersonRubin):
    """Each nuisance parameter takes a degree of freedom (Inoue, Jordà and Kuersteiner 2025)."""

    critical = "subset"
    is_default = True

    @property
    def df(self) -> int:
        return self.excess + len(self.tested)

    def notes(self, statistic: float, level: float) -> list[str]:
        """Any caveat, or a verdict that rests on the nuisance parameters' degrees of freedom."""
        if self.caveat is not None:
            return [self.caveat]
        if not self.references.is_exact:
            return []
        projection = self.references.of(self.moments).critical_value(level)
        return [_CLOSE_CALL] if self.cutoff(level) < statistic <= projection else []


class WaldAR(SubsetAR):
    """With the variance from the residuals on the instruments, so that it has no ceiling."""

    method = "ar-wald"
    name = "Anderson-Rubin Wald"
    needs_own_criterion = True
    caveat = (
        "The Wald form of AR holds with weak instruments in a large sample. With few clusters or "
        "many lags it rejects too often: 10% to 21% of the time, with 200 periods and 8 to 24 lags."
    )


class JackknifeAR(SubsetAR):
    """On UJIVE's moments, of which there is one for each endogenous regressor."""

    method = "jackknife"
    name = "jackknife"
    needs_own_criterion = True
    caveat = (
        "The jackknife test holds with many instruments, however weak. It is conservative: with "
        "weak ones, a 5% test rejects about 1% to 3% of true nulls."
    )


@dataclass(frozen=True)
class ProjectionAR(AndersonRubin):
    """A degree of freedom for each moment: always valid, as the profile is at most the true Q."""

    floor: Any = 0.0  # added to its cutoff, where it serves as another test's envelope

    critical = "projection"
    valid_on_bounds = True

    @property
    def df(self) -> int:
        return self.moments

    def raised_by(self, floor: Any) -> Self:
        return replace(self, floor=floor if is_traced(floor) else float(floor))

    def cutoff(self, level: float) -> Any:
        return self.floor + super().cutoff(level)


@dataclass(frozen=True)
class AsAndersonRubin(SubsetAR):
    """Another test, where it is the same as AR, under its own name."""

    asked: RobustTest

    @classmethod
    def standing_for(cls, test: RobustTest) -> Self:
        return cls(test.moments, test.size, test.tested, test.references, test, reason=test.reason)

    @property
    def title(self) -> str:
        return self.asked.title
