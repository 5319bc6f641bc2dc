"""Imbens and Kolesár's (2016) refinement for scores that are summed by period."""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.linear.projections import gram_roots

_COLLINEAR = 1e-8  # of the largest singular value
_FAINT = 0.1  # of the share of pure noise that lies along an exposure


class Refinement(NamedTuple):
    leverage: Array  # (periods,)
    df: Array


def refinement(regressors: Array, column: int) -> Refinement:
    """Each period's leverage in R (periods, regressors), and one coefficient's df.

    With P = I - R(R'R)⁺R', the degrees of freedom are (tr G'G)² / |G'G|² for G = P diag(w). Both
    follow from an orthonormal basis of R, with no matrix of periods by periods.
    """
    xp = namespace(regressors)
    basis, values, directions = xp.linalg.svd(regressors, full_matrices=False)
    kept = values > _COLLINEAR * values[0]
    basis = xp.where(kept[None], basis, 0.0)
    leverage = (basis**2).sum(1)
    loadings = basis @ (directions[:, column] / xp.where(kept, values, 1.0))
    squares = loadings**2 / (1 - leverage)  # of w
    trace = squares @ (1 - leverage)
    norm = squares**2 @ (1 - 2 * leverage) + (((basis.T * squares[None]) @ basis) ** 2).sum()
    return Refinement(leverage, trace**2 / norm)


def without_faint(slopes: Array, projected: Array, gram: Array, units: float) -> Array:
    """R for `refinement`, less the combinations of the regressors that are all but zero in it.

    In a balanced panel, two exposures or two states make R's columns exactly collinear. One missing
    row ends that, and its period would then have a direction to itself, with a leverage near one.
    `projected` (periods, regressors) has the regressors' coordinates along the exposure, and `gram`
    their products in all rows. Of pure noise, those coordinates catch one part in `units`.
    """
    whitener, _ = gram_roots(gram, np.diag(gram))
    whitener = whitener[whitener.any(1)]
    shares, axes = np.linalg.eigh(whitener @ projected.T @ projected @ whitener.T)
    faint = whitener.T @ axes[:, shares < _FAINT * shares[-1] / units]
    basis, _ = np.linalg.qr(faint)
    return slopes - slopes @ basis @ basis.T
