"""The global minimum over one affine parameter, as an angle with a = (sin, cos).

A scan of the circle gives a few minima, which Newton's method polishes. On known arrays the lowest
is then proved global: the angles at which Q crosses a level solve an eigenvalue problem, so a level
just under it must have none. The same problem gives a set's exact ends. JAX has no QZ algorithm, so
compiled searches have the scan alone. So have those with hundreds of moments, where that problem
costs as much as a thousand values of Q.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, namespace, with_entries
from jaxgmm.core.backend.arrays import Remembered
from jaxgmm.core.backend.linalg import rescaled, unrolled_quadratic_form
from jaxgmm.core.backend.runtime import count_evaluations
from jaxgmm.core.criteria.reduction import TRUSTED_ERROR, Reduction, relative_error
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, SUCCESS
from jaxgmm.core.solvers.roots import Intervals, refine, runs, zeros
from jaxgmm.core.solvers.scans import lowest
from jaxgmm.core.solvers.solution import Solution, Tolerance, finite_or_inf

MOST_PROVED = 150  # moments

_CIRCLE_POINTS = 62  # with a neighbour at each end, a scan fills 64 vector lanes
_CIRCLE_STARTS = 3
_ANGLE_STEP = 1e-4  # of the central differences; in whitened angles their error is near 1e-9
_LAST_TURN = 1e-6  # a Newton step that leaves about its square
_SAME_VALUES = 1e-14  # a relative difference across the steps that is rounding
_NARROWEST_BRACKET = 1e-9  # a bracket that the differences cannot resolve
_WIDEST = 1.55  # a turn whose tangent is still moderate
_MOST_BISECTIONS = 60  # enough for bisection alone
_WELL_POSED = 1e-11  # Q's relative error at infinity, under which the proof covers the way there
_NO_WORSE_POSED = 100  # times that error at least squares; then it is the instruments' own
_DECADES = np.linspace(-11, -1, 41)  # of the angles from infinity that are tried otherwise
_ZOOM_POINTS = 21
_ZOOM_SPACINGS = 0.1 ** np.arange(5)  # each looks between the lowest point's neighbours
_LOWER = Tolerance(relative=1e-8, absolute=1e-9)  # a minimum must be this much lower to matter

_NEARLY_REAL = 1e-6  # such a root counts as real: an angle too many costs one evaluation
_AT_INFINITY = 1e-10  # an angle this near to ±π/2
_RESOLUTION = 1e-13  # of an angle that is found from a scan
_CIRCLE_BUDGET = 300  # of values, for that
_WHOLE_CIRCLE = (-np.pi / 2, np.pi / 2)


class Arc(NamedTuple):
    low: Array
    high: Array


CircleSearch: TypeAlias = Callable[[Reduction, Arc | None], Solution]


class _AngleState(NamedTuple):
    turn: Array  # the tangent of the angle from the start
    bracket: Arc
    value: Array
    done: Array
    number: Array


def circle_values(reduction: Reduction, angles: Array) -> Array:
    """Q at angles (batch, points)."""
    xp = namespace(angles, reduction.total)
    return _values(reduction, xp.sin(angles), xp.cos(angles))


def _values(reduction: Reduction, sin: Array, cos: Array, batch_axis: int = 0) -> Array:
    """At directions (batch, points) or (points, batch). The last axis is vectorised."""
    backend = backend_of(sin, reduction.total)
    xp = backend.xp
    moments = reduction.total.shape[-1]
    if not backend.unrolling_pays(moments, sin.size):
        directions = xp.stack([sin, cos], -1).swapaxes(0, batch_axis)
        return reduction.values(directions).swapaxes(0, batch_axis)
    total, variance = (
        xp.expand_dims(xp.moveaxis(part, 0, -1), -1 - batch_axis) for part in reduction
    )
    blocks = variance[0, 0], variance[0, 1] + variance[1, 0], variance[1, 1]
    weights = sin * sin, sin * cos, cos * cos

    def entry(i: Any, j: Any) -> Array:
        return _weighted([block[i, j] for block in blocks], weights)

    def element(i: Any) -> Array:
        return _weighted([total[0, i], total[1, i]], (sin, cos))

    return unrolled_quadratic_form(entry, element, moments)


def _weighted(parts: Sequence[Array], weights: Sequence[Array]) -> Array:
    extra = (None,) * (parts[0].ndim - weights[0].ndim)
    terms = [part * weight[extra] for part, weight in zip(parts, weights, strict=True)]
    return sum(terms[1:], terms[0])


def scan_circle(reduction: Reduction, arc: Arc | None) -> Solution:
    """The lowest minima (batch, starts), as angles within an arc (batch,) or anywhere."""
    backend = backend_of(reduction.total)
    xp = backend.xp
    batch = len(reduction.total)
    steps = np.arange(-1, _CIRCLE_POINTS + 1)[None]
    if arc is None:
        # The quarter step keeps the grid off infinity itself, where V may be singular.
        grid = (steps - _CIRCLE_POINTS // 2 + 0.25) * np.pi / _CIRCLE_POINTS
        scan = _values(reduction, np.sin(grid), np.cos(grid))
        first = xp.full((batch, 1), grid[0, 1])
        spacing = xp.full((batch, 1), np.pi / _CIRCLE_POINTS)
        limits = Arc(first - np.inf, first + np.inf)
    else:
        limits = Arc(arc.low[:, None], arc.high[:, None])
        first = limits.low
        spacing = (limits.high - limits.low) / (_CIRCLE_POINTS - 1)
        scan = circle_values(reduction, first + spacing * steps.clip(0, _CIRCLE_POINTS - 1))

    scan = finite_or_inf(scan)
    inner = scan[:, 1:-1]
    is_minimum = inner <= backend.moving_minimum(scan)
    indices, found = lowest(xp.where(is_minimum, inner, np.inf), _CIRCLE_STARTS)
    indices = xp.where(found, indices, indices[:, :1])
    angles = xp.minimum(first + spacing * indices, limits.high)
    low = xp.maximum(angles - spacing, limits.low)
    high = xp.minimum(angles + spacing, limits.high)
    left, middle, right = (xp.take_along_axis(scan, indices + k, 1) for k in range(3))
    vertex = xp.nan_to_num((left - right) / (2 * (left + right - 2 * middle)), posinf=0, neginf=0)
    is_inner = (low < angles) & (angles < high)
    return _polish(reduction, angles + xp.where(is_inner, spacing * vertex, 0.0), Arc(low, high))


def minimize_on_circle(reduction: Reduction, arc: Arc | None) -> Solution:
    """`scan_circle`, with the lowest value proved global wherever the values are known."""
    found = scan_circle(reduction, arc)
    batch, _, moments = reduction.total.shape
    if not backend_of(found.value).surely(batch > 0 and moments <= MOST_PROVED):
        return found
    if arc is None:
        arc = Arc(np.full(batch, -np.inf), np.full(batch, np.inf))
    for k, ends in enumerate(crossings(reduction, _just_under(found.value))):
        if len(ends):
            own = reduction.take(slice(k, k + 1))
            found.put(k, _proved(own, found.take(k), Arc(arc.low[k], arc.high[k])))
    at_infinity, at_centre = relative_error(reduction, np.tile(np.eye(2), (batch, 1, 1))).T
    is_covered = at_infinity < np.maximum(_WELL_POSED, _NO_WORSE_POSED * at_centre)
    for k in np.flatnonzero(~is_covered).tolist():
        far = _far_minimum(reduction.take(slice(k, k + 1)), Arc(arc.low[k], arc.high[k]))
        if far.value < _just_under(found.value[k]):
            found.put((k, found.value[k].argmax()), far)
    return found


def _far_minimum(reduction: Reduction, arc: Arc) -> Solution:
    """Where V is nearly singular at infinity, Q changes over each decade of the way there."""
    sides = np.repeat([-1.0, 1.0], len(_DECADES))
    decades = np.tile(_DECADES, 2)
    for spacing in np.diff(_DECADES)[0] * _ZOOM_SPACINGS:
        angles = np.clip(sides * (np.pi / 2 - 10**decades), arc.low, arc.high)
        directions = np.column_stack([np.sin(angles), np.cos(angles)])[None]
        is_known = relative_error(reduction, directions)[0] < TRUSTED_ERROR
        values = np.where(is_known, finite_or_inf(reduction.values(directions)[0]), np.inf)
        best = values.argmin()
        if values[best] == np.inf or decades[best] >= _DECADES[-1]:  # which the scan has covered
            break
        decades = decades[best] + spacing * np.linspace(-1, 1, _ZOOM_POINTS)
        sides = np.full(_ZOOM_POINTS, sides[best])
    return Solution.at(angles[best], values[best])


def _just_under(values: Array) -> Array:
    """A level below each row of minima, or NaN if there is nothing lower to look for."""
    least = values.min(-1)
    level = least - _LOWER.at(least)
    return np.where(level > 0, level, np.nan)


def _polish(reduction: Reduction, angles: Array, bracket: Arc) -> Solution:
    """Newton steps on central differences, kept inside a shrinking bracket.

    Values alone are used because their unrolled form compiles quickly and runs in tens of
    nanoseconds, which the unrolled derivatives do not. Q does not change with a direction's length,
    so the steps are taken in the tangent of the turn, and need no sine of their own.
    """
    backend = backend_of(angles)
    xp = backend.xp
    # The starts are few, so a batch of several goes last.
    batch_axis = int(len(angles) > 1)
    starts_axis = 1 - batch_axis
    angles, *ends = (part.swapaxes(0, batch_axis) for part in (angles, *bracket))
    sin, cos = (
        xp.concatenate([backend.stored(part)] * 3, starts_axis)
        for part in (xp.sin(angles), xp.cos(angles))
    )

    def step(state: _AngleState) -> _AngleState:
        turns = xp.concatenate(
            [state.turn - _ANGLE_STEP, state.turn, state.turn + _ANGLE_STEP], starts_axis
        )
        turns = backend.stored(turns)
        values = _values(reduction, sin + cos * turns, cos - sin * turns, batch_axis)
        values = backend.stored(finite_or_inf(values))
        left, value, right = xp.split(values, 3, starts_axis)
        slope = (right - left) / (2 * _ANGLE_STEP)
        curvature = (right + left - 2 * value) / _ANGLE_STEP**2

        low = xp.where(slope < 0, state.turn, state.bracket.low)
        high = xp.where(slope < 0, state.bracket.high, state.turn)
        trial = state.turn - slope / curvature
        inside = (curvature > 0) & (trial >= low) & (trial <= high)
        close = inside & (abs(trial - state.turn) < _LAST_TURN)
        flat = abs(right - left) <= _SAME_VALUES * value
        stays = state.done | (flat & ~close) | ~xp.isfinite(value)
        moved = xp.where(inside, trial, (low + high) / 2)
        # The last step is not evaluated: its parabola gives the value.
        gain = xp.where(close, slope**2 / (2 * curvature), 0.0)
        return _AngleState(
            turn=xp.where(stays, state.turn, moved),
            bracket=Arc(low, high),
            value=xp.where(state.done, state.value, xp.maximum(value - gain, 0.0)),
            done=stays | close | (high - low < _NARROWEST_BRACKET),
            number=state.number + 1,
        )

    def running(state: _AngleState) -> Array:
        return ~state.done.all() & (state.number < _MOST_BISECTIONS)

    room = Arc(*(xp.tan(xp.clip(end - angles, -_WIDEST, _WIDEST)) for end in ends))
    none = 0 * angles
    end = backend.while_loop(
        running, step, _AngleState(none, room, none, none > 0, xp.zeros((), int))
    )
    status = xp.where(end.value < np.inf, xp.where(end.done, SUCCESS, NOT_CONVERGED), NOT_FINITE)
    found = angles + xp.arctan(end.turn), end.value, status
    return Solution(*(part.swapaxes(0, batch_axis) for part in found))


def _proved(reduction: Reduction, found: Solution, arc: Arc) -> Solution:
    """Replace the highest of the minima (starts,) while Q crosses a level under them all."""
    most_minima = reduction.total.shape[-1]
    worst = np.array([found.value.argmax()])  # the others stay, in case the new minima are noise
    for _ in range(most_minima + 5):  # rounding can show a minimum twice
        lower = _minimum_below(reduction, float(_just_under(found.value)), arc)
        if lower is None:
            break
        found = Solution(
            *(with_entries(old, worst, new) for old, new in zip(found, lower, strict=True))
        )
    return found


def _minimum_below(reduction: Reduction, cutoff: float, arc: Arc) -> Solution | None:
    (ends,) = crossings(reduction, np.array([cutoff]))
    if not len(ends):
        return None
    ends = np.clip(np.r_[ends[-1] - np.pi, ends, ends[0] + np.pi], arc.low, arc.high)
    middles = (ends[1:] + ends[:-1]) / 2
    values = finite_or_inf(circle_values(reduction, middles[None])[0])
    k = values.argmin()
    if values[k] >= cutoff:
        return None
    bracket = Arc(ends[None, None, k], ends[None, None, k + 1])
    polished = _polish(reduction, middles[None, None, k], bracket).take((0, 0))
    return polished if polished.value <= values[k] else Solution.at(middles[k], values[k])


def crossings(reduction: Reduction, cutoffs: Array) -> list[Array]:
    """For each of a batch, the sorted angles in (-π/2, π/2] where Q at (sin, cos) is its cutoff.

    They solve det(cutoff V - S S') = 0.
    """
    from scipy.linalg.lapack import dggev

    total, variance = reduction
    batch, _, d = total.shape
    scaled = total / np.sqrt(cutoffs)[:, None, None]
    squares = scaled[:, :, None, :, None] * scaled[:, None, :, None, :]
    scale = (diagonal(variance[:, 0, 0] + variance[:, 1, 1]) + (scaled**2).sum(1)) ** -0.5
    pencil = rescaled(variance - squares, scale[:, None, None])
    # The quadratic problem in tan(angle), as a linear one of twice the size.
    left = np.zeros((batch, 2 * d, 2 * d))
    left[:, :d, d:] = np.eye(d)
    left[:, d:, :d] = -pencil[:, 1, 1]
    left[:, d:, d:] = -pencil[:, 0, 1] - pencil[:, 1, 0]
    right = np.zeros_like(left)
    right[:, :d, :d] = np.eye(d)
    right[:, d:, d:] = pencil[:, 0, 0]

    roots = np.full((3, batch, 2 * d), np.nan)
    for k in np.flatnonzero(np.isfinite(pencil).reshape(batch, -1).all(1)):
        roots[:, k] = dggev(left[k], right[k], compute_vl=0, compute_vr=0)[:3]
    real, imaginary, denominator = roots
    is_real = np.abs(imaginary) <= _NEARLY_REAL * np.hypot(real, denominator)
    angles = np.sort(np.where(is_real, np.arctan2(real, denominator), np.nan))
    return [row[:count] for row, count in zip(angles, is_real.sum(1), strict=True)]


def _scanned_crossings(reduction: Reduction, cutoff: float) -> Array:
    """The same for one reduction, from Q and its slope at some angles."""
    from scipy.linalg import cho_solve

    total, variance = reduction

    def value_and_slope(angle: float) -> tuple[float, float]:
        count_evaluations(1)
        a = np.array([np.sin(angle), np.cos(angle)])
        try:  # SciPy's own threads would fight NumPy's over a factorisation
            factor = np.linalg.cholesky(reduction.variances(a[None])[0])
        except np.linalg.LinAlgError:
            return np.nan, np.nan
        v = cho_solve((factor.T, False), a @ total, check_finite=False)
        gradient = 2 * (total @ v - variance @ v @ v @ a)
        return a @ total @ v, gradient @ [a[1], -a[0]]

    known = Remembered(lambda angles: np.array([*map(value_and_slope, angles)]))

    def curve(angles: Array) -> tuple[Array, Array]:
        found = known(angles)
        return found[:, 0] - cutoff, found[:, 1]

    sin, cos = reduction.pooled_directions()[0]  # near the minimum, however narrow that is
    scan = np.append(np.linspace(*_WHOLE_CIRCLE, _CIRCLE_POINTS), np.arctan(sin / cos))
    return zeros(refine(curve, scan, _RESOLUTION, _CIRCLE_BUDGET))


def accepted_arcs(reduction: Reduction, cutoff: float) -> Intervals | None:
    """The arcs on which Q is at most `cutoff`, for a reduction of two columns.

    None if Q cannot be computed on one of the arcs, which must not pass for a rejection.
    """
    if reduction.total.shape[-1] > MOST_PROVED:
        inner = _scanned_crossings(reduction, cutoff)
    else:
        (inner,) = crossings(reduction.as_batch(), np.array([cutoff]))
    finite = inner[np.abs(inner) < np.pi / 2 - _AT_INFINITY]
    ends = np.array(sorted({*_WHOLE_CIRCLE, *finite.tolist()}))
    middles = (ends[1:] + ends[:-1]) / 2
    values = reduction.values(np.column_stack([np.sin(middles), np.cos(middles)]))
    if not np.isfinite(values).all():
        return None
    return [(ends[first], ends[last]) for first, last in runs(values <= cutoff)]


def separable_arcs(reduction: Reduction, cutoff: float) -> Intervals:
    """The same with nuisance parameters in all but the last two columns, when V is Σ ⊗ I.

    Then Q ≤ cutoff is one quadratic inequality, which the nuisance leaves by a Schur complement.
    """
    form = reduction.total @ reduction.total.T - cutoff * reduction.variance[:, :, 0, 0]
    nuisance = form[:-2, :-2]
    if len(nuisance) and np.linalg.eigvalsh(nuisance)[0] <= 0:
        return [_WHOLE_CIRCLE]
    (a, b), (_, c) = form[-2:, -2:] - form[-2:, :-2] @ np.linalg.solve(nuisance, form[:-2, -2:])
    if b * b <= a * c:
        return [] if a + c > 0 else [_WHOLE_CIRCLE]
    q = -(b + np.copysign(np.sqrt(b * b - a * c), b))  # the form of the roots that never cancels
    low, high = sorted(np.arctan([q / a, c / q]))
    return [(low, high)] if a >= 0 else [(-np.pi / 2, low), (high, np.pi / 2)]
