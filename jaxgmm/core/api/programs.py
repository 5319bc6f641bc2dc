"""A fit and a test as compiled programs, with implicit derivatives.

`staged` splits a problem into `Inputs`, the arrays that are the program's arguments, and
`Settings`, which are compiled in. A task puts the two together again and solves. For derivatives,
its unknown x is its own parameters, followed by the first step's estimate if the result depends on
that: through a two-step weight, or through a covariance's automatic settings.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxgmm.core.backend import Array, with_entries
from jaxgmm.core.covariance import Covariance, LongRun, Rows, needs_fallback, with_fallback
from jaxgmm.core.covariance.interface import cancels, small_sample_correction
from jaxgmm.core.criteria.evaluators import InTrace
from jaxgmm.core.criteria.interface import Criterion
from jaxgmm.core.errors import NOT_FINITE, SUCCESS, InputError
from jaxgmm.core.estimators.estimation import Estimation, FirstStep, OptaxSearch, Search, probed
from jaxgmm.core.estimators.methods import Estimator
from jaxgmm.core.estimators.problem import Problem
from jaxgmm.core.inference.interface import RobustTest, Verdict
from jaxgmm.core.solvers.implicit import implicit, stationarity, without_derivative
from jaxgmm.core.solvers.solution import Bounds, Solution
from jaxgmm.core.tracing.cache import value_key
from jaxgmm.core.tracing.functions import as_before
from jaxgmm.core.tracing.program import Program, Sample

Result = TypeVar("Result")


class Inputs(NamedTuple):
    """The program's arguments. A result can be differentiated in any of them."""

    sample: Sample
    clusters: tuple[Array, ...]  # as in `Rows`, like the next
    numbers: tuple[Array, ...]
    start: Array
    bounds: Bounds
    root: Array | None  # of the user's first weight
    null: Array | None  # θ, with the tested values in their places
    falls_back: Array | bool = False  # to the covariance's fallback; a task decides it


@dataclass(frozen=True, eq=False)
class Settings:
    """The rest of a problem, which is part of the program."""

    program: Program
    rows: Rows  # without their clusters' labels and their numbers
    cov: Covariance
    affine: bool | None
    is_for_tests: bool
    search: Search
    kind: type[Problem]
    optimizer: Any

    def problem(self, inputs: Inputs) -> Problem:
        evaluator = InTrace.of(self.program, inputs.sample, self.rows.n)
        rows = self.rows._replace(clusters=inputs.clusters, numbers=inputs.numbers)
        search = self.search if self.optimizer is None else OptaxSearch(self.optimizer, self.search)
        options = self.affine, self.is_for_tests, inputs.root, search
        return self.kind(evaluator, rows, self.cov, inputs.start, inputs.bounds, *options)


def staged(
    task: Callable[[Settings, Any, Inputs], Result],
    choice: Hashable,
    problem: Problem,
    *,
    root: Array | None = None,
    null: Array | None = None,
    optimizer: Any = None,
) -> Result:
    """task(settings, choice, inputs), where `choice` is the estimator or the test."""
    program = problem.evaluator.program
    rows = problem.rows._replace(clusters=(), numbers=())
    options = problem.affine, problem.is_for_tests, problem.search, type(problem)
    settings = Settings(program, rows, problem.cov.detached(rows), *options, optimizer)
    sample = problem.evaluator.form.sample
    columns = problem.rows.clusters, problem.rows.numbers
    inputs = Inputs(sample, *columns, problem.start, problem.bounds, root, null)

    def build() -> Callable[[Inputs], Result]:
        return jax.jit(problem.differentiable(partial(task, settings, choice)))

    cov_key = value_key(settings.cov.state())
    key: Any = (task, choice, rows, type(settings.cov), cov_key, options)
    is_known = cov_key.is_complete and optimizer is None  # nothing tells two optimisers apart
    run = program.derived(key, build) if is_known else build()
    try:
        with as_before():
            return run(inputs)
    except (NotImplementedError, AttributeError) as error:
        if not program.holds_ref:
            raise
        raise InputError(
            "The moment function uses a ref, which JAX cannot take through the derivatives that "
            "`core` needs. Write x = x.at[i].set(value) in its place."
        ) from error


def decided(settings: Settings, inputs: Inputs, matrices: Callable[[Estimation], Array]) -> Inputs:
    """With `falls_back` decided from the matrices that the result rests on."""
    problem = settings.problem(jax.lax.stop_gradient(inputs))
    provisional = settings.cov.provisional().bind(problem.rows)
    falls_back = needs_fallback(provisional, lambda: matrices(problem.estimation(problem.long_run)))
    return inputs._replace(falls_back=falls_back)


def on_rows(problem: Problem, long_run: LongRun, inputs: Inputs) -> Criterion:
    return problem.criterion_on_rows(with_fallback(long_run, inputs.falls_back))


def given(theta: Array) -> Solution:
    return Solution(theta, jnp.asarray(jnp.nan), jnp.asarray(SUCCESS))


def estimation_after(settings: Settings, inputs: Inputs, first: Array) -> Estimation:
    """With the first step's estimate given, and no loop that autodiff could not go through."""
    problem = settings.problem(inputs)
    provisional = on_rows(problem, problem.cov.provisional().bind(problem.rows), inputs)
    given_first = FirstStep(provisional.first_root(inputs.root), given(first))
    criterion = on_rows(problem, problem.long_run_at(first), inputs)
    return Estimation(criterion, given_first=given_first)


