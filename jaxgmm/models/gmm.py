"""`GMM`, for any moment function.

Building one traces the function to learn which columns it reads, keeps the rows that have them, and
checks the moments at the start. Any first steps then add their noise to the moments. Its fits
are in `structural`, and its tests and sets in `model`.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices, eager, with_entries
from jaxgmm.core.backend.runtime import progress as working
from jaxgmm.core.backend.runtime import read_progress
from jaxgmm.core.checks import counted
from jaxgmm.core.covariance import Cluster, Covariance, LongRun, Robust, Rows, checked
from jaxgmm.core.covariance.rows import round_up
from jaxgmm.core.criteria.evaluators import Evaluator, evaluator_on_host
from jaxgmm.core.errors import EstimationError, InputError, warn
from jaxgmm.core.estimators.corrections import default_weight_parts, general_influence
from jaxgmm.core.estimators.estimation import Estimation, choose_search
from jaxgmm.core.estimators.methods import Estimate, Estimator
from jaxgmm.core.estimators.problem import Problem, check_identified, read_smooth
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.tracing.parameters import Layout
from jaxgmm.core.tracing.program import Program, Sample, Traced
from jaxgmm.frames.columns import Table
from jaxgmm.frames.timeline import Selection, Timeline, Weights, likely_unit, panel_concerns
from jaxgmm.models.first_steps import (
    concerns_about,
    join_rows,
    joint_layout,
    split_fixed,
    with_their_noise,
)
from jaxgmm.models.gmm_checks import (
    check_moments,
    jumps_with_first_steps,
    why_singular,
    with_smoothness,
)
from jaxgmm.models.row_functions import EstimatedWeight, RowReader
from jaxgmm.models.specification import Fitted, Specification
from jaxgmm.models.structural import Parameters, Structural, Weight
from jaxgmm.results.fit import FirstSteps, Fit, MomentTable


class GMM(Structural):
    """A model given by moment conditions, E[moments(theta, row)] = 0.

    Parameters
    ----------
    moments : callable
        `moments(theta, row)` takes the parameters, shaped like `start`, and a dict with one row of
        `data`, and returns a vector, or a dict that names the moments. It is written in
        `jax.numpy`. It may read `row["lag(x)"]`, `row["lag(x, 2)"]` or `row["lead(x)"]`.
    data : DataFrame or dict of arrays
        Rows that lack a value which the function reads are dropped and counted.
    start : dict, or any pytree of numbers
        A number or an array for each parameter. Nested ones are named by their path, as in "a.b".
    cov : Robust, HAC, Cluster, EWC or Conley, optional
        The moments' covariance. By default Robust(), or with `unit`, clusters of its rows.
    bounds : dict, optional
        (lower, upper) by parameter, with None for no bound. Nonlinear moments are searched within
        them, and otherwise in a wide box that the result names.
    time : str or list of str, optional
        The column that orders the rows, or a year's and its month's or quarter's. Absent periods
        then keep their distance.
    unit : str, optional
        In a panel, the column within whose labels lags and HAC stay.
    vectorized : bool, default False
        Whether `moments` takes all rows at once, and returns n by d.
    affine : bool, optional
        Whether the moments are affine in `theta`. By default that is proved from the function.
    fixed : dict, optional
        Parameters that the function sees in `theta` and that are not estimated. They are not in
        `start`. A `Fit` here is a first step: the function sees its `theta`, and every error, test
        and set allows for its noise. The two steps' rows are matched by the frames' index.
    search : {"global", "local"}, default "global"
        "local" follows the start's basin alone, for moments that are too costly to scan.
    smooth : bool, optional
        False does without derivatives, as a black box needs. By default that is chosen if the
        moments jump, as they do with `y <= theta["q"]`. True always follows derivatives.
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
        cov: Covariance | None = None,
        bounds: Mapping[str, Any] | None = None,
        time: str | Sequence[str] | None = None,
        unit: str | None = None,
        vectorized: bool = False,
        affine: bool | None = None,
        fixed: Mapping[str, Any] | None = None,
        search: str = "global",
        smooth: bool | None = None,
        progress: bool | None = None,
        sample_weights: Any = None,
        frequency_weights: Any = None,
    ) -> None:
        if cov is None:
            cov = Robust() if unit is None else Cluster(unit)
        checked(cov)
        chosen = choose_search(search)
        smooth = read_smooth(smooth)
        fixed, fits = split_fixed(fixed)
        layout, theta, limits = Parameters.read(start, bounds, fixed)
        timeline = Timeline(Table(data), time, None if time is None else unit)
        selection = Selection(timeline, Weights.read(timeline, sample_weights, frequency_weights))
        with working("Tracing the moments", read_progress(progress)):
            function = _MomentFunction(moments, timeline, bool(vectorized), smooth is not False)
            kept, notes = function.select(selection, layout)
            notes += function.panel_concerns(unit, cov)
            spec = Specification.read(layout, limits, cov, selection, kept, notes)
            notes += function.gap_concerns(spec.rows)
            evaluator = function.evaluator(kept, spec.rows, cov)
            labels = function.labels
            problem = Problem(evaluator, spec.rows, cov, theta, limits, affine, search=chosen)
            notes += check_moments(problem, labels, lambda row: timeline.name_of(kept[row]))
            problem = with_smoothness(problem, smooth, layout.labels, notes)
            self._degeneracy = spec.why_degenerate(problem.degenerate_rows())
            self._own_rows = timeline, kept, spec.rows.weights
            self._own_places = np.arange(len(kept))  # among the rows of all steps
            if fits:
                spec, problem, self._own_places = _after(fits, function, spec, problem, kept)
            singularity = why_singular(problem, labels)
        if self._degeneracy:
            spec.notes.append(warn(self._degeneracy))
        super().__init__(spec, problem, labels, singularity, progress)

    def _profiled(self, inner: Indices, long_run: LongRun) -> ProfiledCriterion:
        if self._degeneracy:
            raise EstimationError(
                f"The robust tests and sets cannot be computed. {self._degeneracy}"
            )
        return super()._profiled(inner, long_run)

    def _fitted(self, estimator: Estimator, estimate: Estimate, estimation: Estimation) -> Fitted:
        evaluator = self._problem.evaluator
        influence = np.asarray(-estimate.loadings @ evaluator.scores(estimate.params))
        found = self._problem.moment_fit(estimate, self._spec.nobs)
        table = MomentTable.of_means(self._moments, found)
        excess = len(self._moments) - self._layout.size
        shares = self._problem.information_shares(estimate)
        long_run = estimation.criterion.long_run
        return Fitted(estimator.title, estimate, influence, long_run, excess, table, shares)

    def _read_weight(self, weight: Any) -> Weight:
        if not callable(weight):
            return super()._read_weight(weight)
        found = EstimatedWeight(weight, *self._own_rows, len(self._moments))

        def parts(total: Array) -> Array:
            every = np.zeros((len(total), self._spec.rows.n))
            return with_entries(every, self._own_places, found.parts(total))

        return Weight(found.root, parts)

    def _misspecified(self, fitted: Fitted, estimation: Estimation, weight: Weight) -> Fitted:
        problem = self._problem
        default = partial(default_weight_parts, problem, estimation)
        parts = default if weight.root is None else weight.parts
        influence = general_influence(problem, estimation, fitted.estimate.params, parts)
        return fitted.misspecified(np.asarray(influence))


