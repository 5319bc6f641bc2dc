"""Four ways to run a `RowForm` at a batch of points (batch, p).

`InTrace` runs inside the caller's JAX program. The others serve a search that NumPy drives.
`Compiled` compiles each formula for a fixed number of points, and perhaps for one, so that two
compiles serve every batch. `Sampled`, for small problems, compiles only the moments and their
derivatives and leaves the algebra to NumPy, which at that size also runs faster. `OnDevice` keeps
whatever has an entry for each row on an accelerator.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, Indices, cached_property, runtime
from jaxgmm.core.backend.arrays import Remembered
from jaxgmm.core.backend.linalg import apply, inverse_root, quadratic_form
from jaxgmm.core.backend.runtime import count_evaluations, in_parallel, refuse_after_fork
from jaxgmm.core.covariance import LongRun, Robust, Rows
from jaxgmm.core.covariance.flips import MomentRows
from jaxgmm.core.criteria.formulas import (
    MOST_ENTRIES,
    RowForm,
    ScoreTerms,
    SlopeTerms,
    cross_from_left,
    cross_of,
    row_sums,
    tangent_of,
    tangents_and_left,
    tangents_of,
    updated_derivatives,
)
from jaxgmm.core.criteria.interface import Covariances, Tangents
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.reduction import Reduction, Whitened, whiten
from jaxgmm.core.solvers.solution import Derivatives
from jaxgmm.core.tracing.program import Program, Sample

_USUAL_WORK = 10  # numbers that an ordinary function computes for each that it returns

Result = TypeVar("Result")

CALL_ENTRIES = 800_000  # that one call works on; fewer would not repay its fixed cost
LIGHT_CALL = 200_000  # entries; a call with more is worth a second compile, for single points
_PIECE_ENTRIES = 60_000  # that are reduced together; more would leave the processor's cache
_KEPT_ENTRIES = 1_000_000  # in the Hessians that are kept, which are the largest answers
_ENTRIES_PER_COMPILE = 1e8  # NumPy reduces so many in the time that XLA takes to compile that
_NARROW_SHARE = 0.2  # of a call's width; so few points are faster one at a time

_WIDEST_SCORES = 64  # points in one call
_WIDEST_COLUMNS = 16


class Evaluator(MomentRows):
    def __init__(self, form: RowForm) -> None:
        self.form = form
        self.program = form.program

    @classmethod
    def of(cls, program: Program, sample: Sample, n: int, weights: Array | None = None) -> Self:
        """For independent rows, of which the first n are real."""
        long_run = _fitted(Robust().bind(Rows(n, weights=weights)), sample)
        return cls(RowForm(program=program, sample=sample, long_run=long_run))

    def under(self, long_run: LongRun) -> Self:
        return type(self)(replace(self.form, long_run=_fitted(long_run, self.form.sample)))

    def on(self, sample: Sample) -> Self:
        """For other data of the same shapes."""
        return type(self)(replace(self.form, sample=sample))

    @abstractmethod
    def _each(
        self,
        formula: Callable[..., Any],
        thetas: Array,
        entries: int,
        *shared: Array,
        **static: Any,
    ) -> Any:
        """formula(form, θ, *shared, **static) at each point, which needs about so many entries."""

    @abstractmethod
    def scores(self, theta: Array) -> Array:
        """g (d, n), without padding."""

    @abstractmethod
    def columns(self, theta: Array) -> Array:
        """Each row's derivatives, then its moments: (p + 1, d, n), without padding."""

    @abstractmethod
    def whitened(self, theta: Array, long_run: LongRun) -> Whitened:
        """Of `columns`, which is all there is to know about affine moments."""

    @abstractmethod
    def linearized(self, theta: Array) -> Linearization: ...

    def slopes(self, theta: Array) -> Array:
        return self.columns(theta)[:-1]

    def values(self, thetas: Array) -> Array:
        return self._each(RowForm.value, thetas, self._entries)

    def totals(self, thetas: Array) -> Array:
        """S (batch, d)."""
        return self._each(RowForm.total, thetas, self._entries)

    def variances(self, thetas: Array) -> Array:
        return self._each(RowForm.variance, thetas, self._entries)

    def whitened_totals(self, thetas: Array) -> Array:
        """(batch, d), whose squares sum to Q."""
        return self._each(RowForm.whitened_total, thetas, self._entries)

    def batch_scores(self, thetas: Array) -> Array:
        """g (batch, d, n), with any padding."""
        return self._each(RowForm.scores, thetas, self._entries)

    def derivatives(self, thetas: Array) -> Derivatives:
        """Of Q. The Hessian lacks the moments' own curvature."""
        return self._each(RowForm.derivatives, thetas, self._entries_with_slopes)

    def sums(self, thetas: Array) -> Array:
        """Of `columns` over the rows: (batch, p + 1, d)."""
        return self._each(RowForm.sums, thetas, self._entries_with_slopes)

    def tangent(self, thetas: Array) -> Reduction:
        return self._each(RowForm.tangent, thetas, self._entries_with_slopes)

    def restricted(self, thetas: Array, free: Indices) -> Whitened:
        """At each θ, in the shifts of free parameters that enter affinely."""
        entries = self._entries_with_slopes
        return self._each(RowForm.restricted, thetas, entries, free=tuple(free.tolist()))

    def tangents(self, thetas: Array, free: Indices) -> tuple[Tangents, Covariances]:
        """Their covariances are a function of the anchors' `right_factors`."""
        entries = self._entries_with_slopes
        own = tuple(free.tolist())
        tangents = self._each(RowForm.tangents, thetas, entries, free=own)
        return tangents, partial(self._each, RowForm.cross, thetas, entries, free=own)

    def right_factors(self, thetas: Array) -> Array:
        return self._each(RowForm.right_factor, thetas, self._entries)

    def remembering(self, function: Callable[[Array], Result]) -> Callable[[Array], Result]:
        """One of these methods, which keeps its answers if the points are known."""
        return function

    @property
    def restricts_cheaply(self) -> bool:
        """Whether a scan should solve an affine parameter exactly at each of its points."""
        return False

    def _width(self, entries: int, room: int) -> int:
        """How many points that give so many entries each to evaluate together."""
        # Points that share a solver's loop wait for the slowest, and share its failures.
        if self.program.has_loop or self.program.can_fail:
            return 1
        return max(int(room / (entries * self._heaviness)), 1)

    @cached_property
    def _heaviness(self) -> float:
        """How many times as much the function computes as an ordinary one."""
        return max(self.program.work(self.form.sample) / (_USUAL_WORK * self._entries), 1)

    @property
    def _entries(self) -> int:
        return self.form.sample.length * self.program.moments

    @property
    def _entries_with_slopes(self) -> int:
        return self._entries * (1 + self.program.layout.size)


