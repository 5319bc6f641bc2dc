"""Affine moments after their one pass over the rows, and the digits that this keeps.

An `AffineForm` gives Q and its derivatives at any θ from a reduction. Two things can cost digits.
Where some moment is far larger than it need be, as at a start in the wrong units, the reduction
holds its ordinary values only as a small difference, and is made again at least squares. And far
out, a system's V is a small difference, so a minimum found there is checked against the rounding
error of Q.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxgmm.core.backend import (
    Array,
    Indices,
    backend_of,
    diagonal,
    is_traced,
    namespace,
    transpose,
    with_entries,
)
from jaxgmm.core.backend.arrays import outer, pytree, spread_over
from jaxgmm.core.backend.linalg import apply, inverse_root, orthonormalize, product, solve_triangle
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.reduction import Reduction, Whitened
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE
from jaxgmm.core.solvers.solution import Bounds, Derivatives, Solution

_MOST_MOVES = 3  # each gains about eight digits
# Ratios of variances.
_CANCELLED = 1e6  # at the origin over least squares; past it, fewer than ten digits are left
_ALL_ROUNDING = 1e-26  # at least squares over the parameters' own terms; under it, three digits are

# Relative errors of Q.
TRUSTED_ERROR = 1e-4  # past this, a minimum does not count as converged
USELESS_ERROR = 1e-2  # and past this, it is no witness either
_RETREATS = 4.0 ** -np.arange(24)  # shares of the way out; the last undoes any finite shift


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
