"""Damped Newton steps with exact derivatives, for a batch of starts at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, namespace, transpose
from jaxgmm.core.backend.linalg import apply
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, SUCCESS

# (points, which rows of the batch they are) -> values, gradients and Hessians
Derivatives: TypeAlias = Callable[[Array, Array], tuple[Array, Array, Array]]


class Solution(NamedTuple):
    params: Array
    value: Array
    status: Array


class _State(NamedTuple):
    x: Array
    value: Array
    trial: Array
    gradient: Array
    hessian: Array
    radius: Array
    length: Array  # of the step to `trial`, in the trust region's metric
    decrement: Array
    done: Array
    count: Array


def newton(
    derivatives: Derivatives,
    starts: Array,
    lower: Array = -np.inf,
    upper: Array = np.inf,
    *,
    on_sphere: bool = False,
    steps: int = 200,
    enough: float = 0.0,
    group: int = 1,
) -> Solution:
    """Minimise from each row of `starts`, within bounds or on the unit sphere.

    A point where anything is not finite is a failed step, so such regions are stepped around.
    Steps are measured against the Hessian's diagonal, so the parameters' units never matter.
    A decrement of `enough` ends the search early, for a caller that wants only a rough place.
    Each `group` consecutive starts compete, and one that crawls too slowly to win is given up.
    """
    xp, (batch, size) = namespace(starts), starts.shape

    def evaluate(state: _State) -> tuple[Array, ...]:
        if xp is not np or not state.done.any():
            return derivatives(state.trial, xp.arange(batch))
        rows = np.flatnonzero(~state.done)
        full = state.value.copy(), state.gradient.copy(), state.hessian.copy()
        for whole, part in zip(full, derivatives(state.trial[rows], rows), strict=True):
            whole[rows] = part
        return full

    def step(state: _State) -> _State:
        value, gradient, hessian = evaluate(state)
        finite = xp.isfinite(value + gradient.sum(-1) + hessian.sum((-1, -2)))
        better = finite & ~state.done & (value <= state.value + 1e-13 * abs(state.value))
        x = xp.where(better[:, None], state.trial, state.x)
        value = xp.where(better, value, state.value)
        gradient = xp.where(better[:, None], gradient, state.gradient)
        hessian = xp.where(better[:, None, None], hessian, state.hessian)
        radius = xp.where(better, xp.minimum(3 * state.radius, 1e30), state.length / 4)
        radius = xp.where(state.count == 0, 1 + xp.sqrt(abs(value)), radius)

        pinned = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
        move, length, decrement = _direction(gradient, hessian, pinned, radius, on_sphere)
        trial = xp.clip(x + move, lower, upper)
        if on_sphere:
            trial = trial / xp.linalg.norm(trial, axis=-1, keepdims=True)
        # Once the promised gain is small, a step that gains nothing has met rounding error.
        stalled = ~(value < state.value) & (decrement <= 1e-9 * abs(value) + 1e-18)
        done = state.done | ~xp.isfinite(value) | stalled | (radius < 1e-13)
        done = done | (decrement <= max(1e-16, enough) * abs(value) + 1e-24)
        gain = xp.where(better & (state.count >= 20), state.value - value, np.inf)
        leader = xp.repeat(value.reshape(-1, group).min(1), group)
        done = done | (value - gain * (steps - state.count) > leader + 1e-3)
        return _State(
            x, value, trial, gradient, hessian, radius, length, decrement, done, state.count + 1
        )

    ones, zeros = xp.ones(batch), xp.zeros((batch, size))
    skipped = ~xp.isfinite(starts).all(-1)
    state = _State(
        starts,
        ones * np.inf,
        starts,
        zeros,
        xp.zeros((batch, size, size)),
        ones,
        ones,
        ones,
        skipped,
        xp.zeros((), int),
    )
    state = backend_of(xp.zeros(())).while_loop(
        lambda s: ~s.done.all() & (s.count < steps), step, state
    )
    status = xp.where(is_converged(state.value, state.decrement), SUCCESS, NOT_CONVERGED)
    return Solution(state.x, state.value, xp.where(xp.isfinite(state.value), status, NOT_FINITE))


def is_converged(value: Array, decrement: Array) -> Array:
    """On the criterion's χ² scale, the decrement is the squared distance in standard errors."""
    return decrement <= 1e-7 * (1 + abs(value))


def _direction(
    gradient: Array, hessian: Array, pinned: Array, radius: Array, on_sphere: bool
) -> tuple[Array, Array, Array]:
    xp = namespace(gradient)
    curvature = abs(diagonal(hessian))
    if on_sphere:
        curvature = xp.broadcast_to(curvature.max(-1, keepdims=True), curvature.shape)
    curvature = xp.where(curvature > 0, curvature, gradient**2)
    usable = ~pinned & (curvature > 1e-290)
    scale = xp.where(usable, 1 / xp.sqrt(xp.where(usable, curvature, 1.0)), 0.0)
    scaled = hessian * scale[:, :, None] * scale[:, None, :]
    if gradient.shape[-1] == 1:
        values, vectors = scaled[:, 0], xp.ones_like(scaled)
    else:
        values, vectors = xp.linalg.eigh(scaled)
    slopes = apply(transpose(vectors), gradient * scale)
    # Absolute eigenvalues turn a concave direction into a descent.
    values = xp.maximum(abs(values), 1e-13)
    damping = xp.linalg.norm(slopes, axis=-1) / xp.maximum(radius, 1e-300)
    move = -slopes / xp.maximum(values, damping[:, None])
    decrement = (slopes**2 / values).sum(-1)
    return apply(vectors, move) * scale, xp.linalg.norm(move, axis=-1), decrement
