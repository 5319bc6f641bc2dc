"""The strength of instruments, once the controls are partialled out.

Each F statistic is a Wald test of some first-stage slopes, under the model's covariance. The
critical values of the effective F are Montiel Olea and Pflueger's (2013). Their null is that an
estimator's Nagar bias exceeds a share τ of a worst-case benchmark.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import NUMPY, Array, cached_property
from jaxgmm.core.backend.linalg import inverse_root, orthonormalize
from jaxgmm.core.covariance import LongRun, definite, repair_notes
from jaxgmm.core.covariance.interface import (
    count_singular,
    for_scores,
    residual_variance,
    variances_by_row,
)
from jaxgmm.core.errors import warn
from jaxgmm.core.linear.regression import VANISHED, regress

# Of the largest eigenvalue; the instruments are orthonormal, so they compare.
_SINGULAR_STAGE = 1e-12
_LEAST_SEEN = 0.02  # of the variance under Robust(), that a clustered one must have
_MOST_LOST = 0.1  # of the instruments: the directions in which it may be zero

# (a covariance, a residual v, instruments) -> the variance of Σ z_t v_t, as in `residual_variance`
ScoreVariance = Callable[..., Array]

NAGAR_ESTIMATORS = ("2sls", "liml")
USUAL_BIAS = 0.1  # τ
LARGEST_CRITICAL_F = 23.1085  # critical value for that τ, which one instrument has

_PRETEST_LEVEL = 0.95
_FIRST_ANGLES = 64  # in the first look at every coefficient
_ANGLE_ZOOMS = 4
_ANGLES_IN_A_ZOOM = 17
_EXTREME_AXES = 30  # at each end


def first_stage_factor(long_run: LongRun, n: int, instruments: int) -> float:
    """ivreg2's small-sample factor for an F statistic. `instruments` counts controls too."""
    if (count := long_run.clusters) is None:
        return (n - instruments) / n
    return float((n - instruments) / (n - 1) * (count - 1) / count)


def is_blind(variance: Array, instruments: Array, residual: Array, long_run: LongRun) -> bool:
    """Whether a first stage's V (d, d) misses its noise, which would make any F huge.

    That is so if the instruments fit the clusters exactly, as judges' dummies do when the errors
    are clustered by judge: each cluster's scores then sum to zero.
    """
    count = len(instruments)
    typical = residual @ residual / long_run.preparation.nobs
    if long_run.shortfall(count) or abs(np.trace(variance)) < VANISHED * typical:
        return True
    if long_run.unit_name == "rows":
        return False
    scores = instruments * residual
    if misses_noise(variance, variances_by_row(scores, long_run).sum()):
        return True
    lost = count_singular(variance, typical)
    return lost > _MOST_LOST * count and lost > count_singular(scores @ scores.T, typical)


def misses_noise(variance: Array, by_row: Array) -> bool:
    """`by_row` is the trace that such a V would have if rows were independent."""
    return bool(np.trace(variance) < _LEAST_SEEN * by_row)


class _Stage(NamedTuple):
    """First-stage coefficients, with their covariance."""

    slopes: Array
    cov: Array

    @property
    def wald(self) -> float:
        if not self.cov.any():
            return np.inf
        if np.isnan(self.cov).any():
            return np.nan
        eigenvalues = np.linalg.eigvalsh(self.cov)
        if eigenvalues[0] <= _SINGULAR_STAGE * eigenvalues[-1]:
            return np.nan
        return float(((inverse_root(self.cov) @ self.slopes) ** 2).sum())


