"""`fit`, `test` and `long_run_cov` as pure functions, for use under jit, vmap and grad."""

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, in_float64, is_traced
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.checks import choice
from jaxgmm.core.covariances import Cluster, Covariance, Robust, checked, is_adaptive
from jaxgmm.core.distributions import pvalue
from jaxgmm.core.errors import NOT_FINITE, InputError
from jaxgmm.core.estimators import METHODS, conclude, weight_root
from jaxgmm.core.freezing import Rows, freeze
from jaxgmm.core.implicit import implicit, stationarity
from jaxgmm.core.inputs import cluster_codes, numeric, problem_of
from jaxgmm.core.moments.fingerprint import fingerprint
from jaxgmm.core.newton import Solution
from jaxgmm.core.parameters import Bounds, place
from jaxgmm.core.problem import Problem
from jaxgmm.core.statistics import Procedure, procedure, score_statistic
from jaxgmm.core.tracing import Sample

_ROBUST = Robust()


class FitResult(NamedTuple):
    params: Any  # shaped like `start`
    cov: Array  # in the order of jax.tree.leaves(start)
    statistic: Array  # Hansen's J
    status: Array


class TestResult(NamedTuple):
    statistic: Array
    pvalue: Array
    params: Any  # the minimiser under the null
    status: Array


@in_float64
def long_run_cov(scores: Array, cov: Covariance) -> Array:
    """Ω, the d-by-d long-run covariance of n-by-d scores whose rows are consecutive periods."""
    checked(cov)
    scores = numeric(scores, "scores")
    scores = scores if scores.dtype == float else scores.astype(float)
    if scores.ndim not in (1, 2) or len(scores) < 2:
        raise InputError(
            f"scores has shape {scores.shape}. It must be n by d, with at least 2 rows."
        )
    rows = Rows(len(scores), clusters=cluster_codes(cov, None, len(scores)))
    series = scores.reshape(rows.n, -1).T
    omega = freeze(cov, rows, series).variance(series) / rows.n
    if isinstance(omega, np.ndarray) and not np.isfinite(omega).all():
        raise InputError(
            "scores has values that are not finite. Set a missing period's row to zero."
        )
    return omega


@in_float64
def fit(
    moments: Callable[[Any, Any], Array],
    data: Any,
    start: Any,
    *,
    cov: Covariance = _ROBUST,
    bounds: Mapping[str, Any] | None = None,
    method: str = "cue",
    weight: Array = None,
    optimizer: Any = None,
    vectorized: bool = False,
    affine: bool | None = None,
) -> FitResult:
    """Estimate by GMM. A failure is reported in `.status`, where 0 is success.

    `data` is a pytree of arrays that share their first axis, with no missing values. Derivatives of
    the result are implicit: they come from the first-order conditions.
    """
    choice("method", method, METHODS)
    problem = problem_of(moments, data, start, cov, bounds, vectorized, affine)
    root = None if weight is None else weight_root(weight, problem.program.moments)
    problem = replace(problem, root=root, optimizer=optimizer)
    theta, *rest = _staged(problem, _fit, (method,), None)
    return FitResult(problem.program.layout.unflatten(theta), *rest)


@in_float64
def test(
    moments: Callable[[Any, Any], Array],
    data: Any,
    start: Any,
    null: Mapping[str, Any],
    *,
    cov: Covariance = _ROBUST,
    bounds: Mapping[str, Any] | None = None,
    method: str = "ar",
    critical: str = "subset",
    vectorized: bool = False,
    affine: bool | None = None,
) -> TestResult:
    """Test the parameters in `null`, with the others profiled out. Otherwise like `fit`."""
    problem = problem_of(moments, data, start, cov, bounds, vectorized, affine)
    layout = problem.program.layout
    tested, values = layout.assign(null, "null")
    theta = place(problem.start, tested, values)
    layout.check_inside(theta, problem.bounds, "null value")
    terms = None if is_adaptive(cov) else problem.long_run.terms
    plan = procedure(method, critical, problem.program.moments, layout.size, len(tested), terms)
    free = tuple(np.setdiff1d(problem.everything, tested).tolist())
    statistic, tail, theta, status = _staged(problem, _test, (plan, free), theta)
    return TestResult(statistic, tail, layout.unflatten(theta), status)


