"""The one rank check: which series the earlier ones explain, up to the rounding that each carries.

`orthonormalize` leaves, on its triangle's diagonal, the length of each series beyond the earlier
ones. `is_explained` compares that with a floor, for a batch of regressions or under a trace.
`dependences` also says which of the earlier series do the explaining, and allows for the errors
that each of those passes on.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import NUMPY, Array, Indices, diagonal, namespace
from jaxgmm.core.backend.arrays import SPAN
from jaxgmm.core.backend.linalg import least_squares_map

_SINGLE = 2.4e-7  # of a value: a few roundings to 32 bits
_INSPECTED = 256  # rows, evenly spread, that tell how a series was stored
_SHORT_FRACTION = 256  # multiples of one over this, such as 1990.25, were most likely never rounded
_CONTRIBUTES = 1e-6  # a smaller share of a dependent series is rounding, and names no culprit
_ABOVE_NOISE = 10


class RoundingErrors(NamedTuple):
    """For each series, about the length of its error."""

    computed: Array  # from our own arithmetic
    stored: Array  # from single precision
    # A series that was computed in double precision shares the error of its sources, as a power of
    # a rounded year does. So their error in storage cannot be why it is nearly explained.
    is_double: Array

    @classmethod
    def of(cls, series: Array, computed: Array) -> "RoundingErrors":
        """For the series (k, n) as the user gave them."""
        sample = series[:, :: max(series.shape[1] // _INSPECTED, 1)]
        is_double = (sample.astype(np.float32) != sample).any(1)
        is_single = ~is_double & (sample * _SHORT_FRACTION % 1 != 0).any(1)
        lengths = np.sqrt((sample**2).mean(1) * series.shape[1])
        return cls(computed, np.where(is_single, _SINGLE * lengths, 0.0), is_double)

    @classmethod
    def none(cls, count: int) -> "RoundingErrors":
        return cls(np.zeros(count), np.zeros(count), np.ones(count, bool))

    def take(self, indices: Indices) -> "RoundingErrors":
        return RoundingErrors(*(part[indices] for part in self))


class Dependence(NamedTuple):
    position: int
    sources: list[int]  # the earlier series that explain it


def is_explained(triangle: Array, floors: Array) -> Array:
    """Which series (..., k) have no more than such a length left. One that is NaN has none."""
    return ~(namespace(triangle).abs(diagonal(triangle)) > floors)


def are_independent(triangle: Array, noise: RoundingErrors) -> bool:
    """Clearly so, which spares `dependences` its loop."""
    if is_explained(triangle, 4 * SPAN * np.linalg.norm(triangle, axis=0)).any():
        return False
    errors = noise.computed + noise.stored
    return not errors.any() or bool((np.abs(NUMPY.invert_lower(triangle.T)) @ errors < 1 / 2).all())


def dependences(
    vectors: Array, noise: RoundingErrors | None = None, tolerance: float = 2 * SPAN
) -> Iterator[Dependence]:
    """Of series in coordinates (k, m). One that is explained is left out of all that follows.

    A series is explained if less than `tolerance` of its length is left, beyond the errors.
    """
    noise = noise or RoundingErrors.none(len(vectors))
    lengths = np.linalg.norm(vectors, axis=1)
    basis = np.zeros_like(vectors)
    inverse = np.zeros((len(vectors), len(vectors)))  # basis = inverse @ vectors
    for k, vector in enumerate(vectors):
        loadings = basis[:k] @ vector
        loadings += basis[:k] @ (vector - loadings @ basis[:k])
        remainder = vector - loadings @ basis[:k]
        combination = np.append(-loadings @ inverse[:k, :k], 1.0)
        errors = noise.computed if noise.is_double[k] else noise.computed + noise.stored
        floor = tolerance * lengths[k] + abs(combination) @ errors[: k + 1]
        left = np.linalg.norm(remainder)
        if left > floor:
            basis[k] = remainder / left
            inverse[k, : k + 1] = combination / left
            continue
        least = max(_CONTRIBUTES * lengths[k], _ABOVE_NOISE * left)
        yield Dependence(k, np.flatnonzero(abs(combination[:-1]) * lengths[:k] > least).tolist())


def dependent_rows(triangle: Array, tolerance: float = 2 * SPAN) -> list[int]:
    """The first series that the earlier ones explain, preceded by those that explain it."""
    if not is_explained(triangle, tolerance * np.linalg.norm(triangle, axis=0)).any():
        return []
    first = next(dependences(triangle.T, tolerance=tolerance), None)
    return [] if first is None else [*first.sources, first.position]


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
