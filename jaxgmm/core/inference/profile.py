"""The profile of Q along one parameter, in which neighbouring points share their minima.

A search can miss at one value a well that it finds at the next. So each point's minimum is also
followed to its neighbours, for as long as that lowers any of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.errors import NOT_FINITE
from jaxgmm.core.inference.doubt import Rechecks
from jaxgmm.core.inference.surface import ProfiledCriterion
from jaxgmm.core.solvers import effort
from jaxgmm.core.solvers.intervals import Intervals, runs
from jaxgmm.core.solvers.newton import EXACT
from jaxgmm.core.solvers.solution import Solution, is_clearly_below
from jaxgmm.core.solvers.tolerance import Precision

_MOST_SWEEPS = 40  # each carries a well one point further


class Profile(ABC):
    def __init__(
        self, profiled: ProfiledCriterion, index: int, precision: Precision = EXACT
    ) -> None:
        self.precision = precision
        self._profiled = profiled
        self._place = index
        self._tested = np.array([index])
        # Every point that has been seen, in the order of the parameter.
        self.seen = profiled.tested_minima(self._tested)
        self.revisions = 0  # how often a value that had been given out was lowered later

    @property
    def values(self) -> Array:
        """Of the parameter, at the points that have been seen."""
        return self.seen.params[:, self._place]

    def at(self, values: Array) -> Solution:
        new = np.setdiff1d(values, self.values)
        if len(new):
            self._add(new)
        return self.seen.take(np.searchsorted(self.values, values))

    def confirm(self, find_rechecks: Callable[[], Rechecks]) -> Array:
        """Look for lower minima where that matters. Gives the values at which wells turned up."""
        return np.empty(0)

    @abstractmethod
    def _add(self, new: Array) -> None: ...

    def _insert(self, values: Array, found: Solution) -> Array:
        """Gives a mark for each point that has been seen: whether it is one of these."""
        found.params[:, self._place] = values  # even where a search has failed
        order = np.argsort(np.append(self.values, values))
        is_new = order >= len(self.values)
        self.seen = Solution.joined([self.seen, found]).take(order)
        return is_new

    def _follow(self, sources: Indices, targets: Indices) -> Solution:
        values = self.values[targets, None]
        return self._profiled.follow(
            self.seen.params[sources], self._tested, values, self.precision
        )

    def _can_follow(self, sources: Indices, targets: Indices) -> Array:
        seen = self.seen
        return (targets >= 0) & (targets < len(seen.value)) & np.isfinite(seen.value[sources])


class Searched(Profile):
    """With a global search at each point, which is cheap where the nuisance enters affinely."""

    def _add(self, new: Array) -> None:
        is_new = self._insert(new, self._profiled.profile(self._tested, new[:, None]))
        if self._profiled.is_exact(self._tested):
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
        return self.seen.lower(targets[usable], self._follow(sources[usable], targets[usable]))


class Followed(Profile):
    """Along the valleys that run out from the wells of Q, from each point to the next."""

    def __init__(self, profiled: ProfiledCriterion, index: int, precision: Precision) -> None:
        super().__init__(profiled, index, precision)
        minima = profiled.distinct_minima
        values, lowest = np.unique(minima.params[:, index], return_index=True)
        is_known = np.isfinite(values) & ~np.isin(values, self.values)
        self._insert(values[is_known], minima.take(lowest[is_known]))

    def _add(self, new: Array) -> None:
        params = np.tile(self._profiled.criterion.start, (len(new), 1))
        unknown = Solution(params, np.full(len(new), np.inf), np.full(len(new), NOT_FINITE))
        is_new = self._insert(new, unknown)
        first, stop = runs(is_new).T
        sources = np.append(first - 1, stop)
        targets = np.append(first, stop - 1)
        is_seen = (sources >= 0) & (sources < len(is_new))
        with effort.stage("following the profile"):
            self._advance(sources[is_seen], targets[is_seen], is_new)

    def _advance(self, sources: Indices, targets: Indices, is_new: Array) -> None:
        """Each front goes on in its direction for as long as it lowers the profile."""
        while (usable := self._can_follow(sources, targets)).any():
            sources = sources[usable]
            targets = targets[usable]
            found = self._follow(sources, targets)
            lowered = self.seen.lower(targets, found)
            self.revisions += int((~is_new[lowered]).sum())

            # Two fronts that meet in one valley have nothing to tell each other's side.
            is_lowest = ~is_clearly_below(self.seen.value[targets], found.value)
            is_alone = np.bincount(targets, is_lowest)[targets] == 1
            leads = np.isin(targets, lowered) & is_lowest & is_alone
            # A front passes over new points at which Q cannot be computed.
            passes = is_new[targets] & ~np.isfinite(self.seen.value[targets])
            goes_on = leads | passes
            ahead = targets + np.sign(targets - sources)
            sources = np.where(leads, targets, sources)[goes_on]
            targets = ahead[goes_on]


class Confirmed(Followed):
    """The same, with global searches where the set would change if a valley had been missed."""

    def __init__(self, profiled: ProfiledCriterion, index: int, precision: Precision) -> None:
        super().__init__(profiled, index, precision)
        self._searched: Intervals = []

    def confirm(self, find_rechecks: Callable[[], Rechecks]) -> Array:
        values, stretches, ceiling = find_rechecks()
        with effort.stage("confirming rejections"):
            if len(values):
                self._learn(values, self._profiled.profile(self._tested, values[:, None]))
            minima = [self._search_between(low, high, ceiling) for low, high in stretches]
        return np.concatenate([np.empty(0), *minima])

    def _search_between(self, low: float, high: float, ceiling: float) -> Array:
        """One search in all parameters covers a whole stretch, and what lies between its points."""
        if any(first <= low and high <= last for first, last in self._searched):
            return np.empty(0)
        self._searched.append((low, high))
        minima = self._profiled.minima_between(self._place, low, high)
        minima = minima.take(minima.value < ceiling)
        return self._learn(minima.params[:, self._place], minima)

    def _learn(self, values: Array, found: Solution) -> Array:
        """Take in the minima that are lower, and follow them. Gives their values."""
        self.at(values)
        lowered = self.seen.lower(np.searchsorted(self.values, values), found)
        self.revisions += len(lowered)
        neighbours = np.append(lowered - 1, lowered + 1)
        self._advance(np.tile(lowered, 2), neighbours, np.zeros(len(self.values), bool))
        return self.values[lowered]


def profile_along(profiled: ProfiledCriterion, index: int, precision: Precision) -> Profile:
    """`precision` is what the caller needs of a minimum that is costly."""
    tested = np.array([index])
    if profiled.is_exact(tested):
        return Searched(profiled, index)
    if profiled.steps.search.is_local:
        return Followed(profiled, index, precision)
    if profiled.scans(tested):
        return Confirmed(profiled, index, precision)
    return Searched(profiled, index)
