"""What a jaxpr proves about a function: which inputs it reads, and whether it is affine in some.

Probing at a few points would miss a distant kink, and a zero derivative would miss a step. An
operation that is not listed here counts as nonlinear, which costs speed and never correctness.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

CONSTANT, AFFINE, NONLINEAR, JUMPS = range(4)

_LINEAR = {
    "add", "add_any", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "expand_dims",
    "transpose", "rev", "slice", "concatenate", "split", "stack", "unstack", "tile", "pad",
    "reduce_sum", "cumsum", "copy", "copy_p", "gather", "dynamic_slice", "dynamic_update_slice",
    "scatter", "scatter-add", "scatter_add", "select_n",
}  # fmt: skip
_BILINEAR = {"mul", "dot_general", "conv_general_dilated"}
_STEPS = {"floor", "ceil", "round", "sign"}
_CALLS = {
    "jit",
    "pjit",
    "closed_call",
    "core_call",
    "custom_jvp_call",
    "checkpoint",
    "remat",
    "remat2",
}


def _callee(equation: Any) -> Any:
    if equation.primitive.name not in _CALLS:
        return None
    inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    inner = getattr(inner, "jaxpr", inner)
    return inner if inner is not None and len(inner.invars) == len(equation.invars) else None


def _is_float(variable: Any) -> bool:
    return getattr(variable.aval, "dtype", None) in (np.float64, np.float32)


def degrees(jaxpr: Any, inputs: Sequence[int]) -> list[int]:
    """How each output depends on the inputs that are marked AFFINE."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[int]:
        return [CONSTANT if isinstance(v, Literal) else known.get(v, CONSTANT) for v in variables]

    for equation in jaxpr.eqns:
        given, name, inner = read(equation.invars), equation.primitive.name, _callee(equation)
        highest = max(given, default=CONSTANT)
        if highest == CONSTANT:
            continue
        if inner is not None:
            known.update(zip(equation.outvars, degrees(inner, given), strict=True))
            continue
        converts = name == "convert_element_type"
        if name in _STEPS or (converts and not _is_float(equation.invars[0])):
            highest = JUMPS
        elif not (
            name in _LINEAR
            or (name in _BILINEAR and sum(given) == AFFINE)
            or (name == "div" and given[1] == CONSTANT)
            or (name == "integer_pow" and equation.params["y"] == 1)
            or (converts and _is_float(equation.outvars[0]))
        ):
            highest = max(highest, NONLINEAR)
        known.update(dict.fromkeys(equation.outvars, highest))
    return read(jaxpr.outvars)


def live_inputs(jaxpr: Any, outputs: Sequence[bool]) -> list[bool]:
    """Which inputs the marked outputs are computed from."""
    live: set[Any] = set()

    def mark(variables: Sequence[Any], flags: Sequence[bool]) -> None:
        pairs = zip(variables, flags, strict=True)
        live.update(v for v, flag in pairs if flag and not isinstance(v, Literal))

    mark(jaxpr.outvars, outputs)
    for equation in reversed(jaxpr.eqns):
        if any(needed := [v in live for v in equation.outvars]):
            mark(equation.invars, _read_by(equation, needed))
    return [v in live for v in jaxpr.invars]


def _read_by(equation: Any, needed: Sequence[bool]) -> list[bool]:
    """Which operands an equation reads. A loop or a branch may be handed a whole row of data."""
    if (inner := _callee(equation)) is not None:
        return live_inputs(inner, needed)
    name, count = equation.primitive.name, len(equation.invars)
    bodies = {"scan": [equation.params.get("jaxpr")], "cond": equation.params.get("branches")}
    found = []
    for body in bodies.get(name) or ():
        body = getattr(body, "jaxpr", body)
        found.append([True] * (name == "cond") + live_inputs(body, [True] * len(body.outvars)))
    if not found or any(len(flags) != count for flags in found):
        return [True] * count
    return [any(flags) for flags in zip(*found, strict=True)]
