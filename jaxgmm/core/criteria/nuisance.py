"""The moments under one null, as a random process in the m parameters that the null leaves free.

A *point* is a value of those. An *anchor* is a point whose moments the others' are compared with.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from jaxgmm.core.backend import Array
from jaxgmm.core.solvers.bounds import Bounds
from jaxgmm.core.solvers.solution import Solution


class CrossCovariances(NamedTuple):
    """The moments at some points, against those at every anchor."""

    total: Array  # (points, d)
    variance: Array  # (points, d, d)
    cross: Array  # (points, anchors, d, d)


class SlopeCovariances(NamedTuple):
    """The moments' m derivatives and then the moments, at points that have one anchor each."""

    total: Array  # (points, m + 1, d)
    own: Array  # (points, m + 1, d, d): their covariance with the moments at the point
    other: Array  # the same with those at its anchor


class Nuisance(ABC):
    may_fold: ClassVar[bool] = False  # whether the moments can turn back, as a square does at zero

    def __init__(self, bounds: Bounds, limits: Bounds) -> None:
        self.bounds = bounds  # the user's
        self.limits = limits  # of a search

    @abstractmethod
    def scan(self) -> Array:
        """Points (many, m) that fill the range of a search."""

    @abstractmethod
    def minima(self) -> Solution:
        """Local minima (starts,) of Q."""

    @abstractmethod
    def values(self, points: Array) -> Array:
        """Q, or NaN where it is not known."""

    @abstractmethod
    def across(self, points: Array, anchors: Array) -> CrossCovariances: ...

    @abstractmethod
    def along(self, points: Array, anchors: Array, which: Array) -> SlopeCovariances:
        """`which` (points,) is the place of each point's anchor."""
