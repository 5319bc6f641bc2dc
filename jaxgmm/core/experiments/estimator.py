"""Lin and Ding's (2025) regressions on normalised treatments.

The `Terms` are the treatment's lags, or exposure mappings of them. An `Experiment` regresses the
outcome on those for any path of assignments, so that the same code serves the estimate and its
redraws.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, backend_of, namespace
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.experiments.assignment import Assignment
from jaxgmm.core.linear.regression import Span, WithinGroups, cholesky_basis, is_explained, regress

_ENUMERATED_ENTRIES = 1_000_000  # that are held while a block's assignments are enumerated

_COLLINEAR_SQUARES = 1e-13  # the share of a term's sum of squares that the other columns leave


class ExposureBlock(NamedTuple):
    """A function of some lags of an on-off treatment, tabulated over all their values."""

    name: str
    lags: list[int]
    table: np.ndarray  # the value for each assignment, with the first lag as the lowest bit

    def values(self, lagged: Array) -> Array:
        """(rows,), from assignments (lags, rows)."""
        bits = [lagged[lag] * 2**bit for bit, lag in enumerate(self.lags)]
        return namespace(lagged).asarray(self.table)[sum(bits[1:], bits[0]).astype(int)]

    def moments(self, probabilities: Array) -> tuple[Array, Array]:
        """The mean and the variance in each row, from probabilities (lags, rows)."""
        distinct, indices = np.unique(probabilities[self.lags], axis=1, return_inverse=True)
        pieces = distinct.shape[1] * len(self.table) // _ENUMERATED_ENTRIES + 1
        parts = []
        for piece in np.array_split(distinct, pieces, axis=1):
            expected = np.array([self.table, self.table**2])[..., None]
            for share in piece:  # averages out the lowest bit
                expected = expected[:, 0::2] * (1 - share) + expected[:, 1::2] * share
            parts.append(expected[:, 0])
        mean, square = np.concatenate(parts, 1)[:, indices.ravel()]
        return mean, square - mean**2


class Terms(ABC):
    """Every array is (arms, terms, rows), or broadcasts to that."""

    precision: Array  # the variance of each normalised term
    interactions = False
    blocks: Sequence[ExposureBlock] = ()

    def __init__(self, assignment: Assignment, sources: Indices) -> None:
        self.assignment = assignment
        self.sources = sources  # (lags + 1, rows): the period of each lag of each row

    @abstractmethod
    def normalized(self, path: Array) -> Array:
        """Each term less its mean and over its variance, for any path of assignments."""

    @abstractmethod
    def weights(self, by_period: Array) -> Array:
        """The estimand's weight on each term, which is that of its earliest period."""

    def _lagged(self, series: Array) -> Array:
        """From (..., periods) to (..., lags + 1, rows)."""
        rows = self.sources.shape[1]
        has_gaps = (self.sources[:, -1] - self.sources[:, 0] >= rows).any()
        if has_gaps:
            return series[..., self.sources]
        slices = [series[..., first : first + rows] for first in self.sources[:, 0]]
        return namespace(series).stack(slices, -2)  # which is faster than a gather


class LagTerms(Terms):
    """Each lag, followed with `interactions` by the product of each two neighbouring lags."""

    def __init__(self, assignment: Assignment, sources: Indices, interactions: bool) -> None:
        super().__init__(assignment, sources)
        self.interactions = interactions
        self.precision = self._with_products(self._lagged(assignment.precision))

    def normalized(self, path: Array) -> Array:
        return self._with_products(self._lagged(self.assignment.normalized(path)))

    def weights(self, by_period: Array) -> Array:
        lagged = self._lagged(by_period[None])
        return np.concatenate([lagged, lagged[:, 1:]], 1) if self.interactions else lagged

    def _with_products(self, lagged: Array) -> Array:
        if not self.interactions:
            return lagged
        return namespace(lagged).concatenate([lagged, lagged[:, :-1] * lagged[:, 1:]], 1)


class Exposures(Terms):
    def __init__(
        self, assignment: Assignment, sources: Indices, blocks: Sequence[ExposureBlock]
    ) -> None:
        super().__init__(assignment, sources)
        self.blocks = blocks
        assert assignment.treated_probability is not None
        probabilities = self._lagged(assignment.treated_probability)
        moments = np.array([block.moments(probabilities) for block in blocks])
        self._mean = moments[None, :, 0]
        self.precision = 1 / moments[None, :, 1]

    def normalized(self, path: Array) -> Array:
        lagged = self._lagged(path)
        values = namespace(path).stack([block.values(lagged) for block in self.blocks])
        return (values[None] - self._mean) * self.precision

    def weights(self, by_period: Array) -> Array:
        return self._lagged(by_period[None])[:, [max(block.lags) for block in self.blocks]]


