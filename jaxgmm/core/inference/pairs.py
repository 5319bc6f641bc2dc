"""The test behind a confidence region."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Places
from jaxgmm.core.inference.doubt import is_cramped, is_undecided
from jaxgmm.core.inference.grid import profile_on_grid
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.surface import Surface
from jaxgmm.core.solvers.solution import Solution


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
        each = [self.surface.minimum_at(self._places, pair) for pair in pairs]
        return self._judged(pairs, Solution.joined(each), level)

    def on_grid(self, axes: Sequence[Array], seeds: Array, level: float) -> PairVerdicts:
        """At every pair (side, side) from two axes. `seeds` (few, p) are minima that are known."""
        pairs = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        found = profile_on_grid(
            self.surface, self._places, pairs, seeds, self.test.envelope(level).cutoff
        )
        self.surface.share(self._places, found)
        verdicts = self._judged(pairs.reshape(-1, 2), found, level)
        return PairVerdicts(*(part.reshape(pairs.shape[:2]) for part in verdicts))

    @property
    def _places(self) -> Places:
        return np.array(self.test.tested)

    def _judged(self, pairs: Array, found: Solution, level: float) -> PairVerdicts:
        places = self._places
        statistic, pvalue = self.test.at_level(level)(self.surface.steps, found)
        bounds = self.surface.bounds
        inside = ((pairs >= bounds.lower[places]) & (pairs <= bounds.upper[places])).all(1)
        cutoff = self.test.envelope(level).cutoff
        return PairVerdicts(
            pvalue=np.where(inside, np.where(np.isfinite(statistic), pvalue, np.nan), 0.0),
            is_undecided=inside & is_undecided(statistic, found.status, cutoff),
            is_cramped=inside & is_cramped(statistic, found.status, cutoff),
            is_held=np.asarray(bounds.reached_by(found.params)[:, self.test.free].any(1)),
        )
