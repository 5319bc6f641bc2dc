"""How well a sample supports a covariance estimate, and what a result says when it does not.

Standard errors take the covariance to be exact. It is noisy if a few rows or clusters carry an
estimate, and too small if the scores outlast the bandwidth. Each is measured here from the rows'
influence, and then put into words with its remedy. So is the instruments' weakness.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace
from jaxgmm.core.backend.arrays import on_host_if_known
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.checks import listing
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.interface import ceiling_of, degrees_of_freedom
from jaxgmm.core.distributions import ChiSquared

# Standard errors, by which an autocorrelation must be above zero to count.
_CLEAR_AUTOCORRELATION = 4
_HIGHEST = 0.999  # autocorrelation; that of a trend would give no long-run variance

WEAK = 10.0  # Staiger and Stock's rule of thumb, for where there is no critical value

# Effective observations; with so many events a 5% t test rejects about 11% of the time.
_FEW_OBSERVATIONS = 8
_FEW_SHARE = 0.2  # of those available. A normal regressor has a third of them.
_CAPTURED_FOR_WALD = 0.6  # of the variance, which would make a 5% test reject 13% of the time
_AIMED_AT = 0.8  # the share that the advised bandwidth captures
_FEWEST_PIECES = 4  # rows over the bandwidth, which would make a 5% test reject 13% of the time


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
    autocorrelation: Any
    captured: Any  # the share of the long-run variance that the covariance's weights would see
    position: Any = 0  # of the series


def persistence_of(scores: Array, long_run: LongRun) -> Persistence:
    """Of the most persistent of some series (k, n) in time, taken for an AR(1)."""
    long_run, scores = long_run.over_time(scores)
    series = long_run.preparation.spaced(scores - scores.mean(-1, keepdims=True))
    products, squares = (
        on_host_if_known(namespace(series).einsum("kt,kt->k", *pair))
        for pair in ((series[:, 1:], series[:, :-1]), (series, series))
    )
    backend = backend_of(products)
    xp = backend.xp
    each = xp.nan_to_num(products / squares)
    rho = xp.minimum(each.max(), _HIGHEST)
    is_clear = rho * long_run.n**0.5 >= _CLEAR_AUTOCORRELATION
    if long_run.preparation.prewhitens or not backend.possibly(is_clear):
        return Persistence(rho, 1.0)
    span = series.shape[-1]
    lags = abs(np.arange(span) - span // 2)
    weights = long_run.unfold(long_run.factors(1.0 * (lags == 0)[None])[1], span)[0]
    seen = weights @ abs(rho) ** lags / weights[span // 2]
    return Persistence(rho, xp.where(is_clear, seen * (1 - rho) / (1 + rho), 1.0), each.argmax())


# Warnings and notes


def is_few(effective: EffectiveCounts) -> Array:
    return effective.counts < min(_FEW_OBSERVATIONS, _FEW_SHARE * effective.available)


def few_observations(names: Sequence[str], counts: Array, long_run: LongRun) -> list[str]:
    """For estimates that `is_few` has marked."""
    if not len(names):
        return []
    return [
        f"A few {long_run.unit_name} carry the estimate of {listing(names)}: in effect as few as "
        f"{np.min(counts):.1f}, as with rare events or outliers. A robust error is then "
        "estimated from those alone, and may be far too small. Pool more events, or report the "
        "estimate without its error."
    ]


def without_errors(names: Sequence[str], long_run: LongRun) -> list[str]:
    """For estimates whose variance is zero by construction."""
    if not len(names):
        return []
    return [
        f"There is no standard error for {listing(names)}. The model fits exactly the "
        f"{long_run.unit_name} that carry such an estimate, as with two states before and after, "
        "clustered by state. So the error would be about zero whatever the data. Use more or finer "
        "groups, or report the estimate alone."
    ]


def powerless_j(long_run: LongRun, excess: int) -> list[str]:
    ceiling = ceiling_of(long_run)
    if ceiling is None or ceiling.value > ChiSquared(excess).critical_value(0.95):
        return []
    return [
        f"The J test cannot reject at 5%, since J cannot exceed about {ceiling.value:.0f}, "
        f"{ceiling.cause}. Its p-value says nothing for the model. Use fewer moments."
    ]


def short_bandwidth(
    persistence: Persistence, names: Sequence[str] = (), is_panel: bool = False
) -> list[str]:
    """`names` has one for each series, if they are the influence on estimates."""
    rho, captured, position = persistence
    if captured >= _CAPTURED_FOR_WALD:
        return []
    # Bartlett's weights miss about this over the bandwidth, of an AR(1)'s long-run variance.
    missed = 2 * rho / (1 - rho**2)
    options = f"lags={math.ceil(missed / (1 - _AIMED_AT))}, small=True"
    longer = options if is_panel else f"HAC({options})"
    other = "Cluster(unit) if the units are independent" if is_panel else "HAC(prewhiten=True)"
    most = f", most of all for {names[position]!r}" if names else ""
    return [
        f"The scores are more persistent than the covariance allows for{most}. At their "
        f"autocorrelation of {rho:.2f} it captures about {max(captured, 0):.0%} of their variance, "
        f"so tests may reject far too often. Use {longer} if the sample is several times as long, "
        f"or {other}, or add lags as controls. A model's method='auto' allows for it."
    ]


def is_too_long(long_run: LongRun) -> bool:
    return long_run.bandwidth is not None and long_run.pieces < _FEWEST_PIECES


def long_bandwidth(horizons: Sequence[int]) -> list[str]:
    """For the horizons that `is_too_long` has marked."""
    if not horizons:
        return []
    return [
        f"From horizon {min(horizons)} the bandwidth covers over a quarter of the rows. That "
        "shrinks the standard errors, and a 5% test rejects 13% of the time or far more. Give lags "
        "as controls and leave out cov, or use cov=EWC(), or fewer horizons."
    ]


def weakness(
    effective_f: float, remedy: str = "the model's confidence_sets()", critical: float | None = None
) -> list[str]:
    """A note, if the instruments are weak or their strength is not known."""
    if np.isnan(effective_f):
        return [
            "The instruments' strength cannot be measured under this covariance. They outnumber "
            "its clusters or fit them exactly, as judges' dummies do when the errors are clustered "
            "by judge, so any F statistic would be huge. Use fewer instruments or finer clusters."
        ]
    if not effective_f < (WEAK if critical is None else critical):
        return []
    limit = f"{WEAK:.0f}" if critical is None else f"its critical value of {critical:.1f}"
    return [
        f"Identification is weak: the effective F is as low as {effective_f:.1f}, under {limit}. "
        f"The standard errors and Wald intervals may mislead. Use {remedy}, which stays valid."
    ]
