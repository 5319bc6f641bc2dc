"""Long series net of fixed effects, on one sample after another that differ in few rows.

Each series is swept of the effects once. A later sample's sums of products then follow from the
rows that leave and join, and its effects are small corrections, which cost no digits. Passes over
the rows go by chunks that stay in the processor's cache.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import NUMPY, Array, Indices
from jaxgmm.core.backend.linalg import orthonormalize, rescaled
from jaxgmm.core.linear.effects import EffectEquations
from jaxgmm.core.linear.regression import (
    VANISHED,
    Coordinates,
    CrossProducts,
    LinearFit,
    RoundingErrors,
    dependences,
    is_explained,
)

_CHUNK = 2**15  # rows that are worked on together, and stay in the processor's cache

_LEFT_BY_ROUNDING = 1e-12  # of a swept series' sum of squares: what rounding leaves in a difference
_LOST = 1e-6  # of the same: a smaller rest has too few digits, as when an outlier has left
_WELL_CONDITIONED = 1e-6  # an eigenvalue of their correlation; products then keep ten digits
_UNRESOLVED = 1e-11  # of a series' sum of squares: cross-products cannot resolve a smaller rest
_NO_RESIDUAL = 1e-24  # of the outcome's sum of squares: a residual that is rounding error
_SWEEP_ERROR = 1e-13  # of a series' length


def chunks(n: int) -> list[slice]:
    return [slice(first, first + _CHUNK) for first in range(0, n, _CHUNK)]


class Grouping:
    """For codes (n,) below `size`. A chunk is one of `chunks`."""

    def __init__(self, codes: Array, size: int) -> None:
        self.codes = codes
        self.size = size

    def add_sums(self, totals: np.ndarray, series: Array, chunk: slice) -> None:
        """To totals (k, size), from series (k, rows)."""
        for total, row in zip(totals, series, strict=True):
            np.add.at(total, self.codes[chunk], row)

    def subtract(self, series: np.ndarray, values: Array, chunk: slice) -> None:
        """From series (k, rows), each row's group's entry of values (k, size)."""
        for row, own in zip(series, values, strict=True):
            row -= own.take(self.codes[chunk], mode="clip")


def grouping(codes: Array, size: int) -> Grouping:
    return Runs(codes, size) if (codes[1:] >= codes[:-1]).all() else Grouping(codes, size)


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


class Subsamples:
    """For factors (n,) each, any weights (n,), and room for so many series."""

    def __init__(self, factors: Sequence[Array], weights: Array | None, room: int) -> None:
        n = len(factors[0])
        # A row with no label has the code -1, and is in no sample.
        groupings = (grouping(*NUMPY.encode(np.maximum(codes, 0))) for codes in factors)
        self.factors = sorted(groupings, key=lambda factor: -factor.size)
        self._given_weights = np.ones(n) if weights is None else np.nan_to_num(weights)
        self._keep = np.ones(n, bool)
        self.weights = np.array(self._given_weights)  # with zero outside the present sample
        sizes = [factor.size for factor in self.factors]
        codes = [factor.codes for factor in self.factors]
        self._equations = EffectEquations(codes, sizes, self.weights)
        self._store = np.empty((room + 1, n))  # the series, and then an outcome
        self.count = 0
        self._former_squares = np.zeros(room + 1)  # as given
        self._swept_squares = np.zeros(room + 1)  # the most that they have been
        self._gram = np.zeros((room + 1, room + 1))  # on the present sample, like the sums
        self._sums = [np.zeros((room + 1, size)) for size in sizes]

    def add(self, series: Sequence[Array], keep: np.ndarray) -> Indices:
        """Series (n,) that are known in all later samples. They are swept on that of `keep`."""
        self._move_to(keep)
        new = slice(self.count, self.count + len(series))
        squares = self._place(new, series)
        effects = self._equations.solve([sums[new] for sums in self._sums], squares)
        self._sweep(new, [np.ascontiguousarray(values) for values in effects])
        self._multiply(new)
        self._swept_squares[new] = np.diag(self._gram)[new]
        self.count = new.stop
        return np.arange(new.start, new.stop)

    def separate(self, indices: Indices) -> Indices:
        """Make some series orthogonal, if their products could not tell them apart.

        Their span stays. Those that the earlier ones explain become zero, and are returned.
        """
        squares = np.diag(self._gram)
        indices = indices[squares[indices] > VANISHED * self._former_squares[indices]]
        correlation = rescaled(self._gram[np.ix_(indices, indices)], squares[indices] ** -0.5)
        if len(indices) < 2 or np.linalg.eigvalsh(correlation)[0] > _WELL_CONDITIONED:
            return indices[:0]
        coordinates = orthonormalize(self._store[indices] * self.weights**0.5)[1].T
        errors = _SWEEP_ERROR * self._former_squares[indices] ** 0.5
        noise = RoundingErrors.none(len(indices))._replace(computed=errors)
        lost = [found.position for found in dependences(coordinates, noise)]
        _, triangle = orthonormalize(np.delete(coordinates, lost, 0))
        kept = np.delete(indices, lost)
        series = np.array(self._store[: self.count])
        series[kept] = np.linalg.solve(triangle.T, series[kept])
        series[indices[lost]] = 0.0

        others = np.delete(np.arange(self.count), indices)
        former_squares = self._former_squares[others]
        self.count = 0
        self.add(list(series), self._keep)
        self._former_squares[others] = former_squares
        return indices[lost]

    def within(self, outcome: Array, keep: np.ndarray) -> "Within":
        """The series so far and then an outcome, on a sample. It lasts until the next call."""
        self._move_to(keep)
        every = slice(self.count + 1)
        last = slice(self.count, self.count + 1)
        squares = np.append(self._swept_squares[: self.count], self._place(last, [outcome]))
        self._multiply(last)
        sums = [each[every] for each in self._sums]
        effects = self._equations.solve(sums, squares)
        explained = sum(own @ values.T for own, values in zip(sums, effects, strict=True))
        # Above the diagonal, the outcome's large effects meet only the others' small sums.
        gram = np.triu(self._gram[every, every] - explained)
        gram += np.triu(gram, 1).T
        former_squares = np.array(self._former_squares[every])
        is_lost = (np.diag(gram) < _LOST * squares) & (squares > VANISHED * former_squares)
        is_left = np.diag(gram) > _LEFT_BY_ROUNDING * squares
        is_left[-1] = True
        gram *= np.outer(is_left, is_left)
        is_stale = bool(is_lost[:-1].any())
        return Within(self, self._store[every], effects, gram, former_squares, is_stale)

    def _move_to(self, keep: np.ndarray) -> None:
        changed = np.flatnonzero(keep != self._keep)
        self._keep = keep.copy()
        for chunk in chunks(len(changed)):
            self._toggle(changed[chunk])
            np.maximum(self._swept_squares, np.diag(self._gram), out=self._swept_squares)

    def _toggle(self, rows: Indices) -> None:
        """For rows that have just joined the sample, or left it."""
        has_joined = self._keep[rows]
        weights = self._given_weights[rows]
        changes = np.where(has_joined, weights, -weights)
        self.weights[rows] = has_joined * weights
        factors = [factor.codes[rows] for factor in self.factors]
        self._equations.update(factors, changes)
        if not self.count:
            return
        every = slice(self.count)
        values = self._store[every].take(rows, 1)
        weighted = values * changes
        self._gram[every, every] += weighted @ values.T
        for sums, codes in zip(self._sums, factors, strict=True):
            sums[every] += NUMPY.group_sums(weighted, codes, sums.shape[1])

    def _place(self, indices: slice, series: Sequence[Array]) -> Array:
        """Store them with their sums, and give their squares.

        Each is zero where it is missing, and loses one of its values, so that a large level costs
        no digits.
        """
        levels = np.array([values[self._keep.argmax()] for values in series])
        squares = np.zeros(len(series))
        for sums in self._sums:
            sums[indices] = 0.0
        for chunk in chunks(len(self._keep)):
            stored = self._store[indices, chunk]
            for row, values, level in zip(stored, series, levels, strict=True):
                np.subtract(values[chunk], level, out=row)
            np.copyto(stored, 0.0, where=np.isnan(stored))
            weighted = stored * self.weights[chunk]
            squares += np.einsum("kn,kn->k", weighted, stored)
            for factor, sums in zip(self.factors, self._sums, strict=True):
                factor.add_sums(sums[indices], weighted, chunk)
        totals = self._sums[0][indices].sum(1)
        self._former_squares[indices] = squares + levels * (
            2 * totals + levels * self.weights.sum()
        )
        return squares

    def _sweep(self, indices: slice, effects: list[Array]) -> None:
        """The sums that remain are tiny, but count beside an outcome with large effects."""
        for sums in self._sums:
            sums[indices] = 0.0
        for chunk in chunks(len(self._keep)):
            stored = self._store[indices, chunk]
            for factor, values in zip(self.factors, effects, strict=True):
                factor.subtract(stored, values, chunk)
            weighted = stored * self.weights[chunk]
            for factor, sums in zip(self.factors, self._sums, strict=True):
                factor.add_sums(sums[indices], weighted, chunk)

    def _multiply(self, indices: slice) -> None:
        """Take the products with these and all earlier series."""
        every = slice(indices.stop)
        products = np.zeros((indices.stop - indices.start, indices.stop))
        for chunk in chunks(len(self._keep)):
            weighted = self._store[indices, chunk] * self.weights[chunk]
            products += weighted @ self._store[every, chunk].T
        self._gram[indices, every] = products
        self._gram[every, indices] = products.T


class Products(NamedTuple):
    """Of m series, of which the first few are instruments and the last is a residual."""

    totals: Array  # (m, instruments, groups): each group's sums
    square: float  # the residual's sum of squares
    by_row: Array  # (instruments, instruments): the scores' variance, if rows were independent


class Within(NamedTuple):
    """One sample's k series, of which the last is the outcome, net of that sample's effects."""

    source: Subsamples
    series: Array  # (k, n), as stored
    effects: list[Array]  # (k, levels) for each factor, which are still in those
    gram: Array  # whose last entry has lost digits if the outcome's effects are large
    former_squares: Array  # (k,): with the effects
    is_stale: bool  # whether a series was swept on too different a sample, and must be added anew

    def products(self, combinations: Array, count: int, groups: Grouping) -> Products:
        """Of combinations (m, k) of the series, with the first `count` of them."""
        effects = [combinations @ values for values in self.effects]
        totals = np.zeros((len(combinations), count, groups.size))
        square = 0.0
        by_row = np.zeros((count, count))
        for chunk in chunks(self.series.shape[1]):
            rows = np.asarray(combinations @ self.series[:, chunk])
            for factor, values in zip(self.source.factors, effects, strict=True):
                factor.subtract(rows, values, chunk)
            weighted = rows * self.source.weights[chunk]
            square += np.einsum("n,n->", weighted[-1], rows[-1])
            for j in range(count):
                groups.add_sums(totals[:, j], weighted * rows[j], chunk)
            scores = rows[:count] * weighted[-1]
            by_row += scores @ scores.T
        return Products(totals, square, by_row)

    def sums_in_runs(self, factor: Array, ends: Indices) -> tuple[Array, Array]:
        """In each run of rows between two `ends`: the sums of a factor (n,) times each series
        (runs, k), and times itself (runs,).
        """
        from scipy import sparse

        weighted = factor * self.source.weights
        runs = list(map(slice, ends[:-1], ends[1:]))
        sums = np.array([self.series[:, rows] @ weighted[rows] for rows in runs])
        for own, values in zip(self.source.factors, self.effects, strict=True):
            sums -= sparse.csr_array((weighted, own.codes, ends), (len(runs), own.size)) @ values.T
        return sums, np.array([weighted[rows] @ factor[rows] for rows in runs])


class SummedFit(NamedTuple):
    """A regression's moments in each group, as `HorizonRegression` holds them."""

    products: Array
    squares: Array | None
    by_row: Array  # the scores' variance, if rows were independent


