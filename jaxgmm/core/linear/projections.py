"""Ways to remove controls from series."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, transpose
from jaxgmm.core.backend.linalg import orthonormalize, rescaled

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
        whitener, _ = gram_roots(controls @ transpose(controls), 1.0)
        self.inverse = transpose(whitener) @ whitener

    def remove(self, series: Array) -> Array:
        for _ in range(2):  # the second pass restores the digits that normal equations lose
            series = series - series @ transpose(self.controls) @ self.inverse @ self.controls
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
