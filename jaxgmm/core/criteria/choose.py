"""A moment function with its data, and the form of the criterion that suits it."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxgmm.core.backend import Array, Indices, devices, namespace
from jaxgmm.core.covariance import Covariance, LongRun, Pilot, Rows
from jaxgmm.core.criteria.affine.criterion import Affine
from jaxgmm.core.criteria.affine.origin import reduced_near_solution
from jaxgmm.core.criteria.interface import Criterion
from jaxgmm.core.criteria.nonlinear.compiled import Compiled
from jaxgmm.core.criteria.nonlinear.criterion import Nonlinear
from jaxgmm.core.criteria.nonlinear.device import OnDevice
from jaxgmm.core.criteria.nonlinear.evaluator import Evaluator
from jaxgmm.core.criteria.nonlinear.sampled import Sampled, is_small
from jaxgmm.core.criteria.system.criterion import best_suited
from jaxgmm.core.criteria.whitening import Whitened
from jaxgmm.core.errors import InputError
from jaxgmm.core.moments.jaxprs import Degree
from jaxgmm.core.moments.program import Program, Sample
from jaxgmm.core.solvers.bounds import Bounds

# Past these, affine moments are not reduced, and are searched like any others.
_LONGEST_SIDE = 1500  # (m + 1) d, the side of the reduction's matrix
_MOST_PRODUCTS = 2e8  # (m + 1) d n, the entries behind it


@dataclass(frozen=True, eq=False)
class Problem:
    evaluator: Evaluator
    rows: Rows
    cov: Covariance
    start: Array
    bounds: Bounds
    affine: bool | None = None  # the user's word, in place of what the jaxpr proves
    is_for_tests: bool = False  # whether the covariance is the one that gives p-values

    def is_affine(self, free: Indices) -> bool:
        """Whether to treat the moments as affine in these parameters jointly."""
        if self.affine is not None:
            return self.affine
        program = self.evaluator.program
        side = (len(free) + 1) * program.moments
        fits = side <= _LONGEST_SIDE and side * self.rows.n <= _MOST_PRODUCTS
        return fits and program.degree(free) <= Degree.AFFINE

    def long_run_at(self, theta: Array) -> LongRun:
        """The covariance, with any automatic settings taken at θ."""
        long_run = self._bound_at(theta)
        return long_run.for_tests() if self.is_for_tests else long_run

    def _bound_at(self, theta: Array) -> LongRun:
        if not self.cov.needs_pilot:
            return self.cov.bind(self.rows)
        scores = self.evaluator.scores(theta)
        # Moments have no natural units, so the bandwidth rules see them standardised.
        standardise = namespace(scores).diag((scores**2).sum(-1) ** -0.5)
        return self.cov.bind(self.rows, Pilot(scores, standardise))


def criterion_for(problem: Problem, long_run: LongRun) -> Criterion:
    everything = np.arange(len(problem.start))
    if not problem.is_affine(everything):
        return criterion_on_rows(problem, long_run)

    def reduce(origins: Array) -> Whitened:
        return jax.tree.map(
            lambda part: part[None], problem.evaluator.whitened(origins[0], long_run)
        )

    found = reduced_near_solution(reduce, problem.start[None], everything)
    centre, whitened, _ = jax.tree.map(lambda part: part[0], found)
    affine = Affine.around(centre, whitened, long_run, problem.bounds, problem.start)
    return best_suited(affine)


def criterion_on_rows(problem: Problem, long_run: LongRun) -> Criterion:
    """With no reduction of all parameters, which does not pay for a single point or test."""
    return Nonlinear(problem.evaluator, long_run, problem.start, problem.bounds, problem.is_affine)


def evaluator_on_host(program: Program, sample: Sample, rows: Rows) -> Evaluator:
    """For a search that NumPy drives."""
    kind: type[Evaluator] = Sampled if is_small(program, sample) else Compiled
    if rows.n > 1 and devices.accelerator() is not None:
        kind = OnDevice
    return kind.of(program, sample, rows.n, rows.weights)


def check_identified(moments: int, params: int) -> None:
    if moments < params:
        raise InputError(
            f"There are {moments} moments for {params} parameters. GMM needs at least as many "
            "moments as parameters: add moments, or fix some parameters."
        )


def check_invertible(long_run: LongRun, moments: int) -> None:
    if reason := long_run.shortfall(moments):
        raise InputError(reason)
