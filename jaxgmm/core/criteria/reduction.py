"""Affine moments, g_t = Σ_i a_i G_it, reduced to their sums in one pass over the rows.

A `Reduction` holds the sums of the k columns G_i and their joint long-run covariance. After it
nothing depends on n, and Q does not change with the length of a. `whiten` gives that of an
orthonormal basis of the columns, in which a scan of directions is even. An `AffineForm` then gives
Q and its derivatives at any θ.

Three things can cost digits. Columns that are nearly dependent are rotated and reduced again. A
moment that is far larger than it need be, as at a start in the wrong units, is reduced again at
least squares. And far out, a system's V is a small difference, so a minimum found there is checked
against the rounding error of Q.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxgmm.core.backend import (
    JAX,
    Array,
    Backend,
    Indices,
    backend_of,
    diagonal,
    is_traced,
    namespace,
    transpose,
    with_entries,
)
from jaxgmm.core.backend.arrays import SPAN, outer, pytree, spread_over
from jaxgmm.core.backend.linalg import (
    apply,
    inverse_root,
    orthonormalize,
    product,
    quadratic_form,
    solve_triangle,
)
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE
from jaxgmm.core.solvers.solution import Bounds, Derivatives, Solution

_VARIANCE_ENTRIES = 2_000_000  # in the V of all the points at which one Q is found together

_MOST_WHITENINGS = 4  # each gains about eight digits
# Shares of a column's squared length that are left once the earlier columns are removed.
_PRECISE = 1e-3  # above this, a pass has lost at most three digits
_NOISE = 1e-12  # below this, the remainder is too rough to remove from later columns

_MOST_MOVES = 3  # each gains about eight digits
# Ratios of variances.
_OVERSIZED = 1e6  # at the origin over least squares; past it, fewer than ten digits are left
_ALL_ROUNDING = 1e-26  # at least squares over the parameters' own terms; under it, three digits are

# Relative errors of Q.
TRUSTED_ERROR = 1e-4  # past this, a minimum does not count as converged
USELESS_ERROR = 1e-2  # and past this, it accepts nothing either
_RETREATS = 4.0 ** -np.arange(24)  # shares of the way out; the last undoes any finite shift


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
        step = max(_VARIANCE_ENTRIES // self.total.shape[-1] ** 2, 1)
        if a.shape[-2] > step and not is_traced((self, a)):
            pieces = (a[..., k : k + step, :] for k in range(0, a.shape[-2], step))
            return np.concatenate([self.values(piece) for piece in pieces], -1)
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


# Whitening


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
        return ~state.is_precise & (state.number < _MOST_WHITENINGS)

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


# In the parameters


@pytree
class AffineForm:
    """The moments Σ_i b_i G_it with b = T (θ - centre, 1), for orthonormal G_i."""

    reduction: Reduction
    triangle: Array  # T, (p + 1, p + 1)
    centre: Array  # (p,)

    def direction(self, theta: Array) -> Array:
        """b (..., p + 1)."""
        shift = theta - spread_over(self.centre, theta)
        return shift @ self.triangle[:, :-1].T + spread_over(self.triangle[:, -1], theta)

    def linearized(self, theta: Array) -> Linearization:
        there = self.reduction.combine(self.direction(theta)[None])
        return Linearization(there.total[0], self._jacobian, there.variance[0, 0])

    @property
    def _jacobian(self) -> Array:
        return product(self.reduction.total.T, self.triangle[:, :-1])

    def objective(self, root: Array | None, theta: Array) -> Array:
        if root is None:
            return self.reduction.values(self.direction(theta[None]))[0]
        return (apply(root, self.direction(theta) @ self.reduction.total) ** 2).sum()

    def derivatives(self, thetas: Array, root: Array | None) -> Derivatives:
        directions = self.direction(thetas)
        if root is not None:
            residual = directions @ self.reduction.total @ root.T
            slope = root @ self._jacobian
            shape = (len(thetas), len(self.centre), len(self.centre))
            hessian = namespace(slope).broadcast_to(2 * slope.T @ slope, shape)
            return Derivatives((residual**2).sum(-1), 2 * residual @ slope, hessian)
        value, gradient, hessian = self.reduction.as_batch().derivatives(directions)
        chain = self.triangle[None, :, :-1]
        return Derivatives(value, gradient @ chain[0], transpose(chain) @ hessian @ chain)

    def tangent(self, thetas: Array) -> Reduction:
        xp = namespace(thetas, self.triangle)
        directions = self.direction(thetas)
        unit = directions / xp.linalg.norm(directions, axis=-1, keepdims=True)
        # A reflection that takes the last axis to the point keeps its digits even at infinity.
        identity = xp.eye(unit.shape[-1])[None]
        normal = unit + identity[:, -1] * xp.where(unit[:, -1:] < 0, -1.0, 1.0)
        reflection = identity - 2 * outer(normal) / (normal**2).sum(-1)[:, None, None]
        return self.reduction.as_batch().combine(reflection[:, ::-1])

    def restricted(self, origins: Array, free: Indices) -> Whitened:
        """For each origin (batch, p), in the shifts of the free parameters alone."""
        xp = namespace(origins, self.triangle)
        fixed = self.direction(origins)[:, None]
        moving = xp.broadcast_to(self.triangle.T[free], (len(origins), len(free), fixed.shape[-1]))
        basis, triangle = orthonormalize(xp.concatenate([moving, fixed], 1))
        return Whitened(self.reduction.as_batch().combine(basis), triangle)


# The point at which moments are reduced


class Reduced(NamedTuple):
    origins: Array  # (batch, p)
    whitened: Whitened  # in the free parameters' shifts from those
    is_noise: Array  # (batch,): whether some moment can cancel down to its own rounding


def reduced_near_solution(
    reduce: Callable[[Array], Whitened], origins: Array, free: Indices
) -> Reduced:
    """`reduce` gives the reductions at a batch of origins. Under a trace they stay."""
    whitened = reduce(origins)
    is_noise = np.zeros(len(origins), bool)
    if is_traced(whitened):
        return Reduced(origins, whitened, is_noise)
    for _ in range(_MOST_MOVES):
        shifts, sizes = _at_least_squares(whitened)
        at_origin = _sizes(whitened, np.zeros_like(shifts), 1.0)
        rows = np.flatnonzero((at_origin > _OVERSIZED * sizes).any(1) & ~is_noise)
        if not len(rows):
            break
        moved = with_entries(origins[rows], free, origins[rows][:, free] + shifts[rows])
        again = reduce(moved)
        terms = _sizes(again, moved[:, free], 0.0)
        is_noise[rows] = (
            _sizes(again, np.zeros_like(shifts[rows]), 1.0) < _ALL_ROUNDING * terms
        ).any(1)
        kept = ~is_noise[rows]
        origins, whitened = _with_rows((origins, whitened), rows[kept], (moved, again), kept)
    return Reduced(origins, whitened, is_noise)


def _at_least_squares(whitened: Whitened) -> tuple[Array, Array]:
    """The shifts (batch, m), and each moment's size there (batch, d)."""
    triangle = whitened.triangle
    shifts = -solve_triangle(triangle[:, :-1, :-1], triangle[:, :-1, -1:])[..., 0]
    own = np.abs(diagonal(whitened.reduction.variance[:, -1, -1]))
    return shifts, own * triangle[:, -1, -1:] ** 2


