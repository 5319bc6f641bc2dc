"""Fixed effects, removed through group sums and never through dummies."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.choice import NUMPY
from jaxgmm.core.errors import EstimationError
from jaxgmm.core.linear.projections import Projection

_SOLVED = 1e-26  # of a series' sum of squares: what is left of the normal equations at the end
_FLAT = 1e-14  # a direction with less relative curvature is one that the other effects explain
_DENSE_CELLS = 4  # for each row; a table of counts with no more cells is faster held dense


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
    """The factor with the most levels is swept out exactly, and the rest by conjugate gradients.

    Their normal equations involve only the tables that count rows, or sum their `weights`, for
    each pair of levels.
    """

    def __init__(self, factors: Sequence[Array], weights: np.ndarray | None = None) -> None:
        encoded = [NUMPY.encode(codes) for codes in factors]
        self.order = sorted(range(len(encoded)), key=lambda k: -encoded[k][1])  # of those given
        self.factors = [encoded[k][0] for k in self.order]  # (n,) each
        self.levels = [encoded[k][1] for k in self.order]
        self.weights = weights
        self._counts = [np.bincount(codes, weights).astype(float) for codes in self.factors]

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
        return [any(_is_nested(codes, way) for way in clusters) for codes in self.factors]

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
        first_sums, *other_sums = (NUMPY.group_sums(weighted, *pair) for pair in pairs)
        means = first_sums / self._counts[0]
        if not other_sums:
            return [means]
        cross, _ = self._tables
        squares = np.einsum("kn,kn->k", weighted, series)
        others = self._solve(np.hstack(other_sums).T - cross.T @ means.T, squares)
        first = means - (cross @ others).T / self._counts[0]
        return [first, *np.split(others.T, np.cumsum(self.levels[1:-1], dtype=int), axis=1)]

    def _solve(self, right: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The other factors' effects (levels, k), with the first factor's swept out."""
        cross, among = self._tables
        counts = np.concatenate(self._counts[1:])[:, None]
        solution = np.zeros_like(right)
        residual = right.copy()
        direction = residual / counts
        norm = (residual * direction).sum(0)
        for _ in range(20 * len(right) + 100):  # exact arithmetic would need len(right)
            active = norm > _SOLVED * squares
            if not active.any():
                return solution
            image = among @ direction - cross.T @ (cross @ direction / self._counts[0][:, None])
            curvature = (direction * image).sum(0)
            active &= curvature > _FLAT * (direction**2 * counts).sum(0)
            step = _ratio(norm, curvature, active)
            solution += step * direction
            residual -= step * image
            former_norm = norm
            norm = np.where(active, (residual**2 / counts).sum(0), 0.0)
            direction = residual / counts + _ratio(norm, former_norm, active) * direction
        raise EstimationError(
            "The fixed effects did not converge, because their groups are barely connected. "
            "Absorb fewer factors, or keep only the well-connected part of the sample."
        )

    @cached_property
    def _tables(self) -> tuple[Any, Any]:
        """The counts of the first factor against the rest, and of the rest against each other."""
        from scipy import sparse

        cells = self.levels[0] * self.levels[1]
        if len(self.factors) == 2 and cells <= _DENSE_CELLS * len(self.factors[0]):
            places = self.factors[0] * self.levels[1] + self.factors[1]
            dense = np.bincount(places, self.weights, cells)
            return dense.reshape(self.levels).astype(float), sparse.diags(self._counts[1])
        rest = range(1, len(self.factors))
        cross = sparse.hstack([self._table(0, j) for j in rest], "csr")
        return cross, sparse.bmat([[self._table(i, j) for j in rest] for i in rest], "csr")

    def _table(self, first: int, second: int) -> Any:
        from scipy import sparse

        if first == second:
            return sparse.diags(self._counts[first])
        cells = (self.factors[first], self.factors[second])
        shape = (self.levels[first], self.levels[second])
        entries = np.ones(len(cells[0])) if self.weights is None else self.weights
        return sparse.csr_array((entries, cells), shape)

    def _components(self, first: int, second: int) -> np.ndarray:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        # Each level of the first factor joins all of its rows' second levels to one of them.
        codes, size = self.factors[second], self.levels[second]
        anchors = np.empty(self.levels[first], int)
        anchors[self.factors[first]] = codes
        joined = anchors[self.factors[first]]
        if size**2 <= _DENSE_CELLS * len(codes):
            graph = sparse.csr_array(
                np.bincount(joined * size + codes, None, size**2).reshape(size, size)
            )
        else:
            graph = sparse.csr_array((np.ones(len(codes)), (joined, codes)), (size, size))
        parts = connected_components(graph, connection="weak")[1]
        return np.concatenate([parts[anchors], parts])


def _is_nested(codes: Array, clusters: Array) -> bool:
    if np.array_equal(codes, clusters):
        return True
    cluster_of = np.empty(codes.max() + 1, int)
    cluster_of[codes] = clusters
    return bool((cluster_of[codes] == clusters).all())


def _ratio(top: np.ndarray, bottom: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=where)
