"""Imbens and Kolesár's (2016) refinement for scores that are summed by period."""

from jaxgmm.core.backend import Array, namespace


def refinement(design: Array, column: int) -> tuple[Array, Array]:
    """Each period's leverage in `design` (periods by regressors), and one coefficient's df.

    With P = I - R(R'R)⁺R', the degrees of freedom are (tr G'G)² / |G'G|² for G = P diag(w). Both
    follow from an orthonormal basis of R, with no matrix of periods by periods.
    """
    xp = namespace(design)
    basis, values, directions = xp.linalg.svd(design, full_matrices=False)
    kept = values > 1e-8 * values[0]
    basis = xp.where(kept, basis, 0.0)
    leverage = (basis**2).sum(1)
    squares = (basis @ (directions[:, column] / xp.where(kept, values, 1.0))) ** 2 / (1 - leverage)
    norm = squares**2 @ (1 - 2 * leverage) + (((basis.T * squares) @ basis) ** 2).sum()
    return leverage, (squares @ (1 - leverage)) ** 2 / norm
