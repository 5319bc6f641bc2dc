"""What a jaxpr shows about jumps: whether the parameters reach a step, or choose between values."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxgmm.core.moments.jaxprs import is_float
from jaxgmm.core.moments.nesting import bodies, calls_jax, has_loop, inner_jaxprs
from jaxgmm.core.moments.sources import Sources, Step, follow


class Switch(IntEnum):
    NONE = 0
    CHOICE = 1  # between pieces, which may meet, as in an interpolation, or may not
    STEP = 2  # a value that is constant between its jumps, as an indicator is


_ROUNDINGS = {"floor", "ceil", "round", "sign"}
_ORDERINGS = {"lt", "le", "gt", "ge"}
_CHOICES = {"rem", "atan2", "pure_callback"}  # each may jump with no comparison in sight
# JAX's other functions often use a step on the way to a continuous result, as a determinant does.
_STEPPING_FUNCTIONS = _ROUNDINGS | {"_where", "trunc", "rint", "heaviside", "floor_divide"}


def roughest_switch(jaxpr: Any, inputs: Sequence[Sources], params: Sources) -> Switch:
    """Among the equations, at any depth, that the parameters reach."""
    found = Switch.NONE
    for step in follow(jaxpr, inputs)[0]:
        found = max(found, _own_switch(step, params), _inner_switch(step, params))
    return found


def _inner_switch(step: Step, params: Sources) -> Switch:
    equation = step.equation
    if _is_a_solver(equation):
        return Switch.NONE
    inside = (
        roughest_switch(body.jaxpr, step.inputs_of(body), params) for body in bodies(equation)
    )
    found = max(inside, default=Switch.NONE)
    if calls_jax(equation) and equation.params.get("name") not in _STEPPING_FUNCTIONS:
        return min(found, Switch.CHOICE)
    return found


def _own_switch(step: Step, params: Sources) -> Switch:
    moves = [not params.isdisjoint(sources) for sources in step.operands]
    equation = step.equation
    if not any(moves) or _is_a_solver(equation):
        return Switch.NONE
    if _makes_a_step(equation, moves):
        return Switch.STEP
    dtypes = [getattr(variable.aval, "dtype", np.dtype(float)) for variable in equation.outvars]
    counts = any(dtype in (np.int32, np.int64) for dtype in dtypes)
    chooses = counts or equation.primitive.name in _ORDERINGS | _CHOICES
    return Switch.CHOICE if chooses else Switch.NONE


def _is_a_solver(equation: JaxprEqn) -> bool:
    """A solver's choices make no jump in its answer. Its derivative is checked instead."""
    name = equation.primitive.name
    has_rule = name.startswith(("custom_jvp", "custom_vjp"))
    return name == "while" or (has_rule and any(map(has_loop, inner_jaxprs(equation))))


def _makes_a_step(equation: JaxprEqn, moves: list[bool]) -> bool:
    if not any(map(is_float, equation.outvars)):
        return False
    name = equation.primitive.name
    if name == "select_n":
        return not any(moves[1:])  # only the choice among fixed values moves
    if name == "convert_element_type":
        operand: Any = equation.invars[0].aval
        return operand.dtype.kind in "biu"
    return name in _ROUNDINGS
