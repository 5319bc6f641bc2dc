"""The type in which a function sees each column: a float, unless it cannot work with one.

Arithmetic on JAX's integers overflows, and on its booleans `+` means "or". So a column is an
integer only if it is used as one, as an index is, and then it has 64 bits. A boolean column that
meets `&`, `|` or `~` is the integer 0 or 1, for which only `~` needs a new meaning.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxgmm.core.errors import InputError
from jaxgmm.core.moments.integers import index_operands
from jaxgmm.core.moments.jaxprs import is_float, live_inputs
from jaxgmm.core.moments.nesting import bodies, with_inner_jaxprs, with_parts
from jaxgmm.core.moments.sources import NONE, Sources, Step, all_steps, follow

Types: TypeAlias = tuple[np.dtype, ...]  # one for each column
Tracer: TypeAlias = Callable[[Types], ClosedJaxpr]  # the columns are its jaxpr's last inputs

_FLOAT = np.dtype(np.float64)
_INTEGER = np.dtype(np.int64)
_MOST_GUESSES = 200  # traces, before a failure is taken to have another cause than the types
_WRONG_TYPE = (TypeError, IndexError, ValueError)


class _Typed(NamedTuple):
    types: Types
    closed: ClosedJaxpr


def trace_with_fewest_integers(trace: Tracer, given: Types) -> ClosedJaxpr:
    """`given` are the columns' own types."""
    floats = (_FLOAT,) * len(given)
    if floats != given:
        trace = functools.partial(_with_whole_seeds, trace)
    try:
        return trace(floats)
    except _WRONG_TYPE as error:
        if floats == given or isinstance(error, InputError):
            raise
        with_floats = error
    found = _widened(trace, _any_that_works(trace, given, with_floats))
    return _with_booleans_as_numbers(trace, found, given)


def _with_whole_seeds(trace: Tracer, types: Types) -> ClosedJaxpr:
    """JAX traces a float as a seed, and refuses it only as it compiles."""
    closed = trace(types)
    for equation, _ in all_steps(closed, [NONE] * len(closed.jaxpr.invars)):
        if equation.primitive.name == "random_seed" and is_float(equation.invars[0]):
            raise TypeError("A random key's seed must be an integer.")
    return closed


def _attempt(trace: Tracer, types: Types) -> _Typed | None:
    try:
        return _Typed(types, trace(types))
    except _WRONG_TYPE:
        return None


def _any_that_works(trace: Tracer, given: Types, with_floats: Exception) -> _Typed:
    whole = [k for k, dtype in enumerate(given) if dtype != _FLOAT]
    integers = _with_integers(whole, len(given))
    try:
        return _Typed(integers, trace(integers))
    except _WRONG_TYPE as error:
        with_integers = error
    guesses = [given] if given != integers else []
    # The failure has moved, so one column may need to be an integer while another must not.
    if str(with_integers) != str(with_floats):
        subsets = itertools.islice(_subsets(whole), _MOST_GUESSES)
        guesses += [_with_integers(subset, len(given)) for subset in subsets]
    for types in guesses:
        if found := _attempt(trace, types):
            return found
    raise with_integers


def _with_integers(indices: Sequence[int], count: int) -> Types:
    return tuple(_INTEGER if k in indices else _FLOAT for k in range(count))


def _subsets(indices: list[int]) -> Iterator[Sequence[int]]:
    """One alone, all but one, two alone, all but two, and so on."""
    for size in range(1, len(indices) // 2 + 1):
        for subset in itertools.combinations(indices, size):
            yield subset
            yield [k for k in indices if k not in subset]


def _widened(trace: Tracer, found: _Typed) -> _Typed:
    """Make each column that is read a float if that works too, and failing that a wide integer."""
    count = len(found.types)
    is_read = live_inputs(found.closed.jaxpr, [True])[-count:]
    for k in np.flatnonzero(is_read):
        for wider in (_FLOAT, _INTEGER):
            if found.types[k] in (_FLOAT, wider):
                break
            types = (*found.types[:k], wider, *found.types[k + 1 :])
            found = _attempt(trace, types) or found
    return found


def _with_booleans_as_numbers(trace: Tracer, found: _Typed, given: Types) -> ClosedJaxpr:
    pairs = enumerate(zip(given, found.types, strict=True))
    booleans = frozenset(k for k, (own, seen) in pairs if own == np.bool_ and seen == _INTEGER)
    if not booleans:
        return found.closed
    leaves = len(found.closed.jaxpr.invars) - len(given)
    inputs = [NONE] * leaves + [booleans & {k} for k in range(len(given))]
    steps = all_steps(found.closed, inputs)
    masks = booleans & NONE.union(*map(_array_index_sources, steps))
    types = tuple(given[k] if k in masks else seen for k, seen in enumerate(found.types))
    if masks and _attempt(trace, types) is None:  # as integers they would pick entries 0 and 1
        raise InputError(
            "The moment function selects entries by a boolean column, and JAX cannot trace a "
            "result whose length depends on the data. Use jnp.where(mask, values, 0), or "
            "mask.astype(int) if the entries 0 and 1 are meant."
        )
    return _with_logical_not(found.closed, inputs, booleans)


def _array_index_sources(step: Step) -> Sources:
    """Of an index that picks many entries, and so may be meant as a mask."""
    operands: Any = step.equation.invars
    indexes = index_operands(step.equation)
    return NONE.union(*(step.operands[k] for k in indexes if operands[k].aval.ndim > 1))


def _with_logical_not(jaxpr: Any, inputs: Sequence[Sources], booleans: Sources) -> Any:
    """With `~` turning 0 into 1 and 1 into 0, wherever it is applied to boolean columns."""

    def rewritten(step: Step) -> JaxprEqn:
        equation = step.equation
        if booleans.isdisjoint(NONE.union(*step.operands)):
            return equation
        if equation.primitive.name == "not":
            return _is_zero(equation)
        changed = {
            id(body.jaxpr): _with_logical_not(body.jaxpr, step.inputs_of(body), booleans)
            for body in bodies(equation)
        }
        return with_inner_jaxprs(equation, lambda inner: changed.get(id(inner), inner))

    return with_parts(jaxpr, eqns=[rewritten(step) for step in follow(jaxpr, inputs)[0]])


def _is_zero(inversion: JaxprEqn) -> JaxprEqn:
    aval: Any = inversion.invars[0].aval
    if aval.dtype != _INTEGER:
        return inversion
    is_zero = jax.jit(lambda value: (value == 0).astype(_INTEGER))
    (call,) = jax.make_jaxpr(is_zero)(jax.ShapeDtypeStruct(aval.shape, aval.dtype)).eqns
    return call.replace(invars=inversion.invars, outvars=inversion.outvars)
