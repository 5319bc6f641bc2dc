"""One body of numerical code for two kinds of array.

A routine asks `backend_of` for the primitives that suit its arguments. Given JAX arrays it can be
traced, batched and compiled. Given NumPy arrays it runs at once, which spares the model classes a
compile for every new shape. Nothing outside this folder asks which of the two it holds.
"""

from types import ModuleType

import jax
import numpy as np

from jaxgmm.core.backend.arrays import Array, Indices, diagonal, is_traced, transpose
from jaxgmm.core.backend.interface import Backend
from jaxgmm.core.backend.on_jax import JaxBackend
from jaxgmm.core.backend.on_numpy import NumPyBackend
from jaxgmm.core.backend.runtime import cached_property, eager, in_float64

__all__ = [
    "Array",
    "Backend",
    "Indices",
    "backend_of",
    "cached_property",
    "diagonal",
    "eager",
    "in_float64",
    "is_traced",
    "namespace",
    "transpose",
    "with_entries",
]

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
