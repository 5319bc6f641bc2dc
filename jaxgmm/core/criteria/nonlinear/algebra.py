"""Q and its derivatives from the rows' scores and their first derivatives, on either backend.

With v = V⁻¹S, the gradient is 2 D v, where D is the Jacobian less its covariance with v'g. The
Hessian is that of the affine moments that are tangent at θ. It lacks only the moments' own
curvature, which a solver learns from its steps. Leading axes are a batch of points.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace, transpose
from jaxgmm.core.backend.linalg import apply, inverse_root, product
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.solvers.solution import Derivatives


class ScoreTerms(NamedTuple):
    """What the scores alone give."""

    root: Array  # (..., d, d), of V⁻¹
    whitened: Array  # (..., d): root S
    v: Array  # (..., d)
    left: Array  # (..., d, columns): the scores' left factor
    smoothed: Array  # (..., periods): a series' product with this is its covariance with v'g

    @classmethod
    def of(cls, long_run: LongRun, scores: Array) -> "ScoreTerms":
        series = long_run.prepare(scores)
        left, right = long_run.factors(series)
        root = inverse_root(long_run.variance_of(left, right))
        whitened = apply(root, row_sums(scores))
        v = apply(transpose(root), whitened)
        smoothed = long_run.unfolded(_combined(v, right), series.shape[-1])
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
        series = long_run.prepare(slopes)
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


def _combined(weights: Array, series: Array) -> Array:
    """(..., n) from weights (..., d) and series (..., d, n)."""
    return (weights[..., None, :] @ series)[..., 0, :]
