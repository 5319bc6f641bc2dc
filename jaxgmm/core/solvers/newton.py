"""Newton's method with a trust region, from a batch of starts at once.

The decrement, g'H⁻¹g, is twice the gain that a full step promises. For a function on the χ² scale
it is also about the squared distance to the minimum in standard errors, so it decides convergence.

Where the Hessian lacks a part, the steps measure it, by Dennis, Gay and Welsch's (1981) update. As
in Fletcher and Xu (1987), that part is dropped while the known one alone makes fast progress.

A batch holds groups of `rivals` consecutive starts, and only the lowest of a group matters. So a
start is given up once it cannot win. In a compiled batch on a CPU each group takes its starts in
turn, since side by side every start would take as many steps as the slowest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, namespace, transpose
from jaxgmm.core.backend.arrays import SINGULAR, outer
from jaxgmm.core.backend.linalg import apply, rescaled
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, SUCCESS
from jaxgmm.core.solvers.solution import Derivatives, Precision, Solution, Tolerance

# The least share of its curvature, beside the value's, that a parameter keeps at each step. One
# whose effect fades would otherwise take ever longer steps, and be lost where it has none.
_KEPT = 0.5
_FAST = 0.2  # a share of the value; a step that changes it by more was too long to measure with
_SHORTEST = 1e-20  # a squared length on the value's scale, at which a difference is rounding
_ALIGNED = 0.05  # the least cosine between a step and the change in the gradient

_STALLED = Tolerance(relative=1e-9, absolute=1e-18)  # a decrement whose gain is lost in the noise
_NO_WORSE = Tolerance(relative=1e-13)  # a rise this small is noise, and the step is taken

_GROWTH = 3  # of the trust region after a step that is taken
_SHRINKAGE = 4  # and after one that is not
_LARGEST_RADIUS = 1e30  # keeps the radius from overflowing
_SMALLEST_RADIUS = 1e-13  # a shorter step moves nothing
_SMALLEST_DIVISOR = 1e-290  # a curvature or a radius that can still be divided by

_PATIENCE = 20  # steps before a start can be given up for being slow
_LEAD = 1e-3  # by which a rival must be out of a start's reach
# Squared distances from a rival, on the value's scale, at which a start has joined it.
_NEAR = 0.25
_NEAR_SHARE = 0.1  # of the rival's value, which under a fixed weight may have any scale
_LEFT_OF_WAY = 0.1  # of the distance before the step; so a start that is merely on a flat goes on

# (points, which rows of the batch they are) -> the function's derivatives there
Objective: TypeAlias = Callable[[Array, Array], Derivatives]

EXACT = Tolerance(relative=1e-16, absolute=1e-24)  # a decrement with nothing left to gain
CONVERGED = Tolerance(relative=1e-7, absolute=1e-7)  # one that no printed digit depends on
ROUGH = Tolerance(relative=1e-2, absolute=1e-24)  # one that has found the right minimum


# Learning the rest of the Hessian


class NoMemory(NamedTuple):
    """For a solver whose Hessian is exact."""

    units: Array  # (batch, p): the curvatures against which steps are measured

    def after(self, step: Array, before: Derivatives, tried: Derivatives, done: Array) -> Self:
        return self

    def completed(self, local: Derivatives) -> Derivatives:
        return local

    def with_units(self, units: Array, ratio: Array, taken: Array) -> Self:
        return self._replace(units=units)


class Memory(NamedTuple):
    """What a solver keeps from its earlier steps."""

    units: Array
    rest: Array  # (batch, p, p): what the Hessian lacks, as far as that is known

    def after(self, step: Array, before: Derivatives, tried: Derivatives, done: Array) -> Self:
        """A step that is refused has measured the curvature too."""
        backend = backend_of(step)
        measures = ~done & backend.xp.isfinite(before.value)
        if not backend.possibly(measures.any()):
            return self
        rest = _learnt(self.rest, step, before, tried)
        return self._replace(rest=backend.xp.where(measures[:, None, None], rest, self.rest))

    def completed(self, local: Derivatives) -> Derivatives:
        return local._replace(hessian=local.hessian + self.rest)

    def with_units(self, units: Array, ratio: Array, taken: Array) -> Self:
        """`ratio` is of the value after a step that is `taken` to that before."""
        xp = namespace(units)
        kept = xp.where(taken, _KEPT * ratio, 1.0)
        return self._replace(units=xp.fmax(units, self.units * kept[:, None]))


@dataclass
class WarmStart:
    """For descents near earlier ones. `newton` sets out with this `rest`, and leaves its own."""

    rest: Array  # (batch, p, p), as in `Memory`


def _learnt(rest: Array, step: Array, before: Derivatives, after: Derivatives) -> Array:
    """The unknown part (batch, p, p), updated by a step (batch, p) between two points."""
    xp = namespace(rest, step)
    known = (before.hessian + after.hessian) / 2
    change = after.gradient - before.gradient
    unexplained = change - apply(known, step)

    # What was learnt elsewhere may be far too large here.
    expected = (step * apply(rest, step)).sum(-1)
    measured = (step * unexplained).sum(-1)
    is_stale = abs(expected) > abs(measured)
    shrunk = rest * xp.where(is_stale, abs(measured / expected), 1.0)[:, None, None]

    # Any axis would fit the step. The gradient's change does so best, if it points along the step.
    units = xp.abs(diagonal(known)) + xp.abs(diagonal(shrunk))
    length = (units * step**2).sum(-1)
    size = xp.where(units > 0, change**2 / units, 0.0).sum(-1)
    is_aligned = (change * step).sum(-1) > _ALIGNED * xp.sqrt(length * size)
    axis = xp.where(is_aligned[:, None], change, units * step)
    axis = axis / (axis * step).sum(-1, keepdims=True)
    error = unexplained - apply(shrunk, step)
    half = error[:, :, None] * axis[:, None, :]
    updated = shrunk + half + transpose(half) - (error * step).sum(-1)[:, None, None] * outer(axis)

    gain = before.value - after.value
    is_usable = xp.isfinite(updated).all((1, 2)) & (length > _SHORTEST * before.value)
    is_usable &= xp.abs(gain) <= _FAST * before.value
    updated = xp.where(is_usable[:, None, None], updated, rest)
    return xp.where((gain > _FAST * before.value)[:, None, None], 0.0, updated)


# One step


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

    def initial(self, starts: Array, warm: WarmStart | None = None) -> NewtonState:
        xp = namespace(starts)
        batch, size = starts.shape
        ones = xp.ones(batch)
        unknown = Derivatives(ones * np.inf, xp.zeros((batch, size)), xp.zeros((batch, size, size)))
        units = unknown.gradient
        rest = unknown.hessian if warm is None else warm.rest
        return NewtonState(
            point=starts,
            local=unknown,
            memory=Memory(units, rest) if self.learns else NoMemory(units),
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
        stalled = ~improved & _STALLED.covers(ahead.decrement, scale=local.value)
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
        """Which starts cannot win among their `rivals`, and which are bound for another's end."""
        beaten = is_too_slow(starts.gain, starts.value, starts.number, self.steps, rivals)
        if not self.learns:
            return beaten, namespace(beaten).zeros_like(beaten)
        has_converged = CONVERGED.covers(starts.decrement, scale=starts.value)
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
        is_near = CONVERGED.covers(state.decrement, scale=value)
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
    moves = ~pinned & (curvature > _SMALLEST_DIVISOR)
    scale = xp.where(moves, 1 / xp.sqrt(xp.where(moves, curvature, 1.0)), 0.0)

    eigenvalues, axes = _eigen(rescaled(local.hessian, scale))
    slopes = apply(transpose(axes), local.gradient * scale)
    # Absolute eigenvalues turn a concave direction into a descent.
    eigenvalues = xp.maximum(xp.abs(eigenvalues), SINGULAR)
    damping = xp.linalg.norm(slopes, axis=-1) / xp.maximum(radius, _SMALLEST_DIVISOR)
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


