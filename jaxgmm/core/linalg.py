"""Batched linear algebra in which a singular matrix gives NaN, never an exception."""

from collections.abc import Callable

import jax
import numpy as np

from jaxgmm.core.backend import Array, diagonal, namespace, transpose

# A Cholesky pivot below this share of its diagonal entry is rounding error.
PIVOT = 1e-14
# A vector whose remainder is below this share of its length lies in the span of the others.
SPAN = 1e-11
UNROLL = 8


def product(left: Array, right: Array) -> Array:
    """left @ right. XLA multiplies batches of tiny matrices faster as one fused loop."""
    tiny = left.shape[-2] * left.shape[-1] * right.shape[-1] <= 2048
    if tiny and namespace(left, right) is not np:
        if left.shape[-1] <= 3:
            return sum(
                left[..., :, j, None] * right[..., None, j, :] for j in range(left.shape[-1])
            )
        return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)
    return left @ right


def apply(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[..., None])[..., 0]


def cholesky(matrix: Array) -> Array:
    xp = namespace(matrix)
    try:
        factor = xp.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        # NumPy refuses a whole batch for one bad matrix.
        factor = np.zeros_like(matrix)
        for j in range(matrix.shape[-1]):
            column = matrix[..., j:, j] - apply(factor[..., j:, :j], factor[..., j, :j])
            factor[..., j:, j] = column / np.sqrt(column[..., :1])
    sound = (diagonal(factor) ** 2 > PIVOT * diagonal(matrix)).all(-1)
    return xp.where(sound[..., None, None], factor, np.nan)


def inverse_root(matrix: Array) -> Array:
    """R with R'R = matrix⁻¹, so that R whitens a vector with that covariance."""
    xp = namespace(matrix)
    scale = 1 / xp.sqrt(diagonal(matrix))
    factor = cholesky(matrix * scale[..., :, None] * scale[..., None, :])
    if xp is np:
        return np.linalg.inv(factor) * scale[..., None, :]
    identity = xp.broadcast_to(xp.eye(matrix.shape[-1]), factor.shape)
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True) * scale[..., None, :]


def quadratic_form(matrix: Array, vector: Array) -> Array:
    """vector' matrix⁻¹ vector."""
    xp, size = namespace(matrix, vector), vector.shape[-1]
    if xp is not np:
        solved = jax.scipy.linalg.solve_triangular(cholesky(matrix), vector[..., None], lower=True)
        return (solved**2).sum((-1, -2))
    # The factor of the bordered matrix has the whitened vector as its last row.
    bordered = np.full((*vector.shape[:-1], size + 1, size + 1), 1e300)
    bordered[..., :size, :size] = matrix
    bordered[..., size, :size] = bordered[..., :size, size] = vector
    return (cholesky(bordered)[..., size, :size] ** 2).sum(-1)


def unrolled_quadratic_form(
    entry: Callable[[int, int], Array], element: Callable[[int], Array], size: int
) -> Array:
    """The same, by elimination on one entry at a time, which vectorises over a large batch."""
    matrix = [[entry(i, j) for j in range(i + 1)] for i in range(size)]
    vector = [element(i) for i in range(size)]
    floors = [PIVOT * matrix[i][i] for i in range(size)]
    xp = namespace(vector[0], matrix[0][0])
    total: Array = 0.0
    for k in range(size):
        inverse = 1 / xp.where(matrix[k][k] > floors[k], matrix[k][k], np.nan)
        total = total + vector[k] ** 2 * inverse
        for i in range(k + 1, size):
            ratio = matrix[i][k] * inverse
            vector[i] = vector[i] - ratio * vector[k]
            for j in range(k + 1, i + 1):
                matrix[i][j] = matrix[i][j] - ratio * matrix[j][k]
    return total


