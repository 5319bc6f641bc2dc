"""One damped Newton step, for a batch of starts at once.

The decrement, g'H⁻¹g, is twice the gain that a full step promises. For a function on the χ² scale
it is also about the squared distance to the minimum in standard errors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, diagonal, namespace, transpose
from jaxgmm.core.backend.linalg import apply, rescaled
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, SUCCESS
from jaxgmm.core.solvers.rivals import is_too_slow, joins_a_rival, trails
from jaxgmm.core.solvers.secant import Memory, NoMemory
from jaxgmm.core.solvers.solution import Derivatives, Solution
from jaxgmm.core.solvers.tolerance import Precision, Tolerance

_CONVERGED = Tolerance(relative=1e-7, absolute=1e-7)  # one that no printed digit depends on
_ROUNDING = Tolerance(relative=1e-9, absolute=1e-18)  # one whose gain can be lost in the noise
_NO_WORSE = Tolerance(relative=1e-13)  # a rise this small is noise, and the step is taken

_GROWTH = 3  # of the trust region after a step that is taken
_SHRINKAGE = 4  # and after one that is not
_LARGEST_RADIUS = 1e30  # keeps the radius from overflowing
_SMALLEST_RADIUS = 1e-13  # a shorter step moves nothing
_FLAT = 1e-13  # the least eigenvalue of a Hessian with a unit diagonal that is not rounding
_TINY = 1e-290  # a curvature or a radius that can still be divided by


class _DampedStep(NamedTuple):
    move: Array  # (batch, p)
    length: Array  # in the trust region's metric
    decrement: Array


class NewtonState(NamedTuple):
    point: Array  # (batch, p): the best so far
    local: Derivatives  # there
    memory: NoMemory | Memory
    trial: Array  # the point to try next
    radius: Array
    length: Array  # of the step to `trial`
    decrement: Array
    gain: Array  # of the last step, or NaN if that was not taken
    done: Array
    number: Array  # of steps tried


class Rival(NamedTuple):
    """What competing starts see of one another."""

    point: Array
    trial: Array
    value: Array
    hessian: Array
    decrement: Array
    gain: Array
    number: Array

    @classmethod
    def of(cls, state: NewtonState) -> "Rival":
        value, _, hessian = state.memory.completed(state.local)
        return cls(
            state.point, state.trial, value, hessian, state.decrement, state.gain, state.number
        )


@dataclass(frozen=True, eq=False)
class Descent:
    """The settings of `newton`. A bound has a row for each start, or one for all."""

    lower: Array
    upper: Array
    on_sphere: bool
    steps: int
    precision: Precision
    learns: bool
    boldness: float

    def initial(self, starts: Array) -> NewtonState:
        xp = namespace(starts)
        batch, size = starts.shape
        ones = xp.ones(batch)
        unknown = Derivatives(ones * np.inf, xp.zeros((batch, size)), xp.zeros((batch, size, size)))
        units = unknown.gradient
        return NewtonState(
            point=starts,
            local=unknown,
            memory=Memory(units, unknown.hessian) if self.learns else NoMemory(units),
            trial=starts,
            radius=ones,
            length=ones,
            decrement=ones,
            gain=ones * np.nan,
            done=~xp.isfinite(starts).all(-1),
            number=xp.zeros(batch, int),
        )

    def advanced(self, state: NewtonState, tried: Derivatives, rows: Array | slice) -> NewtonState:
        """After the trial point was `tried`, for these rows of the starts."""
        xp = namespace(tried.value)
        lower, upper = (side if len(side) == 1 else side[rows] for side in (self.lower, self.upper))
        taken = ~state.done & _is_no_worse(tried, state.local.value)
        point = where(taken, state.trial, state.point)
        local = Derivatives(*map(where, [taken] * 3, tried, state.local))
        radius = _next_radius(state, taken, local.value, self.boldness)
        memory = state.memory.after(state.trial - state.point, state.local, tried, state.done)
        model = memory.completed(local)
        units = _units(model, self.on_sphere)
        memory = memory.with_units(units, local.value / state.local.value, taken)

        pushes_down = (point <= lower) & (local.gradient > 0)
        pushes_up = (point >= upper) & (local.gradient < 0)
        ahead = _damped_step(model, memory.units, pushes_down | pushes_up, radius)
        trial = xp.clip(point + ahead.move, lower, upper)
        if self.on_sphere:
            trial = trial / xp.linalg.norm(trial, axis=-1, keepdims=True)

        improved = local.value < state.local.value
        stalled = ~improved & _ROUNDING.covers(ahead.decrement, scale=local.value)
        arrived = self.precision.covers(ahead.decrement, scale=local.value)
        stuck = ~xp.isfinite(local.value) | (radius < _SMALLEST_RADIUS)
        return NewtonState(
            point=point,
            local=local,
            memory=memory,
            trial=trial,
            radius=radius,
            length=ahead.length,
            decrement=ahead.decrement,
            gain=xp.where(taken, state.local.value - local.value, np.nan),
            done=state.done | stalled | arrived | stuck,
            number=state.number + 1,
        )

    def compared(self, starts: Rival, rivals: int) -> tuple[Array, Array]:
        """Which starts cannot win among their `rivals`, and which are bound for another's well."""
        beaten = is_too_slow(starts.gain, starts.value, starts.number, self.steps, rivals)
        if not self.learns:
            return beaten, namespace(beaten).zeros_like(beaten)
        has_converged = _CONVERGED.covers(starts.decrement, scale=starts.value)
        beaten |= has_converged & trails(starts.value, starts.value, rivals)
        return beaten, joins_a_rival(
            starts.point, starts.trial, starts.value, starts.hessian, rivals
        )

    def stopped(self, state: NewtonState, beaten: Array, follows: Array) -> NewtonState:
        """One that follows another comes back with an infinite value."""
        follows &= ~state.done
        value = namespace(follows).where(follows, np.inf, state.local.value)
        return state._replace(
            local=state.local._replace(value=value), done=state.done | beaten | follows
        )

    def solution(self, state: NewtonState) -> Solution:
        xp = namespace(state.point)
        value = state.local.value
        is_near = _CONVERGED.covers(state.decrement, scale=value)
        is_near |= self.precision.covers(state.decrement, scale=value)
        status = xp.where(is_near, SUCCESS, NOT_CONVERGED)
        return Solution(state.point, value, xp.where(xp.isfinite(value), status, NOT_FINITE))


