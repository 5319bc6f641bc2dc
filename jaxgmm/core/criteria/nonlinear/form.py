"""Q and its derivatives at one point, as JAX functions of the rows."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.backend.arrays import spread_over
from jaxgmm.core.backend.linalg import quadratic_form
from jaxgmm.core.backend.pytrees import pytree, static
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.nonlinear.algebra import (
    ScoreTerms,
    SlopeTerms,
    row_sums,
    tangent_of,
    updated_derivatives,
)
from jaxgmm.core.criteria.nuisance import CrossCovariances, SlopeCovariances
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.criteria.whitening import Whitened, whiten_combined
from jaxgmm.core.moments.program import Program, Sample
from jaxgmm.core.solvers.solution import Derivatives

Result = TypeVar("Result")

MOST_ENTRIES = 4_000_000  # of the largest array that a batch of points or of tangents may make


@pytree
class RowForm:
    program: Program = static()
    sample: Sample
    long_run: LongRun

    def scores(self, theta: Array) -> Array:
        """g (d, n) times any weights, with zeros in any rows that only pad the sample."""
        return self._weighted(self.program.scores(self.sample, theta))

    def columns(self, theta: Array, free: tuple[int, ...] | None = None) -> Array:
        """The derivatives of g in the free parameters, or in all, then g: (m + 1, d, n)."""
        which = np.arange(len(theta) + 1) if free is None else np.array([*free, len(theta)])
        return self._columns(theta, which)

    def _columns(self, theta: Array, which: Array) -> Array:
        return self._weighted(self.program.columns(self.sample, theta, which))

    def _weighted(self, series: Array) -> Array:
        factor = self.long_run.preparation.factor
        return series if factor is None else series * spread_over(factor, series)

    def total(self, theta: Array) -> Array:
        return row_sums(self.scores(theta))

    def variance(self, theta: Array) -> Array:
        return self.long_run.variance(self.scores(theta))

    def objective(self, root: Array | None, theta: Array) -> Array:
        """For autodiff to go through."""
        scores = self._weighted(self.program.differentiable_scores(self.sample, theta))
        if root is None:
            return quadratic_form(self.long_run.variance(scores), scores.sum(-1))
        return ((root @ scores.sum(-1)) ** 2).sum()

    def value(self, theta: Array) -> Array:
        scores = self.scores(theta)
        return quadratic_form(self.long_run.variance(scores), scores.sum(-1))

    def sums(self, theta: Array) -> Array:
        """Of `columns` over the rows: (p + 1, d)."""
        return self._in_groups(row_sums, theta, len(theta) + 1)

    def linearized(self, theta: Array) -> Linearization:
        sums = self.sums(theta)
        return Linearization(sums[-1], sums[:-1].T, self.variance(theta))

    def derivatives(self, theta: Array) -> Derivatives:
        """Of Q."""
        long_run = self.long_run
        size = len(theta)
        if self._group_size > size:
            columns = self.columns(theta)
            level = ScoreTerms.of(long_run, columns[-1])
            tilt = SlopeTerms.of(long_run, level, columns[:-1])
        else:
            level = ScoreTerms.of(long_run, self.scores(theta))
            tilt = self._in_groups(
                lambda slopes: SlopeTerms.of(long_run, level, slopes), theta, size
            )
        return updated_derivatives(long_run, level, tilt)

    def _in_groups(self, reduce: Callable[[Array], Result], theta: Array, count: int) -> Result:
        """reduce(the first so many columns), for as many of them at a time as fit in memory."""
        if self._group_size >= count:
            return reduce(self._columns(theta, np.arange(count)))
        groups = -(-count // self._group_size)
        which = np.resize(np.arange(count), (groups, -(-count // groups)))
        parts = jax.lax.map(lambda group: reduce(self._columns(theta, group)), which)
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], parts)

    @property
    def _group_size(self) -> int:
        return max(MOST_ENTRIES // (self.sample.length * self.program.moments), 1)

    def tangent(self, theta: Array) -> Reduction:
        return tangent_of(self.long_run, self.columns(theta))

    def right_factor(self, theta: Array) -> Array:
        return self.long_run.factors(self.long_run.prepare(self.scores(theta)))[1]

    def across(self, theta: Array, anchors: Array) -> CrossCovariances:
        """`anchors` (few, d, columns) holds the `right_factor` of each."""
        scores = self.scores(theta)
        left, right = self.long_run.factors(self.long_run.prepare(scores))
        cross = self.long_run.covariance_of(left[None], anchors)
        return CrossCovariances(row_sums(scores), self.long_run.variance_of(left, right), cross)

    def along(self, point: Array, anchors: Array, free: tuple[int, ...]) -> SlopeCovariances:
        """`point` is θ, followed by the place of its anchor."""
        long_run = self.long_run
        columns = self.columns(point[:-1], free)
        left, right = long_run.factors(long_run.prepare(columns))

        def against(factor: Array) -> Array:
            slopes = long_run.scale * left[:-1] @ factor.T
            return namespace(left).concatenate(
                [slopes, long_run.covariance_of(left[-1], factor)[None]]
            )

        return SlopeCovariances(
            row_sums(columns), against(right[-1]), against(anchors[point[-1].astype(int)])
        )

    def restricted(self, theta: Array, free: tuple[int, ...]) -> Whitened:
        which = np.array([*free, len(theta)])

        def combined(weights: Array) -> Array:
            return self._weighted(self.program.combined(self.sample, theta, which, weights))

        return whiten_combined(combined, (len(which), self.program.moments), self.long_run)
