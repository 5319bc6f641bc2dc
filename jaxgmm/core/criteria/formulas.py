"""Q and its derivatives at one point, from the rows' scores and their first derivatives.

`RowForm` has them as JAX functions of the user's program. The algebra below it runs on either
backend, with leading axes for a batch of points.

With v = V⁻¹S, the gradient is 2 D v, where D is the Jacobian less its covariance with v'g. The
Hessian is that of the affine moments that are tangent at θ. It lacks only the moments' own
curvature, which a solver learns from its steps.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace, transpose
from jaxgmm.core.backend.arrays import pytree, spread_over, static, symmetric
from jaxgmm.core.backend.linalg import apply, inverse_root, product, quadratic_form
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.interface import Tangents
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.reduction import Reduction, Whitened, whiten_combined
from jaxgmm.core.solvers.solution import Derivatives
from jaxgmm.core.tracing.program import Program, Sample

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

    def whitened_total(self, theta: Array) -> Array:
        scores = self.scores(theta)
        return apply(inverse_root(self.long_run.variance(scores)), row_sums(scores))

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
        return self.long_run.factors(self.long_run.preparation(self.scores(theta)))[1]

    def tangents(self, theta: Array, free: tuple[int, ...]) -> Tangents:
        return tangents_of(self.long_run, self.columns(theta, free))

    def cross(self, theta: Array, anchors: Array, free: tuple[int, ...]) -> Array:
        return cross_of(self.long_run, self.columns(theta, free), anchors)

    def restricted(self, theta: Array, free: tuple[int, ...]) -> Whitened:
        which = np.array([*free, len(theta)])

        def combined(weights: Array) -> Array:
            return self._weighted(self.program.combined(self.sample, theta, which, weights))

        return whiten_combined(combined, (len(which), self.program.moments), self.long_run)


class ScoreTerms(NamedTuple):
    """What the scores alone give."""

    root: Array  # (..., d, d), of V⁻¹
    whitened: Array  # (..., d): root S
    v: Array  # (..., d)
    left: Array  # (..., d, columns): the scores' left factor
    smoothed: Array  # (..., periods): a series' product with this is its covariance with v'g

    @classmethod
    def of(cls, long_run: LongRun, scores: Array) -> "ScoreTerms":
        series = long_run.preparation(scores)
        left, right = long_run.factors(series)
        root = inverse_root(symmetric(long_run.covariance(left, right)))
        whitened = apply(root, row_sums(scores))
        v = apply(transpose(root), whitened)
        smoothed = long_run.scale * long_run.unfold(_combined(v, right), series.shape[-1])
        return cls(root, whitened, v, left, smoothed)


class SlopeTerms(NamedTuple):
    """What the derivatives in k parameters add. Those of all parameters can be found in turn."""

    jacobian: Array  # (..., k, d): D
    left: Array  # (..., k, columns): the factors of each derivative of v'g
    right: Array

    @classmethod
    def of(cls, long_run: LongRun, level: ScoreTerms, slopes: Array) -> "SlopeTerms":
        """From slopes (..., k, d, n)."""
        *batch, k, d, _ = slopes.shape
        series = long_run.preparation(slopes)
        cross = series.reshape(*batch, k * d, -1) @ level.smoothed[..., None]
        jacobian = row_sums(slopes) - cross.reshape(*batch, k, d)
        return cls(jacobian, *long_run.factors(_combined(level.v[..., None, :], series)))


def row_sums(series: Array) -> Array:
    return backend_of(series).sums(series)


def updated_derivatives(long_run: LongRun, level: ScoreTerms, tilt: SlopeTerms) -> Derivatives:
    moved = tilt.jacobian - long_run.scale * tilt.right @ transpose(level.left)
    moved = product(moved, transpose(level.root))
    spread = long_run.scale * tilt.left @ transpose(tilt.right)
    hessian = 2 * product(moved, transpose(moved)) - spread - transpose(spread)
    return Derivatives((level.whitened**2).sum(-1), 2 * apply(tilt.jacobian, level.v), hessian)


def weighted_derivatives(sums: Array, root: Array) -> Derivatives:
    """Of |root S|², from the sums (..., p + 1, d) of the derivatives and then of the scores."""
    whitened = sums @ root.T
    gram = product(whitened, transpose(whitened))
    return Derivatives(gram[..., -1, -1], 2 * gram[..., :-1, -1], 2 * gram[..., :-1, :-1])


def tangent_of(long_run: LongRun, columns: Array) -> Reduction:
    """From columns (..., p + 1, d, n) that end with the scores, which the result has first."""
    reduction = Reduction.of(columns[..., ::-1, :, :], long_run)
    # A V that is known does not come from the rows, and nothing covaries with it.
    own = long_run.variance(columns[..., -1:, :, :])[..., None, :, :]
    is_own = np.zeros(reduction.variance.shape[-4:], bool)
    is_own[0, 0] = True
    is_own = np.broadcast_to(is_own, reduction.variance.shape)
    return reduction._replace(variance=namespace(own).where(is_own, own, reduction.variance))


def tangents_of(long_run: LongRun, columns: Array) -> Tangents:
    """From columns (..., m + 1, d, n)."""
    return tangents_and_left(long_run, columns)[0]


def tangents_and_left(long_run: LongRun, columns: Array) -> tuple[Tangents, Array]:
    """With the columns' left factor."""
    xp = namespace(columns)
    left, right = long_run.factors(long_run.preparation(columns))
    *batch, k, _, _ = left.shape
    slopes = left[..., :-1, :, :]
    moments = left[..., -1:, :, :]
    variance = symmetric(long_run.covariance(moments, right[..., -1:, :, :]))
    own = xp.concatenate([long_run.scale * slopes @ transpose(right[..., -1:, :, :]), variance], -3)

    root = inverse_root(variance)
    weighted = (transpose(root) @ root @ right[..., :-1, :, :]).reshape(*batch, k - 1, -1)
    spread = long_run.scale * slopes.reshape(*batch, k - 1, -1) @ transpose(weighted)

    return Tangents(row_sums(columns), own, spread), left


def cross_of(long_run: LongRun, columns: Array, anchors: Array) -> Array:
    """The columns' covariances with the moments at anchors, given by their right factors."""
    return cross_from_left(long_run, long_run.factors(long_run.preparation(columns))[0], anchors)


def cross_from_left(long_run: LongRun, left: Array, anchors: Array) -> Array:
    *leading, length = left.shape
    cross = left.reshape(-1, length) @ (long_run.scale * anchors).reshape(-1, length).T
    cross = cross.reshape(*leading, *anchors.shape[:2])
    # A V that is known does not come from the rows, and all points share it.
    nothing = left[..., -1:, :, :0]
    known = long_run.covariance(nothing, nothing)[..., None, :]
    if not backend_of(known).possibly(namespace(known).any(known)):
        return cross
    moments = cross[..., -1:, :, :, :] + known
    return namespace(cross).concatenate([cross[..., :-1, :, :, :], moments], -4)


def _combined(weights: Array, series: Array) -> Array:
    """(..., n) from weights (..., d) and series (..., d, n)."""
    return (weights[..., None, :] @ series)[..., 0, :]
