"""A criterion as tests and sets see it, on known arrays."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxgmm.core.backend import Array, Indices, cached_property, with_entries
from jaxgmm.core.backend.arrays import outer
from jaxgmm.core.backend.linalg import apply, pseudo_inverse
from jaxgmm.core.criteria.interface import Axis
from jaxgmm.core.estimators import Steps
from jaxgmm.core.inference.choose import choose_test
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.solvers.bounds import Bounds
from jaxgmm.core.solvers.newton import EXACT
from jaxgmm.core.solvers.solution import Solution, finite_or_inf, is_clearly_below
from jaxgmm.core.solvers.tolerance import Precision

_FLAT = 1e-13  # a share of the largest curvature that is rounding
_FIRST_STRIDE = 2  # standard errors; each later stride of a local search doubles the way gone
_MOST_STRIDES = 8


class ProfiledCriterion:
    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        self.criterion = steps.criterion
        self.long_run = steps.criterion.long_run
        self.bounds = steps.criterion.bounds
        self.size = steps.criterion.size
        self.inversions: dict[Hashable, Any] = {}  # see `inversion_of`
        self._known: dict[tuple[bytes, bytes], Solution] = {}  # by the tested places and values
        # The minima that tests and sets have found, by the tested places. Those of sets are rough.
        self._of_tests: dict[bytes, list[Solution]] = defaultdict(list)
        self._of_sets: dict[bytes, list[Solution]] = defaultdict(list)

    @property
    def is_boxed(self) -> bool:
        """Whether searches stay in `steps.box`, short of what the bounds may allow."""
        return self.criterion.needs_box(self.criterion.everything)

    @cached_property
    def minima(self) -> Solution:
        """The local minima of Q over all parameters, the lowest first. There is at least one."""
        return self.steps.minima.in_order()

    @cached_property
    def distinct_minima(self) -> Solution:
        return self.minima.distinct()

    def minima_between(self, index: int, low: float, high: float) -> Solution:
        """The distinct ones, with one parameter kept between two values."""
        narrowed = _Narrowed(self.steps, self.steps.box.narrowed(index, low, high))
        return self.criterion.minima(narrowed).in_order().distinct()

    @property
    def cue(self) -> Array:
        return self.minima.params[0]

    @cached_property
    def cue_cov(self) -> Array:
        return self.criterion.linearized(self.cue).efficient_cov()

    def choose_test(self, tested: Indices, method: str, critical: str) -> RobustTest:
        moments = self.criterion.moments
        return choose_test(method, critical, moments, self.size, tested, self.criterion.references)

    def profile(self, tested: Indices, values: Array) -> Solution:
        """The minimum of Q over the other parameters, at values (batch, tested)."""
        if self.is_exact(tested):
            return self._searched(tested, values)
        keys = [(tested.tobytes(), point.tobytes()) for point in values]
        new = [k for k, key in enumerate(keys) if key not in self._known]
        if new:
            found = self._lowest(tested, values[new])
            self._known.update((keys[k], found.take([row])) for row, k in enumerate(new))
        return Solution.joined([self._known[key] for key in keys])

    def share(self, tested: Indices, minima: Solution) -> None:
        """Keep the minima (many,) that a set or a region has found, for later tests."""
        if not self.is_exact(tested):
            self._of_sets[tested.tobytes()].append(minima.take(np.isfinite(minima.value)))

    def tested_minima(self, tested: Indices) -> Solution:
        """Those that tests have found, from which a set also sets out, in order of their nulls."""
        none = Solution(np.empty((0, self.size)), np.empty(0), np.empty(0, int))
        every = Solution.joined([none, *self._of_tests[tested.tobytes()]])
        every = every.take(np.argsort(every.value))
        return every.take(np.unique(every.params[:, tested], axis=0, return_index=True)[1])

    def minimum_at(self, tested: Indices, value: Array) -> Solution:
        """`profile` for one null (tested,), as a batch of one that agrees with the model's sets.

        It also follows the nearest minima that sets and other tests have found. If the null's own
        search finds a lower one, those sets have missed it, and are searched anew when next asked.
        """
        found = self.profile(tested, value[None])
        if self.is_exact(tested):
            return found
        known = Solution.joined([self.tested_minima(tested), *self._of_sets[tested.tobytes()]])
        if len(known.value):
            gaps = value - known.params[:, tested]
            distances = np.nan_to_num((gaps / np.ptp(gaps, axis=0)) ** 2).sum(1)
            # The nearest on each side, since the profile may change valleys between them.
            sides = np.concatenate([gaps >= 0, gaps <= 0], 1).T
            nearest = np.unique(np.where(sides, distances, np.inf).argmin(1))
            followed = self.follow(known.params[nearest], tested, np.tile(value, (len(nearest), 1)))
            if is_clearly_below(found.value[0], finite_or_inf(followed.value).min()):
                self.inversions.clear()
            found.lower(np.zeros(len(nearest), int), followed)
        self._of_tests[tested.tobytes()].append(found.take(np.isfinite(found.value)))
        return found

    def _searched(self, tested: Indices, values: Array) -> Solution:
        thetas = np.tile(self.criterion.start, (len(values), 1))
        thetas[:, tested] = values
        return self.criterion.profile(thetas, self._free(tested), self.steps)

    def _lowest(self, tested: Indices, values: Array) -> Solution:
        """A scan can miss a narrow valley that runs out from one of the wells."""
        found = Solution(*map(np.array, self._searched(tested, values)))
        minima = self.distinct_minima
        points, sources = np.nonzero(minima.value < finite_or_inf(found.value)[:, None])
        if len(points):
            found.lower(points, self.follow(minima.params[sources], tested, values[points]))
        return found

    def scans(self, tested: Indices) -> bool:
        """Whether `profile` scans a box at each value, which is costly."""
        return self.criterion.needs_box(self._free(tested))

    def is_exact(self, tested: Indices) -> bool:
        """Whether `profile` proves its minimum global."""
        return self.criterion.is_exact(self._free(tested))

    def follow(
        self, minima: Array, tested: Indices, values: Array, precision: Precision = EXACT
    ) -> Solution:
        """From each of some minima (batch, p) to the one in its valley at other tested values."""
        free = self._free(tested)
        hessian = self.criterion.derivatives(minima).hessian[:, free]
        hessian = np.where(np.isfinite(hessian), hessian, 0.0)
        # A parameter on a bound stays there. The others keep Q's gradient at zero, to first order.
        moves = ~self.steps.box.reached_by(minima)[:, free]
        own = hessian[:, :, free] * outer(moves)
        push = apply(hessian[:, :, tested], values - minima[:, tested])
        starts = with_entries(minima, tested, values)
        change = apply(pseudo_inverse(own, _FLAT), push)
        starts[:, free] -= np.where(np.isfinite(change), change, 0.0)
        found = self.criterion.descend(starts[:, None], free, self.steps, precision)
        found = Solution(*map(np.array, found))
        # The forecast may have left the moments' domain, where staying put would not.
        lost = np.flatnonzero(~np.isfinite(found.value))
        if len(lost):
            unmoved = with_entries(minima[lost], tested, values[lost])
            found.put(lost, self.criterion.descend(unmoved[:, None], free, self.steps, precision))
        return found

    def _free(self, tested: Indices) -> Indices:
        return np.delete(self.criterion.everything, tested)

    def axis(self, index: int) -> Axis:
        return self.criterion.axis(index, self.steps)

    def spread(self) -> Array:
        return self.criterion.spread(self.steps)

    def probe(self) -> Array:
        return self.criterion.probe(self.steps)


class LocallyProfiled(ProfiledCriterion):
    """Its minima are those of the one valley that runs out from the CUE."""

    def _lowest(self, tested: Indices, values: Array) -> Solution:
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


def profiled_criterion(steps: Steps) -> ProfiledCriterion:
    return LocallyProfiled(steps) if steps.search.is_local else ProfiledCriterion(steps)


class _Narrowed:
    """A `Guide` with a smaller box."""

    def __init__(self, steps: Steps, box: Bounds) -> None:
        self._steps = steps
        self.box = box

    def __getattr__(self, name: str) -> Any:
        return getattr(self._steps, name)
