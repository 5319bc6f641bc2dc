"""The one record of an estimation's steps, so that none is taken twice or before it is needed."""

from typing import Any, NamedTuple

from jaxgmm.core.backend import Array, Indices, cached_property
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.choose import Problem, criterion_for
from jaxgmm.core.criteria.interface import Criterion, OnRows
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.errors import ON_EDGE, SUCCESS
from jaxgmm.core.estimators.searches import GLOBAL, SEARCHES, Search, search_for
from jaxgmm.core.solvers import effort
from jaxgmm.core.solvers.bounds import Bounds, on_edge
from jaxgmm.core.solvers.solution import Solution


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
        with effort.stage("first step"):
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
        with effort.stage("second step"):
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
        with effort.stage("CUE"):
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
        self._by_variant: dict[tuple[bool, bool], Steps] = {}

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
        if long_run.variant not in self._by_variant:
            self._by_variant[long_run.variant] = self.new_steps(long_run)
        return self._by_variant[long_run.variant]
