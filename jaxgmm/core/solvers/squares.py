"""The minimum of a sum of squares that is affine in the parameters, with or without bounds."""

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.backend.linalg import orthonormalize, solve_triangle
from jaxgmm.core.errors import NOT_FINITE, SUCCESS
from jaxgmm.core.solvers.newton import newton
from jaxgmm.core.solvers.solution import Bounds, Derivatives, Solution


def minimize_squares(rows: Array, centre: Array, bounds: Bounds) -> Solution:
    """Minimise |(θ - centre, 1) @ rows|², for rows (p + 1, d)."""
    xp = namespace(rows)
    _, triangle = orthonormalize(rows)
    slope = triangle[:, :-1]
    theta = centre - solve_triangle(slope[:-1], triangle[:-1, -1:])[:, 0]
    if not bounds.restrict_any(np.arange(len(centre))):
        status = xp.where(xp.isfinite(theta).all(), SUCCESS, NOT_FINITE)
        return Solution(theta, triangle[-1, -1] ** 2, status)

    def squares(thetas: Array, _: Array) -> Derivatives:
        residual = (thetas - centre[None]) @ slope.T + triangle[None, :, -1]
        return Derivatives((residual**2).sum(-1), 2 * residual @ slope, 2 * (slope.T @ slope)[None])

    start = bounds.clip(theta[None])
    return newton(squares, start, bounds.lower[None], bounds.upper[None]).take(0)
