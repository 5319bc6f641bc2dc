"""A criterion as tests and sets see it, on known arrays."""

from functools import cached_property

import numpy as np

from jaxgmm.core.backend import Array, Places, place
from jaxgmm.core.backend.arrays import outer
from jaxgmm.core.backend.linalg import apply, pseudo_inverse
from jaxgmm.core.criteria.interface import Axis
from jaxgmm.core.estimators import Steps
from jaxgmm.core.inference.choose import choose_test
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.solvers.solution import Solution, finite_or_inf

_FLAT = 1e-13  # a share of the largest curvature that is rounding
_SAME_PLACE = 1e-3  # relative; two starts that end this close have found one well
_MOST_FOLLOWED = 8  # of the wells, from the lowest


class Surface:
    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        self.criterion = steps.criterion
        self.long_run = steps.criterion.long_run
        self.bounds = steps.criterion.bounds
        self.size = steps.criterion.size

    @property
    def is_boxed(self) -> bool:
        """Whether searches stay in `steps.box`, short of what the bounds may allow."""
        return self.criterion.needs_box(self.criterion.everything)

    @cached_property
    def wells(self) -> Solution:
        """The local minima of Q over all parameters, the lowest first. There is at least one."""
        found = self.steps.minima
        count = max(int(np.isfinite(found.value).sum()), 1)
        return found.take(np.argsort(found.value)[:count])

    @cached_property
    def _distinct_wells(self) -> Solution:
        params = self.wells.params
        is_same = np.isclose(params[:, None], params, rtol=_SAME_PLACE, atol=0.0).all(-1)
        return self.wells.take(np.unique(is_same.argmax(1))[:_MOST_FOLLOWED])

    @property
    def cue(self) -> Array:
        return self.wells.params[0]

    @cached_property
    def cue_cov(self) -> Array:
        return self.criterion.linearized(self.cue).efficient_cov()

    def choose_test(self, tested: Places, method: str, critical: str) -> RobustTest:
        moments = self.criterion.moments
        return choose_test(method, critical, moments, self.size, tested, self.long_run.cov_df)

    def profile(self, tested: Places, values: Array) -> Solution:
        """The minimum of Q over the other parameters, at values (batch, tested)."""
        thetas = np.tile(self.criterion.start, (len(values), 1))
        thetas[:, tested] = values
        found = self.criterion.profile(thetas, self._free(tested), self.steps)
        if self.is_exact(tested):
            return found
        # A scan can miss a narrow valley that runs out from one of the wells.
        found = Solution(*map(np.array, found))
        wells = self._distinct_wells
        points, sources = np.nonzero(wells.value < finite_or_inf(found.value)[:, None])
        if len(points):
            found.lower(points, self.follow(wells.params[sources], tested, values[points]))
        return found

    def is_exact(self, tested: Places) -> bool:
        """Whether `profile` proves its minimum global."""
        return self.criterion.is_exact(self._free(tested))

    def follow(self, minima: Array, tested: Places, values: Array) -> Solution:
        """From each of some minima (batch, p) to the one in its valley at other tested values."""
        free = self._free(tested)
        hessian = self.criterion.derivatives(minima).hessian[:, free]
        hessian = np.where(np.isfinite(hessian), hessian, 0.0)
        # A parameter on a bound stays there. The others keep Q's gradient at zero, to first order.
        moves = ~self.bounds.reached_by(minima)[:, free]
        own = hessian[:, :, free] * outer(moves)
        push = apply(hessian[:, :, tested], values - minima[:, tested])
        starts = place(minima, tested, values)
        change = apply(pseudo_inverse(own, _FLAT), push)
        starts[:, free] -= np.where(np.isfinite(change), change, 0.0)
        return self.criterion.descend(starts[:, None], free, self.steps)

    def _free(self, tested: Places) -> Places:
        return np.delete(self.criterion.everything, tested)

    def axis(self, place: int) -> Axis:
        return self.criterion.axis(place, self.steps)

    def spread(self) -> Array:
        return self.criterion.spread(self.steps)

    def probe(self) -> Array:
        return self.criterion.probe(self.steps)
