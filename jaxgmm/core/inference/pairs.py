"""The test behind a confidence region."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.inference.doubt import is_cramped, is_undecided
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.surface import Surface


class PairVerdicts(NamedTuple):
    pvalue: Array  # (batch,): zero outside the bounds, and NaN where Q cannot be computed
    is_undecided: Array
    is_cramped: Array
    is_held: Array  # whether a nuisance parameter is on a bound


@dataclass(frozen=True, eq=False)
class PairTest:
    surface: Surface
    test: RobustTest

    def verdicts(self, pairs: Array, level: float) -> PairVerdicts:
        """At pairs (batch, 2)."""
        places = np.array(self.test.tested)
        found = self.surface.profile(places, pairs)
        statistic, pvalue = self.test(self.surface.criterion, found)
        bounds = self.surface.bounds
        inside = ((pairs >= bounds.lower[places]) & (pairs <= bounds.upper[places])).all(1)
        cutoff = self.test.cutoff(level)
        return PairVerdicts(
            pvalue=np.where(inside, np.where(np.isfinite(statistic), pvalue, np.nan), 0.0),
            is_undecided=inside & is_undecided(statistic, found.status, cutoff),
            is_cramped=inside & is_cramped(statistic, found.status, cutoff),
            is_held=np.asarray(bounds.reached_by(found.params)[:, self.test.free].any(1)),
        )
