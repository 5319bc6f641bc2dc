"""Free parameters that enter in any way, for which each covariance takes a pass over the rows."""

from collections.abc import Callable

from jaxgmm.core.backend import Array, Indices, namespace, with_entries
from jaxgmm.core.criteria.nonlinear.evaluator import Evaluator
from jaxgmm.core.criteria.nuisance import CrossCovariances, Nuisance, SlopeCovariances
from jaxgmm.core.solvers.bounds import Bounds
from jaxgmm.core.solvers.scans import MOST_SCANNED, box_points
from jaxgmm.core.solvers.solution import Solution


class NuisanceOnRows(Nuisance):
    """`theta` (p,) is the minimum under the null, and `search` finds the other local ones."""

    may_fold = True

    def __init__(
        self,
        evaluator: Evaluator,
        theta: Array,
        free: Indices,
        bounds: Bounds,
        box: Bounds,
        search: Callable[[], Solution],
    ) -> None:
        super().__init__(bounds.take(free), box.take(free))
        self._evaluator = evaluator
        self._theta = theta
        self._free = free
        self._box = box
        self._search = search

    def scan(self) -> Array:
        if len(self._free) > MOST_SCANNED:
            return self._theta[None, self._free]
        points = box_points(self._theta[None], self._free, self._box)
        return points.reshape(-1, len(self._theta))[:, self._free]

    def minima(self) -> Solution:
        found = self._search()
        return found._replace(params=found.params[:, self._free])

    def values(self, points: Array) -> Array:
        return self._evaluator.values(self._thetas(points))

    def across(self, points: Array, anchors: Array) -> CrossCovariances:
        return self._evaluator.across(self._thetas(points), self._thetas(anchors))

    def along(self, points: Array, anchors: Array, which: Array) -> SlopeCovariances:
        return self._evaluator.along(self._thetas(points), self._thetas(anchors), which, self._free)

    def _thetas(self, points: Array) -> Array:
        shape = len(points), len(self._theta)
        return with_entries(
            namespace(points, self._theta).broadcast_to(self._theta, shape), self._free, points
        )
