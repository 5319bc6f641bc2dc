"""The set on which Q is at most a cutoff, by the search that all sets share."""

from functools import partial

import numpy as np

from jaxgmm.core.backend import Array, Indices, cached_property, namespace
from jaxgmm.core.criteria.interface import Axis
from jaxgmm.core.errors import SUCCESS
from jaxgmm.core.inference.doubt import Decisive, Rechecks, is_at_edge, is_undecided
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.profile import profile_along
from jaxgmm.core.inference.surface import ProfiledCriterion
from jaxgmm.core.solvers import roots
from jaxgmm.core.solvers.gaps import Samples
from jaxgmm.core.solvers.intervals import (
    Intervals,
    around,
    joined,
    with_fragments,
    without,
    without_slivers,
)
from jaxgmm.core.solvers.newton import EXACT
from jaxgmm.core.solvers.solution import Solution

_ERRORS = np.array([-12, -6, -4, -3, -2, -1, 1, 2, 3, 4, 6, 12])  # first points near the CUE
_BUDGET = 1500  # points of the profile
_BUDGET_WITH_SEVERAL = 400  # nuisance parameters, with which each point costs more
_MOST_PASSES = 4  # a pass is repeated if a well that it found late has lowered its earlier points
_PATCHY = 1e-2  # units; ends that crowd this close, to one another or to a failure, come from noise
_FINEST = 1e-15  # the resolution of the coordinate itself


def first_points(axis: Axis, minima: Array, error: Array) -> Array:
    """Coordinates, some of which may be NaN, from the CUE's `error` and the minima, lowest first.

    Pieces can be narrower than any grid, so the minima of Q are always among the points.
    """
    xp = namespace(minima, error)
    values = xp.concatenate([minima, minima[0] + error * _ERRORS])
    special = axis.coordinate(xp.where(xp.isfinite(values), values, np.nan))
    return xp.concatenate([axis.scan(minima[0], error), special])


def unit_of(axis: Axis, error: Array) -> Array:
    """The smaller of the axis and the standard error, as a change in the coordinate."""
    xp = namespace(error)
    first, last = axis.ends
    return xp.minimum(last - first, xp.where(error > 0, error / axis.scale, 1.0))


