"""The confidence set for one parameter."""

from functools import cached_property

import numpy as np

from jaxgmm.core.backend import Array, Places
from jaxgmm.core.errors import NOT_CONVERGED
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.surface import Surface
from jaxgmm.core.solvers import roots
from jaxgmm.core.solvers.roots import Intervals
from jaxgmm.core.solvers.solution import Solution, finite_or_inf

_ERRORS = np.array([-12, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 12])  # first points near the CUE
_BUDGET = 1500  # points of the profile
_BUDGET_WITH_SEVERAL = 400  # nuisance parameters, with which each point costs more
_OVERTURNABLE = 3  # times the cutoff; a solver that stopped further off is taken at its word
# In units of the smaller of the axis and the standard error.
_RESOLUTION = 1e-10  # points this close are one
_FLAT_RESOLUTION = 1e-6  # the same where the profile is flat, which only seeds a later search
_DIFFERENCE = 1e-5  # the step for a slope that has no formula
_FINEST = 1e-15  # the resolution of the coordinate itself


class Inversion:
    """The values of parameter `place` that a test accepts at `level`."""

    def __init__(self, surface: Surface, place: int, test: RobustTest, level: float) -> None:
        self.surface = surface
        self.place = place
        self.test = test
        self.level = level
        self.cutoff = test.cutoff(level)
        self.axis = surface.axis(place)
        # Every point of the profile that has been seen. An exact formula sees none.
        self.visited = Solution(np.empty((0, surface.size)), np.empty(0), np.empty(0, int))
        self.intervals = self._intervals(self._arcs())

    @cached_property
    def wald(self) -> tuple[float, float]:
        """The CUE and its standard error."""
        variance = self.surface.cue_cov[self.place, self.place]
        return float(self.surface.cue[self.place]), float(np.sqrt(variance))

    def curve(self, values: Array) -> Array:
        """What the test compares with `cutoff`, at some values of the parameter."""
        return self.test.curve(self.surface.criterion, self._profile(values))

    def doubtful(self, status: int) -> int:
        """How many rejections have this status, and are near enough to be overturned."""
        seen = self.visited
        return int(((seen.status == status) & self._is_near(seen.value)).sum())

    @property
    def held(self) -> Places:
        """The nuisance parameters on a bound where the set ends, or at the CUE if it is empty."""
        seen = self.visited
        if not len(seen.value):
            return np.empty(0, int)
        low, high = self.axis.limits
        ends = [end for end in np.ravel(self.intervals) if low < end < high]
        rows = [abs(seen.params[:, self.place] - end).argmin() for end in ends]
        if not self.intervals:
            rows = [finite_or_inf(seen.value).argmin()]
        on_bound = self.surface.bounds.reached_by(seen.params[np.array(rows, int)]).any(0)
        return np.setdiff1d(np.flatnonzero(on_bound), self.place)

    @property
    def spurious(self) -> Intervals:
        """The pieces that are accepted only because Q is flat there."""
        cutoff = self.test.spurious_above(self.level)
        if cutoff is None:
            return []
        seen = self.visited
        supported = np.append(seen.params[seen.value <= cutoff, self.place], self.wald[0])
        return [
            (low, high)
            for low, high in self.intervals
            if not ((supported >= low) & (supported <= high)).any()
        ]

    def _profile(self, values: Array) -> Solution:
        found = self.surface.profile(np.array([self.place]), values[:, None])
        self.visited = Solution.joined([self.visited, found])
        return found

    def _is_near(self, value: Array) -> Array:
        return (value > self.cutoff) & (value < _OVERTURNABLE * self.cutoff)

    def _margin(self, u: Array) -> tuple[Array, Array]:
        """The profile less the cutoff. By the envelope theorem its slope is Q's at the minimum."""
        found = self._profile(self.axis.value(u))
        gradient = self.surface.criterion.derivatives(found.params).gradient
        slope = gradient[:, self.place] * self.axis.stretch(u)
        # Where the solver gave up, the value is only an upper bound, and rejects nothing.
        unsure = self._is_near(found.value) & (found.status == NOT_CONVERGED)
        return np.where(unsure, -1.0, found.value - self.cutoff), np.where(unsure, 0.0, slope)

    def _arcs(self) -> Intervals:
        """The accepted ranges of the axis's coordinate."""
        if self.test.is_level_set and (exact := self.axis.exact_arcs(self.cutoff)) is not None:
            return exact
        self._shorten_axis()
        scan = self._scan()
        unit = min(np.ptp(scan), np.nan_to_num(self.wald[1] / self.axis.scale, nan=1.0) or 1.0)

        def refine(curve: roots.Curve, points: Array, resolution: float) -> roots.Samples:
            budget = _BUDGET_WITH_SEVERAL if self.surface.size > 2 else _BUDGET
            return roots.refine(curve, points, max(resolution * unit, _FINEST), budget)

        if self.test.is_level_set:
            return roots.stretches(refine(self._margin, scan, _RESOLUTION))
        # A score statistic is zero wherever the profile is flat, with a piece around each place.
        step = _DIFFERENCE * unit
        last = float(scan.max())
        slope = roots.differenced(lambda u: self._margin(u)[1] * unit, step, last)
        flat = roots.zeros(refine(slope, scan, _FLAT_RESOLUTION))
        margin = roots.differenced(
            lambda u: self.curve(self.axis.value(u)) - self.cutoff, step, last
        )
        return roots.stretches(refine(margin, np.concatenate([scan, flat]), _RESOLUTION))

    def _shorten_axis(self) -> None:
        """Where V is singular at infinity, the farthest point that can be computed stands in."""
        while (shorter := self.axis.shortened()) is not None:
            if np.isfinite(self._profile(self.axis.value(self.axis.ends)).value).all():
                return
            self.visited = self.visited.take(slice(0))
            self.axis = shorter

    def _scan(self) -> Array:
        """Pieces can be narrower than any grid, so the minima of Q are always among the points."""
        estimate, error = self.wald
        values = np.append(self.surface.wells.params[:, self.place], estimate + error * _ERRORS)
        special = self.axis.coordinate(values[np.isfinite(values)])
        return np.concatenate([self.axis.scan(estimate, error), special])

    def _intervals(self, arcs: Intervals) -> Intervals:
        """A piece that reaches the end of the axis goes on to the bound, which may be infinite."""
        first, last = self.axis.ends
        lower, upper = self.surface.bounds.of(self.place)
        pieces = []
        for start, stop in arcs:
            if stop >= first and start <= last:
                low, high = self.axis.value(np.array([start, stop])).tolist()
                pieces.append((lower if start <= first else low, upper if stop >= last else high))
        return pieces
