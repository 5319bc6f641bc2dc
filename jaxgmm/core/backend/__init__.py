"""One body of numerical code for two kinds of array.

A routine asks `backend_of` for the primitives that suit its arguments. Given JAX arrays it can be
traced, batched and compiled. Given NumPy arrays it runs at once, which spares the model classes a
compile for every new shape. Nothing outside this folder asks which of the two it holds.
"""

from jaxgmm.core.backend.arrays import Array, Backend, Indices, diagonal, is_traced, transpose
from jaxgmm.core.backend.linalg import JAX, NUMPY, backend_of, namespace, with_entries
from jaxgmm.core.backend.runtime import cached_property, eager, in_float64

__all__ = [
    "JAX",
    "NUMPY",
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
