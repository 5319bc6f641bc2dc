"""Joint inference from estimates and their covariance alone."""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root, rescaled, sandwich
from jaxgmm.core.distributions import multiplier, reference
from jaxgmm.core.errors import EstimationError

_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix
_PINNED = 1e-12  # of its former variance: what a restriction leaves of an estimate that it fixes
_DRAWS = 5000  # at a time, for a sup-t width
_BATCHES = 20


def wald(values: Array, cov: Array, cov_df: float | None) -> tuple[float, float]:
    """The statistic and the p-value of the test that `values` are all zero."""
    whitened = inverse_root(cov) @ values
    correlation = rescaled(cov, np.diag(cov) ** -0.5)
    if not np.isfinite(whitened).all() or np.linalg.eigvalsh(correlation)[0] < _SINGULAR:
        raise EstimationError(
            f"The covariance of the {len(values)} restrictions is singular or not finite: some "
            "repeat others, involve an unidentified parameter, or outnumber the periods, "
            "clusters or cosine terms. Test fewer restrictions."
        )
    statistic = whitened @ whitened
    return float(statistic), float(reference(len(values), cov_df).pvalue(statistic))


def sup_t_width(correlation: Array, level: float) -> float:
    """The quantile of the largest absolute entry of a normal vector, from fixed draws."""
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    generator = np.random.default_rng(0)
    batches = (generator.standard_normal((_DRAWS, len(root))) @ root for _ in range(_BATCHES))
    largest = np.concatenate([abs(draws).max(1) for draws in batches])
    return max(float(np.quantile(largest, level)), float(multiplier(level)))


class Restricted(NamedTuple):
    values: Array
    errors: Array
    correlation: Array


def restricted(values: Array, cov: Array, matrix: Array, gap: Array) -> Restricted:
    """The nearest values, in the metric of `cov`, that close gap = matrix @ values - target."""
    root = inverse_root(sandwich(matrix, cov))
    gain = cov @ matrix.T @ root.T
    smaller = cov - gain @ gain.T
    variances = np.diag(smaller)
    errors = np.sqrt(np.where(variances > _PINNED * np.diag(cov), variances, 0.0))
    correlation = rescaled(smaller, np.where(errors > 0, 1 / errors, 0.0))
    return Restricted(values - gain @ root @ gap, errors, correlation)
