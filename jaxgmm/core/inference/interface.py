"""A robust test: a statistic at the profile's minimum, with its critical value."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self, final

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.distributions import ChiSquared, Distribution, References
from jaxgmm.core.estimators import Steps
from jaxgmm.core.solvers.solution import Solution


class Verdict(NamedTuple):
    statistic: Array  # (batch,)
    pvalue: Array


class Envelope(NamedTuple):
    """A test at a level, which accepts all that another one does."""

    test: "RobustTest"
    level: float

    @property
    def cutoff(self) -> float:
        return self.test.cutoff(self.level)


@dataclass(frozen=True)
class RobustTest(ABC):
    """A new one gives its names, `df` and `__call__`, and is listed in `choose.TESTS`.

    Its sets, regions and plots then follow. Every `method` has a test whose `critical` is "subset",
    which is the default.
    """

    moments: int
    size: int  # of all parameters
    tested: tuple[int, ...]  # the places of those that the null fixes
    references: References

    method: ClassVar[str]  # the arguments that choose it
    critical: ClassVar[str]
    name: ClassVar[str]  # of the statistic
    valid_on_bounds: ClassVar[bool] = False  # when a true nuisance parameter is on one
    has_derivative: ClassVar[bool] = True  # whether autodiff gives that of its p-value
    df_per_moment: ClassVar[int] = 0  # of the covariance, that it needs to hold its size
    caveat: ClassVar[str | None] = None  # for a set's summary

    @property
    @abstractmethod
    def df(self) -> int: ...

    @abstractmethod
    def __call__(self, steps: Steps, at: Solution) -> Verdict:
        """At each point (batch,) of a profile."""

    @property
    def is_level_set(self) -> bool:
        """Whether it accepts exactly where Q is at most `cutoff`.

        That gives a set's search the profile's slope and exact formulas, and a function its set.
        """
        return False

    @property
    def excess(self) -> int:
        return self.moments - self.size

    @property
    def free(self) -> Indices:
        return np.array([k for k in range(self.size) if k not in self.tested], int)

    @property
    def title(self) -> str:
        return f"{self.critical} {self.name}" if len(self.free) else self.name

    def curve(self, steps: Steps, at: Solution) -> Array:
        """What a set compares with `cutoff`: by default, the χ² value with the test's p-value."""
        return ChiSquared(self.df).statistic_at(self(steps, at).pvalue)

    def cutoff(self, level: float) -> float:
        return ChiSquared(self.df).critical_value(level)

    def describe_cutoff(self, level: float) -> str:
        return "different at each value"

    def at_level(self, level: float) -> Self:
        """With any settings that depend on the level of a set."""
        return self

    def envelope(self, level: float) -> Envelope:
        """A level set around this test's, if there is one, outside which nothing need be tested."""
        return Envelope(self, level)

    def critical_values(self, steps: Steps, at: Solution, level: float) -> Array:
        """For the statistic at each point, where a test has a level set for its envelope."""
        return np.full(len(at.value), self.cutoff(level))

    def spurious_above(self, level: float) -> float | None:
        """For a test that also accepts where Q is merely flat: the Q that shows such a place."""
        return None


@dataclass(frozen=True)
class TabulatedTest(RobustTest):
    """One whose `distribution` is the same at every null, and gives its p-value and its cutoff."""

    @abstractmethod
    def statistic(self, steps: Steps, at: Solution) -> Array: ...

    @property
    def distribution(self) -> Distribution:
        return self.references.of(self.df)

    def __call__(self, steps: Steps, at: Solution) -> Verdict:
        statistic = self.statistic(steps, at)
        return Verdict(statistic, self.distribution.pvalue(statistic))

    def curve(self, steps: Steps, at: Solution) -> Array:
        return self.statistic(steps, at)

    @final
    def cutoff(self, level: float) -> float:
        return self.distribution.critical_value(level)

    def describe_cutoff(self, level: float) -> str:
        return f"{self.cutoff(level):.4f}, on {self.df} df"


class AndersonRubin(TabulatedTest):
    method = "ar"
    name = "Anderson-Rubin"

    @property
    def is_level_set(self) -> bool:
        return True

    def statistic(self, steps: Steps, at: Solution) -> Array:
        return at.value


class SubsetAR(AndersonRubin):
    """Each nuisance parameter takes a degree of freedom (Inoue, Jordà and Kuersteiner 2025)."""

    critical = "subset"

    @property
    def df(self) -> int:
        return self.excess + len(self.tested)


class ProjectionAR(AndersonRubin):
    """A degree of freedom for each moment: always valid, as the profile is at most the true Q."""

    critical = "projection"
    valid_on_bounds = True

    @property
    def df(self) -> int:
        return self.moments
