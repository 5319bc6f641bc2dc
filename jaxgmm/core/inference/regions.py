"""The test behind a confidence region.

The profile of Q on a grid of two parameters, where a global search at each pair is too costly.

Minima spread from point to point along their valleys. An accepted pair then has its witness, so
global searches only confirm rejections: at the region's border, and here and there beyond it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.errors import NOT_FINITE
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.inference.sets import is_at_edge, is_rough, is_undecided
from jaxgmm.core.progress import stage
from jaxgmm.core.solvers.solution import Solution

_STRIDE = 5  # points along each side, between those beyond the border that get a search
_MOVES = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])


class PairVerdicts(NamedTuple):
    pvalue: Array  # (batch,): zero outside the bounds, and NaN where Q cannot be computed
    is_undecided: Array
    is_at_edge: Array
    is_held: Array  # whether a nuisance parameter is on a bound


@dataclass(frozen=True, eq=False)
class PairTest:
    profiled: ProfiledCriterion
    test: RobustTest

    def verdicts(self, pairs: Array, level: float) -> PairVerdicts:
        """At pairs (batch, 2)."""
        each = [self.profiled.minimum_at(self._indices, pair) for pair in pairs]
        return self._judged(pairs, Solution.joined(each), level)

    def on_grid(self, axes: Sequence[Array], seeds: Array, level: float) -> PairVerdicts:
        """At every pair (side, side) from two axes. `seeds` (few, p) are minima that are known."""
        pairs = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        found = profile_on_grid(
            self.profiled, self._indices, pairs, seeds, self.test.envelope(level).cutoff
        )
        self.profiled.share(self._indices, found)
        verdicts = self._judged(pairs.reshape(-1, 2), found, level)
        return PairVerdicts(*(part.reshape(pairs.shape[:2]) for part in verdicts))

    @property
    def _indices(self) -> Indices:
        return np.array(self.test.tested)

    def _judged(self, pairs: Array, found: Solution, level: float) -> PairVerdicts:
        indices = self._indices
        statistic, pvalue = self.test.at_level(level)(self.profiled.steps, found)
        bounds = self.profiled.bounds
        inside = ((pairs >= bounds.lower[indices]) & (pairs <= bounds.upper[indices])).all(1)
        cutoff = self.test.envelope(level).cutoff
        return PairVerdicts(
            pvalue=np.where(inside, np.where(np.isfinite(statistic), pvalue, np.nan), 0.0),
            is_undecided=inside & is_undecided(statistic, found.status, cutoff),
            is_at_edge=inside & is_at_edge(statistic, found.status, cutoff),
            is_held=np.asarray(bounds.reached_by(found.params)[:, self.test.free].any(1)),
        )


def profile_on_grid(
    profiled: ProfiledCriterion, tested: Indices, pairs: Array, seeds: Array, cutoff: float
) -> Solution:
    """At pairs (side, side, 2), in one flat batch. `seeds` (few, p) are minima that are known."""
    if not profiled.scans(tested):
        return profiled.profile(tested, pairs.reshape(-1, 2))
    grid = _PairGrid(profiled, tested, pairs)
    with stage("following the profile"):
        grid.sow(seeds)
    if not profiled.steps.search.is_local:
        with stage("confirming rejections"):
            grid.confirm(cutoff)
    return grid.found


def border(inside: Array) -> Array:
    """The points of a grid that have a neighbour on the other side."""
    padded = np.pad(inside, 1, mode="edge")
    neighbours = [padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]]
    return (np.array(neighbours) != inside).any(0)


class _PairGrid:
    def __init__(self, profiled: ProfiledCriterion, tested: Indices, pairs: Array) -> None:
        self._profiled = profiled
        self._tested = tested
        self._shape = pairs.shape[:2]
        self._pairs = pairs.reshape(-1, 2)
        count = len(self._pairs)
        params = np.tile(profiled.criterion.start, (count, 1))
        params[:, tested] = self._pairs
        self.found = Solution(params, np.full(count, np.inf), np.full(count, NOT_FINITE))

    def sow(self, seeds: Array) -> None:
        """Follow each seed to the nearest point, and on from there."""
        gaps = (seeds[:, None, self._tested] - self._pairs) / np.ptp(self._pairs, axis=0)
        nearest = (gaps**2).sum(-1).argmin(1)
        self._spread(nearest, self._profiled.follow(seeds, self._tested, self._pairs[nearest]))

    def confirm(self, cutoff: float) -> None:
        """A lower minimum moves the border, so this goes on until all of it has been searched."""
        is_sampled = np.zeros(self._shape, bool)
        is_sampled[::_STRIDE, ::_STRIDE] = True
        is_searched = np.zeros(len(self._pairs), bool)
        while True:
            _, value, status = self.found
            is_rejected = ~(value <= cutoff)
            needs_search = border(is_rejected.reshape(self._shape)).ravel()
            needs_search |= is_undecided(value, status, cutoff)
            needs_search |= is_sampled.ravel() & is_rough(value, cutoff)
            rows = np.flatnonzero(is_rejected & needs_search & ~is_searched)
            if not len(rows):
                return
            is_searched[rows] = True
            self._spread(rows, self._profiled.profile(self._tested, self._pairs[rows]))

    def _spread(self, rows: Indices, minima: Solution) -> None:
        """Take in the minima that are lower, and carry each to the neighbours that it lowers."""
        lowered = self.found.lower(rows, minima)
        while len(lowered):
            sources, targets = self._steps_from(lowered)
            origins = self.found.params[sources]
            followed = self._profiled.follow(origins, self._tested, self._pairs[targets])
            lowered = self.found.lower(targets, followed)

    def _steps_from(self, rows: Indices) -> tuple[Indices, Indices]:
        """One to each neighbour of these points, from the lowest of them beside it."""
        rows = rows[np.argsort(self.found.value[rows])]
        cells = np.column_stack(np.unravel_index(rows, self._shape))[:, None] + _MOVES
        origins, moves = np.nonzero(((cells >= 0) & (cells < self._shape)).all(-1))
        neighbours = np.ravel_multi_index(tuple(cells[origins, moves].T), self._shape)
        targets, first = np.unique(neighbours, return_index=True)
        return rows[origins[first]], targets
