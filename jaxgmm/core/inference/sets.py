"""The confidence set for one parameter: the values at which a test accepts.

The parameter runs along an `Axis` with finite ends. The search samples the profile of Q there,
first on a scan and around the minima of Q, and then wherever the root finder asks, until the
verdict is settled everywhere. A point with a low enough Q accepts its value whether or not its
solver converged. So only rejections can be wrong. Where a profile was only followed, those get a
global search, and any that stay in question are reported as undecided.

There are three kinds of search, for what is known of the test: that its set is a level set of Q,
that Q has a simulated critical value, or nothing. A test names its kind, and `invert` runs it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, cached_property, namespace
from jaxgmm.core.backend.arrays import Remembered
from jaxgmm.core.criteria.interface import Axis
from jaxgmm.core.errors import (
    MESSAGES,
    NOT_CONVERGED,
    NOT_FINITE,
    ON_EDGE,
    SUCCESS,
    EstimationError,
)
from jaxgmm.core.inference.profiles import Profile, ProfiledCriterion, Rechecks, profile_along
from jaxgmm.core.solvers import roots
from jaxgmm.core.solvers.newton import CONVERGED, EXACT
from jaxgmm.core.solvers.roots import (
    Intervals,
    Samples,
    around,
    joined,
    runs,
    with_fragments,
    without,
    without_slivers,
)
from jaxgmm.core.solvers.solution import Precision, Solution, is_clearly_below

if TYPE_CHECKING:
    from jaxgmm.core.inference.interface import RobustTest, SimulatedTest

FAR_UNDER = 1e3  # stands in for the distance to a critical value that is infinite

_ERRORS = np.array([-12, -6, -4, -3, -2, -1, 1, 2, 3, 4, 6, 12])  # first points near the CUE
_BUDGET = 1500  # points of the profile
_BUDGET_WITH_SEVERAL = 400  # nuisance parameters, with which each point costs more
_MOST_PASSES = 4  # a pass is repeated if a minimum found late has lowered its earlier points
_PATCHY = 1e-2  # units; ends that crowd this close, to one another or to a failure, come from noise

_CRITICAL_POINTS = 25  # at which a plot's critical value is simulated
_DRIFT_SHARES = (0.0, 0.1, 1.0)  # of the axis, at which a `Drift` gives its factors
_FARTHEST_NEGLIGIBLE = 0.005  # of the axis

# In units of the smaller of the axis and the standard error.
_FLAT_RESOLUTION = 1e-6  # of the points where the profile is flat, which only seed a later search
_SLOPE_STEP = 1e-5  # the step for a slope

_OVERTURNABLE = 3  # times the cutoff; a solver that stopped further off is taken at its word
# Times the cutoff. Below it Q is mostly noise, which makes profile paths that come and go. Above
# it, another path would be a second solution of the moment conditions, which has a minimum of Q.
_ROUGH_GROUND = 3
# Shares of the distance to the cutoff that a descent may leave. Under it, the point accepts.
_LEFT_UNDER = 5e-2
_LEFT_OVER = 1e-6  # with more, a descent can stop on a shoulder above a minimum that accepts
_LEFT_FAR_OVER = 2e-2  # above the rough ground
# Of the axis, between the points that get a search of their own. It widens as Q leaves the cutoff.
_SPACING = 1 / 12
_DWARFS = 5  # times the range of a set's ends; a Wald end that is further off is left out of view


def invert(profiled: ProfiledCriterion, index: int, test: RobustTest, level: float) -> Inversion:
    """Kept, since a function's set and a region ask for those of the parameters again."""
    key = index, test, level
    if key not in profiled.inversions:
        inversion = test.inversion(profiled, index, test.at_level(level), level)
        inversion.search()
        seen = inversion.visited.value
        if not inversion.intervals and len(seen) and not np.isfinite(seen).any():
            raise EstimationError(f"No set can be found. {MESSAGES[NOT_FINITE]}")
        profiled.inversions[key] = inversion
    return profiled.inversions[key]


