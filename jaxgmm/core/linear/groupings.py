"""Sums over groups of rows, and the way back, for one chunk of the rows at a time."""

from abc import ABC, abstractmethod

import numpy as np

from jaxgmm.core.backend import Array

_CHUNK = 2**15  # rows that are worked on together, and stay in the processor's cache


def chunks(n: int) -> list[slice]:
    return [slice(first, first + _CHUNK) for first in range(0, n, _CHUNK)]


class Grouping(ABC):
    """For codes (n,) below `size`. A chunk is one of `chunks`."""

    def __init__(self, codes: Array, size: int) -> None:
        self.codes = codes
        self.size = size

    @abstractmethod
    def add_sums(self, totals: np.ndarray, series: Array, chunk: slice) -> None:
        """To totals (k, size), from series (k, rows)."""

    @abstractmethod
    def subtract(self, series: np.ndarray, values: Array, chunk: slice) -> None:
        """From series (k, rows), each row's group's entry of values (k, size)."""


def grouping(codes: Array, size: int) -> Grouping:
    return Runs(codes, size) if (codes[1:] >= codes[:-1]).all() else Scattered(codes, size)


class Scattered(Grouping):
    def add_sums(self, totals: np.ndarray, series: Array, chunk: slice) -> None:
        for total, row in zip(totals, series, strict=True):
            np.add.at(total, self.codes[chunk], row)

    def subtract(self, series: np.ndarray, values: Array, chunk: slice) -> None:
        for row, own in zip(series, values, strict=True):
            row -= own.take(self.codes[chunk], mode="clip")


class Runs(Grouping):
    """For codes in order, which is several times faster."""

    def __init__(self, codes: Array, size: int) -> None:
        super().__init__(codes, size)
        self._starts = {
            chunk.start: np.flatnonzero(np.diff(codes[chunk], prepend=-1) > 0)
            for chunk in chunks(len(codes))
        }

    def add_sums(self, totals: np.ndarray, series: Array, chunk: slice) -> None:
        starts = self._starts[chunk.start]
        totals[:, self.codes[chunk][starts]] += np.add.reduceat(series, starts, -1)

    def subtract(self, series: np.ndarray, values: Array, chunk: slice) -> None:
        starts = self._starts[chunk.start]
        lengths = np.diff(starts, append=series.shape[-1])
        series -= np.repeat(values[:, self.codes[chunk][starts]], lengths, -1)
