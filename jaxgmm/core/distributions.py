"""Reference distributions. `terms` is B under EWC, and None for the usual χ² and normal ones."""

import functools
from typing import Any

import jax
import numpy as np

from jaxgmm.core.backend import Array, namespace


def _special(xp: Any = np) -> Any:
    if xp is not np:
        return jax.scipy.special
    import scipy.special

    return scipy.special


def pvalue(statistic: Array, df: int, terms: Array = None) -> Array:
    """The upper tail of χ², or under EWC of W(B - m + 1)/(Bm) ~ F(m, B - m + 1)."""
    xp = namespace(statistic)
    if df == 0:
        return xp.where(xp.isnan(statistic), np.nan, 1.0)
    statistic = xp.maximum(statistic, 0.0)
    if terms is None:
        return _special(xp).gammaincc(df / 2, statistic / 2)
    return _special(xp).betainc((terms - df + 1) / 2, df / 2, terms / (terms + statistic))


def critical_value(level: float, df: int, terms: float | None = None) -> float:
    if terms is None:
        return float(_special().chdtri(df, 1 - level))
    rest = terms - df + 1
    return float(_special().fdtri(df, rest, level) * terms * df / rest)


def statistic_at(tail: Array, df: int) -> Array:
    """The χ² value that has this p-value."""
    return _special().chdtri(df, np.clip(tail, 1e-300, 1.0))


def two_sided(ratio: Array, df: Array = None) -> Array:
    """The p-value of an estimate over its standard error: normal, or t with `df`."""
    normal = 2 * _special().ndtr(-abs(ratio))
    return (
        normal
        if df is None
        else np.where(np.isinf(df), normal, 2 * _special().stdtr(df, -abs(ratio)))
    )


def multiplier(level: float, df: Array = None) -> Array:
    """The half-width of an interval in standard errors: normal, or t with `df`."""
    normal = _special().ndtri((1 + level) / 2)
    if df is None:
        return normal
    return np.where(np.isinf(df), normal, _special().stdtrit(df, (1 + level) / 2))


@functools.cache
def _quadrature(tested: int, excess: int) -> tuple[Array, Array]:
    """Nodes and weights for Beta(tested/2, excess/2), crowded near zero where the tail is steep."""
    nodes, weights = np.polynomial.legendre.leggauss(128)
    t = (nodes + 1) / 2
    angle = np.pi / 2 * t**3
    weights = weights * t**2 * np.sin(angle) ** (tested - 1) * np.cos(angle) ** (excess - 1)
    return np.sin(angle) ** 2, weights / weights.sum()


def clr_pvalue(statistic: Array, rank: Array, tested: int, excess: int) -> Array:
    """The CLR tail given the rank statistic r.

    With independent K ~ χ²(tested) and J ~ χ²(excess), CLR > x just when K + J x/(x + r) > x.
    K/(K + J) is Beta and independent of K + J, which leaves one smooth integral.
    """
    if excess == 0:
        return pvalue(statistic, tested)
    xp = namespace(statistic)
    share, weights = (
        part.reshape((1,) * statistic.ndim + (-1,)) for part in _quadrature(tested, excess)
    )
    x = xp.maximum(statistic, 1e-300)[..., None]
    tails = pvalue(x / (share + (1 - share) * x / (x + rank[..., None])), tested + excess)
    return (tails * weights).sum(-1)