def first_conditions(estimation: Estimation) -> Array:
    objective = estimation.criterion.objective(estimation.first_root)
    return stationarity(objective, estimation.first.params, estimation.criterion.bounds)


def fit_task(settings: Settings, estimator: Estimator, inputs: Inputs) -> tuple[Array, ...]:
    """The estimate, its covariance, J and the status."""
    size = len(inputs.start)
    adapts = settings.cov.needs_pilot and estimator.is_efficient
    has_first = estimator.keeps_first_step or adapts
    inputs = decided(
        settings,
        inputs,
        lambda estimation: estimator.rests_on(estimation, estimator.estimate(estimation)),
    )

    def solve(inputs: Inputs) -> tuple[Array, tuple[Array, ...], Array]:
        problem = settings.problem(inputs)
        estimation = problem.estimation(with_fallback(problem.long_run, inputs.falls_back))
        found = estimator.estimate(estimation)
        x = jnp.concatenate([found.params, estimation.first.params]) if has_first else found.params
        if settings.cov.reads_columns:
            influence = found.bread @ estimation.criterion.rows.scores(found.params)
            is_lost = cancels(jnp.diag(found.cov), influence, estimation.criterion.long_run)
            found = found._replace(
                cov=jnp.where(is_lost[:, None] | is_lost[None], jnp.nan, found.cov),
                status=jnp.where(is_lost.any(), NOT_FINITE, found.status),
            )
        return x, (found.params, found.cov, found.statistic), found.status

    def conditions(x: Array, inputs: Inputs) -> Array:
        theta = x[:size]
        estimation = estimation_after(settings, inputs, first=x[-size:])
        objective = estimation.criterion.objective(estimator.final_root(estimation, theta))
        own = stationarity(objective, theta, inputs.bounds)
        return jnp.concatenate([own, first_conditions(estimation)]) if has_first else own

    def outputs(x: Array, inputs: Inputs) -> tuple[Array, ...]:
        estimation = estimation_after(settings, inputs, first=x[-size:])
        found = estimator.conclude(estimation, given(x[:size]))
        return found.params, found.cov, found.statistic

    result, status = implicit(solve, conditions, outputs, inputs)
    theta, cov, statistic = result
    provisional = settings.cov.provisional().bind(settings.problem(inputs).rows)
    correction = small_sample_correction(provisional, size)
    return theta, correction.factor * cov, statistic, status


def test_task(settings: Settings, test: RobustTest, inputs: Inputs) -> tuple[Array, ...]:
    """The statistic, its p-value, the minimiser under the null and the status."""
    free = test.free
    has_first = settings.cov.needs_pilot
    inputs = decided(settings, inputs, probed)

    def solve(inputs: Inputs) -> tuple[Array, tuple[Array, ...], Array]:
        assert inputs.null is not None
        problem = settings.problem(inputs)
        criterion = on_rows(problem, problem.long_run, inputs)
        estimation = Estimation(criterion, None, problem.search, problem.given_first)
        found = estimation.search.profile(estimation, inputs.null[None], free).take(0)
        first = estimation.first.params if has_first else found.params[:0]
        x = jnp.concatenate([found.params[free], first])
        return x, (found.params, found.value, first), found.status

    def unpack(x: Array, inputs: Inputs) -> tuple[Estimation, Array]:
        assert inputs.null is not None
        estimation = estimation_after(settings, inputs, first=x[len(free) :])
        return estimation, with_entries(inputs.null, free, x[: len(free)])

    def conditions(x: Array, inputs: Inputs) -> Array:
        estimation, theta = unpack(x, inputs)
        own = stationarity(estimation.criterion.objective(None), theta, inputs.bounds)[free]
        return jnp.concatenate([own, first_conditions(estimation)]) if has_first else own

    def outputs(x: Array, inputs: Inputs) -> tuple[Array, ...]:
        estimation, theta = unpack(x, inputs)
        return theta, estimation.criterion.objective(None)(theta), x[len(free) :]

    if len(free) or has_first:
        (theta, value, first), status = implicit(solve, conditions, outputs, inputs)
    else:
        _, (theta, value, first), status = solve(inputs)
    verdict = _verdict(settings, test, inputs, first, Solution(theta, value, status))
    finite = jnp.isfinite(verdict.statistic[0])
    statistic, pvalue = (jnp.where(finite, part[0], jnp.nan) for part in verdict)
    return statistic, pvalue, theta, jnp.where(finite, status, NOT_FINITE)


def _verdict(
    settings: Settings, test: RobustTest, inputs: Inputs, first: Array, at: Solution
) -> Verdict:
    """A batch of one."""

    def judge(inputs: Inputs, first: Array, at: Solution) -> Verdict:
        problem = settings.problem(inputs)
        long_run = problem.long_run_at(first)
        if test.has_derivative:
            estimation = Estimation(on_rows(problem, long_run, inputs))
        else:
            estimation = problem.estimation(with_fallback(long_run, inputs.falls_back))
        ready = replace(test, references=estimation.criterion.references).ready_for(estimation)
        return ready(estimation, at.take(None))

    if test.has_derivative:
        return judge(inputs, first, at)
    statistic, pvalue = judge(*jax.lax.stop_gradient((inputs, first, at)))
    source = at.value[None]
    # AR is Q itself, whatever its critical value, and so keeps its derivative.
    statistic = source if test.method == "ar" else without_derivative(statistic, source)
    return Verdict(statistic, without_derivative(pvalue, source))
