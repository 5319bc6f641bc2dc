"""The profile of Q: its minimum over the nuisance parameters, at each tested value.

`ProfiledCriterion` finds such minima for tests and sets, and keeps them, so that the two agree. A
`Profile` holds them along one parameter. A search can miss at one value a minimum that it finds at
the next. So each point's minimum is also followed to its neighbours, along its profile path, for as
long as that lowers any of them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from jaxgmm.core.backend import Array, Indices, cached_property, with_entries
from jaxgmm.core.backend.linalg import apply
from jaxgmm.core.backend.runtime import stage
from jaxgmm.core.criteria.interface import Reach, path_tangents
from jaxgmm.core.errors import NOT_FINITE
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.solvers.newton import EXACT, WarmStart
from jaxgmm.core.solvers.roots import Intervals, runs
from jaxgmm.core.solvers.solution import Precision, Solution, finite_or_inf, is_clearly_below

if TYPE_CHECKING:
    from jaxgmm.core.inference.interface import RobustTest

_FIRST_STRIDE = 2  # standard errors; each later stride of a local search doubles the way gone
_MOST_STRIDES = 8

_SLACK = 3  # times the gain that a descent predicted when it stopped
_SHARE_OF_GAP = 0.02  # of the gap between two points
_MOST_SWEEPS = 40  # each carries a minimum one point further


class ProfiledCriterion:
    def __init__(self, estimation: Estimation) -> None:
        self.estimation = estimation
        self.criterion = estimation.criterion
        self.long_run = estimation.criterion.long_run
        self.bounds = estimation.criterion.bounds
        self.size = estimation.criterion.size
        self.inversions: dict[Hashable, Any] = {}  # see `invert`
        self._ready: dict[RobustTest, RobustTest] = {}
        self._known: dict[tuple[bytes, bytes], Solution] = {}  # by the tested indices and values
        # The minima that tests and sets have found, by the tested indices. Those of sets are rough.
        self._of_tests: dict[bytes, list[Solution]] = defaultdict(list)
        self._of_sets: dict[bytes, list[Solution]] = defaultdict(list)

    @property
    def minima(self) -> Solution:
        """The local minima of Q over all parameters, the lowest first. There is at least one."""
        return self.estimation.minima.in_order()

    @cached_property
    def distinct_minima(self) -> Solution:
        return self.minima.distinct()

    def minima_between(self, index: int, low: float, high: float) -> Solution:
        """The distinct ones, with one parameter kept between two values."""
        narrowed = self.estimation.within(self.estimation.box.narrowed(index, low, high))
        return self.criterion.minima(narrowed).in_order().distinct()

    @property
    def cue(self) -> Array:
        return self.minima.params[0]

    @cached_property
    def cue_cov(self) -> Array:
        return self.criterion.linearized(self.cue).efficient_cov()

    @cached_property
    def _learnt(self) -> dict[bytes, dict[bytes, Array]]:
        """What `follow` has learnt of the Hessian, by the tested indices and the minimum."""
        return defaultdict(dict)

    def __getstate__(self) -> dict[str, Any]:
        """Without the tests and sets that it has kept, which can hold closures."""
        return vars(self) | {"_ready": {}, "inversions": {}}

    def ready(self, test: RobustTest) -> RobustTest:
        """Kept, since that may lay out a cloud of points or flip the rows."""
        if test not in self._ready:
            self._ready[test] = test.ready_for(self.estimation)
        return self._ready[test]

    def reach(self, tested: Indices) -> Reach:
        """Of the search over the other parameters."""
        return self.criterion.reach(np.delete(self.criterion.everything, tested))

    def profile(self, tested: Indices, values: Array) -> Solution:
        """The minimum of Q over the other parameters, at values (batch, tested)."""
        free = np.delete(self.criterion.everything, tested)
        thetas = with_entries(np.tile(self.criterion.start, (len(values), 1)), tested, values)
        if self.criterion.reach(free) == Reach.PROVED:
            return self.criterion.profile(thetas, free, self.estimation)

        keys = [(tested.tobytes(), point.tobytes()) for point in values]
        new = [k for k, key in enumerate(keys) if key not in self._known]
        if new:
            found = self._lowest(thetas[new], tested, free)
            self._known.update((keys[k], found.take([row])) for row, k in enumerate(new))
        return Solution.joined([self._known[key] for key in keys])

    def share(self, tested: Indices, minima: Solution) -> None:
        """Keep the minima (many,) that a set or a region has found, for later tests."""
        if self.reach(tested) != Reach.PROVED:
            self._of_sets[tested.tobytes()].append(minima.take(np.isfinite(minima.value)))

    def tested_minima(self, tested: Indices) -> Solution:
        """Those that tests have found, from which a set also sets out, in order of their nulls."""
        if not (found := self._of_tests[tested.tobytes()]):
            return Solution(np.empty((0, self.size)), np.empty(0), np.empty(0, int))
        every = Solution.joined(found)
        every = every.take(np.argsort(every.value))
        return every.take(np.unique(every.params[:, tested], axis=0, return_index=True)[1])

    def minimum_at(self, tested: Indices, value: Array) -> Solution:
        """`profile` for one null (tested,), as a batch of one that agrees with the model's sets.

        It also follows the nearest minima that sets and other tests have found. If the null's own
        search finds a lower one, those sets have missed it, and are searched anew when next asked.
        """
        found = self.profile(tested, value[None])
        if self.reach(tested) == Reach.PROVED:
            return found
        known = Solution.joined([self.tested_minima(tested), *self._of_sets[tested.tobytes()]])
        if len(known.value):
            gaps = value - known.params[:, tested]
            distances = np.nan_to_num((gaps / np.ptp(gaps, axis=0)) ** 2).sum(1)
            # The nearest on each side, since the profile may change paths between them.
            sides = np.concatenate([gaps >= 0, gaps <= 0], 1).T
            nearest = np.unique(np.where(sides, distances, np.inf).argmin(1))
            followed = self.follow(known.params[nearest], tested, np.tile(value, (len(nearest), 1)))
            if is_clearly_below(found.value[0], finite_or_inf(followed.value).min()):
                self.inversions.clear()
            found.lower(np.zeros(len(nearest), int), followed)
        self._of_tests[tested.tobytes()].append(found.take(np.isfinite(found.value)))
        return found

    def _lowest(self, thetas: Array, tested: Indices, free: Indices) -> Solution:
        """A scan can miss a narrow profile path that runs out from one of Q's minima."""
        found = Solution(*map(np.array, self.criterion.profile(thetas, free, self.estimation)))
        minima = self.distinct_minima
        points, sources = np.nonzero(minima.value < finite_or_inf(found.value)[:, None])
        if len(points):
            followed = self.follow(minima.params[sources], tested, thetas[points][:, tested])
            found.lower(points, followed)
        return found

    def follow(
        self, minima: Array, tested: Indices, values: Array, precision: Precision = EXACT
    ) -> Solution:
        """From each of some minima (batch, p) along its profile path, to other tested values."""
        free = np.delete(self.criterion.everything, tested)
        hessian = self.criterion.derivatives(minima).hessian
        tangents = path_tangents(hessian, self.estimation.box.reached_by(minima), tested)
        starts = with_entries(minima, tested, values)
        starts[:, free] += apply(tangents, values - minima[:, tested])

        learnt = self._learnt[tested.tobytes()]
        nothing = np.zeros((len(free), len(free)))
        warm = WarmStart(np.array([learnt.get(point.tobytes(), nothing) for point in minima]))
        found = self.criterion.descend(starts[:, None], free, self.estimation, precision, warm)
        found = Solution(*map(np.array, found))
        for k in np.flatnonzero(warm.rest.any((1, 2))):
            learnt[found.params[k].tobytes()] = warm.rest[k]

        # The forecast may have left the moments' domain, where staying put would not.
        lost = np.flatnonzero(~np.isfinite(found.value))
        if len(lost):
            unmoved = with_entries(minima[lost], tested, values[lost])
            found.put(
                lost, self.criterion.descend(unmoved[:, None], free, self.estimation, precision)
            )
        return found


