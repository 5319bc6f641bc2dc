"""The primitives on NumPy arrays, which run at once.

They lean on BLAS and LAPACK, and take long series in blocks that stay in the processor's cache.
Rows are orthonormalised by Cholesky factors where they are well conditioned, and otherwise by
Gram-Schmidt.
"""

from collections.abc import Callable
from types import ModuleType

import jax
import numpy as np

from jaxgmm.core.backend.arrays import (
    GRAM_SCHMIDT_PASSES,
    UNROLL,
    Array,
    Arrays,
    Backend,
    Indices,
    State,
    Stretch,
    moving_sums_by_doubling,
    normalize,
    transpose,
)

_BLOCK_ENTRIES = 40_000  # a block of this size stays in the processor's cache
_COPIED_ENTRIES = 200_000  # copies of an array up to this size do not matter
_SHORTEST_BLOCK = 512  # periods; below it Python's overhead outweighs the cache
_LARGE_TRIANGLE = 256  # rows
_ROWS_ONE_BY_ONE = 64  # rows that are orthonormalised one by one
_UNROLLED_BATCH = 400  # forms; below it LAPACK's one call beats many small NumPy operations
_HUGE = 1e300  # a corner that keeps a bordered matrix positive definite
# The largest entry of the inverse factor of a correlation matrix measures its condition.
_ONE_PASS_CONDITION = 30  # up to here one Cholesky pass is orthonormal to rounding
_TWO_PASS_CONDITION = 1e5  # up to here two are


