"""An affine parameter as an angle, so that a set's search covers the whole line."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.criteria.interface import Axis
from jaxgmm.core.solvers.intervals import Intervals

_GRID = 65
_GRID_BETWEEN_BOUNDS = 17  # even in the parameter itself
_RETREAT = 30  # the factor by which a shortened axis is further from infinity
_WIDEST_GAP = 1e-3  # from which it is shortened no more


@dataclass(frozen=True)
class AngleAxis(Axis):
    """The parameter is centre + scale tan(u)."""

    limits: tuple[float, float]
    centre: float
    scale: float
    gap: float  # between the last angle and infinity
    solve: Callable[[float], Intervals | None]

    def value(self, u: Array) -> Array:
        return np.clip(self.centre + self.scale * np.tan(u), *self.limits)

    def coordinate(self, value: Array) -> Array:
        angle = np.arctan((np.clip(value, *self.limits) - self.centre) / self.scale)
        farthest = np.pi / 2 - self.gap
        return np.clip(angle, -farthest, farthest)

    def stretch(self, u: Array) -> Array:
        return self.scale / np.cos(u) ** 2

    def scan(self, estimate: float, error: float) -> Array:
        low, high = self.ends
        grid = np.linspace(low, high, _GRID)
        if np.isinf(self.limits).any():
            return grid
        return np.append(grid, self.coordinate(np.linspace(*self.limits, _GRID_BETWEEN_BOUNDS)))

    def exact_arcs(self, cutoff: float) -> Intervals | None:
        return self.solve(cutoff)

    def shortened(self) -> Axis | None:
        if self.gap >= _WIDEST_GAP or np.isfinite(self.limits).all():
            return None
        return replace(self, gap=_RETREAT * self.gap)
