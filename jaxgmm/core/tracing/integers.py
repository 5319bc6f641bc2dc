"""Integers in a user's function: the columns' types, and checks of indices and products.

Arithmetic on JAX's integers overflows, and on its booleans `+` means "or". So a function sees each
column as a float, unless it cannot work with one, as when the column is an index. The column is
then an integer of 64 bits. A boolean column that meets `&`, `|` or `~` is the integer 0 or 1, for
which only `~` needs a new meaning.

JAX also moves an index that is out of range to the nearest entry, drops an update there, and lets a
product overflow. `Inspector` checks for these on the known inputs, and leaves out whatever depends
on the others.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxgmm.core.backend import Array
from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError
from jaxgmm.core.tracing.jaxprs import (
    COMPARED,
    NONE,
    Sources,
    Step,
    all_steps,
    bodies,
    calls_jax,
    constants_of,
    follow,
    is_float,
    live_inputs,
    opened,
    with_inner_jaxprs,
    with_parts,
)

_PRODUCT_ROUNDING = 1e-6  # relative; a product in integers and in floats may differ by this much
_MODES = jax.lax.GatherScatterMode

Types: TypeAlias = tuple[np.dtype, ...]  # one for each column
_Tracer: TypeAlias = Callable[[Types], ClosedJaxpr]  # the columns are its jaxpr's last inputs

_FLOAT = np.dtype(np.float64)
_INTEGER = np.dtype(np.int64)
_MOST_GUESSES = 200  # traces, before a failure is taken to have another cause than the types
_WRONG_TYPE = (TypeError, IndexError, ValueError)


# The columns' types


class _Typed(NamedTuple):
    types: Types
    closed: ClosedJaxpr


def trace_with_fewest_integers(trace: _Tracer, given: Types) -> ClosedJaxpr:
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


def _with_whole_seeds(trace: _Tracer, types: Types) -> ClosedJaxpr:
    """JAX traces a float as a seed, and refuses it only as it compiles."""
    closed = trace(types)
    for equation, _ in all_steps(closed, [NONE] * len(closed.jaxpr.invars)):
        if equation.primitive.name == "random_seed" and is_float(equation.invars[0]):
            raise TypeError("A random key's seed must be an integer.")
    return closed


def _attempt(trace: _Tracer, types: Types) -> _Typed | None:
    try:
        return _Typed(types, trace(types))
    except _WRONG_TYPE:
        return None


def _any_that_works(trace: _Tracer, given: Types, with_floats: Exception) -> _Typed:
    whole = [k for k, dtype in enumerate(given) if dtype != _FLOAT]
    integers = _with_integers(whole, len(given))
    try:
        return _Typed(integers, trace(integers))
    except _WRONG_TYPE as error:
        with_integers = error
    guesses = [given] if given != integers else []
    # The failure has moved, so one column may need to be an integer while another must not.
    if str(with_integers) != str(with_floats):
        subsets = (  # one alone, all but one, two alone, all but two, and so on
            subset
            for size in range(1, len(whole) // 2 + 1)
            for few in itertools.combinations(whole, size)
            for subset in (few, [k for k in whole if k not in few])
        )
        tried = itertools.islice(subsets, _MOST_GUESSES)
        guesses += [_with_integers(subset, len(given)) for subset in tried]
    for types in guesses:
        if found := _attempt(trace, types):
            return found
    raise with_integers


def _with_integers(indices: Sequence[int], count: int) -> Types:
    return tuple(_INTEGER if k in indices else _FLOAT for k in range(count))


def _widened(trace: _Tracer, found: _Typed) -> _Typed:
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


def _with_booleans_as_numbers(trace: _Tracer, found: _Typed, given: Types) -> ClosedJaxpr:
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
    indexes = _index_operands(step.equation)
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


# Checks of indices and products


class _IndexRange(NamedTuple):
    """An index must lie from 0 to `last`, along an axis of `size` entries."""

    sources: Sources
    size: int
    last: int

    def complaint(self, below: int, highest: int) -> str | None:
        if below <= 0 and highest <= self.last:
            return None
        # JAX has already added the size to a negative index.
        index = highest if highest > self.last else -below - self.size
        return (
            f"uses the index {index}{{origin}}, which is out of range for an axis of {self.size} "
            "entries. Count from 0, as pandas.factorize does, or use jnp.clip if the nearest "
            "entry is meant."
        )


class _ExactProduct(NamedTuple):
    """A product or a power of integers must be what floats would give."""

    sources: Sources

    def complaint(self, below: int, highest: int) -> str | None:
        if not highest:
            return None
        return (
            "computes a product or a power{origin} in integers, which cannot hold the result. A "
            "column that serves as an index is an integer: write .astype(float) in its other uses."
        )


Check = _IndexRange | _ExactProduct
# A check, with the negative of its lowest value and its highest value, (2,). Zeros always pass.
Reading = tuple[Check, Array]


class Inspector:
    """It finds the checks in a jaxpr, of whose inputs some are `known` and some are `columns`."""

    def __init__(self, known: Sources, columns: Sources = NONE) -> None:
        self._known = known | {COMPARED}
        self._columns = columns

    def finds_any(self, jaxpr: Any, inputs: Sequence[Sources]) -> bool:
        return any(map(self._reader, all_steps(jaxpr, inputs, into_jax=False)))

    def read(self, jaxpr: Any, inputs: Sequence[Sources], values: Sequence[Any]) -> list[Reading]:
        """Evaluate the checks, with the inputs at these values."""
        steps = [step for step in follow(jaxpr, inputs)[0] if self._matters(step)]
        wanted = [operand for step in steps for operand in step.equation.invars]
        showing = opened(jaxpr).replace(outvars=wanted)
        shown = iter(jax.core.eval_jaxpr(showing, constants_of(jaxpr), *values))
        readings: list[Reading] = []
        for step in steps:
            operands: list[Array] = [jnp.asarray(next(shown)) for _ in step.equation.invars]
            name = step.equation.primitive.name
            inside = {"cond": self._in_branches, "scan": self._in_scan}.get(name, self._in_call)
            readings.extend((self._reader(step) or inside)(step, operands))
        return readings

    def _matters(self, step: Step) -> bool:
        equation = step.equation
        if self._reader(step):
            return True
        name = equation.primitive.name
        is_steered = name == "cond" and not step.operands[0] <= self._known
        if name == "while" or is_steered or calls_jax(equation):
            return False
        return any(self.finds_any(body.jaxpr, step.inputs_of(body)) for body in bodies(equation))

    def _reader(self, step: Step) -> Callable[[Step, list[Array]], Iterator[Reading]] | None:
        """How to check this equation, or None if it needs no check or cannot have one."""
        equation = step.equation
        indexes = _index_operands(equation)
        sources = NONE.union(*(step.operands[k] for k in indexes or range(len(step.operands))))
        if not sources <= self._known:
            return None
        is_from_data = not sources.isdisjoint(self._columns)
        if not indexes:
            return _read_exactness if is_from_data and _in_floats(equation) else None
        mode = equation.params.get("mode", _MODES.PROMISE_IN_BOUNDS)
        # An update is dropped by default. jnp.unique and its like rely on that for their counts.
        drops = equation.primitive.name != "gather" and mode == _MODES.FILL_OR_DROP
        drops_data = drops and is_from_data and COMPARED not in sources
        return _read_limits if mode == _MODES.PROMISE_IN_BOUNDS or drops_data else None

    def _in_call(self, step: Step, operands: list[Array]) -> Iterator[Reading]:
        (body,) = bodies(step.equation)
        yield from self.read(body.jaxpr, step.operands, operands)

    def _in_branches(self, step: Step, operands: list[Array]) -> Iterator[Reading]:
        for number, body in enumerate(bodies(step.equation)):
            for check, extent in self.read(body.jaxpr, step.operands[1:], operands[1:]):
                yield check, jnp.where(operands[0] == number, extent, 0)

    def _in_scan(self, step: Step, operands: list[Array]) -> Iterator[Reading]:
        (body,) = bodies(step.equation)
        carried = body.carried
        assert isinstance(carried, range)
        checks: list[Check] = []

        def turn(carry: list[Array], entries: list[Array]) -> tuple[list[Array], list[Array]]:
            values = [*operands[: carried.start], *carry, *entries]
            readings = self.read(body.jaxpr, step.operands, values)
            checks[:] = [check for check, _ in readings]
            outputs = jax.core.eval_jaxpr(opened(body.jaxpr), constants_of(body.jaxpr), *values)
            return outputs[: len(carried)], [extent for _, extent in readings]

        params = step.equation.params
        start = operands[carried.start : carried.stop]
        sequences = operands[carried.stop :]
        _, extents = jax.lax.scan(turn, start, sequences, params["length"], params["reverse"])
        for check, extent in zip(checks, extents, strict=True):
            yield check, extent.max(0, initial=0)


def raise_for(readings: Sequence[Reading], what: str, columns: Mapping[int, Any]) -> None:
    """Raise for the first check that failed. `columns` names some of the inputs."""
    for check, extent in readings:
        complaint = check.complaint(*np.asarray(extent).tolist())
        if complaint is not None:
            names = [columns[k] for k in sorted(check.sources) if k in columns]
            origin = f" from the column {listing(names)}" if names else ""
            raise InputError(f"The {what} {complaint.format(origin=origin)}")


def _index_operands(equation: JaxprEqn) -> Sequence[int]:
    """The operands that say where an equation reads or writes an array."""
    name = equation.primitive.name
    if name == "gather" or name.startswith("scatter"):
        return [1]
    first = {"dynamic_slice": 1, "dynamic_update_slice": 2}.get(name, len(equation.invars))
    return range(first, len(equation.invars))


def _read_limits(step: Step, operands: list[Array]) -> Iterator[Reading]:
    shape = operands[0].shape
    for operand, index, axis, width in _windows(step.equation, operands):
        index = index.astype(np.int64)
        limit = _IndexRange(step.operands[operand], shape[axis], last=shape[axis] - width)
        yield limit, jnp.stack([-index.min(initial=0), index.max(initial=0)])


def _windows(equation: JaxprEqn, operands: list[Array]) -> Iterator[tuple[int, Array, int, int]]:
    """For each axis that is indexed: the index's operand and values, the axis, and the width."""
    params = equation.params
    numbers = params.get("dimension_numbers")
    if numbers is None:
        widths = params["slice_sizes"] if "slice_sizes" in params else operands[1].shape
        for axis, k in enumerate(_index_operands(equation)):
            yield k, operands[k], axis, widths[axis]
        return
    is_gather = equation.primitive.name == "gather"
    axes = numbers.start_index_map if is_gather else numbers.scatter_dims_to_operand_dims
    for column, axis in enumerate(axes):
        yield 1, operands[1][..., column], axis, params["slice_sizes"][axis] if is_gather else 1


