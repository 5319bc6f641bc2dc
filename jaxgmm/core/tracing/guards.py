"""Turning the failure of a solver inside the user's function into NaN, which a search avoids.

A search tries absurd parameters. There a `while_loop` may never meet its tolerance, and a library
such as optimistix raises an error from a callback. `guarded` rewrites the function's jaxpr, so that
such a loop stops and such an error is caught.

XLA may run a callback on another thread. Our 64-bit mode does not hold there, and JAX would round
what goes in and out. So wide numbers cross as pairs of 32-bit words.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxgmm.core.backend import Array
from jaxgmm.core.tracing.jaxprs import (
    constants_of,
    equations,
    live_inputs,
    opened,
    shape_of,
    spelled_out,
    with_inner_jaxprs,
    with_parts,
)

_WIDE_TYPES = (np.float64, np.int64, np.uint64)

MOST_TURNS = 100_000  # of a loop that sets no limit of its own


def can_fail(jaxpr: Any) -> bool:
    return any(
        each.primitive.name == "pure_callback" or _may_be_endless(each) for each in equations(jaxpr)
    )


def guarded(
    function: Callable[..., Array], *args: Any, errors: list[Exception] | None = None
) -> Array:
    """function(*args), or NaN where a loop is endless or a callback raises.

    `errors` collects what is raised. The result is for evaluating: a custom derivative
    may not survive.
    """
    closed = spelled_out(function, *args)
    return _evaluate(_with_guards(closed, errors), *jax.tree.leaves(args))[0]


def _evaluate(closed: Any, *inputs: Array) -> list[Array]:
    return jax.core.eval_jaxpr(opened(closed), constants_of(closed), *inputs)


def _with_guards(jaxpr: Any, errors: list[Exception] | None) -> Any:
    if not can_fail(jaxpr):
        return jaxpr
    # For each value, the flags that say whether a callback behind it has failed.
    flags: dict[Any, list[Any]] = {}
    steps = []
    for given in opened(jaxpr).eqns:
        step = with_inner_jaxprs(given, lambda inner: _with_guards(inner, errors))
        operands = [operand for operand in given.invars if not isinstance(operand, Literal)]
        behind = list(dict.fromkeys(flag for each in operands for flag in flags.get(each, [])))
        if given.primitive.name == "pure_callback":
            step = _replaced(step, functools.partial(_guarded_callback, step, errors), behind)
            behind = step.outvars[-1:]
        elif _may_be_endless(given):
            step = _replaced(step, functools.partial(_finite_loop, step), [])
        flags.update(dict.fromkeys(given.outvars, behind))
        steps.append(step)
    return with_parts(jaxpr, eqns=steps)


def _replaced(equation: JaxprEqn, function: Callable[..., Any], more: list[Any]) -> JaxprEqn:
    """A call of a function with `more` operands than the equation, and perhaps more results."""
    operands = [*equation.invars, *more]
    (call,) = jax.make_jaxpr(jax.jit(function))(*map(shape_of, operands)).eqns
    results = [*equation.outvars, *call.outvars[len(equation.outvars) :]]
    return call.replace(invars=operands, outvars=results)


# Callbacks that raise


def _guarded_callback(
    equation: JaxprEqn, errors: list[Exception] | None, *operands: Array
) -> Sequence[Array]:
    """The callback's results, and whether it has failed.

    Its own operands are followed by such flags of earlier callbacks. After one that has failed it
    is not run: Equinox follows an error with a callback that waits for the keyboard.
    """
    given = [shape_of(variable) for variable in equation.invars]
    results = [shape_of(variable) for variable in equation.outvars]
    callback = equation.params["callback"]
    fills = [np.nan if jnp.issubdtype(each.dtype, jnp.inexact) else 0 for each in results]
    lost = [
        _written(np.full(each.shape, fill), each) for each, fill in zip(results, fills, strict=True)
    ]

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
    return jax.lax.bitcast_convert_type(array, np.uint32) if array.dtype in _WIDE_TYPES else array


def _joined(words: Array, like: Any) -> Array:
    return jax.lax.bitcast_convert_type(words, like.dtype) if like.dtype in _WIDE_TYPES else words


def _read(words: Array, like: Any) -> np.ndarray:
    array = np.array(words)
    return array.view(like.dtype).reshape(like.shape) if like.dtype in _WIDE_TYPES else array


def _written(value: Any, like: Any) -> np.ndarray:
    array = np.array(value, like.dtype, order="C")
    if array.shape != like.shape:
        raise ValueError(f"The callback returned shape {array.shape}, and declared {like.shape}.")
    return array[..., None].view(np.uint32) if like.dtype in _WIDE_TYPES else array


# Loops that never end


class _Loop(NamedTuple):
    carry: list[Array]
    is_running: Array  # a scalar, or one for each row where the loop runs over rows
    earlier: list[Array]  # what decides, after the last turn whose number was a power of two
    is_cycling: Array
    turns: Array


def _may_be_endless(equation: JaxprEqn) -> bool:
    """A loop whose condition rests on an integer is taken to set a limit of its own."""
    if equation.primitive.name != "while" or equation.effects:
        return False
    dtypes = [shape_of(equation.outvars[k]).dtype for k in _deciding(equation)]
    return not any(jnp.issubdtype(dtype, jnp.integer) for dtype in dtypes)


def _deciding(loop: JaxprEqn) -> list[int]:
    """The indices in a loop's carry that its condition depends on, now or after some turns."""
    count = len(loop.outvars)
    marked = np.array(live_inputs(opened(loop.params["cond_jaxpr"]), [True])[-count:])
    while True:
        grown = marked | live_inputs(opened(loop.params["body_jaxpr"]), marked.tolist())[-count:]
        if (grown == marked).all():
            return np.flatnonzero(marked).tolist()
        marked = grown


