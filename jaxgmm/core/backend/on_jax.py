"""The primitives on JAX arrays, which can be traced.

Small matrices are handled in elementwise steps. XLA fuses those across a batch, where a library
call would run once for each matrix. A wide batch on a CPU, such as the points of a scan, also
becomes the innermost axis, where it fills the processor's vectors.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import runtime
from jaxgmm.core.backend.arrays import (
    GRAM_SCHMIDT_PASSES,
    UNROLL,
    Array,
    Arrays,
    Backend,
    Indices,
    State,
    Stretch,
    form_by_elimination,
    moving_sums_by_doubling,
    normalize,
    transpose,
)

_FUSED_PRODUCT = 2048  # multiplications; up to here one fused loop beats a batched matrix product
_WRITTEN_SUM = 3  # terms; up to here a sum that is written out beats a reduction
_LARGEST_PEELED = 16  # rows; about here a call to LAPACK for each matrix is as fast
_NATIVE_WINDOW = 16  # up to this width XLA's own window beats doubling, whose slices fuse badly
_DIFFERENCE = 1e-4  # relative

_NARROWEST = 32  # problems
_UNROLLED_PERIODS = 10  # that one turn of a loop adds


class JaxBackend(Backend):
    xp = jnp

    @property
    def special(self) -> ModuleType:
        return jax.scipy.special

    def incomplete_beta(self, a: Array | float, b: float, x: Array) -> Array:
        return _incomplete_beta(jnp.asarray(a, float), b, jnp.asarray(x, float))

    def surely(self, condition: Array | bool) -> bool:
        return False

    def while_loop(
        self, running: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        return jax.lax.while_loop(running, step, state)

    def active_rows(self, is_active: Array) -> Array:
        return jnp.arange(len(is_active))

    def with_rows(self, former: Arrays, rows: Array, new: Arrays) -> Arrays:
        return new

    def in_batches(self, compute: Callable[[Array], State], rows: Array, size: int) -> State:
        batches = -(-len(rows) // size)
        if batches == 1:
            return compute(rows)
        filled = np.arange(batches * -(-len(rows) // batches)) % len(rows)
        parts = jax.lax.map(compute, jnp.asarray(rows)[filled.reshape(batches, -1)])
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[: len(rows)], parts)

    @property
    def pays_for_idle_rows(self) -> bool:
        return runtime.accelerator() is None  # on which the rows run side by side

    def stored(self, array: Array) -> Array:
        return jax.lax.optimization_barrier(array)

    def stop_gradient(self, arrays: State) -> State:
        return jax.lax.stop_gradient(arrays)

    def with_entries(self, vectors: Array, indices: Indices, values: Array) -> Array:
        return jnp.asarray(vectors).at[..., indices].set(values)

    def product(self, left: Array, right: Array) -> Array:
        terms = left.shape[-1]
        if left.shape[-2] * terms * right.shape[-1] > _FUSED_PRODUCT or not terms:
            return left @ right
        if terms > _WRITTEN_SUM:
            return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)
        parts = [left[..., :, j, None] * right[..., None, j, :] for j in range(terms)]
        return sum(parts[1:], parts[0])

    def _unchecked_cholesky(self, matrix: Array) -> Array:
        return jnp.linalg.cholesky(matrix)

    def invert_lower(self, factor: Array) -> Array:
        identity = jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape)
        return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)

    def solve_upper(self, triangle: Array, right: Array) -> Array:
        size = triangle.shape[-1]
        if size > UNROLL:
            return jax.scipy.linalg.solve_triangular(triangle, right)
        solved: dict[int, Array] = {}
        for i in reversed(range(size)):
            known = sum(triangle[..., i, j, None] * row for j, row in solved.items())
            solved[i] = (right[..., i, :] - known) / triangle[..., i, i, None]
        return jnp.stack([solved[i] for i in range(size)], -2)

    def quadratic_form(self, matrix: Array, vector: Array) -> Array:
        if _is_wide(matrix):
            return _wide_quadratic_form(matrix, vector)
        factor = self.cholesky(matrix)
        whitened = jax.scipy.linalg.solve_triangular(factor, vector[..., None], lower=True)
        return (whitened**2).sum((-1, -2))

    def orthonormalize(self, rows: Array) -> tuple[Array, Array]:
        if rows.shape[-2] > UNROLL:
            return self._gram_schmidt_in_a_loop(rows)
        return _gram_schmidt_unrolled(rows)

    def _gram_schmidt_in_a_loop(self, rows: Array) -> tuple[Array, Array]:
        rows = jnp.asarray(rows)

        def add_row(k: Array, basis: jax.Array) -> jax.Array:
            remainder: Array = rows[..., k, :, None]
            for _ in range(GRAM_SCHMIDT_PASSES):
                loadings = self.product(basis, remainder)
                remainder = remainder - self.product(transpose(basis), loadings)
            unit, _ = normalize(jnp, remainder[..., 0], rows[..., k, :])
            return basis.at[..., k, :].set(unit)

        basis = jax.lax.fori_loop(0, rows.shape[-2], add_row, jnp.zeros_like(rows))
        return basis, jnp.triu(basis @ transpose(rows))

    def unrolling_pays(self, size: int, count: int) -> bool:
        return size <= _LARGEST_PEELED

    def pad(self, series: Array, before: int, after: int) -> Array:
        return jnp.pad(series, [(0, 0)] * (series.ndim - 1) + [(before, after)])

    def moving_sums(self, series: Array, width: int) -> Array:
        if width > _NATIVE_WINDOW or _is_wide(series):
            return moving_sums_by_doubling(series, width)
        return _over_windows(series, width, jax.lax.add, 0.0)

    def moving_minimum(self, series: Array) -> Array:
        # XLA would fuse slices with whatever made the series, and compute that three times.
        return _over_windows(series, 3, jax.lax.min, np.inf)

    def sums(self, series: Array) -> Array:
        if _is_wide(series):
            return _accumulated(lambda period: period, series)
        return series @ jnp.ones(series.shape[-1])  # XLA's own sum is slower

    def inner_products(self, left: Array, right: Array) -> Array:
        if _is_wide(left):
            return _accumulated(lambda one, other: one[:, None] * other[None], left, right)
        return left @ transpose(right)

    def window_gram(self, stretch: Stretch, span: int, width: int) -> Array:
        padded = self.pad(stretch(slice(None)), width - 1, width - 1)
        sums = self.moving_sums(padded, width)
        return sums @ transpose(sums) / width

    def cosine_transform(self, series: Array) -> Array:
        return jax.scipy.fft.dct(jnp.asarray(series), norm="ortho")

    def inverse_cosine_transform(self, projections: Array) -> Array:
        return jax.scipy.fft.idct(jnp.asarray(projections), norm="ortho")

    def group_sums(self, series: Array, codes: Array, size: int) -> Array:
        sums = jax.ops.segment_sum(jnp.moveaxis(series, -1, 0), codes, size)
        return jnp.moveaxis(sums, 0, -1)

    def encode(self, labels: Array) -> tuple[Array, int]:
        _, codes = jnp.unique(labels, return_inverse=True, size=len(labels))
        return codes.astype(int), len(labels)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _incomplete_beta(a: jax.Array, b: float, x: jax.Array) -> jax.Array:
    return jax.scipy.special.betainc(a, b, x)


@_incomplete_beta.defjvp
def _incomplete_beta_derivative(
    b: float, primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """JAX has no derivative in a, so that one is a central difference."""
    a, x = primals
    step = _DIFFERENCE * a
    in_a = (_incomplete_beta(a + step, b, x) - _incomplete_beta(a - step, b, x)) / (2 * step)
    density = jax.scipy.stats.beta.pdf(x, a, b)
    return _incomplete_beta(a, b, x), in_a * tangents[0] + density * tangents[1]


def _over_windows(
    series: Array, width: int, combine: Callable[[Array, Array], Array], identity: float
) -> Array:
    window = (1,) * (series.ndim - 1) + (width,)
    strides = (1,) * series.ndim
    return jax.lax.reduce_window(series, identity, combine, window, strides, "VALID")


def _gram_schmidt_unrolled(rows: Array) -> tuple[Array, Array]:
    *batch, count, _ = rows.shape
    basis: list[Array] = []
    columns = []
    for k in range(count):
        remainder = rows[..., k, :]
        loadings = jnp.zeros((*batch, k))
        for _ in range(GRAM_SCHMIDT_PASSES if k else 0):
            parts = [(unit * remainder).sum(-1, keepdims=True) for unit in basis]
            explained = sum(part * unit for part, unit in zip(parts, basis, strict=True))
            remainder = remainder - explained
            loadings = loadings + jnp.concatenate(parts, -1)
        unit, length = normalize(jnp, remainder, rows[..., k, :])
        basis.append(unit)
        below = jnp.zeros((*batch, count - k - 1))
        columns.append(jnp.concatenate([loadings, length[..., None], below], -1))
    return jnp.stack(basis, -2), jnp.stack(columns, -1)


def _is_wide(batch: Array) -> bool:
    """For matrices or series (..., k, n)."""
    if math.prod(batch.shape[:-2]) < _NARROWEST:
        return False
    return 0 < batch.shape[-2] <= UNROLL and runtime.accelerator() is None


def _wide_quadratic_form(matrix: Array, vector: Array) -> Array:
    rows = range(vector.shape[-1])
    lower = [[matrix[..., i, j] for j in rows[: i + 1]] for i in rows]
    return form_by_elimination(jnp, lower, [vector[..., i] for i in rows])


def _accumulated(term: Callable[..., Array], *series: Array) -> Array:
    """The sum over periods of `term`, which is given each series' entries as (k, batch)."""
    *batch, count, span = series[0].shape
    periods: list[Array] = [part.reshape(math.prod(batch), count, span).T for part in series]
    shape = jax.eval_shape(jax.vmap(term), *periods).shape[1:]

    def add(total: jax.Array, period: list[Array]) -> tuple[jax.Array, None]:
        return total + term(*period), None

    total, _ = jax.lax.scan(add, jnp.zeros(shape), periods, unroll=_UNROLLED_PERIODS)
    return jnp.moveaxis(total, -1, 0).reshape(*batch, *shape[:-1])
