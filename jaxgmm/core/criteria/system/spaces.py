"""The spaces that the residuals can span under a null, and Newton's method among them.

A space is held as one row (q,) for each equation. An equation may add to its row the rows of those
equations whose free regressors are among its own. That leaves Q as it is, and keeps the rows
orthonormal however large the coefficients are.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, transpose
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.criteria.system.equations import Equations, as_column, as_matrix
from jaxgmm.core.errors import NOT_CONVERGED
from jaxgmm.core.solvers.newton import newton
from jaxgmm.core.solvers.solution import Derivatives, Solution

_STEPS = 12  # in one chart, before a new one is drawn around the point reached
_MOST_CHARTS = 12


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

        found = newton(objective, np.zeros((len(rows), len(self._moved))), steps=_STEPS)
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
