"""From a frame and a design to an experiment on its complete rows.

A row needs its outcome, its covariates and the treatment at every lag. A ratio metric becomes a
linearised outcome, whose effects are those on the pooled ratio, or on the ratio within units.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import NUMPY, Indices
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.checks import check_memory, choice, listing
from jaxgmm.core.covariance import Covariance, Rows
from jaxgmm.core.errors import InputError
from jaxgmm.core.experiments.estimator import Experiment, ExposureBlock, terms_for
from jaxgmm.core.linear.regression import Span, WithinGroups, dependent_rows
from jaxgmm.frames.timeline import (
    Selection,
    Timeline,
    check_varies,
    collinear_concerns,
    without_level,
)
from jaxgmm.models.switchback.design import Design, values_by_period

# Of the outcome's length: what covariates leave of one that they repeat.
_LEFT_BY_COVARIATES = 1e-12
_NAMED_AS_COLLINEAR = 1e-6  # of a term's length, for naming those that made a regression fail
_TERM_COPIES = 10  # of the terms, that a fit holds


class ExperimentOptions(NamedTuple):
    outcome: Any
    treatment: Any
    lags: int
    denominator: Any = None
    covariates: Sequence[Any] = ()
    interactions: bool = False
    blocks: Sequence[ExposureBlock] = ()
    weights: Any = None
    intercept: bool = True
    method: str = "full"
    is_within: bool = False  # whether a ratio is taken given the units and the covariates

    @property
    def effects_per_arm(self) -> int:
        if self.blocks:
            return len(self.blocks)
        return 2 * self.lags + 1 if self.interactions else self.lags + 1


class ExperimentSample(NamedTuple):
    experiment: Experiment
    kept: Indices  # the timeline's rows that it uses
    ratio: float | None  # the outcome's sum over the denominator's
    counts: np.ndarray | None  # the denominator, in those rows
    concerns: list[str]
    within: Callable[[], np.ndarray]  # the outcome of a ratio within units

    def rows(self, timeline: Timeline, cov: Covariance) -> Rows:
        """Of the experiment's observations."""
        rows = timeline.rows(self.kept, cov)
        if self.experiment.periods is None:
            return rows._replace(units=None)
        periods = np.unique(timeline.periods[self.kept])
        return Rows(len(periods), periods)


def check_experiment_size(options: ExperimentOptions, arms: int, rows: int) -> None:
    entries = _TERM_COPIES * arms * max(options.effects_per_arm, options.lags + 1) * rows
    request = f"{options.lags:,} lags on {rows:,} rows"
    check_memory(entries, request, "Use fewer lags, or longer periods.")


def read_experiment(
    selection: Selection, design: Design, options: ExperimentOptions, by_period: bool
) -> ExperimentSample:
    """`by_period` says whether several units' scores are to be summed in each period."""
    timeline = selection.timeline
    lags = options.lags
    y = timeline.numbers(options.outcome)
    known = ~np.isnan(design.assignment.observed)
    given = 1.0 if options.weights is None else options.weights
    weights = values_by_period(timeline, "weights", given, known)
    if timeline.n - lags < 2 * options.effects_per_arm:
        raise InputError(
            f"{lags} lags are too many for {timeline.n} periods: they leave "
            f"{max(timeline.n - lags, 0)} rows for {options.effects_per_arm} effects. Use fewer "
            "lags."
        )

    check_experiment_size(options, len(design.arms), timeline.n)

    sources = [timeline.source(lag) for lag in range(lags + 1)]
    selection.require(y, options.outcome)
    counts = _denominator(selection, options.denominator)
    selection.drop(~known, f"missing {options.treatment}")
    has_treatment = np.append(known, False)  # an absent period's source, -1, finds the last
    has_lags = np.all([has_treatment[source] for source in sources], 0)
    selection.drop(~has_lags, f"missing a lag of {options.treatment}")
    controls, columns = selection.covariates(list(options.covariates))
    if options.intercept:
        controls = np.vstack([np.ones(timeline.n), without_level(controls)])
    least = options.effects_per_arm + len(controls) + 2
    kept = selection.rows(least, f"A regression with {lags} lags")

    y = totals = y[kept]
    counts = None if counts is None else counts[kept]

    def within() -> np.ndarray:
        assert counts is not None
        return _within_units(totals, counts, controls[:, kept], timeline.units[kept])

    ratio = None
    if counts is not None:
        ratio, y = _linearized(y, counts, options)
        y = within() if options.is_within else y
    if options.intercept:
        y = without_level(y)
    check_varies(options.outcome, y)
    basis, _ = orthonormalize(controls[:, kept])
    concerns = collinear_concerns(columns, [~np.any(basis[options.intercept :], 1)])
    is_panel = timeline.width > 1
    units = NUMPY.encode(timeline.units[kept])[0] if is_panel and options.intercept else None
    periods = (
        np.asarray(NUMPY.encode(timeline.periods[kept])[0]) if is_panel and by_period else None
    )
    others = Span(basis) if units is None else WithinGroups(basis, units, np.ones((1, 1)))
    if np.linalg.norm(others.remove(y[None])) <= _LEFT_BY_COVARIATES * np.linalg.norm(y):
        raise InputError(
            f"The covariates explain the outcome {options.outcome!r} fully, or it is constant "
            "within units. Leave out the one that repeats it."
        )
    lagged = np.array([source[kept] for source in sources])
    terms = terms_for(design.assignment, lagged, options.interactions, options.blocks)
    experiment = Experiment(terms, weights, y, basis[basis.any(1)], options.method, units, periods)
    return ExperimentSample(experiment, kept, ratio, counts, concerns, within)


