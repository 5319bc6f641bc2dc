"""A dynamic panel's moments Z_i'e_i, in which each unit counts as one observation.

A unit's equations, in differences and in levels, are stacked. Most of Z_i is zero, so it is held
equation by equation. An equation that a unit lacks is zero in both its instruments and its
variables. Arellano and Bond's (1991) tests of serial correlation come last.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, cached_property
from jaxgmm.core.backend.linalg import orthonormalize, solve_triangle
from jaxgmm.core.criteria.linear import form_of
from jaxgmm.core.criteria.reduction import AffineForm, Reduction
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.methods import Estimate
from jaxgmm.core.linear.equation import OrthonormalMoments

_LONGEST_SIDE = 6000  # (p + 1) d, the side of the matrix behind the CUE and the robust tests
_CHUNK_ENTRIES = 8_000_000  # of the products that are held at once


class EquationBlock(NamedTuple):
    """One period's equation, for all units."""

    period: int
    in_levels: bool
    indices: Indices  # of its instruments, among all
    instruments: Array  # (few, units)

    @property
    def signs(self) -> dict[int, int]:
        """By period, with which the errors in levels enter this equation's."""
        return {self.period: 1} if self.in_levels else {self.period: 1, self.period - 1: -1}


class PanelMoments(OrthonormalMoments):
    """From `variables` (p + 1, blocks, units): the regressors with a minus sign, then the outcome.

    The instruments are made orthonormal under H, the covariance that the equations' errors would
    have if those in levels were white noise. So the identity is the first step's weight. Those in
    `kept` are the ones that the earlier ones do not explain.
    """

    def __init__(self, blocks: list[EquationBlock], variables: Array) -> None:
        self.blocks = blocks
        self.units = variables.shape[-1]
        basis, self.triangle = orthonormalize(variables.reshape(len(variables), -1))
        self.variables = basis.reshape(variables.shape)
        self._given = 1 + max(int(block.indices.max(initial=0)) for block in blocks)
        triangle = self._triangle_under_h()
        self.kept = np.flatnonzero(np.diag(triangle))
        self.to_raw = triangle[np.ix_(self.kept, self.kept)].T
        self._from_raw = solve_triangle(triangle, np.eye(self._given)).T[self.kept]

    def _triangle_under_h(self) -> Array:
        """Of Z'HZ, which is a sum of squares: of what multiplies each period's error."""
        coordinates = []
        with_instruments = [block for block in self.blocks if len(block.indices)]
        for period in sorted({period for block in with_instruments for period in block.signs}):
            blocks = [block for block in with_instruments if period in block.signs]
            indices = np.unique(np.concatenate([block.indices for block in blocks]))
            series = np.zeros((len(indices), self.units))
            for block in blocks:
                own = np.searchsorted(indices, block.indices)
                series[own] += block.signs[period] * block.instruments
            coordinates.append(np.zeros((self._given, len(indices))))
            coordinates[-1][indices] = orthonormalize(series)[1].T
        return orthonormalize(np.concatenate(coordinates, 1))[1]

    @cached_property
    def total(self) -> Array:
        raw = np.zeros((len(self.variables), self._given))
        for k, block in enumerate(self.blocks):
            raw[:, block.indices] += self.variables[:, k] @ block.instruments.T
        return raw @ self._from_raw.T

    def residual(self, theta: Array) -> Array:
        """(blocks, units)."""
        return np.tensordot(self.point(theta), self.variables, 1)

    def scores(self, theta: Array) -> Array:
        return self._products(self.residual(theta))

    def slopes(self, theta: Array) -> Iterator[Array]:
        for column in self.triangle.T[:-1]:
            yield self._products(np.tensordot(column, self.variables, 1))

    def _products(self, series: Array, units: slice = slice(None)) -> Array:
        """Z_i'v_i (d, units), for a series (blocks, units)."""
        series = series[:, units]
        raw = np.zeros((self._given, series.shape[-1]))
        for block, values in zip(self.blocks, series, strict=True):
            raw[block.indices] += block.instruments[:, units] * values
        return self._from_raw @ raw

    def combined(self, weights: Array) -> Iterator[Array]:
        """For each block, some combinations (k, d) of the instruments, as (k, units)."""
        raw = weights @ self._from_raw
        return (raw[:, block.indices] @ block.instruments for block in self.blocks)

    def exposures(self, bread: Array) -> Array:
        """(p, units): each unit's part in the estimates' variances, if the errors were white."""
        by_period: dict[int, Array] = defaultdict(lambda: np.zeros((len(bread), self.units)))
        for block, loadings in zip(self.blocks, self.combined(bread), strict=True):
            for period, sign in block.signs.items():
                by_period[period] += sign * loadings
        return np.sum(np.square(list(by_period.values())), 0)

    def reduced(self) -> AffineForm:
        side = (self.size + 1) * self.moments
        if side > _LONGEST_SIDE:
            raise InputError(
                f"{self.size} coefficients with {self.moments} instruments are too many for the "
                "CUE and the robust tests. Use collapse=True, or fewer lags in gmm."
            )
        gram = np.zeros((side, side))
        step = _CHUNK_ENTRIES // side
        for first in range(0, self.units, step):
            units = slice(first, first + step)
            products = np.concatenate([self._products(each, units) for each in self.variables])
            gram += products @ products.T
        return form_of(self, Reduction.from_gram(self.total, gram))


def serial_statistics(moments: PanelMoments, estimate: Estimate) -> dict[int, float]:
    """By order, for each at which some unit has a pair of residuals.

    A statistic is standard normal, or NaN if the estimate of its variance is not positive.
    """
    blocks = {block.period: k for k, block in enumerate(moments.blocks) if not block.in_levels}
    residual = moments.residual(estimate.params)
    influence = -estimate.bread @ moments.scores(estimate.params)  # (p, units)

    def statistic(lagged: Array) -> float:
        products = (lagged * residual).sum(0)
        slope = np.tensordot(moments.variables, lagged, 2) @ moments.triangle[:, :-1]
        variance = products @ products + 2 * slope @ (influence @ products)
        variance += slope @ estimate.cov @ slope
        return float(products.sum() / np.sqrt(variance))

    statistics = {}
    for order in range(1, max(blocks) - min(blocks) + 1):
        lagged = np.zeros(residual.shape)
        for period, k in blocks.items():
            if period - order in blocks:
                lagged[k] = residual[blocks[period - order]]
        if (lagged * residual).any():
            statistics[order] = statistic(lagged)
    return statistics
