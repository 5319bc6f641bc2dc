"""Every interval on which a function of one variable is at most zero.

The function is sampled with its slope. Between two samples, the cubic that matches both says where
it may cross zero, or turn close to it, and those points are sampled next. `refine` does that on
known arrays. `refine_in_rounds` does it with arrays of fixed sizes, so that it can be compiled. The
operations on unions of intervals, each a sorted list of pairs, come first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, Indices, backend_of, namespace
from jaxgmm.core.solvers.scans import lowest
from jaxgmm.core.solvers.solution import finite_or_inf

Intervals: TypeAlias = list[tuple[float, float]]

_CROWD = 5  # ends; a narrow piece and its two neighbours have four

CLOSE = 1e-7  # a value from which one more Newton step leaves about its square
_NEAR_ZERO = 1e-5  # and one from which a chord leaves about as little
FIRST_LOOKS = 2  # rounds in which every turn is followed: a narrow minimum shows little at its rim
TURNING_ROUNDS = 10  # noisy slopes would suggest turns without end
SLOW_ROUNDS = 4  # after which a crossing that the cubic has not settled is also cut

_SLOPE_NOISE = 1e-7  # a relative change over a gap that is noise in the slopes
_FAINT_TURN = 0.02  # of a negative value; a turn that changes it by less hides no narrow gap
# Of a gap; a new point stays this far from its ends, so that it tells something new.
_GAP_MARGIN = 0.05
_CUBIC_STEPS = 8

# points -> values and slopes; a value that is not finite counts as above zero
Curve: TypeAlias = Callable[[Array], tuple[Array, Array]]

_ROUNDS = 40
_TURNS = 8  # followed in one round, and three times as many in the first looks
_QUARTERS = (0.25, 0.5, 0.75)
_EDGE_ROUNDS = 3  # each finds four times as closely where the values stop being finite
_MOST_EDGES = 6  # edges between an accepted value and a failure, that are found exactly
_BESIDE = 1000  # resolutions: near enough to show that a value fails at one point alone

# On a staircase, in units: the gaps around a crossing, and beside one on its two sides.
STAIR_RESOLUTION = 0.01
_STAIR_GRID = 0.06
_STAIR_GRID_INSIDE = 0.4
_STAIRS_AT_ONCE = 24

_POINTS_PER_ROUND = 8  # points in a round
_MOST_COMPILED_ROUNDS = 80  # after the scan; every other one halves a bracket, which a jump needs
_SPARE = 64  # slots for further points, and so many more for each piece that there is room for
_SPARE_PER_PIECE = 16
_FIRST = -1e300  # the prospect of an open crossing, which goes before any turn


# Unions of intervals


def runs(marked: Array) -> Indices:
    """Where each run of marked entries starts, and where it has stopped: (runs, 2)."""
    padded = np.array([False, *marked, False])
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)


def around(x: Array, marked: Array) -> Intervals:
    """Each run of marked points, out to the unmarked point on either side."""
    points = x.tolist()
    widened = [
        (points[max(first - 1, 0)], points[min(stop, len(x) - 1)]) for first, stop in runs(marked)
    ]
    return joined(widened, 0.0)


def joined(pieces: Intervals, gap: float) -> Intervals:
    """With every gap up to this width closed."""
    kept: Intervals = []
    for low, high in pieces:
        if kept and low - kept[-1][1] <= gap:
            low, former = kept.pop()
            high = max(high, former)
        kept.append((low, high))
    return kept


def without_slivers(pieces: Intervals, ends: Array, width: float) -> Intervals:
    """With narrow gaps closed, also those between a piece and an end of the range."""
    first, last = ends
    return [
        (first if low - first <= width else low, last if last - high <= width else high)
        for low, high in joined(pieces, width)
    ]


def with_fragments(failed: Intervals, pieces: Intervals, gap: float) -> Intervals:
    """The failed ranges, grown over the ends of pieces nearby, and any other crowd of ends."""
    ends = np.ravel(pieces)
    crowds = joined(sorted([*failed, *((end, end) for end in ends)]), gap)
    return [
        (low, high)
        for low, high in crowds
        if any(low <= start <= high for start, _ in failed)
        or ((ends >= low) & (ends <= high)).sum() >= _CROWD
    ]


def without(pieces: Intervals, removed: Intervals) -> Intervals:
    ends = [-np.inf, *np.ravel(removed), np.inf]
    gaps = list(zip(ends[::2], ends[1::2], strict=True))
    common = ((max(a, low), min(b, high)) for a, b in pieces for low, high in gaps)
    return [(low, high) for low, high in common if low < high]


# Between two samples


class Samples(NamedTuple):
    x: Array  # increasing
    value: Array  # infinite where it cannot be computed
    slope: Array

    @classmethod
    def of(cls, x: Array, value: Array, slope: Array) -> "Samples":
        return cls(x, finite_or_inf(value), slope)

    def zeros(self) -> Array:
        """For each gap, where the sign changes in it, if it does."""
        xp = namespace(self.x)
        left = Samples(*(part[:-1] for part in self))
        right = Samples(*(part[1:] for part in self))
        is_left = xp.abs(left.value) <= xp.abs(right.value)
        x, value, slope = (xp.where(is_left, *pair) for pair in zip(left, right, strict=True))
        step = xp.nan_to_num(value / slope, posinf=0, neginf=0)
        # A crossing that was not settled is put at its positive side, so that no stretch shrinks.
        positive = xp.where(left.value <= 0, right.x, left.x)
        return xp.clip(xp.where(xp.abs(value) <= CLOSE, x - step, positive), left.x, right.x)


class Gaps(NamedTuple):
    """Between neighbouring samples, the cubic in t from 0 to 1 that matches both ends."""

    left: Array
    width: Array
    cubic: tuple[Array, Array, Array, Array]  # from the highest power down
    nearest: Array  # the end value that is nearer zero, without its sign
    change: Array  # over the gap, at the steeper end's slope
    crosses: Array
    has_failure: Array  # whether an end is not finite

    @classmethod
    def between(cls, samples: Samples) -> "Gaps":
        xp = namespace(samples.x)
        width = xp.diff(samples.x)
        first = samples.value[:-1]
        last = samples.value[1:]
        first_slope = samples.slope[:-1] * width
        last_slope = samples.slope[1:] * width
        cube = 2 * (first - last) + first_slope + last_slope
        square = 3 * (last - first) - 2 * first_slope - last_slope
        return cls(
            left=samples.x[:-1],
            width=width,
            cubic=(cube, square, first_slope, first),
            nearest=xp.minimum(xp.abs(first), xp.abs(last)),
            change=xp.maximum(xp.abs(first_slope), xp.abs(last_slope)),
            crosses=((first <= 0) != (last <= 0)) & xp.isfinite(width),
            has_failure=xp.isinf(first) | xp.isinf(last),
        )

    def take(self, indices: Array) -> "Gaps":
        return jax.tree.map(lambda part: part[indices], self)

    def at(self, shares: Array | float) -> Array:
        return self.left + self.width * shares

    def are_open(self, resolution: Array | float) -> Array:
        """Whether each holds a crossing that is not settled."""
        return self.crosses & (self.width > resolution) & (self.nearest > CLOSE)

    def roots(self) -> Array:
        """The cubic's, as shares of gaps over which the sign changes. NaN where an end failed."""
        backend = backend_of(self.left)
        xp = backend.xp
        cube, square, slope, first = self.cubic

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            t, low, high, number = state
            value = ((cube * t + square) * t + slope) * t + first
            is_before = (value <= 0) == (first <= 0)
            low = xp.where(is_before, t, low)
            high = xp.where(is_before, high, t)
            trial = t - value / ((3 * cube * t + 2 * square) * t + slope)
            t = xp.where((trial >= low) & (trial <= high), trial, (low + high) / 2)
            return t, low, high, number + 1

        chord = -first / (cube + square + slope)
        start = chord, xp.zeros_like(chord), xp.ones_like(chord), xp.zeros((), int)
        shares = backend.while_loop(lambda state: state[-1] < _CUBIC_STEPS, step, start)[0]
        return xp.where(xp.isfinite(chord) & (shares > 0) & (shares < 1), shares, np.nan)

    def turns(self) -> Array:
        """Where the cubic comes nearest to zero, as shares of the gaps, or NaN if at an end."""
        xp = namespace(self.left)
        cube, square, slope, value = self.cubic
        side = xp.where(value <= 0, -1.0, 1.0)
        turn = slope / (-square - side * xp.sqrt(square * square - 3 * cube * slope))
        return xp.where(
            (turn > 0) & (turn < 1), xp.clip(turn, _GAP_MARGIN, 1 - _GAP_MARGIN), np.nan
        )

    def prospects(self, number: Array | int, resolution: Array | float) -> Array:
        """The lower, the likelier that a turn hides two crossings. Infinite if not worth a look."""
        xp = namespace(self.left)
        worthwhile = ~self.crosses & (self.width > resolution) & xp.isfinite(self.turns())
        worthwhile &= (self.change > _SLOPE_NOISE * (1 + self.nearest)) & (number < TURNING_ROUNDS)
        is_steep = (2 * self.change > self.nearest) & (self.nearest > CLOSE)
        is_faint = (self.cubic[-1] <= 0) & (self.change < _FAINT_TURN * self.nearest)
        worthwhile &= is_steep | ((number < FIRST_LOOKS) & ~is_faint)
        return xp.where(worthwhile, self.nearest - self.change, np.inf)


