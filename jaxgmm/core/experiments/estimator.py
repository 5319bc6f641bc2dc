"""Lin and Ding's (2025) regressions on normalised treatments."""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, namespace
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.experiments.terms import Terms
from jaxgmm.core.linear.projections import Span, WithinGroups
from jaxgmm.core.linear.regression import cholesky_basis, regress

_COLLINEAR = 1e-13  # of a term's sum of squares: what the controls and the other terms leave


class LagMethod(NamedTuple):
    description: str
    is_joint: bool  # all of an arm's terms are in one regression
    is_weighted: bool  # by each row's precision


METHODS = {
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


class Experiment:
    """`weights` (periods,) is the paper's h. `outcome` is (rows,) and `controls` (c, rows).

    Several units have codes from 0 for each row: `units`, if each has an intercept of its own, and
    `periods`, if the influence is summed over those.
    """

    def __init__(
        self,
        terms: Terms,
        weights: Array,
        outcome: Array,
        controls: Array,
        method: str,
        units: Array | None = None,
        periods: np.ndarray | None = None,
    ) -> None:
        self.units = units
        self.periods = periods
        self.terms = terms
        self.weights = weights
        self.outcome = outcome
        self.controls = controls
        self.method = method
        self._method = METHODS[method]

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
        self._outcomes = roots * outcome
        scaled = roots[:, :, None] * controls
        self._projection = (
            Span(scaled) if units is None else WithinGroups(scaled, units, roots[:, :, None])
        )

    @property
    def coefficients(self) -> int:
        """In each regression, with one for all the units' intercepts."""
        return len(self.controls) + (self._factor.shape[-2] if self._method.is_joint else 1)

    def with_outcome(self, outcome: Array) -> "Experiment":
        return Experiment(
            self.terms, self.weights, outcome, self.controls, self.method, self.units, self.periods
        )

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
        varies = diagonal(fit.fitted_triangle) ** 2 > _COLLINEAR * squares
        bread = namespace(x).where(varies.all(), fit.bread, np.nan)
        influence = fit._replace(bread=bread).influence
        return LagFit(fit.estimate.ravel(), self.observations(influence.reshape(-1, x.shape[-1])))

    def observations(self, series: Array) -> Array:
        """From (k, rows) to what a covariance takes."""
        if self.periods is None:
            return series
        return backend_of(series).group_sums(series, self.periods, int(self.periods[-1]) + 1)
