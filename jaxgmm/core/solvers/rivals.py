"""When a start need not go on, given the others that compete with it.

A batch holds groups of `rivals` consecutive starts, and only the lowest of a group matters.
"""

from jaxgmm.core.backend import Array, namespace

_PATIENCE = 20  # steps before a start can be given up for being slow
_LEAD = 1e-3  # by which a rival must be out of a start's reach
# Squared distances from a rival, on the value's scale, at which a start has joined it.
_NEAR = 0.25
_NEAR_SHARE = 0.1  # of the rival's value, which under a fixed weight may have any scale
_LEFT_OF_WAY = 0.1  # of the distance before the step; so a start that is merely on a flat goes on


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
