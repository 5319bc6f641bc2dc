"""A user's function of the named parameters, with its derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.errors import InputError
from jaxgmm.core.moments import jaxprs
from jaxgmm.core.moments.tracing import explain, trace_in_float64
from jaxgmm.core.parameters import Layout


class Function:
    """Traced once. `places` are the parameters that it reads, and `size` counts its values."""

    def __init__(self, function: Callable[[Any], Any], layout: Layout) -> None:
        if not callable(function):
            example = f"lambda theta: theta[{layout.names[0]!r}] - 1"
            raise InputError(f"Expected a function of the parameters, such as {example}.")

        def flat(*leaves: Array) -> Array:
            parts = jax.tree.leaves(function(layout.build(leaves)))
            return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])

        shapes = [jax.ShapeDtypeStruct(shape, float) for shape in layout.shapes]
        try:
            self._closed = trace_in_float64(flat, *shapes)[0]
        except Exception as error:
            raise explain(error, "function of the parameters", layout.names) from error
        live = jaxprs.live_inputs(self._closed.jaxpr, [True])
        self.places = [
            int(k) for own, read in zip(layout.places, live, strict=True) if read for k in own
        ]
        if not self.places:
            raise InputError(
                "The function does not depend on any parameter. Read one, as in theta['name']."
            )
        self.layout, self.size = layout, int(self._closed.out_avals[0].shape[0])

    def _at(self, read: Array) -> Array:
        theta = jnp.zeros(self.layout.size).at[np.array(self.places)].set(read)
        return jax.core.eval_jaxpr(
            self._closed.jaxpr, self._closed.consts, *self.layout.leaves(theta)
        )[0]

    def linearized(self, theta: Array) -> tuple[Array, Array]:
        """The values, and their Jacobian in `places`."""
        value, jacobian = jax.jit(lambda x: (self._at(x), jax.jacfwd(self._at)(x)))(
            theta[self.places]
        )
        return np.asarray(value), np.asarray(jacobian)

    def smooth(self, within: np.ndarray) -> Callable[[Array], tuple[Array, Array, Array]]:
        """Value, gradient and Hessian of a scalar, for points whose entries `within` it reads."""

        def scalar(point: Array) -> Array:
            return self._at(point[within])[0]

        run = jax.jit(
            lambda x: (scalar(x), jax.jacfwd(scalar)(x), jax.jacfwd(jax.jacfwd(scalar))(x))
        )

        def evaluate(points: Array) -> tuple[Array, Array, Array]:
            value, gradient, hessian = (
                np.array(part) for part in zip(*map(run, points), strict=True)
            )
            return value, gradient, hessian

        return evaluate