class InTrace(Evaluator):
    """Inside the caller's JAX program, where a batch of points is a vmap."""

    def _each(
        self,
        formula: Callable[..., Any],
        thetas: Array,
        entries: int,
        *shared: Array,
        **static: Any,
    ) -> Any:
        def at(theta: Array) -> Any:
            return formula(self.form, theta, *shared, **static)

        width = self._width(entries, MOST_ENTRIES)
        if width == 1 and len(thetas) > 1:
            return jax.lax.map(at, thetas)
        if width >= len(thetas):
            return jax.vmap(at)(thetas)
        return jax.lax.map(at, thetas, batch_size=width)

    def values(self, thetas: Array) -> Array:
        if not self._fit_together(thetas):
            return super().values(thetas)
        scores = jax.vmap(self.form.scores)(thetas)
        return quadratic_form(self.form.long_run.variance(scores), row_sums(scores))

    def totals(self, thetas: Array) -> Array:
        if not self._fit_together(thetas):
            return super().totals(thetas)
        return row_sums(jax.vmap(self.form.scores)(thetas))

    def _fit_together(self, thetas: Array) -> bool:
        """Then the algebra is shown the whole batch, which a vmap would hide from it."""
        return len(thetas) <= self._width(self._entries, MOST_ENTRIES)

    def scores(self, theta: Array) -> Array:
        return self.form.scores(theta)

    def columns(self, theta: Array) -> Array:
        return self.form.columns(theta)

    def whitened(self, theta: Array, long_run: LongRun) -> Whitened:
        return self.under(long_run).form.restricted(theta, tuple(range(len(theta))))

    def linearized(self, theta: Array) -> Linearization:
        return self.form.linearized(theta)