class Inversion:
    """The values of parameter `index` that a test accepts at `level`."""

    # In units of the smaller of the axis and the standard error.
    resolution = 1e-10  # points this close are one
    sliver = 1e-6  # a piece or a gap that is narrower comes from rounding

    def __init__(
        self, profiled: ProfiledCriterion, index: int, test: RobustTest, level: float
    ) -> None:
        self.profiled = profiled
        self.index = index
        self.test = test
        self.level = level
        self.cutoff = test.cutoff(level)
        self.axis = profiled.axis(index)
        self._precision = Decisive(self.cutoff) if test.is_level_set else EXACT
        self._profile = profile_along(profiled, index, self._precision)
        self._budget = _BUDGET_WITH_SEVERAL if profiled.size > 2 else _BUDGET
        self.intervals: Intervals = []
        # Where there is no witness for accepting, and the search cannot be trusted to reject.
        self.undecided: Intervals = []
        self.at_edge = 0  # rejected points at which a wider box might have accepted
        if test.is_level_set and (exact := self.axis.exact_arcs(self.cutoff)) is not None:
            self.intervals = self._in_values(exact)
        else:
            self._search()

    @cached_property
    def wald(self) -> tuple[float, float]:
        """The CUE and its standard error."""
        variance = self.profiled.cue_cov[self.index, self.index]
        return float(self.profiled.cue[self.index]), float(np.sqrt(variance))

    def curve(self, values: Array) -> Array:
        """What the test compares with its critical value, at some values of the parameter."""
        return self.test.curve(self.profiled.steps, self._profile.at(values))

    def critical(self, values: Array) -> np.ndarray | float:
        """What a plot draws against `curve`, at values that rise across its view."""
        return self.cutoff

    @property
    def visited(self) -> Solution:
        """Every point of the profile that has been seen. An exact formula sees none."""
        return self._profile.seen

    @property
    def accepted_points(self) -> Array:
        """The points (many, p) that have been seen where Q is at most the cutoff."""
        return self.visited.params[self.visited.value <= self.cutoff]

    @property
    def held(self) -> Indices:
        """The other parameters on a bound where the set ends, or at the CUE if it is empty."""
        seen = self.visited.take(np.isfinite(self.visited.value))
        if not len(seen.value):
            return np.empty(0, int)
        low, high = self.axis.limits
        ends = [end for end in np.ravel(self.intervals) if low < end < high]
        rows = [abs(seen.params[:, self.index] - end).argmin() for end in ends]
        if not self.intervals:
            rows = [seen.value.argmin()]
        on_bound = self.profiled.bounds.reached_by(seen.params[np.array(rows, int)]).any(0)
        return np.setdiff1d(np.flatnonzero(on_bound), self.index)

    @property
    def spurious(self) -> Intervals:
        """The pieces that are accepted only because Q is flat there."""
        cutoff = self.test.spurious_above(self.level)
        if cutoff is None:
            return []
        seen = self.visited
        supported = np.append(seen.params[seen.value <= cutoff, self.index], self.wald[0])
        return [
            (low, high)
            for low, high in self.intervals
            if not ((supported >= low) & (supported <= high)).any()
        ]

    def _margin(self, u: Array) -> tuple[Array, Array]:
        """The profile less the cutoff. By the envelope theorem its slope is Q's at the minimum."""
        found = self._profile.at(self.axis.value(u))
        gradient = self.profiled.criterion.derivatives(found.params).gradient
        return found.value - self.cutoff, gradient[:, self.index] * self.axis.stretch(u)

    def _search(self) -> None:
        self._shorten_axis()
        error = np.array(self.wald[1])
        scan = first_points(self.axis, self.profiled.minima.params[:, self.index], error)
        known = self.axis.coordinate(self._profile.values)  # from tests, among others
        scan = np.append(scan[np.isfinite(scan)], known[self.visited.value <= self.cutoff])
        unit = float(unit_of(self.axis, error))
        for _ in range(_MOST_PASSES):
            revisions = self._profile.revisions
            samples = self._sampled(scan, unit)
            minima = self._profile.confirm(partial(self._rechecks, samples))
            if self._profile.revisions == revisions:
                break
            scan = np.append(samples.x, self.axis.coordinate(minima))
        else:
            samples = self._sampled(scan, unit)
        self._conclude(samples, unit)
        self._profile.precision = EXACT  # for the points of a plot
        self.profiled.share(np.array([self.index]), self.visited)

    def _rechecks(self, samples: Samples) -> Rechecks:
        found = self._profile.at(self.axis.value(samples.x))
        return Rechecks.of_level_set(self.axis, samples, found, self.cutoff)

    def _conclude(self, samples: Samples, unit: float) -> None:
        sliver = self.sliver * unit
        estimate = float(self.axis.coordinate(np.array(self.wald[0])))
        arcs = without_slivers(roots.stretches(samples), self.axis.ends, sliver)
        arcs = [(a, b) for a, b in arcs if b - a > sliver or a <= estimate <= b]

        curve = samples.value + self.cutoff
        status = self._profile.at(self.axis.value(samples.x)).status
        unsure = without(around(samples.x, is_undecided(curve, status, self.cutoff)), arcs)
        if len(samples.x) > self._budget:
            unsure = joined(sorted(unsure + roots.unsettled(samples, _PATCHY * unit)), 0.0)
        unsure = with_fragments([(a, b) for a, b in unsure if b - a > sliver], arcs, _PATCHY * unit)
        self.intervals = self._in_values(without(arcs, unsure) if unsure else arcs)
        self.undecided = self._in_values(unsure)
        self.at_edge = int(is_at_edge(curve, status, self.cutoff).sum())

    def _sampled(self, scan: Array, unit: float) -> Samples:
        """The test's curve less its cutoff, at enough points to settle its sign everywhere."""
        return self._refined(self._margin, scan, self.resolution * unit)

    def _refined(self, curve: roots.Curve, points: Array, resolution: float) -> Samples:
        return roots.refine(curve, points, max(resolution, _FINEST), self._budget)

    def _shorten_axis(self) -> None:
        """Where V is singular at infinity, the farthest point that can be solved stands in."""
        while (shorter := self.axis.shortened()) is not None:
            if (self._profile.at(self.axis.value(self.axis.ends)).status == SUCCESS).all():
                return
            self._profile = profile_along(self.profiled, self.index, self._precision)
            self.axis = shorter

    def _in_values(self, arcs: Intervals) -> Intervals:
        """A piece that reaches the end of the axis goes on to the bound, which may be infinite."""
        first, last = self.axis.ends
        lower, upper = self.profiled.bounds.of(self.index)
        pieces = []
        for start, stop in arcs:
            if stop >= first and start <= last:
                low, high = self.axis.value(np.array([start, stop])).tolist()
                pieces.append((lower if start <= first else low, upper if stop >= last else high))
        return pieces
