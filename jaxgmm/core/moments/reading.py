"""From the user's moment function to a `Program`, which an unchanged function finds again."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxgmm.core.backend import Array, is_traced
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.moments.column_types import Types, trace_with_fewest_integers
from jaxgmm.core.moments.constants import captured_arrays, plain
from jaxgmm.core.moments.keys import derivative_key
from jaxgmm.core.moments.nesting import with_constants_as_inputs
from jaxgmm.core.moments.parameters import Layout
from jaxgmm.core.moments.program import Program
from jaxgmm.core.moments.recent import Recent
from jaxgmm.core.moments.tracing import afresh, explain, trace_in_float64

_KEPT_PROGRAMS = 16
_LAST_BITS = 0xFF  # of a 32-bit float; a number that fills any of them was rounded


class ColumnType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class Offer(NamedTuple):
    """The data that a function may read."""

    structure: Any  # a tuple of column names, or a pytree's structure
    columns: Sequence[ColumnType]  # with all their rows
    # The error for each column that is withheld, as text is: a comparison of a traced stand-in
    # with a string would quietly be false.
    withheld: Mapping[Any, InputError]

    def build(self, arrays: Sequence[Any]) -> Any:
        if isinstance(self.structure, tuple):
            return dict(zip(self.structure, arrays, strict=True))
        return self.structure.unflatten(arrays)

    @property
    def names(self) -> tuple[Any, ...]:
        data = self.build(self.columns)
        return tuple(data.keys()) if hasattr(data, "keys") else ()


class Traced(NamedTuple):
    program: Program
    consts: list[Array]


_programs: Recent[Program] = Recent(_KEPT_PROGRAMS)


def read_moments(
    moments: Callable[[Any, Any], Any], layout: Layout, offer: Offer, vectorized: bool
) -> Traced:
    if not callable(moments):
        raise InputError("moments must be a function of the parameters and one row of data.")
    try:
        closed = _trace(moments, layout, offer, vectorized)
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, KeyError) and error.args and error.args[0] in offer.withheld:
            raise offer.withheld[error.args[0]] from None
        raise explain(error, "moment function", layout.seen_names, offer.names) from error
    _check_precision(closed)
    program = _program_for(closed, layout.bare, vectorized)
    if not program.used:
        raise InputError('The moment function reads no data. Take values from its row: row["x"].')
    _ = program.differentiation  # raises now, and traces the user's rules as they are now
    return Traced(program, [plain(const) for const in closed.consts])


def _program_for(closed: ClosedJaxpr, layout: Layout, vectorized: bool) -> Program:
    """An earlier one with all that it has compiled, if it differs in its constants at most."""
    jaxpr = with_constants_as_inputs(closed)
    consts = len(closed.consts)
    with afresh():
        key = derivative_key(jaxpr)

    def build() -> Program:
        return Program(jaxpr, consts, layout, vectorized)

    if not key.is_complete:
        return build()
    return _programs.get((key, consts, layout, vectorized), build)


def _trace(
    moments: Callable[[Any, Any], Any], layout: Layout, offer: Offer, vectorized: bool
) -> ClosedJaxpr:
    leaves = len(layout.shapes)
    rows = offer.columns[0].shape[0] if vectorized and offer.columns else None
    params = [jax.ShapeDtypeStruct(shape, float) for shape in layout.shapes]
    shapes = [column.shape if vectorized else column.shape[1:] for column in offer.columns]

    def flat(*arrays: Array) -> Array:
        result = moments(layout.seen(arrays[:leaves]), offer.build(arrays[leaves:]))
        return _as_moments(result, rows)

    def trace(types: Types) -> ClosedJaxpr:
        return trace_in_float64(flat, *params, *map(jax.ShapeDtypeStruct, shapes, types))[0]

    given = tuple(np.dtype(column.dtype) for column in offer.columns)
    return trace_with_fewest_integers(trace, given)


def _as_moments(result: Any, rows: int | None) -> Array:
    """(d,) for one row, or (rows, d) from a vectorised function."""
    try:
        if isinstance(result, list | tuple):
            result = jnp.stack([jnp.asarray(part) for part in result], -1)
        moments = jnp.asarray(result, float)
    except (TypeError, ValueError):
        raise InputError(
            f"The moment function returned a {type(result).__name__}. It must return one array "
            "of moments: join the parts with jnp.array or jnp.concatenate."
        ) from None
    leading = () if rows is None else (rows,)
    if moments.shape == leading:
        return moments[..., None]
    if moments.shape[:-1] == leading and moments.size:
        return moments
    if rows is None:
        wanted = "a vector of moments for one row: flatten it with .ravel()"
    else:
        wanted = f"shape ({rows}, d), one row of moments for each row of data"
    raise InputError(
        f"The moment function returned shape {moments.shape}. It must return {wanted}."
    )


def _check_precision(closed: ClosedJaxpr) -> None:
    """Numbers such as 2 and 0.5 are exact in 32 bits, and need no warning."""
    known = (array for array in captured_arrays(closed) if not is_traced(array))
    narrow = (np.array(array) for array in known if array.dtype == np.float32)
    if any((array.view(np.uint32) & _LAST_BITS).any() for array in narrow):
        warn(
            "The moment function uses a 32-bit array, which has only 7 digits. Make it with "
            "numpy.array: jnp.array gives 32 bits unless JAX's 64-bit mode is on."
        )
