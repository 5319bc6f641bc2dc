"""A criterion as tests and sets see it, on known arrays."""

from functools import cached_property

import numpy as np

from jaxgmm.core.backend import Array, Places
from jaxgmm.core.criteria.interface import Axis
from jaxgmm.core.estimators import Steps
from jaxgmm.core.inference.choose import choose_test
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.solvers.solution import Solution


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
        free = np.setdiff1d(self.criterion.everything, tested)
        return self.criterion.profile(thetas, free, self.steps)

    def axis(self, place: int) -> Axis:
        return self.criterion.axis(place, self.steps)

    def spread(self) -> Array:
        return self.criterion.spread(self.steps)

    def probe(self) -> Array:
        return self.criterion.probe(self.steps)
