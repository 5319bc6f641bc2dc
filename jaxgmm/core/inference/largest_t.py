"""The test that several estimates are all zero, by the largest of their t ratios.

A Wald test inverts their covariance, which a sample cannot estimate well enough when they are
many. This one needs only their correlation, and allows for the noise in each standard error.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.distributions import two_sided
from jaxgmm.core.inference.normal_draws import DRAWS, normal_draws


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
    generator = np.random.default_rng(0)
    reached = np.zeros(len(values))
    for normal in normal_draws(correlation, generator):
        draws = normal / np.sqrt(generator.chisquare(df, normal.shape) / df)
        reached += (np.abs(draws).max(1)[:, None] >= ratios).sum(0)
    # Exact limits, which serve where a tail is too small to simulate: one ratio's, and their sum.
    each = two_sided(ratios[:, None], df)
    return np.clip(reached / DRAWS, each.max(1), each.sum(1))
