"""A nonlinear parameter as a share of the way across its box."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.criteria.interface import Axis

_GRID = 33
# Where the box is far too wide for the grid, further points lie at growing distances from the
# estimate, in standard errors, until they are a few of the grid's steps away.
_DISTANCES = 12 * 1.4 ** np.arange(1, 60)
_FARTHEST_SHARE = 1 / 8


@dataclass(frozen=True)
class BoxAxis(Axis):
    limits: tuple[Any, Any]
    scale: Any  # the box's width

    def value(self, u: Array) -> Array:
        return namespace(u, self.scale).clip(self.limits[0] + self.scale * u, *self.limits)

    def coordinate(self, value: Array) -> Array:
        inside = namespace(value, self.scale).clip(value, *self.limits)
        return (inside - self.limits[0]) / self.scale

    def stretch(self, u: Array) -> Any:
        return self.scale

    def scan(self, estimate: Array, error: Array) -> Array:
        xp = namespace(estimate, self.scale)
        reach = error * np.stack([-_DISTANCES, _DISTANCES], 1).ravel()  # the nearest first
        is_wanted = (abs(reach) > 0) & (abs(reach) < _FARTHEST_SHARE * self.scale)
        around = xp.where(is_wanted, self.coordinate(estimate + reach), np.nan)
        return xp.concatenate([np.linspace(0, 1, _GRID), around])
