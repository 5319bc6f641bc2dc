"""An affine parameter as an angle, so that a set's search covers the whole line."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.criteria.interface import Axis
from jaxgmm.core.solvers.intervals import Intervals

_GRID = 65
_GRID_BETWEEN_BOUNDS = 17  # even in the parameter itself
_RETREAT = 30  # the factor by which a shortened axis is further from infinity
_WIDEST_GAP = 1e-3  # from which it is shortened no more
_FAR = np.pi / 2 - _WIDEST_GAP


@dataclass(frozen=True)
class AngleAxis(Axis):
    """The parameter is centre + scale tan(u)."""

    limits: tuple[Any, Any]
    centre: Any
    scale: Any
    gap: float  # between the last angle and infinity
    is_bounded: bool  # on both sides
    solve: Callable[[float], Intervals | None]

    def value(self, u: Array) -> Array:
        xp = namespace(u, self.centre)
        return xp.clip(self.centre + self.scale * xp.tan(u), *self.limits)

    def coordinate(self, value: Array) -> Array:
        xp = namespace(value, self.centre)
        angle = xp.arctan((xp.clip(value, *self.limits) - self.centre) / self.scale)
        farthest = np.pi / 2 - self.gap
        return xp.clip(angle, -farthest, farthest)

    def stretch(self, u: Array) -> Array:
        return self.scale / namespace(u).cos(u) ** 2

    def scan(self, estimate: Array, error: Array) -> Array:
        xp = namespace(estimate, self.centre)
        low, high = self.ends
        if self.is_bounded:
            extra = self.coordinate(xp.linspace(*self.limits, _GRID_BETWEEN_BOUNDS)[1:-1])
        else:
            extra = xp.clip(np.array([-_FAR, _FAR]), low, high)
        return xp.concatenate([xp.linspace(low, high, _GRID), extra])

    def is_far(self, u: Array) -> Array:
        return (namespace(u).abs(u) > _FAR) & (not self.is_bounded)

    def exact_arcs(self, cutoff: float) -> Intervals | None:
        return self.solve(cutoff)

    def shortened(self) -> Axis | None:
        if self.gap >= _WIDEST_GAP or self.is_bounded:
            return None
        return replace(self, gap=_RETREAT * self.gap)
