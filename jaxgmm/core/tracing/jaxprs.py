"""What a jaxpr proves about a function: what it reads, and whether it is affine or may jump.

Probing at a few points would miss a distant kink, and a zero derivative would miss a step. So each
analysis walks the equations from the inputs to the outputs, into calls, branches and loops. An
operation that is not listed here counts as nonlinear, which costs speed and never correctness.
"""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr

Result = TypeVar("Result")

_CALLS = {
    "jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "checkpoint", "remat", "remat2",
}  # fmt: skip
JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep

Sources: TypeAlias = frozenset[int]  # positions among the outermost inputs, and perhaps COMPARED

NONE: Sources = frozenset()
COMPARED = -1  # the value is a boolean, or is computed from one, as a count is

_LINEAR = {
    "add", "add_any", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "expand_dims",
    "transpose", "rev", "slice", "concatenate", "split", "stack", "unstack", "tile", "pad",
    "reduce_sum", "cumsum", "copy", "copy_p", "gather", "dynamic_slice", "dynamic_update_slice",
    "scatter", "scatter-add", "scatter_add", "select_n",
}  # fmt: skip
_BILINEAR = {"mul", "dot_general", "conv_general_dilated"}

_TO_INTEGER = {"floor", "ceil", "round", "sign"}
_ORDERINGS = {"lt", "le", "gt", "ge"}
_CHOICES = {"rem", "atan2", "pure_callback"}  # each may jump with no comparison in sight
# JAX's other functions often use a step on the way to a continuous result, as a determinant does.
_STEPPING_FUNCTIONS = {*_TO_INTEGER, "_where", "trunc", "rint", "heaviside", "floor_divide"}


# Reading a jaxpr


def opened(jaxpr: Any) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def shape_of(variable: Any) -> Any:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def is_float(variable: Any) -> bool:
    return getattr(variable.aval, "dtype", None) in (np.float64, np.float32)


def constants_of(jaxpr: Any) -> Sequence[Any]:
    return getattr(jaxpr, "consts", ())


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Any]:
    """All that an equation holds. Some are closed over constants."""
    for param in equation.params.values():
        for inner in param if isinstance(param, tuple) else (param,):
            if hasattr(inner, "eqns"):
                yield inner


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """At any depth."""
    for equation in opened(jaxpr).eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def has_loop(jaxpr: Any) -> bool:
    """Whether it iterates until a condition is met, as a solver does."""
    return any(equation.primitive.name == "while" for equation in equations(jaxpr))


def work(jaxpr: Any) -> int:
    """About how many numbers it computes, with one turn of any `while_loop`."""
    total = 0
    for equation in opened(jaxpr).eqns:
        inside = sum(map(work, inner_jaxprs(equation))) * equation.params.get("length", 1)
        total += inside or sum(getattr(variable.aval, "size", 1) for variable in equation.outvars)
    return total


def once_per_jaxpr(function: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """Keep a result, which must not refer to its jaxpr, for as long as that jaxpr lives.

    A trial that calls `core` holds the same long jaxpr each time that it is traced.
    """
    results: WeakKeyDictionary[Any, Result] = WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(jaxpr: Any) -> Result:
        if jaxpr not in results:
            results[jaxpr] = function(jaxpr)
        return results[jaxpr]

    return remembered


# Rewriting a jaxpr


def with_constants_as_inputs(closed: ClosedJaxpr | Jaxpr) -> Jaxpr:
    """A jaxpr that takes its constants before its other inputs, and does not hold them."""
    jaxpr = opened(closed)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def without_dead_code(jaxpr: Jaxpr) -> Jaxpr:
    """With the same inputs and outputs."""
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def spelled_out(function: Callable[..., Any], *args: Any) -> ClosedJaxpr:
    """A jaxpr with every step in sight. Newer versions of JAX keep a custom_root as one step."""
    return jax.jit(lambda *given: function(*given)).trace(*args).lojax.jaxpr


def with_inner_jaxprs(equation: JaxprEqn, change: Callable[[Any], Any]) -> JaxprEqn:
    """The equation with `change` applied to each jaxpr that it holds."""

    def changed(param: Any) -> Any:
        if not isinstance(param, tuple):
            return change(param) if hasattr(param, "eqns") else param
        parts = [changed(part) for part in param]
        if are_identical(parts, param):
            return param
        return getattr(param, "_make", tuple)(parts)  # some are named tuples

    params = {name: changed(param) for name, param in equation.params.items()}
    if are_identical(list(params.values()), list(equation.params.values())):
        return equation
    return equation.replace(params=params)


def with_parts(jaxpr: Any, **parts: Any) -> Any:
    """A jaxpr, closed or not, with other `eqns`, `outvars` or `consts`."""
    consts = parts.pop("consts", constants_of(jaxpr))
    changed = opened(jaxpr).replace(**parts)
    return jaxpr.replace(jaxpr=changed, consts=consts) if hasattr(jaxpr, "consts") else changed


def are_identical(these: Sequence[Any], those: Sequence[Any]) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))


