"""The one regression: OLS or 2SLS, for a batch of samples, on NumPy or JAX arrays.

A `Projection` removes the controls, and `regress` does the rest. It uses nothing but inner
products. So its series may be rows of data, or their coordinates in any orthonormal basis. `iv` and
panel projections pass coordinates, which cost nothing in n. Time series and switchbacks pass rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, namespace, transpose
from jaxgmm.core.backend.linalg import least_squares_map, orthonormalize, rescaled, solve_triangle

VANISHED = 1e-20  # a series with less than this share of its sum of squares left is rounding error
_COLLINEAR = 1e-12  # so is an eigenvalue of a correlation matrix below this


class Projection(ABC):
    @abstractmethod
    def remove(self, series: Array) -> Array:
        """The residuals of series (..., k, n) on the controls."""

    def remove_each(self, blocks: Sequence[Array]) -> list[Array]:
        return [self.remove(block) for block in blocks]


class NoControls(Projection):
    def remove(self, series: Array) -> Array:
        return series


class Span(Projection):
    """Controls (..., c, n) through an orthonormal basis: the way for one sample, used often."""

    def __init__(self, controls: Array) -> None:
        self.basis = orthonormalize(controls)[0]

    def remove(self, series: Array) -> Array:
        if not self.basis.size:
            return series
        return series - series @ transpose(self.basis) @ self.basis


class WithinGroups(Projection):
    """Controls (..., c, n) and each group's dummy, in rows scaled by `roots` (..., 1, n).

    It works on traced series too, for which `Effects` does not.
    """

    def __init__(self, controls: Array, codes: Array, roots: Array) -> None:
        self._codes = codes
        self._count = int(codes.max()) + 1
        roots = np.broadcast_to(roots, (*roots.shape[:-1], len(codes)))
        self._dummies = roots / np.sqrt(self._group_totals(roots**2))
        within = self._within(controls)
        varies = (within**2).sum(-1) > VANISHED * (controls**2).sum(-1)
        self._span = Span(within * varies[..., None])

    def remove(self, series: Array) -> Array:
        return self._span.remove(self._within(series))

    def _within(self, series: Array) -> Array:
        if not series.size:
            return series
        return series - self._dummies * self._group_totals(self._dummies * series)

    def _group_totals(self, series: Array) -> Array:
        return backend_of(series).group_sums(series, self._codes, self._count)[..., self._codes]


class CrossProducts(Projection):
    """Controls (..., c, n) through their cross-products: the way for a batch of samples.

    The controls should have about unit length, and may be collinear.
    """

    def __init__(self, controls: Array) -> None:
        self.controls = controls
        self._whitener, _ = gram_roots(controls @ transpose(controls), 1.0)
        self._inverse = transpose(self._whitener) @ self._whitener

    @property
    def basis(self) -> Array:
        return self._whitener @ self.controls

    def remove(self, series: Array) -> Array:
        for _ in range(2):  # the second pass restores the digits that normal equations lose
            series = series - series @ transpose(self.controls) @ self._inverse @ self.controls
        return series

    def remove_each(self, blocks: Sequence[Array]) -> list[Array]:
        """Together, since a pass over the controls costs the same for one series as for a few."""
        ends = np.cumsum([block.shape[-2] for block in blocks[:-1]])
        return list(np.split(self.remove(np.concatenate(blocks, -2)), ends, -2))


def gram_roots(gram: Array, former_squares: Array | float) -> tuple[Array, Array]:
    """For series X with the Gram matrix (..., k, k): W and C, with W X orthonormal and X = C W X.

    W has a row of zeros for each dependence among the series. A series counts as zero if it has
    vanished beside its `former_squares`.
    """
    squares = diagonal(gram)
    lengths = np.where(squares > VANISHED * former_squares, np.sqrt(squares), 0.0)
    scale = np.where(lengths > 0, 1 / lengths, 0.0)
    eigenvalues, axes = np.linalg.eigh(rescaled(gram, scale))
    roots = np.where(eigenvalues > _COLLINEAR, np.sqrt(eigenvalues), 0.0)[..., None, :]
    whitener = axes * scale[..., None] * np.where(roots > 0, 1 / roots, 0.0)
    return transpose(whitener), axes * lengths[..., None] * roots


_NO_CONTROLS = NoControls()


class LinearFit(NamedTuple):
    """Every series is net of the controls. Without instruments, the regressors serve as those."""

    estimate: Array  # (..., m)
    bread: Array  # (..., m, d): the estimate is bread @ instruments @ outcome
    instruments: Array  # (..., d, n), orthonormal
    regressors: Array  # (..., m, n)
    residual: Array  # (..., n)
    # The triangles of `orthonormalize`. A diagonal entry is the length that a series has left
    # beyond the earlier ones, so a small one shows where a regression fails.
    instrument_triangle: Array  # (..., d, d)
    fitted_triangle: Array  # (..., m, m): of the regressors' first-stage fits

    @property
    def influence(self) -> Array:
        """(..., m, n): each row's contribution to the estimate's error."""
        return (self.bread @ self.instruments) * self.residual[..., None, :]


def regress(
    outcome: Array,
    regressors: Array,
    *,
    instruments: Array | None = None,
    controls: Projection = _NO_CONTROLS,
    basis_of: Callable[[Array], tuple[Array, Array]] = orthonormalize,
) -> LinearFit:
    """The outcome (..., n) on regressors (..., m, n), by instruments (..., d, n) if given.

    A regressor that earlier ones explain gets a zero coefficient.
    """
    if instruments is None:
        y, x = controls.remove_each([outcome[..., None, :], regressors])
        basis, triangle = basis_of(x)
        xp = namespace(triangle)
        bread = solve_triangle(triangle, xp.broadcast_to(xp.eye(x.shape[-2]), triangle.shape))
        fitted_triangle = triangle
    else:
        y, x, z = controls.remove_each([outcome[..., None, :], regressors, instruments])
        basis, triangle = basis_of(z)
        bread, fitted_triangle = least_squares_map(x @ transpose(basis))
    estimate = (bread @ (basis @ transpose(y)))[..., 0]
    residual = (y - estimate[..., None, :] @ x)[..., 0, :]
    return LinearFit(estimate, bread, basis, x, residual, triangle, fitted_triangle)


def cholesky_basis(rows: Array) -> tuple[Array, Array]:
    """A `basis_of` for compiled loops over long series, where Gram-Schmidt is slow.

    It loses the digits of the rows' squared condition number, and is NaN if they are collinear. A
    row of zeros is left out.
    """
    backend = backend_of(rows)
    xp = backend.xp
    gram = rows @ transpose(rows)
    absent = xp.broadcast_to(np.eye(rows.shape[-2]), gram.shape) * (diagonal(gram) == 0)[..., None]
    factor = backend.cholesky(gram + absent)
    return backend.invert_lower(factor) @ rows, transpose(factor) - absent


class Coordinates:
    """From the Gram matrix of k series, of which the last is an outcome.

    The other series get an orthonormal basis. What it leaves of the outcome is one more axis, on
    which the outcome is at 1. So a residual keeps its digits however small it is, and only the
    outcome's own length is not kept.
    """

    def __init__(self, gram: Array, former_squares: Array) -> None:
        self.squares = np.diag(gram)
        whitener, loadings = gram_roots(gram[:-1, :-1], former_squares[:-1])
        explained = whitener @ gram[:-1, -1]

        self.vectors = np.eye(len(gram))  # (k, k): a row for each series
        self.vectors[:-1, :-1] = loadings
        self.vectors[-1, :-1] = explained
        self._axes = np.eye(len(gram))  # each as a combination of the series
        self._axes[:-1, :-1] = whitener
        self._axes[-1, :-1] = -explained @ whitener

    def combinations(self, vectors: Array) -> Array:
        """Back from vectors (..., k) to the series' weights in them."""
        return vectors @ self._axes
