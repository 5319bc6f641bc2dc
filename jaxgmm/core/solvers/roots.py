"""Every stretch on which a function of one variable is at most zero."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.solvers.intervals import Intervals, joined, runs

# points -> values and slopes; a value that is not finite counts as above zero
Curve: TypeAlias = Callable[[Array], tuple[Array, Array]]

_CLOSE = 1e-7  # a value from which one more Newton step leaves about its square
_FLAT = 1e-7  # a relative change over a gap that is noise in the slopes
_ROUNDS = 40
_FIRST_LOOKS = 2  # rounds in which every turn is followed: a narrow well shows little at its rim
_TURNING_ROUNDS = 10  # noisy slopes would suggest turns without end
_TURNS = 8  # followed in one round, and three times as many in the first looks
_SLOW_ROUNDS = 4  # after which a crossing that the cubic has not settled is also cut in four
_BRINK_ROUNDS = 3  # each finds four times as closely where the values stop being finite
_MOST_BRINKS = 6  # edges between an accepted value and a failure, that are found exactly
_BESIDE = 1000  # resolutions: near enough to show that a value fails at one point alone
_MARGIN = 0.05  # of a gap; a new point stays this far from its ends, so that it tells something new


class Samples(NamedTuple):
    x: Array  # increasing
    value: Array
    slope: Array


class _Gaps(NamedTuple):
    """Between neighbouring samples, the cubic in t from 0 to 1 that matches both ends."""

    left: Array
    width: Array
    cubic: Array  # (4, gaps), from the highest power down
    nearest: Array  # the end value that is nearer zero, without its sign
    change: Array  # over the gap, at the steeper end's slope
    crosses: Array
    has_failure: Array  # whether an end is not finite

    @classmethod
    def between(cls, samples: Samples) -> "_Gaps":
        width = np.diff(samples.x)
        first = samples.value[:-1]
        last = samples.value[1:]
        first_slope = samples.slope[:-1] * width
        last_slope = samples.slope[1:] * width
        cube = 2 * (first - last) + first_slope + last_slope
        square = 3 * (last - first) - 2 * first_slope - last_slope
        return cls(
            left=samples.x[:-1],
            width=width,
            cubic=np.array([cube, square, first_slope, first]),
            nearest=np.minimum(np.abs(first), np.abs(last)),
            change=np.maximum(np.abs(first_slope), np.abs(last_slope)),
            crosses=(first <= 0) != (last <= 0),
            has_failure=np.isinf(first) | np.isinf(last),
        )

    def are_open(self, resolution: float) -> Array:
        """Whether each holds a crossing that is not settled."""
        return self.crosses & (self.width > resolution) & (self.nearest > _CLOSE)


def differenced(function: Callable[[Array], Array], step: float, high: float) -> Curve:
    """Slopes for a function that has none, from differences that stay below `high`."""

    def curve(x: Array) -> tuple[Array, Array]:
        moved = np.where(x + step > high, -step, step)
        here, there = np.split(function(np.concatenate([x, x + moved])), 2)
        return here, (there - here) / moved

    return curve


def refine(curve: Curve, x: Array, resolution: float, budget: int) -> Samples:
    """Add points, a batch at a time, until each crossing and each turn towards zero is settled."""
    samples = Samples(*np.empty((3, 0)))
    new = np.unique(x)
    for number in range(_ROUNDS):
        samples = _merged(samples, new, *curve(new))
        gaps = _Gaps.between(samples)
        wanted = [_turns(gaps, number, resolution), *_crossings(gaps, number, resolution)]
        wanted.append(_brinks(samples, number, resolution))
        new = np.setdiff1d(np.concatenate(wanted), samples.x)
        if not len(new) or len(samples.x) > budget:
            break
    return samples


def unsettled(samples: Samples, resolution: float) -> Intervals:
    """The gaps that `refine` would still look into, had its budget not run out."""
    gaps = _Gaps.between(samples)
    turns = _turns(gaps, _FIRST_LOOKS, resolution, most=len(gaps.left))
    is_open = gaps.are_open(resolution)
    is_open[np.searchsorted(samples.x, turns) - 1] = True
    x = samples.x.tolist()
    return [(x[first], x[stop]) for first, stop in runs(is_open)]


def _merged(samples: Samples, x: Array, value: Array, slope: Array) -> Samples:
    added = Samples(x, np.where(np.isfinite(value), value, np.inf), slope)
    order = np.argsort(np.concatenate([samples.x, x]))
    return Samples(*(np.concatenate(pair)[order] for pair in zip(samples, added, strict=True)))


def _turns(gaps: _Gaps, number: int, resolution: float, most: int = _TURNS) -> Array:
    """Where the cubic comes nearest to zero, in gaps whose ends are on the same side of it."""
    if number >= _TURNING_ROUNDS:
        return np.empty(0)
    cube, square, slope, value = gaps.cubic
    side = np.where(value <= 0, -1.0, 1.0)
    turn = slope / (-square - side * np.sqrt(square * square - 3 * cube * slope))
    worthwhile = ~gaps.crosses & (gaps.width > resolution) & (turn > 0) & (turn < 1)
    worthwhile &= gaps.change > _FLAT * (1 + gaps.nearest)
    is_first_look = number < _FIRST_LOOKS
    if not is_first_look:
        worthwhile &= (2 * gaps.change > gaps.nearest) & (gaps.nearest > _CLOSE)
    places = np.flatnonzero(worthwhile)
    by_promise = np.argsort((gaps.nearest - gaps.change)[places])
    places = places[by_promise[: 3 * most if is_first_look else most]]
    return (gaps.left + gaps.width * np.clip(turn, _MARGIN, 1 - _MARGIN))[places]


def _crossings(gaps: _Gaps, number: int, resolution: float) -> list[Array]:
    """The cubic's roots, in gaps over which the sign changes."""
    is_open = gaps.are_open(resolution)
    # Rounding can decide whether a value is finite, and then each cut finds more such edges.
    is_brink = is_open & gaps.has_failure
    if number >= _SLOW_ROUNDS and is_brink.sum() > _MOST_BRINKS:
        is_open &= ~is_brink
    points = []
    for k in np.flatnonzero(is_open):
        cubic = gaps.cubic[:, k]
        roots = np.roots(cubic) if np.isfinite(cubic).all() else np.empty(0)
        shares = roots.real[(roots.imag == 0) & (roots.real > 0) & (roots.real < 1)]
        # Where the cubic is slow, as at a jump, cutting the bracket still ends the search.
        if number >= _SLOW_ROUNDS or not len(shares):
            shares = np.append(shares, [0.25, 0.5, 0.75])
        points.append(gaps.left[k] + gaps.width[k] * shares)
    return points


