"""Long series net of fixed effects, on one sample after another that differ in few rows.

Each series is swept of the effects once. A later sample's sums of products then follow from the
rows that leave and join, and its effects are small corrections, which cost no digits.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Places
from jaxgmm.core.backend.choice import NUMPY
from jaxgmm.core.linear.effect_equations import EffectEquations

_CHUNK = 2**15  # rows that are worked on together, and stay in the processor's cache
_CANCELLED = 1e-12  # of a swept series' sum of squares: what rounding leaves in a difference


class Subsamples:
    """For factors (n,) each, any weights (n,), and room for so many series."""

    def __init__(self, factors: Sequence[Array], weights: Array | None, room: int) -> None:
        encoded = sorted(
            (NUMPY.encode(np.maximum(codes, 0)) for codes in factors), key=lambda pair: -pair[1]
        )
        self.factors = [codes for codes, _ in encoded]
        self._levels = [size for _, size in encoded]
        n = len(self.factors[0])
        self._given_weights = np.ones(n) if weights is None else np.nan_to_num(weights)
        self._keep = np.ones(n, bool)
        self.weights = np.array(self._given_weights)  # with zero outside the present sample
        self._equations = EffectEquations(self.factors, self._levels, self.weights)
        self._store = np.empty((room + 1, n))  # the series, and then an outcome
        self.count = 0
        self._former_squares = np.zeros(room + 1)  # before the sweep
        self._swept_squares = np.zeros(room + 1)
        self._gram = np.zeros((room + 1, room + 1))  # on the present sample, like the sums
        self._sums = [np.zeros((room + 1, size)) for size in self._levels]

    def add(self, series: Sequence[Array], keep: np.ndarray) -> Places:
        """Series (n,) that are known in the rows of `keep`, which hold all later samples."""
        self._move_to(keep)
        new = slice(self.count, self.count + len(series))
        self._place(new, series)
        sums = [each[new] for each in self._sums]
        effects = self._equations.solve(sums, np.diag(self._gram)[new])
        for chunk in self._chunks():
            for codes, values in zip(self.factors, effects, strict=True):
                self._store[new, chunk] -= values.take(codes[chunk], 1)
        self._sum_up(new)
        self._swept_squares[new] = np.diag(self._gram)[new]
        self.count = new.stop
        return np.arange(new.start, new.stop)

    def within(self, outcome: Array, keep: np.ndarray) -> "Within":
        """The series so far and then an outcome, on a sample. It lasts until the next call."""
        self._move_to(keep)
        every = slice(self.count + 1)
        self._place(slice(self.count, self.count + 1), [outcome])
        sums = [each[every] for each in self._sums]
        gram = self._gram[every, every]
        effects = self._equations.solve(sums, np.maximum(np.diag(gram), self._swept_squares[every]))
        for own, values in zip(sums, effects, strict=True):
            gram = gram - own @ values.T
        is_left = np.diag(gram) > _CANCELLED * self._swept_squares[every]
        is_left[-1] = True
        gram = (gram + gram.T) / 2 * np.outer(is_left, is_left)
        return Within(
            self, self._store[every], effects, gram, np.array(self._former_squares[every])
        )

    def _move_to(self, keep: np.ndarray) -> None:
        rows = np.flatnonzero(keep != self._keep)
        if not len(rows):
            return
        changes = np.where(keep[rows], 1.0, -1.0) * self._given_weights[rows]
        self._keep = keep.copy()
        self.weights[rows] = keep[rows] * self._given_weights[rows]
        factors = [codes[rows] for codes in self.factors]
        self._equations.update(factors, changes)
        if not self.count:
            return
        every = slice(self.count)
        values = self._store[every].take(rows, 1)
        weighted = values * changes
        self._gram[every, every] += weighted @ values.T
        for sums, codes in zip(self._sums, factors, strict=True):
            sums[every] += NUMPY.group_sums(weighted, codes, sums.shape[1])

    def _place(self, places: slice, series: Sequence[Array]) -> None:
        """Less one of its values, so that a large level costs no digits, and zero where missing."""
        levels = np.array([values[self._keep.argmax()] for values in series])
        for stored, values, level in zip(self._store[places], series, levels, strict=True):
            np.subtract(values, level, out=stored)
            stored[np.isnan(stored)] = 0.0
        self._sum_up(places)
        totals = self._sums[0][places].sum(1)
        raised = 2 * levels * totals + levels**2 * self.weights.sum()
        self._former_squares[places] = np.diag(self._gram)[places] + raised

    def _sum_up(self, places: slice) -> None:
        """Their sums, and their products with themselves and the earlier series."""
        every = slice(places.stop)
        products = np.zeros((places.stop - places.start, places.stop))
        for sums in self._sums:
            sums[places] = 0.0
        for chunk in self._chunks():
            weighted = self._store[places, chunk] * self.weights[chunk]
            products += weighted @ self._store[every, chunk].T
            for sums, codes in zip(self._sums, self.factors, strict=True):
                _add_group_sums(sums[places], weighted, codes[chunk])
        self._gram[places, every] = products
        self._gram[every, places] = products.T

    def _chunks(self) -> Iterator[slice]:
        return chunks(len(self._keep))


def chunks(n: int) -> Iterator[slice]:
    return (slice(first, first + _CHUNK) for first in range(0, n, _CHUNK))


def _add_group_sums(totals: np.ndarray, series: Array, codes: Array) -> None:
    low = int(codes.min())
    high = int(codes.max()) + 1
    totals[..., low:high] += NUMPY.group_sums(series, codes - low, high - low)


class Within(NamedTuple):
    """One sample's k series, of which the last is the outcome, net of that sample's effects."""

    source: Subsamples
    series: Array  # (k, n), as stored
    effects: list[Array]  # (k, levels) for each factor, which are still in those
    gram: Array  # whose last entry has lost digits if the outcome's effects are large
    former_squares: Array  # (k,): with the effects

    def products(self, left: Array, right: Array, groups: Array, count: int) -> tuple[Array, Array]:
        """For combinations (a, k) and (b, k) of the series, and each row's group, below `count`.

        It gives each group's sums of their products (a, b, count), and the left ones' squares (a,).
        """
        both = np.concatenate([left, right])
        effects = [both @ values for values in self.effects]
        totals = np.zeros((len(left), len(right), count))
        squares = np.zeros(len(left))
        for chunk in chunks(self.series.shape[1]):
            rows = both @ self.series[:, chunk]
            for codes, values in zip(self.source.factors, effects, strict=True):
                rows -= values.take(codes[chunk], 1)
            weighted = rows[: len(left)] * self.source.weights[chunk]
            squares += np.einsum("an,an->a", weighted, rows[: len(left)])
            _add_group_sums(totals, weighted[:, None] * rows[len(left) :], groups[chunk])
        return totals, squares

    def sums_in_runs(self, factor: Array, ends: Places) -> tuple[Array, Array]:
        """In each run of rows between two `ends`: the sums of a factor (n,) times each series
        (runs, k), and times itself (runs,).
        """
        from scipy import sparse

        weighted = factor * self.source.weights
        runs = list(map(slice, ends[:-1], ends[1:]))
        sums = np.array([self.series[:, rows] @ weighted[rows] for rows in runs])
        for codes, values in zip(self.source.factors, self.effects, strict=True):
            table = sparse.csr_array((weighted, codes, ends), (len(runs), values.shape[1]))
            sums -= table @ values.T
        return sums, np.array([weighted[rows] @ factor[rows] for rows in runs])
