"""The one regression, and the one check of its rank.

A `Projection` removes the controls, and `regress` does the rest: OLS or 2SLS, for a batch of
samples, on NumPy or JAX arrays. It uses nothing but inner products. So its series may be rows of
data, or their coordinates in any orthonormal basis. `iv` and panel projections pass coordinates,
which cost nothing in n. Time series and switchbacks pass rows.

A fit keeps its triangles, whose diagonals hold the length of each series beyond the earlier ones.
`is_explained` compares that with a floor. `dependences` also says which of the earlier series do
the explaining, and allows for the rounding errors that each of those passes on.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import NUMPY, Array, Indices, backend_of, diagonal, namespace, transpose
from jaxgmm.core.backend.arrays import SPAN
from jaxgmm.core.backend.linalg import least_squares_map, orthonormalize, rescaled, solve_triangle

VANISHED = 1e-20  # a series with less than this share of its sum of squares left is rounding error
_COLLINEAR_EIGENVALUE = 1e-12  # so is an eigenvalue of a correlation matrix below this

_SINGLE = 2.4e-7  # of a value: a few roundings to 32 bits
_ROWS_FOR_PRECISION = 256  # rows, evenly spread, that tell how a series was stored
_SHORT_FRACTION = 256  # multiples of one over this, such as 1990.25, were most likely never rounded
_CONTRIBUTES = 1e-6  # a smaller share of a dependent series is rounding, and names no culprit
_ABOVE_NOISE = 10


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
    roots = np.where(eigenvalues > _COLLINEAR_EIGENVALUE, np.sqrt(eigenvalues), 0.0)[..., None, :]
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


# Rank


class RoundingErrors(NamedTuple):
    """For each series, about the length of its error."""

    computed: Array  # from our own arithmetic
    stored: Array  # from single precision
    # A series that was computed in double precision shares the error of its sources, as a power of
    # a rounded year does. So their error in storage cannot be why it is nearly explained.
    is_double: Array

    @classmethod
    def of(cls, series: Array, computed: Array) -> "RoundingErrors":
        """For the series (k, n) as the user gave them."""
        sample = series[:, :: max(series.shape[1] // _ROWS_FOR_PRECISION, 1)]
        is_double = (sample.astype(np.float32) != sample).any(1)
        is_single = ~is_double & (sample * _SHORT_FRACTION % 1 != 0).any(1)
        lengths = np.sqrt((sample**2).mean(1) * series.shape[1])
        return cls(computed, np.where(is_single, _SINGLE * lengths, 0.0), is_double)

    @classmethod
    def none(cls, count: int) -> "RoundingErrors":
        return cls(np.zeros(count), np.zeros(count), np.ones(count, bool))

    def take(self, indices: Indices) -> "RoundingErrors":
        return RoundingErrors(*(part[indices] for part in self))


class Dependence(NamedTuple):
    position: int
    sources: list[int]  # the earlier series that explain it


def is_explained(triangle: Array, floors: Array) -> Array:
    """Which series (..., k) have no more than such a length left. One that is NaN has none."""
    return ~(namespace(triangle).abs(diagonal(triangle)) > floors)


def are_independent(triangle: Array, noise: RoundingErrors) -> bool:
    """Clearly so, which spares `dependences` its loop."""
    if is_explained(triangle, 4 * SPAN * np.linalg.norm(triangle, axis=0)).any():
        return False
    errors = noise.computed + noise.stored
    return not errors.any() or bool((np.abs(NUMPY.invert_lower(triangle.T)) @ errors < 1 / 2).all())


def dependences(
    vectors: Array, noise: RoundingErrors | None = None, tolerance: float = 2 * SPAN
) -> Iterator[Dependence]:
    """Of series in coordinates (k, m). One that is explained is left out of all that follows.

    A series is explained if less than `tolerance` of its length is left, beyond the errors.
    """
    noise = noise or RoundingErrors.none(len(vectors))
    lengths = np.linalg.norm(vectors, axis=1)
    basis = np.zeros_like(vectors)
    inverse = np.zeros((len(vectors), len(vectors)))  # basis = inverse @ vectors
    for k, vector in enumerate(vectors):
        loadings = basis[:k] @ vector
        loadings += basis[:k] @ (vector - loadings @ basis[:k])
        remainder = vector - loadings @ basis[:k]
        combination = np.append(-loadings @ inverse[:k, :k], 1.0)
        errors = noise.computed if noise.is_double[k] else noise.computed + noise.stored
        floor = tolerance * lengths[k] + abs(combination) @ errors[: k + 1]
        left = np.linalg.norm(remainder)
        if left > floor:
            basis[k] = remainder / left
            inverse[k, : k + 1] = combination / left
            continue
        least = max(_CONTRIBUTES * lengths[k], _ABOVE_NOISE * left)
        yield Dependence(k, np.flatnonzero(abs(combination[:-1]) * lengths[:k] > least).tolist())


def dependent_rows(triangle: Array, tolerance: float = 2 * SPAN) -> list[int]:
    """The first series that the earlier ones explain, preceded by those that explain it."""
    if not is_explained(triangle, tolerance * np.linalg.norm(triangle, axis=0)).any():
        return []
    first = next(dependences(triangle.T, tolerance=tolerance), None)
    return [] if first is None else [*first.sources, first.position]


def typical_size(series: Array) -> float:
    """The largest of a few values of a series (n,), or one if those are all zero."""
    return float(np.abs(series[:: max(len(series) // _ROWS_FOR_PRECISION, 1)]).max() or 1.0)


def identity_among(vectors: Array, dropped: Indices, sizes: Array) -> Array:
    """Weights (k,) under which series in coordinates (k, m) sum to zero, since some are dependent.

    Each dropped series enters with its own odd weight over its size, so that none can cancel.
    """
    weights = np.zeros(len(vectors))
    weights[dropped] = np.random.default_rng(0).uniform(1, 2, len(dropped)) / sizes
    kept = np.delete(np.arange(len(vectors)), dropped)
    weights[kept] = -least_squares_map(vectors[kept])[0] @ (weights @ vectors)
    return weights
