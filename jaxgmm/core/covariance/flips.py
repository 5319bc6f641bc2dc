"""The scores with a random sign for each row, cluster or block of periods, for a wild bootstrap.

`Flips` holds the groups and the draws of their signs. A draw's sum and its covariance's factors are
linear in the signs. So where the groups are few, each one's part is found once, and a draw then
costs nothing in n. Otherwise the rows themselves are flipped, for a batch of draws at a time.

In a regression, it is the residuals that are flipped, and the controls are partialled out of each
draw anew. That is linear too.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxgmm.core.backend import Array, Backend, backend_of, is_traced, namespace, transpose
from jaxgmm.core.backend.arrays import symmetric
from jaxgmm.core.checks import check_memory
from jaxgmm.core.covariance.interface import LongRun

Result = TypeVar("Result")

_DRAW_ENTRIES = 1_000_000  # of the series that a batch of draws makes
_MOST_IN_PARTS = 4e7  # in the parts of all groups
_PRODUCTS_PER_ROW = 60  # that a matrix product makes in the time that a row is flipped
_MOST_ENUMERATED = 30  # groups


class ScoreFactors(NamedTuple):
    """Of some scores, for each draw or each group: V is the covariance of `left` with `right`."""

    total: Array  # (batch, d)
    left: Array  # (batch, d, columns)
    right: Array

    @classmethod
    def of(cls, scores: Array, long_run: LongRun) -> ScoreFactors:
        return cls(backend_of(scores).sums(scores), *long_run.factors(long_run.preparation(scores)))

    def combined(self, weights: Array) -> ScoreFactors:
        """By weights (other batch, batch)."""

        def mixed(part: Array) -> Array:
            return (weights @ part.reshape(len(part), -1)).reshape(len(weights), *part.shape[1:])

        left = mixed(self.left)
        return ScoreFactors(
            mixed(self.total), left, left if self.left is self.right else mixed(self.right)
        )


@dataclass(frozen=True, eq=False)
class Flippable:
    """Scores (d, n) whose rows take the signs as they are."""

    scores: Array

    def signed(self, signs: Array) -> Array:
        """(batch, d, n), for a sign or a zero in each row (batch, n)."""
        return self.scores[None] * signs[:, None]

    def keeps_variance(self, long_run: LongRun) -> bool:
        """Whether V is a sum of squares that no signs change."""
        return long_run.has_independent_units and long_run.preparation.is_identity

    def by_group(self, flips: Flips) -> ScoreFactors:
        """Of each group alone."""
        if self.keeps_variance(flips.long_run):
            sums = flips.long_run.units(self.scores).T
            factor = sums[:, :, None] * np.eye(flips.size)[:, None]
            return ScoreFactors(sums, factor, factor)
        return self._one_at_a_time(flips)

    def _one_at_a_time(self, flips: Flips) -> ScoreFactors:
        def alone(groups: Array) -> ScoreFactors:
            return ScoreFactors.of(
                self.signed(1.0 * (flips.codes[None] == groups[:, None])), flips.long_run
            )

        batch = max(_DRAW_ENTRIES // self.scores.size, 1)
        return backend_of(self.scores).in_batches(alone, np.arange(flips.size), batch)


@dataclass(frozen=True, eq=False)
class Residuals(Flippable):
    """Scores that are instruments times a residual, both net of some controls and effects."""

    instruments: Array  # (d, n)
    values: Array  # (n,)
    controls: Array  # (c, n): orthonormal, and net of the effects
    # Removes those from series (batch, n). It is None if flipping leaves them removed.
    without_effects: Callable[[Array], Array] | None

    def signed(self, signs: Array) -> Array:
        series = signs * self.values
        if self.without_effects is not None:
            series = self.without_effects(series)
        series = series - series @ self.controls.T @ self.controls
        return self.instruments[None] * series[:, None]

    def keeps_variance(self, long_run: LongRun) -> bool:
        is_plain = self.without_effects is None and not len(self.controls)
        return is_plain and super().keeps_variance(long_run)

    def by_group(self, flips: Flips) -> ScoreFactors:
        if self.without_effects is not None:
            return self._one_at_a_time(flips)
        plain = Flippable(self.scores).by_group(flips)
        if not len(self.controls):
            return plain
        # Each group's residuals have a coefficient on each control, whose part is taken away.
        backend = backend_of(self.values)

        def of_controls(some: Array) -> ScoreFactors:
            return ScoreFactors.of(self.instruments[None] * some[:, None], flips.long_run)

        batch = max(_DRAW_ENTRIES // self.scores.size, 1)
        slopes = backend.group_sums(self.controls * self.values, flips.codes, flips.size)
        fitted = backend.in_batches(of_controls, self.controls, batch).combined(slopes.T)
        total, left, right = (own - part for own, part in zip(plain, fitted, strict=True))
        return ScoreFactors(total, left, left if plain.left is plain.right else right)


class MomentRows(ABC):
    """A criterion's moments row by row, each times its weight."""

    @abstractmethod
    def scores(self, theta: Array) -> Array:
        """g (d, n)."""

    @abstractmethod
    def slopes(self, theta: Array) -> Iterable[Array]:
        """Its derivative (d, n) in each parameter in turn."""

    def flippable(self, theta: Array, flips: Flips) -> Flippable:
        return Flippable(self.scores(theta))

    @property
    def equation(self) -> Any:
        """The regression that they come from, if it is at hand."""
        return None


