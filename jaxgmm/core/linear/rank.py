"""Which series the earlier ones explain, up to the rounding that each of them carries."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import NUMPY, Array, Indices
from jaxgmm.core.backend.arrays import SPAN
from jaxgmm.core.backend.linalg import least_squares_map

_SINGLE = 2.4e-7  # of a value: a few roundings to 32 bits
_INSPECTED = 256  # rows, evenly spread, that tell how a series was stored
_SHORT_FRACTION = 256  # multiples of one over this, such as 1990.25, were most likely never rounded
_CONTRIBUTES = 1e-6  # a smaller share of a dependent series is rounding, and names no culprit
_ABOVE_NOISE = 10


class Noise(NamedTuple):
    """For each series, about the length of its error."""

    computed: Array  # from our own arithmetic
    stored: Array  # from single precision
    # A series that was computed in double precision shares the error of its sources, as a power of
    # a rounded year does. So their error in storage cannot be why it is nearly explained.
    is_double: Array

    @classmethod
    def of(cls, series: Array, computed: Array) -> "Noise":
        """For the series (k, n) as the user gave them."""
        sample = series[:, :: max(series.shape[1] // _INSPECTED, 1)]
        is_double = (sample.astype(np.float32) != sample).any(1)
        is_single = ~is_double & (sample * _SHORT_FRACTION % 1 != 0).any(1)
        lengths = np.sqrt((sample**2).mean(1) * series.shape[1])
        return cls(computed, np.where(is_single, _SINGLE * lengths, 0.0), is_double)

    @classmethod
    def none(cls, count: int) -> "Noise":
        return cls(np.zeros(count), np.zeros(count), np.ones(count, bool))

    def take(self, indices: Indices) -> "Noise":
        return Noise(*(part[indices] for part in self))


class Dependence(NamedTuple):
    position: int
    sources: list[int]  # the earlier series that explain it


def dependences(vectors: Array, noise: Noise) -> Iterator[Dependence]:
    """Of series in coordinates (k, m). One that is explained is left out of all that follows."""
    lengths = np.linalg.norm(vectors, axis=1)
    basis = np.zeros_like(vectors)
    inverse = np.zeros((len(vectors), len(vectors)))  # basis = inverse @ vectors
    for k, vector in enumerate(vectors):
        loadings = basis[:k] @ vector
        loadings += basis[:k] @ (vector - loadings @ basis[:k])
        remainder = vector - loadings @ basis[:k]
        combination = np.append(-loadings @ inverse[:k, :k], 1.0)
        errors = noise.computed if noise.is_double[k] else noise.computed + noise.stored
        floor = 2 * SPAN * lengths[k] + abs(combination) @ errors[: k + 1]
        left = np.linalg.norm(remainder)
        if left > floor:
            basis[k] = remainder / left
            inverse[k, : k + 1] = combination / left
            continue
        least = max(_CONTRIBUTES * lengths[k], _ABOVE_NOISE * left)
        yield Dependence(k, np.flatnonzero(abs(combination[:-1]) * lengths[:k] > least).tolist())


def typical_size(series: Array) -> float:
    """The largest of a few values of a series (n,), or one if those are all zero."""
    return float(np.abs(series[:: max(len(series) // _INSPECTED, 1)]).max() or 1.0)


def identity_among(vectors: Array, dropped: Indices, sizes: Array) -> Array:
    """Weights (k,) under which series in coordinates (k, m) sum to zero, since some are dependent.

    Each dropped series enters with its own odd weight over its size, so that none can cancel.
    """
    weights = np.zeros(len(vectors))
    weights[dropped] = np.random.default_rng(0).uniform(1, 2, len(dropped)) / sizes
    kept = np.delete(np.arange(len(vectors)), dropped)
    weights[kept] = -least_squares_map(vectors[kept])[0] @ (weights @ vectors)
    return weights


def are_independent(triangle: Array, noise: Noise) -> bool:
    """Clearly so, by a check of the triangle from `orthonormalize` that needs no loop."""
    if (np.diag(triangle) <= 4 * SPAN * np.linalg.norm(triangle, axis=0)).any():
        return False
    errors = noise.computed + noise.stored
    return not errors.any() or bool((np.abs(NUMPY.invert_lower(triangle.T)) @ errors < 1 / 2).all())
