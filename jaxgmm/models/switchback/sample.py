"""From a frame and a design to an experiment on its complete rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Places
from jaxgmm.core.backend.linalg import dependent_rows, orthonormalize
from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError
from jaxgmm.core.experiments.estimator import Experiment
from jaxgmm.core.experiments.terms import Block, terms_for
from jaxgmm.frames.selection import Selection, check_varies
from jaxgmm.models.switchback.design import Design, values_by_period

_EXPLAINED = 1e-12  # of the outcome's length: what covariates leave of one that they repeat
_COLLINEAR = 1e-6  # of a term's length, for naming those that made a regression fail


class Options(NamedTuple):
    outcome: Any
    treatment: Any
    lags: int
    interactions: bool
    blocks: list[Block]
    weights: Any
    intercept: bool
    covariates: list[Any]
    method: str

    @property
    def effects_per_arm(self) -> int:
        if self.blocks:
            return len(self.blocks)
        return 2 * self.lags + 1 if self.interactions else self.lags + 1


def read_experiment(
    selection: Selection, design: Design, options: Options
) -> tuple[Experiment, Places]:
    """With the timeline's rows that it uses."""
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

    sources = np.array([timeline.source(lag) for lag in range(lags + 1)])
    selection.require(y, options.outcome)
    selection.drop(~known, f"missing {options.treatment}")
    has_lags = np.append(known, False)[sources].all(0)
    selection.drop(~has_lags, f"missing a lag of {options.treatment}")
    controls = selection.covariates(options.covariates)
    if options.intercept:
        controls = np.vstack([np.ones(timeline.n), controls])
    least = options.effects_per_arm + len(controls) + 2
    kept = selection.rows(least, f"A regression with {lags} lags")

    y = y[kept]
    check_varies(options.outcome, y)
    basis, _ = orthonormalize(controls[:, kept])
    if np.linalg.norm(y - basis @ y @ basis) <= _EXPLAINED * np.linalg.norm(y):
        raise InputError(
            f"The covariates explain the outcome {options.outcome!r} fully. Leave out the one that "
            "repeats it."
        )
    terms = terms_for(design.assignment, sources[:, kept], options.interactions, options.blocks)
    return Experiment(terms, weights, y, basis[basis.any(1)], options.method), kept


def effect_index(design: Design, options: Options) -> pd.Index:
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


def collinearity(experiment: Experiment, index: pd.Index) -> InputError:
    """The error for an experiment that could not be estimated."""
    names = [f"lag {key}" if index.nlevels == 1 else f"{key[0]} at lag {key[1]}" for key in index]
    arms = experiment.regressors(experiment.terms.assignment.observed)
    skipped = len(experiment.controls)
    for arm, own in zip(arms, np.reshape(names, (len(arms), -1)), strict=True):
        _, triangle = orthonormalize(np.concatenate([experiment.controls, arm]))
        if found := dependent_rows(triangle, _COLLINEAR):
            names = [own[k - skipped] for k in found if k >= skipped]
            break
    return InputError(
        f"The treatment's terms {listing(names)} are collinear with each other or with the "
        "intercept and covariates. Check that the treatment was randomised, or use fewer lags."
    )
