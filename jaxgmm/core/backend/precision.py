"""Running in 64 bits without changing the caller's JAX settings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxgmm.core.backend.arrays import is_traced, on_host
from jaxgmm.core.backend.concurrency import in_turn, refuse_after_fork
from jaxgmm.core.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For an entry point that is never traced: run it in 64-bit mode, in its thread's turn.

    NumPy's floating-point warnings are off inside. A point where the criterion is not finite is
    ordinary during a search, and results are checked before they are returned.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True), np.errstate(all="ignore"), in_turn():
            return function(*args, **kwargs)

    return wrapped


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For an entry point that may be traced.

    In 32-bit mode a plain call returns NumPy arrays, since JAX would round its own at their next
    use. A trace in that mode cannot be given 64 bits from inside, and is refused.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if any(isinstance(given, jax.Array) for given in (*args, *kwargs.values())):
            refuse_after_fork()
        if jax.dtypes.canonicalize_dtype(float) == np.float64:
            with np.errstate(all="ignore"):
                return function(*args, **kwargs)
        if not is_traced((args, kwargs)):
            with jax.enable_x64(True), np.errstate(all="ignore"):
                result = function(*args, **kwargs)
            if not is_traced(result):
                return on_host(result)
        raise InputError(
            f"{function.__name__}() is being traced in JAX's 32-bit mode, and needs 64 bits. Put "
            "your jit, vmap or grad call inside `with jax.enable_x64(True):`, or run "
            'jax.config.update("jax_enable_x64", True) at start-up.'
        )

    return wrapped
