"""Batched linear algebra on either kind of array.

`backend_of` picks the backend that some arrays call for, and each function here goes through it. A
singular matrix gives NaN or a zero, never an exception, so one bad point cannot stop a batch.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxgmm.core.backend.arrays import (
    PIVOT,
    SINGULAR,
    UNROLL,
    Array,
    Backend,
    Indices,
    diagonal,
    form_by_elimination,
    symmetric,
    transpose,
)
from jaxgmm.core.backend.on_jax import JaxBackend
from jaxgmm.core.backend.on_numpy import NumPyBackend

NUMPY = NumPyBackend()
JAX = JaxBackend()


def backend_of(*arrays: object) -> Backend:
    """JAX if any argument is a JAX array or tracer, and otherwise NumPy."""
    for array in arrays:
        # The first check is much the faster, and settles most calls.
        if not isinstance(array, np.ndarray) and isinstance(array, jax.Array):
            return JAX
    return NUMPY


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` or `numpy`, for code that needs no other primitive."""
    return backend_of(*arrays).xp


def with_entries(vectors: Array, indices: Indices, values: Array) -> Array:
    """A copy of the vectors with other values at some indices of the last axis."""
    return backend_of(vectors, values).with_entries(vectors, indices, values)


def product(left: Array, right: Array) -> Array:
    """left @ right, for batches of matrices that may be tiny."""
    return backend_of(left, right).product(left, right)


def apply(matrix: Array, vector: Array) -> Array:
    """(..., i, j) times (..., j)."""
    return product(matrix, vector[..., None])[..., 0]


def sandwich(bread: Array, meat: Array) -> Array:
    """bread meat bread', exactly symmetric."""
    return symmetric(product(bread, product(meat, transpose(bread))))


def rescaled(matrix: Array, scale: Array) -> Array:
    """diag(scale) matrix diag(scale)."""
    return matrix * scale[..., :, None] * scale[..., None, :]


def inverse_root(matrix: Array) -> Array:
    """A lower triangle R with R'R = matrix⁻¹, so that R whitens a vector with that covariance.

    It is NaN unless the matrix is positive definite.
    """
    backend = backend_of(matrix)
    scale = 1 / backend.xp.sqrt(diagonal(matrix))
    factor = backend.cholesky(rescaled(matrix, scale))
    return backend.invert_lower(factor) * scale[..., None, :]


def quadratic_form(matrix: Array, vector: Array) -> Array:
    """vector' matrix⁻¹ vector, or NaN unless the matrix is positive definite."""
    return backend_of(matrix, vector).quadratic_form(matrix, vector)


def unrolled_quadratic_form(
    entry: Callable[[Any, Any], Array], element: Callable[[Any], Array], size: int
) -> Array:
    """The same, by elimination on one entry at a time, which vectorises over a large batch.

    Given arrays of indices, the two functions put those axes before the batch's.
    """
    if size > UNROLL:
        return _after_peeling(entry, element, size)
    matrix = [[entry(i, j) for j in range(i + 1)] for i in range(size)]
    vector = [element(i) for i in range(size)]
    return form_by_elimination(namespace(vector[0], matrix[0][0]), matrix, vector)


def _after_peeling(
    entry: Callable[[Any, Any], Array], element: Callable[[Any], Array], size: int
) -> Array:
    """A loop eliminates the first rows, and leaves as many as are worth writing out."""
    every = np.arange(size)
    matrix = entry(every[:, None], every[None])
    backend = backend_of(matrix)
    xp = backend.xp
    floors = PIVOT * entry(every, every)
    peeled = size - UNROLL

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        k, matrix, vector, total = state
        row = matrix[k]
        inverse = 1 / xp.where(row[k] > floors[k], row[k], np.nan)
        ratios = row * inverse[None]
        total = total + vector[k] ** 2 * inverse
        return k + 1, matrix - ratios[:, None] * row[None], vector - ratios * vector[k][None], total

    start = xp.zeros((), int), matrix, element(every), xp.zeros(matrix.shape[2:])
    _, matrix, vector, total = backend.while_loop(lambda state: state[0] < peeled, step, start)
    rest = matrix[peeled:, peeled:]
    return total + unrolled_quadratic_form(
        lambda i, j: rest[i, j], vector[peeled:].__getitem__, UNROLL
    )


def pseudo_inverse(matrix: Array, cutoff: float = SINGULAR) -> Array:
    """Of a square matrix scaled to a unit diagonal, so that units do not decide what is dropped.

    Singular values below `cutoff` times the largest count as zero.
    """
    xp = namespace(matrix)
    size = xp.abs(diagonal(matrix))
    present = size > 0
    scale = xp.where(present, 1 / xp.sqrt(xp.where(present, size, 1.0)), 0.0)
    inverse = xp.linalg.pinv(rescaled(matrix, scale), rtol=cutoff)
    return rescaled(inverse, scale)


def orthonormalize(rows: Array) -> tuple[Array, Array]:
    """Orthonormal rows U (..., k, n) and an upper triangle T (..., k, k) with rows = T'U.

    A row in the span of the earlier ones becomes zero, and so does its diagonal entry of T.
    """
    return backend_of(rows).orthonormalize(rows)


def solve_triangle(triangle: Array, right: Array) -> Array:
    """T⁻¹ right for a triangle from `orthonormalize`. A dependent row gets a zero coefficient."""
    backend = backend_of(triangle, right)
    xp = backend.xp
    lost = (diagonal(triangle) == 0)[..., None]
    regular = triangle + xp.where(lost, xp.eye(triangle.shape[-1]), 0.0)
    return backend.solve_upper(regular, xp.where(lost, 0.0, right))


def least_squares_map(regressors: Array) -> tuple[Array, Array]:
    """(X X')⁻¹ X for X (..., k, n), which takes a target to its coefficients, and X's triangle.

    Every least-squares problem in the package is solved by this map.
    """
    basis, triangle = orthonormalize(regressors)
    return solve_triangle(triangle, basis), triangle