def _finite_loop(equation: JaxprEqn, *operands: Array) -> Sequence[Array]:
    """A loop that comes back to an earlier state will never end (Brent's test for a cycle)."""
    params = equation.params
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]
    indices = _deciding(equation)

    def deciding(carry: list[Array]) -> list[Array]:
        return jax.lax.stop_gradient([carry[k] for k in indices])

    def goes_on(carry: list[Array]) -> Array:
        return _evaluate(params["cond_jaxpr"], *operands[:first], *carry)[0]

    def turn(state: _Loop) -> _Loop:
        stepped = _evaluate(params["body_jaxpr"], *operands[first:second], *state.carry)
        carry = _chosen(state.is_running, stepped, state.carry)
        is_running = goes_on(carry)
        is_cycling = jnp.any(
            is_running & _are_equal(deciding(carry), state.earlier, is_running.shape)
        )
        turns = state.turns + 1
        is_power_of_two = (turns & state.turns) == 0
        earlier = _chosen(is_power_of_two, deciding(carry), state.earlier)
        return _Loop(carry, is_running, earlier, is_cycling, turns)

    def running(state: _Loop) -> Array:
        return state.is_running.any() & ~state.is_cycling & (state.turns < MOST_TURNS)

    carry = list(operands[second:])
    earlier = deciding(carry)
    start = _Loop(carry, goes_on(carry), earlier, jnp.zeros((), bool), jnp.zeros((), int))
    end = jax.lax.while_loop(running, turn, start)
    failed = [
        jnp.full_like(part, np.nan) if jnp.issubdtype(part.dtype, jnp.inexact) else part
        for part in carry
    ]
    return _chosen(end.is_running, failed, end.carry)


def _chosen(where: Array, these: Sequence[Array], those: Sequence[Array]) -> list[Array]:
    """`where` has the leading axes of every array."""
    axes = tuple(range(where.ndim))
    return [
        jax.lax.select(jax.lax.broadcast_in_dim(where, this.shape, axes), this, that)
        for this, that in zip(these, those, strict=True)
    ]


def _are_equal(these: Sequence[Array], those: Sequence[Array], rows: tuple[int, ...]) -> Array:
    same = jnp.ones(rows, bool)
    for this, that in zip(these, those, strict=True):
        matches = (this == that) | ((this != this) & (that != that))
        same &= matches.all(tuple(range(len(rows), this.ndim)))
    return same
