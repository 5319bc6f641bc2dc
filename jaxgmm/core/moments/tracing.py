"""Tracing any function of the user's in 64 bits, and explaining why that failed."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxgmm.core.backend.concurrency import refuse_after_fork
from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError
from jaxgmm.core.moments.constants import captured_arrays, is_on_host, with_own_arrays

# JAX remembers the body of a scan, a cond or a jit by the function's identity, and goes on using
# the old value of a global that has since changed. It does so apart for each value of this setting.
_OCCASION = jax.make_user_context(None)

_NARROW_TYPES = (np.float32, np.int32)
_MIXED_NAMES = (("float32", "float64"), ("f32", "f64"), ("int32", "int64"), ("i32", "i64"))
_NEEDS_A_VALUE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def trace_in_float64(function: Callable[..., Any], *shapes: Any) -> tuple[ClosedJaxpr, Any]:
    """The jaxpr of user code as it runs now, with no part remembered, and its outputs' shapes.

    JAX also remembers the dtype that a closed-over NumPy array had in the mode that first traced
    it. In the other mode it then raises, or rounds the array. Only emptying its caches cures that.
    """

    refuse_after_fork()

    def attempt() -> tuple[ClosedJaxpr, Any]:
        with afresh():
            # A new lambda, so that what JAX keeps of this trace is freed with it.
            return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)

    try:
        closed, outputs = attempt()
        if not _holds_stale_array(closed, lambda: attempt()[0]):
            return with_own_arrays(closed), outputs
        del closed  # it would keep the remembered dtypes alive
    except (TypeError, ValueError, AssertionError) as error:
        if not any(narrow in str(error) and wide in str(error) for narrow, wide in _MIXED_NAMES):
            raise
    jax.clear_caches()
    closed, outputs = attempt()
    return with_own_arrays(closed), outputs


def afresh() -> AbstractContextManager[Any]:
    """Within this, JAX uses no trace from before."""
    return _OCCASION(object())


def as_before() -> AbstractContextManager[Any]:
    """For our own compiled programs, which need no new trace when a trial calls them."""
    return _OCCASION(None)


def _holds_stale_array(closed: ClosedJaxpr, trace_again: Callable[[], ClosedJaxpr]) -> bool:
    """Whether some constant is a 32-bit copy that JAX has kept of a 64-bit array."""
    hosted = filter(is_on_host, captured_arrays(closed))
    copies = [array for array in hosted if array.dtype in _NARROW_TYPES and _is_a_copy(array)]
    if not copies:
        return False
    # A copy that was made on purpose, as for an index, is made anew in each trace.
    later = captured_arrays(trace_again())
    return any(copy is array for copy in copies for array in later)


def _is_a_copy(const: Any) -> bool:
    """JAX sees an array that needs no conversion through a view, which it remembers as well."""
    viewed = getattr(const, "base", None)
    if not isinstance(viewed, np.ndarray):
        return True
    seen = captured_arrays(jax.make_jaxpr(lambda: viewed * jax.numpy.ones(()))())
    return not any(array is const for array in seen)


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