class NumPyBackend(Backend):
    xp = np

    @property
    def special(self) -> ModuleType:
        import scipy.special

        return scipy.special

    def incomplete_beta(self, a: Array | float, b: float, x: Array) -> Array:
        return self.special.betainc(a, b, x)

    def surely(self, condition: Array | bool) -> bool:
        return bool(condition)

    def while_loop(
        self, running: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        while running(state):
            state = step(state)
        return state

    def active_rows(self, is_active: Array) -> Array:
        return np.flatnonzero(is_active)

    def with_rows(self, former: Arrays, rows: Array, new: Arrays) -> Arrays:
        if len(rows) == len(former[0]):
            return new
        results = [part.copy() for part in former]
        for whole, part in zip(results, new, strict=True):
            whole[rows] = part
        return type(former)(*results)

    def in_batches(self, compute: Callable[[Array], State], rows: Array, size: int) -> State:
        parts = [compute(rows[first : first + size]) for first in range(0, len(rows), size)]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    @property
    def pays_for_idle_rows(self) -> bool:
        return False

    def stored(self, array: Array) -> Array:
        return array

    def stop_gradient(self, arrays: State) -> State:
        return arrays

    def with_entries(self, vectors: Array, indices: Indices, values: Array) -> Array:
        vectors = vectors.copy()
        vectors[..., indices] = values
        return vectors

    def product(self, left: Array, right: Array) -> Array:
        return left @ right

    def _unchecked_cholesky(self, matrix: Array) -> Array:
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:  # NumPy refuses a whole batch for one bad matrix
            return _cholesky_by_columns(matrix)

    def invert_lower(self, factor: Array) -> Array:
        """NumPy knows no triangles, and for a large one halving takes a fraction of the time."""
        if factor.ndim > 2 or len(factor) <= _LARGE_TRIANGLE:
            return np.linalg.inv(factor)
        half = len(factor) // 2
        first = self.invert_lower(factor[:half, :half])
        second = self.invert_lower(factor[half:, half:])
        corner = -second @ (factor[half:, :half] @ first)
        return np.block([[first, np.zeros(corner.T.shape)], [corner, second]])

    def solve_upper(self, triangle: Array, right: Array) -> Array:
        if triangle.ndim > 2 or right.ndim > 2 or len(triangle) <= _LARGE_TRIANGLE:
            return np.linalg.solve(triangle, right)
        half = len(triangle) // 2
        second = self.solve_upper(triangle[half:, half:], right[half:])
        rest = right[:half] - triangle[:half, half:] @ second
        return np.concatenate([self.solve_upper(triangle[:half, :half], rest), second])

    def quadratic_form(self, matrix: Array, vector: Array) -> Array:
        # NumPy has no batched triangular solve. But the factor of the matrix bordered by the
        # vector has the whitened vector as its last row.
        size = vector.shape[-1]
        bordered = np.full((*vector.shape[:-1], size + 1, size + 1), _HUGE)
        bordered[..., :size, :size] = matrix
        bordered[..., size, :size] = vector
        bordered[..., :size, size] = vector
        whitened = self.cholesky(bordered)[..., size, :size]
        return (whitened**2).sum(-1)

    def orthonormalize(self, rows: Array) -> tuple[Array, Array]:
        if rows.ndim == 2 and (found := self._orthonormalize_by_cholesky(rows)) is not None:
            return found
        if rows.ndim == 2 and len(rows) > _ROWS_ONE_BY_ONE:
            return _gram_schmidt_in_blocks(rows)
        return _gram_schmidt(rows, rows)

    def _orthonormalize_by_cholesky(self, rows: Array) -> tuple[Array, Array] | None:
        """From matrix products alone, or None if the rows are too near to dependent for that."""
        triangle = np.eye(len(rows))
        if not len(rows):
            return rows, triangle
        for _ in range(2):
            gram = rows @ rows.T
            lengths = np.sqrt(np.diag(gram))
            factor = self.cholesky(gram / np.outer(lengths, lengths))
            inverse = self.invert_lower(factor)
            condition = np.abs(inverse).max()
            if not condition < _TWO_PASS_CONDITION:
                return None
            rows = (inverse / lengths) @ rows
            triangle = (factor.T * lengths) @ triangle
            if condition < _ONE_PASS_CONDITION:
                break
        return rows, triangle

    def unrolling_pays(self, size: int, count: int) -> bool:
        return size <= UNROLL and count >= _UNROLLED_BATCH

    def pad(self, series: Array, before: int, after: int) -> Array:
        # np.pad is several times slower on small arrays.
        span = series.shape[-1]
        padded = np.zeros((*series.shape[:-1], before + span + after), series.dtype)
        padded[..., before : before + span] = series
        return padded

    def moving_sums(self, series: Array, width: int) -> Array:
        """Doubling keeps a copy of its input for each binary digit, so it gets a few series."""
        if series.size <= _COPIED_ENTRIES:
            return moving_sums_by_doubling(series, width)
        flat = series.reshape(-1, series.shape[-1])
        sums = np.empty((len(flat), flat.shape[1] - width + 1), series.dtype)
        step = max(_BLOCK_ENTRIES // flat.shape[1], 1)
        for start in range(0, len(flat), step):
            some = slice(start, start + step)
            sums[some] = moving_sums_by_doubling(flat[some], width)
        return sums.reshape(*series.shape[:-1], -1)

    def moving_minimum(self, series: Array) -> Array:
        neighbours = np.minimum(series[..., :-2], series[..., 2:])
        return np.minimum(series[..., 1:-1], neighbours)

    def sums(self, series: Array) -> Array:
        return series @ np.ones(series.shape[-1])  # BLAS is faster than NumPy's own sum

    def inner_products(self, left: Array, right: Array) -> Array:
        return left @ transpose(right)

    def window_gram(self, stretch: Stretch, span: int, width: int) -> Array:
        """In blocks of periods, so that the moving sums never leave the cache."""
        entries_per_period = stretch(slice(1)).size
        step = max(_BLOCK_ENTRIES // entries_per_period, 4 * width, _SHORTEST_BLOCK)
        step = max(step, entries_per_period)  # or adding a block's matrix would cost more than it
        total = np.zeros(())
        for start in range(1 - width, span, step):
            stop = min(start + step, span) + width - 1
            block = stretch(slice(max(start, 0), stop))
            if start < 0 or stop > span:
                block = self.pad(block, max(-start, 0), max(stop - span, 0))
            sums = self.moving_sums(block, width)
            total = total + sums @ transpose(sums)
        return total / width

    def cosine_transform(self, series: Array) -> Array:
        from scipy.fft import dct

        return dct(series, norm="ortho")

    def inverse_cosine_transform(self, projections: Array) -> Array:
        from scipy.fft import idct

        return idct(projections, norm="ortho")

    def group_sums(self, series: Array, codes: Array, size: int) -> Array:
        if _is_sorted(codes):  # runs are summed several times faster
            starts = np.flatnonzero(np.diff(codes, prepend=-1))
            sums = np.zeros((*series.shape[:-1], size))
            sums[..., codes[starts]] = np.add.reduceat(series, starts, -1)
            return sums
        flat = series.reshape(-1, series.shape[-1])
        sums = np.array([np.bincount(codes, row, size) for row in flat])
        return sums.reshape(*series.shape[:-1], size)

    def encode(self, labels: Array) -> tuple[Array, int]:
        can_be_counted = 0 <= labels.min() <= labels.max() <= 4 * len(labels)
        if not can_be_counted:
            distinct, codes = np.unique(labels, return_inverse=True)
            return codes, len(distinct)
        present = np.bincount(labels) > 0
        if present.all():
            return labels, len(present)
        return (np.cumsum(present) - 1)[labels], int(present.sum())


def _is_sorted(codes: Array) -> bool:
    samples = codes[:: max(len(codes) // _ROWS_ONE_BY_ONE, 1)], codes  # a few mostly settle it
    return all((part[1:] >= part[:-1]).all() for part in samples)


def _cholesky_by_columns(matrix: Array) -> np.ndarray:
    """A matrix that is not positive definite gets NaN, and the others their factors."""
    factor = np.zeros_like(matrix)
    for j in range(matrix.shape[-1]):
        known = factor[..., j:, :j] @ factor[..., j, :j, None]
        column = matrix[..., j:, j] - known[..., 0]
        factor[..., j:, j] = column / np.sqrt(column[..., :1])
    return factor


def _gram_schmidt_in_blocks(rows: Array) -> tuple[Array, Array]:
    """For many rows (k, n), where a matrix product is far faster than a pass for each."""
    basis = np.empty(rows.shape)
    triangle = np.zeros((len(rows), len(rows)))
    for first in range(0, len(rows), _ROWS_ONE_BY_ONE):
        block = slice(first, first + _ROWS_ONE_BY_ONE)
        earlier = basis[:first]
        loadings = rows[block] @ earlier.T
        own, triangle[block, block] = _gram_schmidt(rows[block] - loadings @ earlier, rows[block])
        # Scaling what was left has scaled its rounding too, which a second pass removes.
        errors = own @ earlier.T
        basis[block] = own - errors @ earlier
        triangle[:first, block] = loadings.T + errors.T @ triangle[block, block]
    return basis, triangle


def _gram_schmidt(rows: Array, former: Array) -> tuple[Array, Array]:
    """A row is lost if little is left of it beside its `former` self."""
    count = rows.shape[-2]
    basis = np.empty(rows.shape)
    triangle = np.zeros((*rows.shape[:-2], count, count))
    for k in range(count):
        earlier = basis[..., :k, :]
        remainder = rows[..., k, :]
        for _ in range(GRAM_SCHMIDT_PASSES if k else 0):
            loadings = earlier @ remainder[..., None]
            remainder = remainder - (transpose(earlier) @ loadings)[..., 0]
            triangle[..., :k, k] += loadings[..., 0]
        basis[..., k, :], triangle[..., k, k] = normalize(np, remainder, former[..., k, :])
    return basis, triangle
