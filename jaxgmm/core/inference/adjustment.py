"""The projection adjustment for design-based inference.

It replaces Ω_gg by Ω_gg - Ω_gc Ω_cc⁻¹ Ω_cg, for covariates c. The sandwich is linear, so the same
formula applies to each row's influence on the estimates.

A covariate must not respond to past shocks. A valid persistent one is correlated with earlier
moments too, through their mean. So what is tested is its innovation: the part of it that its own
past does not predict.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root, orthonormalize
from jaxgmm.core.checks import listing
from jaxgmm.core.covariance import Covariance, LongRun, Pilot, Rows, definite, repair_notes
from jaxgmm.core.covariance.rows import Preparation
from jaxgmm.core.distributions import two_sided
from jaxgmm.core.errors import InputError
from jaxgmm.core.linear.regression import Span, dependent_rows

FALSE_ALARMS = 0.01  # how often a valid covariate may be called responsive
_CONSTANT_COVARIATE = 1e-13  # of a covariate's level: less variation is rounding
_MANY_COVARIATES = 0.1  # covariates for each independent piece of data

_OWN_LAGS = 4  # that define a covariate's innovation
_PERIODS_PER_LAG = 5  # at least, of the earlier moments
_SHORTEST_SPAN = 10 * _OWN_LAGS  # for which responsiveness is tested at all
_PREDICTABLE = 1e-12  # of a series' sum of squares: a trend or a season, with no news
_PERFECT_FIT = 1e-9  # keeps the t ratio of one finite


class Influence(NamedTuple):
    """Each row's contribution to the error of some estimates, with its covariance choice."""

    values: Array  # (estimates, n)
    cov: Covariance  # detached, and with its bandwidth pinned
    rows: Rows
    scale: float = 1.0


class Adjusted(NamedTuple):
    plain: Array  # the centred covariance before the adjustment
    adjusted: Array
    residuals: Array  # the influence, less its long-run projection on the covariates
    concerns: list[str]


def adjust(
    influence: Influence, names: list[str], covariates: Array, alarms: float = FALSE_ALARMS
) -> Adjusted:
    """For covariates (c, n) with a name each. Dummies of one category share theirs."""
    cov = influence.cov.centered()
    covariates, concerns = _demeaned(names, covariates)
    if (weights := influence.rows.weights) is not None:
        covariates = weights * (covariates - np.average(covariates, 1, weights, keepdims=True))
    basis = _basis(names, covariates)
    joint = np.concatenate([influence.values, basis])
    long_run, variance = definite(
        replace(cov.bind(influence.rows, Pilot(joint)), scale=influence.scale),
        lambda long_run: long_run.variance(joint),
    )
    concerns += repair_notes(long_run, "with the covariates")

    count = len(influence.values)
    root = inverse_root(variance[count:, count:])
    concerns += _count_concerns(len(names), long_run, is_singular=bool(np.isnan(root).any()))
    if cov.uses_time or not cov.reads_columns:  # rows that are only clustered have no order in time
        named = list(zip(names, covariates, strict=True))
        concerns += [
            f"Earlier moments predict the covariate {name!r}. If that is because it responds to "
            "past shocks, as a lagged outcome does, the adjusted errors may be far too small: "
            "leave it out."
            for name in responsive(influence.values, influence.rows, long_run, named, alarms)
        ]
    explained = root @ variance[count:, :count]
    plain = variance[:count, :count]
    residuals = influence.values - explained.T @ root @ basis
    return Adjusted(plain, plain - explained.T @ explained, residuals, concerns)


def _demeaned(names: list[str], covariates: Array) -> tuple[Array, list[str]]:
    """With the mean in place of a missing value, and a concern if there was one."""
    missing = np.isnan(covariates)
    if missing.all(1).any():
        name = names[missing.all(1).argmax()]
        raise InputError(
            f"The covariate {name!r} is missing in every row that was used. Leave it out."
        )
    demeaned = np.nan_to_num(covariates - np.nanmean(covariates, axis=1, keepdims=True))
    levels = np.nanmax(np.abs(covariates), axis=1)
    is_constant = np.abs(demeaned).max(1) <= _CONSTANT_COVARIATE * levels
    if is_constant.any():
        name = names[is_constant.argmax()]
        raise InputError(
            f"The covariate {name!r} does not vary in the rows that were used. Leave it out."
        )
    if not missing.any():
        return demeaned, []
    lacking = listing(dict.fromkeys(np.array(names)[missing.any(1)]))
    return demeaned, [
        f"{lacking}: missing in some rows, where the covariate's mean takes its place."
    ]


