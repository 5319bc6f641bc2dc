"""The array types, and the operations that NumPy and JAX spell alike.

Shapes are stated beside each array, in these letters:

    n      rows                 p      parameters
    d      moments              m      free parameters, or regressors
    k      series, or columns   batch  points that are handled together

Series lie along the last axis, so the moments of a sample are d by n.
"""

from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = np.ndarray | jax.Array
Indices: TypeAlias = NDArray[np.intp]  # positions that are known even under a trace


def is_traced(tree: object) -> bool:
    """Whether any leaf is a stand-in under jit, vmap or grad, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(tree: Any) -> Any:
    """With NumPy's arrays for JAX's. Random keys, functions and settings stay as they are."""

    def plain(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
        return np.asarray(leaf) if is_array else leaf

    return jax.tree.map(plain, tree)


def on_host_if_known(array: Array) -> Array:
    """For a small setting, so that what it enters later does not move to a device."""
    return array if is_traced(array) else np.asarray(array)


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def diagonal(matrices: Array) -> Array:
    return matrices.diagonal(0, -2, -1)


def outer(vectors: Array) -> Array:
    """v v' for each vector (..., k)."""
    return vectors[..., :, None] * vectors[..., None, :]


def spread_over(vector: Array, other: Array) -> Array:
    """A vector with as many axes as `other`, since JAX can be told to promote no ranks."""
    return vector.reshape((1,) * (other.ndim - 1) + (-1,))
