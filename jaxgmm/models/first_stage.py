"""The strength of instruments, once the controls are partialled out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root, orthonormalize
from jaxgmm.core.long_run import LongRun


def stata_factor(long_run: LongRun, n: int, instruments: int) -> float:
    """ivreg2's small-sample factor for an F statistic. `instruments` counts the controls too."""
    if long_run.kind != "cluster":
        return (n - instruments) / n
    clusters = min(long_run.sizes)
    return (n - instruments) / (n - 1) * (clusters - 1) / clusters


@dataclass(eq=False)
class Strength:
    instruments: Array  # orthonormal, k by n
    regressors: Array  # m by n
    variance: Callable[[Array, Array], Array]  # of Σ z_t v_t, from the instruments and a residual v

    @cached_property
    def loadings(self) -> Array:
        return self.regressors @ self.instruments.T

    def _stage(self, combination: Array, others: Array) -> tuple[Array, Array]:
        """A combination's first-stage coefficients and their covariance, away from the others'
        loadings.
        """
        k, slopes = len(self.instruments), combination @ self.loadings
        series = combination @ self.regressors
        residual = series - slopes @ self.instruments
        away = (
            np.linalg.svd(orthonormalize(others)[0])[2][len(others) :] if len(others) else np.eye(k)
        )
        if residual @ residual <= 1e-20 * series @ series:
            return away @ slopes, np.zeros((len(away), len(away)))
        return away @ slopes, away @ self.variance(self.instruments, residual) @ away.T

    def _conditional(self, j: int, apart: bool) -> tuple[Array, Array]:
        """The stage of regressor j, less its 2SLS fit on the other regressors."""
        others = np.delete(self.loadings, j, 0)
        if not len(others):
            return self._stage(np.ones(1), others)
        scale = np.linalg.norm(others, axis=1)
        fitted = np.linalg.lstsq(others.T / scale, self.loadings[j], rcond=None)[0] / scale
        return self._stage(np.insert(-fitted, j, 1.0), others if apart else others[:0])

    def effective(self, j: int = 0) -> float:
        """Montiel Olea and Pflueger's F, given the other regressors if there are any."""
        slopes, cov = self._conditional(j, apart=True)
        return float(slopes @ slopes / np.trace(cov))

    def conditional(self, j: int) -> float:
        """Sanderson and Windmeijer's F, with k - m + 1 degrees of freedom."""
        return _wald(*self._conditional(j, apart=False)) / (
            len(self.instruments) - len(self.regressors) + 1
        )

    def ordinary(self, j: int) -> float:
        return _wald(*self._stage(np.eye(len(self.regressors))[j], self.loadings[:0])) / len(
            self.instruments
        )

    @cached_property
    def _canonical(self) -> tuple[Array, Array, Array]:
        """The canonical correlations, with each one's combination of regressors
        and of instruments.
        """
        root = inverse_root(self.regressors @ self.regressors.T)
        left, correlations, right = np.linalg.svd(root @ self.loadings, full_matrices=False)
        return correlations, left.T @ root, right

    def kleibergen_paap(self) -> float:
        """The rk Wald statistic over k: that the weakest canonical combination
        has no first stage.
        """
        _, combinations, directions = self._canonical
        return _wald(*self._stage(combinations[-1], directions[:-1])) / len(self.instruments)

    def cragg_donald(self, df: int) -> float:
        square = min(self._canonical[0][-1] ** 2, np.float64(1))
        return float(square / (1 - square) * df / len(self.instruments))


def _wald(slopes: Array, cov: Array) -> float:
    return float(((inverse_root(cov) @ slopes) ** 2).sum()) if cov.any() else np.inf
