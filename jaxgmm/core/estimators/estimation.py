"""A moment function with its data, and the form of the criterion that suits it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxgmm.core.backend import Array, Indices, cached_property, is_traced, namespace, runtime
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.checks import choice
from jaxgmm.core.covariance import Covariance, LongRun, Pilot, Rows
from jaxgmm.core.covariance.interface import variant
from jaxgmm.core.criteria.affine import Affine
from jaxgmm.core.criteria.affine_form import reduced_near_solution
from jaxgmm.core.criteria.evaluators import Compiled, Evaluator, OnDevice, Sampled, is_small
from jaxgmm.core.criteria.interface import Criterion, EarlierSteps, OnRows
from jaxgmm.core.criteria.linearization import Linearization, finished
from jaxgmm.core.criteria.nonlinear import Nonlinear
from jaxgmm.core.criteria.reduction import Whitened
from jaxgmm.core.criteria.system import best_suited
from jaxgmm.core.errors import LOCAL_MINIMUM, ON_EDGE, SUCCESS, InputError
from jaxgmm.core.progress import stage
from jaxgmm.core.solvers.optimizers import descend
from jaxgmm.core.solvers.scans import MOST_SCANNED
from jaxgmm.core.solvers.solution import Bounds, Solution, finite_or_inf, on_edge
from jaxgmm.core.tracing.jaxprs import Degree
from jaxgmm.core.tracing.program import Program, Sample

# Past these, affine moments are not reduced, and are searched like any others.
_LONGEST_SIDE = 1500  # (m + 1) d, the side of the reduction's matrix
_MOST_PRODUCTS = 2e8  # (m + 1) d n, the entries behind it

_MOST_FOR_NEWTON = 100  # parameters; beyond them L-BFGS needs fewer passes over the rows
_HIGHER = 1e-3  # a value of Q this far above the lowest is another minimum
_NUDGE = 0.01  # of a parameter's size
_DEVIATIONS = 5  # of Q's χ² distribution, past which a point does not fit the moments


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
    if rows.n > 1 and runtime.accelerator() is not None:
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


class Record(EarlierSteps, Protocol):
    """What a search may ask of an estimation's steps."""

    @property
    def criterion(self) -> Criterion: ...

    @property
    def start(self) -> Array: ...

    @property
    def nearest(self) -> Solution:
        """The two-step estimate in the start's basin."""

    @property
    def minima(self) -> Solution: ...

    def lowest(self) -> Solution: ...


class Search:
    """The criterion's own global search."""

    precision = 1e-9  # in standard errors: how near to a minimum it can be expected to come
    is_local = False

    def start(self, criterion: Criterion) -> Array:
        """From where the first step sets out."""
        is_alone = is_too_wide_to_scan(criterion) and not is_traced(criterion.start)
        return _off_the_flat(criterion) if is_alone else criterion.start

    def weighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        """Local minima (starts,) under a fixed weight."""
        return criterion.weighted_minima(root, start)

    def reweighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        return criterion.reweighted(root, start)

    def minima(self, steps: Record) -> Solution:
        """Local minima (starts,) of Q."""
        return steps.criterion.minima(steps)

    def cue(self, steps: Record) -> Solution:
        return steps.lowest()

    def rivals(self, steps: Record) -> Solution | None:
        """The minima among which `cue` has chosen."""
        return steps.minima

    def centre(self, steps: Record) -> Array:
        """Of the box. A two-step estimate that fits serves, and spares two global searches."""
        criterion = steps.criterion
        if is_traced(criterion.start):
            return steps.second.params
        if steps.nearest.status == SUCCESS and _fits(criterion, steps.nearest.value):
            return steps.nearest.params
        return steps.second.params


class LocalSearch(Search):
    """Down from the start, with no scan."""

    is_local = True

    def start(self, criterion: Criterion) -> Array:
        return _off_the_flat(criterion)

    def weighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        return criterion.reweighted(root, start).take(None)

    def minima(self, steps: Record) -> Solution:
        return steps.criterion.minimum_below(steps.centre, steps.box)

    def centre(self, steps: Record) -> Array:
        """Q is flat far from its wells, so a start that fits badly first takes the two steps."""
        criterion = steps.criterion
        at_start = criterion.derivatives(steps.start[None]).value[0]
        if _fits(criterion, at_start):
            return steps.start
        after_steps = criterion.derivatives(steps.nearest.params[None]).value[0]
        return steps.nearest.params if after_steps < finite_or_inf(at_start) else steps.start