def _brinks(samples: Samples, number: int, resolution: float) -> Array:
    """Between a value that is finite and one that is not, and right beside the latter."""
    is_finite = np.isfinite(samples.value)
    left = np.flatnonzero(is_finite[:-1] != is_finite[1:])
    known = samples.x[left + is_finite[left + 1]]
    unknown = samples.x[left + is_finite[left]]
    is_wide = np.abs(known - unknown) > 2 * _BESIDE * resolution
    if number >= _BRINK_ROUNDS or not is_wide.any():
        return np.empty(0)
    beside = unknown + np.sign(known - unknown) * _BESIDE * resolution
    cuts = np.linspace(known, unknown, 5)[1:-1]
    return np.vstack([cuts, beside])[:, is_wide].ravel()


def zeros(samples: Samples) -> Array:
    """Where the sign changes."""
    x, value, slope = samples
    left = np.flatnonzero((value[:-1] <= 0) != (value[1:] <= 0))
    nearer = left + (np.abs(value[left + 1]) < np.abs(value[left]))
    is_settled = np.abs(value[nearer]) <= _CLOSE
    step = np.nan_to_num(value[nearer] / slope[nearer], posinf=0, neginf=0)
    # A crossing that was not settled is put at its positive side, so that no stretch shrinks.
    positive = left + (value[left] <= 0)
    return np.clip(np.where(is_settled, x[nearer] - step, x[positive]), x[left], x[left + 1])


def stretches(samples: Samples) -> Intervals:
    ends = list(zeros(samples))
    if samples.value[0] <= 0:
        ends.insert(0, samples.x[0])
    if samples.value[-1] <= 0:
        ends.append(samples.x[-1])
    # Two unsettled crossings around one positive point meet there.
    return joined(list(zip(ends[::2], ends[1::2], strict=True)), 0.0)
