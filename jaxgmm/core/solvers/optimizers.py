"""Local minimisation by an optax optimiser.

The optimiser runs in one compiled loop, on whitened parameters, with a penalty beyond the bounds.
Its lowest point counts as converged if the gradient there promises no gain that matters.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, diagonal, namespace
from jaxgmm.core.backend.arrays import RIDGE
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.backend.runtime import refuse_after_fork
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, SUCCESS, InputError
from jaxgmm.core.solvers.implicit import reversible
from jaxgmm.core.solvers.solution import Bounds, Solution

_MOST_OPTAX_STEPS = 20_000
# Decrements, which are squared distances from the minimum in standard errors.
_FINAL_DECREMENT = 1e-15  # nothing is left to gain
_NEARLY_THERE = 1e-9  # a few idle steps now mean rounding error
_CONVERGED_DECREMENT = 1e-6  # no printed digit depends on the rest
_IDLE_STEPS = 1000  # without a gain before giving up, as momentum can overshoot for long
_IDLE_STEPS_NEARLY_THERE = 20
_NEAR_BOUND = 1e-5  # standard errors; an optimiser nears a bound without ever landing on it


class _OptaxState(NamedTuple):
    point: Array
    inner: Any  # the optimiser's own
    best: Array
    value: Array  # at `best`
    decrement: Array
    idle: Array  # steps since the last gain
    number: Array


def descend(
    optimizer: Any,
    objective: jax.tree_util.Partial,
    curvature: Array,
    start: Array,
    bounds: Bounds,
    n: int,
) -> Solution:
    """Minimise a function on the χ² scale, whose Hessian is about twice `curvature` (p, p).

    The optimiser sees whitened parameters and the function per row, which then has unit curvature.
    So an ordinary learning rate suits a model in any units and of any size.
    """
    import optax

    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise InputError(
            "optimizer must be an optax optimiser, such as optax.lbfgs() or optax.adam(0.01)."
        )
    refuse_after_fork()
    optimizer = optax.with_extra_args_support(optimizer)
    _check_can_be_driven(optimizer, len(start))
    run = functools.partial(_descend, optimizer, n)
    found = jax.jit(run)(objective, curvature, start, bounds)
    return Solution(*map(namespace(start).asarray, found))


def _check_can_be_driven(optimizer: Any, size: int) -> None:
    """Trace it on a plain function, so that any failure is the optimiser's own."""
    try:
        origin = jax.ShapeDtypeStruct((size,), float)
        jax.eval_shape(lambda at: _iterate(optimizer, lambda point: point @ point, at, 1), origin)
    except Exception as error:  # an optimiser may raise anything
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f"This optimizer cannot be used here ({type(error).__name__}: {reason}). It gets one "
            "vector of parameters, with `value`, `grad` and `value_fn`, and runs in a compiled "
            "loop. Use one such as optax.lbfgs() or optax.adam(0.01), or leave it out."
        ) from error


def _descend(
    optimizer: Any,
    n: int,
    objective: Callable[[Array], Array],
    curvature: Array,
    start: Array,
    bounds: Bounds,
) -> Solution:
    objective = reversible(objective, start)
    floor = jnp.where(diagonal(curvature) > 0, RIDGE * diagonal(curvature), 1.0)
    to_parameters = inverse_root(curvature + jnp.diag(floor)) * n**0.5
    units = jnp.linalg.norm(to_parameters, axis=0)

    def loss(point: Array) -> Array:
        theta = start + point @ to_parameters
        # Unlike clip, this keeps the whole gradient at a point that is on a lower bound.
        inside = jnp.where(theta < bounds.lower, bounds.lower, jnp.minimum(theta, bounds.upper))
        penalty = (((theta - inside) / units) ** 2).sum()
        value = (objective(inside) / n + penalty) / 2
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    best = _iterate(optimizer, loss, jnp.zeros_like(start), n)
    theta = bounds.clip(start + best @ to_parameters)
    value, gradient = jax.value_and_grad(objective)(theta)
    bound_ahead = jnp.where(gradient > 0, bounds.lower, bounds.upper)
    pinned = abs(theta - bound_ahead) <= _NEAR_BOUND * units / n**0.5
    decrement = ((to_parameters @ jnp.where(pinned, 0.0, gradient)) ** 2).sum() / (4 * n)
    status = jnp.where(decrement < _CONVERGED_DECREMENT, SUCCESS, NOT_CONVERGED)
    status = jnp.where(jnp.isfinite(value), status, NOT_FINITE)
    return Solution(jnp.where(pinned, bound_ahead, theta), value, status)


def _iterate(optimizer: Any, loss: Callable[[Array], Array], origin: Array, n: int) -> Array:
    """The lowest point that the optimiser visits."""
    import optax

    def step(state: _OptaxState) -> _OptaxState:
        value, gradient = jax.value_and_grad(loss)(state.point)
        gained = value < state.value
        updates, inner = optimizer.update(
            gradient, state.inner, state.point, value=value, grad=gradient, value_fn=loss
        )
        return _OptaxState(
            point=optax.apply_updates(state.point, updates),
            inner=inner,
            best=jnp.where(gained, state.point, state.best),
            value=jnp.minimum(value, state.value),
            decrement=jnp.where(gained, n * gradient @ gradient, state.decrement),
            idle=jnp.where(gained, 0, state.idle + 1),
            number=state.number + 1,
        )

    def running(state: _OptaxState) -> Array:
        nearly_there = state.decrement < _NEARLY_THERE
        patience = jnp.where(nearly_there, _IDLE_STEPS_NEARLY_THERE, _IDLE_STEPS)
        return (
            (state.decrement > _FINAL_DECREMENT)
            & (state.idle < patience)
            & (state.number < _MOST_OPTAX_STEPS)
        )

    unknown = jnp.asarray(np.float64(np.inf))
    zero = jnp.zeros((), int)
    start = _OptaxState(origin, optimizer.init(origin), origin, unknown, unknown, zero, zero)
    return jax.lax.while_loop(running, step, start).best