class Inversion(ABC):
    """The values of the parameter at `index` that a test accepts at `level`."""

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
        self._known_slopes = Remembered(self._slopes_at)
        self._budget = _BUDGET_WITH_SEVERAL if profiled.size > 2 else _BUDGET

        # What `search` finds.
        self.intervals: Intervals = []
        self.undecided: Intervals = []  # with no accepted point, and no search that can be trusted
        self.at_edge = 0  # rejected points at which a wider box might have accepted
        self.joined_gaps = 0  # narrow ones between the steps of a staircase

    @cached_property
    def axis(self) -> Axis:
        return self.profiled.criterion.axis(self.index, self.profiled.estimation)

    @property
    def _precision(self) -> Precision:
        """What the search needs of a minimum that is costly."""
        return EXACT

    @cached_property
    def _profile(self) -> Profile:
        return profile_along(self.profiled, self.index, self._precision)

    @property
    def _highest_accepted(self) -> float:
        envelope = self.test.envelope(self.level)
        return np.inf if envelope is None else envelope.cutoff

    def search(self) -> None:
        if self._solve_exactly():
            return
        minima = self.profiled.minima.params[:, self.index]
        self._shorten_axis()
        error = np.array(self.wald[1])
        scan = first_points(self.axis, minima, error)
        known = self.axis.coordinate(self._profile.values)  # from tests, among others
        scan = np.append(scan[np.isfinite(scan)], known[self.visited.value <= self.cutoff])
        unit = float(self.axis.unit(error))
        refine = self.axis.root_finder(unit, self.cutoff, self.resolution, self._budget)

        for _ in range(_MOST_PASSES):
            revisions = self._profile.revisions
            samples = refine(*self._curve_and_points(scan, unit))
            minima = self._profile.confirm(partial(self._rechecks, samples))
            if self._profile.revisions == revisions:
                break
            scan = np.append(samples.x, self.axis.coordinate(minima))
        else:
            samples = refine(*self._curve_and_points(scan, unit))

        self._conclude(samples, unit)
        self._profile.precision = EXACT  # for the points of a plot
        self.profiled.share(np.array([self.index]), self.visited)

    def _solve_exactly(self) -> bool:
        """Find the intervals by a formula, if there is one."""
        return False

    def _shorten_axis(self) -> None:
        """Where V is singular at infinity, the farthest point that can be solved stands in."""
        while (shorter := self.axis.shortened()) is not None:
            if (self._profile.at(self.axis.value(self.axis.ends)).status == SUCCESS).all():
                return
            self._profile = profile_along(self.profiled, self.index, self._precision)
            self.axis = shorter

    @abstractmethod
    def _curve_and_points(self, scan: Array, unit: float) -> tuple[roots.Curve, Array]:
        """A function of the coordinate that is positive where the test rejects, and its scan."""

    def _slopes(self, u: Array) -> Array:
        """Of the profile."""
        points = self._profile.at(self.axis.value(u)).params
        return self._known_slopes(points) * self.axis.stretch(u)

    def _slopes_at(self, minima: Array) -> Array:
        box = self.profiled.estimation.box
        return self.profiled.criterion.profile_slopes(minima, self.index, box)

    def _rechecks(self, margins: Samples) -> Rechecks:
        """An accepted value has its point with a low Q, so only rejected ones need another look."""
        found = self._profile.at(self.axis.value(margins.x))
        cutoff = self._highest_accepted
        is_rejected = margins.value > 0
        has_failed = _is_near(found.value, cutoff) & (found.status == NOT_CONVERGED)
        is_pressing = is_rejected & (_is_at_an_end(is_rejected) | has_failed)
        is_wanted = is_rejected & is_rough(found.value, cutoff)
        heights = np.where(np.isfinite(found.value), found.value / cutoff, 1.0)
        chosen = _spaced(margins.x, is_pressing, is_wanted, _SPACING * heights)

        values = self.axis.value(margins.x)
        ranges = [
            (float(values[first]), float(values[stop - 1])) for first, stop in runs(is_rejected)
        ]
        stretches = [(low, high) for low, high in ranges if low < high]
        return Rechecks(values[chosen], stretches, _ROUGH_GROUND * cutoff)

    def _conclude(self, samples: Samples, unit: float) -> None:
        sliver = self.sliver * unit
        estimate = float(self.axis.coordinate(np.array(self.wald[0])))
        pieces = without_slivers(roots.stretches(samples), self.axis.ends, sliver)
        arcs = joined(pieces, self.axis.narrowest_gap * unit)
        self.joined_gaps = len(pieces) - len(arcs)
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

    # What a result reports

    def curve(self, values: Array) -> Array:
        """What the test compares with its critical value, at some values of the parameter."""
        return self._profile.at(values).value

    def critical(self, values: Array) -> np.ndarray | float:
        """What a plot draws against `curve`, at values that rise across its view."""
        return self.cutoff

    @cached_property
    def wald(self) -> tuple[float, float]:
        """The CUE and its standard error."""
        variance = self.profiled.cue_cov[self.index, self.index]
        return float(self.profiled.cue[self.index]), float(np.sqrt(variance))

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
        if not any(self.profiled.bounds.sides):
            return np.empty(0, int)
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


