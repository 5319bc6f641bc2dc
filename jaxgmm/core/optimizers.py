"""Local minimisation by an optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, diagonal, namespace
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, SUCCESS, InputError
from jaxgmm.core.newton import Solution
from jaxgmm.core.parameters import Bounds

_STEPS = 20_000


class _State(NamedTuple):
    x: Array
    inner: Any
    best: Array
    value: Array
    decrement: Array
    idle: Array  # steps since the last improvement
    count: Array


def descend(
    criterion: Any, optimizer: Any, start: Array, root: Array, bounds: Bounds, rows: int
) -> Solution:
    """Minimise criterion.objective(θ, root) from `start`.

    The optimiser sees whitened parameters and a criterion of unit curvature, so that an ordinary
    learning rate suits a model in any units. Convergence is judged in standard errors.
    """
    import optax

    if not (
        callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))
    ):
        raise InputError(
            "optimizer must be an optax optimiser, such as optax.lbfgs() or optax.adam(0.01)."
        )
    optimizer = optax.with_extra_args_support(optimizer)

    def run(criterion: Any, start: Array, root: Array, bounds: Bounds) -> Solution:
        _, jacobian, variance = criterion.summary(start)
        weighted = (inverse_root(variance) if root is None else root) @ jacobian
        information = weighted.T @ weighted
        floor = jnp.where(diagonal(information) > 0, 1e-10 * diagonal(information), 1.0)
        whitener = inverse_root(information + jnp.diag(floor)) * rows**0.5

        def theta_of(x: Array) -> Array:
            return start + x @ whitener

        def loss(x: Array) -> Array:
            theta = theta_of(x)
            inside = jnp.where(theta < bounds.lower, bounds.lower, jnp.minimum(theta, bounds.upper))
            outside = ((theta - inside) / jnp.linalg.norm(whitener, axis=0)) ** 2
            value = criterion.objective(inside, root) / (2 * rows) + outside.sum() / 2
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        def step(state: _State) -> _State:
            value, gradient = jax.value_and_grad(loss)(state.x)
            better = value < state.value
            best = jnp.where(better, state.x, state.best)
            decrement = jnp.where(better, rows * gradient @ gradient, state.decrement)
            updates, inner = optimizer.update(
                gradient, state.inner, state.x, value=value, grad=gradient, value_fn=loss
            )
            x = optax.apply_updates(state.x, updates)
            idle = jnp.where(better, 0, state.idle + 1)
            return _State(
                x, inner, best, jnp.minimum(value, state.value), decrement, idle, state.count + 1
            )

        def running(state: _State) -> Array:
            patience = jnp.where(state.decrement < 1e-9, 20, 1000)
            return (state.decrement > 1e-15) & (state.idle < patience) & (state.count < _STEPS)

        origin, far, zero = (
            jnp.zeros_like(start),
            jnp.asarray(np.float64(np.inf)),
            jnp.zeros((), int),
        )
        end = jax.lax.while_loop(
            running, step, _State(origin, optimizer.init(origin), origin, far, far, zero, zero)
        )
        theta = jnp.clip(theta_of(end.best), *bounds)
        value, gradient = jax.value_and_grad(criterion.objective)(theta, root)
        near = 1e-5 * jnp.linalg.norm(whitener, axis=0) / rows**0.5
        pinned = jnp.where(gradient > 0, theta - bounds.lower, bounds.upper - theta) <= near
        theta = jnp.where(pinned, jnp.where(gradient > 0, bounds.lower, bounds.upper), theta)
        decrement = ((whitener @ jnp.where(pinned, 0.0, gradient)) ** 2).sum() / (4 * rows)
        status = jnp.where(decrement < 1e-6, SUCCESS, NOT_CONVERGED)
        return Solution(theta, value, jnp.where(jnp.isfinite(value), status, NOT_FINITE))

    if namespace(start) is not np:
        return run(criterion, start, root, bounds)
    return Solution(*map(np.asarray, jax.jit(run)(criterion, start, root, bounds)))
