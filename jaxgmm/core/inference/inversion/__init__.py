"""The confidence set for one parameter."""

from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.inversion.enveloped import EnvelopedInversion
from jaxgmm.core.inference.inversion.level import Inversion
from jaxgmm.core.inference.inversion.pointwise import PointwiseInversion
from jaxgmm.core.inference.surface import ProfiledCriterion

__all__ = ["Inversion", "inversion_of"]


def inversion_of(
    profiled: ProfiledCriterion, index: int, test: RobustTest, level: float
) -> Inversion:
    """Kept, since a function's set and a region ask for those of the parameters again."""
    key = index, test, level
    if key not in profiled.inversions:
        profiled.inversions[key] = _kind(test, level)(profiled, index, test.at_level(level), level)
    return profiled.inversions[key]


def _kind(test: RobustTest, level: float) -> type[Inversion]:
    if test.is_level_set:
        return Inversion
    return EnvelopedInversion if test.envelope(level).test.is_level_set else PointwiseInversion
