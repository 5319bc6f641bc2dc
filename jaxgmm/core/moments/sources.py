"""Which of a function's inputs each of its values is computed from."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxgmm.core.moments.nesting import Body, bodies, calls_jax, opened

Sources: TypeAlias = frozenset[int]  # positions among the outermost inputs, and perhaps COMPARED

NONE: Sources = frozenset()
COMPARED = -1  # the value is a boolean, or is computed from one, as a count is


class Step(NamedTuple):
    equation: JaxprEqn
    operands: list[Sources]  # in a loop, over all its turns

    def inputs_of(self, body: Body) -> list[Sources]:
        return [self.operands[k] for k in body.operands]


def own_sources(count: int) -> list[Sources]:
    """Those of the outermost inputs themselves."""
    return [frozenset([k]) for k in range(count)]


def has_effects(equation: JaxprEqn) -> bool:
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
        if has_effects(equation):
            stored = stored.union(*operands)
            operands = [stored] * len(operands)
            outputs = [stored] * len(equation.outvars)
        elif inner := bodies(equation):
            operands, outputs = _through(equation, inner, operands)
        else:
            outputs = _after(equation, operands)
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


def _after(equation: JaxprEqn, operands: list[Sources]) -> list[Sources]:
    if equation.primitive.name == "select_n":  # its result is one of the cases, not a count
        operands = [operands[0] - {COMPARED}, *operands[1:]]
    merged = NONE.union(*operands)
    dtypes = [getattr(variable.aval, "dtype", None) for variable in equation.outvars]
    return [merged | {COMPARED} if dtype == np.bool_ else merged for dtype in dtypes]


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
