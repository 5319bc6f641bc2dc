"""Unions of intervals, each a sorted list of pairs."""

from typing import TypeAlias

import numpy as np

from jaxgmm.core.backend import Array, Indices

Intervals: TypeAlias = list[tuple[float, float]]

_CROWD = 5  # ends; a narrow piece and its two neighbours have four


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
