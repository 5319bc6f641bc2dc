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


def guarded_callback(
    equation: JaxprEqn, errors: list[Exception] | None, *operands: Array
) -> Sequence[Array]:
    """The callback's results, and whether it has failed.

    Its own operands are followed by such flags of earlier callbacks. After one that has failed it
    is not run: Equinox follows an error with a callback that waits for the keyboard.
    """
    given = [shape_of(variable) for variable in equation.invars]
    results = [shape_of(variable) for variable in equation.outvars]
    callback = equation.params["callback"]
    lost = [_written(_lost(each), each) for each in results]

    def on_host(words: list[Array], flags: list[Array]) -> tuple[list[np.ndarray], np.bool_]:
        if any(map(np.any, map(np.asarray, flags))):
            return lost, np.True_
        with jax.enable_x64(True):
            values = jax.device_put(list(map(_read, words, given)), jax.devices("cpu")[0])
            try:
                return list(map(_written, callback(*values), results)), np.False_
            except Exception as error:  # the callback is the user's
                if errors is not None:
                    errors.append(error)
                return lost, np.True_

    shapes = jax.eval_shape(lambda arrays: (list(map(_split, arrays)), jnp.array(False)), results)
    inputs = list(map(_split, operands[: len(given)])), list(operands[len(given) :])
    words, has_failed = jax.pure_callback(on_host, shapes, *inputs, vmap_method="sequential")
    return [*map(_joined, words, results), has_failed]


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
