"""Time-series experiments, by Lin and Ding's regression on normalised treatments."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, eager
from jaxgmm.core.backend.linalg import dependent_rows, orthonormalize
from jaxgmm.core.checks import choice, listing, whole_number
from jaxgmm.core.covariances import HAC, Covariance, checked, is_adaptive
from jaxgmm.core.errors import EstimationError, InputError, warn
from jaxgmm.core.freezing import describe, freeze, pinned
from jaxgmm.frames.columns import Table, names_of
from jaxgmm.frames.covariates import Covariates
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline
from jaxgmm.models.assignment import read_design, values_by_period
from jaxgmm.models.experiment import Experiment
from jaxgmm.models.exposures import read_exposures
from jaxgmm.models.model import TWO_WAY, is_indefinite
from jaxgmm.models.regression import check_varies
from jaxgmm.models.reports import sample_facts
from jaxgmm.results.adjustment import Influence
from jaxgmm.results.lags import LagEffects

_METHODS = {
    "full": "one regression on all lags",
    "marginal": "one regression for each lag",
    "wls": "weighted least squares for each lag",
}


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
    time: str | None = None,
) -> LagEffects:
    """The effects of a randomly switched `treatment` on `outcome`, 0 to `lags` periods later.

    State the design: `probability` (a number, a column, or {arm: either}), or `mean` and `variance`
    for a continuous treatment. `control` names the control's label. `weights` is a column that
    weights each period's assignment in the estimand. `exposures` replaces the lags by
    {name: (lags, function of those lags' assignments)}. `method` is "full", "marginal" or "wls".
    `cov` is by default HAC with floor(T^(1/4)) lags.
    """
    choice("method", method, _METHODS)
    lags, covariates = whole_number("lags", lags, 0, 1000), names_of("covariates", covariates)
    timeline = Timeline(Table(data), time)
    design = read_design(timeline, treatment, probability, mean, variance, control)
    if exposures is not None and (interactions or not design.is_binary):
        raise InputError(
            "exposures need a treatment with two levels, and cannot be combined with interactions."
        )
    if interactions and not lags:
        raise InputError("interactions need lags of at least 1.")
    blocks = None if exposures is None else read_exposures(exposures, lags)
    y, known = timeline.numbers(outcome), ~np.isnan(design.observed)
    weight = (
        np.ones(timeline.n)
        if weights is None
        else values_by_period(timeline, "weights", weights, known)
    )
    regressors = lags * (1 + bool(interactions)) + 1 if blocks is None else len(blocks)
    if timeline.n - lags < 2 * regressors:
        raise InputError(
            f"{lags} lags are too many for {timeline.n} periods: they leave "
            f"{max(timeline.n - lags, 0)} rows for {regressors} effects. Use fewer lags."
        )

    selection, sources = (
        Selection(timeline),
        np.array([timeline.source(lag) for lag in range(lags + 1)]),
    )
    selection.require(y, outcome)
    selection.drop(~known, f"missing {treatment}")
    selection.drop(~np.append(known, False)[sources].all(0), f"missing a lag of {treatment}")
    extra = selection.covariates(covariates)
    controls = np.concatenate([np.ones((int(bool(intercept)), timeline.n)), extra])
    kept = selection.rows(regressors + len(controls) + 2, f"A regression with {lags} lags")
    check_varies(outcome, y[kept])
    controls = orthonormalize(controls[:, kept])[0]
    if np.linalg.norm(y[kept] - controls @ y[kept] @ controls) <= 1e-12 * np.linalg.norm(y[kept]):
        raise InputError(
            f"The covariates explain the outcome {outcome!r} fully. Leave out the one that "
            "repeats it."
        )
    periods = int(np.ptp(timeline.periods[known])) + 1
    cov = HAC(lags=int(periods**0.25 + 1e-9)) if cov is None else checked(cov)
    rows = timeline.rows(kept, cov)
    experiment = Experiment(
        design,
        weight,
        sources[:, kept],
        y[kept],
        controls[controls.any(1)],
        blocks,
        bool(interactions),
        method,
        cov,
        rows,
    )

    index = _index(design.arms, lags, blocks, bool(interactions))
    estimate, influence = experiment.estimate(design.observed)
    if not np.isfinite(influence).all():
        raise _collinearity(experiment, index)
    notes = [warn(concern) for concern in design.concerns(timeline)]
    long_run = freeze(cov, rows, influence)
    if not is_adaptive(cov):  # an automatic bandwidth is chosen again in each redraw
        experiment.cov = pinned(cov, long_run)
    if is_indefinite(long_run, spread := long_run.variance(influence)):
        spread, notes = (
            long_run.without_intersection().variance(influence),
            [*notes, warn(TWO_WAY.format(where="at the estimate"))],
        )
    if not (np.diag(spread) >= 0).all():
        raise EstimationError(
            "A variance is negative, so the kernel is not positive definite. Use a built-in kernel."
        )
    if 10 * regressors > len(kept):
        notes.append(
            f"With {regressors} effects from {len(kept)} rows, the intervals may be too narrow. "
            "randomization_test() needs no large sample."
        )
    facts = [
        ("Design", design.description),
        (
            "Method",
            _METHODS[method] + (", with an intercept" if intercept else ", with no intercept"),
        ),
    ]
    facts += [("Covariates", ", ".join(map(str, covariates)))] * bool(covariates) + [
        ("Weights", str(weights))
    ] * (weights is not None)
    facts += [
        ("Covariance", describe(cov, long_run)),
        *sample_facts(timeline, selection, f"{len(kept):,}"),
    ]
    return LagEffects(
        _index=index,
        _values=estimate,
        _errors=np.sqrt(np.diag(spread)),
        _cov=spread,
        _df=long_run.terms,
        _outcome=str(outcome),
        _title=f"Effects of {treatment} on {outcome}, by lag",
        _facts=facts,
        _notes=notes,
        _experiment=experiment,
        _one_total=blocks is not None,
        _influence=Influence(influence, pinned(cov, long_run), rows),
        _read=Covariates(timeline.table, timeline.order[kept]),
    )


def _index(arms: list[Any], lags: int, blocks: Any, interactions: bool) -> pd.Index:
    if blocks is not None:
        keys = [(block.name, min(block.lags)) for block in blocks]
    else:
        keys = []
        for arm in arms:
            keys += [(arm, lag) for lag in range(lags + 1)]
            name = "interaction" if len(arms) == 1 else f"{arm} interaction"
            keys += [(name, lag) for lag in range(1, lags + 1) if interactions]
    terms = list(dict.fromkeys(term for term, _ in keys))
    if len(terms) == 1:
        return pd.Index([lag for _, lag in keys], name="lag")
    codes = [[terms.index(term) for term, _ in keys], [lag for _, lag in keys]]
    return pd.MultiIndex([terms, range(lags + 1)], codes, names=["term", "lag"])


def _collinearity(experiment: Experiment, index: pd.Index) -> InputError:
    names = [f"lag {key}" if index.nlevels == 1 else f"{key[0]} at lag {key[1]}" for key in index]
    arms = experiment.regressors(experiment.design.observed)
    for arm, own in zip(arms, np.reshape(names, (len(arms), -1)), strict=True):
        if found := dependent_rows(
            orthonormalize(np.concatenate([experiment.controls, arm]))[1], 1e-6
        ):
            names = [
                own[k - len(experiment.controls)] for k in found if k >= len(experiment.controls)
            ]
            break
    return InputError(
        f"The treatment's terms {listing(names)} are collinear with each other or with the "
        "intercept and covariates. Check that the treatment was randomised, or use fewer lags."
    )
