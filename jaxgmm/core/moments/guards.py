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
from jaxgmm.core.moments.nesting import (
    constants_of,
    equations,
    opened,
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


def can_fail(jaxpr: Any, forgiving: bool = True) -> bool:
    return any(_guard_for(equation, forgiving) for equation in equations(jaxpr))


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
    if not can_fail(jaxpr, forgiving):
        return jaxpr
    return with_parts(jaxpr, eqns=[_with_guard(each, forgiving) for each in opened(jaxpr).eqns])


def _with_guard(equation: JaxprEqn, forgiving: bool) -> JaxprEqn:
    equation = with_inner_jaxprs(equation, lambda inner: _with_guards(inner, forgiving))
    guard = _guard_for(equation, forgiving)
    if guard is None:
        return equation
    avals: list[Any] = [operand.aval for operand in equation.invars]
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
    (call,) = jax.make_jaxpr(jax.jit(functools.partial(guard, equation)))(*shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _guard_for(equation: JaxprEqn, forgiving: bool) -> Callable[..., Sequence[Array]] | None:
    name = equation.primitive.name
    if name == "pure_callback" and forgiving:
        return _forgiving_callback
    if name == "while" and not equation.effects and not _counts(equation):
        return _finite_loop
    return None


def _counts(loop: JaxprEqn) -> bool:
    """Whether it carries an integer, with which it can set a limit of its own."""
    avals: list[Any] = [variable.aval for variable in loop.outvars]
    return any(jnp.issubdtype(aval.dtype, jnp.integer) for aval in avals)


def _forgiving_callback(equation: JaxprEqn, *operands: Array) -> Sequence[Array]:
    avals: list[Any] = [variable.aval for variable in equation.outvars]
    results = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
    callback = equation.params["callback"]

    def forgiving(*values: Array) -> list[Array]:
        try:
            return list(callback(*values))
        except Exception:  # a model reports it if it happens at the start
            return [np.full(each.shape, _lost(each.dtype), each.dtype) for each in results]

    return jax.pure_callback(forgiving, results, *operands, vmap_method="sequential")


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
        is_cycling = (is_running & _are_equal(carry, state.earlier, is_running.shape)).any()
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
    lost = [jnp.full_like(part, _lost(part.dtype)) if _is_inexact(part) else part for part in carry]
    return _chosen(end.is_running, lost, end.carry)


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


def _is_inexact(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _lost(dtype: Any) -> float:
    return np.nan if jnp.issubdtype(dtype, jnp.inexact) else 0
