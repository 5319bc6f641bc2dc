"""Fixed effects, removed through group sums and never through dummies."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxgmm.core.backend import Array, cached_property
from jaxgmm.core.backend.choice import NUMPY
from jaxgmm.core.linear.effect_equations import DENSE_CELLS, EffectEquations
from jaxgmm.core.linear.projections import Projection


def singletons(factors: Sequence[np.ndarray], counts: np.ndarray | None = None) -> np.ndarray:
    """The rows that are alone in a group, or come to be once such rows are dropped.

    `counts` has the number of copies of each row.
    """
    alone = np.zeros(len(factors[0]), bool)
    remaining = None if counts is None else counts.copy()
    while True:
        before = alone.sum()
        for codes in factors:
            is_single = np.bincount(codes, remaining) == 1
            if is_single.any():
                alone |= is_single[codes]
                remaining = ~alone * (1.0 if counts is None else counts)
        if alone.sum() == before:
            return alone


class Effects(Projection):
    """Their `factors` are put in order, from the one with the most levels."""

    def __init__(self, factors: Sequence[Array], weights: np.ndarray | None = None) -> None:
        encoded = [NUMPY.encode(codes) for codes in factors]
        self.order = sorted(range(len(encoded)), key=lambda k: -encoded[k][1])  # of those given
        self.factors = [encoded[k][0] for k in self.order]  # (n,) each
        self.levels = [encoded[k][1] for k in self.order]
        self.weights = weights

    @cached_property
    def rank(self) -> int:
        """How many effects are distinct: exact for two factors, and at most this for more."""
        total = sum(self.levels)
        for second in range(1, len(self.factors)):
            total -= max(self.components[first, second].max() + 1 for first in range(second))
        return int(total)

    @cached_property
    def components(self) -> dict[tuple[int, int], np.ndarray]:
        """For each pair of factors, the connected part in which each level of the two lies."""
        pairs = itertools.combinations(range(len(self.factors)), 2)
        return {pair: self._components(*pair) for pair in pairs}

    def nested_in(self, clusters: Sequence[Array]) -> list[bool]:
        return [any(is_nested(codes, way) for way in clusters) for codes in self.factors]

    def rank_outside(self, clusters: Sequence[Array]) -> int:
        """The effects that cost degrees of freedom: all but those nested in some clusters."""
        nested = list(itertools.compress(self.factors, self.nested_in(clusters)))
        return self.rank - (Effects(nested).rank if nested else 0)

    def remove(self, series: Array) -> Array:
        residuals = np.array(series)
        self.subtract(residuals)
        return residuals

    def subtract(self, series: np.ndarray) -> list[Array]:
        """`remove` in place, for series (k, n). It returns each factor's effects (k, levels)."""
        level = series[:, :1].copy()
        series -= level  # so that a large level costs no digits
        spread = np.empty(series.shape[1])
        first, *others = every = self._effects(series)
        for codes, effects in zip(self.factors, every, strict=True):
            for row, values in zip(series, np.ascontiguousarray(effects), strict=True):
                row -= values.take(codes, out=spread, mode="clip")
        return [first + level, *others]

    def _effects(self, series: np.ndarray) -> list[Array]:
        """(k, levels) for each factor."""
        weighted = series if self.weights is None else series * self.weights
        pairs = zip(self.factors, self.levels, strict=True)
        sums = [NUMPY.group_sums(weighted, *pair) for pair in pairs]
        return self._equations.solve(sums, np.einsum("kn,kn->k", weighted, series))

    @cached_property
    def _equations(self) -> EffectEquations:
        return EffectEquations(self.factors, self.levels, self.weights)

    def _components(self, first: int, second: int) -> np.ndarray:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        # Each level of the first factor joins all of its rows' second levels to one of them.
        codes, size = self.factors[second], self.levels[second]
        anchors = np.empty(self.levels[first], int)
        anchors[self.factors[first]] = codes
        joined = anchors[self.factors[first]]
        if size**2 <= DENSE_CELLS * len(codes):
            graph = sparse.csr_array(
                np.bincount(joined * size + codes, None, size**2).reshape(size, size)
            )
        else:
            graph = sparse.csr_array((np.ones(len(codes)), (joined, codes)), (size, size))
        parts = connected_components(graph, connection="weak")[1]
        return np.concatenate([parts[anchors], parts])


def is_nested(codes: Array, clusters: Array) -> bool:
    if np.array_equal(codes, clusters):
        return True
    cluster_of = np.empty(codes.max() + 1, int)
    cluster_of[codes] = clusters
    return bool((cluster_of[codes] == clusters).all())
