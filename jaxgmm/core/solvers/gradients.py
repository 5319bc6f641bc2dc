"""Gradients of a function that JAX may be able to differentiate in forward mode alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgmm.core.backend import Array

Scalar = Callable[[Array], Array]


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
