"""Least squares without derivatives, for residuals that jump or come from a black box.

A staircase of many small steps is nearly smooth from a distance. So each round evaluates a cloud of
points around the best one so far, regresses the residuals on the points, and tries Gauss-Newton
steps along the fitted slopes. The next cloud is shaped so that the residuals vary alike along each
of its axes, which lays it along any narrow valley. That variation, its `level`, falls from round to
round, and the last clouds are a random search among the lowest steps.

The residuals must be in standard errors, so that a level means the same in every problem.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace, transpose
from jaxgmm.core.backend.linalg import apply, product
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, SUCCESS
from jaxgmm.core.solvers.quadratic import step_within
from jaxgmm.core.solvers.solution import Bounds, Solution, finite_or_inf

# Points (batch, count, m) and the numbers of their starts (batch,) -> residuals (batch, count, d)
Residuals: TypeAlias = Callable[[Array, Array], Array]

SMOOTHING = 2.0  # the level at which slopes are measured, and from which a search falls
_LAST_LEVEL = 0.04
_COOLING = 0.6  # of the level, in a round that gains little
_MOST_CLOUDS = 80
_FIRST_SPREAD = 0.01  # of each parameter's range
_STRETCHES = (1 / 8, 3.0)  # the least and the most of an axis in one round
_FITS = 3.0  # a cloud that needs a larger stretch has not told yet whether its level can gain
_STEP_LENGTHS = np.array([1.0, 4.0, 16.0, 1e3])  # at most, in the cloud's spreads
_SURELY_BEATEN = 4.0  # above a rival, besides what a search at its level may yet gain

_FULL_STRETCHES = 8  # rounds, after which they are halved, since a noisy slope can make them cycle
_MOST_SETTLING = 30
_LEAST_GRADIENT = 1e-9


class SearchRange(NamedTuple):
    """Where m parameters may go."""

    limits: Bounds
    widths: Array  # (m,): between the limits, or of plausible values where those are infinite

    @property
    def widest(self) -> Array:
        """Of a cloud's axis, in each parameter."""
        room = self.limits.upper - self.limits.lower
        return namespace(room).minimum(room / 4, 1e4 * self.widths)


class _Measured(NamedTuple):
    points: Array  # (batch, count, m)
    residuals: Array  # (batch, count, d)
    slopes: Array  # (batch, m, d), along the cloud's axes


class _CloudState(NamedTuple):
    """Each has a row for each start."""

    point: Array
    residuals: Array  # there
    value: Array
    axes: Array  # (batch, m, m): the cloud's, one in each row
    level: Array


def least_squares(
    residuals: Residuals, starts: Array, within: SearchRange, count: int, rivals: int = 1
) -> Solution:
    """Minimise from each row of starts (batch, m), with so many points in a round.

    A start that is NaN is skipped. Each `rivals` consecutive starts compete, and one that cannot
    win stops at a rough minimum.
    """
    backend = backend_of(starts)
    xp = backend.xp
    is_given = xp.isfinite(starts).all(1)
    anywhere = within.limits.clip(xp.zeros(starts.shape))
    starts = xp.where(is_given[:, None], starts, anywhere)
    at_starts = residuals(starts[:, None], xp.arange(len(starts)))[:, 0]
    values = xp.where(is_given, _squares(at_starts), np.inf)
    level = xp.full(len(starts), SMOOTHING)
    first = _CloudState(starts, at_starts, values, _first_axes(len(starts), within), level)

    def has_arrived(search: _CloudState) -> Array:
        # A high value is as rough as it is high, and decides no test.
        value = xp.where(xp.isfinite(search.value), search.value, 0.0)
        leaders = xp.where(is_given, search.value, np.inf).reshape(-1, rivals).min(1)
        floor = xp.repeat(leaders, rivals)
        hope = _SURELY_BEATEN + search.level * (4 * search.level + xp.sqrt(value))
        is_beaten = (search.level < SMOOTHING / 2) & (search.value > floor + hope)
        return (search.level < _LAST_LEVEL * xp.sqrt(1 + value / 10)) | is_beaten | ~is_given

    def step(state: tuple[_CloudState, Array]) -> tuple[_CloudState, Array]:
        search, number = state
        offsets = xp.asarray(_offsets(count, starts.shape[1]))[number]
        rows = backend.active_rows(~has_arrived(search))
        active = _CloudState(*(part[rows] for part in search))
        advanced = _round(lambda points: residuals(points, rows), active, offsets, within)
        return backend.with_rows(search, rows, advanced), number + 1

    def running(state: tuple[_CloudState, Array]) -> Array:
        return ~has_arrived(state[0]).all() & (state[1] < _MOST_CLOUDS)

    last, _ = backend.while_loop(running, step, (first, xp.zeros((), int)))
    values = xp.where(is_given, last.value, np.inf)
    status = xp.where(has_arrived(last), SUCCESS, NOT_CONVERGED)
    points = xp.where(is_given[:, None], last.point, np.nan)
    return Solution(points, values, xp.where(xp.isfinite(values), status, NOT_FINITE))


