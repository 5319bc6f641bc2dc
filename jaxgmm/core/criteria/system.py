"""Several linear equations, each with coefficients of its own, as in a stacked projection.

Q depends only on the space that the equations' residuals span. In the coefficients, a weakly
identified model's valleys are narrow and curved, and run through infinity, where V is singular.
Among those spaces every point is an ordinary one, so the search moves among them.

`find_equations` recognises the structure in affine moments. A space is then held as one row (q,)
for each equation. An equation may add to its row the rows of those equations whose free regressors
are among its own. That leaves Q as it is, and keeps the rows orthonormal however large the
coefficients are.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, backend_of, diagonal, transpose, with_entries
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.criteria.affine import Affine
from jaxgmm.core.criteria.interface import Criterion, EarlierSteps
from jaxgmm.core.criteria.reduction import AffineForm, Reduction
from jaxgmm.core.criteria.sphere import shifts_of
from jaxgmm.core.errors import NOT_CONVERGED
from jaxgmm.core.solvers.newton import EXACT, WarmStart, newton
from jaxgmm.core.solvers.scans import sphere_pattern
from jaxgmm.core.solvers.solution import Bounds, Derivatives, Precision, Solution

_ABSENT = 1e-13  # of the variance that a column could have in a moment: it does not enter there
_MULTIPLE = 1e-10  # of a regressor's variance: with less left over, another one is a multiple of it
_AGREES = 1e-7  # relative, between Q from the equations and from the moments
_CHECKED = 5  # points at which the two are compared

_STEPS_PER_CHART = 12  # in one chart, before a new one is drawn around the point reached
_MOST_CHARTS = 12

# A start is LIML's answer when noise of this size, in standard errors, is added to the moments.
# The starts then gather where identification is strong, and spread where it is weak.
_START_NOISE = np.array([0, 1, 1, 1, 2, 2, 2, 4, 4, 4, 30, 30])
_START_ENTRIES = 2e6  # that the starts which are solved together may hold


# Recognising the equations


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
    is_multiple = squares**2 > (1 - _MULTIPLE) * np.outer(own, own)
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


# The spaces that their residuals span


class _Group(NamedTuple):
    """The equations that have the same free regressors."""

    own: Indices
    below: Indices  # the equations that have only some of them
    room: Array  # (batch, below + own + regressors, q): a basis of all that their rows can be

    def around(self, rows: Array, taken: Indices) -> Array:
        """A basis of the room that starts with the span of some equations' rows, in their order."""
        turn, _ = np.linalg.qr(self.room @ transpose(rows[:, taken]), mode="complete")
        return transpose(turn) @ self.room

    @property
    def regressors(self) -> int:
        return self.room.shape[1] - len(self.below) - len(self.own)


