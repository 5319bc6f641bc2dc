"""The criterion at the many points of a scan, of which only the low ones need be exact."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, diagonal, is_traced
from jaxgmm.core.backend.linalg import sandwich
from jaxgmm.core.criteria.nonlinear.evaluator import Evaluator

_SUBSAMPLE = 1024  # rows
_PIECES_PER_ROW = 8  # of the subsample, that the sample must hold: so its own noise is far less
_CLEAR = 10  # times what the subsample's noise would give; then the sample's value is high too


class Scanner:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator

    def scans(self, points: Array, root: Array | None) -> Array:
        """At the points (batch, scans, count, p) from `box_points`."""
        return self.values(points.reshape(-1, points.shape[-1]), root)

    def values(self, points: Array, root: Array | None) -> Array:
        """At points (count, p), under a fixed weight or Q's own."""
        if root is None:
            return self._evaluator.values(points)
        return ((self._totals(points) @ root.T) ** 2).sum(-1)

    def _totals(self, points: Array) -> Array:
        return self._evaluator.totals(points)


class Skipping(Scanner):
    """Under a trace a second scan always has its place, and is NaN where it is not needed."""

    def scans(self, points: Array, root: Array | None) -> Array:
        batch, scans, count, size = points.shape
        needed = jnp.isfinite(points[:, :, 0]).all(-1).any(0).sum()

        def scan(k: Array, values: jax.Array) -> jax.Array:
            own = self.values(points[:, k].reshape(-1, size), root)
            return values.at[:, k].set(own.reshape(batch, count))

        return jax.lax.fori_loop(0, needed, scan, jnp.full((batch, scans, count), np.inf))


class Remembering(Scanner):
    """The steps with a fixed weight scan the same points, so their sums are kept."""

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        self._known: dict[bytes, Array] = {}

    def _totals(self, points: Array) -> Array:
        keys = [point.tobytes() for point in points]
        new = [k for k, key in enumerate(keys) if key not in self._known]
        if new:
            totals = self._evaluator.totals(points[new])
            self._known.update(zip((keys[k] for k in new), totals, strict=True))
        return np.array([self._known[key] for key in keys])


class Screening(Remembering):
    """A random subsample settles the points where the moments are clearly not zero.

    Elsewhere the whole sample is used. Under weak identification that is nearly everywhere, as
    it must be: the wells then come from the sample's own noise.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        n = evaluator.form.long_run.n
        sample = evaluator.form.sample
        rows = np.sort(np.random.default_rng(0).choice(n, _SUBSAMPLE, replace=False))
        subsample = sample._replace(columns=[column[rows] for column in sample.columns])
        weights = evaluator.form.long_run.preparation.weights
        taken = None if weights is None else weights[rows]
        self._part = evaluator.of(evaluator.program, subsample, _SUBSAMPLE, taken)
        self._growth = n / _SUBSAMPLE

    def values(self, points: Array, root: Array | None) -> Array:
        if root is None:
            rough = self._part.values(points)
            noise: Array = np.full(len(points), self._part.program.moments)
            values = self._growth * rough
        else:
            rough = ((self._part.totals(points) @ root.T) ** 2).sum(-1)
            noise = diagonal(sandwich(root, self._part.variances(points))).sum(-1)
            values = self._growth**2 * rough
        # A rare dummy can make V singular in the subsample alone, so NaN settles nothing.
        is_open = ~(rough > _CLEAR * noise)
        if is_open.any():
            values[is_open] = super().values(points[is_open], root)
        return values


def scanner_for(evaluator: Evaluator, start: Array) -> Scanner:
    if is_traced(start):
        return Skipping(evaluator)
    long_run = evaluator.form.long_run
    is_large = min(long_run.pieces(long_run.n), long_run.n) >= _PIECES_PER_ROW * _SUBSAMPLE
    if is_large and not evaluator.program.vectorized:
        return Screening(evaluator)
    return Remembering(evaluator)