class NetSeries:
    """One sample's series as coordinates, in which a regression costs nothing in n."""

    def __init__(self, within: Within) -> None:
        self.within = within
        self._coordinates = Coordinates(within.gram, within.former_squares)
        self.vectors = self._coordinates.vectors
        self.squares = self._coordinates.squares
        self.varies = self.squares > VANISHED * within.former_squares

    def controls(self, *indices: Indices) -> CrossProducts:
        chosen = np.concatenate(indices)
        chosen = chosen[self.varies[chosen]]
        return CrossProducts(self.vectors[chosen] / np.sqrt(self.squares[chosen])[:, None])

    def lacks_variation(self, triangle: Array, indices: Indices) -> Array:
        """For the series at `indices`, which are the first of those that the triangle is of."""
        floors = _UNRESOLVED * self.squares + VANISHED * self.within.former_squares
        own = slice(len(indices))
        return is_explained(triangle[own, own], np.sqrt(floors[indices]))

    def summed(
        self, instruments: Array, others: Array, groups: Grouping, present: Indices
    ) -> Products:
        """Of series in coordinates, with the instruments, in the groups that are `present`."""
        combinations = self._coordinates.combinations(np.vstack([instruments, others]))
        found = self.within.products(combinations, len(instruments), groups)
        return found._replace(totals=found.totals[..., present])

    def products(
        self, fit: LinearFit, groups: Grouping, present: Indices, is_instrumented: bool
    ) -> SummedFit:
        count = len(fit.instruments)
        others = np.vstack([fit.regressors, fit.residual]) if is_instrumented else fit.residual
        totals, square, by_row = self.summed(fit.instruments, others, groups, present)
        squares, slopes = totals[:count], totals[count:-1]
        if not is_instrumented:  # the regressors are combinations of the instruments
            slopes = np.tensordot(fit.instrument_triangle.T, squares, 1)
        has_noise = square > _NO_RESIDUAL * self.within.former_squares[-1]
        products = np.concatenate([-slopes, totals[-1:] * has_noise])
        return SummedFit(products, squares.copy() if is_instrumented else None, by_row * has_noise)
