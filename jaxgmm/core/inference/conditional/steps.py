"""Gauss-Newton steps on Q, for a batch of points."""

import numpy as np

from jaxgmm.core.backend import Array, diagonal, namespace, transpose
from jaxgmm.core.backend.linalg import apply, inverse_root, product

_RIDGE = 1e-10  # of each parameter's curvature, so that one which others repeat stays in reach


def whitened_slopes(total: Array, own: Array, root: Array) -> tuple[Array, Array]:
    """D (batch, m, d) and S (batch, d), both whitened, from an `Along` and the root of its V⁻¹."""
    residuals = apply(root, total[:, -1])
    v = apply(transpose(root), residuals)
    slopes = total[:, :-1] - apply(own[:, :-1], v[:, None])
    return product(slopes, transpose(root)), residuals


def gauss_newton(slopes: Array, residuals: Array, is_held: Array) -> Array:
    """The move (batch, m) that makes the residuals least, to first order. It is 0 on a failure."""
    xp = namespace(slopes, residuals)
    slopes = xp.where(is_held[..., None], 0.0, slopes)
    gram = product(slopes, transpose(slopes))
    extra = xp.where(diagonal(gram) > 0, _RIDGE * diagonal(gram), 1.0)
    root = inverse_root(gram + extra[..., None] * np.eye(gram.shape[-1])[None])
    move = -apply(transpose(root), apply(root, apply(slopes, residuals)))
    return xp.where(xp.isfinite(move), move, 0.0)