class Flipped(ABC):
    """Some scores under any signs (batch, groups)."""

    def __init__(self, long_run: LongRun, entries: int) -> None:
        self._long_run = long_run
        self.entries = entries  # about how many one draw makes

    @abstractmethod
    def factors(self, signs: Array) -> ScoreFactors: ...

    def covariances(self, signs: Array, fixed: Array | None = None) -> tuple[Array, Array, Array]:
        """The sum, V, and the covariances (batch, k, d) of a `fixed` left factor (k, columns)."""
        total, left, right = self.factors(signs)
        fixed = left[0, :0] if fixed is None else fixed
        scale = self._long_run.scale
        variance = scale * symmetric(backend_of(left).inner_products(left, right))
        return total, variance, scale * transpose(right @ fixed.T)


class _Squares(Flipped):
    """Where each group has one column of the factors, and V is the same in every draw."""

    def __init__(self, long_run: LongRun, scores: Array) -> None:
        self._sums = long_run.units(scores)
        super().__init__(long_run, self._sums.shape[1])

    def factors(self, signs: Array) -> ScoreFactors:
        factor = self._sums[None] * signs[:, None]
        return ScoreFactors(signs @ self._sums.T, factor, factor)

    def covariances(self, signs: Array, fixed: Array | None = None) -> tuple[Array, Array, Array]:
        sums = self._sums
        d, groups = sums.shape
        fixed = sums[:0] if fixed is None else fixed
        scale = self._long_run.scale
        variance = namespace(sums).broadcast_to(scale * sums @ sums.T, (len(signs), d, d))
        cross = signs @ (scale * fixed[:, None] * sums[None]).reshape(-1, groups).T
        return signs @ sums.T, variance, cross.reshape(len(signs), len(fixed), d)


class _OnRows(Flipped):
    def __init__(self, flips: Flips, scores: Flippable) -> None:
        super().__init__(flips.long_run, 2 * scores.scores.size)
        self._codes = flips.codes
        self._scores = scores

    def factors(self, signs: Array) -> ScoreFactors:
        return ScoreFactors.of(self._scores.signed(signs[:, self._codes]), self._long_run)


class _ByGroup(Flipped):
    def __init__(self, long_run: LongRun, parts: ScoreFactors) -> None:
        groups, d, columns = parts.left.shape
        super().__init__(long_run, 2 * d * min(columns, groups * d))
        self._parts = parts
        # Under a kernel the factors are long, and V is cheaper as a quadratic form in the signs.
        self._pairs = None
        if columns > groups * d:
            gram = parts.left.reshape(groups * d, -1) @ parts.right.reshape(groups * d, -1).T
            self._pairs = gram.reshape(groups, d, groups, d).swapaxes(1, 2).reshape(groups, -1)

    def factors(self, signs: Array) -> ScoreFactors:
        return self._parts.combined(signs)

    def covariances(self, signs: Array, fixed: Array | None = None) -> tuple[Array, Array, Array]:
        if self._pairs is None:
            return super().covariances(signs, fixed)
        total, _, right = self._parts
        groups, d, _ = right.shape
        fixed = right[0, :0] if fixed is None else fixed
        pairs = (signs @ self._pairs).reshape(len(signs), groups, d * d)
        variance = symmetric((signs[:, None] @ pairs).reshape(-1, d, d))
        cross = signs @ transpose(right @ fixed.T).reshape(groups, len(fixed) * d)
        scale = self._long_run.scale
        return signs @ total, scale * variance, scale * cross.reshape(len(signs), len(fixed), d)


