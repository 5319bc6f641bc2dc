"""The criterion for moments that are affine in all parameters."""

import jax
import numpy as np

from jaxgmm.core.backend import Array, Indices, backend_of, is_traced, namespace, with_entries
from jaxgmm.core.backend.linalg import orthonormalize, product
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.affine.axis import AngleAxis
from jaxgmm.core.criteria.affine.chart import recentred
from jaxgmm.core.criteria.affine.eigen import accepted_arcs
from jaxgmm.core.criteria.affine.form import AffineForm
from jaxgmm.core.criteria.affine.nuisance import AffineNuisance
from jaxgmm.core.criteria.affine.rounding import checked
from jaxgmm.core.criteria.affine.sphere import affine_minima, shifts_of
from jaxgmm.core.criteria.gauss_newton import finished
from jaxgmm.core.criteria.interface import Axis, Criterion, EarlierSteps
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.nuisance import Nuisance
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.criteria.whitening import Whitened
from jaxgmm.core.solvers.bounds import Bounds
from jaxgmm.core.solvers.intervals import Intervals
from jaxgmm.core.solvers.newton import EXACT
from jaxgmm.core.solvers.scans import sphere_pattern
from jaxgmm.core.solvers.solution import Derivatives, Solution
from jaxgmm.core.solvers.squares import minimize_squares
from jaxgmm.core.solvers.tolerance import Precision

_BATCH_ENTRIES = 2e7  # that one batch of a profile may hold
_LARGE_REDUCTION = 4000  # entries; past them, copying it for each start costs more than it saves
_SPREAD = 4000  # points
# The angle between a set's search and infinity. With several nuisance parameters V may be
# singular there, so the search stops sooner.
_GAP = 1e-7
_GAP_WITH_SEVERAL = 1e-5


