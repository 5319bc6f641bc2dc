"""The test that several estimates are all zero, by the largest of their t ratios.

A Wald test inverts their covariance, which a sample cannot estimate well enough when they are
many. This one needs only their correlation, and allows for the noise in each standard error.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.distributions import two_sided

_DRAWS = 5000  # at a time
_BATCHES = 20


class Differences(NamedTuple):
    values: Array  # (k,)
    errors: Array
    correlation: Array  # (k, k)
    df: Array  # (k,): of each standard error

    def take(self, kept: Array) -> "Differences":
        correlation = self.correlation[np.ix_(kept, kept)]
        return Differences(self.values[kept], self.errors[kept], correlation, self.df[kept])


def joint_pvalues(differences: Differences) -> Array:
    """For each ratio, the chance that the largest of all reaches it, from fixed draws."""
    values, errors, correlation, df = differences
    ratios = np.abs(values / errors)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T
    generator = np.random.default_rng(0)
    shape = _DRAWS, len(values)
    reached = np.zeros(len(values))
    for _ in range(_BATCHES):
        draws = (
            generator.standard_normal(shape) @ root / np.sqrt(generator.chisquare(df, shape) / df)
        )
        reached += (np.abs(draws).max(1)[:, None] >= ratios).sum(0)
    # Exact limits, which serve where a tail is too small to simulate: one ratio's, and their sum.
    each = two_sided(ratios[:, None], df)
    return np.clip(reached / (_DRAWS * _BATCHES), each.max(1), each.sum(1))
