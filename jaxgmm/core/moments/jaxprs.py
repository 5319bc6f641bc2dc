"""What a jaxpr proves about a function: which inputs it reads, and whether it is affine in some.

Probing at a few points would miss a distant kink, and a zero derivative would miss a step. An
operation that is not listed here counts as nonlinear, which costs speed and never correctness.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxgmm.core.backend import Array


class Degree(IntEnum):
    """How a value depends on some inputs, from the mildest to the roughest."""

    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2
    JUMPS = 3


_LINEAR = {
    "add", "add_any", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "expand_dims",
    "transpose", "rev", "slice", "concatenate", "split", "stack", "unstack", "tile", "pad",
    "reduce_sum", "cumsum", "copy", "copy_p", "gather", "dynamic_slice", "dynamic_update_slice",
    "scatter", "scatter-add", "scatter_add", "select_n",
}  # fmt: skip
_BILINEAR = {"mul", "dot_general", "conv_general_dilated"}
_STEPS = {"floor", "ceil", "round", "sign"}
_CALLS = {
    "jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "checkpoint", "remat", "remat2",
}  # fmt: skip


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Any]:
    """The bodies of a call, a loop or a branch. Some are closed over constants."""
    for param in equation.params.values():
        for inner in param if isinstance(param, tuple) else (param,):
            if hasattr(inner, "eqns"):
                yield inner


def captured_arrays(closed: ClosedJaxpr) -> Iterator[Array]:
    """The arrays that a jaxpr holds, at any depth."""
    yield from getattr(closed, "consts", ())
    for equation in _opened(closed).eqns:
        for operand in equation.invars:
            if isinstance(operand, Literal) and np.ndim(operand.val):
                yield operand.val
        for inner in inner_jaxprs(equation):
            yield from captured_arrays(inner)


def degrees(jaxpr: Jaxpr, inputs: Sequence[Degree]) -> list[Degree]:
    """How each output depends on the inputs that are marked AFFINE."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def degree_of(variable: Any) -> Degree:
        if isinstance(variable, Literal):
            return Degree.CONSTANT
        return known.get(variable, Degree.CONSTANT)

    for equation in jaxpr.eqns:
        operands = [degree_of(variable) for variable in equation.invars]
        if not any(operands):
            continue
        if (callee := _callee(equation)) is not None:
            known.update(zip(equation.outvars, degrees(callee, operands), strict=True))
        else:
            known.update(dict.fromkeys(equation.outvars, _degree_after(equation, operands)))
    return [degree_of(variable) for variable in jaxpr.outvars]


def _degree_after(equation: JaxprEqn, operands: list[Degree]) -> Degree:
    name = equation.primitive.name
    converts = name == "convert_element_type"
    if name in _STEPS or (converts and not _is_float(equation.invars[0])):
        return Degree.JUMPS
    is_linear = (
        name in _LINEAR
        or (name in _BILINEAR and sum(operands) == Degree.AFFINE)
        or (name == "div" and operands[1] == Degree.CONSTANT)
        or (name == "integer_pow" and equation.params["y"] == 1)
        or (converts and _is_float(equation.outvars[0]))
    )
    return max(operands) if is_linear else max(*operands, Degree.NONLINEAR)


def live_inputs(jaxpr: Jaxpr, outputs: Sequence[bool]) -> list[bool]:
    """Which inputs the marked outputs are computed from."""
    live: set[Any] = set()

    def mark(variables: Sequence[Any], flags: Sequence[bool]) -> None:
        for variable, flag in zip(variables, flags, strict=True):
            if flag and not isinstance(variable, Literal):
                live.add(variable)

    mark(jaxpr.outvars, outputs)
    for equation in reversed(jaxpr.eqns):
        needed = [variable in live for variable in equation.outvars]
        if any(needed):
            mark(equation.invars, _read_by(equation, needed))
    return [variable in live for variable in jaxpr.invars]


def _read_by(equation: JaxprEqn, needed: Sequence[bool]) -> list[bool]:
    """Which operands an equation reads. A loop or a branch may be handed a whole row of data."""
    if (callee := _callee(equation)) is not None:
        return live_inputs(callee, needed)
    name = equation.primitive.name
    everything = [True] * len(equation.invars)
    if name not in ("scan", "cond"):
        return everything
    selector = [True] if name == "cond" else []
    bodies = map(_opened, inner_jaxprs(equation))
    read = [selector + live_inputs(body, [True] * len(body.outvars)) for body in bodies]
    if not read or any(len(flags) != len(everything) for flags in read):
        return everything
    return [any(flags) for flags in zip(*read, strict=True)]


def _opened(jaxpr: Any) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _callee(equation: JaxprEqn) -> Jaxpr | None:
    """The body of a plain call."""
    if equation.primitive.name not in _CALLS:
        return None
    inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    if inner is None or len(_opened(inner).invars) != len(equation.invars):
        return None
    return _opened(inner)


def _is_float(variable: Any) -> bool:
    return getattr(variable.aval, "dtype", None) in (np.float64, np.float32)