def falling_root(function: Callable[[Array], Array], high: Array, steps: int) -> Array:
    """Where one that falls from zero to `high` passes zero, or the nearer end if it does not.

    Each step goes to the chord's zero. An end that stays has its value halved, which keeps both
    ends moving (the Illinois method).
    """
    backend = backend_of(high)
    xp = backend.xp

    def chord(ends: Array, values: Array) -> Array:
        share = xp.nan_to_num(values[0] / (values[0] - values[1]))
        return ends[0] + (ends[1] - ends[0]) * xp.clip(share, 0, 1)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        ends, values, moved_before, number = state
        x = chord(ends, values)
        value = function(x)
        moves = xp.stack([value > 0, value <= 0])
        kept = xp.where((moves == moved_before).all(), values / 2, values)
        return xp.where(moves, x, ends), xp.where(moves, value, kept), moves, number + 1

    def running(state: tuple[Any, ...]) -> Array:
        _, values, _, number = state
        return (abs(values).min() > _NEAR_ZERO) & (number < steps)

    ends = xp.stack([0.0 * high, high])
    values = xp.stack([function(end) for end in ends])
    start = ends, values, xp.zeros(2, bool), xp.zeros((), int)
    return chord(*backend.while_loop(running, step, start)[:2])


# On known arrays