class OptaxSearch(Search):
    """Fits by the optimiser. Whatever else there is to search, `own` does."""

    precision = 1e-4

    def __init__(self, optimizer: Any, own: Search) -> None:
        self._optimizer = optimizer
        self._own = own
        self.is_local = own.is_local

    def start(self, criterion: Criterion) -> Array:
        return self._own.start(criterion)

    def weighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        return self._descend(criterion, root, start).take(None)

    def reweighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        return self._descend(criterion, root, start)

    def minima(self, steps: Record) -> Solution:
        return self._own.minima(steps)

    def cue(self, steps: Record) -> Solution:
        """From the two-step estimate, and checked wherever the criterion's search is global."""
        found = self._descend(steps.criterion, None, steps.second.params)
        if self.is_local or is_too_wide_to_scan(steps.criterion):
            return found
        return found.flagged(found.value > steps.lowest().value + _HIGHER, LOCAL_MINIMUM)

    def rivals(self, steps: Record) -> None:
        return None

    def centre(self, steps: Record) -> Array:
        return self._own.centre(steps) if self.is_local else steps.second.params

    def _descend(self, criterion: Criterion, root: Array | None, start: Array) -> Solution:
        there = criterion.linearized(start)
        slopes = (inverse_root(there.variance) if root is None else root) @ there.jacobian
        objective = criterion.objective(root)
        n = criterion.long_run.n
        found = descend(self._optimizer, objective, slopes.T @ slopes, start, criterion.bounds, n)
        if root is None:
            return found
        # The optimiser's own check of convergence holds only on the χ² scale.
        checked = finished(criterion.linearized, root, found, criterion.bounds)
        pairs = zip(checked, found, strict=True)
        return Solution(*(namespace(start).where(found.status == SUCCESS, *pair) for pair in pairs))


GLOBAL = Search()


SEARCHES = {"global": GLOBAL, "local": LocalSearch()}


class FirstStep(NamedTuple):
    root: Array  # of its weight
    found: Solution


class Choices(NamedTuple):
    """The user's."""

    root: Array | None = None  # of the first step's weight
    optimizer: Any = None
    search: Search = GLOBAL


class Steps:
    """`given_first` is a step that is already taken. This is also the `Guide` of the searches."""

    def __init__(
        self,
        criterion: Criterion,
        choices: Choices | None = None,
        given_first: FirstStep | None = None,
        on_rows: OnRows | None = None,
    ) -> None:
        self._root, optimizer, search = choices or Choices()
        self.criterion = criterion
        self.search = search_for(criterion, search, optimizer)
        self._given_first = given_first
        self._on_rows = on_rows

    @property
    def on_rows(self) -> OnRows:
        assert self._on_rows is not None, "a model's fit gives them"
        return self._on_rows

    @cached_property
    def start(self) -> Array:
        return self.search.start(self.criterion)

    @cached_property
    def first_root(self) -> Array:
        return (
            self._given_first.root if self._given_first else self.criterion.first_root(self._root)
        )

    @cached_property
    def first_minima(self) -> Solution:
        if self._given_first:
            return self._given_first.found.take(None)
        with stage("first step"):
            return self.search.weighted(self.criterion, self.first_root, self.start)

    @cached_property
    def first(self) -> Solution:
        return self._given_first.found if self._given_first else self.first_minima.least()

    @cached_property
    def at_first(self) -> Linearization:
        return self.criterion.linearized(self.first.params)

    @cached_property
    def second_root(self) -> Array:
        return self.criterion.efficient_root(self.at_first.variance)

    @cached_property
    def second_minima(self) -> Solution:
        root = self.second_root
        with stage("second step"):
            return self.search.weighted(self.criterion, root, self.first.params)

    @cached_property
    def second(self) -> Solution:
        return after(self.first, self.second_minima.least())

    @cached_property
    def nearest(self) -> Solution:
        """The two-step estimate in the start's basin."""
        if self.search.is_local:
            return self.second
        local = Choices(self._root, search=SEARCHES["local"])
        return Steps(self.criterion, local, self._given_first).second

    @cached_property
    def centre(self) -> Array:
        return self.search.centre(self)

    @cached_property
    def box(self) -> Bounds:
        return self.criterion.box(self)

    @cached_property
    def anchor(self) -> Array:
        return self.criterion.anchor(self)

    @cached_property
    def minima(self) -> Solution:
        """The local minima (starts,) of Q."""
        with stage("CUE"):
            return self.search.minima(self)

    def settle(self, free: Indices) -> None:
        """Take now the steps that a profile over these parameters reads."""
        if self.criterion.needs_box(free):
            _ = self.box, self.anchor, self.first_root

    def lowest(self) -> Solution:
        found = self.minima.least()
        return found.flagged(on_edge(found.params, self.box, self.criterion.bounds).any(), ON_EDGE)


