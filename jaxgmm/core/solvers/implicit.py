"""Derivatives of a solution from the conditions that it meets, not from the solver's steps.

If x solves conditions(x, inputs) = 0, the implicit function theorem gives its derivative in the
inputs. So autodiff never goes through a search's loops.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import pseudo_inverse
from jaxgmm.core.solvers.solution import Bounds

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")


Scalar = Callable[[Array], Array]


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
        moved = -pseudo_inverse(slope) @ push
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


def reversible(function: Scalar, at: Array) -> Scalar:
    """The same function of a vector like `at`, in a form that jax.grad can go through."""
    try:
        jax.eval_shape(jax.grad(function), at)
    except ValueError:  # as for a while_loop
        return _by_forward_mode(function)
    return function


def _by_forward_mode(function: Scalar) -> Scalar:
    wrapped = jax.custom_jvp(lambda point: function(point))

    @wrapped.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        axes = jnp.eye(len(primals[0]))
        values, gradient = jax.vmap(lambda axis: jax.jvp(function, primals, (axis,)))(axes)
        return values[0], gradient @ tangents[0]

    return wrapped


def with_no_derivatives(solve: Callable[[Any], Any], inputs: Any) -> Any:
    """solve(inputs), with a derivative of NaN in every input."""
    source = sum(leaf.sum() for leaf in jax.tree.leaves(inputs) if leaf.dtype.kind == "f")

    def marked(output: Array) -> Array:
        is_float = output.dtype.kind == "f"
        return without_derivative(output, jnp.full(output.shape, source)) if is_float else output

    return jax.tree.map(marked, solve(jax.lax.stop_gradient(inputs)))
