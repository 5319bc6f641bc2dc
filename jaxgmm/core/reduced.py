"""The criterion for moments that are linear in a vector a, g_t = Σ_i a_i G_it.

One pass over the rows gives the sums of the G_i and their joint long-run covariance. After it
nothing depends on n. The criterion does not change with the length of a.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, diagonal, namespace, transpose
from jaxgmm.core.linalg import apply, inverse_root, orthonormalize, product, quadratic_form
from jaxgmm.core.long_run import LongRun


class Reduced(NamedTuple):
    total: Array  # (..., k, d)
    variance: Array  # (..., k, k, d, d): the covariance of total[i] with total[j]

    def take(self, rows: Array) -> "Reduced":
        """Entries of a batch. A batch of one broadcasts instead."""
        return self if len(self.total) == 1 else Reduced(self.total[rows], self.variance[rows])

    def as_batch(self) -> "Reduced":
        return Reduced(self.total[None], self.variance[None])

    def combine(self, rows: Array) -> "Reduced":
        """The reduction of the combinations Σ_j rows[..., i, j] G_j."""
        (k, d), m = self.total.shape[-2:], rows.shape[-2]
        once = product(rows, self.variance.reshape(*self.variance.shape[:-4], k, -1))
        twice = product(rows[..., None, :, :], once.reshape(*once.shape[:-2], m, k, d * d))
        return Reduced(product(rows, self.total), twice.reshape(*twice.shape[:-1], d, d))

    def values(self, a: Array) -> Array:
        """Q at several points (..., points, k)."""
        k, d = self.total.shape[-2:]
        pairs = (a[..., :, None] * a[..., None, :]).reshape(*a.shape[:-1], k * k)
        omega = pairs @ self.variance.reshape(*self.variance.shape[:-4], k * k, d * d)
        return quadratic_form(omega.reshape(*omega.shape[:-1], d, d), a @ self.total)

    def derivatives(self, a: Array) -> tuple[Array, Array, Array]:
        """Q, its gradient and its Hessian at one point (..., k), in closed form."""
        k, d = self.total.shape[-2:]
        blocks = self.variance.reshape(*self.variance.shape[:-4], k, -1)
        cross = apply(transpose(blocks), a).reshape(*a.shape[:-1], k, d, d)  # of g with each G_j
        total = apply(transpose(self.total), a)
        root = inverse_root((cross * a[..., None, None]).sum(-3))
        whitened = apply(root, total)
        v = apply(transpose(root), whitened)
        gradient = 2 * apply(self.total - apply(cross, v[..., None, :]), v)
        moved = self.total - apply(cross + transpose(cross), v[..., None, :])
        moved = product(moved, transpose(root))
        outer = (v[..., :, None] * v[..., None, :]).reshape(*v.shape[:-1], d * d)
        spread = apply(blocks.reshape(*blocks.shape[:-2], k * k, d * d), outer)
        spread = spread.reshape(*spread.shape[:-1], k, k)
        hessian = 2 * product(moved, transpose(moved)) - spread - transpose(spread)
        return (whitened**2).sum(-1), gradient, hessian

    def pooled_directions(self) -> Array:
        """The stationary directions under one pooled weight, lowest first: LIML's, roughly."""
        xp, k = namespace(self.total), self.total.shape[-2]
        pooled = sum(self.variance[..., i, i, :, :] for i in range(k))
        whitened = product(self.total, transpose(inverse_root(pooled)))
        gram = xp.nan_to_num(product(whitened, transpose(whitened)))
        # A direction that moves no moment would come first, and is no start.
        idle = (abs(diagonal(xp.moveaxis(diagonal(self.variance), -1, -3))).sum(-2) == 0) & (
            diagonal(gram) == 0
        )
        penalty = xp.where(idle, 1 + diagonal(gram).sum(-1, keepdims=True), 0.0)
        return transpose(xp.linalg.eigh(gram + xp.where(np.eye(k) > 0, penalty[..., None], 0.0))[1])


def reduce(columns: Array, long_run: LongRun) -> Reduced:
    """The reduction of G, of shape (k, d, n)."""
    k, d, _ = columns.shape
    gram = long_run.gram(long_run.prepare(columns).reshape(k * d, -1))
    return Reduced(columns.sum(-1), gram.reshape(k, d, k, d).transpose(0, 2, 1, 3))


def reduce_whitened(columns: Array, long_run: LongRun) -> tuple[Reduced, Array]:
    """The reduction of an orthonormal basis of G, and the triangle T that maps a to that basis.

    In these coordinates a scan of directions is even, and no digits are lost when the moments
    at the solution are tiny beside their parts.
    """
    xp, (k, d, n) = namespace(columns), columns.shape
    size = xp.sqrt((columns[-1] ** 2).sum(-1))
    size = xp.where(size > 0, size, 1.0)
    basis, triangle = orthonormalize((columns / size[None, :, None]).reshape(k, d * n), passes=1)
    return reduce(basis.reshape(k, d, n) * size[None, :, None], long_run), triangle