def _staged(
    problem: Problem, stage: Callable[..., Any], options: tuple[Hashable, ...], extra: Array
) -> Any:
    """Run a stage as one compiled program, with every array as an argument."""
    cov = problem.cov
    if isinstance(cov, Cluster):
        cov = Cluster("labels", cov.center)  # the labels travel in `rows`
    known = not is_traced(problem.rows.clusters)
    sizes = tuple(int(codes.max()) + 1 for codes in problem.rows.clusters) if known else ()
    blank = Problem(
        problem.program,
        Sample([], []),
        Rows(problem.rows.n, sizes=sizes),
        cov,
        None,
        Bounds(None, None),
        problem.bounded,
        problem.affine,
        optimizer=problem.optimizer,
    )

    def rebuild(inputs: Any) -> Problem:
        sample, clusters, start, bounds, root, _ = inputs
        rows = blank.rows._replace(clusters=clusters)
        return replace(blank, sample=sample, rows=rows, start=start, bounds=bounds, root=root)

    run = functools.partial(stage, rebuild, *options)
    inputs = (
        problem.sample,
        problem.rows.clusters,
        problem.start,
        problem.bounds,
        problem.root,
        extra,
    )
    kernel = fingerprint(getattr(cov, "kernel", ""))
    if kernel is None or problem.optimizer is not None:
        return jax.jit(run)(inputs)
    settings = (repr(cov), kernel, blank.rows, blank.bounded.tobytes(), blank.affine)
    return problem.program.compiled((stage, options, settings), lambda: jax.jit(run))(inputs)


def _first_conditions(problem: Problem, first: Array) -> Array:
    gradient = jax.grad(problem.on_rows(problem.long_run_at(first)).objective)(
        first, problem.first_root
    )
    return stationarity(gradient, first, *problem.bounds)


def _fit(rebuild: Callable[[Any], Problem], method: str, inputs: Any) -> tuple[Array, ...]:
    """x is the estimate, followed by the first step's where the estimate depends on that."""
    size = len(inputs[2])
    two_steps = method == "twostep" or (method != "onestep" and is_adaptive(rebuild(inputs).cov))

    def solve(inputs: Any) -> tuple[Array, Any, Array]:
        problem = rebuild(inputs)
        found = problem.estimate(method)
        x = jnp.concatenate([found.params, problem.first.params]) if two_steps else found.params
        return x, found[:3], found.status

    def conditions(x: Array, inputs: Any) -> Array:
        problem, theta, first = rebuild(inputs), x[:size], x[-size:]
        if method == "onestep":
            return _first_conditions(problem, theta)
        criterion = problem.on_rows(problem.long_run_at(first))
        weighed_at = first if method == "twostep" else theta
        root = None if method == "cue" else inverse_root(criterion.summary(weighed_at)[2])
        own = stationarity(jax.grad(criterion.objective)(theta, root), theta, *problem.bounds)
        return jnp.concatenate([own, _first_conditions(problem, first)]) if two_steps else own

    def outputs(x: Array, inputs: Any) -> Any:
        problem, theta, first = rebuild(inputs), x[:size], x[-size:]
        criterion = problem.on_rows(problem.long_run_at(first))
        root = problem.first_root if method == "onestep" else None
        found = Solution(theta, None, 0)
        return conclude(method, found, criterion.summary(theta), root, criterion.summary(first)[2])[
            :3
        ]

    result, status = implicit(solve, conditions, outputs, inputs)
    return *result, status


def _test(
    rebuild: Callable[[Any], Problem], plan: Procedure, places: tuple[int, ...], inputs: Any
) -> Any:
    """x is the nuisance, followed by the first step's estimate if the covariance depends on it."""
    free, adaptive = np.array(places, int), is_adaptive(rebuild(inputs).cov)

    def solve(inputs: Any) -> tuple[Array, Any, Array]:
        problem = rebuild(inputs)
        theta, value, status = (part[0] for part in problem.profile(inputs[-1][None], free))
        first = problem.first.params if adaptive else theta[:0]
        return jnp.concatenate([theta[free], first]), (theta, value, first), status

    def unpack(x: Array, inputs: Any) -> tuple[Problem, Any, Array, Array]:
        problem, first = rebuild(inputs), x[len(free) :]
        return (
            problem,
            problem.on_rows(problem.long_run_at(first)),
            place(inputs[-1], free, x[: len(free)]),
            first,
        )

    def conditions(x: Array, inputs: Any) -> Array:
        problem, criterion, theta, first = unpack(x, inputs)
        own = stationarity(jax.grad(criterion.objective)(theta, None), theta, *problem.bounds)[free]
        return jnp.concatenate([own, _first_conditions(problem, first)]) if adaptive else own

    def outputs(x: Array, inputs: Any) -> Any:
        _, criterion, theta, first = unpack(x, inputs)
        return theta, criterion.objective(theta, None), first

    if len(free) or adaptive:
        (theta, statistic, first), status = implicit(solve, conditions, outputs, inputs)
    else:
        _, (theta, statistic, first), status = solve(inputs)
    if plan.method == "ar":
        tail = pvalue(statistic, plan.df, plan.terms)
    else:
        problem = rebuild(inputs)
        local = problem.on_rows(problem.long_run_at(first)).expand(theta[None])
        statistic, tail = (part[0] for part in score_statistic(plan, local))
    finite = jnp.isfinite(statistic)
    statistic, tail = (jnp.where(finite, part, jnp.nan) for part in (statistic, tail))
    return statistic, tail, theta, jnp.where(finite, status, NOT_FINITE)
