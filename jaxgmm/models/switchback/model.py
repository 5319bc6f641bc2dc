"""`switchback`.

It reads the design and the sample, estimates the effects by lag, and gives them a long-run
covariance. It warns where the assignments do not look like the stated design, or the covariance
does not suit them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices, eager
from jaxgmm.core.checks import MOST_LAGS, choice, counted, rounded_down, whole_number
from jaxgmm.core.covariance import (
    HAC,
    Covariance,
    LongRun,
    Pilot,
    Rows,
    checked,
    definite,
    repair_notes,
)
from jaxgmm.core.covariance.interface import cancels, small_sample_correction
from jaxgmm.core.errors import InputError
from jaxgmm.core.experiments.assignment import IMPLAUSIBLE, Coins, links_clusters, read_coins
from jaxgmm.core.experiments.estimator import LAG_METHODS, Experiment
from jaxgmm.core.experiments.redraws import Randomization
from jaxgmm.core.inference.adjustment import Influence
from jaxgmm.core.inference.horizons import check_variances
from jaxgmm.core.inference.support import (
    effective_counts,
    few_observations,
    is_few,
    persistence_of,
    short_bandwidth,
    without_errors,
)
from jaxgmm.frames.columns import Table, names_of
from jaxgmm.frames.covariates import CovariateReader
from jaxgmm.frames.timeline import Selection, Timeline, likely_unit, panel_concerns
from jaxgmm.models.switchback.design import Design, read_design, read_exposures
from jaxgmm.models.switchback.sample import (
    ExperimentOptions,
    ExperimentSample,
    collinearity,
    effect_index,
    effect_names,
    is_within,
    read_experiment,
)
from jaxgmm.results.lags import LagEffects
from jaxgmm.results.summary import Report, number

_ROWS_PER_EFFECT = 10  # with fewer, the summary doubts the intervals

_MUCH_SMALLER = 2 / 3  # a share of the variance, which is worth half as much data again
_HARMLESS = 0.03  # a relative error of the delta method that is never reported


@eager
def switchback(
    data: Any,
    outcome: str,
    treatment: str,
    *,
    lags: int,
    probability: float | str | Mapping[Any, float | str] | None = None,
    mean: float | str | None = None,
    variance: float | str | None = None,
    control: Any = None,
    weights: str | None = None,
    intercept: bool = True,
    covariates: Sequence[str] = (),
    interactions: bool = False,
    exposures: Mapping[str, tuple[Sequence[int], Callable[[Array], Any]]] | None = None,
    method: str = "full",
    cov: Covariance | None = None,
    time: str | Sequence[str] | None = None,
    unit: str | None = None,
    denominator: str | None = None,
    ratio: str = "pooled",
) -> LagEffects:
    """The effects of a randomly switched treatment, some periods later.

    The outcome is regressed on lags of (Z - E Z) / Var Z, with the stated design's moments.

    Parameters
    ----------
    data : DataFrame or dict of arrays
        One row for each draw of the treatment, in each unit.
    outcome, treatment : str
        Their columns.
    lags : int
        The last lag. The first is 0.
    probability : float, str or dict, optional
        For a discrete treatment: a number, a column, or either of them for each arm.
    mean, variance : float or str, optional
        For a continuous treatment: numbers or columns.
    control : optional
        The control's label, by default 0.
    weights : str, optional
        A column that weights each period's assignment in the estimand.
    intercept : bool, default True
        False gives the paper's estimator, whose noise grows with the outcome's level.
    covariates : list of str, optional
        Further regressors, which the treatment must not affect.
    interactions : bool, default False
        Whether the product of each two neighbouring lags is a term too.
    exposures : dict, optional
        {name: (lags, function of those lags' assignments)}, as terms in place of the lags.
    method : {"full", "marginal", "wls"}, default "full"
        One regression on all terms, one for each, or one for each weighted by its precision.
    cov : Robust, HAC, Cluster or EWC, optional
        By default HAC with floor(T^(1/4)) lags. Several units' scores are first summed in each
        period, except under Cluster.
    time : str or list of str, optional
        The column that orders the rows, or a year's and its month's or quarter's. Absent periods
        then keep their distance.
    unit : str, optional
        With `time`: the column that tells several units apart, such as cities. Each gets an
        intercept. They may have coins of their own, or share one.
    denominator : str, optional
        For a ratio metric. The effects are then on the outcome's sum over this column's sum.
    ratio : {"pooled", "within"}, default "pooled"
        "within" takes that ratio given the units and the covariates, as a regression on single
        orders with city effects would. It is more precise across unequal units, and leaves out any
        shift of the denominator between them.

    Returns
    -------
    LagEffects

    References
    ----------
    Lin and Ding (2025).

    Examples
    --------
    >>> data = jg.designs.switchback(jax.random.key(1), effect=0.5, persistence=0.5)
    >>> jg.switchback(data, "y", "z", lags=2, probability=0.5).table.round(2).iloc[:, :2]
         estimate  std_error
    lag
    0        0.49       0.07
    1        0.29       0.07
    2        0.16       0.07
    """
    choice("method", method, LAG_METHODS)
    lags = whole_number("lags", lags, 0, MOST_LAGS)
    covariates = names_of("covariates", covariates)
    timeline = Timeline(Table(data), time, unit)
    design = read_design(timeline, treatment, probability, mean, variance, control)
    _check_terms(design, lags, bool(interactions), exposures is not None)
    options = ExperimentOptions(
        outcome=outcome,
        treatment=treatment,
        lags=lags,
        denominator=denominator,
        interactions=bool(interactions),
        blocks=[] if exposures is None else read_exposures(exposures, lags),
        weights=weights,
        intercept=bool(intercept),
        covariates=covariates,
        method=method,
        is_within=is_within(ratio, denominator),
    )
    coins = read_coins(design.assignment, timeline.periods) if timeline.width > 1 else None
    if coins is not None:
        design = design._replace(assignment=replace(design.assignment, draws=coins.draws))
    selection = Selection(timeline)
    cov = _default_covariance(timeline, design) if cov is None else checked(cov)
    sample = read_experiment(selection, design, options, by_period=not cov.reads_columns)
    experiment = sample.experiment
    rows = sample.rows(timeline, cov)
    index = effect_index(design, options)

    estimate, influence = experiment.estimate(design.assignment.observed)
    if not np.isfinite(influence).all():
        raise collinearity(experiment, index)
    long_run, joint = definite(
        cov.bind(rows, Pilot(influence)), lambda long_run: long_run.variance(influence)
    )
    check_variances(joint)
    correction = small_sample_correction(long_run, experiment.coefficients)
    lacks_error = cancels(np.diag(joint), influence, long_run)
    joint = np.where(lacks_error | lacks_error[:, None], np.nan, correction.factor * joint)

    report = _report(design, options, sample, timeline, coins)
    summed = "" if experiment.periods is None else f", of the sums in {rows.n:,} periods"
    report.fact("Covariance", cov.describe(long_run) + summed)
    report.facts += selection.facts(f"{len(sample.kept):,}")
    report.warn(*_few_observations(experiment, index, long_run))
    report.warn(*without_errors(effect_names(index[lacks_error]), long_run))
    report.warn(*ratio_concerns(design, sample, long_run))
    if denominator is not None and not options.is_within and (coins is not None or covariates):
        report.note(*_gain_within(design, sample, long_run, influence))
    if coins is not None:
        report.note(*long_run.caveats)
        report.warn(*cluster_concerns(design, timeline, sample.kept, rows))
    if cov.uses_time:
        report.warn(*short_bandwidth(persistence_of(influence, long_run)))
    report.warn(*repair_notes(long_run, "at the estimate"))
    if rows.n < _ROWS_PER_EFFECT * options.effects_per_arm:
        report.note(
            f"With {options.effects_per_arm} effects from {rows.n} rows, the intervals may be too "
            "narrow. randomization_test() needs no large sample."
        )
    detached = cov.detached(rows)
    measure = str(outcome) if denominator is None else f"{outcome} / {denominator}"
    return LagEffects(
        _index=index,
        _values=estimate,
        _errors=np.sqrt(np.diag(joint)),
        _cov=joint,
        _df=correction.df,
        _outcome=measure,
        _title=f"Effects of {treatment} on {measure}, by lag",
        _facts=report.facts,
        _notes=report.notes,
        _randomization=Randomization(experiment, detached, rows, coins is None or coins.can_redraw),
        _one_total=bool(options.blocks),
        _influence=Influence(influence, detached.pinned(long_run), rows, correction.factor),
        _reader=CovariateReader(timeline.table, timeline.order[sample.kept], experiment.periods),
    )


def _gain_within(
    design: Design, sample: ExperimentSample, long_run: LongRun, pooled: Array
) -> list[str]:
    """`pooled` is the influence on the pooled ratio's effects."""
    experiment = replace(sample.experiment, outcome=sample.within())
    within = experiment.estimate(design.assignment.observed)
    share = np.trace(long_run.variance(within.influence)) / np.trace(long_run.variance(pooled))
    if not share < _MUCH_SMALLER:
        return []
    return [
        f"With ratio='within' the standard errors would be about {1 - share**0.5:.0%} smaller. "
        "That estimates the effect on the ratio within units, given any covariates, and leaves out "
        "any shift of the denominator between them."
    ]


def _few_observations(experiment: Experiment, index: pd.Index, long_run: LongRun) -> list[str]:
    regressors = experiment.regressors(experiment.terms.assignment.observed)
    regressors **= 2
    shares = experiment.observations(regressors.reshape(len(index), -1))
    effective = effective_counts(shares, long_run)
    marked = is_few(effective)
    return few_observations(effect_names(index[marked]), effective.counts[marked], long_run)


def _check_terms(design: Design, lags: int, interactions: bool, has_exposures: bool) -> None:
    if has_exposures and (interactions or design.assignment.treated_probability is None):
        raise InputError(
            "exposures need a treatment with two levels, and cannot be combined with interactions."
        )
    if interactions and not lags:
        raise InputError("interactions need lags of at least 1.")


def _default_covariance(timeline: Timeline, design: Design) -> Covariance:
    assigned = timeline.periods[~np.isnan(design.assignment.observed)]
    return HAC(default_lags(int(np.ptp(assigned)) + 1))


def default_lags(periods: int) -> int:
    return rounded_down(periods**0.25)


def _report(
    design: Design,
    options: ExperimentOptions,
    sample: ExperimentSample,
    timeline: Timeline,
    coins: Coins | None,
) -> Report:
    report = Report()
    report.fact("Design", design.description)
    intercept = "an intercept" if options.intercept else "no intercept"
    if coins is not None:
        report.fact("Units", f"{len(np.unique(timeline.units[sample.kept])):,}, by {timeline.unit}")
        report.fact("Coins", coins.description)
        intercept += " for each unit"
    if timeline.time is None:
        report.warn(*panel_concerns(likely_unit(timeline.table, (), ())))
    report.warn(*design_concerns(design, timeline, coins), *sample.concerns)
    if sample.ratio is not None:
        report.fact("Pooled ratio", number(sample.ratio))
    if options.is_within:
        report.fact("Effects on", "the ratio within units, given any covariates")
    report.fact("Method", f"{LAG_METHODS[options.method].description}, with {intercept}")
    if options.covariates:
        report.fact("Covariates", ", ".join(map(str, options.covariates)))
    if options.weights is not None:
        report.fact("Weights", options.weights)
    return report


def design_concerns(design: Design, timeline: Timeline, coins: Coins | None) -> list[str]:
    """Those of one unit come first, since the others would hide it."""
    assignment = design.assignment
    previous = timeline.source(1)
    known = ~np.isnan(assignment.observed)
    if coins is None:
        return assignment.concerns(design.arms, previous, known)
    strays = assignment.stray_units(design.arms, previous, timeline.units)
    if not len(strays):
        return assignment.concerns(design.arms, previous, coins.independent)
    own = known & (timeline.units == strays[0])
    label = timeline.table.series(timeline.unit).iloc[timeline.order[own.argmax()]]
    where = f"This is in {timeline.unit} {label}"
    if len(strays) > 1:
        where += f", and the design also fails in {counted(len(strays) - 1, 'other unit')}"
    return [f"{concern} {where}." for concern in assignment.concerns(design.arms, previous, own)]


def cluster_concerns(design: Design, timeline: Timeline, kept: Indices, rows: Rows) -> list[str]:
    periods = timeline.periods[kept]
    ways = [links_clusters(design.assignment, kept, periods, codes) for codes in rows.clusters]
    if not (ways and all(ways)):
        return []
    return [
        "Units in different clusters share a coin, so the clusters are not independent and these "
        "errors may be far too small. Leave out `cov`, or cluster by blocks of time, such as days."
    ]


def ratio_concerns(design: Design, sample: ExperimentSample, long_run: LongRun) -> list[str]:
    """The delta method gives the ratio's slope in the share treated, at the experiment's share."""
    probability = design.assignment.treated_probability
    if sample.counts is None or probability is None:
        return []
    experiment = replace(sample.experiment, outcome=sample.counts / sample.counts.mean())
    lift, error = experiment.estimate(design.assignment.observed).total(long_run)
    share = np.nanmean(probability)
    factor = (1 + (1 - share) * lift) * (1 - share * lift)
    if abs(lift) <= IMPLAUSIBLE * error or abs(factor - 1) <= _HARMLESS:
        return []
    return [
        f"The treatment moves the denominator by {lift:.0%} of its mean, so the total is about "
        f"{factor:.2f} times the gap between the ratios with it always on and always off. Divide "
        "by that, or estimate the effects on the two sums apart."
    ]