class _MomentFunction:
    """The user's function on the timeline. `select` comes first, and learns what it reads."""

    def __init__(
        self, moments: Any, timeline: Timeline, vectorized: bool, needs_derivative: bool
    ) -> None:
        self.timeline = timeline
        self._moments = moments
        self._reader = RowReader(timeline)
        self._vectorized = vectorized
        self._needs_derivative = needs_derivative

    def _trace(self, layout: Layout, n: int, needs_derivative: bool) -> Traced:
        rows = n if self._vectorized else None
        return self._reader.trace(self._moments, layout, rows, needs_derivative=needs_derivative)

    def select(self, selection: Selection, layout: Layout) -> tuple[Indices, list[str]]:
        """The rows that have every column that it reads, and the warnings that were issued."""
        timeline = self.timeline
        self._traced = self._trace(layout, timeline.n, self._needs_derivative)
        notes = _order_warnings(timeline, self._traced.consts) if self._vectorized else []
        self._columns = self._reader.columns(self._traced)
        for name, column in self._columns.items():
            selection.require(column.T, name)
        _check_reads_one_row(self._traced, timeline.table.n)
        check_identified(self._traced.program.moments, layout.size)
        kept = selection.rows(layout.size + 1, f"A model with {counted(layout.size, 'parameter')}")
        if self._vectorized and len(kept) < timeline.n:
            self._traced = self._trace(layout, len(kept), self._needs_derivative)
        return kept, notes

    @property
    def labels(self) -> pd.Index:
        program, _, names = self._traced
        return pd.Index(names or pd.RangeIndex(program.moments), name="moment")

    def panel_concerns(self, unit: Any, cov: Covariance) -> list[str]:
        """For rows that came with no `time`."""
        timeline = self.timeline
        if timeline.time is not None:
            return []
        if unit is not None:
            timeline.labels(unit)  # raises if there is no such column
            if self._reader.shifts or cov.uses_time:
                raise InputError(
                    "Lags and kernels within each `unit` need `time`, the column that orders its "
                    "rows."
                )
        if not (self._reader.shifts or cov.uses_time):
            return []
        clustered = [way for way in cov.ways if isinstance(way, str)]
        return list(map(warn, panel_concerns(likely_unit(timeline.table, (), clustered))))

    def gap_concerns(self, rows: Rows) -> list[str]:
        if not (self._vectorized and rows.has_gaps and self.timeline.order_matters):
            return []
        return [
            warn(
                "The sample has gaps, and a vectorised function sees the rows on either side "
                "as neighbours."
            )
        ]

    def evaluator(self, kept: Indices, rows: Rows, cov: Covariance) -> Evaluator:
        if not self._vectorized and cov.allows_padding(rows):
            # Copies of a real row, which get no weight, bring n up to a size that is compiled once.
            kept = np.pad(kept, (0, round_up(len(kept)) - len(kept)), mode="edge")
        sample = self._reader.sample(self._traced, self._columns, kept)
        return evaluator_on_host(self._traced.program, sample, rows)

    def in_terms_of(self, layout: Layout, kept: Indices) -> tuple[Program, Sample]:
        """With other values as its parameters."""
        traced = self._trace(layout, len(kept), needs_derivative=False)
        return traced.program, self._reader.sample(traced, self._reader.columns(traced), kept)


