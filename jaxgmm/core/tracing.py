"""The user's moment function, traced once into a program that takes its data as arguments."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, is_traced
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.moments import jaxprs
from jaxgmm.core.moments.fingerprint import fingerprint
from jaxgmm.core.moments.jaxprs import captured_arrays
from jaxgmm.core.moments.tracing import explain, trace_in_float64
from jaxgmm.core.parameters import Layout

_KEPT_PROGRAMS = 16
_programs: OrderedDict[Hashable, tuple["Program", list[Array]]] = OrderedDict()
_lock = threading.Lock()


class Sample(NamedTuple):
    """The arguments of a program."""

    consts: list[Array]  # what the function closes over
    columns: list[Array]  # the data that it reads


class Program:
    """A traced moment function. What is compiled from it is freed along with it."""

    def __init__(self, jaxpr: Any, layout: Layout, vectorized: bool) -> None:
        self.jaxpr, self.layout, self.vectorized = jaxpr, layout, vectorized
        self.moments: int = jaxpr.outvars[0].aval.shape[-1]
        self._inputs = [v.aval for v in jaxpr.invars[len(layout.shapes) :]]
        live = jaxprs.live_inputs(jaxpr, [True])[len(layout.shapes) :]
        self.used = [k for k, flag in enumerate(live) if flag]
        self.dtypes = [self._inputs[k].dtype for k in self.used]
        self._compiled: dict[Hashable, Any] = {}

    def degree(self, places: Sequence[int]) -> int:
        """How the moments depend on some parameters jointly: a level from `affinity`."""

        def analyse() -> int:
            marks = [int(np.isin(own, places).any()) for own in self.layout.places]
            return jaxprs.degrees(self.jaxpr, marks + [0] * len(self._inputs))[0]

        return self.compiled(("degree", *places), analyse)

    def scores(self, sample: Sample, theta: Array) -> Array:
        """The moments of all rows, d by n."""
        leaves = self.layout.leaves(theta)

        def evaluate(*columns: Array) -> Array:
            given = dict(zip(self.used, columns, strict=True))
            data = [
                given[k] if k in given else np.zeros(aval.shape, aval.dtype)
                for k, aval in enumerate(self._inputs)
            ]
            return jax.core.eval_jaxpr(self.jaxpr, sample.consts, *leaves, *data)[0]

        if self.vectorized:
            return evaluate(*sample.columns).T
        return jax.vmap(evaluate, out_axes=1)(*sample.columns)

    def compiled(self, key: Hashable, build: Callable[[], Any]) -> Any:
        if key not in self._compiled:
            self._compiled[key] = build()
        return self._compiled[key]


def trace(
    moments: Callable[[Any, Any], Any],
    layout: Layout,
    tree: Any,
    columns: Sequence[tuple[tuple[int, ...], Any]],
    vectorized: bool,
    unusable: Mapping[Any, InputError],
) -> tuple[Program, list[Array]]:
    """The program and its constants, for data with these full shapes and dtypes.

    `tree` is a tuple of column names or a pytree's structure. Integers and booleans are offered
    as floats, and as themselves only if the function needs that, as it does for an index.
    `unusable` has the error for each column that is withheld, as text is: a comparison of a
    traced stand-in with a string would quietly be false.
    """
    if not callable(moments):
        raise InputError("moments must be a function of the parameters and one row of data.")
    own = tuple((shape if vectorized else shape[1:], np.dtype(kind)) for shape, kind in columns)
    signature = (layout, tree, own, vectorized)
    with _lock:
        key = (fingerprint(moments), signature)
        if key in _programs:
            _programs.move_to_end(key)
            return _programs[key]

    def attempt(inputs: Sequence[tuple[tuple[int, ...], Any]]) -> Any:
        def flat(*arrays: Array) -> Array:
            theta, data = arrays[: len(layout.shapes)], arrays[len(layout.shapes) :]
            row = (
                dict(zip(tree, data, strict=True))
                if isinstance(tree, tuple)
                else tree.unflatten(data)
            )
            result = moments(layout.build(theta), row)
            return _as_moments(result, columns[0][0][0] if vectorized and columns else None)

        shapes = [(shape, float) for shape in layout.shapes] + list(inputs)
        return trace_in_float64(flat, *(jax.ShapeDtypeStruct(*entry) for entry in shapes))[0]

    floats = tuple((shape, np.dtype(float)) for shape, _ in own)
    try:
        try:
            closed = attempt(floats)
        except (TypeError, IndexError):
            if floats == own:
                raise
            closed = attempt(own)
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, KeyError) and error.args and error.args[0] in unusable:
            raise unusable[error.args[0]] from None
        names = tree if isinstance(tree, tuple) else getattr(tree.unflatten(own), "keys", tuple)()
        raise explain(error, "moment function", layout.names, tuple(names)) from error
    _check_precision(closed)
    found = Program(closed.jaxpr, layout, vectorized), [_constant(c) for c in closed.consts]
    if not found[0].used:
        raise InputError('The moment function reads no data. Take values from its row: row["x"].')
    # Taken afresh, since the trace itself may have changed a counter that the function keeps.
    mark = fingerprint(moments)
    if mark is not None and not is_traced(found[1]):
        with _lock:
            _programs[mark, signature] = found
            while len(_programs) > _KEPT_PROGRAMS:
                _programs.popitem(last=False)
    return found


def _as_moments(result: Any, rows: int | None) -> Array:
    try:
        if isinstance(result, list | tuple):
            result = jnp.stack([jnp.asarray(part) for part in result], -1)
        moments = jnp.asarray(result, float)
    except (TypeError, ValueError):
        raise InputError(
            f"The moment function returned a {type(result).__name__}. It must return one array "
            "of moments: join the parts with jnp.array or jnp.concatenate."
        ) from None
    lead = () if rows is None else (rows,)
    if moments.shape == lead:
        return moments[..., None]
    if moments.shape[:-1] != lead or not moments.size:
        wanted = (
            "a vector of moments for one row: flatten it with .ravel()"
            if rows is None
            else f"shape ({rows}, d), one row of moments for each row of data"
        )
        raise InputError(
            f"The moment function returned shape {moments.shape}. It must return {wanted}."
        )
    return moments


def _constant(value: Array) -> Array:
    if is_traced(value) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
        return value
    return np.array(value)  # a copy, so that a later change by the user cannot reach a model


def _check_precision(closed: Any) -> None:
    """Numbers such as 2 and 0.5 are exact in 32 bits. One that fills its last bits was rounded."""
    for array in captured_arrays(closed):
        if (
            not is_traced(array)
            and array.dtype == np.float32
            and (np.array(array).view(np.uint32) & 0xFF).any()
        ):
            warn(
                "The moment function uses a 32-bit array, which has only 7 digits. Make it with "
                "numpy.array: jnp.array gives 32 bits unless JAX's 64-bit mode is on."
            )
            return
