"""Whether the moments jump as the parameters move, or change otherwise than JAX says."""

from collections.abc import Callable

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.criteria.choose import Problem
from jaxgmm.core.moments.switches import Switch

_REACHES = (0.05, 1.0, 30.0, 1000.0)  # of the stretches around the start, in each parameter's size
_LOCAL_REACHES = (0.05, 1.0)
_BEHIND = 0.731  # of a reach: so no point of a stretch is the start, where a kink often lies
_HALVINGS = 36  # by then even a steep smooth function is straight
_NEGLIGIBLE = 1e-6  # of a moment's largest value: the least gap that counts, far above rounding
_LOOK_BACK = 8  # halvings, over which a jump's gap stays, a kink's shrinks and a pole's grows
_SAME_GAP = 2.0  # as a ratio
_OFF_START = 0.01  # in each parameter's size, since slopes often vanish at a start of zeros
_STEPS = (1e-4, 1e-3, 1e-2, 1e-6)  # one may be too short for a solver, and another too long
_SAME_SLOPE = 0.01  # relative, over all rows and moments
_ROUNDING = 1e-8  # of the moments, for a step of a parameter's own size: no effect at all
_MOST_CHECKED = 30  # parameters


def may_jump(problem: Problem, direction: Array, is_local: bool) -> bool:
    """A step in the program is taken at its word. A choice between pieces is tried for a gap."""
    switch = problem.evaluator.program.switch()
    if switch != Switch.CHOICE:
        return switch == Switch.STEP

    def scores_at(distance: float) -> Array:
        return problem.evaluator.scores(problem.bounds.clip(problem.start + distance * direction))

    reaches = _LOCAL_REACHES if is_local else _REACHES
    return any(_has_gap(scores_at, -_BEHIND * reach, reach) for reach in reaches)


def false_slopes(problem: Problem, direction: Array) -> list[int]:
    """The parameters whose derivative near the start misses the change over every step."""
    evaluator = problem.evaluator
    centre = problem.bounds.clip(problem.start + _OFF_START * direction)
    *slopes, scores = evaluator.columns(centre)
    xp = namespace(scores)
    scale = xp.linalg.norm(scores, axis=-1, keepdims=True)
    scale = xp.where(scale > 0, scale, 1.0)

    def misses(index: int, length: float) -> bool:
        step = length * direction * (np.arange(len(centre)) == index)
        ahead, behind = problem.bounds.clip(centre + np.array([step, -step]))
        change = (evaluator.scores(ahead) - evaluator.scores(behind)) / scale
        expected = (ahead - behind)[index] * slopes[index] / scale
        gap, *sizes = (
            float(xp.linalg.norm(part)) for part in (change - expected, change, expected)
        )
        return bool(gap > _SAME_SLOPE * max(sizes) + _ROUNDING * length)

    indices = np.unique(np.linspace(0, len(centre) - 1, _MOST_CHECKED).astype(int)).tolist()
    return [index for index in indices if all(misses(index, length) for length in _STEPS)]


def _has_gap(scores_at: Callable[[float], Array], left: float, right: float) -> bool:
    """Keep the half in which some row's moment is furthest from a line, and see if that lasts."""
    points = [scores_at(at) for at in (left, (left + right) / 2, right)]  # (d, n) each
    scale = np.max([_largest(scores) for scores in points], 0)
    scale = np.where(scale > 0, scale, 1.0)

    def gap(three: list[Array]) -> float:
        return float((_largest(three[0] - 2 * three[1] + three[2]) / scale).max())

    gaps = []
    for _ in range(_HALVINGS):
        middle = (left + right) / 2
        lower = [points[0], scores_at((left + middle) / 2), points[1]]
        upper = [points[1], scores_at((middle + right) / 2), points[2]]
        lower_gap = gap(lower)
        upper_gap = gap(upper)
        if lower_gap > upper_gap:
            points, right = lower, middle
        else:
            points, left = upper, middle
        gaps.append(max(lower_gap, upper_gap))
        if gaps[-1] < _NEGLIGIBLE:
            return False
    return 1 / _SAME_GAP < gaps[-1] / gaps[-1 - _LOOK_BACK] < _SAME_GAP


def _largest(series: Array) -> Array:
    """For each moment, among the rows where it is finite."""
    xp = namespace(series)
    return np.asarray(xp.where(xp.isfinite(series), xp.abs(series), 0.0).max(-1))
