"""Leverage, and the corrections for it: HC2, HC3, CR2, CR3, and Imbens and Kolesár's (2016).

An estimate's error is Σ l_t e_t, for its loadings l. The residuals are M e with M = I - H, so each
cluster's loadings are multiplied by a negative power of its block of M. Under errors of equal
variance the variance estimate is then a quadratic form with the matrix Q_gh = l_g' M_gh l_h, and
has Satterthwaite's (tr Q)² / tr Q² degrees of freedom. All of it follows from an orthonormal basis
of the regressors, with no matrix of rows by rows.

CR3 compares the fits without each cluster. No fit is repeated: without the cluster c, the product
of two series' residuals u and v falls by u_c' M_cc⁻¹ v_c.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import NUMPY, Array, Indices, namespace
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.covariance import LongRun, Rows
from jaxgmm.core.covariance.interface import variances_by_row
from jaxgmm.core.errors import InputError
from jaxgmm.core.linear.effects import Effects
from jaxgmm.core.linear.equation import LinearMoments
from jaxgmm.core.linear.regression import gram_roots

_POWERS = {"hc2": 0.5, "hc3": 1.0, "cr2": 0.5}
_FITTED = 1e-10  # with less of M left, a row or a direction is fitted exactly, and has no residual
_LEFT = 1e-9  # a dummy with no larger value once other effects are removed is spanned by them
_MOST_DUMMIES = 2000
_MOST_DUMMY_ENTRIES = 1e8
_NOISE_DRAWS = 16

_NEGLIGIBLE_SINGULAR_VALUE = 1e-8  # of the largest singular value
_FAINT_EXPOSURE = 0.1  # of the share of pure noise that lies along an exposure


class Hat(NamedTuple):
    """H: the projection on some orthonormal rows, plus that on the dummies of any groups."""

    basis: Array  # (..., k, n), orthogonal to those dummies
    groups: Array | None = None  # (n,)
    shares: Array | float = 0.0  # of each row, in its group's weight
    copies: Array | float = 1.0  # of each row

    @property
    def leverage(self) -> Array:
        """(..., n): of one copy of each row."""
        return (self.shares + (self.basis**2).sum(-2)) / self.copies

    def df(self, squares: Array) -> Array:
        """Of an estimate's variance, from the squared loading (n,) of one copy of each row."""
        basis, groups, shares, copies = self
        leverage = self.leverage
        norm = (copies * squares**2) @ (1 - 2 * leverage)
        norm += (((basis * squares[None]) @ basis.T) ** 2).sum()
        if groups is not None:
            within = np.bincount(groups, squares * shares)
            across = NUMPY.group_sums(basis * (squares * shares**0.5), groups, len(within))
            norm += within @ within + 2 * (across**2).sum()
        return ((copies * squares) @ (1 - leverage)) ** 2 / norm


def inflation(leverage: Array, power: float = 0.5) -> Array:
    """The factor on a residual. One that is fitted exactly gets zero."""
    return np.where(1 - leverage > _FITTED, np.maximum(1 - leverage, _FITTED) ** -power, 0.0)


class Corrected(NamedTuple):
    influence: Array  # (p, n)
    df: Array | int  # (p,), or one for all
    is_lost: Array | bool = False  # (p,): which estimates do not exist without some cluster


def corrected(
    kind: str,
    linear: LinearMoments,
    theta: Array,
    loadings: Array,
    rows: Rows,
    effects: Effects | None,
) -> Corrected:
    """For the 2SLS estimate θ, whose error is `loadings` (p, n) times the errors."""
    residual = linear.residual(theta)
    if kind == "cr3":
        return _cluster_jackknife(linear, residual, rows, effects)
    correct = _by_cluster if rows.clusters else _by_row
    adjusted, df = correct(_POWERS[kind], loadings, linear.fitted_basis, rows, effects)
    return Corrected(adjusted * residual, df)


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
    found = [np.trace(long_run.product_variance(residuals, own[None])) for own in loadings]
    return np.array(found) / _NOISE_DRAWS / variances_by_row(loadings, long_run)


def _by_row(
    power: float, loadings: Array, fitted: Array, rows: Rows, effects: Effects | None
) -> tuple[Array, Array]:
    """The groups are those of the largest factor, and the basis spans all else."""
    hat = Hat(fitted, copies=rows.copies)
    if effects is not None:
        is_first = [k == 0 for k in range(len(effects.factors))]
        basis = np.concatenate([fitted, _dummy_basis(effects, is_first)])
        groups = effects.factors[0]
        weights = np.ones(rows.n) if rows.weights is None else rows.weights
        hat = Hat(basis, groups, weights / np.bincount(groups, weights)[groups], rows.copies)
    loadings = loadings * inflation(hat.leverage, power)
    return loadings, np.array([hat.df(own**2 / rows.copies) for own in loadings])