def _denominator(selection: Selection, name: Any) -> np.ndarray | None:
    if name is None:
        return None
    counts = selection.timeline.numbers(name)
    if (counts < 0).any():
        place = selection.timeline.name_of((counts < 0).argmax())
        raise InputError(
            f"The denominator {name!r} is negative in {place}. Give a count or an amount, with NaN "
            "where it is missing."
        )
    selection.require(counts, name)
    return counts


def _linearized(
    y: np.ndarray, counts: np.ndarray, options: ExperimentOptions
) -> tuple[float, np.ndarray]:
    """The pooled ratio, and the outcome whose effects are those on it."""
    if not counts.any():
        raise InputError(f"The denominator {options.denominator!r} is zero in every row. Check it.")
    ratio = y.sum() / counts.sum()
    gaps = y - ratio * counts
    if np.linalg.norm(gaps) <= _LEFT_BY_COVARIATES * np.linalg.norm(y):
        raise InputError(
            f"{options.outcome!r} is the same multiple of {options.denominator!r} in every row, so "
            "their ratio has no variation. Check the columns."
        )
    return float(ratio), gaps / counts.mean()


def _within_units(
    y: np.ndarray, counts: np.ndarray, covariates: np.ndarray, units: Indices
) -> np.ndarray:
    """The same about each row's expected ratio, from a regression weighted by the denominator."""
    has_any = counts > 0
    roots = np.sqrt(counts[has_any])
    codes, _ = NUMPY.encode(units[has_any])
    others = WithinGroups(covariates[:, has_any] * roots, codes, roots[None])
    gaps = y.copy()
    gaps[has_any] = roots * others.remove(y[None, has_any] / roots)[0]
    return gaps / counts.mean()


def is_within(ratio: Any, denominator: Any) -> bool:
    if choice("ratio", ratio, ("pooled", "within")) == "within" and denominator is None:
        raise InputError("ratio='within' is for a ratio metric. Give its denominator too.")
    return bool(ratio == "within")


def effect_index(design: Design, options: ExperimentOptions) -> pd.Index:
    """The table's labels: lags, or (term, lag) if there are several terms."""
    keys = [(block.name, min(block.lags)) for block in options.blocks]
    if not keys:
        for arm in design.arms:
            keys += [(arm, lag) for lag in range(options.lags + 1)]
            if options.interactions:
                name = "interaction" if len(design.arms) == 1 else f"{arm} interaction"
                keys += [(name, lag) for lag in range(1, options.lags + 1)]
    terms = list(dict.fromkeys(term for term, _ in keys))
    lags = [lag for _, lag in keys]
    if len(terms) == 1:
        return pd.Index(lags, name="lag")
    codes = [[terms.index(term) for term, _ in keys], lags]
    return pd.MultiIndex([terms, range(options.lags + 1)], codes, names=["term", "lag"])


def effect_names(index: pd.Index) -> list[str]:
    """For messages."""
    return [f"lag {key}" if index.nlevels == 1 else f"{key[0]} at lag {key[1]}" for key in index]


def collinearity(experiment: Experiment, index: pd.Index) -> InputError:
    """The error for an experiment that could not be estimated."""
    names = effect_names(index)
    arms = experiment.regressors(experiment.terms.assignment.observed)
    skipped = len(experiment.controls)
    for arm, own in zip(arms, np.reshape(names, (len(arms), -1)), strict=True):
        _, triangle = orthonormalize(np.concatenate([experiment.controls, arm]))
        if found := dependent_rows(triangle, _NAMED_AS_COLLINEAR):
            names = [own[k - skipped] for k in found if k >= skipped]
            break
    return InputError(
        f"The treatment's terms {listing(names)} are collinear with each other or with the "
        "intercept and covariates. Check that the treatment was randomised, or use fewer lags."
    )
