"""HC2, HC3 and CR2, with Satterthwaite's degrees of freedom and no matrix of rows by rows.

An estimate's error is Σ l_t e_t, for its loadings l. The residuals are M e with M = I - H, so each
cluster's loadings are multiplied by a negative power of its block of M. Under errors of equal
variance the variance estimate is then a quadratic form with the matrix Q_gh = l_g' M_gh l_h, and
has (tr Q)² / tr Q² degrees of freedom.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.choice import NUMPY
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.covariance import LongRun, Rows
from jaxgmm.core.covariance.singular import variances_by_row
from jaxgmm.core.errors import InputError
from jaxgmm.core.linear.effects import Effects

_POWERS = {"hc2": 0.5, "hc3": 1.0, "cr2": 0.5}
_FITTED = 1e-10  # with less of M left, a row or a direction is fitted exactly, and has no residual
_LEFT = 1e-9  # a dummy with no larger value once other effects are removed is spanned by them
_MOST_DUMMIES = 2000
_MOST_ENTRIES = 1e8
_NOISE_DRAWS = 16


class Corrected(NamedTuple):
    loadings: Array  # (p, n)
    df: Array  # (p,)


def corrected(
    kind: str, loadings: Array, fitted: Array, rows: Rows, effects: Effects | None
) -> Corrected:
    """`fitted` (p, n) is an orthonormal basis of the regressors' first-stage fits."""
    if rows.clusters:
        return _by_cluster(_POWERS[kind], loadings, fitted, rows, effects)
    return _by_row(_POWERS[kind], loadings, fitted, rows, effects)


def visible_shares(
    loadings: Array, fitted: Array, effects: Effects | None, long_run: LongRun
) -> Array:
    """(p,): the share of each estimate's variance that a covariance would find in pure noise.

    It is near zero if the regression fits each cluster's part in the estimate exactly.
    """
    residuals: Array = np.random.default_rng(0).standard_normal((_NOISE_DRAWS, loadings.shape[1]))
    if effects is not None:
        roots = 1.0 if effects.weights is None else effects.weights**0.5
        residuals = effects.remove(residuals / roots) * roots
    residuals -= residuals @ fitted.T @ fitted
    found = [np.trace(long_run.variance(own * residuals)) for own in loadings]
    return np.array(found) / _NOISE_DRAWS / variances_by_row(loadings, long_run)


def _by_row(
    power: float, loadings: Array, fitted: Array, rows: Rows, effects: Effects | None
) -> Corrected:
    """H is the projection on the largest factor's groups, plus that on a basis of all else."""
    weights = np.ones(rows.n) if rows.weights is None else rows.weights
    copies = rows.copies
    basis = fitted
    groups: Array = np.zeros(rows.n, int)
    shares: Array = np.zeros(rows.n)  # of its group's weight
    if effects is not None:
        is_first = [k == 0 for k in range(len(effects.factors))]
        basis = np.concatenate([fitted, _dummy_basis(effects, is_first)])
        groups = effects.factors[0]
        shares = weights / np.bincount(groups, weights)[groups]
    leverage = (shares + (basis**2).sum(0)) / copies
    loadings = loadings * _inflation(leverage, power)

    def df(squares: Array) -> float:
        """From the squared loading of one copy of each row."""
        within = np.bincount(groups, squares * shares)
        across = NUMPY.group_sums(basis * (squares * shares**0.5), groups, len(within))
        norm = (copies * squares**2) @ (1 - 2 * leverage) + within @ within
        norm += 2 * (across**2).sum() + (((basis * squares) @ basis.T) ** 2).sum()
        return float(((copies * squares) @ (1 - leverage)) ** 2 / norm)

    return Corrected(loadings, np.array([df(own**2 / copies) for own in loadings]))


def _by_cluster(
    power: float, loadings: Array, fitted: Array, rows: Rows, effects: Effects | None
) -> Corrected:
    """Effects within clusters change nothing, as the loadings are orthogonal to them."""
    codes, count = NUMPY.encode(rows.clusters[0])
    basis = fitted
    if effects is not None:
        basis = np.concatenate([fitted, _dummy_basis(effects, effects.nested_in(rows.clusters))])
    adjusted = np.empty_like(loadings)
    for members in _members(codes):
        _, values, directions = np.linalg.svd(basis[:, members].swapaxes(0, 1), full_matrices=False)
        parts = directions @ loadings.T[members] * _inflation(values**2, power)[..., None]
        adjusted.T[members] = directions.swapaxes(1, 2) @ parts

    def df(own: Array) -> float:
        squares = np.bincount(codes, own**2)
        explained = NUMPY.group_sums(basis * own, codes, count)
        lengths = (explained**2).sum(0)
        norm = squares @ (squares - 2 * lengths) + ((explained @ explained.T) ** 2).sum()
        return float((squares - lengths).sum() ** 2 / norm)

    return Corrected(adjusted, np.array([df(own) for own in adjusted]))


def _inflation(leverage: Array, power: float) -> Array:
    return np.where(1 - leverage > _FITTED, np.maximum(1 - leverage, _FITTED) ** -power, 0.0)


def _members(codes: Array) -> Iterator[Indices]:
    """The rows (clusters, size) of all clusters of one size, for each size."""
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        yield order[starts[sizes == size, None] + np.arange(size)]


def _dummy_basis(effects: Effects, is_swept: list[bool]) -> Array:
    """Orthonormal rows that span the effects of the other factors, net of the swept ones."""
    n = len(effects.factors[0])
    swept = [codes for codes, flag in zip(effects.factors, is_swept, strict=True) if flag]
    others = [k for k, flag in enumerate(is_swept) if not flag]
    count = sum(effects.levels[k] for k in others)
    if not count:
        return np.empty((0, n))
    if count > _MOST_DUMMIES or count * n > _MOST_ENTRIES:
        raise InputError(
            f"The correction for leverage would need {count:,} of the absorbed effects as dummies "
            f"on {n:,} rows, which is too many. Use small=True."
        )
    blocks = [effects.factors[k] == np.arange(effects.levels[k])[:, None] for k in others]
    dummies = np.concatenate(blocks).astype(float)
    if swept:
        Effects(swept, effects.weights).subtract(dummies)
        dummies = dummies[abs(dummies).max(1) > _LEFT]
    if effects.weights is not None:
        dummies *= effects.weights**0.5
    basis, triangle = orthonormalize(dummies)
    return basis[np.diag(triangle) > _LEFT * np.linalg.norm(triangle, axis=0)]
