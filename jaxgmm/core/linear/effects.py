"""Fixed effects, removed through group sums and never through dummies.

Their normal equations involve only the tables that count rows, or sum their weights, for each pair
of levels. The factor with the most levels is swept out exactly, and the rest are found by conjugate
gradients. Rows can join and leave those tables, as a projection's horizons need.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxgmm.core.backend import NUMPY, Array, cached_property
from jaxgmm.core.errors import EstimationError
from jaxgmm.core.linear.regression import Projection

DENSE_CELLS = 4  # for each row; a table of counts with no more cells is faster held dense
_SOLVED = 1e-26  # of a series' sum of squares: what is left of the normal equations at the end
_LEAST_CURVATURE = 1e-14  # relative; the other effects explain a direction with less
_EMPTY = 1e-12  # of a level's former weight: what rounding leaves when all its rows have gone
_FEW_LEVELS = 256  # up to here the second factor's matrix is cheaper to form than to apply in turns
_CACHED_LEVELS = 1024  # levels of the first factor, whose part of that matrix stays in the cache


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


class EffectEquations:
    """For factors (n,) each, with codes below `levels`. The one with the most should be first."""

    def __init__(
        self, factors: Sequence[Array], levels: Sequence[int], weights: np.ndarray | None
    ) -> None:
        self._levels = levels
        pairs = zip(factors, levels, strict=True)
        self._counts = [np.bincount(codes, weights, size).astype(float) for codes, size in pairs]
        self._floors = [_EMPTY * counts for counts in self._counts]
        self._is_dense = len(levels) == 2 and levels[0] * levels[1] <= DENSE_CELLS * len(factors[0])
        self._cross: Any = None  # the first factor against the rest
        self._among: Any = None  # the rest against each other, if they are held sparse
        if self._is_dense:
            table = np.bincount(factors[0] * levels[1] + factors[1], weights, levels[0] * levels[1])
            self._cross = table.reshape(levels).astype(float, copy=False)
        elif len(levels) > 1:
            self._cross, self._among = self._sparse_tables(factors, weights)

    def update(self, factors: Sequence[Array], weights: np.ndarray) -> None:
        """Add some rows, or take away those whose weight is negative."""
        for counts, codes in zip(self._counts, factors, strict=True):
            counts += np.bincount(codes, weights, len(counts))
        if self._is_dense:
            np.add.at(self._cross, tuple(factors), weights)
        elif len(factors) > 1:
            cross, among = self._sparse_tables(factors, weights)
            self._cross = self._cross + cross
            self._among = self._among + among

    def solve(self, sums: Sequence[Array], squares: Array) -> list[Array]:
        """Each factor's effects (k, levels), from the series' sums in that shape, and squares (k,).

        A level with no rows gets zero.
        """
        pairs = zip(self._counts, self._floors, strict=True)
        shares = [_ratio(np.ones(len(counts)), counts, counts > floor) for counts, floor in pairs]
        means = sums[0] * shares[0]
        if len(sums) == 1:
            return [means]
        right = np.hstack(sums[1:]).T - self._cross.T @ means.T
        others = _conjugate_gradients(
            self._swept(shares[0][:, None]), right, np.concatenate(shares[1:])[:, None], squares
        )
        first = means - (self._cross @ others).T * shares[0]
        return [first, *np.split(others.T, np.cumsum(self._levels[1:-1], dtype=int), axis=1)]

    def _swept(self, shares: Array) -> Callable[[Array], Array]:
        """The product with the other factors' matrix, once the first is swept out."""
        cross = self._cross
        if not self._is_dense:
            return lambda effects: self._among @ effects - cross.T @ (cross @ effects * shares)
        counts = self._counts[1][:, None]
        if len(counts) > _FEW_LEVELS:
            return lambda effects: counts * effects - cross.T @ (cross @ effects * shares)
        matrix = np.diagflat(counts)
        for first in range(0, len(cross), _CACHED_LEVELS):
            block = slice(first, first + _CACHED_LEVELS)
            scaled = cross[block] * np.sqrt(shares[block])
            matrix -= scaled.T @ scaled
        return lambda effects: matrix @ effects

    def _sparse_tables(
        self, factors: Sequence[Array], weights: np.ndarray | None
    ) -> tuple[Any, Any]:
        from scipy import sparse

        entries = np.ones(len(factors[0])) if weights is None else weights

        def table(first: int, second: int) -> Any:
            if first == second:
                return sparse.diags(np.bincount(factors[first], entries, self._levels[first]))
            shape = (self._levels[first], self._levels[second])
            return sparse.csr_array((entries, (factors[first], factors[second])), shape)

        rest = range(1, len(factors))
        cross = sparse.hstack([table(0, j) for j in rest], "csr")
        return cross, sparse.bmat([[table(i, j) for j in rest] for i in rest], "csr")


def _conjugate_gradients(
    multiply: Callable[[Array], Array], right: Array, shares: Array, squares: Array
) -> np.ndarray:
    """The effects (levels, k). `shares` (levels, 1) are the counts' inverses, or zero for none."""
    counts = _ratio(np.ones(shares.shape), shares, shares > 0)
    solution = np.zeros(right.shape)
    residual = np.array(right)
    direction = residual * shares
    norm = (residual * direction).sum(0)
    for _ in range(20 * len(right) + 100):  # exact arithmetic would need len(right)
        active = norm > _SOLVED * squares
        if not active.any():
            return solution
        image = multiply(direction)
        curvature = (direction * image).sum(0)
        active &= curvature > _LEAST_CURVATURE * (direction**2 * counts).sum(0)
        step = _ratio(norm, curvature, active)
        solution += step * direction
        residual -= step * image
        former_norm = norm
        norm = np.where(active, (residual**2 * shares).sum(0), 0.0)
        direction = residual * shares + _ratio(norm, former_norm, active) * direction
    raise EstimationError(
        "The fixed effects did not converge, because their groups are barely connected. "
        "Absorb fewer factors, or keep only the well-connected part of the sample."
    )


def _ratio(top: Array, bottom: Array, where: Any) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=where)
