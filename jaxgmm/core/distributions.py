"""Reference distributions.

`cov_df` is the degrees of freedom of the covariance estimate behind a statistic. It is None where
that estimate counts as exact, which gives the χ² and the normal distributions.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import jax
import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace
from jaxgmm.core.backend.arrays import spread_over
from jaxgmm.core.backend.choice import JAX, NUMPY

_TINY = 1e-300  # stands in for a zero that would be divided by or inverted
_LARGEST = 1e30  # critical value
_HALVINGS = 64
_CLR_NODES = 128  # of the quadrature


@dataclass(frozen=True)
class Distribution(ABC):
    """Of a quadratic form in `df` restrictions."""

    df: int

    def pvalue(self, statistic: Array) -> Array:
        xp = namespace(statistic)
        if self.df == 0:
            return xp.where(xp.isnan(statistic), np.nan, 1.0)
        return self._upper_tail(xp.maximum(statistic, 0.0))

    @abstractmethod
    def _upper_tail(self, statistic: Array) -> Array: ...

    @abstractmethod
    def critical_value(self, level: float) -> float: ...

    def traced_critical_value(self, level: float) -> Array:
        """By bisection, for degrees of freedom that only a compiled program knows."""

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = JAX.xp.sqrt(low * high)
            is_under = self.pvalue(middle) > 1 - level
            return JAX.xp.where(is_under, middle, low), JAX.xp.where(is_under, high, middle)

        low, high = JAX.xp.array([1 / _LARGEST, _LARGEST])
        return jax.lax.fori_loop(0, _HALVINGS, halve, (low, high))[1]


@dataclass(frozen=True)
class ChiSquared(Distribution):
    def _upper_tail(self, statistic: Array) -> Array:
        return backend_of(statistic).special.gammaincc(self.df / 2, statistic / 2)

    def critical_value(self, level: float) -> float:
        return _chi_squared_quantile(self.df, level)

    def statistic_at(self, pvalue: Array) -> Array:
        return NUMPY.special.chdtri(self.df, np.clip(pvalue, _TINY, 1.0))


@lru_cache  # a projection asks for the same one several times at each horizon
def _chi_squared_quantile(df: int, level: float) -> float:
    return float(NUMPY.special.chdtri(df, 1 - level))


@dataclass(frozen=True)
class Hotelling(Distribution):
    """W (B - m + 1) / (B m) is F(m, B - m + 1), with m = `df` and B = `cov_df`."""

    cov_df: float | Array

    def _upper_tail(self, statistic: Array) -> Array:
        denominator_df = self.cov_df - self.df + 1
        share = self.cov_df / (self.cov_df + statistic)
        return backend_of(share).incomplete_beta(denominator_df / 2, self.df / 2, share)

    def critical_value(self, level: float) -> float:
        denominator_df = self.cov_df - self.df + 1
        quantile = NUMPY.special.fdtri(self.df, denominator_df, level)
        return float(quantile * self.cov_df * self.df / denominator_df)


def reference(restrictions: int, cov_df: float | None) -> Distribution:
    return ChiSquared(restrictions) if cov_df is None else Hotelling(restrictions, cov_df)


def two_sided(ratio: Array | float, cov_df: Array | float | None = None) -> Array:
    """The p-value of an estimate over its standard error: normal, or Student's t."""
    normal: Array = 2 * NUMPY.special.ndtr(-np.abs(ratio))
    if cov_df is None:
        return normal
    return np.where(np.isinf(cov_df), normal, 2 * NUMPY.special.stdtr(cov_df, -np.abs(ratio)))


def multiplier(level: float, cov_df: Array | float | None = None) -> Array:
    """The half-width of an interval in standard errors: normal, or Student's t."""
    share = (1 + level) / 2
    normal = NUMPY.special.ndtri(share)
    if cov_df is None:
        return normal
    return np.where(np.isinf(cov_df), normal, NUMPY.special.stdtrit(cov_df, share))


def clr_pvalue(statistic: Array, rank: Array, tested: int, excess: int) -> Array:
    """The tail of the CLR statistic, given the rank statistic r.

    With independent K ~ χ²(tested) and J ~ χ²(excess), CLR > x just when K + J x/(x + r) > x.
    K/(K + J) is Beta and independent of K + J, which leaves one smooth integral.
    """
    if excess == 0:
        return ChiSquared(tested).pvalue(statistic)
    x = namespace(statistic).maximum(statistic, _TINY)[..., None]
    nodes, weights = _beta_quadrature(tested, excess)
    share = spread_over(nodes, x)
    needed = x / (share + (1 - share) * x / (x + rank[..., None]))
    tails = ChiSquared(tested + excess).pvalue(needed)
    return (tails * spread_over(weights, x)).sum(-1)


@functools.cache
def _beta_quadrature(tested: int, excess: int) -> tuple[Array, Array]:
    """Nodes and weights for Beta(tested/2, excess/2), crowded near zero where the tail is steep."""
    nodes, weights = np.polynomial.legendre.leggauss(_CLR_NODES)
    t = (nodes + 1) / 2
    angle = np.pi / 2 * t**3
    weights = weights * t**2 * np.sin(angle) ** (tested - 1) * np.cos(angle) ** (excess - 1)
    return np.sin(angle) ** 2, weights / weights.sum()
