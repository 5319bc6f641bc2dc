"""The profile of Q along one parameter, in which neighbouring points share their minima.

A global search can miss at one value a well that it finds at the next. So each point's minimum is
also followed to its neighbours, for as long as that lowers any of them.
"""

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.inference.surface import Surface
from jaxgmm.core.solvers.solution import Solution

_MOST_SWEEPS = 40  # each carries a well one point further


class Profile:
    def __init__(self, surface: Surface, place: int) -> None:
        self._surface = surface
        self._tested = np.array([place])
        # Every point that has been seen, in the order of the parameter.
        self.seen = Solution(np.empty((0, surface.size)), np.empty(0), np.empty(0, int))
        self.revisions = 0  # how often a value that had been given out was lowered later

    @property
    def values(self) -> Array:
        """Of the parameter, at the points that have been seen."""
        return self.seen.params[:, self._tested[0]]

    def at(self, values: Array) -> Solution:
        new = np.setdiff1d(values, self.values)
        if len(new):
            self._add(new)
        return self.seen.take(np.searchsorted(self.values, values))

    def _add(self, new: Array) -> None:
        found = self._surface.profile(self._tested, new[:, None])
        found.params[:, self._tested[0]] = new  # even where the search has failed
        order = np.argsort(np.append(self.values, new))
        is_new = order >= len(self.values)
        self.seen = Solution.joined([self.seen, found]).take(order)
        if self._surface.is_exact(self._tested):
            return
        # A new point both learns from its neighbours and teaches them.
        left = np.flatnonzero(is_new[:-1] | is_new[1:])
        lowered = self._follow(np.append(left, left + 1), np.append(left + 1, left))
        for _ in range(_MOST_SWEEPS):
            if not len(lowered):
                break
            self.revisions += int((~is_new[lowered]).sum())
            lowered = self._follow(np.tile(lowered, 2), np.append(lowered - 1, lowered + 1))

    def _follow(self, sources: Array, targets: Array) -> Array:
        """Carry the minimum at each source to its target. Gives the targets that this lowered."""
        seen = self.seen
        usable = (targets >= 0) & (targets < len(seen.value)) & np.isfinite(seen.value[sources])
        sources = sources[usable]
        targets = targets[usable]
        if not len(targets):
            return targets
        values = self.values[targets, None]
        found = self._surface.follow(seen.params[sources], self._tested, values)
        return seen.lower(targets, found)