class LevelSet(Inversion):
    """Where Q is at most the cutoff."""

    @property
    def _precision(self) -> Precision:
        return Decisive(self.cutoff)

    def _solve_exactly(self) -> bool:
        arcs = self.axis.exact_arcs(self.cutoff)
        self.intervals = self._in_values(arcs or [])
        return arcs is not None

    def _curve_and_points(self, scan: Array, unit: float) -> tuple[roots.Curve, Array]:
        def margin(u: Array) -> tuple[Array, Array]:
            return self._profile.at(self.axis.value(u)).value - self.cutoff, self._slopes(u)

        return margin, scan


class SimulatedInversion(Inversion):
    """Where Q is under a critical value that is costly, and moves slowly with the parameter.

    It is simulated at a few points along the axis, and wherever Q comes close to it. Elsewhere the
    nearest simulations settle the verdict, and give it the slope that the root finder needs.
    """

    test: SimulatedTest

    # The simulation's own error moves an end by about a hundredth of a standard error.
    resolution = 1e-4
    sliver = 1e-2

    def curve(self, values: Array) -> Array:
        return self.test.statistic(self.profiled.estimation, self._profile.at(values))

    def critical(self, values: Array) -> np.ndarray | float:
        """Joined by lines from a few of the values, and from the set's ends."""
        ends = np.ravel(self.intervals)
        ends = ends[(ends > self.axis.limits[0]) & (ends < self.axis.limits[1])]
        few = np.linspace(values[0], values[-1], _CRITICAL_POINTS)
        simulated = [self._simulate(self._profile.at(few).take(k)) for k in range(len(few))]
        heights = np.append(np.array(simulated) - self.test.floor, self.curve(ends))
        known = np.append(few, ends)
        order = np.argsort(known)
        return np.interp(values, known[order], np.where(heights < np.inf, heights, np.nan)[order])

    @property
    def _precision(self) -> Precision:
        return CONVERGED

    @cached_property
    def _simulated(self) -> dict[float, tuple[float, float]]:
        """By the coordinate: Q, which a later pass may lower, and the critical value there."""
        return {}

    @property
    def _highest_accepted(self) -> float:
        known = [critical for _, critical in self._simulated.values()]
        return min(super()._highest_accepted, max(known, default=np.inf))

    def _simulate(self, found: Solution) -> float:
        if not np.isfinite(found.value):
            return np.nan
        return float(self.test.critical_value(self.profiled.estimation, found, self.level))

    def _curve_and_points(self, scan: Array, unit: float) -> tuple[roots.Curve, Array]:
        outer = super()._highest_accepted
        known = self._simulated

        def margin(u: Array) -> tuple[Array, Array]:
            found = self._profile.at(self.axis.value(u))
            for at, value in zip(u.tolist(), found.value, strict=True):
                if at in known and is_clearly_below(value, np.array(known[at][0])):
                    del known[at]  # the minimum under the null has moved since
            is_open = np.isfinite(found.value) & (found.value <= outer)
            while (k := self._most_in_doubt(u, found.value, is_open, unit)) is not None:
                value = float(found.value[k])
                known[float(u[k])] = value, min(self._simulate(found.take(k)), value + FAR_UNDER)
            critical, slopes = self._interpolated(u)
            critical = np.where(found.value <= outer, critical, np.fmin(critical, outer))
            return found.value - critical, self._slopes(u) - slopes

        return margin, scan

    def _most_in_doubt(self, u: Array, values: Array, is_open: Array, unit: float) -> int | None:
        """Of the points whose verdict the simulations so far leave open, the closest call."""
        length = np.ptp(self.axis.ends)
        distances = abs(u[:, None] - np.array(list(self._simulated))).min(1, initial=np.inf)
        factors = np.interp(distances / length, _DRIFT_SHARES, self.test.drift.factors)
        heights = self._interpolated(u)[0] - self.test.floor
        is_known = np.isfinite(heights)
        ratios = (values - self.test.floor) / np.where(is_known, heights, self.cutoff)
        gaps = np.maximum(ratios, 1 / np.maximum(ratios, 0.0))
        beside = min(self.test.drift.negligible * unit, _FARTHEST_NEGLIGIBLE * length)
        (doubtful,) = np.nonzero(is_open & ~(is_known & (gaps > factors)) & (distances > beside))
        return int(doubtful[gaps[doubtful].argmin()]) if len(doubtful) else None

    def _interpolated(self, u: Array) -> tuple[Array, Array]:
        """The critical value by lines between the simulations, and its slope. NaN with none."""
        if not self._simulated:
            return np.full(len(u), np.nan), np.zeros(len(u))
        x = np.array(sorted(self._simulated))
        y = np.array([self._simulated[each][1] for each in x])
        nearest = np.argsort(abs(u[:, None] - x), axis=1)[:, :2]
        slopes = np.diff(y[nearest]).sum(1) / np.diff(x[nearest]).sum(1)
        return np.interp(u, x, y), np.nan_to_num(slopes)


