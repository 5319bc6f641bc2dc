"""A threshold with a relative and an absolute part."""

from typing import NamedTuple, Protocol

from jaxgmm.core.backend import Array, namespace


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
