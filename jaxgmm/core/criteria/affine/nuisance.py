"""Free parameters that enter affinely, for which a reduction holds every covariance."""

import numpy as np

from jaxgmm.core.backend import Array, Indices, namespace, transpose
from jaxgmm.core.backend.linalg import product
from jaxgmm.core.criteria.affine.circle import scan_circle
from jaxgmm.core.criteria.affine.form import AffineForm
from jaxgmm.core.criteria.affine.rounding import ROUGH, relative_error
from jaxgmm.core.criteria.affine.sphere import affine_minima, shifts_of
from jaxgmm.core.criteria.nuisance import CrossCovariances, Nuisance, SlopeCovariances
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.criteria.whitening import Whitened
from jaxgmm.core.solvers.bounds import Bounds
from jaxgmm.core.solvers.scans import cube_pattern, sphere_pattern
from jaxgmm.core.solvers.solution import Solution

_ANGLES = (np.arange(48) + 0.25) * np.pi / 48 - np.pi / 2  # even, and off infinity itself


class AffineNuisance(Nuisance):
    """`restricted` is a batch of one, in the free parameters' shifts from `origin` (p,)."""

    def __init__(self, restricted: Whitened, origin: Array, free: Indices, bounds: Bounds) -> None:
        own = bounds.take(free)
        super().__init__(own, own)
        self._restricted = restricted
        reduction, triangle = restricted
        single = Reduction(reduction.total[0], reduction.variance[0])
        self._form = AffineForm(reduction=single, triangle=triangle[0], centre=origin[free])
        self._indices = np.arange(len(free))

    def scan(self) -> Array:
        xp = namespace(self._form.triangle)
        size = len(self._indices)
        circle = np.column_stack([np.sin(_ANGLES), np.cos(_ANGLES)])
        directions = xp.asarray(circle if size == 1 else sphere_pattern(size).points)
        shifts = shifts_of(self._restricted.triangle, directions[None])[0]
        anywhere = self._form.centre[None] + shifts
        if not self.bounds.is_box:
            return anywhere
        width = self.bounds.upper - self.bounds.lower
        even = self.bounds.lower[None] + width[None] * cube_pattern(size).points
        return xp.concatenate([anywhere, even])

    def minima(self) -> Solution:
        origin = self._form.centre[None]
        found = affine_minima(self._restricted, origin, self._indices, self.bounds, scan_circle)
        return found.take(0)

    def values(self, points: Array) -> Array:
        reduction = self._form.reduction
        directions = self._form.direction(points)
        is_known = relative_error(reduction, directions) < ROUGH
        return namespace(directions).where(is_known, reduction.values(directions), np.nan)

    def across(self, points: Array, anchors: Array) -> CrossCovariances:
        reduction = self._form.reduction
        directions = self._form.direction(points)
        by_column = self._with_columns(anchors).swapaxes(0, 1)
        cross = directions @ by_column.reshape(len(by_column), -1)
        cross = cross.reshape(len(points), *by_column.shape[1:])
        return CrossCovariances(
            directions @ reduction.total, reduction.variances(directions), cross
        )

    def along(self, points: Array, anchors: Array, which: Array) -> SlopeCovariances:
        xp = namespace(points, self._form.triangle)
        slopes = self._form.triangle.T[:-1]
        slopes = xp.broadcast_to(slopes, (len(points), *slopes.shape))
        weights = xp.concatenate([slopes, self._form.direction(points)[:, None]], 1)

        def combined(blocks: Array) -> Array:
            return product(weights, blocks.reshape(*blocks.shape[:2], -1)).reshape(blocks.shape)

        return SlopeCovariances(
            total=product(weights, self._form.reduction.total[None]),
            own=combined(self._with_columns(points)),
            other=combined(self._with_columns(anchors)[which]),
        )

    def _with_columns(self, points: Array) -> Array:
        """The covariance (points, k, d, d) of each column with the moments at each point."""
        total, variance = self._form.reduction
        k, d = total.shape
        cross = self._form.direction(points) @ variance.reshape(k, -1)
        return transpose(cross.reshape(len(points), k, d, d))
