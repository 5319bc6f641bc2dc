"""The nonlinear criterion for small problems, outside any trace.

Only the moment function and its derivatives are compiled, and NumPy does the algebra. That takes a
fraction of the time to compile, and at this size also runs faster than XLA's many small steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import apply, inverse_root, quadratic_form
from jaxgmm.core.nonlinear import Nonlinear
from jaxgmm.core.reduced import Reduced, reduce, reduce_whitened

_LIMIT = 100_000  # entries in the moments and their first two derivatives, at one point
_BATCH = 400_000  # entries that are held at once


def is_small(rows: int, moments: int, params: int) -> bool:
    return params <= 4 and rows * moments * (1 + params + params**2) <= _LIMIT


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sampled(Nonlinear):
    def _each(
        self, algebra: Callable[[Any], Any], kernel: Callable[..., Any], thetas: Array
    ) -> Any:
        """algebra(kernel's output) for each point, in pieces that stay in the cache."""
        assert self.program is not None
        size = thetas.shape[1]
        entries = len(self.sample.columns[0]) * self.program.moments
        entries *= 1 if kernel is _scores else 1 + size + size**2
        width = int(np.clip(_BATCH // (8 * entries), 1, 32 if kernel is _scores else 8))
        step = width * max(_BATCH // (entries * width), 1)
        parts = [
            algebra(self.in_batches(kernel, thetas[k : k + step], width))
            for k in range(0, len(thetas), step)
        ]
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)

    def summary(self, theta: Array) -> tuple[Array, Array, Array]:
        if not isinstance(theta, np.ndarray):
            return super().summary(theta)
        scores, slopes, _ = (part[0] for part in self._each(tuple, _jets, theta[None]))
        return scores.sum(-1), slopes.sum(-1).T, self.long_run.variance(scores)

    def values(self, thetas: Array, root: Array = None) -> Array:
        def algebra(scores: Array) -> Array:
            if root is None:
                return quadratic_form(self.long_run.variance(scores), scores.sum(-1))
            return ((scores.sum(-1) @ root.T) ** 2).sum(-1)

        return self._each(algebra, _scores, thetas)

    def derivatives(self, thetas: Array, root: Array = None) -> tuple[Array, Array, Array]:
        """Those of the affine criterion that is tangent at θ, plus the moments' own curvature."""
        long_run = self.long_run

        def algebra(jets: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            scores, slopes, bends = jets
            (batch, size, moments, _), total = slopes.shape, scores.sum(-1)
            if root is None:
                tangent = reduce(np.concatenate([scores[:, None], slopes], 1), long_run)
                whitener = inverse_root(tangent.variance[:, 0, 0])
                value, gradient, hessian = tangent.derivatives(
                    np.eye(size + 1)[[0] * batch], whitener
                )
                gradient, hessian = gradient[:, 1:], hessian[:, 1:, 1:]
                v = apply(whitener.swapaxes(1, 2), apply(whitener, total))
            else:
                v, moved = total @ root.T @ root, slopes.sum(-1)
                value, gradient = (v * total).sum(-1), 2 * apply(moved, v)
                hessian = 2 * moved @ root.T @ root @ moved.swapaxes(1, 2)
            bends = bends.reshape(batch, size * size, moments, -1)
            curvature = apply(bends.sum(-1), v)
            if root is None:
                left = long_run.factors((v[:, None, None] @ long_run.prepare(bends))[:, :, 0])[0]
                right = long_run.factors((v[:, None] @ long_run.prepare(scores))[:, 0])[1]
                curvature -= long_run.scale * apply(left, right)
            return value, gradient, hessian + 2 * curvature.reshape(batch, size, size)

        return self._each(algebra, _jets, thetas)

    def expand(self, thetas: Array) -> Reduced:
        def algebra(jets: tuple[Array, Array, Array]) -> Reduced:
            return reduce(np.concatenate([jets[0][:, None], jets[1]], 1), self.long_run)

        return self._each(algebra, _jets, thetas)

    def restricted(self, thetas: Array, free: np.ndarray) -> tuple[Reduced, Array]:
        def algebra(jets: tuple[Array, Array, Array]) -> tuple[Reduced, Array]:
            columns = np.concatenate([jets[1][:, free], jets[0][:, None]], 1)
            return reduce_whitened(columns, self.long_run)

        return self._each(algebra, _jets, thetas)

    def scores_at(self, theta: Array) -> Array:
        return self._each(np.asarray, _scores, theta[None])[0]


def _scores(criterion: Nonlinear, theta: Array) -> Array:
    return criterion.scores(theta)


def _jets(criterion: Nonlinear, theta: Array) -> tuple[Array, Array, Array]:
    """g, its first derivatives (p, d, n) and its second (p, p, d, n)."""
    axes = jnp.eye(len(theta))

    def first(at: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda axis: jax.jvp(criterion.scores, (at,), (axis,)), out_axes=(None, 0))(
            axes
        )

    (scores, slopes), (_, bends) = jax.vmap(
        lambda axis: jax.jvp(first, (theta,), (axis,)), out_axes=(None, 0)
    )(axes)
    return scores, slopes, bends
