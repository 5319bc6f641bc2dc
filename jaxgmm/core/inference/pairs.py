"""The test behind a confidence region."""

from dataclasses import dataclass

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.surface import Surface


@dataclass(frozen=True, eq=False)
class PairTest:
    surface: Surface
    test: RobustTest

    def pvalues(self, pairs: Array) -> Array:
        """At pairs (batch, 2). One outside the bounds, or where Q is not finite, gets zero."""
        places = np.array(self.test.tested)
        found = self.test(self.surface.criterion, self.surface.profile(places, pairs))
        bounds = self.surface.bounds
        inside = ((pairs >= bounds.lower[places]) & (pairs <= bounds.upper[places])).all(1)
        return np.where(inside, np.nan_to_num(found.pvalue), 0.0)