def _fitted(long_run: LongRun, sample: Sample) -> LongRun:
    return long_run.padded(sample.length) if sample.length > long_run.n else long_run


class Compiled(Evaluator):
    call_entries = CALL_ENTRIES
    widest = 8  # points in one call
    small_sample = 4000  # entries, which are sent with each call faster than they are placed once

    def remembering(self, function: Callable[[Array], Result]) -> Callable[[Array], Result]:
        return Remembered(function, most=_KEPT_ENTRIES / self.program.layout.size**2)

    def scores(self, theta: Array) -> Array:
        return self._once(RowForm.scores, theta)[:, : self.form.long_run.n]

    def columns(self, theta: Array) -> Array:
        return self._once(RowForm.columns, theta)[..., : self.form.long_run.n]

    def whitened(self, theta: Array, long_run: LongRun) -> Whitened:
        return whiten(self.columns(theta), long_run)

    def linearized(self, theta: Array) -> Linearization:
        """From formulas that the checks and a search have already compiled."""
        sums = self.sums(theta[None])[0]
        scores = self._once(RowForm.scores, theta)
        return Linearization(sums[-1], sums[:-1].T, self.form.long_run.variance(scores))

    def _each(
        self,
        formula: Callable[..., Any],
        thetas: Array,
        entries: int,
        *shared: Array,
        **static: Any,
    ) -> Any:
        width = min(self._width(entries, self.call_entries), self.widest)
        placed = jax.device_put(shared) if shared else ()
        run = self._compiled(formula, static)
        return _joined(self._pieces(run, thetas, width, entries, placed))

    def _pieces(
        self, run: Callable[..., Any], thetas: Array, width: int, entries: int, shared: tuple = ()
    ) -> Iterator[Any]:
        """The calls' output for some points at a time. XLA works on the next piece meanwhile.

        Let go of each before asking for the next, as `map` does, so that its memory is reused.
        """
        step = width * max(_PIECE_ENTRIES // (width * entries), 1)
        has_narrow = width * entries > LIGHT_CALL

        def started(first: int) -> list[tuple[Any, int]]:
            calls = _calls(thetas[first : first + step], width, has_narrow)
            return [(run(*self._arguments, points, *shared), count) for points, count in calls]

        ahead: list[tuple[Any, int]] = []

        def piece(first: int) -> Any:
            nonlocal ahead
            with in_parallel():
                due = ahead or started(first)
                ahead = started(first + step)
                return _fetched(due)

        return map(piece, range(0, len(thetas), step))

    def _once(self, formula: Callable[..., Array], theta: Array) -> Array:
        with in_parallel():
            return self._kept(self._compiled(formula, {})(*self._arguments, theta[None]))

    def _kept(self, output: Array) -> Array:
        """Where a result with an entry for each row goes, from a call on one point."""
        return _fetched([(output, 1)])[0]

    @cached_property
    def _arguments(self) -> tuple[Sample, LongRun]:
        """On the device, and without the program, which JAX's global caches would keep alive."""
        arguments = self.form.sample, self.form.long_run
        if sum(map(np.size, jax.tree.leaves(arguments))) <= self.small_sample:
            return arguments
        with jax.ensure_compile_time_eval():
            return jax.device_put(arguments)

    def _compiled(self, formula: Callable[..., Any], static: dict[str, Any]) -> Callable[..., Any]:
        refuse_after_fork()
        program = self.program

        def run(sample: Sample, long_run: LongRun, thetas: Array, *shared: Array) -> Any:
            form = RowForm(program=program, sample=sample, long_run=long_run)
            at = partial(formula, form, **static)
            if len(thetas) > 1:
                return jax.vmap(at, (0, *[None] * len(shared)))(thetas, *shared)
            alone = at(thetas[0], *shared)
            return jax.tree.map(lambda leaf: leaf[None], alone)

        return program.derived((formula, *static.items()), lambda: jax.jit(run))


def _calls(thetas: Array, width: int, has_narrow: bool) -> Iterator[tuple[Array, int]]:
    """The points of each call, and how many of them are not there only to fill it."""
    for first in range(0, len(thetas), width):
        points = thetas[first : first + width]
        if has_narrow and len(points) <= _NARROW_SHARE * width:
            yield from ((point[None], 1) for point in points)
        else:
            yield points[np.minimum(np.arange(width), len(points) - 1)], len(points)


def _fetched(calls: list[tuple[Any, int]]) -> Any:
    parts = []
    for output, count in calls:
        count_evaluations(count)
        leaves, structure = jax.tree.flatten(output)
        parts.append(jax.tree.unflatten(structure, [np.asarray(leaf)[:count] for leaf in leaves]))
    return _joined(parts)


def _joined(parts: Iterable[Result]) -> Result:
    first, *rest = parts
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), first, *rest) if rest else first