class LocallyProfiled(ProfiledCriterion):
    """Its minima are those of the one profile path that runs out from the CUE."""

    def _lowest(self, thetas: Array, tested: Indices, free: Indices) -> Solution:
        values = thetas[:, tested]
        origin = self.cue[tested]
        errors = np.sqrt(np.diag(self.cue_cov))[tested]
        distance = np.nan_to_num(abs(values - origin) / errors).max(-1)
        strides = np.ceil(np.log2(np.maximum(distance / _FIRST_STRIDE, 1))).clip(0, _MOST_STRIDES)
        points = np.tile(self.cue, (len(values), 1))
        for left in range(int(strides.max()), 0, -1):
            rows = np.flatnonzero(strides >= left)
            found = self.follow(points[rows], tested, origin + (values[rows] - origin) / 2**left)
            is_known = np.isfinite(found.value)
            points[rows[is_known]] = found.params[is_known]
        return self.follow(points, tested, values)


def profiled_criterion(estimation: Estimation) -> ProfiledCriterion:
    return (
        LocallyProfiled(estimation) if estimation.search.is_local else ProfiledCriterion(estimation)
    )


# Along one parameter


class Rechecks(NamedTuple):
    """Where a profile that was only followed needs a global search."""

    values: Array  # of the parameter, each to be searched on its own
    stretches: Intervals  # each to be searched as a whole
    ceiling: float  # a higher minimum of Q does not matter


