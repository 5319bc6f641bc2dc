"""Tracing any function of the user's in 64 bits, and explaining why that failed."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError
from jaxgmm.core.moments.jaxprs import captured_arrays

_NARROW_TYPES = (np.float32, np.int32)
_NARROW_NAMES = ("float32", "f32", "int32", "i32")
_NEEDS_A_VALUE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def trace_in_float64(function: Callable[..., Any], *shapes: Any) -> tuple[ClosedJaxpr, Any]:
    """The jaxpr of user code, and the shapes of its outputs.

    JAX remembers the dtype that a closed-over NumPy array had in the mode that first traced it. In
    the other mode it then raises, or builds a jaxpr of mixed types. Emptying its caches cures both.
    """

    def attempt() -> tuple[ClosedJaxpr, Any]:
        # JAX caches a trace by the function's identity, and a new lambda has none.
        closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)
        return _with_own_constants(closed), outputs

    try:
        closed, outputs = attempt()
        if not _holds_narrow_arrays(closed):
            return closed, outputs
        del closed  # it would keep the remembered dtypes alive
    except (TypeError, ValueError, AssertionError) as error:
        if not any(name in str(error) for name in _NARROW_NAMES):
            raise
    jax.clear_caches()
    return attempt()


def _holds_narrow_arrays(closed: ClosedJaxpr) -> bool:
    hosted = (array for array in captured_arrays(closed) if not isinstance(array, jax.Array))
    return any(array.dtype in _NARROW_TYPES for array in hosted)


def _with_own_constants(closed: ClosedJaxpr) -> ClosedJaxpr:
    """A jaxpr that held on to the user's NumPy arrays would pin them at 64 bits for them too."""
    if all(isinstance(const, jax.Array) for const in closed.consts):
        return closed
    copies = [const if isinstance(const, jax.Array) else np.array(const) for const in closed.consts]
    if any(copy.dtype in _NARROW_TYPES for copy in copies):
        return closed  # possibly of mixed types, which the caller looks for
    avals: Any = closed.in_avals
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
    return jax.make_jaxpr(lambda *args: jax.core.eval_jaxpr(closed.jaxpr, copies, *args))(*shapes)


def explain(
    error: Exception, what: str, params: Sequence[Any] = (), columns: Sequence[Any] = ()
) -> InputError:
    """The error to show when the user's function could not be traced."""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return InputError(
            f"The {what} uses a Python `if`, `and`, `or`, `min` or `max` on a value that JAX "
            "traces. Use jax.numpy.where(condition, a, b), jnp.minimum or jnp.maximum instead."
        )
    if isinstance(error, _NEEDS_A_VALUE) or isinstance(error.__cause__, _NEEDS_A_VALUE):
        return InputError(
            f"The {what} passes a traced value to NumPy, math or plain Python. Write it with "
            "jax.numpy: jnp.exp for np.exp, jnp.array for np.array, and no float() or int()."
        )
    if isinstance(error, KeyError) and error.args and params:
        known = f"The parameters are {listing(params)}."
        if columns:
            known += f" The columns are {listing(columns, 30)}."
        return InputError(f"The {what} asks for {error.args[0]!r}, which does not exist. {known}")
    reason = str(error).strip().partition("\n")[0]
    if isinstance(error, AttributeError) and params:
        reason += ' Read values by name, as in theta["beta"].'
    return InputError(f"The {what} failed when JAX traced it. {type(error).__name__}: {reason}")
