"""The global minimum over one affine parameter, whose values and infinity form a circle."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace
from jaxgmm.core.backend.linalg import unrolled_quadratic_form
from jaxgmm.core.backend.shared import UNROLL
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, SUCCESS
from jaxgmm.core.newton import Solution
from jaxgmm.core.reduced import Reduced
from jaxgmm.core.search import finite_or_inf, lowest

# (a reduction of two columns, c) -> the sorted angles in (-π/2, π/2] at which Q may equal c
Crossings: TypeAlias = Callable[[Reduced, float], Array]

_POINTS, _STARTS = 62, 3
_STEP = 1e-4  # of the central differences; in whitened angles the error is near 1e-9


class _State(NamedTuple):
    angle: Array
    low: Array
    high: Array
    value: Array
    done: Array
    count: Array


def circle_values(reduced: Reduced, angles: Array) -> Array:
    """Q at a = (sin, cos) of each angle (batch, points)."""
    xp = namespace(angles, reduced.total)
    return _values(reduced, xp.sin(angles), xp.cos(angles))


def _values(reduced: Reduced, sin: Array, cos: Array) -> Array:
    xp, (total, variance) = namespace(sin, reduced.total), reduced
    if total.shape[-1] > UNROLL or (xp is np and sin.size < 400):
        return reduced.values(xp.stack([sin, cos], -1))
    sin_sin, sin_cos, cos_cos = sin * sin, sin * cos, cos * cos

    def entry(i: int, j: int) -> Array:
        block = variance[:, :, :, i, j, None]
        mixed = block[:, 0, 1] + block[:, 1, 0]
        return sin_sin * block[:, 0, 0] + sin_cos * mixed + cos_cos * block[:, 1, 1]

    def element(i: int) -> Array:
        return sin * total[:, 0, i, None] + cos * total[:, 1, i, None]

    return unrolled_quadratic_form(entry, element, total.shape[-1])


def minimize_on_circle(
    reduced: Reduced, arc: tuple[Array, Array] | None, crossings: Crossings | None = None
) -> Solution:
    """The lowest dips (batch, starts), as angles within `arc` or anywhere.

    With `crossings`, the lowest value is proved global: Q must not cross a level just under it.
    """
    xp, batch = namespace(reduced.total), len(reduced.total)
    # One more point at each end gives every point two neighbours.
    steps = np.arange(-1, _POINTS + 1)[None]
    if arc is None:
        grid = (steps - _POINTS // 2 + 0.25) * np.pi / _POINTS
        scan = _values(reduced, np.sin(grid), np.cos(grid))
        first, spacing = xp.full((batch, 1), grid[0, 1]), xp.full((batch, 1), np.pi / _POINTS)
        low, high = first - np.inf, first + np.inf
    else:
        low, high = arc[0][:, None], arc[1][:, None]
        first, spacing = low, (high - low) / (_POINTS - 1)
        scan = circle_values(reduced, low + spacing * steps.clip(0, _POINTS - 1))
    scan = finite_or_inf(scan)
    if xp is np:
        nearby = np.minimum(scan[:, :-2], scan[:, 2:])
    else:  # XLA would fuse slices with the scan, which then runs three times and unvectorised
        nearby = jax.lax.reduce_window(scan, np.inf, jax.lax.min, (1, 3), (1, 1), "VALID")
    places, found = lowest(xp.where(scan[:, 1:-1] <= nearby, scan[:, 1:-1], np.inf), _STARTS)
    angles = xp.minimum(first + spacing * xp.where(found, places, places[:, :1]), high)
    bracket = xp.maximum(angles - spacing, low), xp.minimum(angles + spacing, high)
    solution = _polish(reduced, angles, *bracket)
    if crossings is not None:
        for row in range(batch):
            one = Solution(*(part[row] for part in solution))
            _certify(reduced.take([row]), one, low[row, 0], high[row, 0], crossings)
    return solution


def _polish(reduced: Reduced, angles: Array, low: Array, high: Array) -> Solution:
    """Newton steps on central differences, kept inside a shrinking bracket.

    Values alone are used because their unrolled form compiles quickly and runs in tens of
    nanoseconds, which the unrolled derivatives do not.
    """
    xp, starts = namespace(angles), angles.shape[-1]
    turn = np.repeat([-_STEP, 0.0, _STEP], starts)[None]

    def step(state: _State) -> _State:
        sin, cos = xp.tile(xp.sin(state.angle), (1, 3)), xp.tile(xp.cos(state.angle), (1, 3))
        values = _values(reduced, sin + cos * np.tan(turn), cos - sin * np.tan(turn))
        left, value, right = xp.split(finite_or_inf(values), 3, -1)
        slope, curvature = (right - left) / (2 * _STEP), (right + left - 2 * value) / _STEP**2
        low = xp.where(slope < 0, state.angle, state.low)
        high = xp.where(slope < 0, state.high, state.angle)
        trial = state.angle - slope / curvature
        inside = (curvature > 0) & (trial >= low) & (trial <= high)
        close = inside & (abs(trial - state.angle) < 1e-6)
        flat = abs(right - left) <= 1e-14 * value
        stay = state.done | flat & ~close | ~xp.isfinite(value)
        angle = xp.where(stay, state.angle, xp.where(inside, trial, (low + high) / 2))
        gain = xp.where(close, slope**2 / (2 * curvature), 0.0)
        value = xp.where(state.done, state.value, xp.maximum(value - gain, 0.0))
        return _State(angle, low, high, value, stay | close | (high - low < 1e-9), state.count + 1)

    state = _State(angles, low, high, angles * 0, xp.zeros(angles.shape, bool), xp.zeros((), int))
    state = backend_of(xp.zeros(())).while_loop(
        lambda s: ~s.done.all() & (s.count < 60), step, state
    )
    status = xp.where(state.done, SUCCESS, NOT_CONVERGED)
    return Solution(state.angle, state.value, xp.where(state.value < np.inf, status, NOT_FINITE))


def _certify(
    reduced: Reduced, found: Solution, low: float, high: float, crossings: Crossings
) -> None:
    """Replace the highest of `found`, in place, for as long as a lower dip exists."""
    for _ in range(reduced.total.shape[-1] + 5):
        level = found.value.min() * (1 - 1e-8) - 1e-9
        if not 0 < level < np.inf:
            return
        ends = crossings(Reduced(reduced.total[0], reduced.variance[0]), level)
        if not len(ends):
            return
        ends = np.clip(np.r_[ends[-1] - np.pi, ends, ends[0] + np.pi], low, high)
        middles = (ends[1:] + ends[:-1]) / 2
        values = finite_or_inf(circle_values(reduced, middles[None])[0])
        k = values.argmin()
        if values[k] >= level:
            return
        lower = _polish(reduced, *(np.array([[x]]) for x in (middles[k], ends[k], ends[k + 1])))
        worst = found.value.argmax()
        new = [part[0, 0] for part in lower]
        for part, entry in zip(
            found, new if new[1] <= values[k] else (middles[k], values[k], SUCCESS), strict=True
        ):
            part[worst] = entry
