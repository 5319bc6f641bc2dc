"""The terms of an experiment's regression: the treatment's lags, or exposure mappings."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, namespace
from jaxgmm.core.experiments.assignment import Assignment

_MOST_ENTRIES = 1_000_000  # that are held while a block's assignments are enumerated


class ExposureBlock(NamedTuple):
    """A function of some lags of an on-off treatment, tabulated over all their values."""

    name: str
    lags: list[int]
    table: np.ndarray  # the value for each assignment, with the first lag as the lowest bit

    def values(self, lagged: Array) -> Array:
        """(rows,), from assignments (lags, rows)."""
        bits = [lagged[lag] * 2**bit for bit, lag in enumerate(self.lags)]
        return namespace(lagged).asarray(self.table)[sum(bits[1:], bits[0]).astype(int)]

    def moments(self, probabilities: Array) -> tuple[Array, Array]:
        """The mean and the variance in each row, from probabilities (lags, rows)."""
        distinct, indices = np.unique(probabilities[self.lags], axis=1, return_inverse=True)
        pieces = distinct.shape[1] * len(self.table) // _MOST_ENTRIES + 1
        parts = []
        for piece in np.array_split(distinct, pieces, axis=1):
            expected = np.array([self.table, self.table**2])[..., None]
            for share in piece:  # averages out the lowest bit
                expected = expected[:, 0::2] * (1 - share) + expected[:, 1::2] * share
            parts.append(expected[:, 0])
        mean, square = np.concatenate(parts, 1)[:, indices.ravel()]
        return mean, square - mean**2


class Terms(ABC):
    """Every array is (arms, terms, rows), or broadcasts to that."""

    precision: Array  # the variance of each normalised term
    interactions = False
    blocks: Sequence[ExposureBlock] = ()

    def __init__(self, assignment: Assignment, sources: Indices) -> None:
        self.assignment = assignment
        self.sources = sources  # (lags + 1, rows): the period of each lag of each row

    @abstractmethod
    def normalized(self, path: Array) -> Array:
        """Each term less its mean and over its variance, for any path of assignments."""

    @abstractmethod
    def weights(self, by_period: Array) -> Array:
        """The estimand's weight on each term, which is that of its earliest period."""

    def _lagged(self, series: Array) -> Array:
        """From (..., periods) to (..., lags + 1, rows)."""
        rows = self.sources.shape[1]
        has_gaps = (self.sources[:, -1] - self.sources[:, 0] >= rows).any()
        if has_gaps:
            return series[..., self.sources]
        slices = [series[..., first : first + rows] for first in self.sources[:, 0]]
        return namespace(series).stack(slices, -2)  # which is faster than a gather


class LagTerms(Terms):
    """Each lag, followed with `interactions` by the product of each two neighbouring lags."""

    def __init__(self, assignment: Assignment, sources: Indices, interactions: bool) -> None:
        super().__init__(assignment, sources)
        self.interactions = interactions
        self.precision = self._with_products(self._lagged(assignment.precision))

    def normalized(self, path: Array) -> Array:
        return self._with_products(self._lagged(self.assignment.normalized(path)))

    def weights(self, by_period: Array) -> Array:
        lagged = self._lagged(by_period[None])
        return np.concatenate([lagged, lagged[:, 1:]], 1) if self.interactions else lagged

    def _with_products(self, lagged: Array) -> Array:
        if not self.interactions:
            return lagged
        return namespace(lagged).concatenate([lagged, lagged[:, :-1] * lagged[:, 1:]], 1)


class Exposures(Terms):
    def __init__(
        self, assignment: Assignment, sources: Indices, blocks: Sequence[ExposureBlock]
    ) -> None:
        super().__init__(assignment, sources)
        self.blocks = blocks
        assert assignment.treated_probability is not None
        probabilities = self._lagged(assignment.treated_probability)
        moments = np.array([block.moments(probabilities) for block in blocks])
        self._mean = moments[None, :, 0]
        self.precision = 1 / moments[None, :, 1]

    def normalized(self, path: Array) -> Array:
        lagged = self._lagged(path)
        values = namespace(path).stack([block.values(lagged) for block in self.blocks])
        return (values[None] - self._mean) * self.precision

    def weights(self, by_period: Array) -> Array:
        return self._lagged(by_period[None])[:, [max(block.lags) for block in self.blocks]]


def terms_for(
    assignment: Assignment, sources: Indices, interactions: bool, blocks: Sequence[ExposureBlock]
) -> Terms:
    if blocks:
        return Exposures(assignment, sources, blocks)
    return LagTerms(assignment, sources, interactions)
