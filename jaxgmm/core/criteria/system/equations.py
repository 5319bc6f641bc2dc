"""Recognising such equations in affine moments."""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, diagonal
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.criteria.affine.form import AffineForm
from jaxgmm.core.criteria.affine.sphere import shifts_of
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.solvers.scans import sphere_pattern

_ABSENT = 1e-13  # of the variance that a column could have in a moment: it does not enter there
_SAME = 1e-10  # of a regressor's variance: with less left over, another one is a multiple of it
_AGREES = 1e-7  # relative, between Q from the equations and from the moments
_CHECKED = 5  # points at which the two are compared


class Equations(NamedTuple):
    """h equations of k moments each. A variable is a block of k series, such as x times z.

    The q variables are the residuals at `centre`, then the regressors that differ.
    """

    whitened: Reduction  # (q, k): of combinations of the variables, with about unit covariance
    loadings: Array  # (q, q): each variable in those combinations
    centre: Array  # (p,)
    equation: Indices  # (p,): the one that each parameter enters
    variable: Indices  # (p,): that it multiplies there
    factor: Array  # (p,): by which it does so

    @property
    def outcomes(self) -> int:
        """h."""
        return int(self.equation.max()) + 1

    def residuals(self, thetas: Array) -> Array:
        """(batch, h, q), in the whitened combinations."""
        rows = np.tile(np.eye(self.outcomes, len(self.loadings)), (len(thetas), 1, 1))
        rows[:, self.equation, self.variable] = (thetas - self.centre) * self.factor
        return rows @ self.loadings

    def params(self, residuals: Array) -> Array:
        """The θ (batch, p) whose residuals span the same space as these."""
        rows = np.nan_to_num(residuals) @ np.linalg.inv(self.loadings)
        rows = np.linalg.pinv(rows[..., : self.outcomes], rcond=0.0) @ rows
        return self.centre + rows[:, self.equation, self.variable] / self.factor

    def values(self, residuals: Array) -> Array:
        combined = self.whitened.as_batch().combine(residuals)
        whitened = inverse_root(as_matrix(combined.variance)) @ as_column(combined.total)
        return (whitened**2).sum((1, 2))


def as_matrix(blocks: Array) -> Array:
    """From (batch, h, h, k, k) to (batch, h k, h k)."""
    batch, count, _, size, _ = blocks.shape
    return blocks.swapaxes(2, 3).reshape(batch, count * size, count * size)


def as_column(blocks: Array) -> Array:
    return blocks.reshape(len(blocks), -1, 1)


def find_equations(form: AffineForm, n: int) -> Equations | None:
    """None unless the moments fall into equal blocks, no two of which share a parameter."""
    size = len(form.centre)
    if not (np.diag(form.triangle) > 0).all():
        return None
    # The parameters' own columns, and the moments where those explain the most of them.
    weights = form.triangle.T.copy()
    weights[-1, :-1] = 0.0
    blocks, equation = np.unique(
        _entered(form.reduction, weights[:-1], n), axis=0, return_inverse=True
    )
    is_partition = (blocks.sum(0) == 1).all() and np.ptp(blocks.sum(1)) == 0
    if len(blocks) < 2 or not is_partition:
        return None

    equation = equation.ravel()
    moments = np.array([np.flatnonzero(block) for block in blocks])
    columns = np.append(np.full(len(blocks), size), np.arange(size))
    series = _blocks_of(form.reduction.combine(weights), columns, np.r_[moments, moments[equation]])
    squares = _pooled_squares(series, n)
    kept, variable, factor = _distinct(squares, len(blocks))
    root = inverse_root(squares[np.ix_(kept, kept)])
    is_repeated = len(set(zip(equation, variable, strict=True))) < size
    if is_repeated or not np.isfinite(root).all():
        return None

    whitened = _with_even_instruments(series.combine(root @ np.eye(len(squares))[kept]))
    centre = _params_at(form, np.eye(size + 1)[-1:])[0]
    found = Equations(whitened, np.linalg.inv(root), centre, equation, variable, factor)
    return found if _agree(found, form) else None


def _params_at(form: AffineForm, directions: Array) -> Array:
    return form.centre + shifts_of(form.triangle[None], directions[None])[0]


def _entered(reduction: Reduction, weights: Array, n: int) -> Array:
    """Which moments (p, d) each of some combinations of the columns enters."""
    squares = diagonal(reduction.variance) + reduction.total[:, None] * reduction.total / n
    own = np.einsum("pi,ijd,pj->pd", weights, squares, weights)
    possible = np.outer((weights**2).sum(1), abs(np.einsum("iid->id", squares)).max(0))
    return abs(own) > _ABSENT * possible


def _blocks_of(reduction: Reduction, columns: Indices, moments: Indices) -> Reduction:
    """For each of some columns (m,), the series of its own moments (m, k)."""
    index = (
        columns[:, None, None, None],
        columns[None, :, None, None],
        moments[:, None, :, None],
        moments[None, :, None, :],
    )
    return Reduction(reduction.total[columns[:, None], moments], reduction.variance[index])


def _pooled_squares(series: Reduction, n: int) -> Array:
    """The blocks' inner products (m, m), in which each place in a block counts about equally."""
    squares = diagonal(series.variance) + series.total[:, None] * series.total / n
    own = abs(np.einsum("iik->ik", squares))
    shares = (own / own.sum(1, keepdims=True)).mean(0)
    return squares @ (1 / shares)


def _distinct(squares: Array, residuals: int) -> tuple[Indices, Indices, Array]:
    """The blocks to keep, and each regressor as one of those times a factor."""
    own = np.diag(squares)
    is_multiple = squares**2 > (1 - _SAME) * np.outer(own, own)
    first = residuals + is_multiple[residuals:, residuals:].argmax(1)
    kept = np.append(np.arange(residuals), np.unique(first))
    factor = squares[np.arange(residuals, len(own)), first] / own[first]
    return kept, np.searchsorted(kept, first), factor


def _with_even_instruments(series: Reduction) -> Reduction:
    """Q does not change when every block's series are combined in the same way."""
    root = inverse_root(np.einsum("iikl->kl", series.variance) / len(series.total))
    return Reduction(series.total @ root.T, root @ series.variance @ root.T)


def _agree(equations: Equations, form: AffineForm) -> bool:
    """The structure was read through tolerances, so it is used only if it gives the same Q."""
    directions = sphere_pattern(len(form.centre)).points[:_CHECKED].copy()
    directions[:, -1] = 1.0
    expected = form.reduction.values(directions)
    found = equations.values(equations.residuals(_params_at(form, directions)))
    return bool(np.allclose(found, expected, rtol=_AGREES, atol=0.0))
