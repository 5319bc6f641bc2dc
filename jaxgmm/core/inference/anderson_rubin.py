"""The Anderson-Rubin statistic, the profile of Q itself, with its two critical values."""

from jaxgmm.core.backend import Array
from jaxgmm.core.estimators import Steps
from jaxgmm.core.inference.interface import TabulatedTest
from jaxgmm.core.solvers.solution import Solution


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
