"""A fit and a test as JAX programs, with implicit derivatives.

The unknown x of each is its own parameters, followed by the first step's estimate if the result
depends on that: through a two-step weight, or through a covariance's automatic settings.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxgmm.core.api.rebuilding import (
    decided,
    estimation_of,
    first_conditions,
    given,
    on_rows,
    steps_after,
)
from jaxgmm.core.api.staging import Inputs, Settings
from jaxgmm.core.backend import Array, with_entries
from jaxgmm.core.covariance import with_fallback
from jaxgmm.core.covariance.singular import cancels
from jaxgmm.core.errors import NOT_FINITE
from jaxgmm.core.estimators import Estimator, Steps
from jaxgmm.core.inference.interface import RobustTest, Verdict
from jaxgmm.core.solvers.implicit import implicit, stationarity, without_derivative
from jaxgmm.core.solvers.solution import Solution


def fit_task(settings: Settings, estimator: Estimator, inputs: Inputs) -> tuple[Array, ...]:
    """The estimate, its covariance, J and the status."""
    size = len(inputs.start)
    adapts = settings.cov.needs_pilot and estimator.is_efficient
    has_first = estimator.keeps_first_step or adapts
    inputs = decided(
        settings, inputs, lambda steps: estimator.rests_on(steps, estimator.estimate(steps))
    )

    def solve(inputs: Inputs) -> tuple[Array, tuple[Array, ...], Array]:
        estimation = estimation_of(settings, inputs)
        steps = estimation.new_steps(with_fallback(estimation.long_run, inputs.falls_back))
        found = estimator.estimate(steps)
        x = jnp.concatenate([found.params, steps.first.params]) if has_first else found.params
        if settings.cov.ways:
            influence = found.bread @ steps.on_rows.scores(found.params)
            is_lost = cancels(jnp.diag(found.cov), influence, steps.criterion.long_run)
            found = found._replace(
                cov=jnp.where(is_lost[:, None] | is_lost[None], jnp.nan, found.cov),
                status=jnp.where(is_lost.any(), NOT_FINITE, found.status),
            )
        return x, (found.params, found.cov, found.statistic), found.status

    def conditions(x: Array, inputs: Inputs) -> Array:
        theta = x[:size]
        steps = steps_after(settings, inputs, first=x[-size:])
        objective = steps.criterion.objective(estimator.final_root(steps, theta))
        own = stationarity(objective, theta, inputs.bounds)
        return jnp.concatenate([own, first_conditions(steps)]) if has_first else own

    def outputs(x: Array, inputs: Inputs) -> tuple[Array, ...]:
        steps = steps_after(settings, inputs, first=x[-size:])
        found = estimator.conclude(steps, given(x[:size]))
        return found.params, found.cov, found.statistic

    result, status = implicit(solve, conditions, outputs, inputs)
    theta, cov, statistic = result
    correction = settings.cov.provisional().bind(settings.problem(inputs).rows).correction(size)
    return theta, correction.factor * cov, statistic, status


def test_task(settings: Settings, test: RobustTest, inputs: Inputs) -> tuple[Array, ...]:
    """The statistic, its p-value, the minimiser under the null and the status."""
    free = test.free
    has_first = settings.cov.needs_pilot
    inputs = decided(settings, inputs, lambda steps: steps.criterion.probe(steps))

    def solve(inputs: Inputs) -> tuple[Array, tuple[Array, ...], Array]:
        assert inputs.null is not None
        estimation = estimation_of(settings, inputs)
        criterion = on_rows(estimation.problem, estimation.long_run, inputs)
        steps = Steps(criterion, given_first=estimation.given_first)
        found = steps.criterion.profile(inputs.null[None], free, steps).take(0)
        first = steps.first.params if has_first else found.params[:0]
        x = jnp.concatenate([found.params[free], first])
        return x, (found.params, found.value, first), found.status

    def unpack(x: Array, inputs: Inputs) -> tuple[Steps, Array]:
        assert inputs.null is not None
        steps = steps_after(settings, inputs, first=x[len(free) :])
        return steps, with_entries(inputs.null, free, x[: len(free)])

    def conditions(x: Array, inputs: Inputs) -> Array:
        steps, theta = unpack(x, inputs)
        own = stationarity(steps.criterion.objective(None), theta, inputs.bounds)[free]
        return jnp.concatenate([own, first_conditions(steps)]) if has_first else own

    def outputs(x: Array, inputs: Inputs) -> tuple[Array, ...]:
        steps, theta = unpack(x, inputs)
        return theta, steps.criterion.objective(None)(theta), x[len(free) :]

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
        criterion = on_rows(problem, problem.long_run_at(first), inputs)
        return replace(test, references=criterion.references)(Steps(criterion), at.take(None))

    if test.has_derivative:
        return judge(inputs, first, at)
    pvalue = judge(*jax.lax.stop_gradient((inputs, first, at))).pvalue
    return Verdict(at.value[None], without_derivative(pvalue, at.value[None]))
