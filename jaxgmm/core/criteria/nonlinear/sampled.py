"""The evaluator for small problems whose search NumPy drives.

Only the moment function and its derivatives are compiled, and NumPy does the algebra. That takes a
fraction of the time to compile, and at this size also runs faster than XLA's many small steps.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.linalg import quadratic_form
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.nonlinear.algebra import (
    ScoreTerms,
    SlopeTerms,
    row_sums,
    tangent_of,
    updated_derivatives,
)
from jaxgmm.core.criteria.nonlinear.compiled import CALL_ENTRIES, LIGHT_CALL, Compiled
from jaxgmm.core.criteria.nonlinear.form import MOST_ENTRIES, RowForm
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.criteria.whitening import Whitened, whiten
from jaxgmm.core.moments.program import Program, Sample
from jaxgmm.core.solvers.solution import Derivatives

Result = TypeVar("Result")

_WIDEST_SCORES = 64  # points in one call
_WIDEST_COLUMNS = 16


def is_small(program: Program, sample: Sample) -> bool:
    return sample.length * program.moments * (1 + program.layout.size) <= MOST_ENTRIES


class Sampled(Compiled):
    _last: tuple[bytes, Array] = b"", np.empty(0)

    @property
    def restricts_cheaply(self) -> bool:
        return self._width(self._entries_with_slopes, LIGHT_CALL) >= _WIDEST_COLUMNS

    def scores(self, theta: Array) -> Array:
        """Where derivatives cost next to nothing, they spare a compile."""
        return self.columns(theta)[-1] if self.restricts_cheaply else super().scores(theta)

    def columns(self, theta: Array) -> Array:
        return self._columns_at(theta)[..., : self.form.long_run.n]

    def _columns_at(self, theta: Array) -> Array:
        """The last are kept, since the steps that follow a search ask about the same point."""
        key, columns = self._last
        if key != theta.tobytes():
            (columns,) = self._from_columns(np.asarray, theta[None])
            self._last = theta.tobytes(), columns
        return columns

    def linearized(self, theta: Array) -> Linearization:
        columns = self._columns_at(theta)
        sums = row_sums(columns)
        return Linearization(sums[-1], sums[:-1].T, self.form.long_run.variance(columns[-1]))

    def values(self, thetas: Array) -> Array:
        def algebra(scores: Array) -> tuple[Array, Array]:
            return self.form.long_run.variance(scores), row_sums(scores)

        return quadratic_form(*self._from_scores(algebra, thetas))

    def totals(self, thetas: Array) -> Array:
        return self._from_scores(row_sums, thetas)

    def variances(self, thetas: Array) -> Array:
        return self._from_scores(self.form.long_run.variance, thetas)

    def _updated_derivatives(self, thetas: Array) -> Derivatives:
        long_run = self.form.long_run

        def algebra(columns: Array) -> Derivatives:
            level = ScoreTerms.of(long_run, columns[:, -1])
            return updated_derivatives(
                long_run, level, SlopeTerms.of(long_run, level, columns[:, :-1])
            )

        return self._from_columns(algebra, thetas)

    def _sums(self, thetas: Array) -> Array:
        return self._from_columns(row_sums, thetas)

    def tangent(self, thetas: Array) -> Reduction:
        return self._from_columns(lambda columns: tangent_of(self.form.long_run, columns), thetas)

    def restricted(self, thetas: Array, free: Indices) -> Whitened:
        kept = np.append(free, -1)
        return self._from_columns(lambda every: whiten(every[:, kept], self.form.long_run), thetas)

    def _from_scores(self, algebra: Callable[[Array], Result], thetas: Array) -> Result:
        entries = self._entries
        width = min(self._width(entries, CALL_ENTRIES), _WIDEST_SCORES)
        return self._reduced(algebra, self._compiled(RowForm.scores, {}), thetas, width, entries)

    def _from_columns(self, algebra: Callable[[Array], Result], thetas: Array) -> Result:
        entries = self._entries_with_slopes
        width = min(self._width(entries, CALL_ENTRIES), _WIDEST_COLUMNS)
        return self._reduced(algebra, self._compiled(RowForm.columns, {}), thetas, width, entries)
