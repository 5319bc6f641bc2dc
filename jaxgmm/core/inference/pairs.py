"""The test behind a confidence region."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.inference.doubt import is_at_edge, is_undecided
from jaxgmm.core.inference.grid import profile_on_grid
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.surface import ProfiledCriterion
from jaxgmm.core.solvers.solution import Solution


class PairVerdicts(NamedTuple):
    pvalue: Array  # (batch,): zero outside the bounds, and NaN where Q cannot be computed
    is_undecided: Array
    is_at_edge: Array
    is_held: Array  # whether a nuisance parameter is on a bound


@dataclass(frozen=True, eq=False)
class PairTest:
    profiled: ProfiledCriterion
    test: RobustTest

    def verdicts(self, pairs: Array, level: float) -> PairVerdicts:
        """At pairs (batch, 2)."""
        each = [self.profiled.minimum_at(self._indices, pair) for pair in pairs]
        return self._judged(pairs, Solution.joined(each), level)

    def on_grid(self, axes: Sequence[Array], seeds: Array, level: float) -> PairVerdicts:
        """At every pair (side, side) from two axes. `seeds` (few, p) are minima that are known."""
        pairs = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        found = profile_on_grid(
            self.profiled, self._indices, pairs, seeds, self.test.envelope(level).cutoff
        )
        self.profiled.share(self._indices, found)
        verdicts = self._judged(pairs.reshape(-1, 2), found, level)
        return PairVerdicts(*(part.reshape(pairs.shape[:2]) for part in verdicts))

    @property
    def _indices(self) -> Indices:
        return np.array(self.test.tested)

    def _judged(self, pairs: Array, found: Solution, level: float) -> PairVerdicts:
        indices = self._indices
        statistic, pvalue = self.test.at_level(level)(self.profiled.steps, found)
        bounds = self.profiled.bounds
        inside = ((pairs >= bounds.lower[indices]) & (pairs <= bounds.upper[indices])).all(1)
        cutoff = self.test.envelope(level).cutoff
        return PairVerdicts(
            pvalue=np.where(inside, np.where(np.isfinite(statistic), pvalue, np.nan), 0.0),
            is_undecided=inside & is_undecided(statistic, found.status, cutoff),
            is_at_edge=inside & is_at_edge(statistic, found.status, cutoff),
            is_held=np.asarray(bounds.reached_by(found.params)[:, self.test.free].any(1)),
        )
