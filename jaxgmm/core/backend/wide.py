"""A wide batch of small problems in JAX on a CPU, such as the points of a scan.

A matrix product or a LAPACK call would take them one at a time. These steps have the batch as
their innermost axis instead, where it fills the processor's vectors.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgmm.core.backend import devices
from jaxgmm.core.backend.arrays import Array
from jaxgmm.core.backend.shared import UNROLL, form_by_elimination

_NARROWEST = 32  # problems
_PERIODS = 10  # that one turn of a loop adds


def is_wide(batch: Array) -> bool:
    """For matrices or series (..., k, n)."""
    if math.prod(batch.shape[:-2]) < _NARROWEST:
        return False
    return 0 < batch.shape[-2] <= UNROLL and devices.accelerator() is None


def sums(series: Array) -> Array:
    return _accumulated(lambda period: period, series)


def inner_products(left: Array, right: Array) -> Array:
    return _accumulated(lambda one, other: one[:, None] * other[None], left, right)


def quadratic_form(matrix: Array, vector: Array) -> Array:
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

    total, _ = jax.lax.scan(add, jnp.zeros(shape), periods, unroll=_PERIODS)
    return jnp.moveaxis(total, -1, 0).reshape(*batch, *shape[:-1])