class Profile(ABC):
    def __init__(
        self, profiled: ProfiledCriterion, index: int, precision: Precision = EXACT
    ) -> None:
        self.precision = precision
        self._profiled = profiled
        self._index = index
        self._tested = np.array([index])
        # Every point that has been seen, in the order of the parameter.
        self.seen = profiled.tested_minima(self._tested)
        self.revisions = 0  # how often a value that had been given out was lowered later

    @property
    def values(self) -> Array:
        """Of the parameter, at the points that have been seen."""
        return self.seen.params[:, self._index]

    def at(self, values: Array) -> Solution:
        new = np.setdiff1d(values, self.values)
        if len(new):
            self._add(new)
        return self.seen.take(np.searchsorted(self.values, values))

    def confirm(self, find_rechecks: Callable[[], Rechecks]) -> Array:
        """Look for lower minima where that matters. Gives the values at which minima turned up."""
        return np.empty(0)

    @abstractmethod
    def _add(self, new: Array) -> None: ...

    def _insert(self, values: Array, found: Solution) -> Array:
        """Gives a mark for each point that has been seen: whether it is one of these."""
        found.params[:, self._index] = values  # even where a search has failed
        order = np.argsort(np.append(self.values, values))
        is_new = order >= len(self.values)
        self.seen = Solution.joined([self.seen, found]).take(order)
        return is_new

    def _can_follow(self, sources: Indices, targets: Indices) -> Array:
        seen = self.seen
        return (targets >= 0) & (targets < len(seen.value)) & np.isfinite(seen.value[sources])


class SearchedProfile(Profile):
    """With a global search at each point, which is cheap where the nuisance enters affinely."""

    def _add(self, new: Array) -> None:
        is_new = self._insert(new, self._profiled.profile(self._tested, new[:, None]))
        if self._profiled.reach(self._tested) == Reach.PROVED:
            return
        # A new point both learns from its neighbours and teaches them.
        left = np.flatnonzero(is_new[:-1] | is_new[1:])
        lowered = self._share(np.append(left, left + 1), np.append(left + 1, left))
        for _ in range(_MOST_SWEEPS):
            if not len(lowered):
                break
            self.revisions += int((~is_new[lowered]).sum())
            lowered = self._share(np.tile(lowered, 2), np.append(lowered - 1, lowered + 1))

    def _share(self, sources: Indices, targets: Indices) -> Indices:
        """Carry the minimum at each source to its target. Gives the targets that this lowered."""
        usable = self._can_follow(sources, targets)
        if not usable.any():
            return targets[usable]
        targets = targets[usable]
        found = self._profiled.follow(
            self.seen.params[sources[usable]], self._tested, self.values[targets, None]
        )
        return self.seen.lower(targets, found)