class Spaces:
    """For a batch of θ (batch, p), whose entries that are not free are the nulls."""

    def __init__(self, equations: Equations, thetas: Array, free: Indices) -> None:
        self.equations = equations
        origins = thetas.copy()
        origins[:, free] = equations.centre[free]
        self._origins = equations.residuals(origins)
        used = [
            frozenset(equations.variable[free][equations.equation[free] == h].tolist())
            for h in range(equations.outcomes)
        ]
        self._groups = [self._group(used, own) for own in sorted(dict.fromkeys(used), key=len)]

        # A chart has a coordinate for each equation and each normal of its group's rows.
        sizes = [group.regressors for group in self._groups]
        normals = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        pairs = zip(self._groups, normals, strict=True)
        slots = [(h, normal) for group, own in pairs for h in group.own for normal in own]
        self._moved, self._along = np.array(slots).T

    def _group(self, used: list[frozenset[int]], regressors: frozenset[int]) -> _Group:
        own = np.flatnonzero([each == regressors for each in used])
        below = np.flatnonzero([each < regressors for each in used])
        loadings = self.equations.loadings[sorted(regressors)]
        spanning = [
            np.tile(loadings, (len(self._origins), 1, 1)),
            self._origins[:, np.r_[below, own]],
        ]
        basis, _ = np.linalg.qr(transpose(np.concatenate(spanning, 1)))
        return _Group(own, below, transpose(basis))

    def least_under(self, totals: Array) -> Array:
        """Rows (batch, h, q) with about the least |rows totals|², for totals (batch, q, k).

        With the moments' own totals this is LIML's answer, taken one group at a time.
        """
        rows = self._origins.copy()
        for group in self._groups:
            rest = group.around(rows, group.below)[:, len(group.below) :]
            projected = rest @ totals
            _, axes = np.linalg.eigh(projected @ transpose(projected))
            rows[:, group.own] = transpose(axes[..., : len(group.own)]) @ rest
        return rows

    def descend(self, rows: Array) -> Solution:
        """The local minima below some rows (batch, h, q), with rows for their params."""
        found = Solution(rows.copy(), np.full(len(rows), np.inf), np.full(len(rows), NOT_CONVERGED))
        active = np.arange(len(rows))
        for _ in range(_MOST_CHARTS):
            reached = self._in_one_chart(found.params[active], active)
            found.put(active, reached)
            active = active[reached.status == NOT_CONVERGED]
            if not len(active):
                break
        return found

    def tangent(self, rows: Array) -> Reduction:
        """The moments of some rows, then a column for each way in which their space can turn."""
        rows, normals = self._chart(rows, np.arange(len(rows)))
        batch, count, _ = rows.shape
        slots = len(self._moved)
        total, variance = self.equations.whitened.as_batch().combine(np.hstack([rows, normals]))
        # For each column and equation, the row or the normal that is there, if any is.
        source = np.vstack([np.arange(count), np.tile(count + self._along[:, None], count)])
        is_there = np.vstack([np.ones(count, bool), self._moved[:, None] == np.arange(count)])
        total = total[:, source] * is_there[..., None]
        variance = variance[:, source[:, None, :, None], source[None, :, None, :]]
        variance *= (is_there[:, None, :, None] & is_there[None, :, None, :])[..., None, None]
        total = total.reshape(batch, slots + 1, -1)
        moments = total.shape[-1]
        shape = (batch, slots + 1, slots + 1, moments, moments)
        return Reduction(total, variance.swapaxes(-3, -2).reshape(shape))

    def _in_one_chart(self, rows: Array, batch: Indices) -> Solution:
        rows, normals = self._chart(rows, batch)

        def moved(steps: Array, active: Array | slice) -> Array:
            weights = np.zeros((len(steps), rows.shape[1], normals.shape[1]))
            weights[:, self._moved, self._along] = steps
            return rows[active] + weights @ normals[active]

        def objective(steps: Array, active: Array) -> Derivatives:
            return self._derivatives(moved(steps, active), normals[active])

        found = newton(objective, np.zeros((len(rows), len(self._moved))), steps=_STEPS_PER_CHART)
        return found._replace(params=moved(found.params, slice(None)))

    def _chart(self, rows: Array, batch: Indices) -> tuple[Array, Array]:
        """The same spaces in orthonormal rows, and the directions in which those can turn."""
        rows = rows.copy()
        normals = []
        for group in self._groups:
            taken = np.append(group.below, group.own)
            basis = group._replace(room=group.room[batch]).around(rows, taken)
            rows[:, group.own] = basis[:, len(group.below) : len(taken)]
            normals.append(basis[:, len(taken) :])
        return rows, np.concatenate(normals, 1)

    def _derivatives(self, rows: Array, normals: Array) -> Derivatives:
        """`Reduction.derivatives`, for columns that are a normal in one equation alone."""
        batch, count, _ = rows.shape
        both = np.concatenate([rows, normals], 1)
        total, variance = self.equations.whitened.as_batch().combine(both)
        root = inverse_root(as_matrix(variance[:, :count, :count]))
        whitened = root @ as_column(total[:, :count])
        v = (transpose(root) @ whitened).reshape(batch, count, -1)  # V⁻¹S
        own_v = v[:, self._moved]  # (batch, slots, k)

        cross = variance[:, count:, :count]  # (batch, normals, h, k, k)
        jacobian = total[:, count:] - np.einsum("bnhkl,bhl->bnk", cross, v)
        own_jacobian = jacobian[:, self._along]
        gradient = 2 * (own_v * own_jacobian).sum(-1)

        moved = -np.einsum("bsk,bshkl->bshl", own_v, cross[:, self._along])
        moved[:, np.arange(len(self._moved)), self._moved] += own_jacobian
        moved = moved.reshape(batch, len(self._moved), -1) @ transpose(root)
        weighted = np.einsum("bsk,bsnkl->bsnl", own_v, variance[:, count + self._along, count:])
        spread = np.einsum("bstl,btl->bst", weighted[:, :, self._along], own_v)
        hessian = 2 * (moved @ transpose(moved) - spread)
        return Derivatives((whitened**2).sum((1, 2)), gradient, hessian)


# The criterion


def as_system(general: Criterion) -> Criterion | None:
    """The same criterion as a `System`, if it is one."""
    form = general.affine_form()
    if form is None or not backend_of(form.triangle).surely(general.size > 1):
        return None
    equations = find_equations(form, general.long_run.n)
    return None if equations is None else System(general, form, equations)


class System(Affine):
    def __init__(self, general: Criterion, form: AffineForm, equations: Equations) -> None:
        super().__init__(form, general.rows, general.long_run, general.bounds, general.start)
        self.equations = equations

    def tangent(self, thetas: Array) -> Reduction:
        spaces = Spaces(self.equations, thetas, self.everything)
        return spaces.tangent(self.equations.residuals(thetas))

    def descend(
        self,
        starts: Array,
        free: Indices,
        earlier: EarlierSteps,
        precision: Precision = EXACT,
        warm: WarmStart | None = None,
    ) -> Solution:
        if not _moves_among_spaces(free, self.bounds):
            return super().descend(starts, free, earlier, precision, warm)
        thetas = starts.reshape(-1, self.size)
        spaces = Spaces(self.equations, thetas, free)
        found = spaces.descend(self.equations.residuals(thetas))
        return self._in_params(found, thetas, free).grouped(len(starts)).best()

    def _minima(self, thetas: Array, free: Indices, bounds: Bounds) -> Solution:
        if not _moves_among_spaces(free, bounds):
            return super()._minima(thetas, free, bounds)
        total = self.equations.whitened.total
        noise = np.random.default_rng(0).standard_normal((len(_START_NOISE), *total.shape))
        totals = np.tile(total + _START_NOISE[:, None, None] * noise, (len(thetas), 1, 1))
        repeated = np.repeat(thetas, len(_START_NOISE), 0)
        spaces = Spaces(self.equations, repeated, free)
        found = spaces.descend(spaces.least_under(totals))
        return self._in_params(found, repeated, free).grouped(len(thetas))

    def _batch_size(self, free: Indices) -> int:
        if not _moves_among_spaces(free, self.bounds):
            return super()._batch_size(free)
        return max(
            int(_START_ENTRIES / (len(_START_NOISE) * self.equations.whitened.variance.size)), 1
        )

    def _in_params(self, found: Solution, thetas: Array, free: Indices) -> Solution:
        params = self.equations.params(found.params)
        return found._replace(params=with_entries(thetas, free, params[:, free]))


def _moves_among_spaces(free: Indices, bounds: Bounds) -> bool:
    """One parameter's minimum has a proof, and bounds are simple in the coefficients alone."""
    return len(free) > 1 and not bounds.restrict_any(free)
