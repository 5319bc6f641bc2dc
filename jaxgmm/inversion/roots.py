"""Every stretch on which a function of one variable is at most zero."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxgmm.core.backend import Array

# points -> values and slopes; a value that is not finite counts as above zero
Function: TypeAlias = Callable[[Array], tuple[Array, Array]]

_CLOSE = 1e-7  # one more Newton step from here leaves about its square
_ROUNDS, _TURNING_ROUNDS, _TURNS = 40, 10, 8


class Samples(NamedTuple):
    x: Array
    value: Array
    slope: Array


def differenced(function: Callable[[Array], Array], step: float, high: float) -> Function:
    """Slopes for a function that has none, from differences that stay below `high`."""

    def evaluate(x: Array) -> tuple[Array, Array]:
        moved = np.where(x + step > high, -step, step)
        here, there = np.split(function(np.concatenate([x, x + moved])), 2)
        return here, (there - here) / moved

    return evaluate


def refine(function: Function, x: Array, resolution: float, budget: int = 1500) -> Samples:
    """Add points, a batch at a time, until each crossing and each turn towards zero is settled."""
    samples, new = Samples(*np.empty((3, 0))), np.unique(x)
    for count in range(_ROUNDS):
        value, slope = function(new)
        added = new, np.where(np.isfinite(value), value, np.inf), slope
        order = np.argsort(np.concatenate([samples.x, new]))
        samples = Samples(
            *(np.concatenate(pair)[order] for pair in zip(samples, added, strict=True))
        )
        new = np.setdiff1d(_next_points(samples, count, resolution), samples.x)
        if not len(new) or len(samples.x) > budget:
            break
    return samples


def _next_points(samples: Samples, count: int, resolution: float) -> Array:
    x, value, slope = samples
    width, f0, f1 = np.diff(x), value[:-1], value[1:]
    s0, s1 = slope[:-1] * width, slope[1:] * width
    # The cubic that matches both ends: f0 + s0 t + b t² + a t³.
    a, b = 2 * (f0 - f1) + s0 + s1, 3 * (f1 - f0) - 2 * s0 - s1
    side, nearest = np.where(f0 <= 0, -1.0, 1.0), np.minimum(abs(f0), abs(f1))
    crossing = (f0 <= 0) != (f1 <= 0)
    unsettled = (width > resolution) & (nearest > _CLOSE)

    turn = s0 / (-b - side * np.sqrt(b * b - 3 * a * s0))
    reach = np.maximum(abs(s0), abs(s1))
    turning = (
        ~crossing & (width > resolution) & (turn > 0) & (turn < 1) & (reach > 1e-7 * (1 + nearest))
    )
    # A narrow well shows little at its rim, so each turn gets a few looks before it is judged.
    turning &= (count < 2) | ((2 * reach > nearest) & unsettled)
    # Noisy slopes would suggest turns without end, so only the few nearest zero are followed.
    turns = np.flatnonzero(turning & (count < _TURNING_ROUNDS))
    turns = turns[np.argsort((nearest - reach)[turns])[: _TURNS * (3 if count < 2 else 1)]]
    points = [(x[:-1] + width * np.clip(turn, 0.05, 0.95))[turns]]

    for k in np.flatnonzero(crossing & unsettled):
        cubic = np.array([a[k], b[k], s0[k], f0[k]])
        roots = np.roots(cubic) if np.isfinite(cubic).all() else np.empty(0)
        inside = roots.real[(roots.imag == 0) & (roots.real > 0) & (roots.real < 1)]
        # Where the cubic is slow, as at a jump, cutting the bracket still ends the search.
        cuts = [0.25, 0.5, 0.75] if count >= 4 or not len(inside) else []
        points.append(x[k] + width[k] * np.concatenate([inside, cuts]))
    return np.concatenate(points)


def zeros(samples: Samples) -> Array:
    """Where the sign changes."""
    x, value, slope = samples
    left = np.flatnonzero((value[:-1] <= 0) != (value[1:] <= 0))
    near = left + (abs(value[left + 1]) < abs(value[left]))
    # A crossing that was not settled is put at its rejected side, so that no piece shrinks.
    near = np.where(abs(value[near]) <= _CLOSE, near, left + (value[left] <= 0))
    step = np.where(abs(value[near]) <= _CLOSE, value[near] / slope[near], 0.0)
    return np.clip(x[near] - np.nan_to_num(step, posinf=0, neginf=0), x[left], x[left + 1])


def stretches(samples: Samples) -> list[tuple[float, float]]:
    first, last = samples.x[:1][samples.value[:1] <= 0], samples.x[-1:][samples.value[-1:] <= 0]
    pieces: list[tuple[float, float]] = []
    for a, b in np.concatenate([first, zeros(samples), last]).reshape(-1, 2):
        # Two unsettled crossings around one rejected point meet there.
        pieces.append((pieces.pop()[0] if pieces and pieces[-1][1] >= a else a, b))
    return pieces
