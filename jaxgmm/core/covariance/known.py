"""A covariance that is given as a matrix, for moments that have no rows."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.backend.arrays import pytree
from jaxgmm.core.covariance.interface import Covariance, LongRun, Pilot
from jaxgmm.core.covariance.rows import Preparation, Rows
from jaxgmm.core.distributions import Asymptotic, References


@dataclass(frozen=True, eq=False)
class Known(Covariance):
    """For a sample of one row, whose moments have one covariance at every θ.

    The matrix comes with the row, from `rows_with`, so that a compiled program takes it as data.
    """

    simulations: float | None = None  # samples of the data's size behind the model's side

    def bind(self, rows: Rows, pilot: Pilot | None = None) -> LongRun:
        factor = 1.0 if self.simulations is None else 1 + 1 / self.simulations
        return Constant(preparation=Preparation(n=rows.n), matrix=factor * rows.numbers[0][0])

    def describe(self, long_run: LongRun) -> str:
        if self.simulations is None:
            return "given"
        return f"given, times 1 + 1/{self.simulations:g} for the simulations"


def rows_with(matrix: Array) -> Rows:
    return Rows(1, numbers=(matrix[None],))


@pytree
class Constant(LongRun):
    matrix: Array

    ceiling_words: ClassVar[None] = None
    why_no_parts: ClassVar[str] = "statistics that have no rows. Write the moments for GMM."

    def variance(self, scores: Array) -> Array:
        return namespace(scores).broadcast_to(self.matrix, (*scores.shape[:-2], *self.matrix.shape))

    def covariance(self, left: Array, right: Array) -> Array:
        """All points share the statistics' error."""
        return self.variance(left @ right.swapaxes(-1, -2))

    def factors(self, series: Array) -> tuple[Array, Array]:
        """The moments' derivatives are not random, so nothing covaries."""
        zeros = namespace(series).zeros_like(series)
        return zeros, zeros

    def unfold(self, factor: Array, span: int) -> Array:
        return factor

    @property
    def pieces(self) -> float:
        return np.inf

    @property
    def references(self) -> References:
        return Asymptotic()

    def shortfall(self, moments: int) -> None:
        return None
