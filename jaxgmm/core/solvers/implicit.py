"""Derivatives of a solution from the conditions that it meets, not from the solver's steps."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import pseudo_inverse
from jaxgmm.core.solvers.bounds import Bounds
from jaxgmm.core.solvers.gradients import reversible

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")

_FLAT = 1e-13  # a direction this weakly held by the conditions is taken not to move


def implicit(
    solve: Callable[[Inputs], tuple[Array, Outputs, Array]],
    conditions: Callable[[Array, Inputs], Array],
    outputs: Callable[[Array, Inputs], Outputs],
    inputs: Inputs,
) -> tuple[Outputs, Array]:
    """The outputs and the status from `solve`, differentiable in `inputs`.

    `solve` returns x, outputs(x, inputs) and a status, where conditions(x, inputs) = 0. The other
    two functions are traced only if a derivative is asked for.
    """
    solved = jax.custom_jvp(solve)

    @solved.defjvp
    def derivative(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Any, Any]:
        x, result, status = solved(*primals)
        slope = jax.jacfwd(conditions)(x, *primals)
        _, push = jax.jvp(lambda given: conditions(x, given), primals, tangents)
        moved = -pseudo_inverse(slope, _FLAT) @ push
        _, change = jax.jvp(outputs, (x, *primals), (moved, *tangents))
        no_change = np.zeros(status.shape, jax.dtypes.float0)
        return (x, result, status), (moved, change, no_change)

    _, result, status = solved(inputs)
    return result, status


def stationarity(objective: Callable[[Array], Array], theta: Array, bounds: Bounds) -> Array:
    """The conditions for a minimum within bounds: on a bound, that the parameter stays there."""
    held_at = jnp.where(theta >= bounds.upper, bounds.upper, 0.0)
    held_at = jnp.where(theta <= bounds.lower, bounds.lower, held_at)
    gradient = jax.grad(reversible(objective, theta))(theta)
    return jnp.where(bounds.reached_by(theta), theta - held_at, gradient)


@jax.custom_jvp
def without_derivative(value: Array, source: Array) -> Array:
    """`value`, whose derivative is NaN, and not a silent zero, in whatever moves `source`."""
    return value


@without_derivative.defjvp
def _unknown_derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return primals[0], tangents[1] * jnp.nan
