"""A projection on any number of dummies and a few other columns, with each row's leverage.

The term with the most dummies has orthogonal columns, and is swept out exactly. What that leaves of
the other terms falls into connected parts, such as courts, and each of those gets a pivoted
Cholesky factor, which also finds the redundant dummies. Dense columns come last.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import NUMPY, Array, Indices, cached_property
from jaxgmm.core.checks import check_memory
from jaxgmm.core.linear.regression import Projection, Span

# Of a dummy's sum of squares: what the others leave of one that they explain.
_REDUNDANT_DUMMY = 1e-10
_REDUNDANT_COLUMN = 1e-18  # the same for a dense column, whose residual is more precise
_SMALLEST_BLOCK = 256  # dummies; smaller parts are factorised together
_BLOCK_COPIES = 4  # of a block's matrix, that are held at once
_LEVERAGE_ENTRIES = 4_000_000


class Dummies(NamedTuple):
    """One term: a dummy for each code, which may multiply a variable."""

    codes: Array  # (n,)
    values: Array | None = None  # (n,)


class SparseSpan(Projection):
    """In rows that are multiplied by `roots` (n,), as `columns` (k, n) already are.

    A row whose root is zero takes no part.
    """

    def __init__(self, terms: Sequence[Dummies], columns: Array, roots: Array) -> None:
        from scipy import sparse

        self._terms = terms
        self._roots = roots
        blocks = sorted((_unit_columns(term, roots) for term in terms), key=lambda x: -x.shape[1])
        self.width = sum(block.shape[1] for block in blocks) + len(columns)
        none = sparse.csr_array((len(roots), 0))
        self._first, *others = blocks or [none]
        rest = sparse.hstack([none, *others], "csr")
        cross = self._first.T @ rest
        factors = list(_factors(rest.T @ rest - cross.T @ cross))
        chosen = np.concatenate([np.empty(0, int), *(indices for indices, _ in factors)])
        self._rest = rest[:, chosen]
        self._cross = sparse.csr_array(cross[:, chosen])
        self._whiteners = [whitener for _, whitener in factors]

        net = self.without_dummies(columns)
        varies = (net**2).sum(1) > _REDUNDANT_COLUMN * (columns**2).sum(1)
        self._dense = Span(net[varies])
        self.rank = self._first.shape[1] + len(chosen) + int(self._dense.basis.any(1).sum())

    def remove(self, series: Array) -> Array:
        return self._dense.remove(self.without_dummies(series))

    def without_dummies(self, series: Array) -> Array:
        """The residuals (k, n) on the sparse terms alone. A second pass restores lost digits."""
        series = self._swept(series)
        for _ in range(2 if self._whiteners else 0):
            effects = series @ self._rest
            for columns, whitener in self._blocks():
                effects[:, columns] = effects[:, columns] @ whitener @ whitener.T
            series = self._swept(series - effects @ self._rest.T)
        return series

    def _swept(self, series: Array) -> Array:
        return series - series @ self._first @ self._first.T

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        first = 0
        for whitener in self._whiteners:
            yield slice(first, first + len(whitener)), whitener
            first += len(whitener)

    @cached_property
    def leverage(self) -> Array:
        """(n,). Rows with the same dummies share the costly part of it."""
        leverage = (self._first**2).sum(1) + (self._dense.basis**2).sum(0)
        if not self._whiteners:
            return leverage
        cells = np.array(self._roots > 0, int)
        for codes, values in self._terms:
            for key in [codes] if values is None else [codes, np.unique(values, False, True)[1]]:
                cells = np.unique(cells * (key.max() + 1) + key, return_inverse=True)[1]
        examples = np.unique(cells, return_index=True)[1]
        step = _LEVERAGE_ENTRIES // max(map(len, self._whiteners)) + 1
        chunks = (examples[k : k + step] for k in range(0, len(examples), step))
        own = np.concatenate([self._leverage_in_rest(rows) for rows in chunks])
        weights = self._roots**2
        return leverage + own[cells] * weights / np.where(weights > 0, weights[examples[cells]], 1)

    def _leverage_in_rest(self, rows: Indices) -> Array:
        swept = (self._rest[rows] - self._first[rows] @ self._cross).tocsc()
        leverage = np.zeros(len(rows))
        for columns, whitener in self._blocks():
            block = swept[:, columns].tocsr()
            reached = np.flatnonzero(np.diff(block.indptr))
            whitened = block[reached] @ whitener
            leverage[reached] += np.einsum("nk,nk->n", whitened, whitened)
        return leverage


def _unit_columns(term: Dummies, roots: Array) -> Any:
    """A sparse matrix (n, dummies), without the dummies that are zero."""
    from scipy import sparse

    entries = roots if term.values is None else roots * term.values
    rows = np.flatnonzero(entries)
    if not len(rows):
        return sparse.csr_array((len(roots), 0))
    codes, count = NUMPY.encode(term.codes[rows])
    lengths = np.sqrt(np.bincount(codes, entries[rows] ** 2))
    return sparse.csr_array((entries[rows] / lengths[codes], (rows, codes)), (len(roots), count))


def _factors(gram: Any) -> Iterator[tuple[Indices, Array]]:
    """For each block of a Gram matrix: its independent columns, and a root W of their inverse."""
    from scipy.linalg import lapack
    from scipy.sparse.csgraph import connected_components

    left = np.flatnonzero(gram.diagonal() > _REDUNDANT_DUMMY)
    if not len(left):
        return
    gram = gram.tocsr()
    _, parts = connected_components(gram[left][:, left], connection="weak")
    order = left[np.argsort(parts, kind="stable")]
    first = 0
    for stop in np.cumsum(np.bincount(parts)):
        if stop - first < _SMALLEST_BLOCK and stop < len(order):
            continue
        columns = order[first:stop]
        first = stop
        check_memory(
            _BLOCK_COPIES * len(columns) ** 2,
            f"Besides the largest term's, the {len(columns):,} dummies that cross one another",
            "Use coarser effects, or instruments that lie within them, as judges do within courts.",
        )
        block = gram[columns][:, columns].toarray("F")
        factor, pivots, rank, _ = lapack.dpstrf(block, tol=_REDUNDANT_DUMMY, overwrite_a=True)
        inverse, _ = lapack.dtrtri(factor[:rank, :rank])
        yield columns[pivots[:rank] - 1], np.triu(inverse)