def _round(
    residuals: Callable[[Array], Array], search: _CloudState, offsets: Array, within: SearchRange
) -> _CloudState:
    xp = namespace(search.point, offsets)
    cloud = _measured(residuals, search.point, search.axes, offsets, within.limits)
    trials = _gauss_newton_points(search, cloud.slopes, within.limits)
    points = xp.concatenate([search.point[:, None], trials, cloud.points], 1)
    found = xp.concatenate([search.residuals[:, None], residuals(trials), cloud.residuals], 1)
    best = xp.arange(len(points)), _squares(found).argmin(1)
    value = _squares(found[best])

    gain = xp.nan_to_num(search.value - value, posinf=0.0)
    # Among single steps the slopes are noise, so a low level falls whatever they say.
    misfit = _reshaped(search.axes, cloud.slopes, search.level, within)[1]
    cools = (misfit < _FITS) | (search.level < SMOOTHING / 2)
    level = xp.maximum(search.level * xp.where(cools, _COOLING, 1.0), xp.sqrt(gain) / 2)
    axes, _ = _reshaped(search.axes, cloud.slopes, level, within)
    return _CloudState(points[best], found[best], value, axes, level)


def _gauss_newton_points(search: _CloudState, slopes: Array, limits: Bounds) -> Array:
    """(batch, few, m), by steps of several lengths."""
    xp = namespace(slopes)
    batch, size = search.point.shape
    gradient = apply(slopes, xp.nan_to_num(search.residuals))
    damping = (xp.linalg.norm(gradient, axis=1)[:, None] + _LEAST_GRADIENT) / _STEP_LENGTHS[None]
    curvature = product(slopes, transpose(slopes))[:, None]
    curvature = curvature + damping[..., None, None] * np.eye(size)[None, None]

    # The limits are in the parameters, and not along the cloud's axes.
    inverse = xp.linalg.inv(search.axes)
    curvature = inverse[:, None] @ curvature @ transpose(inverse)[:, None]
    points, gradient = (
        xp.repeat(part, len(_STEP_LENGTHS), 0) for part in (search.point, apply(inverse, gradient))
    )
    room = limits.lower[None] - points, limits.upper[None] - points
    models = curvature.reshape(-1, size, size), gradient, *room
    steps = step_within(*(part.T for part in models)).T
    return limits.clip(points + xp.where(xp.isfinite(steps), steps, 0.0)).reshape(batch, -1, size)


# Slopes


class _Settling(NamedTuple):
    axes: Array  # (batch, m, m)
    misfit: Array  # (batch,): the largest factor by which the last round found one wrong


