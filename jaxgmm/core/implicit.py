"""Derivatives of a solution from the conditions that it meets, not from the solver's steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array


def implicit(
    solve: Callable[[Any], tuple[Array, Any, Array]],
    conditions: Callable[[Array, Any], Array],
    outputs: Callable[[Array, Any], Any],
    inputs: Any,
) -> tuple[Any, Array]:
    """The outputs and the status from `solve`, differentiable in `inputs`.

    `solve` returns x, outputs(x, inputs) and a status, where conditions(x, inputs) = 0. The last
    two functions are traced only if a derivative is asked for.
    """
    solved = jax.custom_jvp(solve)

    @solved.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        x, result, status = solved(*primals)
        slope = jax.jacfwd(conditions)(x, *primals)
        push = jax.jvp(lambda given: conditions(x, given), primals, tangents)[1]
        size = abs(jnp.diagonal(slope))
        scale = jnp.where(size > 0, 1 / jnp.sqrt(jnp.where(size > 0, size, 1.0)), 0.0)
        inverse = jnp.linalg.pinv(slope * scale[:, None] * scale[None], rtol=1e-13)
        moved = -scale * (inverse @ (scale * push))
        change = jax.jvp(outputs, (x, *primals), (moved, *tangents))[1]
        return (x, result, status), (moved, change, np.zeros(status.shape, jax.dtypes.float0))

    return solved(inputs)[1:]


def stationarity(gradient: Array, theta: Array, lower: Array, upper: Array) -> Array:
    """The conditions for a minimum within bounds: on a bound, that the parameter stays there."""
    held = jnp.where(theta <= lower, lower, jnp.where(theta >= upper, upper, 0.0))
    return jnp.where((theta <= lower) | (theta >= upper), theta - held, gradient)
