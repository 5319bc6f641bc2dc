"""The evaluator for small problems whose search NumPy drives.

Only the moment function and its derivatives are compiled, and NumPy does the algebra. That takes a
fraction of the time to compile, and at this size also runs faster than XLA's many small steps.
"""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np

from jaxgmm.core.backend import Array, Places, transpose
from jaxgmm.core.backend.linalg import apply, inverse_root, quadratic_form
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.nonlinear.compiled import Compiled
from jaxgmm.core.criteria.nonlinear.form import Jets, RowForm
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.criteria.whitening import Whitened, whiten
from jaxgmm.core.moments.program import Program, Sample
from jaxgmm.core.solvers.solution import Derivatives

Result = TypeVar("Result")

_MOST_PARAMETERS = 4
_MOST_ENTRIES = 100_000  # in the moments and their first two derivatives, at one point
_CACHED_ENTRIES = 400_000  # that are held at once
_CALLS_HELD = 8  # calls whose outputs those entries must have room for
_WIDEST_SCORES = 32  # points in one call
_WIDEST_JETS = 8


def is_small(program: Program, sample: Sample) -> bool:
    fits = _jet_entries(program, sample) <= _MOST_ENTRIES
    return fits and program.layout.size <= _MOST_PARAMETERS


def _jet_entries(program: Program, sample: Sample) -> int:
    size = program.layout.size
    return sample.length * program.moments * (1 + size + size**2)


class Sampled(Compiled):
    restricts_cheaply: ClassVar[bool] = True

    def scores(self, theta: Array) -> Array:
        return self._from_scores(np.asarray, theta[None])[0, :, : self.form.long_run.n]

    def linearized(self, theta: Array) -> Linearization:
        jets = self._from_jets(lambda jets: jets, theta[None])
        scores = jets.scores[0]
        jacobian = jets.slopes[0].sum(-1).T
        return Linearization(scores.sum(-1), jacobian, self.form.long_run.variance(scores))

    def values(self, thetas: Array, root: Array | None = None) -> Array:
        def algebra(scores: Array) -> Array:
            if root is None:
                return quadratic_form(self.form.long_run.variance(scores), scores.sum(-1))
            return ((scores.sum(-1) @ root.T) ** 2).sum(-1)

        return self._from_scores(algebra, thetas)

    def variances(self, thetas: Array) -> Array:
        return self._from_scores(self.form.long_run.variance, thetas)

    def derivatives(self, thetas: Array, root: Array | None = None) -> Derivatives:
        """Those of the affine criterion that is tangent at θ, plus the moments' own curvature."""
        if root is None:
            return self._from_jets(self._updated_derivatives, thetas)
        return self._from_jets(lambda jets: _weighted_derivatives(jets, root), thetas)

    def tangent(self, thetas: Array) -> Reduction:
        return self._from_jets(self._tangent, thetas)

    def restricted(self, thetas: Array, free: Places) -> Whitened:
        def algebra(jets: Jets) -> Whitened:
            columns = np.concatenate([jets.slopes[:, free], jets.scores[:, None]], 1)
            return whiten(columns, self.form.long_run)

        return self._from_jets(algebra, thetas)

    def _tangent(self, jets: Jets) -> Reduction:
        columns = np.concatenate([jets.scores[:, None], jets.slopes], 1)
        return Reduction.of(columns, self.form.long_run)

    def _updated_derivatives(self, jets: Jets) -> Derivatives:
        long_run = self.form.long_run
        batch, size, moments, _ = jets.slopes.shape
        tangent = self._tangent(jets)
        root = inverse_root(tangent.variance[:, 0, 0])
        at_theta = np.tile(np.eye(size + 1)[0], (batch, 1))
        value, gradient, hessian = tangent.derivatives(at_theta, root)

        v = apply(transpose(root), apply(root, jets.scores.sum(-1)))
        bends = jets.bends.reshape(batch, size * size, moments, -1)
        left, _ = long_run.factors((v[:, None, None] @ long_run.prepare(bends))[:, :, 0])
        _, right = long_run.factors((v[:, None] @ long_run.prepare(jets.scores))[:, 0])
        curvature = apply(bends.sum(-1), v) - long_run.scale * apply(left, right)
        hessian = hessian[:, 1:, 1:] + 2 * curvature.reshape(batch, size, size)
        return Derivatives(value, gradient[:, 1:], hessian)

    def _from_scores(self, algebra: Callable[[Array], Result], thetas: Array) -> Result:
        return self._in_pieces(algebra, RowForm.scores, thetas, self._entries, _WIDEST_SCORES)

    def _from_jets(self, algebra: Callable[[Jets], Result], thetas: Array) -> Result:
        entries = _jet_entries(self.program, self.form.sample)
        return self._in_pieces(algebra, RowForm.jets, thetas, entries, _WIDEST_JETS)

    def _in_pieces(
        self,
        algebra: Callable[[Any], Result],
        formula: Callable[..., Any],
        thetas: Array,
        entries: int,
        widest: int,
    ) -> Result:
        """algebra(the formula's output), for as many points at a time as stay in the cache."""
        width = min(max(_CACHED_ENTRIES // (_CALLS_HELD * entries), 1), widest)
        step = width * max(_CACHED_ENTRIES // (entries * width), 1)
        parts = [
            algebra(self._in_calls(formula, thetas[k : k + step], width))
            for k in range(0, len(thetas), step)
        ]
        if len(parts) == 1:
            return parts[0]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _weighted_derivatives(jets: Jets, root: Array) -> Derivatives:
    total = jets.scores.sum(-1)
    slopes = jets.slopes.sum(-1)
    weight = root.T @ root
    v = total @ weight
    curvature = apply(jets.bends.sum(-1), v[:, None])
    hessian = 2 * (slopes @ weight @ transpose(slopes) + curvature)
    return Derivatives((v * total).sum(-1), 2 * apply(slopes, v), hessian)
