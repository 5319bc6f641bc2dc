"""Joint inference from estimates and their covariance alone."""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root, rescaled, sandwich
from jaxgmm.core.distributions import Distribution, Hotelling, multiplier
from jaxgmm.core.errors import EstimationError
from jaxgmm.core.inference.normal_draws import normal_draws
from jaxgmm.core.inference.support import Support

_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix
_PINNED = 1e-12  # of its former variance: what a restriction leaves of an estimate that it fixes
_LEVEL = 0.95
_TOLERATED = 0.06  # a size up to which the usual p-value stays, as other programs print it


class Wald(NamedTuple):
    statistic: float
    pvalue: float
    usual: float  # the p-value before any correction
    usual_size: float  # about how often that one would reject a true null at 5%

    @property
    def is_corrected(self) -> bool:
        return self.usual_size > _TOLERATED


def wald(values: Array, cov: Array, usual: Distribution, support: Support | None) -> Wald:
    """The test that `values` are all zero.

    Several restrictions are read as in Hotelling's test if the `usual` distribution would reject
    too often. One restriction keeps the p-value that agrees with its interval.
    """
    whitened = inverse_root(cov) @ values
    correlation = rescaled(cov, np.diag(cov) ** -0.5)
    if not np.isfinite(whitened).all() or np.linalg.eigvalsh(correlation)[0] < _SINGULAR:
        raise EstimationError(
            f"The covariance of the {len(values)} restrictions is singular or not finite: some "
            "repeat others, involve an unidentified parameter, or outnumber the periods, "
            "clusters or cosine terms. Test fewer restrictions."
        )
    statistic = whitened @ whitened
    pvalue = float(usual.pvalue(statistic))
    plain = Wald(float(statistic), pvalue, pvalue, 1 - _LEVEL)
    if support is None or len(values) == 1:
        return plain
    hotelling = Hotelling(len(values), max(support.df, len(values)))
    size = hotelling.pvalue(np.array(usual.critical_value(_LEVEL) * support.bias))
    found = plain._replace(usual_size=float(size))
    if not found.is_corrected:
        return found
    return found._replace(pvalue=max(float(hotelling.pvalue(statistic * support.bias)), pvalue))


def sup_t_width(correlation: Array, level: float) -> float:
    """The quantile of the largest absolute entry of a normal vector, from fixed draws."""
    batches = normal_draws(correlation, np.random.default_rng(0))
    largest = np.concatenate([np.abs(draws).max(1) for draws in batches])
    return max(float(np.quantile(largest, level)), float(multiplier(level)))


class Restricted(NamedTuple):
    values: Array
    errors: Array
    correlation: Array


def restricted(values: Array, cov: Array, matrix: Array, gap: Array) -> Restricted:
    """The nearest values, in the metric of `cov`, that close gap = matrix @ values - target."""
    root = inverse_root(sandwich(matrix, cov))
    gain = cov @ matrix.T @ root.T
    smaller = cov - gain @ gain.T
    variances = np.diag(smaller)
    errors = np.sqrt(np.where(variances > _PINNED * np.diag(cov), variances, 0.0))
    correlation = rescaled(smaller, np.where(errors > 0, 1 / errors, 0.0))
    return Restricted(values - gain @ root @ gap, errors, correlation)
