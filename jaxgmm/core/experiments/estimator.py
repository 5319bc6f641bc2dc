"""Lin and Ding's (2025) regressions on normalised treatments."""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, diagonal, namespace
from jaxgmm.core.experiments.terms import Terms
from jaxgmm.core.linear.projections import Span
from jaxgmm.core.linear.regression import cholesky_basis, regress

_COLLINEAR = 1e-13  # of a term's sum of squares: what the controls and the other terms leave


class Method(NamedTuple):
    description: str
    is_joint: bool  # all of an arm's terms are in one regression
    is_weighted: bool  # by each row's precision


METHODS = {
    "full": Method("one regression on all lags", is_joint=True, is_weighted=False),
    "marginal": Method("one regression for each lag", is_joint=False, is_weighted=False),
    "wls": Method("weighted least squares for each lag", is_joint=False, is_weighted=True),
}


class LagFit(NamedTuple):
    estimate: Array  # (arms × terms,)
    influence: Array  # (arms × terms, rows); NaN if the regressors are collinear


class Experiment:
    """`weights` (periods,) is the paper's h. `outcome` is (rows,) and `controls` (c, rows)."""

    def __init__(
        self, terms: Terms, weights: Array, outcome: Array, controls: Array, method: str
    ) -> None:
        self.terms = terms
        self.weights = weights
        self.outcome = outcome
        self.controls = controls
        self.method = method
        self._method = METHODS[method]

        # The paper's equation 3.8 scales the terms so that their slopes are the effects.
        h = terms.weights(weights)
        if self._method.is_weighted:
            self._factor = h / (terms.precision * (h**2).mean(-1, keepdims=True))
        elif (weights == 1).all():  # one number for each term keeps a redraw's program small
            self._factor = 1 / terms.precision.mean(-1, keepdims=True)
        else:
            self._factor = h / (terms.precision * h**2).mean(-1, keepdims=True)

        # The regressions form a batch: (arms, 1) if they are joint, and otherwise (arms, terms).
        roots = np.sqrt(terms.precision) if self._method.is_weighted else np.ones((1, 1, 1))
        self._row_roots = roots
        self._outcomes = roots * outcome
        self._controls = Span(roots[:, :, None] * controls)

    @property
    def coefficients(self) -> int:
        """In each regression."""
        return len(self.controls) + (self._factor.shape[-2] if self._method.is_joint else 1)

    def regressors(self, path: Array) -> Array:
        """(arms, terms, rows), for any path of assignments."""
        return self.terms.normalized(path) * self._factor

    def estimate(self, path: Array) -> LagFit:
        x = self.terms.normalized(path) * (self._factor * self._row_roots)
        x = x[:, None] if self._method.is_joint else x[:, :, None]
        fit = regress(self._outcomes, x, controls=self._controls, basis_of=cholesky_basis)
        varies = diagonal(fit.fitted_triangle) ** 2 > _COLLINEAR * (x * x).sum(-1)
        bread = namespace(x).where(varies.all(), fit.bread, np.nan)
        influence = fit._replace(bread=bread).influence
        return LagFit(fit.estimate.ravel(), influence.reshape(-1, x.shape[-1]))