def _after(
    fits: Mapping[Hashable, Fit],
    function: _MomentFunction,
    spec: Specification,
    problem: Problem,
    kept: Indices,
) -> tuple[Specification, Problem, Indices]:
    """The model with the noise of its first steps, and where its own rows are among all."""
    joined = join_rows(fits, function.timeline, kept, spec.rows, spec.cov)
    layout = joint_layout(spec.layout, problem.start, fits)
    values = np.concatenate([fit._values for fit in fits.values()])
    errors = np.concatenate([fit._errors for fit in fits.values()])
    steps = FirstSteps(layout, values, joined.influence)
    joint, sample = function.in_terms_of(layout, kept)
    jumps = jumps_with_first_steps(joint, sample, problem, values, errors)
    program, sample = with_their_noise(joint, sample, steps, joined, errors, jumps)
    spec = replace(
        spec,
        rows=joined.rows,
        reader=joined.reader,
        facts=spec.facts + joined.facts,
        notes=spec.notes + concerns_about(fits, spec.cov),
        first_steps=steps,
        own_nobs=spec.rows.nobs,
    )
    evaluator = evaluator_on_host(program, sample, joined.rows)
    return spec, replace(problem, evaluator=evaluator, rows=joined.rows), joined.own


def _check_reads_one_row(traced: Traced, n: int) -> None:
    is_long = not traced.program.vectorized and traced.program.moments == n
    if is_long and any(np.shape(const) == (n,) for const in traced.consts):
        raise InputError(
            "The moment function returns a moment for each row of the data, as it does if it uses "
            'a whole column from outside. Read one row\'s value instead, as in row["x"].'
        )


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
