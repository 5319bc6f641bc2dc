"""The reduction of an orthonormal basis of the columns, in which a scan of directions is even.

Where the columns are nearly dependent, as when the moments at the solution are tiny beside their
parts, a reduction has lost digits. The columns are then rotated and reduced again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Backend, backend_of, diagonal, namespace, transpose
from jaxgmm.core.backend.choice import JAX
from jaxgmm.core.backend.linalg import apply, product
from jaxgmm.core.backend.shared import SPAN
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.reduction import Reduction

_MOST_PASSES = 4  # each gains about eight digits
# Shares of a column's squared length that are left once the earlier columns are removed.
_PRECISE = 1e-3  # above this, a pass has lost at most three digits
_NOISE = 1e-12  # below this, the remainder is too rough to remove from later columns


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
