"""Running a callback of the user's function in 64 bits, with NaN for its result if it raises.

XLA may run it on another thread. Our 64-bit mode does not hold there, and JAX would round what goes
in and out. So wide numbers cross as pairs of 32-bit words.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxgmm.core.backend import Array
from jaxgmm.core.moments.nesting import shape_of

_WIDE = (np.float64, np.int64, np.uint64)


def guarded_callback(equation: JaxprEqn, forgiving: bool, *operands: Array) -> Sequence[Array]:
    given = [shape_of(variable) for variable in equation.invars]
    results = [shape_of(variable) for variable in equation.outvars]
    callback = equation.params["callback"]

    def on_host(*words: Array) -> list[np.ndarray]:
        with jax.enable_x64(True):
            values = jax.device_put(list(map(_read, words, given)), jax.devices("cpu")[0])
            try:
                return list(map(_written, callback(*values), results))
            except Exception:
                if not forgiving:
                    raise
                return [_written(_lost(each), each) for each in results]

    shapes = jax.eval_shape(lambda arrays: list(map(_split, arrays)), results)
    words = jax.pure_callback(on_host, shapes, *map(_split, operands), vmap_method="sequential")
    return list(map(_joined, words, results))


def _split(array: Array) -> Array:
    return jax.lax.bitcast_convert_type(array, np.uint32) if array.dtype in _WIDE else array


def _joined(words: Array, like: Any) -> Array:
    return jax.lax.bitcast_convert_type(words, like.dtype) if like.dtype in _WIDE else words


def _read(words: Array, like: Any) -> np.ndarray:
    array = np.array(words)
    return array.view(like.dtype).reshape(like.shape) if like.dtype in _WIDE else array


def _written(value: Any, like: Any) -> np.ndarray:
    array = np.array(value, like.dtype, order="C")
    if array.shape != like.shape:
        raise ValueError(f"The callback returned shape {array.shape}, and declared {like.shape}.")
    return array[..., None].view(np.uint32) if like.dtype in _WIDE else array


def _lost(like: Any) -> np.ndarray:
    return np.full(like.shape, np.nan if jnp.issubdtype(like.dtype, jnp.inexact) else 0)
