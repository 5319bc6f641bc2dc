"""A user's function of the named parameters, with its derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.errors import InputError
from jaxgmm.core.moments.constants import plain
from jaxgmm.core.moments.integers import Inspector, raise_for
from jaxgmm.core.moments.jacobians import jacobian_of
from jaxgmm.core.moments.jaxprs import live_inputs
from jaxgmm.core.moments.keys import derivative_key
from jaxgmm.core.moments.nesting import with_constants_as_inputs
from jaxgmm.core.moments.parameters import Layout
from jaxgmm.core.moments.recent import Recent
from jaxgmm.core.moments.sources import NONE, own_sources
from jaxgmm.core.moments.tracing import afresh, explain, trace_in_float64
from jaxgmm.core.solvers.solution import Derivatives

_linearizers: Recent[Callable[..., Any]] = Recent(8)


class ParameterFunction:
    """Traced once. `indices` are the parameters that it reads, and `size` counts its values."""

    def __init__(self, function: Callable[[Any], Any], layout: Layout) -> None:
        if not callable(function):
            example = f"lambda theta: theta[{layout.names[0]!r}] - 1"
            raise InputError(f"Expected a function of the parameters, such as {example}.")

        def flat(*leaves: Array) -> Array:
            parts = jax.tree.leaves(function(layout.seen(leaves)))
            return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])

        shapes = [jax.ShapeDtypeStruct(shape, float) for shape in layout.shapes]
        try:
            self._closed, output = trace_in_float64(flat, *shapes)
        except Exception as error:
            raise explain(error, "function of the parameters", layout.seen_names) from error
        is_read = live_inputs(self._closed.jaxpr, [True])
        self.indices = np.flatnonzero(np.repeat(is_read, [len(own) for own in layout.indices]))
        if not len(self.indices):
            raise InputError(
                "The function does not depend on any parameter. Read one, as in theta['name']."
            )
        self.size: int = output.shape[0]
        self._layout = layout
        self._jaxpr = with_constants_as_inputs(self._closed)
        self._check_indexes()

    def _check_indexes(self) -> None:
        inspector = Inspector(known=NONE)
        sources = own_sources(len(self._layout.shapes))
        if inspector.finds_any(self._closed, sources):
            leaves = self._layout.leaves(np.zeros(self._layout.size))
            readings = inspector.read(self._closed, sources, leaves)
            raise_for(readings, "function of the parameters", columns={})

    def _at(self, read: Array) -> Array:
        return _value(self._jaxpr, self._layout, self.indices, self._closed.consts, read)

    def linearized(self, theta: Array) -> tuple[np.ndarray, np.ndarray]:
        """The values (size,), and their Jacobian (size, places). A loop over fits compiles once."""
        layout = self._layout.bare
        at = functools.partial(_value, self._jaxpr, layout, self.indices)

        def build() -> Callable[..., Any]:
            def both(consts: list[Array], read: Array) -> tuple[Array, Array]:
                return at(consts, read), jacobian_of(functools.partial(at, consts), read)

            return jax.jit(both)

        with afresh():
            key = derivative_key(self._jaxpr)
        run = _linearizers.get((key, layout), build) if key.is_complete else build()
        value, jacobian = run(list(map(plain, self._closed.consts)), theta[self.indices])
        return np.asarray(value), np.asarray(jacobian)

    def derivatives(self, within: Indices) -> Callable[[Array], Derivatives]:
        """For a single value, at points (batch, m) whose entries `within` are those it reads."""

        def scalar(point: Array) -> Array:
            return self._at(point[within])[0]

        gradient = functools.partial(jacobian_of, scalar)
        run = jax.jit(lambda point: (scalar(point), gradient(point), jacobian_of(gradient, point)))

        def evaluate(points: Array) -> Derivatives:
            # One point at a time, so that one compile serves every batch.
            each = [run(point) for point in points]
            return Derivatives(*map(np.array, zip(*each, strict=True)))

        return evaluate


def _value(jaxpr: Any, layout: Layout, indices: Indices, consts: Any, read: Array) -> Array:
    theta = jnp.zeros(layout.size).at[indices].set(read)
    return jax.core.eval_jaxpr(jaxpr, [], *consts, *layout.leaves(theta))[0]