def differenced(function: Callable[[Array], Array], step: float, high: float) -> Curve:
    """Slopes for a function that has none, from differences that stay below `high`."""

    def curve(x: Array) -> tuple[Array, Array]:
        moved = np.where(x + step > high, -step, step)
        here, there = np.split(function(np.concatenate([x, x + moved])), 2)
        return here, (there - here) / moved

    return curve


def refine(curve: Curve, x: Array, resolution: float, budget: int) -> Samples:
    """Add points, a batch at a time, until each crossing and each turn towards zero is settled.

    Each round asks the curve about all points, since a new one may have corrected an earlier one.
    """
    x = np.unique(x)
    for number in range(_ROUNDS):
        samples = Samples.of(x, *curve(x))
        gaps = Gaps.between(samples)
        wanted = [_turns(gaps, number, resolution), *_crossings(gaps, number, resolution)]
        wanted.append(_domain_edges(samples, number, resolution))
        x = np.union1d(np.concatenate(wanted), samples.x)
        if len(x) == len(samples.x) or len(samples.x) > budget:
            break
    return samples


def refine_staircase(curve: Curve, x: Array, unit: float, roughness: float, budget: int) -> Samples:
    """For a function with no slope, that strays from a smooth one by about `roughness`.

    That smooth one bends over about a `unit`. Gaps are halved until they are narrow wherever an
    end is within reach of zero: the crossings first, and then the widest.
    """
    x = np.unique(x)
    while True:
        samples = Samples.of(x, *curve(x))
        gaps = Gaps.between(samples)
        is_rejected = samples.value[:-1] > 0
        widest = np.where(is_rejected, _STAIR_GRID, _STAIR_GRID_INSIDE)
        widest = np.where(gaps.nearest < roughness, widest, np.inf)
        excess = gaps.width / (unit * np.where(gaps.crosses, STAIR_RESOLUTION, widest))
        order = np.lexsort((-excess, ~gaps.crosses))
        new = np.asarray(gaps.at(0.5))[order[excess[order] > 1][:_STAIRS_AT_ONCE]]
        if not len(new) or len(samples.x) >= budget:
            return samples
        x = np.union1d(x, new)


