"""Newton's method in a compiled batch on a CPU, where each problem takes its starts in turn.

Side by side, every start would take as many steps as the slowest of the whole batch, even one that
is absent. In turn, a problem pays only for its own steps, and a later start stops as soon as it is
bound for the lowest minimum so far.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.errors import NOT_FINITE
from jaxgmm.core.solvers.descent import Descent, NewtonState, Rival, where
from jaxgmm.core.solvers.solution import Derivatives, Solution


class _Queue(NamedTuple):
    state: NewtonState  # (problems,), of the start in hand
    turn: Array  # (problems,): its place among the problem's starts; their count after the last
    leader: Rival  # the lowest that has finished
    found: Solution  # (problems, starts)


def in_turn(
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
