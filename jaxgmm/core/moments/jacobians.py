"""Forward derivatives of a user's function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgmm.core.backend import Array


def jacobian_of(function: Callable[[Array], Array], at: Array) -> Array:
    """(..., p) at a vector (p,). jax.jacfwd gives the same, but raises if a ref is in the way."""

    def along(axis: Array) -> Array:
        return jax.jvp(function, (at,), (axis,))[1]

    return jax.vmap(along, out_axes=-1)(jnp.eye(len(at)))