class PointwiseInversion(Inversion):
    """For any other test, which a low Q does not settle, and whose slope has no formula."""

    def curve(self, values: Array) -> Array:
        found = self._profile.at(values)
        return _where_solved(found, self.test.curve(self.profiled.estimation, found))

    @cached_property
    def _excesses(self) -> Remembered[Array]:
        def excess(*found: Array) -> Array:
            return self.test.excess_of_curve(self.profiled.estimation, Solution(*found), self.level)

        return Remembered(excess)

    def _rechecks(self, margins: Samples) -> Rechecks:
        """Another statistic is right only at the global minimum, whatever its verdict."""
        is_rejected = margins.value > 0
        is_pressing = is_rejected & _is_at_an_end(is_rejected)
        everywhere = np.ones(len(margins.x), bool)
        chosen = _spaced(margins.x, is_pressing, everywhere, _SPACING * everywhere)
        return Rechecks(self.axis.value(margins.x)[chosen], [], np.inf)

    def _curve_and_points(self, scan: Array, unit: float) -> tuple[roots.Curve, Array]:
        """A score statistic is zero wherever the profile is flat, with a piece around each zero."""
        step = _SLOPE_STEP * unit
        last = float(scan.max())
        slope = roots.differenced(lambda u: self._slopes(u) * unit, step, last)
        refine = self.axis.root_finder(unit, self.cutoff, _FLAT_RESOLUTION, self._budget)
        flat = roots.zeros(refine(slope, scan))

        def margin(u: Array) -> Array:
            found = self._profile.at(self.axis.value(u))
            return _where_solved(found, self._excesses(*found))

        return roots.differenced(margin, step, last), np.concatenate([scan, flat])


