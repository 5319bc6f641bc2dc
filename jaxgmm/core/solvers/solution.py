"""What solvers take and return: tolerances, derivatives, minima and bounds.

A `Solution` holds any array of minima with a status for each, so a batch of searches and a single
one look alike. Its methods pick the lowest, and settle ties in the same way everywhere.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from jaxgmm.core.backend import Array, Indices, is_traced, namespace
from jaxgmm.core.backend.arrays import pytree, spread_over, static
from jaxgmm.core.errors import NOT_FINITE, SUCCESS

_SAME_POINT = 1e-3  # relative; two starts that end this close have found one minimum
_MOST_DISTINCT = 8


class Precision(Protocol):
    def covers(self, amount: Array, *, scale: Array) -> Array:
        """Whether what may be left to gain at the value `scale` does not matter."""


class Tolerance(NamedTuple):
    relative: float
    absolute: float = 0.0

    def at(self, scale: Array) -> Array:
        return self.relative * namespace(scale).abs(scale) + self.absolute

    def covers(self, amount: Array, *, scale: Array) -> Array:
        return amount <= self.at(scale)


_TIED_MINIMA = Tolerance(relative=1e-10, absolute=1e-18)  # closer minima differ by rounding alone
_CLEARLY_LOWER = Tolerance(relative=1e-6, absolute=1e-6)  # a smaller gain is the same minimum again


class Derivatives(NamedTuple):
    """Of a function at a batch of points."""

    value: Array  # (batch,)
    gradient: Array  # (batch, p)
    hessian: Array  # (batch, p, p)


class Solution(NamedTuple):
    """A minimum, or an array of them."""

    params: Array  # (..., p)
    value: Array  # (...,)
    status: Array  # (...,), from `errors`

    @classmethod
    def at(cls, params: Array, value: Array) -> "Solution":
        """Where there was nothing to search."""
        xp = namespace(value)
        return cls(params, value, xp.where(xp.isfinite(value), SUCCESS, NOT_FINITE))

    @classmethod
    def joined(cls, parts: Sequence["Solution"]) -> "Solution":
        xp = namespace(parts[0].value)
        return cls(*(xp.concatenate(field) for field in zip(*parts, strict=True)))

    def take(self, index: Any) -> "Solution":
        return Solution(self.params[index], self.value[index], self.status[index])

    def put(self, index: Any, other: "Solution") -> None:
        """In place, so for known arrays only."""
        for whole, part in zip(self, other, strict=True):
            whole[index] = part

    def lower(self, rows: Array, rivals: "Solution") -> Indices:
        """`put` each rival in its row if it is clearly lower. Gives the rows that changed."""
        changed = set()
        for k, row in enumerate(rows):
            if is_clearly_below(rivals.value[k], self.value[row]):
                self.put(row, rivals.take(k))
                changed.add(row)
        return np.array(sorted(changed), int)

    def grouped(self, batch: int) -> "Solution":
        """From (batch × starts,) to (batch, starts)."""
        return Solution(*(part.reshape(batch, -1, *part.shape[1:]) for part in self))

    def best(self) -> "Solution":
        """From (batch, starts) to the lowest of each row. Among ties, the first that converged."""
        xp = namespace(self.value)
        values = finite_or_inf(self.value)
        floor = values.min(-1, keepdims=True)
        tied = values <= floor + _TIED_MINIMA.at(floor)
        rank = xp.where(tied, xp.where(self.status == SUCCESS, 0, 1), 2)
        return self.take((xp.arange(len(values)), rank.argmin(-1)))

    def least(self) -> "Solution":
        """The same, from (starts,) to one."""
        return self.take(0) if len(self.value) == 1 else self.take(None).best().take(0)

    def in_order(self) -> "Solution":
        """The finite ones of known minima (starts,), the lowest first. One always remains."""
        count = max(int(np.isfinite(self.value).sum()), 1)
        return self.take(np.argsort(self.value)[:count])

    def distinct(self) -> "Solution":
        """The first few of those that are at different points."""
        is_same = np.isclose(self.params[:, None], self.params, rtol=_SAME_POINT, atol=0.0).all(-1)
        return self.take(np.unique(is_same.argmax(1))[:_MOST_DISTINCT])

    def flagged(self, where: Array | np.bool_, status: Array | int) -> "Solution":
        """With another status at some of the successes."""
        replaced = where & (self.status == SUCCESS)
        return self._replace(status=namespace(replaced).where(replaced, status, self.status))


def is_clearly_below(values: Array, others: Array) -> Array:
    return values + _CLEARLY_LOWER.at(values) < finite_or_inf(others)


def finite_or_inf(values: Array) -> Array:
    """So that a value that could not be computed never wins a comparison."""
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, np.inf)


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
        """With other limits for one entry."""
        is_own = np.arange(len(self.sides)) == index
        lower = np.where(is_own, low, self.lower)
        sides = tuple(np.where(is_own, 2, self.sides).tolist())
        return Bounds(lower=lower, upper=np.where(is_own, high, self.upper), sides=sides)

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