def after(earlier: Solution, found: Solution) -> Solution:
    """A step is no better than the one that gave it its weight."""
    return found._replace(status=earlier.flagged(earlier.status == SUCCESS, found.status).status)


class Estimation:
    """A problem with the user's choices: its covariance, and its steps."""

    def __init__(self, problem: Problem, choices: Choices) -> None:
        self.problem = problem
        self.choices = choices
        self._by_variant: dict[Hashable, Steps] = {}

    @cached_property
    def given_first(self) -> FirstStep | None:
        """A first step under a provisional covariance, if the real one has settings to estimate."""
        problem = self.problem
        if not problem.cov.needs_pilot:
            return None
        criterion = criterion_for(problem, problem.cov.provisional().bind(problem.rows))
        steps = Steps(criterion, self.choices)
        return FirstStep(steps.first_root, steps.first)

    @cached_property
    def long_run(self) -> LongRun:
        theta = self.given_first.found.params if self.given_first else self.problem.start
        return self.problem.long_run_at(theta)

    def new_steps(self, long_run: LongRun) -> Steps:
        """Under `long_run`, or one of its variants."""
        criterion = criterion_for(self.problem, long_run)
        return Steps(criterion, self.choices, self.given_first, self.problem.evaluator)

    def steps(self, long_run: LongRun) -> Steps:
        """The same, kept. Only outside a trace is it known which variant it is."""
        if variant(long_run) not in self._by_variant:
            self._by_variant[variant(long_run)] = self.new_steps(long_run)
        return self._by_variant[variant(long_run)]


def choose_search(search: object) -> Search:
    return SEARCHES[choice("search", search, SEARCHES)]


def search_for(criterion: Criterion, own: Search, optimizer: Any) -> Search:
    if optimizer is not None:
        return OptaxSearch(optimizer, own)
    if criterion.size > _MOST_FOR_NEWTON and criterion.needs_box(criterion.everything):
        import optax

        return OptaxSearch(optax.lbfgs(), own)
    return own


def is_too_wide_to_scan(criterion: Criterion) -> bool:
    return criterion.size > MOST_SCANNED and criterion.needs_box(criterion.everything)


def _off_the_flat(criterion: Criterion) -> Array:
    """The start, or a point beside it if some parameter has no slope there to follow.

    That is so at a = 0 for a², and for a loop that starts at its own solution.
    """
    start = criterion.start
    is_flat = ~criterion.linearized(start).jacobian.any(0)
    if not is_flat.any():
        return start
    step = _NUDGE * is_flat * np.where(start == 0, 1.0, np.abs(start))
    ahead = criterion.bounds.clip(start + step)
    moved = np.where(ahead == start, criterion.bounds.clip(start - step), ahead)
    return moved if np.isfinite(criterion.linearized(moved).total).all() else start


def _fits(criterion: Criterion, value: Array) -> bool:
    moments = criterion.moments
    return bool(value <= moments + _DEVIATIONS * (2 * moments) ** 0.5)
