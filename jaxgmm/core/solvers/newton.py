"""Newton's method, from a batch of starts."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxgmm.core.backend import Array, backend_of
from jaxgmm.core.solvers.descent import Descent, NewtonState, Rival
from jaxgmm.core.solvers.queue import in_turn
from jaxgmm.core.solvers.solution import Derivatives, Solution
from jaxgmm.core.solvers.tolerance import Precision, Tolerance

# (points, which rows of the batch they are) -> the function's derivatives there
Objective: TypeAlias = Callable[[Array, Array], Derivatives]

EXACT = Tolerance(relative=1e-16, absolute=1e-24)  # a decrement with nothing left to gain
ROUGH = Tolerance(relative=1e-2, absolute=1e-24)  # one that has found the right well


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
    low, high = map(backend.xp.atleast_2d, (lower, upper))
    descent = Descent(low, high, on_sphere, steps, precision, learns, boldness)
    if rivals > 1 and backend.pays_for_idle_rows:
        return in_turn(objective, starts.reshape(-1, rivals, starts.shape[1]), descent)

    def step(state: NewtonState) -> NewtonState:
        tried = backend.on_active_rows(
            lambda rows: objective(state.trial[rows], rows), ~state.done, state.local
        )
        state = descent.advanced(state, tried, slice(None))
        if rivals == 1 or backend.surely(backend.xp.all(state.done)):
            return state
        return descent.stopped(state, *descent.compared(Rival.of(state), rivals))

    def running(state: NewtonState) -> Array:
        return ~state.done.all() & (state.number[0] < steps)

    return descent.solution(backend.while_loop(running, step, descent.initial(starts)))
