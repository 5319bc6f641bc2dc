"""`GMM`, for any moment function.

Building one traces the function to learn which columns it reads, keeps the rows that have them, and
checks the moments at the start. Its fits are in `structural`, and its tests and sets in `model`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices, eager, namespace
from jaxgmm.core.backend.runtime import progress as working
from jaxgmm.core.backend.runtime import read_progress
from jaxgmm.core.covariance import Covariance, LongRun, Robust, checked
from jaxgmm.core.covariance.rows import round_up
from jaxgmm.core.criteria.evaluators import evaluator_on_host, is_small
from jaxgmm.core.errors import EstimationError, warn
from jaxgmm.core.estimators.corrections import general_influence
from jaxgmm.core.estimators.diagnostics import degenerate_rows
from jaxgmm.core.estimators.estimation import Estimation, Problem, check_identified, choose_search
from jaxgmm.core.estimators.methods import Estimate, Estimator, moment_fit
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.solvers.solution import Bounds
from jaxgmm.core.tracing.parameters import Layout
from jaxgmm.core.tracing.program import ColumnType, Offer, Program, Sample, Traced, read_moments
from jaxgmm.frames.columns import Table, UnreadError
from jaxgmm.frames.timeline import Selection, Timeline, Weights
from jaxgmm.models.gmm_checks import check_moments
from jaxgmm.models.specification import Fitted, Specification
from jaxgmm.models.structural import Parameters, Structural
from jaxgmm.results.fit import MomentTable

_ROBUST = Robust()
_FOR_PANEL = "build any lags within units first, and give cov=Cluster(unit) in place of `time`"


class GMM(Structural):
    """A model given by moment conditions, E[moments(theta, row)] = 0.

    Parameters
    ----------
    moments : callable
        `moments(theta, row)` takes the parameters, shaped like `start`, and a dict with one row of
        `data`, and returns a vector. It is written in `jax.numpy`.
    data : DataFrame or dict of arrays
        Rows that lack a value which the function reads are dropped and counted.
    start : dict, or any pytree of numbers
        A number or an array for each parameter. Nested ones are named by their path, as in "a.b".
    cov : Robust, HAC, Cluster or EWC, default Robust()
        The moments' covariance.
    bounds : dict, optional
        (lower, upper) by parameter, with None for no bound. Nonlinear moments are searched within
        them, and otherwise in a wide box that the result names.
    time : str or list of str, optional
        The column that orders the rows, or a year's and its month's or quarter's. Absent periods
        then keep their distance.
    vectorized : bool, default False
        Whether `moments` takes all rows at once, and returns n by d.
    affine : bool, optional
        Whether the moments are affine in `theta`. By default that is proved from the function.
    fixed : dict, optional
        Parameters that the function sees in `theta` and that are not estimated. They are not in
        `start`.
    search : {"global", "local"}, default "global"
        "local" follows the start's basin alone, for moments that are too costly to scan.
    progress : bool, optional
        Whether to show that a call is at work. By default a long one does, in a terminal or a
        notebook.
    sample_weights, frequency_weights : str or array, optional
        A column, or a value for each row: of survey weights, or of the number of copies of the row.
        Rows with a zero or missing weight are dropped and counted.

    References
    ----------
    Hansen (1982), Econometrica 50, 1029-1054.

    Examples
    --------
    >>> def moments(theta, row):
    ...     error = row["infl"] - theta["mean"]
    ...     return jnp.array([error, error**2 - theta["sd"] ** 2])
    >>> us = jg.datasets.us_macro()
    >>> model = jg.GMM(moments, us, {"mean": 3.0, "sd": 2.0}, bounds={"sd": (0, 20)})
    >>> model.fit().params.round(2).to_dict()
    {'mean': 3.96, 'sd': 3.25}
    """

    _title = "GMM model"
    _default_weight = "the inverse of each moment's variance at the start"

    @eager
    def __init__(
        self,
        moments: Callable[[Any, Any], Array],
        data: Any,
        start: Any,
        *,
        cov: Covariance = _ROBUST,
        bounds: Mapping[str, Any] | None = None,
        time: str | Sequence[str] | None = None,
        vectorized: bool = False,
        affine: bool | None = None,
        fixed: Mapping[str, Any] | None = None,
        search: str = "global",
        progress: bool | None = None,
        sample_weights: Any = None,
        frequency_weights: Any = None,
    ) -> None:
        checked(cov)
        chosen = choose_search(search)
        layout, theta, limits = Parameters.read(start, bounds, fixed)
        timeline = Timeline(Table(data), time, for_panel=_FOR_PANEL)
        selection = Selection(timeline, Weights.read(timeline, sample_weights, frequency_weights))
        with working("Tracing the moments", read_progress(progress)):
            spec, program, sample, kept = read_sample(
                moments, selection, layout, limits, cov, bool(vectorized)
            )
            evaluator = evaluator_on_host(program, sample, spec.rows)
            problem = Problem(evaluator, spec.rows, cov, theta, limits, affine, search=chosen)
            concerns = check_moments(
                problem, layout.labels, lambda row: timeline.name_of(kept[row])
            )
            self._degeneracy = spec.why_degenerate(degenerate_rows(evaluator, theta, limits))
        spec.notes.extend(concerns)
        if self._degeneracy:
            spec.notes.append(warn(self._degeneracy))
        super().__init__(spec, problem, progress)

    def _profiled(self, inner: Indices, long_run: LongRun) -> ProfiledCriterion:
        if self._degeneracy:
            raise EstimationError(
                f"The robust tests and sets cannot be computed. {self._degeneracy}"
            )
        return super()._profiled(inner, long_run)

    def _fitted(self, estimator: Estimator, estimate: Estimate, estimation: Estimation) -> Fitted:
        problem = self._problem
        moments = estimation.criterion.moments
        influence = np.asarray(-estimate.loadings @ problem.evaluator.scores(estimate.params))
        labels = pd.RangeIndex(moments, name="moment")
        table = MomentTable.of_means(labels, moment_fit(estimate, problem.rows.nobs))
        excess = moments - self._layout.size
        shares = None
        if is_small(problem.evaluator.program, problem.evaluator.form.sample):
            slopes = problem.evaluator.slopes(estimate.params)
            shares = np.asarray(namespace(slopes).einsum("pd,pdn->pn", estimate.bread, slopes))
        long_run = estimation.criterion.long_run
        return Fitted(estimator.title, estimate, influence, long_run, excess, table, shares)

    def _misspecified(self, fitted: Fitted, estimation: Estimation, default_weight: bool) -> Fitted:
        problem = self._problem
        influence = general_influence(problem, estimation, fitted.estimate.params, default_weight)
        return fitted.misspecified(np.asarray(influence))


class MomentData(NamedTuple):
    spec: Specification
    program: Program
    sample: Sample
    kept: Indices  # the timeline's rows that are in the sample


def read_sample(
    moments: Any,
    selection: Selection,
    layout: Layout,
    bounds: Bounds,
    cov: Covariance,
    vectorized: bool,
) -> MomentData:
    """Trace the function, and hand it the complete rows of the columns that it reads."""
    timeline = selection.timeline
    table = timeline.table
    kinds, withheld = table.kinds()

    def traced(n: int) -> Traced:
        offered = [ColumnType((n, *shape[1:]), dtype) for shape, dtype in kinds.values()]
        try:
            return read_moments(moments, layout, Offer(tuple(kinds), offered, withheld), vectorized)
        except UnreadError as unread:
            (wanted,) = unread.args
        kinds[wanted] = table.kind(wanted)
        del withheld[wanted]
        return traced(n)

    program, consts = traced(timeline.n)
    names = tuple(kinds)
    notes = _order_warnings(timeline, consts) if vectorized else []
    columns = [table.numbers(names[k])[timeline.order] for k in program.used]
    for k, column in zip(program.used, columns, strict=True):
        selection.require(column.T, names[k])
    check_identified(program.moments, layout.size)
    kept = selection.rows(program.moments + 1, f"A model with {program.moments} moments")
    spec = Specification.read(layout, bounds, cov, selection, kept, notes)

    if vectorized and len(kept) < timeline.n:
        program, consts = traced(len(kept))
    if vectorized and spec.rows.has_gaps and timeline.order_matters:
        spec.notes.append(
            warn(
                "The sample has gaps, and a vectorised function sees the rows on either side "
                "as neighbours."
            )
        )
    taken = kept
    if not vectorized and cov.allows_padding(spec.rows):
        # Copies of a real row, which get no weight, bring n up to a size that is compiled once.
        taken = np.pad(kept, (0, round_up(len(kept)) - len(kept)), mode="edge")
    pairs = zip(columns, program.dtypes, strict=True)
    sample = Sample(consts, [column[taken].astype(dtype, copy=False) for column, dtype in pairs])
    program.check_integers(sample, names)
    return MomentData(spec, program, sample, kept)


def _order_warnings(timeline: Timeline, consts: list[Array]) -> list[str]:
    n = timeline.table.n
    was_sorted = not np.array_equal(timeline.order, np.arange(n))
    if not was_sorted or not any(n in np.shape(const) for const in consts):
        return []
    return [
        warn(
            "The rows were sorted by time, but an array that the function closes over was not. "
            "Pass it in data."
        )
    ]
