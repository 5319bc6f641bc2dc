"""The set of a statistic other than Q, which has no witnesses and no formula for its slope."""

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE
from jaxgmm.core.inference.doubt import Rechecks
from jaxgmm.core.inference.inversion.level import Inversion
from jaxgmm.core.solvers import roots
from jaxgmm.core.solvers.gaps import Samples

# In units of the smaller of the axis and the standard error.
_FLAT_RESOLUTION = 1e-6  # of the places where the profile is flat, which only seed a later search
_DIFFERENCE = 1e-5  # the step for a slope


class PointwiseInversion(Inversion):
    def curve(self, values: Array) -> Array:
        """Unlike Q, it says nothing at a point that is not the minimum."""
        status = self._profile.at(values).status
        return np.where(np.isin(status, [NOT_CONVERGED, NOT_FINITE]), np.nan, super().curve(values))

    def _rechecks(self, samples: Samples) -> Rechecks:
        return Rechecks.of_any_test(self.axis, samples)

    def _sampled(self, scan: Array, unit: float) -> Samples:
        """A score statistic is zero wherever the profile is flat, with a piece around each zero."""
        step = _DIFFERENCE * unit
        last = float(scan.max())
        slope = roots.differenced(lambda u: self._margin(u)[1] * unit, step, last)
        flat = roots.zeros(self._refined(slope, scan, _FLAT_RESOLUTION * unit))
        margin = roots.differenced(
            lambda u: self.curve(self.axis.value(u)) - self.cutoff, step, last
        )
        return self._refined(margin, np.concatenate([scan, flat]), self.resolution * unit)
