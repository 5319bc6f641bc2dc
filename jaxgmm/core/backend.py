"""One body of code for two kinds of array.

The numerical routines take their array module from their arguments. Given JAX arrays they can be
traced, batched and compiled. Given NumPy arrays they run at once, which spares the eager entry
points a compile for every new shape.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def namespace(*arrays: Array) -> Any:
    """jax.numpy if any argument is a JAX array or tracer, and otherwise numpy."""
    for array in arrays:
        if not isinstance(array, np.ndarray) and isinstance(array, jax.Array):
            return jnp
    return np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def while_loop(
    xp: Any, running: Callable[[Result], Array], step: Callable[[Result], Result], state: Result
) -> Result:
    if xp is jnp:
        return jax.lax.while_loop(running, step, state)
    while running(state):
        state = step(state)
    return state


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def diagonal(matrices: Array) -> Array:
    return matrices.diagonal(0, -2, -1)


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run in 64-bit mode, without changing the caller's settings.

    NumPy's floating-point warnings are off inside: a point where the criterion is not finite is
    ordinary during a search, and results are checked before they are returned.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return wrapped


def captured_arrays(closed: Any) -> Iterator[Array]:
    """The arrays that a closed jaxpr holds, at any depth."""
    yield from getattr(closed, "consts", ())
    for equation in getattr(closed, "jaxpr", closed).eqns:
        yield from (v.val for v in equation.invars if hasattr(v, "val") and v.aval.shape)
        for param in equation.params.values():
            for inner in param if isinstance(param, tuple) else (param,):
                if hasattr(inner, "eqns"):
                    yield from captured_arrays(inner)


def _with_own_constants(closed: Any) -> Any:
    """A jaxpr that held on to the user's NumPy arrays would pin them at 64 bits
    for the user too.
    """
    if all(isinstance(const, jax.Array) for const in closed.consts):
        return closed
    copies = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    if any(copy.dtype in (np.float32, np.int32) for copy in copies):
        return closed  # possibly of mixed types, which the caller looks for
    shapes = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals)
    return jax.make_jaxpr(lambda *args: jax.core.eval_jaxpr(closed.jaxpr, copies, *args))(*shapes)


def trace_in_float64(function: Callable[..., Any], *shapes: Any) -> tuple[Any, Any]:
    """The closed jaxpr of user code, and the shapes of its outputs.

    JAX remembers the dtype that a closed-over NumPy array had in the mode that first traced it. In
    the other mode it then raises, or builds a jaxpr of mixed types. Emptying its caches cures both.
    """

    def attempt() -> tuple[Any, Any]:
        closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)
        return _with_own_constants(closed), outputs

    try:
        found = attempt()
        hosted = (array for array in captured_arrays(found[0]) if not isinstance(array, jax.Array))
        if not any(array.dtype in (np.float32, np.int32) for array in hosted):
            return found
        del found, hosted
    except (TypeError, ValueError, AssertionError) as error:
        if not any(name in str(error) for name in ("float32", "f32", "int32", "i32")):
            raise
    jax.clear_caches()
    return attempt()