def unsettled(samples: Samples, resolution: float) -> Intervals:
    """The gaps that `refine` would still look into, had its budget not run out."""
    gaps = Gaps.between(samples)
    turns = _turns(gaps, FIRST_LOOKS, resolution, most=len(gaps.left))
    is_open = gaps.are_open(resolution)
    is_open[np.searchsorted(samples.x, turns) - 1] = True
    x = samples.x.tolist()
    return [(x[first], x[stop]) for first, stop in runs(is_open)]


def _turns(gaps: Gaps, number: int, resolution: float, most: int = _TURNS) -> Array:
    """Where the cubic comes nearest to zero, in gaps whose ends are on the same side of it."""
    prospects = gaps.prospects(number, resolution)
    indices = np.argsort(prospects)[: 3 * most if number < FIRST_LOOKS else most]
    return gaps.at(gaps.turns())[indices[prospects[indices] < np.inf]]


def _crossings(gaps: Gaps, number: int, resolution: float) -> list[Array]:
    """The cubic's roots, in gaps over which the sign changes."""
    is_open = gaps.are_open(resolution)
    # Rounding can decide whether a value is finite, and then each cut finds more such edges.
    is_edge = is_open & gaps.has_failure
    if number >= SLOW_ROUNDS and is_edge.sum() > _MOST_EDGES:
        is_open &= ~is_edge
    if not is_open.any():
        return []
    gaps = gaps.take(is_open)
    roots = gaps.at(gaps.roots())
    # Where the cubic is slow, as at a jump, cutting the bracket still ends the search.
    is_cut = np.isnan(roots) | (number >= SLOW_ROUNDS)
    return [roots[np.isfinite(roots)], *(gaps.at(share)[is_cut] for share in _QUARTERS)]


def _domain_edges(samples: Samples, number: int, resolution: float) -> Array:
    """Between a value that is finite and one that is not, and right beside the latter."""
    is_finite = np.isfinite(samples.value)
    left = np.flatnonzero(is_finite[:-1] != is_finite[1:])
    known = samples.x[left + is_finite[left + 1]]
    unknown = samples.x[left + is_finite[left]]
    is_wide = np.abs(known - unknown) > 2 * _BESIDE * resolution
    if number >= _EDGE_ROUNDS or not is_wide.any():
        return np.empty(0)
    beside = unknown + np.sign(known - unknown) * _BESIDE * resolution
    cuts = np.linspace(known, unknown, 5)[1:-1]
    return np.vstack([cuts, beside])[:, is_wide].ravel()


