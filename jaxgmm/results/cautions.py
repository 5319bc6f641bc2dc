"""What a result says when its sample cannot support its covariance."""

import math
from collections.abc import Sequence

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.checks import listing
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.interface import ceiling_of
from jaxgmm.core.distributions import ChiSquared
from jaxgmm.core.inference.support import EffectiveCounts, Persistence

_FEW = 8  # carriers; with so many events a 5% t test rejects about 11% of the time
_FEW_SHARE = 0.2  # of those available. A normal regressor has a third of them.
_LEAST_CAPTURED = 0.6  # of the variance, which would make a 5% test reject 13% of the time
_AIMED_AT = 0.8  # the share that the advised bandwidth captures
_FEWEST_PIECES = 4  # rows over the bandwidth, which would make a 5% test reject 13% of the time


def is_few(effective: EffectiveCounts) -> Array:
    return effective.counts < min(_FEW, _FEW_SHARE * effective.available)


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
    if captured >= _LEAST_CAPTURED:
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
        f"or {other}, or add lags as controls."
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
