"""Checking a function's work with integers, where JAX would go on in silence.

JAX moves an index that is out of range to the nearest entry, drops an update there, and lets a
product overflow. The checks run on the known inputs, and leave out whatever depends on the others.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxgmm.core.backend import Array
from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError
from jaxgmm.core.moments.nesting import bodies, calls_jax, constants_of, opened
from jaxgmm.core.moments.sources import COMPARED, NONE, Sources, Step, all_steps, follow

_SAME_NUMBER = (
    1e-6  # integers and floats that differ by a larger share differ by more than rounding
)
_MODES = jax.lax.GatherScatterMode


class Limit(NamedTuple):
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


class Exactness(NamedTuple):
    """A product or a power of integers must be what floats would give."""

    sources: Sources

    def complaint(self, below: int, highest: int) -> str | None:
        if not highest:
            return None
        return (
            "computes a product or a power{origin} in integers, which cannot hold the result. A "
            "column that serves as an index is an integer: write .astype(float) in its other uses."
        )


Check = Limit | Exactness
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
        indexes = index_operands(equation)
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


def index_operands(equation: JaxprEqn) -> Sequence[int]:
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
        limit = Limit(step.operands[operand], shape[axis], last=shape[axis] - width)
        yield limit, jnp.stack([-index.min(initial=0), index.max(initial=0)])


def _windows(equation: JaxprEqn, operands: list[Array]) -> Iterator[tuple[int, Array, int, int]]:
    """For each axis that is indexed: the index's operand and values, the axis, and the width."""
    params = equation.params
    numbers = params.get("dimension_numbers")
    if numbers is None:
        widths = params["slice_sizes"] if "slice_sizes" in params else operands[1].shape
        for axis, k in enumerate(index_operands(equation)):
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
    centred: dict[str, Callable[..., Array]] = {
        "mul": jax.lax.mul,
        "square": jnp.square,
        "_power": jnp.power,
        "integer_pow": lambda base: base ** params["y"],
        "reduce_prod": lambda factors: factors.prod(params["axes"]),
        "dot_general": lambda a, b: jax.lax.dot_general(a, b, params["dimension_numbers"]),
    }
    return centred.get(name)


def _read_exactness(step: Step, operands: list[Array]) -> Iterator[Reading]:
    equation = step.equation
    centred = _in_floats(equation)
    assert centred is not None
    exact = centred(*(operand.astype(float) for operand in operands))
    found = equation.primitive.bind(*operands, **equation.params)
    found = found[0] if equation.primitive.multiple_results else found
    is_lost = ~(abs(found - exact) <= _SAME_NUMBER * abs(found))
    yield Exactness(NONE.union(*step.operands)), jnp.array([0, is_lost.any()], np.int64)