def _in_floats(equation: JaxprEqn) -> Callable[..., Array] | None:
    """If an equation multiplies integers, the same operation for floats."""
    if [getattr(variable.aval, "dtype", None) for variable in equation.outvars] != [np.int64]:
        return None
    params = equation.params
    name = params.get("name", "") if calls_jax(equation) else equation.primitive.name
    operations: dict[str, Callable[..., Array]] = {
        "mul": jax.lax.mul,
        "square": jnp.square,
        "_power": jnp.power,
        "integer_pow": lambda base: base ** params["y"],
        "reduce_prod": lambda factors: factors.prod(params["axes"]),
        "dot_general": lambda a, b: jax.lax.dot_general(a, b, params["dimension_numbers"]),
    }
    return operations.get(name)


def _read_exactness(step: Step, operands: list[Array]) -> Iterator[Reading]:
    equation = step.equation
    in_floats = _in_floats(equation)
    assert in_floats is not None
    exact = in_floats(*(operand.astype(float) for operand in operands))
    found = equation.primitive.bind(*operands, **equation.params)
    found = found[0] if equation.primitive.multiple_results else found
    is_lost = ~(abs(found - exact) <= _PRODUCT_ROUNDING * abs(found))
    yield _ExactProduct(NONE.union(*step.operands)), jnp.array([0, is_lost.any()], np.int64)
