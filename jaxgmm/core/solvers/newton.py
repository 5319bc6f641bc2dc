"""Damped Newton steps for a batch of starts at once.

The decrement, g'H⁻¹g, is twice the gain that a full step promises. For a function on the χ² scale
it is also about the squared distance to the minimum in standard errors.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, namespace, transpose
from jaxgmm.core.backend.linalg import apply, rescaled
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, SUCCESS
from jaxgmm.core.solvers.rivals import is_too_slow, joins_a_rival, trails
from jaxgmm.core.solvers.secant import Memory, NoMemory
from jaxgmm.core.solvers.solution import Derivatives, Solution
from jaxgmm.core.solvers.tolerance import Precision, Tolerance

# (points, which rows of the batch they are) -> the function's derivatives there
Objective: TypeAlias = Callable[[Array, Array], Derivatives]

EXACT = Tolerance(relative=1e-16, absolute=1e-24)  # a decrement with nothing left to gain
ROUGH = Tolerance(relative=1e-2, absolute=1e-24)  # one that has found the right well
_CONVERGED = Tolerance(relative=1e-7, absolute=1e-7)  # one that no printed digit depends on
_ROUNDING = Tolerance(relative=1e-9, absolute=1e-18)  # one whose gain can be lost in the noise
_NO_WORSE = Tolerance(relative=1e-13)  # a rise this small is noise, and the step is taken

_GROWTH = 3  # of the trust region after a step that is taken
_SHRINKAGE = 4  # and after one that is not
_LARGEST_RADIUS = 1e30  # keeps the radius from overflowing
_SMALLEST_RADIUS = 1e-13  # a shorter step moves nothing
_FLAT = 1e-13  # the least eigenvalue of a Hessian with a unit diagonal that is not rounding
_TINY = 1e-290  # a curvature or a radius that can still be divided by


class _Step(NamedTuple):
    move: Array  # (batch, p)
    length: Array  # in the trust region's metric
    decrement: Array


class _State(NamedTuple):
    point: Array  # (batch, p): the best so far
    local: Derivatives  # there
    memory: NoMemory | Memory
    trial: Array  # the point to try next
    radius: Array
    length: Array  # of the step to `trial`
    decrement: Array
    done: Array
    number: Array  # of steps taken


def newton(
    objective: Objective,
    starts: Array,
    lower: Array | float = -np.inf,
    upper: Array | float = np.inf,
    *,
    on_sphere: bool = False,
    steps: int = 200,
    precision: Precision = EXACT,
    rivals: int = 1,
    learns: bool = False,
    boldness: float = 1.0,
) -> Solution:
    """Minimise from each row of `starts` (batch, p), within bounds or on the unit sphere.

    A point where anything is not finite is a failed step, so such regions are stepped around, and
    a start that is NaN is skipped. Steps are measured against the Hessian's diagonal, so the
    parameters' units never matter. Each `rivals` consecutive starts compete, and one that crawls
    too slowly to win is given up.

    With `learns`, the objective is a sum of squares whose Hessian lacks a part, which is learnt
    from the steps. Such steps are costly, so a start that is bound for a lower rival's well is
    dropped, and comes back with an infinite value. `boldness` widens the first trust region.
    """
    backend = backend_of(starts)
    xp = backend.xp

    def step(state: _State) -> _State:
        tried = backend.on_active_rows(
            lambda rows: objective(state.trial[rows], rows), ~state.done, state.local
        )
        taken = ~state.done & _is_no_worse(tried, state.local.value)
        point = _where(taken, state.trial, state.point)
        local = Derivatives(*map(_where, [taken] * 3, tried, state.local))
        radius = _next_radius(state, taken, local.value, boldness)
        memory = state.memory.after(state.trial - state.point, state.local, tried, state.done)
        model = memory.completed(local)
        memory = memory.with_units(_units(model, on_sphere), local.value / state.local.value, taken)

        pushes_down = (point <= lower) & (local.gradient > 0)
        pushes_up = (point >= upper) & (local.gradient < 0)
        ahead = _damped_step(model, memory.units, pushes_down | pushes_up, radius)
        trial = xp.clip(point + ahead.move, lower, upper)
        if on_sphere:
            trial = trial / xp.linalg.norm(trial, axis=-1, keepdims=True)

        improved = local.value < state.local.value
        stalled = ~improved & _ROUNDING.covers(ahead.decrement, scale=local.value)
        arrived = precision.covers(ahead.decrement, scale=local.value)
        stuck = ~xp.isfinite(local.value) | (radius < _SMALLEST_RADIUS)
        beaten = taken & is_too_slow(state.local.value, local.value, state.number, steps, rivals)
        done = state.done | stalled | arrived | stuck | beaten
        if learns and rivals > 1 and backend.possibly((~done).any()):
            follows = ~state.done & joins_a_rival(point, trial, model, rivals)
            has_converged = _CONVERGED.covers(ahead.decrement, scale=local.value)
            done |= follows | (has_converged & trails(local.value, local.value, rivals))
            local = local._replace(value=xp.where(follows, np.inf, local.value))
        return _State(
            point=point,
            local=local,
            memory=memory,
            trial=trial,
            radius=radius,
            length=ahead.length,
            decrement=ahead.decrement,
            done=done,
            number=state.number + 1,
        )

    def running(state: _State) -> Array:
        return ~state.done.all() & (state.number < steps)

    end = backend.while_loop(running, step, _initial(starts, learns))
    value = end.local.value
    is_near = _CONVERGED.covers(end.decrement, scale=value)
    is_near |= precision.covers(end.decrement, scale=value)
    status = xp.where(is_near, SUCCESS, NOT_CONVERGED)
    return Solution(end.point, value, xp.where(xp.isfinite(value), status, NOT_FINITE))


def _initial(starts: Array, learns: bool) -> _State:
    xp = namespace(starts)
    batch, size = starts.shape
    ones = xp.ones(batch)
    unknown = Derivatives(ones * np.inf, xp.zeros((batch, size)), xp.zeros((batch, size, size)))
    return _State(
        point=starts,
        local=unknown,
        memory=Memory(unknown.gradient, unknown.hessian) if learns else NoMemory(unknown.gradient),
        trial=starts,
        radius=ones,
        length=ones,
        decrement=ones,
        done=~xp.isfinite(starts).all(-1),
        number=xp.zeros((), int),
    )


def _where(rows: Array, chosen: Array, other: Array) -> Array:
    mask = rows.reshape(-1, *(1,) * (chosen.ndim - 1))
    return namespace(mask).where(mask, chosen, other)


def _is_no_worse(tried: Derivatives, value: Array) -> Array:
    everything = tried.value + tried.gradient.sum(-1) + tried.hessian.sum((-1, -2))
    return namespace(value).isfinite(everything) & (tried.value <= value + _NO_WORSE.at(value))


def _next_radius(state: _State, taken: Array, value: Array, boldness: float) -> Array:
    xp = namespace(value)
    grown = xp.minimum(_GROWTH * state.radius, _LARGEST_RADIUS)
    radius = xp.where(taken, grown, state.length / _SHRINKAGE)
    # A sum of squares is at most its root away from its minimum.
    return xp.where(state.number == 0, boldness * (1 + xp.sqrt(xp.abs(value))), radius)


def _units(local: Derivatives, on_sphere: bool) -> Array:
    xp = namespace(local.gradient)
    curvature = xp.abs(diagonal(local.hessian))
    if on_sphere:
        curvature = xp.broadcast_to(curvature.max(-1, keepdims=True), curvature.shape)
    return xp.where(curvature > 0, curvature, local.gradient**2)


def _damped_step(local: Derivatives, curvature: Array, pinned: Array, radius: Array) -> _Step:
    xp = namespace(local.gradient)
    moves = ~pinned & (curvature > _TINY)
    scale = xp.where(moves, 1 / xp.sqrt(xp.where(moves, curvature, 1.0)), 0.0)

    eigenvalues, axes = _eigen(rescaled(local.hessian, scale))
    slopes = apply(transpose(axes), local.gradient * scale)
    # Absolute eigenvalues turn a concave direction into a descent.
    eigenvalues = xp.maximum(xp.abs(eigenvalues), _FLAT)
    damping = xp.linalg.norm(slopes, axis=-1) / xp.maximum(radius, _TINY)
    move = -slopes / xp.maximum(eigenvalues, damping[:, None])
    return _Step(
        move=apply(axes, move) * scale,
        length=xp.linalg.norm(move, axis=-1),
        decrement=(slopes**2 / eigenvalues).sum(-1),
    )


def _eigen(matrices: Array) -> tuple[Array, Array]:
    xp = namespace(matrices)
    if matrices.shape[-1] == 1:  # spares a batch its LAPACK calls
        return matrices[:, 0], xp.ones_like(matrices)
    return xp.linalg.eigh(matrices)
