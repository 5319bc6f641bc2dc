"""Q and its derivatives at one point, as JAX functions of the rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root, quadratic_form
from jaxgmm.core.backend.pytrees import pytree, static
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.criteria.whitening import Whitened, whiten_at
from jaxgmm.core.moments.jacobians import jacobian_of
from jaxgmm.core.moments.program import Program, Sample
from jaxgmm.core.solvers.solution import Derivatives

MOST_ENTRIES = 4_000_000  # of the largest array that a batch of points or of tangents may make


class Weighting(NamedTuple):
    """A fixed weight, or Q's own. With `updating` traced, one compiled program serves both."""

    root: Array  # (d, d); ignored when updating
    updating: Array | bool


class Jets(NamedTuple):
    scores: Array  # (d, n)
    slopes: Array  # (p, d, n)
    bends: Array  # (p, p, d, n)


@pytree
class RowForm:
    program: Program = static()
    sample: Sample
    long_run: LongRun

    def scores(self, theta: Array) -> Array:
        """g (d, n), with zeros in any rows that only pad the sample."""
        scores = self.program.scores(self.sample, theta)
        real = self.long_run.preparation.real
        return scores if real is None else scores * real[None]

    def columns(self, theta: Array, free: tuple[int, ...]) -> Array:
        """The derivatives of g in the free parameters, then g: (m + 1, d, n)."""
        directions = np.eye(len(theta) + 1)[[*free, -1]]

        def along(direction: Array) -> Array:
            # One formula for both, since XLA is slow to join large arrays.
            scores, change = jax.jvp(self.scores, (theta,), (direction[:-1],))
            return jnp.where(direction[-1] > 0, scores, change)

        return jax.vmap(along)(directions)

    def jets(self, theta: Array) -> Jets:
        def with_slopes(function: Callable, at: Array) -> tuple:
            along = jax.vmap(lambda axis: jax.jvp(function, (at,), (axis,)))
            # JAX batches a value that passes through a ref, so out_axes=None would raise.
            copies, slopes = along(jnp.eye(len(theta)))
            return jax.tree.map(lambda each: each[0], copies), slopes

        (scores, slopes), (_, bends) = with_slopes(lambda at: with_slopes(self.scores, at), theta)
        return Jets(scores, slopes, bends)

    def variance(self, theta: Array) -> Array:
        return self.long_run.variance(self.scores(theta))

    def objective(self, root: Array | None, theta: Array) -> Array:
        scores = self.scores(theta)
        if root is None:
            return quadratic_form(self.long_run.variance(scores), scores.sum(-1))
        return ((root @ scores.sum(-1)) ** 2).sum()

    def value(self, theta: Array, weighting: Weighting) -> Array:
        return _either(
            weighting.updating,
            lambda: self.objective(None, theta),
            lambda: self.objective(weighting.root, theta),
        )

    def linearized(self, theta: Array) -> Linearization:
        scores = self.scores(theta)
        jacobian = jacobian_of(lambda at: self.scores(at).sum(-1), theta)
        return Linearization(scores.sum(-1), jacobian, self.long_run.variance(scores))

    def derivatives(self, theta: Array, weighting: Weighting) -> tuple[Derivatives, Linearization]:
        """Q is the maximum over v of L = 2 v'S - v'V v, and autodiff goes through L alone.

        L filters one series and holds no Cholesky factor, so it is several times cheaper to
        compile and to run than Q.
        """
        long_run = self.long_run
        scores = self.scores(theta)
        total = scores.sum(-1)
        variance = long_run.variance(scores)
        root = _either(weighting.updating, lambda: inverse_root(variance), lambda: weighting.root)
        whitened = root @ total

        def dual(at: Array, v: Array) -> tuple[Array, Array]:
            scores = self.scores(at)
            total = scores.sum(-1)
            spread = jnp.zeros(())
            if weighting.updating is not False:
                left, right = long_run.factors((v[:, None] * long_run.prepare(scores)).sum(0))
                spread = jnp.where(weighting.updating, long_run.scale * (left * right).sum(), 0.0)
            return 2 * (v * total).sum() - spread, total

        def slopes(at: Array) -> tuple:
            return jax.grad(dual, (0, 1), has_aux=True)(at, whitened @ root)

        ((gradient, _), _), along = jax.linearize(slopes, theta)
        (curvature, mixed), jacobian = in_batches(along, jnp.eye(len(theta)), scores.size)
        mixed = mixed @ root.T
        derivatives = Derivatives(whitened @ whitened, gradient, curvature + mixed @ mixed.T / 2)
        return derivatives, Linearization(total, jacobian.T, variance)

    def tangent(self, theta: Array) -> Reduction:
        return Reduction.of(self.columns(theta, tuple(range(len(theta))))[::-1], self.long_run)

    def restricted(self, theta: Array, free: tuple[int, ...]) -> Whitened:
        return whiten_at(lambda at: self.columns(at, free), theta, self.long_run)


def in_batches(function: Callable, points: Array, entries: int) -> tuple:
    """A vmap, in pieces if each point needs so many entries that all would not fit."""
    width = max(MOST_ENTRIES // entries, 1)
    if width >= len(points):
        return jax.vmap(function)(points)
    return jax.lax.map(function, points, batch_size=width)


def _either(flag: Array | bool, first: Callable[[], Array], second: Callable[[], Array]) -> Array:
    """A branch that is left out of the program if the flag is a plain bool."""
    if isinstance(flag, bool):
        return first() if flag else second()
    return jax.lax.cond(flag, first, second)
