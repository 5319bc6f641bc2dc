"""The distributions against which statistics are read.

A `Distribution` is that of one quadratic form: χ², or Hotelling's where the covariance is noisy. A
covariance gives `References`, which has such a distribution for any number of restrictions.
`cov_df` is the degrees of freedom of the covariance estimate, and is None where that counts as
exact.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import jax
import numpy as np

from jaxgmm.core.backend import JAX, NUMPY, Array, backend_of, is_traced, namespace
from jaxgmm.core.backend.arrays import TINY, spread_over

_LARGEST = 1e30  # critical value
_HALVINGS = 64
_CLR_NODES = 128  # of the quadrature

_NO_SPREAD = 1e-10  # the centred V's share of the uncentred one, where the pieces are all equal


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

    def quantile(self, level: float) -> Any:
        """The same, by bisection where only a compiled program knows the degrees of freedom."""
        if not self._is_traced:
            return self.critical_value(level)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = JAX.xp.sqrt(low * high)
            is_under = self.pvalue(middle) > 1 - level
            return JAX.xp.where(is_under, middle, low), JAX.xp.where(is_under, high, middle)

        low, high = JAX.xp.array([1 / _LARGEST, _LARGEST])
        return jax.lax.fori_loop(0, _HALVINGS, halve, (low, high))[1]

    @property
    def _is_traced(self) -> bool:
        return False


@dataclass(frozen=True)
class ChiSquared(Distribution):
    def _upper_tail(self, statistic: Array) -> Array:
        return backend_of(statistic).special.gammaincc(self.df / 2, statistic / 2)

    def critical_value(self, level: float) -> float:
        return _chi_squared_quantile(self.df, level)

    def statistic_at(self, pvalue: Array) -> Array:
        return NUMPY.special.chdtri(self.df, np.clip(pvalue, TINY, 1.0))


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
    x = namespace(statistic).maximum(statistic, TINY)[..., None]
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


# For any number of restrictions


class References(ABC):
    is_exact: ClassVar[bool] = False  # whether the covariance counts as known
    name: ClassVar[str]  # of the choice that gives them, for messages

    @abstractmethod
    def of(self, restrictions: int) -> Distribution: ...

    @property
    def cov_df(self) -> Any:
        """The covariance's own degrees of freedom, which limit the restrictions, or None."""
        return None

    def scaled(self, factor: float) -> "References":
        """With so many times any degrees of freedom that the data move, and no derivative."""
        return self

    def difference(self, larger: float, smaller: float, excess: int, dropped: int) -> float:
        """The p-value of J less the J of fewer moments, which has `excess` degrees of freedom."""
        return float(self.of(dropped).pvalue(np.array(larger - smaller)))

    def state(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **vars(self)}

    @staticmethod
    def from_state(state: dict[str, Any]) -> "References":
        options = dict(state)
        kinds: dict[str, Any] = {kind.__name__: kind for kind in References.__subclasses__()}
        return kinds[options.pop("kind")](**options)


@dataclass(frozen=True)
class Asymptotic(References):
    is_exact = True
    name = "a large sample"

    def of(self, restrictions: int) -> Distribution:
        return ChiSquared(restrictions)


@dataclass(frozen=True)
class FixedTerms(References):
    """For a mean of so many independent outer products."""

    terms: int

    name = "EWC"

    def of(self, restrictions: int) -> Distribution:
        return Hotelling(restrictions, self.terms)

    @property
    def cov_df(self) -> int:
        return self.terms

    def difference(self, larger: float, smaller: float, excess: int, dropped: int) -> float:
        return _added_information(larger, smaller, excess, dropped, self.terms)


@dataclass(frozen=True)
class FewPieces(References):
    """Hotelling's test, for a sum of so many pieces about their own mean (Sun 2014, Hwang 2021)."""

    pieces: Any
    df: Any
    from_mean: Any = 0.0  # c, where V holds c S S'; centred, a statistic U is U / (1 - c U)

    name = "small=True"

    def of(self, restrictions: int) -> Distribution:
        return _Shrunk(restrictions, self)

    @property
    def cov_df(self) -> Any:
        return self.df

    def scaled(self, factor: float) -> References:
        pieces, df = backend_of(self.df).stop_gradient((self.pieces, self.df))
        return FewPieces(pieces * factor, df * factor, self.from_mean)

    def on_hotellings_scale(self, statistic: Array) -> Array:
        room = 1 - self.from_mean * statistic
        centred = namespace(room).where(room <= 0, np.inf, statistic / room)
        centred = namespace(room).where(abs(room) < _NO_SPREAD, np.nan, centred)
        return centred * (1 - 1 / self.pieces)

    def difference(self, larger: float, smaller: float, excess: int, dropped: int) -> float:
        larger, smaller = self.on_hotellings_scale(np.array([larger, smaller]))
        return _added_information(larger, smaller, excess, dropped, self.df)


def _added_information(larger: float, smaller: float, excess: int, dropped: int, df: Any) -> float:
    """Rao's test that further means are zero, from two of Hotelling's statistics."""
    statistic = (larger - smaller) * (df - excess) / (df + smaller)
    return float(Hotelling(dropped, df - excess).pvalue(np.array(statistic)))


@dataclass(frozen=True)
class Classical(References):
    """The F test, for an error variance on so many degrees of freedom."""

    df: int

    name = "small=True"

    def of(self, restrictions: int) -> Distribution:
        return _Rescaled(restrictions, self.df)


@dataclass(frozen=True)
class _Shrunk(Distribution):
    sample: FewPieces

    def _upper_tail(self, statistic: Array) -> Array:
        return Hotelling(self.df, self.sample.df).pvalue(self.sample.on_hotellings_scale(statistic))

    @property
    def _is_traced(self) -> bool:
        return is_traced(vars(self.sample))

    def critical_value(self, level: float) -> float:
        pieces = self.sample.pieces
        centred = Hotelling(self.df, self.sample.df).critical_value(level) / (1 - 1 / pieces)
        return float(centred / (1 + self.sample.from_mean * centred))


@dataclass(frozen=True)
class _Rescaled(Distribution):
    """The statistic over `df` is F(df, residual_df)."""

    residual_df: int

    def _upper_tail(self, statistic: Array) -> Array:
        share = self.residual_df / (self.residual_df + statistic)
        return backend_of(share).incomplete_beta(self.residual_df / 2, self.df / 2, share)

    def critical_value(self, level: float) -> float:
        return float(self.df * NUMPY.special.fdtri(self.df, self.residual_df, level))
