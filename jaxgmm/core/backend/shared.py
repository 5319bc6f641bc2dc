"""Steps that both backends' algorithms take."""

from types import ModuleType

import numpy as np

from jaxgmm.core.backend.arrays import Array, diagonal

PIVOT = 1e-14  # a Cholesky pivot below this share of its diagonal entry is rounding error
SPAN = 1e-11  # a vector with less than this share of its length left lies in the others' span
UNROLL = 8  # the most rows worth writing out one by one; compile time grows with their cube
GRAM_SCHMIDT_PASSES = 2  # the second restores the orthogonality that the first loses


def nan_if_singular(xp: ModuleType, factor: Array, matrix: Array) -> Array:
    """A Cholesky factor, or NaN if one of its pivots is rounding error."""
    sound = xp.all(diagonal(factor) ** 2 > PIVOT * diagonal(matrix), -1)
    return xp.where(sound[..., None, None], factor, np.nan)


def form_by_elimination(xp: ModuleType, matrix: list[list[Array]], vector: list[Array]) -> Array:
    """vector' matrix⁻¹ vector, from the entries on and below the diagonal. It uses up the lists."""
    size = len(vector)
    floors = [PIVOT * matrix[i][i] for i in range(size)]
    terms = []
    for k in range(size):
        inverse = 1 / xp.where(matrix[k][k] > floors[k], matrix[k][k], np.nan)
        terms.append(vector[k] ** 2 * inverse)
        for i in range(k + 1, size):
            ratio = matrix[i][k] * inverse
            vector[i] = vector[i] - ratio * vector[k]
            for j in range(k + 1, i + 1):
                matrix[i][j] = matrix[i][j] - ratio * matrix[j][k]
    return sum(terms[1:], terms[0])


def normalize(xp: ModuleType, remainder: Array, row: Array) -> tuple[Array, Array]:
    """What is left of a row as a unit vector, and its length. Both are zero if nothing is."""
    square = (remainder * remainder).sum(-1)
    lost = square <= SPAN**2 * (row * row).sum(-1)
    length = xp.sqrt(xp.where(lost, 1.0, square))
    unit = remainder * xp.where(lost, 0.0, 1 / length)[..., None]
    return unit, xp.where(lost, 0.0, length)


def moving_sums_by_doubling(series: Array, width: int) -> Array:
    """Differences of a cumulative sum would be simpler, and lose digits when the mean is large.

    Sums over 1, 2, 4, ... entries are built in turn, and those in `width`'s binary form are added.
    """
    count = series.shape[-1] - width + 1
    parts = []
    offset = 0
    reach = 1
    while reach <= width:
        if width & reach:
            parts.append(series[..., offset : offset + count])
            offset += reach
        if 2 * reach <= width:
            series = series[..., :-reach] + series[..., reach:]
        reach *= 2
    return sum(parts[1:], parts[0])
