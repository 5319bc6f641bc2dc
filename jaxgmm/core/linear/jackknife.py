"""The unbiased jackknife instrumental-variable estimator (UJIVE), and the moments of its test.

With many instruments a row's first-stage fit holds much of its own error, which biases 2SLS. UJIVE
removes that part. Let W be the controls and effects, and X be W with the instruments, with their
leverages h and residual makers M. Then s = (h_X - h_W) / (1 - h_X), G = M_W - M_X - diag(s) M_X,
and the instrument for x is a = M_W G x. For the residual e, a row's score is a e + (G'e)(M_X x).
The second term allows for many instruments and for effects that differ.

This is the estimator of Kolesár's R package ManyIV, but for the M_W in a. Without that, the
estimate would move with the outcome's level wherever s varies among a judge's cases.
"""

from collections.abc import Sequence

import numpy as np

from jaxgmm.core.backend import Array, cached_property
from jaxgmm.core.covariance import Rows
from jaxgmm.core.errors import InputError
from jaxgmm.core.linear.dummies import Dummies, SparseSpan
from jaxgmm.core.linear.equation import LinearMoments
from jaxgmm.core.linear.regression import gram_roots

_ONLY_CASE = 1e-8  # a leverage that is this near to one leaves no other row to learn from
_ESTIMABLE = 1e-6  # of a coefficient's direction: the part that the rows kept may miss


class Jackknife:
    """For an equation's variables and controls. `span` is X, and `effects` are those of W.

    Its series are zero in the rows that are not `kept`, which have a leverage of one.
    """

    def __init__(
        self, linear: LinearMoments, span: SparseSpan, effects: Sequence[Dummies], rows: Rows
    ) -> None:
        self._linear = linear
        self.inner = linear.partialled(linear.controls)
        leverage = span.leverage / rows.copies
        self.kept = leverage < 1 - _ONLY_CASE
        roots = self.kept * (1.0 if rows.weights is None else rows.weights**0.5)
        self._controls = linear.instruments[: linear.controls] * self.kept
        self._span_of_controls = controls = SparseSpan(effects, self._controls, roots)
        self.instruments = span.rank - controls.rank - int((~self.kept).sum())
        if self.instruments < self.inner.size:
            raise InputError(
                f"The instruments fit {(~self.kept).sum():,} rows exactly, as they do a judge's "
                "only case, and too few instruments vary in the other rows. The jackknife needs "
                "several rows for each."
            )

        excess = leverage - controls.leverage / rows.copies
        s = np.divide(excess, 1 - leverage, out=np.zeros(rows.n), where=self.kept)
        self._net = net = controls.remove(self.inner.variables * self.kept)  # (m + 1, n)
        residuals = span.remove(net)
        instruments = controls.remove((net - (1 + s) * residuals)[:-1])
        transposed = net - residuals - span.remove(s * net)
        self.total = net @ instruments.T  # (m + 1, m), as in `LinearMoments`
        self.scores = net[:, None] * instruments + transposed[:, None] * residuals[:-1]

    @cached_property
    def _bread(self) -> Array:
        return np.linalg.inv(self.total.T @ self.inner.triangle[:, :-1])

    def fit(self) -> tuple[Array, Array, Array]:
        """All coefficients, their influence (p, n), and which of them rest on rows not kept."""
        linear = self._linear
        count = linear.controls
        endogenous = -self._bread @ self.total.T @ self.inner.triangle[:, -1]
        point = self.inner.point(endogenous)
        influence = -self._bread @ np.tensordot(point, self.scores, 1)

        # The controls' follow by least squares. One that is lost keeps its value from all rows.
        theta = linear.with_controls(endogenous)
        controls = self._span_of_controls.without_dummies(self._controls)
        whitener, _ = gram_roots(controls @ controls.T, 1.0)
        to_theta = np.linalg.inv(linear.triangle[:count, :count])
        loadings = to_theta @ whitener.T @ whitener @ controls
        theta[:count] += loadings @ linear.residual(theta)
        own = loadings * (point @ self._net) - loadings @ linear.regressors[count:].T @ influence
        missed = np.linalg.norm(loadings @ controls.T - to_theta, axis=1)
        is_lost = missed > _ESTIMABLE * np.linalg.norm(to_theta, axis=1)
        return theta, np.concatenate([own, influence]), np.pad(is_lost, (0, len(endogenous)))


def first_stage_f(
    linear: LinearMoments, span: SparseSpan, controls: SparseSpan, rows: Rows
) -> float:
    """The lowest effective F of an endogenous regressor, given no other, for independent rows."""
    regressors = linear.partialled(linear.controls).regressors
    residuals = span.remove(regressors)
    noise = residuals**2 @ ((span.leverage - controls.leverage) / rows.copies)
    explained = ((regressors - residuals) ** 2).sum(1)
    return float((explained / noise).min() * (1 - span.rank / rows.nobs))