# Calls, branches and loops


class Body(NamedTuple):
    """What a call, a branch or a loop runs."""

    jaxpr: Any  # it may be closed over constants
    operands: Sequence[int]  # the equation's operand for each of its inputs
    carried: Sequence[int] = ()  # in a loop, the operands that its first outputs replace


def _callee(equation: JaxprEqn) -> Any:
    """The body of a plain call, or None."""
    if equation.primitive.name not in _CALLS:
        return None
    inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    if inner is None or len(opened(inner).invars) != len(equation.invars):
        return None
    return inner


def calls_jax(equation: JaxprEqn) -> bool:
    """Whether this is a call of one of JAX's own functions, such as jnp.interp."""
    inner = _callee(equation)
    return inner is not None and JAX_FOLDER in str(opened(inner).debug_info.func_src_info)


def bodies(equation: JaxprEqn) -> list[Body]:
    """Those of a call, a branch or a loop. A `while` gives its step and then its condition."""
    name = equation.primitive.name
    params = equation.params
    count = len(equation.invars)
    if name == "cond":  # the first operand selects the branch
        return [Body(branch, range(1, count)) for branch in params["branches"]]
    if name == "scan":
        return _scan_body(equation)
    if name == "while":  # the operands are the condition's constants, the step's, and the carry
        first = params["cond_nconsts"]
        carried = range(first + params["body_nconsts"], count)
        step = Body(params["body_jaxpr"], range(first, count), carried)
        return [step, Body(params["cond_jaxpr"], [*range(first), *carried])]
    inner = _callee(equation)
    return [] if inner is None else [Body(inner, range(count))]


def _scan_body(equation: JaxprEqn) -> list[Body]:
    """The operands are constants, the carry and sequences. Only sequences gain an axis."""
    step = equation.params["jaxpr"]

    def count_unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        pairs = zip(outer, inner, strict=True)
        return sum(whole.aval.ndim == part.aval.ndim for whole, part in pairs)

    carries = count_unstacked(equation.outvars, opened(step).outvars)
    end = count_unstacked(equation.invars, opened(step).invars)
    return [Body(step, range(len(equation.invars)), carried=range(end - carries, end))]


# Which inputs each value comes from


def live_inputs(jaxpr: Jaxpr, outputs: Sequence[bool]) -> list[bool]:
    """Which inputs the marked outputs, or any effect, are computed from."""
    _, is_read = dce_jaxpr(with_constants_as_inputs(jaxpr), list(outputs))
    return list(is_read[len(jaxpr.constvars) :])


class Step(NamedTuple):
    equation: JaxprEqn
    operands: list[Sources]  # in a loop, over all its turns

    def inputs_of(self, body: Body) -> list[Sources]:
        return [self.operands[k] for k in body.operands]


def own_sources(count: int) -> list[Sources]:
    """Those of the outermost inputs themselves."""
    return [frozenset([k]) for k in range(count)]


def _has_effects(equation: JaxprEqn) -> bool:
    """Whether it may pass a value by another way than its outputs, as a write to a ref does."""
    return bool(equation.effects) or touches_ref(equation)


def touches_ref(equation: JaxprEqn) -> bool:
    variables = (*equation.invars, *equation.outvars)
    return any(hasattr(variable.aval, "inner_aval") for variable in variables)


