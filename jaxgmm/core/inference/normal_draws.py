"""Draws of a normal vector with a given correlation, for the distribution of its largest entry."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxgmm.core.backend import Array

_AT_A_TIME = 5000
_BATCHES = 20
DRAWS = _AT_A_TIME * _BATCHES
_MOST_FOR_SYMMETRIC_ROOT = 500  # entries; with more, it and its products take over a second

Colouring = Callable[[Array], Array]  # from independent draws (draws, k) to correlated ones


def normal_draws(correlation: Array, generator: np.random.Generator) -> Iterator[Array]:
    """`DRAWS` of them, in batches (draws, k). The correlation may be singular."""
    size = len(correlation)
    colouring = _symmetric if size <= _MOST_FOR_SYMMETRIC_ROOT else _triangular
    coloured = colouring(correlation)
    for _ in range(_BATCHES):
        yield coloured(generator.standard_normal((_AT_A_TIME, size)))


def _symmetric(correlation: Array) -> Colouring:
    """This root moves smoothly with the correlation, and so does whatever rests on fixed draws."""
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return lambda draws: draws @ root


def _triangular(correlation: Array) -> Colouring:
    """A pivoted Cholesky factor. Single precision errs far less than the draws themselves do."""
    from scipy.linalg.blas import strmm
    from scipy.linalg.lapack import dpstrf

    factor, pivots, rank, _ = dpstrf(correlation, lower=True)
    factor[:, rank:] = 0  # LAPACK leaves its work there
    factor = factor.astype(np.float32, order="F")
    indices = np.argsort(pivots)

    def coloured(draws: Array) -> Array:
        pivoted = strmm(1.0, factor, draws.astype(np.float32).T, lower=True, overwrite_b=True)
        return np.take(pivoted.T, indices, axis=1)

    return coloured