def terms_for(
    assignment: Assignment, sources: Indices, interactions: bool, blocks: Sequence[ExposureBlock]
) -> Terms:
    if blocks:
        return Exposures(assignment, sources, blocks)
    return LagTerms(assignment, sources, interactions)


class LagMethod(NamedTuple):
    description: str
    is_joint: bool  # all of an arm's terms are in one regression
    is_weighted: bool  # by each row's precision


LAG_METHODS = {
    "full": LagMethod("one regression on all lags", is_joint=True, is_weighted=False),
    "marginal": LagMethod("one regression for each lag", is_joint=False, is_weighted=False),
    "wls": LagMethod("weighted least squares for each lag", is_joint=False, is_weighted=True),
}


class LagFit(NamedTuple):
    estimate: Array  # (arms × terms,)
    influence: Array  # (arms × terms, observations); NaN if the regressors are collinear

    def total(self, long_run: LongRun) -> tuple[float, float]:
        """The sum of the estimates, and its standard error."""
        variance = long_run.variance(self.influence.sum(0)[None])
        return float(self.estimate.sum()), float(np.sqrt(variance[0, 0]))


@dataclass(eq=False)
class Experiment:
    """`weights` (periods,) is the paper's h. `outcome` is (rows,) and `controls` (c, rows).

    Several units have codes from 0 for each row: `units`, if each has an intercept of its own, and
    `periods`, if the influence is summed over those.
    """

    terms: Terms
    weights: Array
    outcome: Array
    controls: Array
    method: str
    units: Array | None = None
    periods: np.ndarray | None = None

    def __post_init__(self) -> None:
        terms, weights = self.terms, self.weights
        self._method = LAG_METHODS[self.method]

        # The paper's equation 3.8 scales the terms so that their slopes are the effects.
        if not self._method.is_weighted and (weights == 1).all():
            # One number for each term keeps a redraw's program small.
            self._factor = 1 / terms.precision.mean(-1, keepdims=True)
        elif self._method.is_weighted:
            h = terms.weights(weights)
            self._factor = h / (terms.precision * (h**2).mean(-1, keepdims=True))
        else:
            h = terms.weights(weights)
            self._factor = h / (terms.precision * h**2).mean(-1, keepdims=True)

        # The regressions form a batch: (arms, 1) if they are joint, and otherwise (arms, terms).
        roots = np.sqrt(terms.precision) if self._method.is_weighted else np.ones((1, 1, 1))
        self._row_roots = roots
        self._outcomes = roots * self.outcome
        scaled = roots[:, :, None] * self.controls
        self._projection = (
            Span(scaled)
            if self.units is None
            else WithinGroups(scaled, self.units, roots[:, :, None])
        )

    @property
    def coefficients(self) -> int:
        """In each regression, with one for all the units' intercepts."""
        return len(self.controls) + (self._factor.shape[-2] if self._method.is_joint else 1)

    def regressors(self, path: Array) -> Array:
        """(arms, terms, rows), for any path of assignments."""
        regressors = self.terms.normalized(path)
        regressors *= self._factor
        return regressors

    def estimate(self, path: Array) -> LagFit:
        x = self.terms.normalized(path)
        x *= self._factor * self._row_roots  # in place, as fresh memory is slow in a long sample
        x = x[:, None] if self._method.is_joint else x[:, :, None]
        fit = regress(self._outcomes, x, controls=self._projection, basis_of=cholesky_basis)
        squares = namespace(x).einsum("...n,...n->...", x, x)
        is_collinear = is_explained(
            fit.fitted_triangle, (_COLLINEAR_SQUARES * squares) ** 0.5
        ).any()
        bread = namespace(x).where(is_collinear, np.nan, fit.bread)
        influence = fit._replace(bread=bread).influence
        return LagFit(fit.estimate.ravel(), self.observations(influence.reshape(-1, x.shape[-1])))

    def observations(self, series: Array) -> Array:
        """From (k, rows) to what a covariance takes."""
        if self.periods is None:
            return series
        return backend_of(series).group_sums(series, self.periods, int(self.periods[-1]) + 1)