def follow(closed: Any, inputs: Sequence[Sources]) -> tuple[list[Step], list[Sources]]:
    """Each equation at the top level with its operands' sources, and the outputs' sources."""
    jaxpr = opened(closed)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    stored = NONE  # all that has been written anywhere, which any effect may read back

    def sources_of(variable: Any) -> Sources:
        return NONE if isinstance(variable, Literal) else known.get(variable, NONE)

    steps = []
    for equation in jaxpr.eqns:
        operands = [sources_of(variable) for variable in equation.invars]
        if _has_effects(equation):
            stored = stored.union(*operands)
            operands = [stored] * len(operands)
            outputs = [stored] * len(equation.outvars)
        elif inner := bodies(equation):
            operands, outputs = _through(equation, inner, operands)
        else:
            merged = NONE.union(*operands)
            if equation.primitive.name == "select_n":  # its result is one of the cases, not a count
                merged = (operands[0] - {COMPARED}).union(*operands[1:])
            dtypes = [getattr(variable.aval, "dtype", None) for variable in equation.outvars]
            outputs = [merged | {COMPARED} if dtype == np.bool_ else merged for dtype in dtypes]
        steps.append(Step(equation, operands))
        known.update(zip(equation.outvars, outputs, strict=True))
    return steps, [sources_of(variable) for variable in jaxpr.outvars]


def all_steps(jaxpr: Any, inputs: Sequence[Sources], into_jax: bool = True) -> Iterator[Step]:
    """At any depth, and within JAX's own functions only if asked."""
    for step in follow(jaxpr, inputs)[0]:
        yield step
        if into_jax or not calls_jax(step.equation):
            for body in bodies(step.equation):
                yield from all_steps(body.jaxpr, step.inputs_of(body), into_jax)


def _through(
    equation: JaxprEqn, inner: list[Body], operands: list[Sources]
) -> tuple[list[Sources], list[Sources]]:
    """The sources of the operands once a loop's carry has settled, and those of the outputs."""
    carried = inner[0].carried
    while True:
        results = [follow(body.jaxpr, [operands[k] for k in body.operands])[1] for body in inner]
        fed_back = dict(zip(carried, results[0], strict=False))
        grown = [sources | fed_back.get(k, NONE) for k, sources in enumerate(operands)]
        if grown == operands:
            break
        operands = grown

    name = equation.primitive.name
    steering = operands[0] if name == "cond" else NONE
    if name == "while":
        steering = results.pop()[0]
    outputs = [(steering - {COMPARED}).union(*ways) for ways in zip(*results, strict=True)]
    outputs[: len(carried)] = [outputs[j] | operands[k] for j, k in enumerate(carried)]
    return operands, outputs


# Whether it is affine


class Degree(IntEnum):
    """How a value depends on some inputs, from the mildest to the roughest."""

    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2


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
        if _has_effects(equation):
            stored = Degree.NONLINEAR if any(operands) else stored
            known.update(dict.fromkeys(equation.outvars, stored))
        elif any(operands):
            known.update(zip(equation.outvars, _degrees_after(equation, operands), strict=True))
    return [degree_of(variable) for variable in jaxpr.outvars]


def _degrees_after(equation: JaxprEqn, operands: list[Degree]) -> list[Degree]:
    if (inner := _callee(equation)) is not None:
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


# Whether it may jump


class Switch(IntEnum):
    NONE = 0
    CHOICE = 1  # between pieces, which may meet, as in an interpolation, or may not
    STEP = 2  # a value that is constant between its jumps, as an indicator is


def roughest_switch(jaxpr: Any, inputs: Sequence[Sources], params: Sources) -> Switch:
    """Among the equations, at any depth, that the parameters reach."""
    found = Switch.NONE
    for step in follow(jaxpr, inputs)[0]:
        equation = step.equation
        if _is_a_solver(equation):
            continue
        inside = Switch.NONE
        for body in bodies(equation):
            inside = max(inside, roughest_switch(body.jaxpr, step.inputs_of(body), params))
        if calls_jax(equation) and equation.params.get("name") not in _STEPPING_FUNCTIONS:
            inside = min(inside, Switch.CHOICE)
        found = max(found, inside, _own_switch(step, params))
    return found


def _own_switch(step: Step, params: Sources) -> Switch:
    moves = [not params.isdisjoint(sources) for sources in step.operands]
    equation = step.equation
    if not any(moves):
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
    return name in _TO_INTEGER
