"""Moments that are linear in a vector a, g_t = Σ_i a_i G_it, reduced to their sums.

One pass over the rows gives the sums of the k columns G_i and their joint long-run covariance.
After it nothing depends on n. Q does not change with the length of a.

`whiten` gives the reduction of an orthonormal basis of the columns, in which a scan of directions
is even. Where the columns are nearly dependent, as when the moments at the solution are tiny beside
their parts, a reduction has lost digits. The columns are then rotated and reduced again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import JAX, Array, Backend, backend_of, diagonal, namespace, transpose
from jaxgmm.core.backend.arrays import SPAN, outer
from jaxgmm.core.backend.linalg import apply, inverse_root, product, quadratic_form
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.solvers.solution import Derivatives

_MOST_PASSES = 4  # each gains about eight digits
# Shares of a column's squared length that are left once the earlier columns are removed.
_PRECISE = 1e-3  # above this, a pass has lost at most three digits
_NOISE = 1e-12  # below this, the remainder is too rough to remove from later columns


class Reduction(NamedTuple):
    total: Array  # (..., k, d)
    variance: Array  # (..., k, k, d, d): the covariance of total[i] with total[j]

    @classmethod
    def of(cls, columns: Array, long_run: LongRun) -> "Reduction":
        """From G, (..., k, d, n)."""
        *batch, k, d, n = columns.shape
        columns = backend_of(columns).stored(columns)
        gram = long_run.gram(long_run.preparation(columns).reshape(*batch, k * d, -1))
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


class Whitened(NamedTuple):
    reduction: Reduction  # of the basis
    triangle: Array  # (..., k, k): takes a to that basis


class _Pass(NamedTuple):
    reduction: Reduction  # of the columns as rotated so far
    forward: Array  # from the given columns to orthogonal ones
    backward: Array
    pending: Array  # the part of `forward` that `reduction` still lacks
    pivots: Array  # the orthogonal columns' squared lengths; zero for a dependent one
    given: Array  # (..., k, d): each given column's squared size in each moment
    is_precise: Array
    number: Array


def whiten(columns: Array, long_run: LongRun) -> Whitened:
    """For G (..., k, d, n)."""
    backend = backend_of(columns)

    def in_pass(state: _Pass) -> Array:
        if backend.surely(state.number == 0):
            return columns
        return (state.forward @ columns.reshape(*columns.shape[:-2], -1)).reshape(columns.shape)

    return _whiten(backend, in_pass, columns.shape[:-1], long_run)


def whiten_combined(
    combined: Callable[[Array], Array], shape: tuple[int, int], long_run: LongRun
) -> Whitened:
    """For G (k, d, n), as a JAX function that gives any combinations (k, k) of its columns."""
    return _whiten(JAX, lambda state: combined(state.forward), shape, long_run)


def _whiten(
    backend: Backend, in_pass: Callable[[_Pass], Array], shape: tuple[int, ...], long_run: LongRun
) -> Whitened:
    xp = backend.xp
    *batch, k, d = shape

    def one_pass(state: _Pass) -> _Pass:
        return _after(state, Reduction.of(in_pass(state), long_run), long_run.n)

    def running(state: _Pass) -> Array:
        return ~state.is_precise & (state.number < _MOST_PASSES)

    identity = xp.broadcast_to(xp.eye(k), (*batch, k, k))
    start = _Pass(
        reduction=Reduction(xp.zeros((*batch, k, d)), xp.zeros((*batch, k, k, d, d))),
        forward=identity,
        backward=identity,
        pending=identity,
        pivots=xp.zeros((*batch, k)),
        given=xp.zeros((*batch, k, d)),
        is_precise=xp.zeros((), bool),
        number=xp.zeros((), int),
    )
    end = backend.while_loop(running, one_pass, start)
    lengths = xp.sqrt(end.pivots)[..., None]
    to_basis = xp.where(lengths == 0, 0.0, end.pending / lengths)
    return Whitened(end.reduction.combine(to_basis), lengths * transpose(end.backward))


def _after(state: _Pass, reduction: Reduction, n: int) -> _Pass:
    """Find the rotation that makes the columns of this pass orthogonal."""
    xp = namespace(reduction.total)
    # Adding the mean's square keeps a constant column from vanishing under a centred covariance.
    means = reduction.total[..., :, None, :] * reduction.total[..., None, :, :] / n
    squares = diagonal(reduction.variance) + means  # (..., k, k, d)
    sizes = xp.abs(transpose(squares.diagonal(0, -3, -2)))
    given = xp.where(state.number == 0, sizes, state.given)
    # Each moment counts by its size in the last column, so that its units do not matter.
    weights = 1 / xp.where(given[..., -1:, :] > 0, given[..., -1:, :], 1.0)
    metric = apply(squares, weights)

    lengths = xp.abs(diagonal(metric))
    lost = lengths <= SPAN**2 * (given * weights).sum(-1)
    down, up, pivots = _eliminate(metric, xp.where(lost, np.inf, _NOISE * lengths))
    return _Pass(
        reduction=reduction,
        forward=product(down, state.forward),
        backward=product(state.backward, up),
        pending=down,
        pivots=xp.where(lost, 0.0, pivots),
        given=given,
        is_precise=~(~lost & (pivots < _PRECISE * lengths)).any(),
        number=state.number + 1,
    )


def _eliminate(metric: Array, floor: Array) -> tuple[Array, Array, Array]:
    """L⁻¹, L and |D| for metric = L D L'. A pivot under its floor eliminates nothing."""
    xp = namespace(metric)
    size = metric.shape[-1]
    identity = xp.broadcast_to(np.eye(size), metric.shape)
    down = identity
    up = identity
    for j in range(size - 1):
        row = slice(j, j + 1)
        pivot = metric[..., j, j, None]
        is_below = np.broadcast_to(np.arange(size) > j, floor.shape)
        usable = (xp.abs(pivot) > floor[..., row]) & is_below
        ratios = xp.where(usable, metric[..., j] / pivot, 0.0)[..., None]
        metric = metric - ratios * metric[..., row, :]
        down = down - ratios * down[..., row, :]
        up = up + ratios * identity[..., row, :]
    return down, up, xp.abs(diagonal(metric))