def _basis(names: list[str], covariates: Array) -> Array:
    basis, triangle = orthonormalize(covariates)
    if dependent := dependent_rows(triangle):
        culprits = listing(dict.fromkeys(names[k] for k in dependent))
        raise InputError(f"The covariates {culprits} are collinear. Leave one out.")
    return basis


def _count_concerns(count: int, long_run: LongRun, is_singular: bool) -> list[str]:
    pieces = long_run.pieces
    if is_singular or (long_run.pieces_limit_rank and count >= pieces - 1):
        raise InputError(
            f"{count} covariates are too many for about {pieces:.0f} independent pieces of "
            "data. Use fewer."
        )
    if count <= _MANY_COVARIATES * pieces:
        return []
    return [
        f"There are too many covariates for the sample: {count}, against about "
        f"{pieces:.0f} independent pieces of data. They explain some variance by chance, so "
        "the adjusted errors may be too small."
    ]


def responsive(
    scores: Array, rows: Rows, long_run: LongRun, covariates: list[tuple[str, Array]], alarms: float
) -> list[str]:
    """The covariates whose innovations earlier scores (k, n) predict, at a Bonferroni level."""
    if rows.span < _SHORTEST_SPAN or rows.units is not None:
        return []
    in_time = Preparation.in_time(rows, center=True)
    scores = in_time(scores)
    reach = float(long_run.bandwidth or rows.span / long_run.pieces)
    lags = min(max(math.ceil(reach), _OWN_LAGS), rows.span // _PERIODS_PER_LAG)
    comparisons = (lags + 1) * len(scores) * len(covariates)
    found = [
        name
        for name, series in covariates
        if two_sided(largest_t(in_time(series[None])[0], scores, lags)) * comparisons < alarms
    ]
    return list(dict.fromkeys(found))


def largest_t(series: Array, scores: Array, lags: int) -> float:
    """Of a covariate's innovation on each lag of the scores, and on a declining sum of the lags."""
    span = len(series)
    own_past = Span(np.array([series[_OWN_LAGS - j : span - j] for j in range(1, _OWN_LAGS + 1)]))
    innovation = own_past.remove(series[_OWN_LAGS:])
    if innovation @ innovation <= _PREDICTABLE * series @ series:
        return 0.0
    ratios = []
    for score in scores:
        earlier = np.pad(score, (lags, 0))[_OWN_LAGS:-1]  # each window of it is one lag
        recent = np.convolve(earlier, 1 / np.arange(1, lags + 1), "valid")
        ratios += [_t_ratios(each, innovation, own_past.basis) for each in (earlier, recent)]
    return float(np.concatenate(ratios).max())


def _t_ratios(series: Array, innovation: Array, basis: Array) -> Array:
    """Robust |t| ratios of the innovation (m,) on each window of the series, given a basis (c, m).

    Each sum over a window is a cross-correlation, so no window is formed, however many there are.
    """

    def sums(values: Array, weights: Array) -> Array:
        """(k, windows), for weights (k, m)."""
        return np.array([np.correlate(values, each, "valid") for each in weights])

    weights = innovation**2
    (products,) = sums(series, innovation[None])
    squares, weighted = sums(series**2, np.array([np.ones_like(weights), weights]))
    loadings = sums(series, basis)  # (c, windows)

    # The same two sums of squares, for what the basis leaves of each window.
    squares_left = squares - (loadings**2).sum(0)
    removed = 2 * sums(series, basis * weights) - (basis * weights) @ basis.T @ loadings
    weighted_left = weighted - (loadings * removed).sum(0)

    has_news = (squares_left > _PREDICTABLE * squares) & (weighted_left > 0)
    fit = products**2 / squares_left / weights.sum()
    errors = np.sqrt(weighted_left * np.maximum(1 - fit, _PERFECT_FIT))
    return np.where(has_news, np.abs(products) / errors, 0.0)