class ResampledInversion(PointwiseInversion):
    """Each point costs a bootstrap, so an end is found only as finely as the draws can place it."""

    resolution = SimulatedInversion.resolution
    sliver = SimulatedInversion.sliver


def _where_solved(found: Solution, values: Array) -> Array:
    """Unlike Q, another statistic says nothing at a point that is not the minimum."""
    return np.where(np.isin(found.status, [NOT_CONVERGED, NOT_FINITE]), np.nan, values)


def first_points(axis: Axis, minima: Array, error: Array) -> Array:
    """Coordinates, some of which may be NaN, from the CUE's `error` and the minima, lowest first.

    Pieces can be narrower than any grid, so the minima of Q are always among the points.
    """
    xp = namespace(minima, error)
    values = xp.concatenate([minima, minima[0] + error * _ERRORS])
    special = axis.coordinate(xp.where(xp.isfinite(values), values, np.nan))
    return xp.concatenate([axis.scan(minima[0], error), special])


def view_window(
    intervals: Intervals, wald: tuple[float, float], limits: tuple[float, float]
) -> tuple[float, float]:
    """A range that shows every finite end, and the Wald interval unless that dwarfs them."""
    estimate, reach = wald
    ends = [end for piece in intervals for end in piece if np.isfinite(end)]
    marks = [x for x in (estimate - reach, estimate, estimate + reach) if np.isfinite(x)]
    if len(ends) > 1:
        slack = _DWARFS * np.ptp(ends)
        marks = [x for x in marks if min(ends) - slack < x < max(ends) + slack]
    low = min(ends + marks, default=0.0)
    high = max(ends + marks, default=0.0)
    # An endless piece needs more room, to be seen as one.
    if not ends:
        share = 2.0
    elif len(ends) < 2 * len(intervals):
        share = 0.5
    else:
        share = 0.3
    margin = share * (high - low or max(abs(low), 1.0))
    return max(low - margin, limits[0]), min(high + margin, limits[1])


# Which points of a profile cannot be trusted to reject


class Decisive(NamedTuple):
    """The precision that settles whether a minimum is under a cutoff, and is exact beside it."""

    cutoff: float

    def covers(self, amount: Array, *, scale: Array) -> Array:
        margin = scale - self.cutoff
        over = np.where(is_rough(scale, self.cutoff), _LEFT_OVER, _LEFT_FAR_OVER)
        share = np.where(margin < 0, _LEFT_UNDER, over)
        enough = share * np.minimum(np.abs(margin), margin**2)
        return (amount <= enough) | EXACT.covers(amount, scale=scale)


def is_rough(values: Array, cutoff: float) -> Array:
    """Where Q is low enough for profile paths to come and go, or is not known."""
    return ~np.isfinite(values) | (values < _ROUGH_GROUND * cutoff)


def is_undecided(curve: Array, status: Array, cutoff: Array | float) -> Array:
    """Where the test's curve cannot be computed, or rejects at a point that may be no minimum."""
    return ~namespace(curve).isfinite(curve) | (_is_near(curve, cutoff) & (status == NOT_CONVERGED))


def is_at_edge(curve: Array, status: Array, cutoff: Array | float) -> Array:
    """Where it rejects with a nuisance parameter on the edge of the search's box."""
    return _is_near(curve, cutoff) & (status == ON_EDGE)


def _is_near(curve: Array, cutoff: Array | float) -> Array:
    return (curve > cutoff) & (curve < _OVERTURNABLE * cutoff)


def _is_at_an_end(is_rejected: Array) -> Array:
    differs = is_rejected[1:] != is_rejected[:-1]
    return np.append(differs, False) | np.append(False, differs)


def _spaced(x: Array, needed: Array, wanted: Array, spacing: Array) -> Array:
    """All the needed points, and those of the wanted ones that are not close to another."""
    chosen = needed.copy()
    for k in np.flatnonzero(wanted):
        chosen[k] |= not (abs(x[chosen] - x[k]) < spacing[k] * np.ptp(x)).any()
    return chosen