def zeros(samples: Samples) -> Array:
    """Where the sign changes."""
    return samples.zeros()[np.diff(samples.value <= 0)]


def stretches(samples: Samples) -> Intervals:
    ends = list(zeros(samples))
    if samples.value[0] <= 0:
        ends.insert(0, samples.x[0])
    if samples.value[-1] <= 0:
        ends.append(samples.x[-1])
    # Two unsettled crossings around one positive point meet there.
    return joined(list(zip(ends[::2], ends[1::2], strict=True)), 0.0)


# Compiled


class Refined(NamedTuple):
    samples: Samples  # followed by unused slots, whose x is infinite
    details: Any  # what the function gave besides, for each of them
    is_settled: Array


class _RoundState(NamedTuple):
    samples: Samples
    details: Any
    wanted: Array  # the next round's points, with NaN for a place that is not needed
    number: Array  # of rounds since the scan; negative during it


def refine_in_rounds(
    curve: Callable[[Array], tuple[Samples, Any]], scan: Array, resolution: Array, pieces: int
) -> Refined:
    """`curve` may leave out a point by making its x infinite. It is also given NaN to pass over."""
    room = len(scan) + _SPARE + _SPARE_PER_PIECE * pieces
    spare = -len(scan) % _POINTS_PER_ROUND
    scan = jnp.pad(jnp.sort(scan), (0, spare), constant_values=np.nan)  # NaN last
    scan = scan.reshape(-1, _POINTS_PER_ROUND)
    length = jnp.maximum(jnp.isfinite(scan[:, 0]).sum(), 1)  # in rounds
    traced = jax.jit(curve)  # so that finding its shapes costs no trace of its own

    def step(state: _RoundState) -> _RoundState:
        def with_new(old: jax.Array, new: jax.Array) -> jax.Array:
            return old.at[-_POINTS_PER_ROUND:].set(new)

        samples, details = jax.tree.map(with_new, state[:2], traced(state.wanted))
        samples, details = _in_order(samples, details)
        number = state.number + 1
        called_for = _called_for(Gaps.between(samples), number, resolution)
        return _RoundState(
            samples, details, jnp.where(number < 0, scan[length + number], called_for), number
        )

    def running(state: _RoundState) -> Array:
        has_room = jnp.isinf(state.samples.x[-_POINTS_PER_ROUND])
        has_room &= state.number < _MOST_COMPILED_ROUNDS
        return (state.number < 0) | (has_room & jnp.isfinite(state.wanted).any())

    def blank(shape: jax.ShapeDtypeStruct) -> jax.Array:
        return jnp.zeros((room, *shape.shape[1:]), shape.dtype)

    samples, details = jax.tree.map(blank, traced.eval_shape(scan[0]))
    start = _RoundState(samples._replace(x=samples.x + np.inf), details, scan[0], -length)
    end = jax.lax.while_loop(running, step, start)
    return Refined(end.samples, end.details, ~jnp.isfinite(end.wanted).any())


def _in_order(samples: Samples, details: Any) -> tuple[Samples, Any]:
    samples = samples._replace(x=jnp.where(jnp.isfinite(samples.x), samples.x, np.inf))
    order = jnp.argsort(samples.x)
    return jax.tree.map(lambda part: part[order], (samples, details))


def _called_for(gaps: Gaps, number: Array, resolution: Array) -> Array:
    prospects = jnp.where(gaps.are_open(resolution), _FIRST, gaps.prospects(number, resolution))
    indices, is_wanted = lowest(prospects, _POINTS_PER_ROUND)
    gaps = gaps.take(indices)
    roots = gaps.roots()
    halves = jnp.isnan(roots) | ((number >= SLOW_ROUNDS) & (number % 2 == 1))
    shares = jnp.where(gaps.crosses, jnp.where(halves, 0.5, roots), gaps.turns())
    return jnp.where(is_wanted, gaps.at(shares), np.nan)
