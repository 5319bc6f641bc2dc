"""The criterion for such equations, on known arrays."""

import numpy as np

from jaxgmm.core.backend import Array, Indices, backend_of, with_entries
from jaxgmm.core.criteria.affine.criterion import Affine
from jaxgmm.core.criteria.interface import EarlierSteps
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.criteria.system.equations import Equations, find_equations
from jaxgmm.core.criteria.system.spaces import Spaces
from jaxgmm.core.solvers.newton import EXACT
from jaxgmm.core.solvers.solution import Solution
from jaxgmm.core.solvers.tolerance import Precision

# A start is LIML's answer when noise of this size, in standard errors, is added to the moments.
# The starts then gather where identification is strong, and spread where it is weak.
_NOISE = np.array([0, 1, 1, 1, 2, 2, 2, 4, 4, 4, 30, 30])
_BATCH_ENTRIES = 2e6  # that the starts which are solved together may hold


def best_suited(affine: Affine) -> Affine:
    """The same criterion, as a `System` if it is one."""
    if not backend_of(affine.form.triangle).surely(affine.size > 1):
        return affine
    equations = find_equations(affine.form, affine.long_run.n)
    return affine if equations is None else System(affine, equations)


class System(Affine):
    def __init__(self, affine: Affine, equations: Equations) -> None:
        super().__init__(affine.form, affine.long_run, affine.bounds, affine.start)
        self.equations = equations

    def tangent(self, thetas: Array) -> Reduction:
        spaces = Spaces(self.equations, thetas, self.everything)
        return spaces.tangent(self.equations.residuals(thetas))

    def descend(
        self, starts: Array, free: Indices, earlier: EarlierSteps, precision: Precision = EXACT
    ) -> Solution:
        if not self._moves_among_spaces(free):
            return super().descend(starts, free, earlier, precision)
        thetas = starts.reshape(-1, self.size)
        spaces = Spaces(self.equations, thetas, free)
        found = spaces.descend(self.equations.residuals(thetas))
        return self._in_params(found, thetas, free).grouped(len(starts)).best()

    def _minima(self, thetas: Array, free: Indices) -> Solution:
        if not self._moves_among_spaces(free):
            return super()._minima(thetas, free)
        total = self.equations.whitened.total
        noise = np.random.default_rng(0).standard_normal((len(_NOISE), *total.shape))
        totals = np.tile(total + _NOISE[:, None, None] * noise, (len(thetas), 1, 1))
        repeated = np.repeat(thetas, len(_NOISE), 0)
        spaces = Spaces(self.equations, repeated, free)
        found = spaces.descend(spaces.least_under(totals))
        return self._in_params(found, repeated, free).grouped(len(thetas))

    def _batch_size(self, free: Indices) -> int:
        if not self._moves_among_spaces(free):
            return super()._batch_size(free)
        return max(int(_BATCH_ENTRIES / (len(_NOISE) * self.equations.whitened.variance.size)), 1)

    def _moves_among_spaces(self, free: Indices) -> bool:
        """One parameter's minimum has a proof, and bounds are simple in the coefficients alone."""
        return len(free) > 1 and not self.bounds.restrict_any(free)

    def _in_params(self, found: Solution, thetas: Array, free: Indices) -> Solution:
        params = self.equations.params(found.params)
        return found._replace(params=with_entries(thetas, free, params[:, free]))
