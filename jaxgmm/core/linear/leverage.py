"""Imbens and Kolesár's (2016) refinement for scores that are summed by period."""

from typing import NamedTuple

from jaxgmm.core.backend import Array, namespace

_COLLINEAR = 1e-8  # of the largest singular value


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
