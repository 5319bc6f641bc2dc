"""Every stretch on which a function of one variable is at most zero."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.solvers.gaps import FIRST_LOOKS, SLOW_ROUNDS, Gaps, Samples
from jaxgmm.core.solvers.intervals import Intervals, joined, runs

# points -> values and slopes; a value that is not finite counts as above zero
Curve: TypeAlias = Callable[[Array], tuple[Array, Array]]

_ROUNDS = 40
_TURNS = 8  # followed in one round, and three times as many in the first looks
_QUARTERS = (0.25, 0.5, 0.75)
_EDGE_ROUNDS = 3  # each finds four times as closely where the values stop being finite
_MOST_EDGES = 6  # edges between an accepted value and a failure, that are found exactly
_BESIDE = 1000  # resolutions: near enough to show that a value fails at one point alone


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
        gaps = Gaps.between(samples)
        wanted = [_turns(gaps, number, resolution), *_crossings(gaps, number, resolution)]
        wanted.append(_domain_edges(samples, number, resolution))
        new = np.setdiff1d(np.concatenate(wanted), samples.x)
        if not len(new) or len(samples.x) > budget:
            break
    return samples


def unsettled(samples: Samples, resolution: float) -> Intervals:
    """The gaps that `refine` would still look into, had its budget not run out."""
    gaps = Gaps.between(samples)
    turns = _turns(gaps, FIRST_LOOKS, resolution, most=len(gaps.left))
    is_open = gaps.are_open(resolution)
    is_open[np.searchsorted(samples.x, turns) - 1] = True
    x = samples.x.tolist()
    return [(x[first], x[stop]) for first, stop in runs(is_open)]


def _merged(samples: Samples, x: Array, value: Array, slope: Array) -> Samples:
    added = Samples(x, np.where(np.isfinite(value), value, np.inf), slope)
    order = np.argsort(np.concatenate([samples.x, x]))
    return Samples(*(np.concatenate(pair)[order] for pair in zip(samples, added, strict=True)))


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
