"""A few long series as short vectors, so that regressions among them cost nothing in n."""

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.linear.projections import gram_roots


class Coordinates:
    """From the Gram matrix of k series, of which the last is an outcome.

    The other series get an orthonormal basis. What it leaves of the outcome is one more axis, on
    which the outcome is at 1. So a residual keeps its digits however small it is, and only the
    outcome's own length is not kept.
    """

    def __init__(self, gram: Array, former_squares: Array) -> None:
        self.squares = np.diag(gram)
        whitener, loadings = gram_roots(gram[:-1, :-1], former_squares[:-1])
        explained = whitener @ gram[:-1, -1]

        self.vectors = np.eye(len(gram))  # (k, k): a row for each series
        self.vectors[:-1, :-1] = loadings
        self.vectors[-1, :-1] = explained
        self._axes = np.eye(len(gram))  # each as a combination of the series
        self._axes[:-1, :-1] = whitener
        self._axes[-1, :-1] = -explained @ whitener

    def combinations(self, vectors: Array) -> Array:
        """Back from vectors (..., k) to the series' weights in them."""
        return vectors @ self._axes
