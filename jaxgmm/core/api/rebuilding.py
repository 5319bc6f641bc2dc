"""From a program's inputs back to the steps of an estimation, for solving and for derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgmm.core.api.staging import Inputs, Settings
from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import LongRun, needs_fallback, with_fallback
from jaxgmm.core.criteria.choose import Problem, criterion_on_rows
from jaxgmm.core.criteria.interface import Criterion
from jaxgmm.core.errors import SUCCESS
from jaxgmm.core.estimators import Choices, Estimation, FirstStep, Steps
from jaxgmm.core.solvers.implicit import stationarity
from jaxgmm.core.solvers.solution import Solution


def estimation_of(settings: Settings, inputs: Inputs) -> Estimation:
    return Estimation(settings.problem(inputs), Choices(inputs.root, settings.optimizer))


def decided(settings: Settings, inputs: Inputs, matrices: Callable[[Steps], Array]) -> Inputs:
    """With `falls_back` decided from the matrices that the result rests on."""
    estimation = estimation_of(settings, jax.lax.stop_gradient(inputs))
    provisional = settings.cov.provisional().bind(estimation.problem.rows)
    falls_back = needs_fallback(
        provisional, lambda: matrices(estimation.new_steps(estimation.long_run))
    )
    return inputs._replace(falls_back=falls_back)


def on_rows(problem: Problem, long_run: LongRun, inputs: Inputs) -> Criterion:
    return criterion_on_rows(problem, with_fallback(long_run, inputs.falls_back))


def given(theta: Array) -> Solution:
    return Solution(theta, jnp.asarray(jnp.nan), jnp.asarray(SUCCESS))


def steps_after(settings: Settings, inputs: Inputs, first: Array) -> Steps:
    """With the first step's estimate given, and no loop that autodiff could not go through."""
    problem = settings.problem(inputs)
    provisional = on_rows(problem, problem.cov.provisional().bind(problem.rows), inputs)
    given_first = FirstStep(provisional.first_root(inputs.root), given(first))
    criterion = on_rows(problem, problem.long_run_at(first), inputs)
    return Steps(criterion, given_first=given_first, on_rows=problem.evaluator)


def first_conditions(steps: Steps) -> Array:
    objective = steps.criterion.objective(steps.first_root)
    return stationarity(objective, steps.first.params, steps.criterion.bounds)
