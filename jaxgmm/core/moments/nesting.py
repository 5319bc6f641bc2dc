"""The jaxprs that lie inside a jaxpr, and how their inputs match their equation's operands."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

Result = TypeVar("Result")

_CALLS = {
    "jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "checkpoint", "remat", "remat2",
}  # fmt: skip
JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


class Body(NamedTuple):
    """What a call, a branch or a loop runs."""

    jaxpr: Any  # it may be closed over constants
    operands: Sequence[int]  # the equation's operand for each of its inputs
    carried: Sequence[int] = ()  # in a loop, the operands that its first outputs replace


def opened(jaxpr: Any) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def shape_of(variable: Any) -> Any:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def constants_of(jaxpr: Any) -> Sequence[Any]:
    return getattr(jaxpr, "consts", ())


def with_constants_as_inputs(closed: ClosedJaxpr | Jaxpr) -> Jaxpr:
    """A jaxpr that takes its constants before its other inputs, and does not hold them."""
    jaxpr = opened(closed)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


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


def spelled_out(function: Callable[..., Any], *args: Any) -> ClosedJaxpr:
    """A jaxpr with every step in sight. Newer versions of JAX keep a custom_root as one step."""
    return jax.jit(lambda *given: function(*given)).trace(*args).lojax.jaxpr


def has_loop(jaxpr: Any) -> bool:
    """Whether it iterates until a condition is met, as a solver does."""
    return any(equation.primitive.name == "while" for equation in equations(jaxpr))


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


def callee(equation: JaxprEqn) -> Any:
    """The body of a plain call, or None."""
    if equation.primitive.name not in _CALLS:
        return None
    inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    if inner is None or len(opened(inner).invars) != len(equation.invars):
        return None
    return inner


def calls_jax(equation: JaxprEqn) -> bool:
    """Whether this is a call of one of JAX's own functions, such as jnp.interp."""
    inner = callee(equation)
    return inner is not None and JAX_FOLDER in str(opened(inner).debug_info.func_src_info)


def bodies(equation: JaxprEqn) -> list[Body]:
    """Those of a call, a branch or a loop. A `while` gives its step and then its condition."""
    return _BODIES.get(equation.primitive.name, _call_body)(equation)


def _call_body(equation: JaxprEqn) -> list[Body]:
    inner = callee(equation)
    return [] if inner is None else [Body(inner, range(len(equation.invars)))]


def _branches(equation: JaxprEqn) -> list[Body]:
    after_selector = range(1, len(equation.invars))
    return [Body(branch, after_selector) for branch in equation.params["branches"]]


def _scan_body(equation: JaxprEqn) -> list[Body]:
    """The operands are constants, the carry and sequences. Only sequences gain an axis."""
    step = equation.params["jaxpr"]

    def count_unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        pairs = zip(outer, inner, strict=True)
        return sum(whole.aval.ndim == part.aval.ndim for whole, part in pairs)

    carries = count_unstacked(equation.outvars, opened(step).outvars)
    end = count_unstacked(equation.invars, opened(step).invars)
    return [Body(step, range(len(equation.invars)), carried=range(end - carries, end))]


def _while_bodies(equation: JaxprEqn) -> list[Body]:
    """The operands are the condition's constants, the step's constants and the carry."""
    params = equation.params
    first = params["cond_nconsts"]
    carried = range(first + params["body_nconsts"], len(equation.invars))
    step = Body(params["body_jaxpr"], range(first, len(equation.invars)), carried)
    return [step, Body(params["cond_jaxpr"], [*range(first), *carried])]


_BODIES = {"cond": _branches, "scan": _scan_body, "while": _while_bodies}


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
