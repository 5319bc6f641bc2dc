"""Moments that are linear in a vector a, g_t = Σ_i a_i G_it, reduced to their sums.

One pass over the rows gives the sums of the k columns G_i and their joint long-run covariance.
After it nothing depends on n. Q does not change with the length of a.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, namespace, transpose
from jaxgmm.core.backend.arrays import outer
from jaxgmm.core.backend.linalg import apply, inverse_root, product, quadratic_form
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.solvers.solution import Derivatives


class Reduction(NamedTuple):
    total: Array  # (..., k, d)
    variance: Array  # (..., k, k, d, d): the covariance of total[i] with total[j]

    @classmethod
    def of(cls, columns: Array, long_run: LongRun) -> "Reduction":
        """From G, (..., k, d, n)."""
        *batch, k, d, n = columns.shape
        columns = backend_of(columns).stored(columns)
        gram = long_run.gram(long_run.prepare(columns).reshape(*batch, k * d, -1))
        # A matrix product is the faster way to sum, in XLA and in BLAS.
        total = columns.reshape(-1, n) @ namespace(columns).ones(n)
        return cls.from_gram(total.reshape(*batch, k, d), gram)

    @classmethod
    def from_gram(cls, total: Array, gram: Array) -> "Reduction":
        *batch, k, d = total.shape
        return cls(total, gram.reshape(*batch, k, d, k, d).swapaxes(-3, -2))

    def take(self, rows: Array | slice) -> "Reduction":
        """Entries of a batch. A batch of one broadcasts instead."""
        return self if len(self.total) == 1 else Reduction(self.total[rows], self.variance[rows])

    def as_batch(self) -> "Reduction":
        return Reduction(self.total[None], self.variance[None])

    def combine(self, weights: Array) -> "Reduction":
        """The reduction of the m combinations Σ_j weights[..., i, j] G_j."""
        k, d = self.total.shape[-2:]
        m = weights.shape[-2]
        once = product(weights, self._by_first_column)
        twice = product(weights[..., None, :, :], once.reshape(*once.shape[:-2], m, k, d * d))
        return Reduction(product(weights, self.total), twice.reshape(*twice.shape[:-1], d, d))

    def variances(self, a: Array) -> Array:
        """V (..., points, d, d) at several points (..., points, k)."""
        k, d = self.total.shape[-2:]
        flat = outer(a).reshape(*a.shape[:-1], k * k) @ self._by_pair
        return flat.reshape(*flat.shape[:-1], d, d)

    def values(self, a: Array) -> Array:
        """Q at several points (..., points, k)."""
        return quadratic_form(self.variances(a), a @ self.total)

    def cross(self, a: Array) -> Array:
        """The covariance (..., k, d, d) of the moments at one point (..., k) with each column."""
        k, d = self.total.shape[-2:]
        return apply(transpose(self._by_first_column), a).reshape(*a.shape[:-1], k, d, d)

    def traces(self, weight: Array) -> Array:
        """tr(W V_ij), (..., k, k), for a symmetric W (..., d, d)."""
        k = self.total.shape[-2]
        flat = apply(self._by_pair, weight.reshape(*weight.shape[:-2], -1))
        return flat.reshape(*flat.shape[:-1], k, k)

    def derivatives(self, a: Array, root: Array | None = None) -> Derivatives:
        """Of Q in a, at one point (..., k) for each reduction. `root` is V's, if it is known."""
        cross = self.cross(a)
        if root is None:
            root = inverse_root((cross * a[..., None, None]).sum(-3))
        whitened = apply(root, apply(transpose(self.total), a))
        v = apply(transpose(root), whitened)  # V⁻¹S
        gradient = 2 * apply(self.total - apply(cross, v[..., None, :]), v)

        moved = self.total - apply(cross + transpose(cross), v[..., None, :])
        moved = product(moved, transpose(root))
        spread = self.traces(outer(v))
        hessian = 2 * product(moved, transpose(moved)) - spread - transpose(spread)
        return Derivatives((whitened**2).sum(-1), gradient, hessian)

    def pooled_directions(self) -> Array:
        """The stationary directions under one pooled weight, lowest first: LIML's, roughly."""
        xp = namespace(self.total)
        own = xp.moveaxis(self.variance.diagonal(0, -4, -3), -1, -3)  # (..., k, d, d)
        whitened = product(self.total, transpose(inverse_root(own.sum(-3))))
        gram = xp.nan_to_num(product(whitened, transpose(whitened)))
        # A direction that moves no moment would come first, and is no start.
        idle = (xp.abs(diagonal(own)).sum(-1) == 0) & (diagonal(gram) == 0)
        penalty = xp.where(idle, 1 + diagonal(gram).sum(-1, keepdims=True), 0.0)
        identity = xp.broadcast_to(np.eye(gram.shape[-1]), gram.shape)
        return transpose(xp.linalg.eigh(gram + identity * penalty[..., None])[1])

    @property
    def _by_first_column(self) -> Array:
        """The variance as (..., k, k d d)."""
        return self.variance.reshape(*self.variance.shape[:-3], -1)

    @property
    def _by_pair(self) -> Array:
        """The variance as (..., k k, d d)."""
        d = self.total.shape[-1]
        return self.variance.reshape(*self.variance.shape[:-4], -1, d * d)