def is_small(program: Program, sample: Sample) -> bool:
    return sample.length * program.moments * (1 + program.layout.size) <= MOST_ENTRIES


class Sampled(Compiled):
    _last: tuple[bytes, Array] = b"", np.empty(0)
    _fetched_entries = 0

    @property
    def restricts_cheaply(self) -> bool:
        is_light = self._width(self._entries_with_slopes, LIGHT_CALL) >= _WIDEST_COLUMNS
        return is_light and self.program.has_derivative

    def scores(self, theta: Array) -> Array:
        """Where derivatives cost next to nothing, they spare a compile."""
        return self.columns(theta)[-1] if self.restricts_cheaply else super().scores(theta)

    def columns(self, theta: Array) -> Array:
        return next(self._columns(theta[None]))[0, ..., : self.form.long_run.n]

    def linearized(self, theta: Array) -> Linearization:
        (columns,) = next(self._columns(theta[None]))
        sums = row_sums(columns)
        return Linearization(sums[-1], sums[:-1].T, self.form.long_run.variance(columns[-1]))

    def values(self, thetas: Array) -> Array:
        return quadratic_form(*self._variances_and_totals(thetas))

    def whitened_totals(self, thetas: Array) -> Array:
        variances, totals = self._variances_and_totals(thetas)
        return apply(inverse_root(variances), totals)

    def _variances_and_totals(self, thetas: Array) -> tuple[Array, Array]:
        variance = self.form.long_run.variance
        parts = list(map(lambda scores: (variance(scores), row_sums(scores)), self._scores(thetas)))
        return _joined(parts)

    def batch_scores(self, thetas: Array) -> Array:
        return _joined(self._scores(thetas))

    def right_factors(self, thetas: Array) -> Array:
        long_run = self.form.long_run
        return _joined(
            map(
                lambda scores: long_run.factors(long_run.preparation(scores))[1],
                self._scores(thetas),
            )
        )

    def totals(self, thetas: Array) -> Array:
        return _joined(map(row_sums, self._scores(thetas)))

    def variances(self, thetas: Array) -> Array:
        return _joined(map(self.form.long_run.variance, self._scores(thetas)))

    def derivatives(self, thetas: Array) -> Derivatives:
        """Heavy rows are reduced faster where they are made, once that has earned its compile."""
        entries = self._entries_with_slopes
        self._fetched_entries += len(thetas) * entries
        if entries > LIGHT_CALL and self._fetched_entries > _ENTRIES_PER_COMPILE:
            return super().derivatives(thetas)
        long_run = self.form.long_run
        parts = []
        for columns in self._columns(thetas):
            level = ScoreTerms.of(long_run, columns[:, -1])
            tilt = SlopeTerms.of(long_run, level, columns[:, :-1])
            parts.append(updated_derivatives(long_run, level, tilt))
            del columns, level, tilt  # see `_pieces`
        return _joined(parts)

    def sums(self, thetas: Array) -> Array:
        return _joined(map(row_sums, self._columns(thetas)))

    def tangent(self, thetas: Array) -> Reduction:
        return _joined(map(partial(tangent_of, self.form.long_run), self._columns(thetas)))

    def restricted(self, thetas: Array, free: Indices) -> Whitened:
        kept = np.append(free, -1)
        long_run = self.form.long_run
        return _joined(
            map(lambda each: whiten(each.take(kept, 1), long_run), self._columns(thetas))
        )

    def tangents(self, thetas: Array, free: Indices) -> tuple[Tangents, Covariances]:
        long_run = self.form.long_run
        kept = slice(None) if len(free) == thetas.shape[1] else np.append(free, -1)

        def pieces() -> Iterator[Array]:
            return map(lambda columns: columns[:, kept], self._columns(thetas))

        def by_a_new_pass(factors: Array) -> Array:
            return _joined(map(lambda piece: cross_of(long_run, piece, factors), pieces()))

        if len(thetas) * self._entries_with_slopes > MOST_ENTRIES:  # too many to keep
            return _joined(map(partial(tangents_of, long_run), pieces())), by_a_new_pass
        known = [tangents_and_left(long_run, piece) for piece in pieces()]

        def from_left_factors(factors: Array) -> Array:
            return _joined([cross_from_left(long_run, left, factors) for _, left in known])

        return _joined([tangents for tangents, _ in known]), from_left_factors

    def _scores(self, thetas: Array) -> Iterator[Array]:
        entries = self._entries
        width = min(self._width(entries, CALL_ENTRIES), _WIDEST_SCORES)
        return self._pieces(self._compiled(RowForm.scores, {}), thetas, width, entries)

    def _columns(self, thetas: Array) -> Iterator[Array]:
        """A lone point's are kept, since each step of a fit starts where the last one ended."""
        entries = self._entries_with_slopes
        width = min(self._width(entries, CALL_ENTRIES), _WIDEST_COLUMNS)
        pieces = self._pieces(self._compiled(RowForm.columns, {}), thetas, width, entries)
        if len(thetas) != 1:
            return pieces
        key, columns = self._last
        if key != thetas.tobytes():
            columns = next(pieces)
            self._last = thetas.tobytes(), columns
        return iter([columns])


class OnDevice(Compiled):
    call_entries = 30_000_000  # a device is busy only with wide calls
    widest = 64
    small_sample = 0

    def whitened(self, theta: Array, long_run: LongRun) -> Whitened:
        batch = self.under(long_run).restricted(theta[None], np.arange(len(theta)))
        return jax.tree.map(lambda part: part[0], batch)

    def linearized(self, theta: Array) -> Linearization:
        batch = self._each(RowForm.linearized, theta[None], self._entries_with_slopes)
        return Linearization(*(part[0] for part in batch))

    def right_factors(self, thetas: Array) -> Array:
        return jnp.stack([self._once(RowForm.right_factor, theta) for theta in thetas])

    def _kept(self, output: Array) -> Array:
        return output[0]


def evaluator_on_host(program: Program, sample: Sample, rows: Rows) -> Evaluator:
    """For a search that NumPy drives."""
    kind: type[Evaluator] = Sampled if is_small(program, sample) else Compiled
    if rows.n > 1 and runtime.accelerator() is not None:
        kind = OnDevice
    return kind.of(program, sample, rows.n, rows.weights)
