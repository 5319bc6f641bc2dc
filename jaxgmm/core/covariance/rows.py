"""Where the rows of a sample sit: in time, in units and in clusters, and what each weighs."""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices

_SIZES_PER_DOUBLING = 4
_SMALLEST_STEP = 32


class Rows(NamedTuple):
    n: int
    periods: np.ndarray | None = None  # (n,), sorted integers; None if they are consecutive
    clusters: tuple[Array, ...] = ()  # (n,) integer labels for each way of clustering
    sizes: tuple[int, ...] = ()  # the number of clusters in each way, if the labels count from 0
    units: np.ndarray | None = None  # (n,) integer labels, in a panel, whose periods repeat
    weights: Array | None = None  # (n,), by which each row's scores have been multiplied
    are_counts: bool = False  # whether those count copies of a row; otherwise their mean is one

    @property
    def nobs(self) -> int:
        """The rows, with any copies."""
        return self.n if self.weights is None else round(float(self.weights.sum()))

    @property
    def copies(self) -> Array | float:
        """Of each row."""
        return self.weights if self.are_counts and self.weights is not None else 1.0

    @property
    def span(self) -> int:
        """The periods from the first row to the last."""
        if self.periods is None:
            return self.n
        return int(self.periods[-1] - self.periods[0]) + 1

    @property
    def has_gaps(self) -> bool:
        return self.span > self.n

    def period_of(self, row: int) -> int:
        return row % self.n if self.periods is None else int(self.periods[row])

    def take(self, indices: Indices) -> "Rows":
        periods = indices if self.periods is None else self.periods[indices]
        assert self.units is None and self.weights is None, "projections have neither"
        return Rows(len(indices), periods, tuple(labels[indices] for labels in self.clusters))


def round_up(size: int) -> int:
    """The next of a few standard sizes, so that nearby sizes share a compiled program."""
    lower_power = 1 << max(size.bit_length() - 1, 0)
    step = max(lower_power // _SIZES_PER_DOUBLING, _SMALLEST_STEP)
    return -(-size // step) * step
