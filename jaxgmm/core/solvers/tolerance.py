"""A threshold with a relative and an absolute part."""

from typing import NamedTuple

from jaxgmm.core.backend import Array, namespace


class Tolerance(NamedTuple):
    relative: float
    absolute: float = 0.0

    def at(self, scale: Array) -> Array:
        return self.relative * namespace(scale).abs(scale) + self.absolute

    def covers(self, amount: Array, *, scale: Array) -> Array:
        return amount <= self.at(scale)
