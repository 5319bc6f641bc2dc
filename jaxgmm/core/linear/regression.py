"""The one regression: OLS or 2SLS, for a batch of samples, on NumPy or JAX arrays.

It uses nothing but inner products. So its series may be rows of data, or their coordinates in any
orthonormal basis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, namespace, transpose
from jaxgmm.core.backend.linalg import least_squares_map, orthonormalize, solve_triangle
from jaxgmm.core.linear.projections import NoControls, Projection

_NO_CONTROLS = NoControls()


class LinearFit(NamedTuple):
    """Every series is net of the controls. Without instruments, the regressors serve as those."""

    estimate: Array  # (..., m)
    bread: Array  # (..., m, d): the estimate is bread @ instruments @ outcome
    instruments: Array  # (..., d, n), orthonormal
    regressors: Array  # (..., m, n)
    residual: Array  # (..., n)
    # The triangles of `orthonormalize`. A diagonal entry is the length that a series has left
    # beyond the earlier ones, so a small one shows where a regression fails.
    instrument_triangle: Array  # (..., d, d)
    fitted_triangle: Array  # (..., m, m): of the regressors' first-stage fits

    @property
    def influence(self) -> Array:
        """(..., m, n): each row's contribution to the estimate's error."""
        return (self.bread @ self.instruments) * self.residual[..., None, :]


def regress(
    outcome: Array,
    regressors: Array,
    *,
    instruments: Array | None = None,
    controls: Projection = _NO_CONTROLS,
    basis_of: Callable[[Array], tuple[Array, Array]] = orthonormalize,
) -> LinearFit:
    """The outcome (..., n) on regressors (..., m, n), by instruments (..., d, n) if given.

    A regressor that earlier ones explain gets a zero coefficient.
    """
    if instruments is None:
        y, x = controls.remove_each([outcome[..., None, :], regressors])
        basis, triangle = basis_of(x)
        xp = namespace(triangle)
        bread = solve_triangle(triangle, xp.broadcast_to(xp.eye(x.shape[-2]), triangle.shape))
        fitted_triangle = triangle
    else:
        y, x, z = controls.remove_each([outcome[..., None, :], regressors, instruments])
        basis, triangle = basis_of(z)
        bread, fitted_triangle = least_squares_map(x @ transpose(basis))
    estimate = (bread @ (basis @ transpose(y)))[..., 0]
    residual = (y - estimate[..., None, :] @ x)[..., 0, :]
    return LinearFit(estimate, bread, basis, x, residual, triangle, fitted_triangle)


def cholesky_basis(rows: Array) -> tuple[Array, Array]:
    """A `basis_of` for compiled loops over long series, where Gram-Schmidt is slow.

    It loses the digits of the rows' squared condition number, and is NaN if they are collinear. A
    row of zeros is left out.
    """
    backend = backend_of(rows)
    xp = backend.xp
    gram = rows @ transpose(rows)
    absent = xp.broadcast_to(np.eye(rows.shape[-2]), gram.shape) * (diagonal(gram) == 0)[..., None]
    factor = backend.cholesky(gram + absent)
    return backend.invert_lower(factor) @ rows, transpose(factor) - absent
