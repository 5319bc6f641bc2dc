"""Joint inference from estimates and their covariance alone.

A Wald test inverts the covariance, and is corrected where the sample cannot estimate that well.
Sup-t bands and the test by the largest t ratio need only the correlation, so they also serve many
estimates. Both are simulated from fixed draws.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root, rescaled, sandwich
from jaxgmm.core.distributions import Distribution, Hotelling, multiplier, two_sided
from jaxgmm.core.errors import EstimationError
from jaxgmm.core.inference.support import Support

_LEAST_EIGENVALUE = 1e-12  # an eigenvalue of a correlation matrix
# Of its former variance: what a restriction leaves of an estimate that it fixes.
_PINNED_ESTIMATE = 1e-12
_CHECKED_LEVEL = 0.95
_TOLERATED = 0.06  # a size up to which the usual p-value stays, as other programs print it

_AT_A_TIME = 5000
_BATCHES = 20
DRAWS = _AT_A_TIME * _BATCHES
_MOST_FOR_SYMMETRIC_ROOT = 500  # entries; with more, it and its products take over a second

Colouring = Callable[[Array], Array]  # from independent draws (draws, k) to correlated ones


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
    if not np.isfinite(whitened).all() or np.linalg.eigvalsh(correlation)[0] < _LEAST_EIGENVALUE:
        raise EstimationError(
            f"The covariance of the {len(values)} restrictions is singular or not finite: some "
            "repeat others, involve an unidentified parameter, or outnumber the periods, "
            "clusters or cosine terms. Test fewer restrictions."
        )
    statistic = whitened @ whitened
    pvalue = float(usual.pvalue(statistic))
    plain = Wald(float(statistic), pvalue, pvalue, 1 - _CHECKED_LEVEL)
    if support is None or len(values) == 1:
        return plain
    hotelling = Hotelling(len(values), max(support.df, len(values)))
    size = hotelling.pvalue(np.array(usual.critical_value(_CHECKED_LEVEL) * support.bias))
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
    errors = np.sqrt(np.where(variances > _PINNED_ESTIMATE * np.diag(cov), variances, 0.0))
    correlation = rescaled(smaller, np.where(errors > 0, 1 / errors, 0.0))
    return Restricted(values - gain @ root @ gap, errors, correlation)


class Differences(NamedTuple):
    values: Array  # (k,)
    errors: Array
    correlation: Array  # (k, k)
    df: Array  # (k,): of each standard error

    def take(self, kept: Array) -> "Differences":
        correlation = self.correlation[np.ix_(kept, kept)]
        return Differences(self.values[kept], self.errors[kept], correlation, self.df[kept])


def joint_pvalues(differences: Differences) -> Array:
    """For each ratio, the chance that the largest of all reaches it, from fixed draws."""
    values, errors, correlation, df = differences
    ratios = np.abs(values / errors)
    generator = np.random.default_rng(0)
    reached = np.zeros(len(values))
    for normal in normal_draws(correlation, generator):
        draws = normal / np.sqrt(generator.chisquare(df, normal.shape) / df)
        reached += (np.abs(draws).max(1)[:, None] >= ratios).sum(0)
    # Exact limits, which serve where a tail is too small to simulate: one ratio's, and their sum.
    each = two_sided(ratios[:, None], df)
    return np.clip(reached / DRAWS, each.max(1), each.sum(1))


def normal_draws(correlation: Array, generator: np.random.Generator) -> Iterator[Array]:
    """`DRAWS` of them, in batches (draws, k). The correlation may be singular."""
    size = len(correlation)
    colouring = _symmetric if size <= _MOST_FOR_SYMMETRIC_ROOT else _triangular
    coloured = colouring(correlation)
    for _ in range(_BATCHES):
        yield coloured(generator.standard_normal((_AT_A_TIME, size)))


def _symmetric(correlation: Array) -> Colouring:
    """This root moves smoothly with the correlation, and so does whatever rests on fixed draws."""
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return lambda draws: draws @ root


def _triangular(correlation: Array) -> Colouring:
    """A pivoted Cholesky factor. Single precision errs far less than the draws themselves do."""
    from scipy.linalg.blas import strmm
    from scipy.linalg.lapack import dpstrf

    factor, pivots, rank, _ = dpstrf(correlation, lower=True)
    factor[:, rank:] = 0  # LAPACK leaves its work there
    factor = factor.astype(np.float32, order="F")
    indices = np.argsort(pivots)

    def coloured(draws: Array) -> Array:
        pivoted = strmm(1.0, factor, draws.astype(np.float32).T, lower=True, overwrite_b=True)
        return np.take(pivoted.T, indices, axis=1)

    return coloured
