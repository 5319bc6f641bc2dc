"""A nonlinear parameter as a share of the way across its box."""

from dataclasses import dataclass

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.criteria.interface import Axis

_GRID = 33
# Where the box is far too wide for the grid, further points lie at growing distances from the
# estimate, in standard errors, until they are a few of the grid's steps away.
_DISTANCES = 12 * 1.4 ** np.arange(1, 60)
_FARTHEST_SHARE = 1 / 8


@dataclass(frozen=True)
class BoxAxis(Axis):
    limits: tuple[float, float]
    scale: float  # the box's width

    def value(self, u: Array) -> Array:
        return np.clip(self.limits[0] + self.scale * u, *self.limits)

    def coordinate(self, value: Array) -> Array:
        return (np.clip(value, *self.limits) - self.limits[0]) / self.scale

    def stretch(self, u: Array) -> float:
        return self.scale

    def scan(self, estimate: float, error: float) -> Array:
        reach = error * _DISTANCES
        reach = reach[(reach > 0) & (reach < _FARTHEST_SHARE * self.scale)]
        around = self.coordinate(np.append(estimate - reach, estimate + reach))
        return np.append(np.linspace(0, 1, _GRID), around)
