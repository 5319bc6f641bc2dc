"""`minimum_distance`, and the model that it returns.

It is GMM on one row, whose moments are the statistics less the model's counterparts, with a
covariance that is given.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, diagonal, eager
from jaxgmm.core.backend.linalg import orthonormalize, rescaled, sandwich
from jaxgmm.core.backend.runtime import progress as working
from jaxgmm.core.backend.runtime import read_progress
from jaxgmm.core.checks import as_number, listing, numeric
from jaxgmm.core.covariance.known import Known, rows_with
from jaxgmm.core.criteria.evaluators import evaluator_on_host
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.corrections import distance_influence
from jaxgmm.core.estimators.estimation import Estimation, Search, choose_search
from jaxgmm.core.estimators.methods import ASYMMETRY, Estimate, Estimator, in_order
from jaxgmm.core.estimators.problem import Problem, read_smooth
from jaxgmm.core.linear.regression import dependent_rows
from jaxgmm.core.tracing.program import ColumnType, Offer, Sample, read_moments
from jaxgmm.models.first_steps import split_fixed
from jaxgmm.models.gmm_checks import why_not_finite, with_smoothness
from jaxgmm.models.specification import Fitted, Specification
from jaxgmm.models.structural import Parameters, Structural, Weight, check_labels
from jaxgmm.results.fit import MomentTable

# For the covariance scaled to a unit diagonal.
_NEGATIVE_IN_COV = -1e-8  # an eigenvalue that is not a rounded zero
_REDUNDANT_STATISTIC = 1e-6  # of a statistic's error; with less of its own, the inverse is rounding


@eager
def minimum_distance(
    function: Callable[[Any], Any],
    statistics: Any,
    cov: Any,
    start: Any,
    *,
    bounds: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    simulations: float | None = None,
    search: str = "global",
    smooth: bool | None = None,
    progress: bool | None = None,
) -> "MinimumDistance":
    """A model that matches statistics of the data, such as moments or impulse responses.

    Its criterion is Q(θ) = (s - f(θ))' V⁻¹ (s - f(θ)), for statistics s with covariance V.

    Parameters
    ----------
    function : callable
        `function(theta)` gives the model's counterpart of `statistics`, in `jax.numpy`: a vector,
        or a dict with their labels.
    statistics : Series, dict or array, shape (d,)
        The estimates to match.
    cov : DataFrame or array, shape (d, d)
        Their covariance, whose diagonal holds their squared standard errors. If it is singular,
        only "onestep" can be fitted.
    start, bounds, fixed, search, smooth, progress
        As in `GMM`, but `fixed` holds no first step.
    simulations : number, optional
        If `function` averages over simulated data, how many times as large as the real sample
        those are. The covariance is multiplied by 1 + 1 / simulations.

    Returns
    -------
    model
        With `fit`, `test`, `confidence_sets`, `confidence_set`, `confidence_region` and
        `criterion`. "onestep" weights each statistic by its own precision, and the other fits
        all use V⁻¹.

    References
    ----------
    Newey and McFadden (1994), Handbook of Econometrics 4, chapter 36. Duffie and Singleton (1993),
    Econometrica 61, 929-952.

    Examples
    --------
    >>> def response(theta):
    ...     return theta["impact"] * theta["decay"] ** jnp.arange(3)
    >>> start = {"impact": 1.0, "decay": 0.5}
    >>> model = jg.minimum_distance(response, [2.1, 1.5, 1.2], 0.01 * np.eye(3), start)
    >>> model.fit().params.round(2).to_dict()
    {'impact': 2.08, 'decay': 0.75}
    """
    if split_fixed(fixed)[1]:
        raise InputError(
            "A minimum distance has no rows to match with a first step's. Add that step's "
            "estimates to statistics and to start, with their joint covariance. Or pass its "
            ".theta, to take it as known."
        )
    parameters = Parameters.read(start, bounds, fixed)
    observed = _read_statistics(statistics)
    matrix = _read_cov(cov, observed.index, statistics)
    known = Known(_read_simulations(simulations))
    options = choose_search(search), read_smooth(smooth), read_progress(progress)
    return MinimumDistance(function, observed, matrix, known, parameters, *options)


class MinimumDistance(Structural):
    """What `minimum_distance` returns."""

    _title = "Minimum distance model"
    _default_weight = "the inverse of each statistic's variance"

    def __init__(
        self,
        function: Callable[[Any], Any],
        observed: pd.Series,
        matrix: np.ndarray,
        cov: Known,
        parameters: Parameters,
        search: Search,
        smooth: bool | None,
        progress: bool | None,
    ) -> None:
        layout, start, bounds = parameters
        if len(observed) < layout.size:
            raise InputError(
                f"There are {len(observed)} statistics for {layout.size} parameters. Match more "
                "statistics, or fix some parameters."
            )
        row = observed.to_numpy()[None]
        offer = Offer(jax.tree.structure(0), [ColumnType(row.shape, row.dtype)], {})
        singularity = _why_singular(matrix, observed.index)
        spec = Specification(layout, bounds, cov, rows_with(matrix), None, facts=[], notes=[])
        with working("Tracing the function", progress):
            gaps = _gaps(function, observed.index)
            program, consts, _ = read_moments(gaps, layout, offer, False, smooth is not False)
            sample = Sample(consts, [row])
            program.check_integers(sample, ())
            evaluator = evaluator_on_host(program, sample, spec.rows)
            # Affine moments are searched out to infinity by way of their rows' covariance.
            problem = Problem(evaluator, spec.rows, cov, start, bounds, affine=False, search=search)
            _check_finite(problem, observed.index)
            problem = with_smoothness(problem, smooth, layout.labels, spec.notes)
        super().__init__(spec, problem, observed.index, singularity, progress)
        self._observed = observed

    def _read_weight(self, weight: Any) -> Weight:
        if callable(weight):
            raise InputError("A minimum distance has no rows for a weight function. Give a matrix.")
        return super()._read_weight(weight)

    def _fitted(self, estimator: Estimator, estimate: Estimate, estimation: Estimation) -> Fitted:
        weighting = "Efficient" if estimator.is_efficient else "Weighted"
        found = self._problem.moment_fit(estimate, self._spec.nobs)
        observed = self._observed.to_numpy()
        table = MomentTable.of_statistics(self._observed.index, observed, found)
        excess = len(observed) - self._layout.size
        long_run = estimation.criterion.long_run
        return Fitted(f"{weighting} minimum distance", estimate, None, long_run, excess, table)

    def _misspecified(self, fitted: Fitted, estimation: Estimation, weight: Weight) -> Fitted:
        influence = distance_influence(estimation, fitted.estimate)
        return fitted.misspecified_cov(sandwich(influence, fitted.estimate.there.variance))


def _gaps(function: Callable[[Any], Any], labels: pd.Index) -> Callable[[Any, Any], Array]:
    if not callable(function):
        raise InputError("function must be a function of the parameters, such as lambda theta: ...")

    def gaps(theta: Any, statistics: Array) -> Array:
        values = function(theta)
        if isinstance(values, Mapping):
            if absent := [label for label in labels if label not in values]:
                raise InputError(f"The function's dict lacks the statistics {listing(absent)}.")
            values = [values[label] for label in labels]
        values = jnp.atleast_1d(jnp.asarray(values, float))
        if values.shape != labels.shape:
            raise InputError(
                f"The function returned shape {values.shape} for {len(labels)} statistics. It "
                "must return a vector with one value for each, in their order."
            )
        return statistics - values

    return gaps


def _read_statistics(statistics: Any) -> pd.Series:
    if isinstance(statistics, Mapping):
        if any(map(np.ndim, statistics.values())):
            raise InputError(
                "A dict of statistics holds one number for each. Join arrays into one."
            )
        statistics = pd.Series(statistics)
    values = np.atleast_1d(np.array(numeric(statistics, "statistics"), float))
    if values.ndim != 1:
        raise InputError(
            f"statistics has shape {values.shape}. Make it one vector, in the order of cov's rows."
        )
    observed = pd.Series(values, statistics.index if isinstance(statistics, pd.Series) else None)
    if not np.isfinite(values).all():
        raise InputError(
            f"The statistics {listing(observed.index[~np.isfinite(values)])} are not finite. "
            "Leave them out, with their rows and columns of cov."
        )
    return observed


def _read_cov(cov: Any, labels: pd.Index, statistics: Any) -> np.ndarray:
    if isinstance(cov, pd.DataFrame) and isinstance(statistics, pd.Series | Mapping):
        check_labels(cov, labels, "cov")
        cov = in_order(cov, labels, "cov")
    matrix = np.array(numeric(cov, "cov, the statistics' covariance matrix,"), float)
    size = len(labels)
    if matrix.size == size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.shape != (size, size):
        raise InputError(
            f"cov has shape {matrix.shape}, and must be {size} by {size}. For independent "
            "statistics, give numpy.diag(standard_errors**2)."
        )
    lacks_variance = ~(diagonal(matrix) > 0) | np.isinf(diagonal(matrix))
    if lacks_variance.any():
        raise InputError(
            f"The statistics {listing(labels[lacks_variance])} have no positive, finite variance. "
            "Leave them out, as with a response that is fixed on impact."
        )
    correlation = rescaled(matrix, diagonal(matrix) ** -0.5)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=ASYMMETRY):
        raise InputError("cov must be finite and symmetric. Check how it was computed.")
    return (matrix + matrix.T) / 2


def _why_singular(matrix: Array, labels: pd.Index) -> str | None:
    """Raises for a matrix that is no covariance at all."""
    values, vectors = np.linalg.eigh(rescaled(matrix, diagonal(matrix) ** -0.5))
    if values[0] < _NEGATIVE_IN_COV:
        raise InputError(
            "cov has a negative eigenvalue, so it is no covariance. Compute it from one sample, "
            "and do not round it."
        )
    root = vectors * np.sqrt(np.maximum(values, 0))
    if found := dependent_rows(orthonormalize(root)[1], _REDUNDANT_STATISTIC):
        return (
            f"cov is singular: the statistic {listing(labels[found[-1:]])} is a linear combination "
            f"of {listing(labels[found[:-1]])}. Leave it out. A VAR has only as many independent "
            "responses as coefficients, and a bootstrap fewer than it has draws."
        )
    return None


def _read_simulations(simulations: Any) -> float | None:
    if simulations is None:
        return None
    count = as_number(simulations)
    if count is None or not 0 < count < np.inf:
        raise InputError(
            f"simulations must be a positive number, not {simulations!r}: the size of the "
            "simulated sample over that of the real one."
        )
    return float(count)


def _check_finite(problem: Problem, labels: pd.Index) -> None:
    is_finite = np.isfinite(problem.evaluator.scores(problem.start)[:, 0])
    if not is_finite.all():
        raise InputError(
            f"The function is not finite at the start, for {listing(labels[~is_finite])}. "
            f"{why_not_finite(problem)}"
        )
