"""The criterion for moments that are linear in a vector a, g_t = Σ_i a_i G_it.

One pass over the rows gives the sums of the G_i and their joint long-run covariance. After it
nothing depends on n. The criterion does not change with the length of a.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, namespace, transpose
from jaxgmm.core.backend.linalg import apply, inverse_root, product, quadratic_form
from jaxgmm.core.backend.shared import SPAN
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

    def derivatives(self, a: Array, root: Array = None) -> tuple[Array, Array, Array]:
        """Q, its gradient and its Hessian at one point (..., k). `root` is V's, if it is known."""
        k, d = self.total.shape[-2:]
        blocks = self.variance.reshape(*self.variance.shape[:-4], k, -1)
        cross = apply(transpose(blocks), a).reshape(*a.shape[:-1], k, d, d)  # of g with each G_j
        total = apply(transpose(self.total), a)
        if root is None:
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
    """The reduction of G, of shape (..., k, d, n)."""
    xp, (*batch, k, d, n) = namespace(columns), columns.shape
    gram = long_run.gram(long_run.prepare(columns).reshape(*batch, k * d, -1))
    total = (columns.reshape(-1, n) @ xp.ones(n)).reshape(*batch, k, d)
    return Reduced(total, gram.reshape(*batch, k, d, k, d).swapaxes(-3, -2))


class _Pass(NamedTuple):
    reduced: Reduced  # of the columns as rotated so far
    forward: Array  # from the given columns to orthogonal ones
    backward: Array
    last: Array  # the part of `forward` that `reduced` still lacks
    pivots: Array  # the orthogonal columns' squared lengths; zero for a dependent one
    given: Array  # each given column's squared size in each moment
    precise: Array
    number: Array


def reduce_whitened(
    columns: Array | Callable[[Array], Array], long_run: LongRun, theta: Array = None
) -> tuple[Reduced, Array]:
    """The reduction of an orthonormal basis of G, and the triangle T that maps a to that basis.

    In these coordinates a scan of directions is even. Where the columns are nearly dependent, as
    when the moments at the solution are tiny beside their parts, a reduction has lost digits. The
    columns are then rotated and reduced again. Traced columns are given as a function of `theta`,
    which is called inside that loop: XLA then cannot fuse them with whatever made the data, which
    is much slower.
    """
    xp = jax.numpy if callable(columns) else namespace(columns)
    *batch, k, d, _ = shape = (
        jax.eval_shape(columns, theta) if callable(columns) else columns
    ).shape

    def once(state: _Pass) -> _Pass:
        # The `where` changes nothing, except that XLA cannot hoist the columns out of the loop.
        rotated = columns(xp.where(state.number < 0, 0.0, theta)) if callable(columns) else columns
        if xp is not np or state.number:
            rotated = (state.forward @ rotated.reshape(*batch, k, -1)).reshape(shape)
        reduced = reduce(rotated, long_run)
        sums = reduced.total[..., :, None, :] * reduced.total[..., None, :, :]
        squares = diagonal(reduced.variance) + sums / long_run.count
        given = xp.where(
            state.number == 0, abs(transpose(squares.diagonal(0, -3, -2))), state.given
        )
        weights = 1 / xp.where(given[..., -1:, :] > 0, given[..., -1:, :], 1.0)
        metric = apply(squares, weights)
        lengths = abs(diagonal(metric))
        lost = lengths <= SPAN**2 * (given * weights).sum(-1)
        down, up, pivots = _eliminate(metric, xp.where(lost, np.inf, 1e-12 * lengths))
        precise = ~(~lost & (pivots < 1e-3 * lengths)).any()
        both = product(down, state.forward), product(state.backward, up)
        pivots = xp.where(lost, 0.0, pivots)
        return _Pass(reduced, *both, down, pivots, given, precise, state.number + 1)

    blank = Reduced(xp.zeros((*batch, k, d)), xp.zeros((*batch, k, k, d, d)))
    identity, flags = xp.eye(k), (xp.zeros((), bool), xp.zeros((), int))
    state = _Pass(blank, identity, identity, identity, xp.zeros(k), blank.total, *flags)
    state = backend_of(xp.zeros(())).while_loop(lambda s: ~s.precise & (s.number < 4), once, state)
    lengths = xp.sqrt(state.pivots)[..., None]
    rows = xp.where(lengths == 0, 0.0, state.last / lengths)
    return state.reduced.combine(rows), lengths * transpose(state.backward)


def _eliminate(metric: Array, floor: Array) -> tuple[Array, Array, Array]:
    """L⁻¹, L and |D| for metric = L D L'. A pivot under its floor eliminates nothing."""
    xp, size = namespace(metric), metric.shape[-1]
    down = up = identity = xp.broadcast_to(np.eye(size), metric.shape)
    for j in range(size - 1):
        row, pivot = slice(j, j + 1), metric[..., j, j, None]
        usable = (abs(pivot) > floor[..., row]) & (np.arange(size) > j)
        ratios = xp.where(usable, metric[..., j] / pivot, 0.0)[..., None]
        metric, down = metric - ratios * metric[..., row, :], down - ratios * down[..., row, :]
        up = up + ratios * identity[..., row, :]
    return down, up, abs(diagonal(metric))
