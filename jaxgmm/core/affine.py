"""The criterion for moments that are affine in all parameters."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxgmm.core.backend import Array, namespace, transpose
from jaxgmm.core.backend.linalg import apply, orthonormalize, product, solve_triangle
from jaxgmm.core.circle import Crossings
from jaxgmm.core.errors import NOT_FINITE, SUCCESS
from jaxgmm.core.newton import Solution, newton
from jaxgmm.core.parameters import Bounds, place
from jaxgmm.core.reduced import Reduced
from jaxgmm.core.sphere import local_minima


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Affine:
    """Moments Σ_i b_i G_it with b = T (θ - centre, 1), for orthonormal G_i."""

    reduced: Reduced
    triangle: Array
    centre: Array

    def point(self, theta: Array) -> Array:
        shift = theta - self.centre.reshape((1,) * (theta.ndim - 1) + (-1,))
        last = self.triangle[:, -1].reshape((1,) * (theta.ndim - 1) + (-1,))
        return shift @ self.triangle[:, :-1].T + last

    def summary(self, theta: Array) -> tuple[Array, Array, Array]:
        """The moments' sum, its Jacobian and its variance."""
        at = self.reduced.combine(self.point(theta)[None])
        return at.total[0], product(self.reduced.total.T, self.triangle[:, :-1]), at.variance[0, 0]

    def values(self, thetas: Array) -> Array:
        return self.reduced.values(self.point(thetas))

    def objective(self, theta: Array, root: Array) -> Array:
        """Q, or the criterion under the fixed weight root'root."""
        if root is None:
            return self.values(theta[None])[0]
        return (apply(root, self.point(theta) @ self.reduced.total) ** 2).sum()

    def derivatives(self, thetas: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.reduced.as_batch().derivatives(self.point(thetas))
        chain = self.triangle[None, :, :-1]
        return value, gradient @ chain[0], transpose(chain) @ hessian @ chain

    def expand(self, thetas: Array) -> Reduced:
        """The moments, then directions that span their derivatives together with them."""
        xp, point = namespace(thetas, self.triangle), self.point(thetas)
        unit = point / xp.linalg.norm(point, axis=-1, keepdims=True)
        # A reflection that takes the last axis to the point keeps its digits even at infinity.
        identity = xp.eye(point.shape[-1])[None]
        normal = unit + identity[:, -1] * xp.where(unit[:, -1:] < 0, -1.0, 1.0)
        outer = normal[:, :, None] * normal[:, None] / (normal**2).sum(-1)[:, None, None]
        return self.reduced.as_batch().combine((identity - 2 * outer)[:, ::-1])

    def weighted(self, root: Array, bounds: Bounds | None) -> Solution:
        """The minimum under the fixed weight root'root: least squares."""
        rows = product(self.triangle.T, product(self.reduced.total, root.T))
        return least_squares(rows, self.centre, bounds)

    def restricted(self, thetas: Array, free: np.ndarray) -> tuple[Reduced, Array]:
        """For each θ, the reduction and the triangle in the free parameters alone."""
        xp = namespace(thetas, self.triangle)
        fixed = self.point(place(thetas, free, self.centre[None, free]))
        moving = xp.broadcast_to(self.triangle.T[free], (len(thetas), len(free), fixed.shape[-1]))
        basis, triangle = orthonormalize(xp.concatenate([moving, fixed[:, None]], 1))
        reduced = self.reduced.as_batch().combine(basis)
        if xp is not np or not len(free):
            return reduced, triangle
        scale = _balance(reduced, np.einsum("iidd->d", self.reduced.variance))
        pairs = scale[:, :, None] * scale[:, None, :]
        balanced = Reduced(
            reduced.total * scale[..., None], reduced.variance * pairs[..., None, None]
        )
        return balanced, triangle / scale[..., None]

    def minima(
        self,
        thetas: Array,
        free: np.ndarray,
        bounds: Bounds | None,
        crossings: Crossings | None = None,
    ) -> Solution:
        """Local minima (batch, starts, p) over the free parameters, the global one among them."""
        origin = place(thetas, free, self.centre[None, free])
        return affine_minima(*self.restricted(thetas, free), origin, free, bounds, crossings)


def _balance(reduced: Reduced, units: Array) -> Array:
    """Factors that bring each free column to the size of the last, in the moments that both enter.

    A distant null in one equation makes the last column huge there. The minimum over another
    equation's parameter would then be a needle that no scan of directions could find.
    """
    sizes = abs(np.einsum("biidd->bid", reduced.variance)) / abs(units)
    present = sizes > 1e-24 * sizes.max(-1, keepdims=True)
    shared = present & present[:, -1:]
    logs = np.where(shared, np.log(sizes[:, -1:] / sizes), 0.0).sum(-1) / np.maximum(
        shared.sum(-1), 1
    )
    return np.where(abs(logs) > 4, np.exp(logs / 2), 1.0)


def affine_minima(
    reduced: Reduced,
    triangle: Array,
    origin: Array,
    free: np.ndarray,
    bounds: Bounds | None,
    crossings: Crossings | None,
) -> Solution:
    """Minima of reductions in the shifts of the free parameters from `origin` (batch, p)."""
    xp, start = namespace(triangle), origin[:, free]
    room = (
        None
        if bounds is None
        else (bounds.lower[None, free] - start, bounds.upper[None, free] - start)
    )
    found = local_minima(reduced, triangle, room, crossings)
    moved = start[:, None] + found.params
    if bounds is not None and room is not None:
        moved = xp.where(found.params <= room[0][:, None], bounds.lower[None, None, free], moved)
        moved = xp.where(found.params >= room[1][:, None], bounds.upper[None, None, free], moved)
    every = xp.broadcast_to(origin[:, None], (*moved.shape[:2], origin.shape[-1]))
    return found._replace(params=place(every, free, moved))


def least_squares(rows: Array, centre: Array, bounds: Bounds | None) -> Solution:
    """Minimise |(θ - centre, 1) @ rows|²."""
    xp, triangle = namespace(rows), orthonormalize(rows)[1]
    theta = centre - solve_triangle(triangle[:-1, :-1], triangle[:-1, -1:])[:, 0]
    if bounds is None:
        status = xp.where(xp.isfinite(theta).all(), SUCCESS, NOT_FINITE)
        return Solution(theta, triangle[-1, -1] ** 2, status)
    slope = triangle[:, :-1]

    def derivatives(thetas: Array, _: Array) -> tuple[Array, Array, Array]:
        residual = (thetas - centre[None]) @ slope.T + triangle[None, :, -1]
        return (residual**2).sum(-1), 2 * residual @ slope, 2 * (slope.T @ slope)[None]

    limits = bounds.lower[None], bounds.upper[None]
    return Solution(*(x[0] for x in newton(derivatives, xp.clip(theta[None], *limits), *limits)))
