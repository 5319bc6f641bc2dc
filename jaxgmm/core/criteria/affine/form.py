"""Affine moments after their one pass over the rows."""

from jaxgmm.core.backend import Array, Indices, namespace, transpose
from jaxgmm.core.backend.arrays import outer, spread_over
from jaxgmm.core.backend.linalg import apply, orthonormalize, product
from jaxgmm.core.backend.pytrees import pytree
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.criteria.whitening import Whitened
from jaxgmm.core.solvers.solution import Derivatives


@pytree
class AffineForm:
    """The moments Σ_i b_i G_it with b = T (θ - centre, 1), for orthonormal G_i."""

    reduction: Reduction
    triangle: Array  # T, (p + 1, p + 1)
    centre: Array  # (p,)

    def direction(self, theta: Array) -> Array:
        """b (..., p + 1)."""
        shift = theta - spread_over(self.centre, theta)
        return shift @ self.triangle[:, :-1].T + spread_over(self.triangle[:, -1], theta)

    def linearized(self, theta: Array) -> Linearization:
        there = self.reduction.combine(self.direction(theta)[None])
        return Linearization(there.total[0], self._jacobian, there.variance[0, 0])

    @property
    def _jacobian(self) -> Array:
        return product(self.reduction.total.T, self.triangle[:, :-1])

    def objective(self, root: Array | None, theta: Array) -> Array:
        if root is None:
            return self.reduction.values(self.direction(theta[None]))[0]
        return (apply(root, self.direction(theta) @ self.reduction.total) ** 2).sum()

    def derivatives(self, thetas: Array, root: Array | None) -> Derivatives:
        directions = self.direction(thetas)
        if root is not None:
            residual = directions @ self.reduction.total @ root.T
            slope = root @ self._jacobian
            shape = (len(thetas), len(self.centre), len(self.centre))
            hessian = namespace(slope).broadcast_to(2 * slope.T @ slope, shape)
            return Derivatives((residual**2).sum(-1), 2 * residual @ slope, hessian)
        value, gradient, hessian = self.reduction.as_batch().derivatives(directions)
        chain = self.triangle[None, :, :-1]
        return Derivatives(value, gradient @ chain[0], transpose(chain) @ hessian @ chain)

    def tangent(self, thetas: Array) -> Reduction:
        xp = namespace(thetas, self.triangle)
        directions = self.direction(thetas)
        unit = directions / xp.linalg.norm(directions, axis=-1, keepdims=True)
        # A reflection that takes the last axis to the point keeps its digits even at infinity.
        identity = xp.eye(unit.shape[-1])[None]
        normal = unit + identity[:, -1] * xp.where(unit[:, -1:] < 0, -1.0, 1.0)
        reflection = identity - 2 * outer(normal) / (normal**2).sum(-1)[:, None, None]
        return self.reduction.as_batch().combine(reflection[:, ::-1])

    def restricted(self, origins: Array, free: Indices) -> Whitened:
        """For each origin (batch, p), in the shifts of the free parameters alone."""
        xp = namespace(origins, self.triangle)
        fixed = self.direction(origins)[:, None]
        moving = xp.broadcast_to(self.triangle.T[free], (len(origins), len(free), fixed.shape[-1]))
        basis, triangle = orthonormalize(xp.concatenate([moving, fixed], 1))
        return Whitened(self.reduction.as_batch().combine(basis), triangle)
