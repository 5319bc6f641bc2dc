"""The criterion as the tests and the sets see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxgmm.core.affine import Affine
from jaxgmm.core.backend import Array
from jaxgmm.core.distributions import pvalue
from jaxgmm.core.estimators import conclude
from jaxgmm.core.long_run import LongRun
from jaxgmm.core.newton import Solution
from jaxgmm.core.nonlinear import Nonlinear
from jaxgmm.core.parameters import Bounds
from jaxgmm.core.problem import Problem
from jaxgmm.core.search import best, box_design, sphere_design
from jaxgmm.core.sphere import chart
from jaxgmm.core.statistics import Procedure, score_statistic
from jaxgmm.inversion.eigen import crossings

_ENTRIES = 2e7  # of the reductions that one batch may hold


@dataclass(eq=False)
class Surface:
    criterion: Affine | Nonlinear
    long_run: LongRun
    bounds: Bounds
    problem: Problem | None = None  # searches a nonlinear criterion
    homoskedastic: bool = False

    @classmethod
    def unbounded(
        cls, criterion: Affine, long_run: LongRun, homoskedastic: bool = False
    ) -> "Surface":
        far = np.full(len(criterion.centre), np.inf)
        return cls(criterion, long_run, Bounds(-far, far), None, homoskedastic)

    @property
    def size(self) -> int:
        return len(self.bounds.lower)

    @property
    def moments(self) -> int:
        if isinstance(self.criterion, Affine):
            return self.criterion.reduced.total.shape[-1]
        assert self.problem is not None
        return self.problem.program.moments

    @property
    def box(self) -> Bounds:
        """What a search covers: for affine moments, all that the bounds allow."""
        return self.bounds if self.problem is None else self.problem.box

    def bounds_on(self, free: np.ndarray) -> Bounds | None:
        return self.bounds if np.isfinite(np.array(self.bounds)[:, free]).any() else None

    @cached_property
    def minima(self) -> Array:
        """Local minima of Q over all parameters, the lowest first."""
        if self.problem is not None:
            found = self.problem.local_minima
        else:
            assert isinstance(self.criterion, Affine)
            free, centre = np.arange(self.size), self.criterion.centre[None]
            found = self.criterion.minima(centre, free, self.bounds_on(free), crossings)
        order = np.argsort(found.value[0])
        return found.params[0][order[: max(np.isfinite(found.value).sum(), 1)]]

    @cached_property
    def cov(self) -> Array:
        """Of the CUE."""
        cue = Solution(self.minima[0], None, 0)
        return conclude("cue", cue, self.criterion.summary(cue.params), None, None).cov

    def profile(self, tested: np.ndarray, values: Array) -> Solution:
        """The minimum of Q over the other parameters, for each row of values of the tested ones."""
        free = np.setdiff1d(np.arange(self.size), tested)
        if self.problem is not None:
            thetas = np.tile(self.problem.start, (len(values), 1))
            thetas[:, tested] = values
            return self.problem.profile(thetas, free)
        assert isinstance(self.criterion, Affine)
        thetas = np.zeros((len(values), self.size))
        thetas[:, tested] = values
        # Each start in a batch gets its own copy of the reduction, which a batch of one is spared.
        size = self.criterion.reduced.variance.size
        cost = 20 * size + 600 * self.moments**2 * bool(len(free))
        cost = _ENTRIES if len(free) > 1 and size > 4000 else cost
        parts = [
            best(self.criterion.minima(part, free, self.bounds_on(free), crossings))
            for part in np.array_split(
                thetas, min(int(len(thetas) * cost / _ENTRIES) + 1, len(thetas))
            )
        ]
        return Solution(*map(np.concatenate, zip(*parts, strict=True)))

    def statistic(self, test: Procedure, found: Solution) -> tuple[Array, Array]:
        """The statistic and its p-value at each point of a profile."""
        if test.method == "ar":
            return found.value, pvalue(found.value, test.df, test.terms)
        cost = len(found.value) * (20 * self.size**2 + 600) * self.moments**2
        parts = np.array_split(found.params, min(int(cost / _ENTRIES) + 1, len(found.value)))
        results = [score_statistic(test, self.criterion.expand(part)) for part in parts]
        statistic, tail = map(np.concatenate, zip(*results, strict=True))
        return statistic, tail

    def probe(self) -> Array:
        """Q at points spread over the parameter space.

        It is NaN where V is not positive definite.
        """
        if isinstance(self.criterion, Affine):
            return self.criterion.reduced.values(sphere_design(self.size).points)
        return self.criterion.values(self.spread())

    def spread(self) -> Array:
        """Points that fill the box of a nonlinear criterion, or all of space for an affine one."""
        if isinstance(self.criterion, Affine):
            directions = np.random.default_rng(0).standard_normal((1, 4000, self.size + 1))
            shifts = chart(self.criterion.triangle[None], directions)[0]
            return np.clip(self.criterion.centre + shifts, *self.bounds)
        lower, upper = self.box
        return lower + box_design(self.size).points * (upper - lower)
