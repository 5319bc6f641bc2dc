"""What a jaxpr proves about a function: which inputs it reads, and whether it is affine in some.

Probing at a few points would miss a distant kink, and a zero derivative would miss a step. An
operation that is not listed here counts as nonlinear, which costs speed and never correctness.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr

from jaxgmm.core.moments.nesting import callee, inner_jaxprs, opened, with_constants_as_inputs
from jaxgmm.core.moments.sources import has_effects


class Degree(IntEnum):
    """How a value depends on some inputs, from the mildest to the roughest."""

    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2


_LINEAR = {
    "add", "add_any", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "expand_dims",
    "transpose", "rev", "slice", "concatenate", "split", "stack", "unstack", "tile", "pad",
    "reduce_sum", "cumsum", "copy", "copy_p", "gather", "dynamic_slice", "dynamic_update_slice",
    "scatter", "scatter-add", "scatter_add", "select_n",
}  # fmt: skip
_BILINEAR = {"mul", "dot_general", "conv_general_dilated"}


def degrees(jaxpr: Jaxpr, inputs: Sequence[Degree]) -> list[Degree]:
    """How each output depends on the inputs that are marked AFFINE."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    stored = Degree.CONSTANT  # of all that has been written anywhere, such as to a ref

    def degree_of(variable: Any) -> Degree:
        if isinstance(variable, Literal):
            return Degree.CONSTANT
        return known.get(variable, Degree.CONSTANT)

    for equation in jaxpr.eqns:
        operands = [degree_of(variable) for variable in equation.invars]
        if has_effects(equation):
            stored = Degree.NONLINEAR if any(operands) else stored
            known.update(dict.fromkeys(equation.outvars, stored))
        elif any(operands):
            known.update(zip(equation.outvars, _degrees_after(equation, operands), strict=True))
    return [degree_of(variable) for variable in jaxpr.outvars]


def _degrees_after(equation: JaxprEqn, operands: list[Degree]) -> list[Degree]:
    if (inner := callee(equation)) is not None:
        return degrees(opened(inner), operands)
    name = equation.primitive.name
    is_linear = (
        name in _LINEAR
        or (name in _BILINEAR and sum(operands) == Degree.AFFINE)
        or (name == "div" and operands[1] == Degree.CONSTANT)
        or (name == "integer_pow" and equation.params["y"] == 1)
        or (name == "convert_element_type" and is_float(equation.outvars[0]))
    )
    return [max(operands) if is_linear else Degree.NONLINEAR] * len(equation.outvars)


def live_inputs(jaxpr: Jaxpr, outputs: Sequence[bool]) -> list[bool]:
    """Which inputs the marked outputs, or any effect, are computed from."""
    _, is_read = dce_jaxpr(with_constants_as_inputs(jaxpr), list(outputs))
    return list(is_read[len(jaxpr.constvars) :])


def without_dead_code(jaxpr: Jaxpr) -> Jaxpr:
    """With the same inputs and outputs."""
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def work(jaxpr: Any) -> int:
    """About how many numbers it computes, with one turn of any `while_loop`."""
    total = 0
    for equation in opened(jaxpr).eqns:
        inside = sum(map(work, inner_jaxprs(equation))) * equation.params.get("length", 1)
        total += inside or sum(getattr(variable.aval, "size", 1) for variable in equation.outvars)
    return total


def is_float(variable: Any) -> bool:
    return getattr(variable.aval, "dtype", None) in (np.float64, np.float32)