class Strength:
    """For orthonormal instruments (d, n) and regressors (m, n). Each F is multiplied by `factor`.

    `variance` is for series that are not the rows that the covariance counts.
    """

    def __init__(
        self,
        instruments: Array,
        regressors: Array,
        long_run: LongRun,
        factor: float = 1.0,
        variance: ScoreVariance | None = None,
    ) -> None:
        self._instruments = instruments
        self._regressors = regressors
        self._long_run = long_run
        self._factor = factor
        self._variance = variance
        self._slopes = regressors @ instruments.T  # (m, d)

    @cached_property
    def effective(self) -> list[float]:
        """Montiel Olea and Pflueger's F for each regressor, given the others."""
        return list(map(self.effective_of, range(len(self._slopes))))

    def effective_of(self, j: int) -> float:
        slopes, cov = self._stage(self._given_others(j), away_from=np.delete(self._slopes, j, 0))
        return float(self._factor * (slopes @ slopes) / np.trace(cov))

    def ordinary(self, j: int) -> float:
        m, d = self._slopes.shape
        return self._factor * self._stage(np.eye(m)[j]).wald / d

    def conditional(self, j: int) -> float:
        """Sanderson and Windmeijer's F."""
        m, d = self._slopes.shape
        return self._factor * self._stage(self._given_others(j)).wald / (d - m + 1)

    def kleibergen_paap(self) -> float:
        """The rk Wald statistic over d: that the weakest canonical combination has no slope."""
        _, combinations, directions = self._canonical
        stage = self._stage(combinations[-1], away_from=directions[:-1])
        return self._factor * stage.wald / len(self._instruments)

    def cragg_donald(self, residual_df: int) -> float:
        correlations, _, _ = self._canonical
        square = np.minimum(correlations[-1] ** 2, 1.0)
        return float(square / (1 - square) * residual_df / len(self._instruments))

    def threshold(self, effective_f: float, outcome: Array, estimator: str) -> float | None:
        """What the effective F must reach, or None with several regressors, which have no such.

        For an F that is above every critical value, the largest serves and costs nothing.
        """
        if len(self._slopes) > 1:
            return None
        if len(self._instruments) == 1 or not effective_f < LARGEST_CRITICAL_F:
            return LARGEST_CRITICAL_F
        return critical_f(self.joint_variance(outcome), USUAL_BIAS, estimator)

    def joint_variance(self, outcome: Array) -> Array:
        """What `critical_f` takes, for one regressor."""
        series = np.array([self._regressors[0], outcome])
        errors, _ = orthonormalize(series - series @ self._instruments.T @ self._instruments)

        def variance(long_run: LongRun) -> Array:
            if not long_run.preparation.prewhitens:
                return long_run.product_variance(errors, self._instruments)
            products = np.concatenate(errors[:, None] * self._instruments[None])
            return for_scores(long_run, products).variance(products)

        return definite(self._long_run, variance)[1]

    @cached_property
    def _canonical(self) -> tuple[Array, Array, Array]:
        """The canonical correlations, and the combinations of regressors and of instruments."""
        root = inverse_root(self._regressors @ self._regressors.T)
        left, correlations, right = np.linalg.svd(root @ self._slopes, full_matrices=False)
        return correlations, left.T @ root, right

    def _given_others(self, j: int) -> Array:
        """The combination that is regressor j less its 2SLS fit on the others."""
        if len(self._slopes) == 1:
            return np.ones(1)
        fit = regress(self._slopes[j], np.delete(self._slopes, j, 0))
        return np.insert(-fit.estimate, j, 1.0)

    def _stage(self, combination: Array, away_from: Array | None = None) -> _Stage:
        """Of a combination of regressors, in the directions orthogonal to some others."""
        directions: Array = np.eye(len(self._instruments))
        if away_from is not None and len(away_from):
            basis, _ = orthonormalize(away_from)
            directions = np.linalg.svd(basis).Vh[len(basis) :]
        slopes = combination @ self._slopes
        series = combination @ self._regressors
        residual = series - slopes @ self._instruments
        if residual @ residual <= VANISHED * series @ series:
            return _Stage(directions @ slopes, np.zeros((len(directions), len(directions))))
        instruments = self._instruments

        under = partial(
            self._variance or residual_variance, residual=residual, instruments=instruments
        )
        used, variance = definite(self._long_run, under)
        if self._variance is None and is_blind(variance, instruments, residual, used):
            variance = np.full(variance.shape, np.nan)
        if used is not self._long_run:
            warn(*repair_notes(used, "in the first stage"))
        return _Stage(directions @ slopes, directions @ variance @ directions.T)


def critical_f(variance: Array, tau: float, estimator: str) -> float:
    """`variance` (2 d, 2 d) is that of the instruments times each of two orthonormal residuals.

    The first is the first stage's. The second is what that leaves of the reduced form's.
    """
    if not np.isfinite(variance).all():
        return np.nan
    d = len(variance) // 2
    variances, axes = np.linalg.eigh(variance[:d, :d])
    # With one instrument the estimators are the same, and both have the highest bound.
    threshold = (1.0 if d == 1 else _bias_bound(variance, axes, estimator)) / tau
    shares = variances / variances.sum()
    df = (1 + 2 * threshold) / (shares @ shares + 2 * threshold * shares[-1])
    return float(NUMPY.special.chndtrix(_PRETEST_LEVEL, df, threshold * df) / df)


def _bias_bound(variance: Array, axes: Array, estimator: str) -> float:
    """The highest bias over the structural error's direction, which includes the infinite β.

    The bias needs two extreme eigenvalues. Among many instruments they count for little, and the
    search takes them from the span of the first stage's own extreme `axes`.
    """
    d = len(axes)
    blocks = np.array(
        [variance[:d, :d], (variance[:d, d:] + variance[d:, :d]) / 2, variance[d:, d:]]
    )
    traces = np.trace(blocks, 0, 1, 2)
    extreme = np.delete(axes, slice(_EXTREME_AXES, -_EXTREME_AXES), 1)
    within = extreme.T @ blocks @ extreme
    step = np.pi / _FIRST_ANGLES
    angles = step * np.arange(_FIRST_ANGLES)
    for _ in range(_ANGLE_ZOOMS + 1):
        best = angles[np.nanargmax(_bias(within, traces, angles, estimator))]
        angles = best + np.linspace(-step, step, _ANGLES_IN_A_ZOOM)
        step = angles[1] - angles[0]
    return float(_bias(blocks, traces, np.array([best]), estimator)[0])


def _bias(blocks: Array, traces: Array, angles: Array, estimator: str) -> Array:
    """`blocks` are V for the first residual, for the two together, and for the second."""
    sine, cosine = np.sin(angles), np.cos(angles)
    own = np.column_stack([sine**2, 2 * sine * cosine, cosine**2])
    shared = np.column_stack([sine, cosine, 0 * angles])
    removed = sine[:, None] * own if estimator == "liml" else 0.0
    extremes = np.linalg.eigvalsh(np.tensordot(2 * shared - removed, blocks, 1))[:, [0, -1]]
    largest = abs(((shared - removed) @ traces)[:, None] - extremes).max(1)
    return largest / np.sqrt(own @ traces * traces[0])