def _by_cluster(
    power: float, loadings: Array, fitted: Array, rows: Rows, effects: Effects | None
) -> tuple[Array, Array]:
    codes, count = NUMPY.encode(rows.clusters[0])
    basis = _with_effects(fitted, rows, effects)
    adjusted = _by_blocks(loadings, basis, codes, partial(inflation, power=power))

    def df(own: Array) -> float:
        squares = np.bincount(codes, own**2)
        explained = NUMPY.group_sums(basis * own, codes, count)
        lengths = (explained**2).sum(0)
        norm = squares @ (squares - 2 * lengths) + ((explained @ explained.T) ** 2).sum()
        return float((squares - lengths).sum() ** 2 / norm)

    return adjusted, np.array([df(own) for own in adjusted])


def _cluster_jackknife(
    linear: LinearMoments, residual: Array, rows: Rows, effects: Effects | None
) -> Corrected:
    """Each cluster's influence adds up to the estimate less that without it, with both stages."""
    codes, count = NUMPY.encode(rows.clusters[0])
    c = linear.controls
    controls = _with_effects(linear.instruments[:c], rows, effects)
    net = np.concatenate([-linear.variables[c:-1], residual[None]])  # regressors, then the residual

    def products_without(series: Array, basis: Array) -> tuple[Array, Array]:
        """M_cc⁻¹ times residuals on a basis, and their products (clusters, m, m + 1) without c."""
        inflated = _by_blocks(series, basis, codes, partial(inflation, power=1.0))
        lost = NUMPY.group_sums(series[:-1, None] * inflated, codes, count)
        return inflated, series[:-1] @ series.T - lost.transpose(2, 0, 1)

    inflated, explained = products_without(net, controls)
    excluded = linear.instruments[c:]
    fitted = net @ excluded.T
    explained -= products_without(net - fitted @ excluded, np.concatenate([controls, excluded]))[1]
    least = _FITTED * (fitted[:-1] ** 2).sum()
    exists = (np.linalg.eigvalsh(explained[..., :-1]) > least).all(1)
    moves = np.zeros((count, len(net) - 1))
    moves[exists] = np.linalg.solve(explained[exists, :, :-1], explained[exists, :, -1:])[..., 0]

    # The estimates follow from their moves along the orthonormal controls and regressors.
    to_theta = np.linalg.inv(linear.triangle[:-1, :-1])
    left = inflated[-1] - (moves[codes].T * inflated[:-1]).sum(0)
    spread = -(moves / np.bincount(codes)[:, None])[codes].T
    influence = to_theta @ np.concatenate([controls[:c] * left, spread])
    loadings = to_theta[:, :c] @ controls[:c]
    alone = _by_blocks(loadings, controls, codes, lambda leverage: 1.0 * (inflation(leverage) == 0))
    is_lost = (alone**2).sum(1) > _FITTED * (to_theta**2).sum(1)
    return Corrected(influence * (1 - 1 / count) ** 0.5, count - 1, is_lost | ~exists.all())


def _with_effects(basis: Array, rows: Rows, effects: Effects | None) -> Array:
    """Effects within clusters change nothing, as every series is orthogonal to them."""
    if effects is None:
        return basis
    return np.concatenate([basis, _dummy_basis(effects, effects.nested_in(rows.clusters))])


def _by_blocks(
    series: Array, basis: Array, codes: Array, function: Callable[[Array], Array]
) -> Array:
    """Each cluster's part of series (k, n), times a function of its block of the basis's H."""
    at_zero = function(np.zeros(()))
    result = at_zero * series
    for members in _members(codes) if len(basis) else ():
        _, values, directions = np.linalg.svd(basis[:, members].swapaxes(0, 1), full_matrices=False)
        parts = directions @ series.T[members] * (function(values**2) - at_zero)[..., None]
        result.T[members] += directions.swapaxes(1, 2) @ parts
    return result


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
    if count > _MOST_DUMMIES or count * n > _MOST_DUMMY_ENTRIES:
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


class Refinement(NamedTuple):
    leverage: Array  # (periods,)
    df: Array


def refinement(regressors: Array, column: int) -> Refinement:
    """HC2 in R (periods, regressors): each period's leverage, and one coefficient's df."""
    xp = namespace(regressors)
    basis, values, directions = xp.linalg.svd(regressors, full_matrices=False)
    kept = values > _NEGLIGIBLE_SINGULAR_VALUE * values[0]
    hat = Hat(xp.where(kept[None], basis, 0.0).T)
    loadings = (directions[:, column] / xp.where(kept, values, 1.0)) @ hat.basis
    return Refinement(hat.leverage, hat.df(loadings**2 / (1 - hat.leverage)))


def without_faint(slopes: Array, projected: Array, gram: Array, units: float) -> Array:
    """R for `refinement`, less the combinations of the regressors that are all but zero in it.

    In a balanced panel, two exposures or two states make R's columns exactly collinear. One missing
    row ends that, and its period would then have a direction to itself, with a leverage near one.
    `projected` (periods, regressors) has the regressors' coordinates along the exposure, and `gram`
    their products in all rows. Of pure noise, those coordinates catch one part in `units`.
    """
    whitener, _ = gram_roots(gram, np.diag(gram))
    whitener = whitener[whitener.any(1)]
    shares, axes = np.linalg.eigh(whitener @ projected.T @ projected @ whitener.T)
    faint = whitener.T @ axes[:, shares < _FAINT_EXPOSURE * shares[-1] / units]
    basis, _ = np.linalg.qr(faint)
    return slopes - slopes @ basis @ basis.T
