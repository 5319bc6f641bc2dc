"""How well a sample supports a covariance estimate, which standard errors take to be exact."""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.interface import degrees_of_freedom

_CLEARLY = 4  # standard errors, by which an autocorrelation must be above zero to count
_HIGHEST = 0.999  # autocorrelation; that of a trend would give no long-run variance


class Support(NamedTuple):
    """An estimated covariance is about `bias` times the truth, times a Wishart's over its `df`."""

    bias: float
    df: float


def support_of(series: Array, long_run: LongRun, coefficients: int, scale: float = 1.0) -> Support:
    """For the influence (q, n) of some estimates, whose covariance has been multiplied by `scale`.

    The degrees of freedom match the total variance of the estimate's entries, as in Pustejovsky and
    Tipton (2018), but from the influence's own fourth moments. So unequal clusters and heavy tails
    lower them.
    """
    copies = long_run.copies
    basis, _ = orthonormalize(long_run.units(series) / copies**0.5)
    size = len(basis)
    count = _count(basis, long_run)
    kurtosis = ((basis**2).sum(0) ** 2 / copies).sum() - size * (size + 2) / (count + 2)
    df = 1 / (1 / degrees_of_freedom(long_run) + max(kurtosis, 0.0) / (size * (size + 1)))
    n = long_run.preparation.nobs
    fitted = min(scale * max(n - coefficients, 1) / (n - 1), 1.0)
    shrinkage = 1.0 if long_run.ignores_mean else 1 - 1 / max(long_run.pieces, 2)
    return Support(float(shrinkage * fitted), float(df))


class EffectiveCounts(NamedTuple):
    counts: Array  # (estimates,): about how many rows or clusters each rests on
    available: int


def effective_counts(shares: Array, long_run: LongRun) -> EffectiveCounts:
    """From each row's share (estimates, n) of the information about each estimate."""
    mass = np.asarray(long_run.units(shares))
    counts = [np.abs(own).sum() ** 2 / (own**2 / long_run.copies).sum() for own in mass]
    return EffectiveCounts(np.array(counts), _count(mass, long_run))


def _count(units: Array, long_run: LongRun) -> int:
    return int(np.broadcast_to(long_run.copies, units.shape[-1]).sum())


class Persistence(NamedTuple):
    autocorrelation: float
    captured: float  # the share of the long-run variance that the covariance's weights would see
    position: int = 0  # of the series


def persistence_of(scores: Array, long_run: LongRun) -> Persistence:
    """Of the most persistent of some series (k, n) in time, taken for an AR(1)."""
    if long_run.preparation.prewhitens:
        return Persistence(0.0, 1.0)
    long_run, scores = long_run.over_time(scores)
    series = long_run.preparation.spaced(scores - scores.mean(-1, keepdims=True))
    xp = namespace(series)
    products = xp.einsum("kt,kt->k", series[:, 1:], series[:, :-1])
    each = xp.nan_to_num(products / xp.einsum("kt,kt->k", series, series))
    rho = min(float(each.max()), _HIGHEST)
    if rho * long_run.n**0.5 < _CLEARLY:
        return Persistence(rho, 1.0)
    span = series.shape[-1]
    lags = abs(np.arange(span) - span // 2)
    weights = long_run.unfold(long_run.factors(1.0 * (lags == 0)[None])[1], span)[0]
    seen = weights @ rho**lags / weights[span // 2]
    return Persistence(rho, float(seen * (1 - rho) / (1 + rho)), int(each.argmax()))
