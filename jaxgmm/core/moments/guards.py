"""Turning the failure of a solver inside the user's function into NaN, which a search steps around.

A search tries absurd parameters. There a `while_loop` may never meet its tolerance, and a library
such as optimistix raises an error from a callback.
"""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxgmm.core.backend import Array
from jaxgmm.core.moments.callbacks import guarded_callback
from jaxgmm.core.moments.nesting import (
    constants_of,
    equations,
    opened,
    shape_of,
    spelled_out,
    with_inner_jaxprs,
    with_parts,
)

MOST_TURNS = 100_000  # of a loop that does not count its own
_RAISED = re.compile(r"[\w.]*(Error|Exception): ")


class _Loop(NamedTuple):
    carry: list[Array]
    is_running: Array  # a scalar, or one for each row where the loop runs over rows
    earlier: list[Array]  # the carry after the last turn whose number was a power of two
    is_cycling: Array
    turns: Array


def can_fail(jaxpr: Any) -> bool:
    return any(_is_callback(each) or _may_be_endless(each) for each in equations(jaxpr))


def guarded(function: Callable[..., Array], *args: Any, forgiving: bool = True) -> Array:
    """function(*args), or NaN where a loop is endless or, if `forgiving`, a callback raises.

    The result is for evaluating: a custom derivative may not survive.
    """
    closed = spelled_out(function, *args)
    return _evaluate(_with_guards(closed, forgiving), *jax.tree.leaves(args))[0]


def cause_of(error: Exception) -> str:
    """The callback's own words, out of the traceback that JAX puts in its message."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    raised = [line for line in lines if _RAISED.match(line)]
    return (raised or lines)[-1].strip()


def _evaluate(closed: Any, *inputs: Array) -> list[Array]:
    return jax.core.eval_jaxpr(opened(closed), constants_of(closed), *inputs)


def _with_guards(jaxpr: Any, forgiving: bool) -> Any:
    if not can_fail(jaxpr):
        return jaxpr
    return with_parts(jaxpr, eqns=[_with_guard(each, forgiving) for each in opened(jaxpr).eqns])


def _with_guard(equation: JaxprEqn, forgiving: bool) -> JaxprEqn:
    equation = with_inner_jaxprs(equation, lambda inner: _with_guards(inner, forgiving))
    if _is_callback(equation):
        guard = functools.partial(guarded_callback, equation, forgiving)
    elif _may_be_endless(equation):
        guard = functools.partial(_finite_loop, equation)
    else:
        return equation
    (call,) = jax.make_jaxpr(jax.jit(guard))(*map(shape_of, equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _is_callback(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "pure_callback"


def _may_be_endless(equation: JaxprEqn) -> bool:
    """A loop that carries an integer can set a limit of its own."""
    if equation.primitive.name != "while" or equation.effects:
        return False
    dtypes = [shape_of(variable).dtype for variable in equation.outvars]
    return not any(jnp.issubdtype(dtype, jnp.integer) for dtype in dtypes)


def _finite_loop(equation: JaxprEqn, *operands: Array) -> Sequence[Array]:
    """A loop that comes back to an earlier state will never end (Brent's test for a cycle)."""
    params = equation.params
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]

    def goes_on(carry: list[Array]) -> Array:
        return _evaluate(params["cond_jaxpr"], *operands[:first], *carry)[0]

    def turn(state: _Loop) -> _Loop:
        stepped = _evaluate(params["body_jaxpr"], *operands[first:second], *state.carry)
        carry = _chosen(state.is_running, stepped, state.carry)
        is_running = goes_on(carry)
        is_cycling = jnp.any(is_running & _are_equal(carry, state.earlier, is_running.shape))
        turns = state.turns + 1
        is_power_of_two = (turns & state.turns) == 0
        earlier = _chosen(is_power_of_two, jax.lax.stop_gradient(carry), state.earlier)
        return _Loop(carry, is_running, earlier, is_cycling, turns)

    def running(state: _Loop) -> Array:
        return state.is_running.any() & ~state.is_cycling & (state.turns < MOST_TURNS)

    carry = list(operands[second:])
    earlier = jax.lax.stop_gradient(carry)
    start = _Loop(carry, goes_on(carry), earlier, jnp.zeros((), bool), jnp.zeros((), int))
    end = jax.lax.while_loop(running, turn, start)
    return _chosen(end.is_running, [_lost(part) for part in carry], end.carry)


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


def _lost(array: Array) -> Array:
    return jnp.full_like(array, np.nan) if jnp.issubdtype(array.dtype, jnp.inexact) else array
