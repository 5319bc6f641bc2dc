"""The confidence set for one parameter."""

from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.inversion.enveloped import EnvelopedInversion
from jaxgmm.core.inference.inversion.level import Inversion
from jaxgmm.core.inference.inversion.pointwise import PointwiseInversion
from jaxgmm.core.inference.surface import Surface

__all__ = ["Inversion", "inversion_of"]


def inversion_of(surface: Surface, place: int, test: RobustTest, level: float) -> Inversion:
    """Kept, since a function's set and a region ask for those of the parameters again."""
    key = place, test, level
    if key not in surface.inversions:
        surface.inversions[key] = _kind(test, level)(surface, place, test.at_level(level), level)
    return surface.inversions[key]


def _kind(test: RobustTest, level: float) -> type[Inversion]:
    if test.is_level_set:
        return Inversion
    return EnvelopedInversion if test.envelope(level).test.is_level_set else PointwiseInversion