def settled_axes(
    residuals: Residuals, centres: Array, within: SearchRange, count: int, slack: float
) -> Array:
    """(batch, m, m): of a cloud around each centre, along which the residuals vary by SMOOTHING."""
    backend = backend_of(centres)
    xp = backend.xp
    batch, size = centres.shape
    offsets = _offsets(count, size)[0]

    def step(state: tuple[_Settling, Array]) -> tuple[_Settling, Array]:
        clouds, number = state
        power = xp.where(number < _FULL_STRETCHES, 1.0, 0.5)
        rows = backend.active_rows(clouds.misfit > slack)
        axes = clouds.axes[rows]
        cloud = _measured(lambda x: residuals(x, rows), centres[rows], axes, offsets, within.limits)
        level = xp.full(len(rows), SMOOTHING)
        adjusted = _Settling(*_reshaped(axes, cloud.slopes, level, within, power))
        return backend.with_rows(clouds, rows, adjusted), number + 1

    def running(state: tuple[_Settling, Array]) -> Array:
        return (state[0].misfit > slack).any() & (state[1] < _MOST_SETTLING)

    first = _Settling(_first_axes(batch, within), xp.full(batch, np.inf, float))
    return backend.while_loop(running, step, (first, xp.zeros((), int)))[0].axes


def smoothed_slopes(
    function: Callable[[Array], Array], centres: Array, axes: Array, limits: Bounds, count: int
) -> Array:
    """(batch, m, d): of a function from points (batch, count, m) to (batch, count, d)."""
    cloud = _measured(function, centres, axes, _offsets(count, centres.shape[1])[0], limits)
    return namespace(cloud.slopes).linalg.inv(axes) @ cloud.slopes


def _measured(
    function: Callable[[Array], Array], centres: Array, axes: Array, offsets: Array, limits: Bounds
) -> _Measured:
    """The regression leaves out the points at which the function is not finite."""
    xp = namespace(centres, axes, offsets)
    points = limits.clip(centres[:, None] + offsets[None] @ axes)
    values = function(points)
    is_known = xp.isfinite(values).all(-1, keepdims=True)

    def centred(series: Array) -> Array:
        known = xp.where(is_known, series, 0.0)
        mean = known.sum(1, keepdims=True) / xp.maximum(is_known.sum(1, keepdims=True), 1)
        return (known - mean) * is_known

    moves = transpose(centred((points - centres[:, None]) @ xp.linalg.inv(axes)))
    gram = moves @ transpose(moves) + _LEAST_GRADIENT * np.eye(axes.shape[-1])[None]
    slopes = xp.linalg.solve(gram, moves @ centred(values))
    return _Measured(points, values, slopes)


def _reshaped(
    axes: Array, slopes: Array, level: Array, within: SearchRange, power: Array | float = 1.0
) -> tuple[Array, Array]:
    """Axes along which the residuals vary by `level`, and the largest factor that this took."""
    xp = namespace(axes, slopes)
    squares, turns = xp.linalg.eigh(xp.nan_to_num(product(slopes, transpose(slopes))))
    axes = transpose(turns) @ axes
    wanted = level[:, None] / xp.sqrt(xp.maximum(squares, np.finfo(float).tiny))
    wanted = xp.minimum(wanted, 1 / xp.abs(axes / within.widest[None, None]).max(-1))
    stretch = xp.clip(wanted**power, *_STRETCHES)
    return axes * stretch[..., None], xp.maximum(wanted, 1 / wanted).max(-1)


def _first_axes(batch: int, within: SearchRange) -> Array:
    xp = namespace(within.widths)
    return xp.tile(xp.diag(_FIRST_SPREAD * within.widths)[None], (batch, 1, 1))


def _squares(residuals: Array) -> Array:
    return finite_or_inf((residuals**2).sum(-1))


@lru_cache
def _offsets(count: int, size: int) -> np.ndarray:
    """(rounds, count, size), with a unit covariance. Opposite pairs cancel any curvature."""
    normal = np.random.RandomState(0).standard_normal((_MOST_CLOUDS, count // 2, size))
    half = np.linalg.qr(normal)[0] * (count // 2) ** 0.5
    return np.concatenate([half, -half], 1)
