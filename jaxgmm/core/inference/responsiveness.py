"""Whether a covariate responds to past shocks, which rules it out of the design-based adjustment.

A valid persistent covariate is correlated with earlier moments too, through their mean. So what is
tested is its innovation: the part of it that its own past does not predict.
"""

import math

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import LongRun, Rows
from jaxgmm.core.covariance.preparation import Preparation
from jaxgmm.core.distributions import two_sided
from jaxgmm.core.linear.projections import Span

_OWN_LAGS = 4  # that define a covariate's innovation
_PERIODS_PER_LAG = 5  # at least, of the earlier moments
_SHORTEST_SPAN = 10 * _OWN_LAGS  # for which responsiveness is tested at all
_PREDICTABLE = 1e-12  # of a series' sum of squares: a trend or a season, with no news
_PERFECT_FIT = 1e-9  # keeps the t ratio of one finite


def responsive(
    scores: Array, rows: Rows, long_run: LongRun, covariates: list[tuple[str, Array]], alarms: float
) -> list[str]:
    """The covariates whose innovations earlier scores (k, n) predict, at a Bonferroni level."""
    if rows.span < _SHORTEST_SPAN or rows.units is not None:
        return []
    in_time = Preparation.in_time(rows, center=True)
    scores = in_time(scores)
    reach = float(long_run.bandwidth or rows.span / long_run.pieces(long_run.n))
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
