"""One step on each of many small quadratic models, 2 g's + s'H s, within limits.

The batch lies along the last axis, so H is (m, m, batch) and g is (m, batch). Elimination on whole
rows of the batch is several times as fast as a call of LAPACK for each model.
"""

import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace
from jaxgmm.core.backend.arrays import RIDGE

_MOST_RESOLVES = 3  # of a step that leaves its limits


def regular(curvature: Array) -> Array:
    extra = namespace(curvature).where(curvature > 0, RIDGE * curvature, 1.0)
    return curvature + extra * np.eye(len(curvature))[..., None]


def held_step(curvature: Array, gradient: Array, is_held: Array, moves: Array) -> Array:
    """The lowest among the steps whose held entries are as in `moves`."""
    xp = namespace(curvature, gradient, is_held)
    identity = np.eye(len(gradient))[..., None]
    rows = xp.where(is_held[:, None], identity, curvature)
    system = xp.concatenate([rows, xp.where(is_held, moves, -gradient)[:, None]], 1)
    for k in range(len(gradient)):  # Gauss-Jordan, which leaves one column fewer each time
        pivot = system[k, 1:] / system[k, :1]
        system = system[:, 1:] - (system[:, :1] - identity[:, k, None]) * pivot[None]
    return xp.where(is_held, moves, system[:, 0])


def step_within(curvature: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """About the lowest between some limits, by holding the entries that push against theirs."""
    backend = backend_of(curvature, gradient)
    xp = backend.xp
    is_held = xp.zeros(gradient.shape, bool)
    step = held_step(curvature, gradient, is_held, gradient)
    for _ in range(min(len(gradient) - 1, _MOST_RESOLVES)):
        slope = gradient + (curvature * step[None]).sum(1)
        still_pushes = is_held & xp.where(step <= lower, slope > 0, slope < 0)
        before, is_held = is_held, (step < lower) | (step > upper) | still_pushes
        if backend.surely((is_held == before).all()):
            break
        step = held_step(curvature, gradient, is_held, xp.clip(step, lower, upper))
    return xp.clip(step, lower, upper)


def gain_of(curvature: Array, gradient: Array, step: Array) -> Array:
    """How far a step lowers the model, or zero if it does not."""
    xp = namespace(curvature, gradient)
    gain = -((2 * gradient + (curvature * step[None]).sum(1)) * step).sum(0)
    return xp.where((gain > 0) & xp.isfinite(gain), gain, 0.0)