def orthonormalize(rows: Array) -> tuple[Array, Array]:
    """Gram-Schmidt: orthonormal rows U and an upper triangle T with rows = T'U.

    A row in the span of the earlier ones becomes zero, and so does its diagonal entry of T.
    """
    xp, count = namespace(rows), rows.shape[-2]
    if xp is not np and count > UNROLL:
        return _orthonormalize_in_a_loop(rows)
    if xp is np and rows.ndim == 2 and (found := _orthonormalize_by_cholesky(rows)) is not None:
        return found
    basis: list[Array] = []
    columns = []
    stacked = np.empty(rows.shape) if xp is np else None
    for k in range(count):
        row = rows[..., k, :]
        length = (row * row).sum(-1)
        loadings = xp.zeros((*row.shape[:-1], k))
        for _ in range(2 if k else 0):
            if stacked is None:
                parts = [(unit * row).sum(-1, keepdims=True) for unit in basis]
                row = row - sum(part * unit for part, unit in zip(parts, basis, strict=True))
                loadings = loadings + xp.concatenate(parts, -1)
            else:
                part = apply(stacked[..., :k, :], row)
                row = row - apply(transpose(stacked[..., :k, :]), part)
                loadings = loadings + part
        unit, norm = _normalize(row, length)
        if stacked is None:
            basis.append(unit)
        else:
            stacked[..., k, :] = unit
        zeros = xp.zeros((*row.shape[:-1], count - k - 1))
        columns.append(xp.concatenate([loadings, norm[..., None], zeros], -1))
    return xp.stack(basis, -2) if stacked is None else stacked, xp.stack(columns, -1)


def _orthonormalize_by_cholesky(rows: Array) -> tuple[Array, Array] | None:
    """The same from matrix products alone, where the rows are far enough from dependent."""
    triangle = np.eye(len(rows))
    for _ in range(2 if len(rows) else 0):
        gram = rows @ rows.T
        scale = np.sqrt(np.diag(gram))
        factor = cholesky(gram / np.outer(scale, scale))
        inverse = np.linalg.inv(factor)
        condition = abs(inverse).max()
        if not condition < 1e5:
            return None
        rows, triangle = (inverse / scale) @ rows, (factor.T * scale) @ triangle
        if condition < 30:
            break
    return rows, triangle


def _normalize(row: Array, former_square: Array) -> tuple[Array, Array]:
    xp = namespace(row)
    square = (row * row).sum(-1)
    lost = square <= SPAN**2 * former_square
    norm = xp.sqrt(xp.where(lost, 1.0, square))
    return row * xp.where(lost, 0.0, 1 / norm)[..., None], xp.where(lost, 0.0, norm)


def _orthonormalize_in_a_loop(rows: Array) -> tuple[Array, Array]:
    def step(k: Array, basis: Array) -> Array:
        row = original = rows[..., k, :]
        for _ in range(2):
            row = row - apply(transpose(basis), apply(basis, row))
        return basis.at[..., k, :].set(_normalize(row, (original**2).sum(-1))[0])

    basis = jax.lax.fori_loop(0, rows.shape[-2], step, jax.numpy.zeros_like(rows))
    return basis, jax.numpy.triu(basis @ transpose(rows))


def solve_triangle(triangle: Array, right: Array) -> Array:
    """T⁻¹ right for a triangle from `orthonormalize`. A dependent row gets a zero coefficient."""
    xp, size = namespace(triangle, right), triangle.shape[-1]
    lost = diagonal(triangle) == 0
    right = xp.where(lost[..., None], 0.0, right)
    triangle = triangle + xp.where(lost[..., None], xp.eye(size), 0.0)
    if xp is np:
        return np.linalg.solve(triangle, right)
    if size > UNROLL:
        return jax.scipy.linalg.solve_triangular(triangle, right)
    solved: dict[int, Array] = {}
    for i in reversed(range(size)):
        known = sum(triangle[..., i, j, None] * row for j, row in solved.items())
        solved[i] = (right[..., i, :] - known) / triangle[..., i, i, None]
    return xp.stack([solved[i] for i in range(size)], -2)


def dependent_rows(triangle: Array, tolerance: float = 2 * SPAN) -> list[int]:
    """The first row that the earlier ones explain, preceded by those that explain it."""
    lengths = np.linalg.norm(triangle, axis=0)
    for k in np.flatnonzero(np.abs(np.diag(triangle)) <= tolerance * lengths):
        shares = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k])) * lengths[:k]
        return [*np.flatnonzero(shares > 1e-6 * lengths[k]).tolist(), int(k)]
    return []