# When a start need not go on


def trails(reachable: Array, values: Array, rivals: int) -> Array:
    """Whether what a start can reach is above where one of its rivals already is."""
    leaders = namespace(values).repeat(values.reshape(-1, rivals).min(1), rivals)
    return reachable > leaders + _LEAD


def is_too_slow(gain: Array, values: Array, taken: Array, most: int, rivals: int) -> Array:
    """Whether at its present pace it would still trail when `most` steps are taken."""
    reachable = values - gain * (most - taken)
    return (taken >= _PATIENCE) & trails(reachable, values, rivals)


def joins_a_rival(point: Array, trial: Array, value: Array, hessian: Array, rivals: int) -> Array:
    """Whether a start's next step covers most of the way to a lower rival's, and ends near it."""
    xp = namespace(point)
    size = point.shape[-1]
    values = value.reshape(-1, rivals)
    hessians = hessian.reshape(-1, rivals, size, size)
    targets = trial.reshape(-1, 1, rivals, size)

    def distances(points: Array) -> Array:
        """(batch, start, rival), by the stricter of the two Hessians."""
        gaps = points.reshape(-1, rivals, 1, size) - targets
        by_start = ((gaps @ hessians) * gaps).sum(-1)
        gaps = gaps.swapaxes(1, 2)
        by_rival = ((gaps @ hessians) * gaps).sum(-1).swapaxes(1, 2)
        return xp.maximum(abs(by_start), abs(by_rival)) / 2

    near = xp.minimum(_NEAR, _NEAR_SHARE * values)[:, None]
    is_bound_there = distances(trial) <= xp.minimum(near, _LEFT_OF_WAY * distances(point))
    is_lower = values[:, None] < values[:, :, None]
    return (is_bound_there & is_lower).any(-1).ravel()


