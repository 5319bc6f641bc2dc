"""The confidence region for two parameters, on a grid.

The grid is fitted to the region's shadow on each axis, which is a set at the same cutoff. Where a
global search at each pair is too costly, minima spread from point to point along their profile
paths. An accepted pair then has its point with a low Q, so global searches only confirm rejections:
at the region's border, and here and there beyond it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.runtime import stage
from jaxgmm.core.covariance.interface import small_sample_correction
from jaxgmm.core.distributions import reference
from jaxgmm.core.errors import NOT_FINITE
from jaxgmm.core.estimators.estimation import is_boxed
from jaxgmm.core.inference.interface import Envelope, ProjectionAR, RobustTest
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.inference.sets import (
    Inversion,
    invert,
    is_at_edge,
    is_rough,
    is_undecided,
    view_window,
)
from jaxgmm.core.solvers.solution import Solution

_STRIDE = 5  # points along each side, between those beyond the border that get a search
_FINE_GRID = 61  # points along each side, where each is cheap
_COARSE_GRID = 31
_POINTS_ACROSS = 2  # points across a thin region lie about its width over this apart, or nearer
_NEIGHBOUR_OFFSETS = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])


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

    def on_grid(self, pairs: Array, seeds: Array, level: float) -> PairVerdicts:
        """At pairs (side, side, 2). `seeds` (few, p) are minima that are known."""
        profiled = self.profiled
        if profiled.reach(self._indices).is_costly:
            grid = _PairGrid(profiled, self._indices, pairs)
            with stage("following the profile"):
                grid.sow(seeds)
            if not profiled.estimation.search.is_local:
                with stage("confirming rejections"):
                    grid.confirm(self.outline(level).cutoff)
            found = grid.found
        else:
            found = profiled.profile(self._indices, pairs.reshape(-1, 2))
        profiled.share(self._indices, found)
        verdicts = self._judged(pairs.reshape(-1, 2), found, level)
        return PairVerdicts(*(part.reshape(pairs.shape[:2]) for part in verdicts))

    def along_valley(self, x: Array, y: Array, width: float, level: float) -> tuple[Array, Array]:
        """Pairs and their p-values on a grid that follows a region too thin for an even one.

        At each x, the points crowd to within about `width` of the y with the lowest Q.
        """
        valley = self.profiled.profile(self._indices[:1], x[:, None]).params
        centres = np.clip(np.nan_to_num(valley[:, self._indices[1]]), y[0], y[-1])
        reach = np.arcsinh(_POINTS_ACROSS * np.ptp(y) / width)
        offsets = width / _POINTS_ACROSS * np.sinh(np.linspace(-reach, reach, len(y)))
        columns = np.clip(centres[:, None] + offsets, y[0], y[-1])
        pairs = np.stack(np.broadcast_arrays(x[:, None], columns), -1)
        return pairs, self.on_grid(pairs, valley[np.isfinite(valley).all(1)], level).pvalue

    def outline(self, level: float) -> Envelope:
        """The level set that frames the grid: the test's envelope, or else the projection."""
        test = self.test
        projection = ProjectionAR(test.moments, test.size, test.tested, test.references)
        return test.envelope(level) or Envelope(projection, level)

    @property
    def _indices(self) -> Indices:
        return np.array(self.test.tested)

    def _judged(self, pairs: Array, found: Solution, level: float) -> PairVerdicts:
        indices = self._indices
        statistic, pvalue = self.test.at_level(level)(self.profiled.estimation, found)
        bounds = self.profiled.bounds
        inside = ((pairs >= bounds.lower[indices]) & (pairs <= bounds.upper[indices])).all(1)
        cutoff = self.outline(level).cutoff
        return PairVerdicts(
            pvalue=np.where(inside, np.where(np.isfinite(statistic), pvalue, np.nan), 0.0),
            is_undecided=inside & is_undecided(statistic, found.status, cutoff),
            is_at_edge=inside & is_at_edge(statistic, found.status, cutoff),
            is_held=np.asarray(bounds.reached_by(found.params)[:, self.test.free].any(1)),
        )


class Region(NamedTuple):
    test: PairTest
    axes: list[Array]
    grid: PairVerdicts  # (side, side)
    shadows: list[Inversion]  # of the outline, on each axis
    extent: str  # what those are to the region, in words
    is_empty: bool
    wald: tuple[Array, Array, float]  # the CUE, its covariance and the ellipse's critical value


def find_region(
    profiled: ProfiledCriterion, test: RobustTest, level: float, coefficients: int
) -> Region:
    """`coefficients` counts those that are partialled out too, for a small sample's ellipse."""
    indices = np.array(test.tested)
    estimate = profiled.cue[indices]
    cov = profiled.cue_cov[np.ix_(indices, indices)]
    factor, df = small_sample_correction(profiled.long_run, coefficients)
    ellipse = float(factor) * reference(2, df).critical_value(level)

    pair_test = PairTest(profiled, test.at_level(level))
    outline = pair_test.outline(level)
    shadows = [invert(profiled, index, *outline) for index in test.tested]
    is_exact = outline.test == test
    size = profiled.size
    is_cheap = is_exact and (size == 2 or (size == 3 and not is_boxed(profiled.criterion)))
    axes: list[Array] = []
    for k, shadow in enumerate(shadows):
        wald = float(estimate[k]), float(np.sqrt(ellipse * cov[k, k]))
        low, high = view_window(shadow.intervals, wald, shadow.axis.limits)
        axes.append(np.linspace(low, high, _FINE_GRID if is_cheap else _COARSE_GRID))

    accepted = (shadow.accepted_points for shadow in shadows)
    seeds = np.concatenate([profiled.distinct_minima.params, *accepted])
    grid = pair_test.on_grid(np.stack(np.meshgrid(*axes, indexing="ij"), -1), seeds, level)
    if is_exact:
        extent = "Range of"
        is_empty = not shadows[0].intervals
    else:
        extent = "Limits on" if test.envelope(level) else "Projection set for"
        is_empty = not (
            (grid.pvalue >= 1 - level).any()
            or (pair_test.verdicts(seeds[:, indices], level).pvalue >= 1 - level).any()
        )
    return Region(pair_test, axes, grid, shadows, extent, is_empty, (estimate, cov, ellipse))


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
        cells = np.column_stack(np.unravel_index(rows, self._shape))[:, None] + _NEIGHBOUR_OFFSETS
        origins, moves = np.nonzero(((cells >= 0) & (cells < self._shape)).all(-1))
        neighbours = np.ravel_multi_index(tuple(cells[origins, moves].T), self._shape)
        targets, first = np.unique(neighbours, return_index=True)
        return rows[origins[first]], targets