@dataclass(frozen=True, eq=False)
class Flips:
    """Every pattern of signs if there are at most `reps`, and otherwise so many random ones.

    The sample's own pattern is among the draws in both cases.
    """

    long_run: LongRun
    codes: Array  # (n,): each row's group
    size: int  # a bound on the number of groups
    count: Any  # that number, which may be traced
    reps: int
    seed: int
    backend: Backend  # of the scores

    @property
    def is_complete(self) -> Any:
        """Whether every pattern is tried."""
        return self.count <= min(self.reps.bit_length() - 1, _MOST_ENUMERATED)

    @property
    def draws(self) -> Any:
        xp = namespace(self.count)
        return xp.where(
            self.is_complete, 2 ** xp.minimum(self.count, _MOST_ENUMERATED), self.reps + 1
        )

    @property
    def patterns(self) -> Array:
        """(draws, bytes), a bit for each group. Under a trace, those past `draws` are spare."""
        width = -(-self.size // 8)
        check_memory(self.reps * width / 8, f"{self.reps:,} draws of signs", "Lower reps.")
        every = np.arange(self.reps + 1, dtype="<u4").view(np.uint8).reshape(-1, 4)
        every = np.pad(every, [(0, 0), (0, max(width - 4, 0))])[:, :width]
        if not is_traced(self.count):
            return every[: self.draws] if self.is_complete else _random(self.reps, width, self.seed)
        return namespace(self.count).where(
            self.is_complete, every, _random(self.reps, width, self.seed)
        )

    def each(self, compute: Callable[[Array], Result], patterns: Array, entries: int) -> Result:
        """compute(signs) for some patterns, each of which needs about so many entries."""
        return self.backend.in_batches(
            lambda some: compute(self.signs(some)), patterns, max(_DRAW_ENTRIES // entries, 1)
        )

    def signs(self, patterns: Array) -> Array:
        bits = namespace(patterns).unpackbits(patterns, axis=1, count=self.size, bitorder="little")
        return 1.0 - 2.0 * bits

    def family(self, member: Callable[[Array], Flippable], size: int) -> Callable[[Array], Flipped]:
        """For scores that are linear in some weights (size,), so that each is flipped only once."""
        first = member(np.eye(size)[0])
        if first.keeps_variance(self.long_run):
            return lambda weights: _Squares(self.long_run, member(weights).scores)
        if not self._pays_by_group(first.scores, size):
            return lambda weights: _OnRows(self, member(weights))
        each = [one.by_group(self) for one in (first, *map(member, np.eye(size)[1:]))]
        xp = namespace(each[0].left)
        stacked = ScoreFactors(*(xp.stack(parts) for parts in zip(*each, strict=True)))
        if each[0].left is each[0].right:
            stacked = stacked._replace(right=stacked.left)

        def flipped(weights: Array) -> Flipped:
            total, left, right = combined = stacked.combined(weights[None])
            is_square = combined.left is combined.right
            left = left[0]
            return _ByGroup(
                self.long_run, ScoreFactors(total[0], left, left if is_square else right[0])
            )

        return flipped

    def _pays_by_group(self, scores: Array, members: int) -> bool:
        d, columns = ScoreFactors.of(scores, self.long_run).left.shape
        fits = self.size * d * columns * members <= _MOST_IN_PARTS
        return fits and self.size * min(self.size * d, columns) <= _PRODUCTS_PER_ROW * len(
            self.codes
        )


@lru_cache(4)
def _random(reps: int, width: int, seed: int) -> np.ndarray:
    """After a first row of zeros. A group's signs do not depend on how many groups follow it."""
    words = -(-reps // 8)
    stream = np.random.PCG64(seed).random_raw(width * words).astype("<u8")  # NumPy never changes it
    return np.pad(stream.view(np.uint8).reshape(width, -1)[:, :reps].T, [(1, 0), (0, 0)])
