"""The arrays that a traced function closes over."""

import copy
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxgmm.core.backend import Array, is_traced
from jaxgmm.core.moments.nesting import (
    are_identical,
    constants_of,
    inner_jaxprs,
    once_per_jaxpr,
    opened,
    with_inner_jaxprs,
    with_parts,
)


@once_per_jaxpr
def captured_arrays(jaxpr: Any) -> tuple[Array, ...]:
    """The arrays that a jaxpr holds, at any depth."""
    found = list(constants_of(jaxpr))
    for equation in opened(jaxpr).eqns:
        literals = (operand.val for operand in equation.invars if isinstance(operand, Literal))
        found.extend(value for value in literals if getattr(value, "ndim", 0))
        for inner in inner_jaxprs(equation):
            found.extend(captured_arrays(inner))
    return tuple(found)


def is_on_host(value: Any) -> bool:
    """Whether a constant is a NumPy array, which its owner can change in place."""
    return hasattr(value, "__array__") and not isinstance(value, jax.Array | jax.Ref | np.generic)


def plain(const: Any) -> Array:
    """A constant as an argument for a compiled program. JAX wraps NumPy's arrays as it traces.

    One that the user has placed on a device is freed from it, as a program may run on others.
    """
    if is_on_host(const):
        return np.asarray(const)
    is_placed = isinstance(const, jax.Array) and not is_traced(const) and const.committed
    if not is_placed or jax.local_device_count() == 1:
        return const
    if isinstance(const.dtype, np.dtype):
        return np.asarray(const)
    with jax.ensure_compile_time_eval():  # a random key
        words: Any = np.asarray(jax.random.key_data(const))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(const))


def with_own_arrays(jaxpr: Any) -> Any:
    """A jaxpr that holds copies of the user's NumPy arrays, at any depth.

    A later change by the user then cannot reach a model. And a jaxpr that held on to the arrays
    themselves would pin them at 64 bits in the user's own JAX code.
    """
    changed = _with_copies(jaxpr)
    return jaxpr if changed is None else changed


@once_per_jaxpr
def _with_copies(jaxpr: Any) -> Any:
    """None if there is nothing to copy."""
    inside = opened(jaxpr)
    consts = [_own_value(const) for const in constants_of(jaxpr)]
    eqns = [_own_equation(equation) for equation in inside.eqns]
    outvars = [_own_operand(variable) for variable in inside.outvars]
    before = [*constants_of(jaxpr), *inside.eqns, *inside.outvars]
    if are_identical([*consts, *eqns, *outvars], before):
        return None
    return with_parts(jaxpr, consts=consts, eqns=eqns, outvars=outvars)


def _own_equation(equation: JaxprEqn) -> JaxprEqn:
    equation = with_inner_jaxprs(equation, with_own_arrays)
    operands = [_own_operand(operand) for operand in equation.invars]
    if are_identical(operands, equation.invars):
        return equation
    return equation.replace(invars=operands)


def _own_operand(operand: Any) -> Any:
    if isinstance(operand, Literal) and is_on_host(operand.val):
        return Literal(_own_value(operand.val), operand.aval)
    return operand


def _own_value(value: Any) -> Any:
    return copy.deepcopy(value) if is_on_host(value) else value
