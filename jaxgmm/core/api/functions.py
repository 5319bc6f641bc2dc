"""`fit`, `test`, `confidence_set` and `long_run_cov`.

Each checks its arguments and traces the user's function outside the program, where it can still
raise an error. The rest is one compiled program, which reports failure by a status.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgmm.core.api.inputs import Options, problem_of, rows_of
from jaxgmm.core.api.programs import fit_task, staged, test_task
from jaxgmm.core.api.sets import SetRequest, set_task
from jaxgmm.core.backend import (
    Array,
    Indices,
    backend_of,
    in_float64,
    is_traced,
    namespace,
    with_entries,
)
from jaxgmm.core.backend.arrays import on_host
from jaxgmm.core.checks import choice, confidence_level, numeric, whole_number
from jaxgmm.core.covariance import Covariance, Pilot, Robust, checked
from jaxgmm.core.criteria.evaluators import Compiled
from jaxgmm.core.distributions import FewPieces
from jaxgmm.core.errors import NOT_FINITE, SUCCESS, InputError
from jaxgmm.core.estimators.estimation import check_invertible
from jaxgmm.core.estimators.methods import ESTIMATORS, weight_root
from jaxgmm.core.estimators.problem import Problem
from jaxgmm.core.inference.choice import Request
from jaxgmm.core.inference.interface import RobustTest

_ROBUST = Robust()
_MOST_PIECES = 100
_FOR_SETS = "ar", "qlr", "auto"  # the methods that accept where Q is low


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


class SetResult(NamedTuple):
    intervals: Array  # (pieces, 2), in order and then NaN
    count: Array  # type: ignore[assignment]  # of the set's pieces
    status: Array


@in_float64
def long_run_cov(scores: Array, cov: Covariance) -> Array:
    """The long-run covariance of some scores, Ω = n⁻¹ Σ_t Σ_s k(t, s) g_t g_s'.

    Parameters
    ----------
    scores : array, shape (n, d) or (n,)
        A row for each period, in order. A missing period is a row of zeros.
    cov : Robust, HAC, Cluster or EWC
        It sets the weights k. Give `Cluster` the labels themselves.

    Returns
    -------
    array, shape (d, d)
        As the formula gives it: a two-way clustered matrix may be indefinite, and `small` changes
        nothing.

    Examples
    --------
    >>> jg.core.long_run_cov(np.array([1.0, 2.0, -3.0, 0.0]), jg.HAC(lags=1)).round(6)
    array([[2.5]])
    """
    checked(cov)
    scores = numeric(scores, "scores")
    if scores.ndim not in (1, 2) or len(scores) < 2:
        raise InputError(
            f"scores has shape {scores.shape}. It must be n by d, with at least 2 rows."
        )
    n = len(scores)
    series = scores.astype(float, copy=False).reshape(n, -1).T
    omega = cov.bind(rows_of(cov, None, n), Pilot(series)).variance(series) / n
    backend = backend_of(omega)
    if backend.surely(~backend.xp.isfinite(omega).all()):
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
    cov: Covariance | Array = _ROBUST,
    bounds: Mapping[str, Any] | None = None,
    method: str = "cue",
    weight: Array | None = None,
    optimizer: Any = None,
    vectorized: bool = False,
    affine: bool | None = None,
    search: str = "global",
    smooth: bool | None = None,
) -> FitResult:
    """Estimate by GMM, as one compiled program that works under jit, vmap and grad.

    Derivatives of the result are implicit: they come from the first-order conditions. To be
    traced, it needs JAX's 64-bit mode.

    Parameters
    ----------
    moments : callable
        `moments(theta, row)` gives one row's moments as a vector, in `jax.numpy`.
    data : pytree of arrays, or a frame
        The arrays share their first axis, and have no missing values.
    start : pytree of numbers or arrays
        The starting values, which also give `theta` its shape.
    cov : Robust, HAC, Cluster or EWC, or an array of shape (d, d); default Robust()
        The moments' covariance. Rows are consecutive periods. With an array the fit is a minimum
        distance: `moments(theta, data)` gets all the data, and returns one vector with that
        covariance.
    bounds : dict, optional
        (lower, upper) by parameter, with None for no bound.
    method : {"cue", "twostep", "iterated", "onestep"}, default "cue"
        The estimator.
    weight : array, shape (d, d), optional
        The first step's weight, by default the inverse of Ω's diagonal at the start.
    optimizer : optax optimiser, optional
        In place of the built-in global search.
    vectorized : bool, default False
        Whether `moments` takes all rows at once, and returns n by d.
    affine : bool, optional
        Whether the moments are affine in `theta`. By default that is proved from the function.
    search : {"global", "local"}, default "global"
        "local" follows the start's basin alone, for moments that are too costly to scan.
    smooth : bool, optional
        False does without the moments' derivatives, and the result's own are then NaN. By default
        that is chosen if some parameter enters through steps alone.

    Returns
    -------
    named tuple
        `params`, shaped like `start`; `cov`, in the order of `jax.tree.leaves(start)`; Hansen's J
        as `statistic`; and `status`, which is 0 on success. Nothing is raised for a failure.

    References
    ----------
    Hansen (1982), Econometrica 50, 1029-1054. Hansen, Heaton and Yaron (1996), Journal of
    Business & Economic Statistics 14, 262-280.

    Examples
    --------
    >>> def moments(theta, row):
    ...     return row["y"] - theta["mean"]
    >>> found = jg.core.fit(moments, {"y": np.arange(5.0)}, {"mean": 0.0}, method="onestep")
    >>> print(f"{found.params['mean']:.1f}, with variance {found.cov[0, 0]:.1f}")
    2.0, with variance 0.4
    """
    estimator = ESTIMATORS[choice("method", method, ESTIMATORS)]
    options = Options(cov, bounds, vectorized, affine, search, smooth)
    layout, problem = problem_of(moments, data, start, options)
    program = problem.evaluator.program
    if estimator.is_efficient:
        remedy = "Or use method='onestep', which needs no inverse."
        check_invertible(problem.cov.provisional().bind(problem.rows), program.moments, remedy)
    if optimizer is not None:
        problem.check_derivatives("An optimizer", "Leave it out.")
    root = None if weight is None else weight_root(weight, range(program.moments))
    found = staged(fit_task, estimator, problem, root=root, optimizer=optimizer)
    theta, covariance, statistic, status = found
    if estimator.is_efficient and program.moments > layout.size and _is_degenerate(problem):
        status = 0 * status + NOT_FINITE
    return FitResult(layout.unflatten(theta), covariance, statistic, status)


@in_float64
def test(
    moments: Callable[[Any, Any], Array],
    data: Any,
    start: Any,
    null: Mapping[str, Any],
    *,
    cov: Covariance | Array = _ROBUST,
    bounds: Mapping[str, Any] | None = None,
    method: str = "ar",
    critical: str | None = None,
    reps: int = 9999,
    seed: int = 0,
    vectorized: bool = False,
    affine: bool | None = None,
    search: str = "global",
    smooth: bool | None = None,
) -> TestResult:
    """Test some parameters with the others profiled out, as one compiled program like `fit`.

    Parameters
    ----------
    moments, data, start, cov, bounds, vectorized, affine, search, smooth
        As in `fit`.
    null : dict
        The values of the parameters that are tested.
    method, critical, reps, seed
        As in `GMM.test`. A simulated p-value has a derivative of NaN, and so has QLR itself.

    Returns
    -------
    named tuple
        `statistic`, `pvalue`, the minimiser under the null as `params`, and `status`, which is 0
        on success.

    References
    ----------
    Stock and Wright (2000), Econometrica 68, 1055-1096. Kleibergen (2005), Econometrica 73,
    1103-1123.

    Examples
    --------
    >>> def moments(theta, row):
    ...     return row["y"] - theta["mean"]
    >>> found = jg.core.test(moments, {"y": np.arange(5.0)}, {"mean": 0.0}, {"mean": 1.0})
    >>> print(f"{found.statistic:.3f}, p-value {found.pvalue:.3f}")
    1.667, p-value 0.197
    """
    options = Options(cov, bounds, vectorized, affine, search, smooth)
    layout, problem = problem_of(moments, data, start, options)
    tested, values = layout.assign(null, "null")
    theta = with_entries(problem.start, tested, values)
    layout.check_inside(theta, problem.bounds, "null value")
    chosen = _chosen_test(problem, Request(method, critical, reps, seed), tested)
    statistic, pvalue, found, status = staged(test_task, chosen, problem, null=theta)
    if problem.cov.centres_for_tests:
        centred = replace(problem, is_for_tests=True)
        _, pvalue, _, second = staged(test_task, chosen, centred, null=theta)
        status = namespace(status).where(status == SUCCESS, second, status)
    if _is_degenerate(problem):
        statistic, pvalue, status = statistic * np.nan, pvalue * np.nan, 0 * status + NOT_FINITE
    return TestResult(statistic, pvalue, layout.unflatten(found), status)


@in_float64
def confidence_set(
    moments: Callable[[Any, Any], Array],
    data: Any,
    start: Any,
    param: str,
    *,
    level: float = 0.95,
    cov: Covariance | Array = _ROBUST,
    bounds: Mapping[str, Any] | None = None,
    method: str = "ar",
    critical: str | None = None,
    reps: int = 9999,
    seed: int = 0,
    pieces: int = 4,
    vectorized: bool = False,
    affine: bool | None = None,
    search: str = "global",
    smooth: bool | None = None,
) -> SetResult:
    """All values of a parameter that a robust test accepts, as one compiled program like `fit`.

    An end's derivative is implicit: minus that of Q in the input, over that of Q in the parameter.
    An end that is infinite or unused has a zero one, and one of a simulated test has NaN.

    Parameters
    ----------
    moments, data, start, cov, bounds, vectorized, affine, search, smooth
        As in `fit`.
    param : str
        The parameter's name.
    level : float, default 0.95
        The coverage. It must be a plain number.
    method, critical, reps, seed
        As in `test`.
    pieces : int, default 4
        The room for intervals.

    Returns
    -------
    named tuple
        `intervals` (pieces, 2), in order, with ±inf for an unbounded end and NaN where unused; the
        `count` of the set's pieces; and `status`, which is 0 on success and 6 if they had no room.

    References
    ----------
    Stock and Wright (2000), Econometrica 68, 1055-1096.

    Examples
    --------
    >>> def moments(theta, row):
    ...     return row["y"] - theta["mean"]
    >>> found = jg.core.confidence_set(moments, {"y": np.arange(9.0)}, {"mean": 0.0}, "mean")
    >>> int(found.count), np.round(found.intervals[0], 2).tolist()
    (1, [1.77, 6.23])
    """
    if is_traced(level):
        raise InputError("level cannot be traced. Give a plain number, or make it static.")
    level = confidence_level(level)
    pieces = whole_number("pieces", pieces, 1, _MOST_PIECES)
    options = Options(cov, bounds, vectorized, affine, search, smooth)
    layout, problem = problem_of(moments, data, start, options)
    tested = np.array([layout.scalar(param)])
    choice("method", method, _FOR_SETS)
    chosen = _chosen_test(problem, Request(method, critical, reps, seed), tested)
    request = SetRequest(chosen.at_level(level), level, pieces)
    intervals, count, status = staged(set_task, request, replace(problem, is_for_tests=True))
    if _is_degenerate(problem):
        status = 0 * status + NOT_FINITE
    return SetResult(intervals, count, status)


def _is_degenerate(problem: Problem) -> bool:
    """For known data only: inside a program, the check would add a third to a simulation's time."""
    form = problem.evaluator.form
    if is_traced((form.sample, problem.start, problem.bounds)):
        return False
    evaluator = Compiled.of(form.program, form.sample, problem.rows.n)
    with jax.ensure_compile_time_eval():  # the null, for one, may still be traced
        start, bounds = on_host((problem.start, problem.bounds))
        known = replace(problem, evaluator=evaluator, start=start, bounds=bounds)
        return len(known.degenerate_rows()) > 0


def _chosen_test(problem: Problem, request: Request, tested: Indices) -> RobustTest:
    moments = problem.evaluator.program.moments
    long_run = problem.cov.provisional().bind(problem.rows)
    check_invertible(long_run, moments)
    references = long_run.references
    if is_traced(references.cov_df):  # the task finds the true ones, and these only stand in
        references = FewPieces(problem.rows.n, problem.rows.n)
    test = request.test(moments, len(problem.start), tested, references)
    # Inside the program even known clusters are traced, so what they settle is settled here.
    return test if problem.cov.needs_pilot else test.simplified(long_run)
