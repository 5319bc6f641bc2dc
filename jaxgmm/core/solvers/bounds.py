"""Lower and upper limits on a vector."""

from typing import Any, Self

import numpy as np

from jaxgmm.core.backend import Array, Indices, is_traced, namespace
from jaxgmm.core.backend.arrays import spread_over
from jaxgmm.core.backend.pytrees import pytree, static


@pytree
class Bounds:
    lower: Array  # (p,), with -inf for no bound
    upper: Array
    # How many of its two bounds each entry has. Unlike their values, a trace knows this.
    sides: tuple[int, ...] = static()

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(lower=np.full(size, -np.inf), upper=np.full(size, np.inf), sides=(0,) * size)

    @property
    def is_box(self) -> bool:
        return all(count == 2 for count in self.sides)

    def restrict_any(self, indices: Indices) -> bool:
        return any(self.sides[k] for k in indices)

    def take(self, indices: Indices) -> "Bounds":
        sides = tuple(self.sides[k] for k in indices)
        return Bounds(lower=self.lower[indices], upper=self.upper[indices], sides=sides)

    def of(self, index: int) -> tuple[Any, Any]:
        """As floats, where they are known."""
        pair = self.lower[index], self.upper[index]
        return pair if is_traced(pair) else (float(pair[0]), float(pair[1]))

    def clip(self, points: Array) -> Array:
        lower = spread_over(self.lower, points)
        upper = spread_over(self.upper, points)
        return namespace(points, lower, upper).clip(points, lower, upper)

    def reached_by(self, points: Array) -> Array:
        """Which entries of some points (..., p) are on a bound, or beyond it."""
        low = points <= spread_over(self.lower, points)
        high = points >= spread_over(self.upper, points)
        return low | high

    def narrowed(self, index: int, low: float, high: float) -> "Bounds":
        """A box with other limits for one entry."""
        is_own = np.arange(len(self.sides)) == index
        lower = np.where(is_own, low, self.lower)
        return Bounds(lower=lower, upper=np.where(is_own, high, self.upper), sides=self.sides)

    def boxed(self, centre: Array, reach: Array) -> "Bounds":
        """The same, with each absent bound at `reach` from `centre`."""
        xp = namespace(centre, self.lower, self.upper)
        return Bounds(
            lower=xp.where(xp.isfinite(self.lower), self.lower, centre - reach),
            upper=xp.where(xp.isfinite(self.upper), self.upper, centre + reach),
            sides=(2,) * len(self.sides),
        )


def on_edge(points: Array, box: Bounds, bounds: Bounds) -> Array:
    """Which entries are on a side of a search's box that is not one of the true bounds."""
    return box.reached_by(points) & ~bounds.reached_by(points)