def _sizes(whitened: Whitened, shifts: Array, last: float) -> Array:
    """Each moment's variance (batch, d) at some shifts; with `last` zero, that of their terms."""
    triangle = whitened.triangle
    direction = (triangle[:, :, :-1] @ shifts[..., None])[..., 0] + last * triangle[:, :, -1]
    squares = diagonal(whitened.reduction.variance)
    return abs(np.einsum("bi,bj,bijd->bd", direction, direction, squares))


def _with_rows(whole: tuple, rows: Indices, part: tuple, kept: Array) -> tuple:
    def merged(old: Array, new: Array) -> Array:
        result = np.array(old)
        result[rows] = new[kept]
        return result

    return jax.tree.map(merged, whole, part)


# Rounding far out


def checked_for_rounding(
    form: AffineForm, found: Solution, free: Indices, bounds: Bounds
) -> Solution:
    """With each minimum that lies in the noise moved back to where Q is known, if there is such."""
    backend = backend_of(found.value)
    xp = backend.xp
    thetas = found.params.reshape(-1, len(form.centre))
    value = found.value.ravel()
    error = _relative_error(form, thetas)
    is_rough = xp.isfinite(value) & ~(error < TRUSTED_ERROR)
    if backend.surely(is_rough.any() & (len(free) > 0)):
        thetas = thetas.copy()
        value = value.copy()
        for k in np.flatnonzero(is_rough):
            thetas[k] = _retreated(form, thetas[k], free, bounds)
        value[is_rough] = form.reduction.values(form.direction(thetas[is_rough]))
        error = _relative_error(form, thetas)

    is_known = error < USELESS_ERROR
    status = xp.where(is_rough, NOT_CONVERGED, found.status.ravel())
    return Solution(
        thetas.reshape(found.params.shape),
        xp.where(is_known, value, np.inf).reshape(found.value.shape),
        xp.where(is_known, status, NOT_FINITE).reshape(found.value.shape),
    )


def _retreated(form: AffineForm, theta: Array, free: Indices, bounds: Bounds) -> Array:
    """The first precise point on the line to the free parameters' least squares, or else θ."""
    shift, *_ = np.linalg.lstsq(form.triangle[:, free], form.direction(theta), rcond=0.0)
    line: Array = np.tile(theta, (len(_RETREATS), 1))
    line[:, free] -= np.outer(1 - _RETREATS, shift)
    line = bounds.clip(line)
    return line[(_relative_error(form, line) < TRUSTED_ERROR).argmax()]


def _relative_error(form: AffineForm, thetas: Array) -> Array:
    return relative_error(form.reduction, form.direction(thetas))


def relative_error(reduction: Reduction, directions: Array) -> Array:
    """Of Q at directions (..., points, k), roughly."""
    xp = namespace(directions, reduction.total)
    sizes = xp.sqrt(xp.abs(xp.einsum("...iidd->...id", reduction.variance)))
    root = inverse_root(reduction.variances(directions))
    parts = xp.abs(directions) @ sizes
    return np.finfo(float).eps * ((root * parts[..., None, :]) ** 2).sum((-1, -2))


def graded(found: Solution, error: Array) -> Solution:
    """With the status and the value that so large a relative error leaves each minimum."""
    xp = namespace(error)
    is_known = error < USELESS_ERROR
    status = xp.where(error < TRUSTED_ERROR, found.status, NOT_CONVERGED)
    return Solution(
        found.params,
        xp.where(is_known, found.value, np.inf),
        xp.where(is_known & xp.isfinite(found.value), status, NOT_FINITE),
    )
