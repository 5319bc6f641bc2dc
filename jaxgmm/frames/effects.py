"""Fixed effects, removed through group sums and never through dummies."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxgmm.core.errors import EstimationError
from jaxgmm.core.long_run import group_sums, renumber


def singletons(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The rows that are alone in a group, or come to be once such rows are dropped."""
    alone = np.zeros(len(factors[0]), bool)
    while True:
        before = alone.sum()
        for codes in factors:
            alone |= np.bincount(codes, ~alone)[codes] == 1
        if alone.sum() == before:
            return alone


class Effects:
    """The factor with the most levels is swept out exactly, and the rest by conjugate gradients.

    Their normal equations involve only the tables that count rows for each pair of levels.
    """

    def __init__(self, factors: Sequence[np.ndarray]) -> None:
        self.factors = sorted(map(renumber, factors), key=lambda codes: -codes.max())
        self.counts = [np.bincount(codes).astype(float) for codes in self.factors]

    def _table(self, first: int, second: int) -> Any:
        from scipy import sparse

        rows, columns = self.factors[first], self.factors[second]
        shape = len(self.counts[first]), len(self.counts[second])
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

    @cached_property
    def _tables(self) -> tuple[Any, Any]:
        """The counts of the first factor against the rest, and of the rest against each other."""
        from scipy import sparse

        if len(self.factors) == 2 and (
            cells := len(self.counts[0]) * len(self.counts[1])
        ) <= 4 * len(self.factors[0]):
            dense = np.bincount(
                self.factors[0] * len(self.counts[1]) + self.factors[1], None, cells
            )
            return dense.reshape(len(self.counts[0]), -1).astype(float), sparse.diags(
                self.counts[1]
            )
        rest = range(1, len(self.factors))
        blocks = [
            [sparse.diags(self.counts[i]) if i == j else self._table(i, j) for j in rest]
            for i in rest
        ]
        return sparse.hstack([self._table(0, j) for j in rest], "csr"), sparse.bmat(blocks, "csr")

    @cached_property
    def rank(self) -> int:
        """How many effects are distinct: exact for two factors, and at most this for more."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        total = sum(map(len, self.counts))
        for second in range(1, len(self.factors)):
            tables = (self._table(first, second) for first in range(second))
            graphs = (sparse.bmat([[None, table], [table.T, None]]) for table in tables)
            total -= max(connected_components(graph, directed=False)[0] for graph in graphs)
        return total

    def remove(self, series: np.ndarray) -> np.ndarray:
        """Subtract the effects from each series (k, rows), in place."""
        series -= series[:, :1].copy()  # so that a large level costs no digits
        sums = [
            group_sums(series, *way)
            for way in zip(self.factors, map(len, self.counts), strict=True)
        ]
        effects = [sums[0] / self.counts[0]]
        if len(self.factors) > 1:
            cross = self._tables[0]
            size = np.einsum("kn,kn->k", series, series)
            rest = self._solve(np.hstack(sums[1:]).T - cross.T @ effects[0].T, size)
            effects[0] -= (cross @ rest).T / self.counts[0]
            effects += np.split(
                rest.T, np.cumsum([len(c) for c in self.counts[1:-1]], dtype=int), axis=1
            )
        spread = np.empty(series.shape[1])
        for codes, effect in zip(self.factors, effects, strict=True):
            for row, values in zip(series, np.ascontiguousarray(effect), strict=True):
                row -= values.take(codes, out=spread, mode="clip")
        return series

    def _solve(self, right: np.ndarray, size: np.ndarray) -> np.ndarray:
        cross, among = self._tables
        counts = np.concatenate(self.counts[1:])[:, None]
        solution, residual = np.zeros_like(right), right.copy()
        direction = residual / counts
        norm = (residual * direction).sum(0)
        for _ in range(20 * len(right) + 100):
            active = norm > 1e-26 * size
            if not active.any():
                return solution
            image = among @ direction - cross.T @ (cross @ direction / self.counts[0][:, None])
            curvature = (direction * image).sum(0)
            # A direction that the other effects explain holds nothing but rounding error.
            active &= curvature > 1e-14 * (direction**2 * counts).sum(0)
            step = np.divide(norm, curvature, out=np.zeros_like(norm), where=active)
            solution += step * direction
            residual -= step * image
            former, norm = norm, np.where(active, (residual**2 / counts).sum(0), 0.0)
            direction = (
                residual / counts
                + np.divide(norm, former, out=np.zeros_like(norm), where=active) * direction
            )
        raise EstimationError(
            "The fixed effects did not converge, because their groups are barely connected. "
            "Absorb fewer factors, or keep only the well-connected part of the sample."
        )
