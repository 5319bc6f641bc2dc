"""The point at which affine moments are reduced.

Where some moment is far larger than it need be, as at a start in the wrong units, the reduction
holds its ordinary values only as a small difference. It is then made again, at least squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxgmm.core.backend import Array, Indices, diagonal, is_traced, with_entries
from jaxgmm.core.backend.linalg import solve_triangle
from jaxgmm.core.criteria.whitening import Whitened

_MOST_MOVES = 3  # each gains about eight digits
# Ratios of variances.
_CANCELLED = 1e6  # at the origin over least squares; past it, fewer than ten digits are left
_NOISE = 1e-26  # at least squares over the parameters' own terms; under it, three digits are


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
        rows = np.flatnonzero((at_origin > _CANCELLED * sizes).any(1) & ~is_noise)
        if not len(rows):
            break
        moved = with_entries(origins[rows], free, origins[rows][:, free] + shifts[rows])
        again = reduce(moved)
        terms = _sizes(again, moved[:, free], 0.0)
        is_noise[rows] = (_sizes(again, np.zeros_like(shifts[rows]), 1.0) < _NOISE * terms).any(1)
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
