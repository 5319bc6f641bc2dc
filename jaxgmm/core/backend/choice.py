"""Which backend some arrays call for."""

from types import ModuleType

import jax
import numpy as np

from jaxgmm.core.backend.arrays import Array, Indices
from jaxgmm.core.backend.interface import Backend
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
    """A copy of the vectors with other values at some places of the last axis."""
    return backend_of(vectors, values).with_entries(vectors, indices, values)
