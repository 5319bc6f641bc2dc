"""The moments near one point, and the sandwich that follows from them."""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, diagonal, namespace
from jaxgmm.core.backend.linalg import (
    apply,
    inverse_root,
    least_squares_map,
    orthonormalize,
    product,
    sandwich,
    solve_triangle,
)

_INVOLVED = 1e-7  # a smaller share of a dependent column is rounding


class Bread(NamedTuple):
    matrix: Array  # (p, d): an estimate's error is -matrix @ (the moments' sum)
    unidentified: Array  # (p,): the parameters that the Jacobian does not tell apart

    def cov(self, variance: Array) -> Array:
        """The sandwich, with an infinite variance for each parameter that is not identified."""
        xp = namespace(self.matrix, variance)
        lost = self.unidentified
        cov = xp.where(lost[:, None] | lost[None], np.nan, sandwich(self.matrix, variance))
        return xp.where(xp.diag(lost), np.inf, cov)


class Linearization(NamedTuple):
    total: Array  # S, (d,)
    jacobian: Array  # G, (d, p)
    variance: Array  # V, (d, d)

    def bread(self, root: Array) -> Bread:
        """(G'WG)⁻¹G'W for W = root'root."""
        to_coefficients, triangle = least_squares_map(product(root, self.jacobian).T)
        lost = diagonal(triangle) == 0
        # A lost column is a combination of earlier ones, and takes those down with it.
        lengths = namespace(triangle).sqrt((triangle**2).sum(0))
        shares = abs(solve_triangle(triangle, triangle)) * lengths[:, None]
        involved = (lost[None] & (shares > _INVOLVED * lengths[None])).any(-1)
        return Bread(product(to_coefficients, root), lost | involved)

    def efficient_j(self, root: Array | None = None) -> Array:
        """Hansen's J after one efficient step on these linear moments. `root` is that of V⁻¹."""
        root = inverse_root(self.variance) if root is None else root
        whitened = apply(root, self.total)
        basis, _ = orthonormalize(product(root, self.jacobian).T)
        return ((whitened - apply(basis.T, apply(basis, whitened))) ** 2).sum()

    def efficient_cov(self) -> Array:
        """(G'V⁻¹G)⁻¹."""
        return self.bread(inverse_root(self.variance)).cov(self.variance)