class Affine(Criterion):
    def __init__(
        self, form: AffineForm, long_run: LongRun, bounds: Bounds, start: Array | None = None
    ) -> None:
        start = form.centre if start is None else start
        super().__init__(long_run, form.reduction.total.shape[-1], start, bounds)
        self.form = form

    @classmethod
    def around(
        cls,
        centre: Array,
        whitened: Whitened,
        long_run: LongRun,
        bounds: Bounds | None = None,
        start: Array | None = None,
    ) -> "Affine":
        """From a column for the shift of each parameter from `centre`, then the moments there."""
        form = AffineForm(reduction=whitened.reduction, triangle=whitened.triangle, centre=centre)
        return cls(form, long_run, bounds or Bounds.none(len(centre)), start)

    def linearized(self, theta: Array) -> Linearization:
        return self.form.linearized(theta)

    def values(self, thetas: Array) -> Array:
        return self.form.reduction.values(self.form.direction(thetas))

    def derivatives(self, thetas: Array, root: Array | None = None) -> Derivatives:
        return self.form.derivatives(thetas, root)

    def tangent(self, thetas: Array) -> Reduction:
        return self.form.tangent(thetas)

    def nuisance(self, theta: Array, free: Indices, earlier: EarlierSteps) -> Nuisance:
        origins, restricted = self._restricted(theta[None], free)
        return AffineNuisance(restricted, origins[0], free, self.bounds)

    def objective(self, root: Array | None) -> jax.tree_util.Partial:
        return jax.tree_util.Partial(AffineForm.objective, self.form, root)

    def affine_form(self) -> AffineForm:
        return self.form

    def weighted(self, root: Array, start: Array) -> Solution:
        rows = product(self.form.triangle.T, product(self.form.reduction.total, root.T))
        found = minimize_squares(rows, self.form.centre, self.bounds)
        if not any(self.bounds.sides):  # a formula gave it
            return found
        return finished(self.linearized, root, found, self.bounds)

    def minima(self, earlier: EarlierSteps) -> Solution:
        """With few clusters Q is flat but for one narrow well, to which only two steps lead."""
        found = self._minima(self.start[None], self.everything).take(0)
        if self.is_exact(self.everything) or is_traced(found):
            return found
        guided = self.descend(earlier.second.params[None, None], self.everything, earlier)
        return Solution.joined([found, guided])

    def narrow_minima(self, earlier: EarlierSteps) -> Solution:
        """Such a well needs strong identification or few clusters, and two steps lead to it."""
        return self.descend(earlier.second.params[None, None], self.everything, earlier)

    def profile(self, thetas: Array, free: Indices, earlier: EarlierSteps) -> Solution:
        step = self._batch_size(free)
        parts = [self._minima(thetas[k : k + step], free) for k in range(0, len(thetas), step)]
        return Solution.joined([part.best() for part in parts])

    def descend(
        self, starts: Array, free: Indices, earlier: EarlierSteps, precision: Precision = EXACT
    ) -> Solution:
        found = super().descend(starts, free, earlier, precision)
        return checked(self.form, found, free, self.bounds)

    def is_exact(self, free: Indices) -> bool:
        return len(free) <= 1

    def _restricted(self, thetas: Array, free: Indices) -> tuple[Array, Whitened]:
        """The origins of the free parameters' shifts, and the reductions in those."""
        origins = with_entries(thetas, free, self.form.centre[None, free])
        restricted = self.form.restricted(origins, free)
        if backend_of(restricted.triangle).surely(len(free) > 0):
            restricted = recentred(restricted)
        return origins, restricted

    def _minima(self, thetas: Array, free: Indices) -> Solution:
        origins, restricted = self._restricted(thetas, free)
        found = affine_minima(restricted, origins, free, self.bounds)
        return checked(self.form, found, free, self.bounds)

    def _batch_size(self, free: Indices) -> int:
        entries = self.form.reduction.variance.size
        if len(free) > 1 and entries > _LARGE_REDUCTION:
            return 1  # whose starts share one reduction
        for_starts = 20 * entries
        for_scan = 600 * self.moments**2 if len(free) else 0
        return max(int(_BATCH_ENTRIES / (for_starts + for_scan)), 1)

    def spread(self, earlier: EarlierSteps) -> Array:
        directions = np.random.default_rng(0).standard_normal((1, _SPREAD, self.size + 1))
        shifts = shifts_of(self.form.triangle[None], directions)[0]
        return self.bounds.clip(self.form.centre + shifts)

    def probe(self, earlier: EarlierSteps) -> Array:
        return self.form.reduction.variances(sphere_pattern(self.size).points)

    def axis(self, index: int, earlier: EarlierSteps) -> Axis:
        basis, triangle = self._with_last(index)
        (slope, offset), (_, last) = triangle[-2:, -2:]
        xp = namespace(triangle)

        def solve(cutoff: float) -> Intervals | None:
            return self._exact_arcs(basis, cutoff) if (np.diag(triangle) > 0).all() else None

        return AngleAxis(
            limits=self.bounds.of(index),
            centre=self.form.centre[index] - xp.where(slope > 0, offset / slope, 0.0),
            scale=xp.where((slope > 0) & (last > 0), last / slope, 1.0),
            gap=_GAP_WITH_SEVERAL if self.size > 2 else _GAP,
            is_bounded=self.bounds.sides[index] == 2,
            solve=solve,
        )

    def _with_last(self, index: int) -> tuple[Array, Array]:
        """The form's triangle with one parameter moved behind the others, and its rotation."""
        if index == self.size - 1:
            return np.eye(self.size + 1), self.form.triangle
        order = np.r_[np.delete(self.everything, index), index, self.size]
        return orthonormalize(self.form.triangle.T[order])

    def _exact_arcs(self, basis: Array, cutoff: float) -> Intervals | None:
        """`basis` turns the columns so that the last two are the angle's."""
        if self.size > 1:
            return None
        return accepted_arcs(self.form.reduction.combine(basis), cutoff)