def where(rows: Array, chosen: Array, other: Array) -> Array:
    """For a mask over the leading axes."""
    mask = rows.reshape(*rows.shape, *(1,) * (other.ndim - rows.ndim))
    return namespace(mask).where(mask, chosen, other)


def _is_no_worse(tried: Derivatives, value: Array) -> Array:
    everything = tried.value + tried.gradient.sum(-1) + tried.hessian.sum((-1, -2))
    return namespace(value).isfinite(everything) & (tried.value <= value + _NO_WORSE.at(value))


def _next_radius(state: NewtonState, taken: Array, value: Array, boldness: float) -> Array:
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


def _damped_step(local: Derivatives, curvature: Array, pinned: Array, radius: Array) -> _DampedStep:
    xp = namespace(local.gradient)
    moves = ~pinned & (curvature > _TINY)
    scale = xp.where(moves, 1 / xp.sqrt(xp.where(moves, curvature, 1.0)), 0.0)

    eigenvalues, axes = _eigen(rescaled(local.hessian, scale))
    slopes = apply(transpose(axes), local.gradient * scale)
    # Absolute eigenvalues turn a concave direction into a descent.
    eigenvalues = xp.maximum(xp.abs(eigenvalues), _FLAT)
    damping = xp.linalg.norm(slopes, axis=-1) / xp.maximum(radius, _TINY)
    move = -slopes / xp.maximum(eigenvalues, damping[:, None])
    return _DampedStep(
        move=apply(axes, move) * scale,
        length=xp.linalg.norm(move, axis=-1),
        decrement=(slopes**2 / eigenvalues).sum(-1),
    )


def _eigen(matrices: Array) -> tuple[Array, Array]:
    xp = namespace(matrices)
    if matrices.shape[-1] == 1:  # spares a batch its LAPACK calls
        return matrices[:, 0], xp.ones_like(matrices)
    return xp.linalg.eigh(matrices)