class FollowedProfile(Profile):
    """Along the profile paths that run out from the minima of Q, from each point to the next."""

    def start_from(self, minima: Solution) -> Self:
        values, lowest = np.unique(minima.params[:, self._index], return_index=True)
        is_known = np.isfinite(values) & ~np.isin(values, self.values)
        self._insert(values[is_known], minima.take(lowest[is_known]))
        return self

    def _add(self, new: Array) -> None:
        params = np.tile(self._profiled.criterion.start, (len(new), 1))
        unknown = Solution(params, np.full(len(new), np.inf), np.full(len(new), NOT_FINITE))
        is_new = self._insert(new, unknown)
        first, stop = runs(is_new).T
        sources = np.append(first - 1, stop)
        targets = np.append(first, stop - 1)
        is_useful = (sources >= 0) & (sources < len(is_new)) & ~self._repeat(sources, targets)
        with stage("following the profile"):
            self._advance(sources[is_useful], targets[is_useful], is_new)

    def _repeat(self, sources: Indices, targets: Indices) -> Array:
        """Which fronts would end beside the opposite one's source, where they have been before."""
        values = np.append(np.where(self.seen.status == NOT_FINITE, np.nan, self.values), np.nan)
        opposite = values[np.roll(sources, len(sources) // 2)]
        gaps = abs(values[sources] - opposite)
        return abs(self.values[targets] - opposite) < _SHARE_OF_GAP * gaps

    def _lower(self, targets: Indices, found: Solution) -> Indices:
        """Gives the points that fell by more than a rough descent may have left on its own path."""
        before = finite_or_inf(self.seen.value)
        lowered = self.seen.lower(targets, found)
        after = self.seen.value[lowered]
        return lowered[~self.precision.covers((before[lowered] - after) / _SLACK, scale=after)]

    def _advance(self, sources: Indices, targets: Indices, is_new: Array) -> None:
        """Each front goes on in its direction for as long as it lowers the profile."""
        while (usable := self._can_follow(sources, targets)).any():
            sources = sources[usable]
            targets = targets[usable]
            found = self._profiled.follow(
                self.seen.params[sources], self._tested, self.values[targets, None], self.precision
            )
            lowered = self._lower(targets, found)
            self.revisions += int((~is_new[lowered]).sum())

            # Two fronts that meet in one profile path have nothing to tell each other's side.
            is_lowest = ~is_clearly_below(self.seen.value[targets], found.value)
            is_alone = np.bincount(targets, is_lowest)[targets] == 1
            leads = np.isin(targets, lowered) & is_lowest & is_alone
            # A front passes over new points at which Q cannot be computed.
            passes = is_new[targets] & ~np.isfinite(self.seen.value[targets])
            goes_on = leads | passes
            ahead = targets + np.sign(targets - sources)
            sources = np.where(leads, targets, sources)[goes_on]
            targets = ahead[goes_on]


class ConfirmedProfile(FollowedProfile):
    """The same, with global searches where the set would change if a path had been missed."""

    @cached_property
    def _searched(self) -> Intervals:
        return []

    def confirm(self, find_rechecks: Callable[[], Rechecks]) -> Array:
        values, stretches, ceiling = find_rechecks()
        with stage("confirming rejections"):
            if len(values):
                self._learn(values, self._profiled.profile(self._tested, values[:, None]))
            minima = [self._search_between(low, high, ceiling) for low, high in stretches]
        return np.concatenate([np.empty(0), *minima])

    def _search_between(self, low: float, high: float, ceiling: float) -> Array:
        """One search in all parameters covers a whole stretch, and what lies between its points."""
        if any(first <= low and high <= last for first, last in self._searched):
            return np.empty(0)
        self._searched.append((low, high))
        minima = self._profiled.minima_between(self._index, low, high)
        minima = minima.take(minima.value < ceiling)
        return self._learn(minima.params[:, self._index], minima)

    def _learn(self, values: Array, found: Solution) -> Array:
        """Take in the minima that are lower, and follow them. Gives their values."""
        self.at(values)
        lowered = self._lower(np.searchsorted(self.values, values), found)
        self.revisions += len(lowered)
        neighbours = np.append(lowered - 1, lowered + 1)
        self._advance(np.tile(lowered, 2), neighbours, np.zeros(len(self.values), bool))
        return self.values[lowered]


def profile_along(profiled: ProfiledCriterion, index: int, precision: Precision) -> Profile:
    """`precision` is what the caller needs of a minimum that is costly."""
    reach = profiled.reach(np.array([index]))
    if reach != Reach.PROVED and profiled.estimation.search.is_local:
        return FollowedProfile(profiled, index, precision).start_from(profiled.distinct_minima)
    if reach.is_costly:
        return ConfirmedProfile(profiled, index, precision).start_from(profiled.distinct_minima)
    return SearchedProfile(profiled, index)