# The method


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
    warm: WarmStart | None = None,
) -> Solution:
    """Minimise from each row of `starts` (batch, p), within bounds or on the unit sphere.

    A point where anything is not finite is a failed step, so such regions are stepped around, and
    a start that is NaN is skipped. Steps are measured against the Hessian's diagonal, so the
    parameters' units never matter. Each `rivals` consecutive starts compete, and one that crawls
    too slowly to win is given up.

    With `learns`, the objective is a sum of squares whose Hessian lacks a part, which is learnt
    from the steps. Such steps are costly, so a start that is bound for a lower rival's minimum is
    dropped, and comes back with an infinite value. `boldness` widens the first trust region.
    """
    backend = backend_of(starts)
    low, high = map(backend.xp.atleast_2d, (lower, upper))
    descent = Descent(low, high, on_sphere, steps, precision, learns, boldness)
    if rivals > 1 and backend.pays_for_idle_rows:
        return _in_queue(objective, starts.reshape(-1, rivals, starts.shape[1]), descent)

    def step(state: NewtonState) -> NewtonState:
        rows = backend.active_rows(~state.done)
        tried = backend.with_rows(state.local, rows, objective(state.trial[rows], rows))
        state = descent.advanced(state, tried, slice(None))
        if rivals == 1 or backend.surely(backend.xp.all(state.done)):
            return state
        return descent.stopped(state, *descent.compared(Rival.of(state), rivals))

    def running(state: NewtonState) -> Array:
        return ~state.done.all() & (state.number[0] < steps)

    end = backend.while_loop(running, step, descent.initial(starts, warm))
    if warm is not None and isinstance(end.memory, Memory):
        warm.rest = end.memory.rest
    return descent.solution(end)


# Starts in turn, in a compiled batch


class _Queue(NamedTuple):
    state: NewtonState  # (problems,), of the start in hand
    turn: Array  # (problems,): its place among the problem's starts; their count after the last
    leader: Rival  # the lowest that has finished
    found: Solution  # (problems, starts)


def _in_queue(
    objective: Callable[[Array, Array], Derivatives], starts: Array, descent: Descent
) -> Solution:
    """From starts (problems, rivals, p), of which those that are NaN are passed over."""
    starts = jnp.asarray(starts)
    problems, rivals, _ = starts.shape
    indices = jnp.arange(rivals)[None]
    is_present = jnp.isfinite(starts).all(-1)

    def next_after(turn: Array) -> Array:
        return jnp.where(is_present & (indices > turn[:, None]), indices, rivals).min(1)

    def rows_at(turn: Array) -> Array:
        return jnp.arange(problems) * rivals + jnp.minimum(turn, rivals - 1)

    def state_at(turn: Array) -> NewtonState:
        return descent.initial(starts.reshape(problems * rivals, -1)[rows_at(turn)])

    def step(queue: _Queue) -> _Queue:
        rows = rows_at(queue.turn)
        state = descent.advanced(queue.state, objective(queue.state.trial, rows), rows)
        pairs = jax.tree.map(_interleaved, Rival.of(state), queue.leader)
        verdicts = descent.compared(pairs, rivals=2)
        state = descent.stopped(state, *(verdict[::2] for verdict in verdicts))

        ends = (state.done | (state.number >= descent.steps)) & (queue.turn < rivals)
        is_own = ends[:, None] & (indices == queue.turn[:, None])
        found = jax.tree.map(
            lambda new, old: where(is_own, new[:, None], old), descent.solution(state), queue.found
        )
        leads = ends & (state.local.value < queue.leader.value)
        resting = Rival.of(state._replace(trial=state.point))
        leader = jax.tree.map(lambda new, old: where(leads, new, old), resting, queue.leader)
        turn = jnp.where(ends, next_after(queue.turn), queue.turn)
        state = jax.tree.map(lambda new, old: where(ends, new, old), state_at(turn), state)
        return _Queue(state, turn, leader, found)

    first = next_after(jnp.full(problems, -1))
    unknown = jnp.full((problems, rivals), np.inf)
    absent = Solution(starts, unknown, jnp.full((problems, rivals), NOT_FINITE, int))
    queue = _Queue(state_at(first), first, Rival.of(state_at(first)), absent)
    end = jax.lax.while_loop(lambda queue: (queue.turn < rivals).any(), step, queue)
    return Solution(*(part.reshape(-1, *part.shape[2:]) for part in end.found))


def _interleaved(own: Array, other: Array) -> Array:
    return jnp.stack([own, other], 1).reshape(-1, *own.shape[1:])
