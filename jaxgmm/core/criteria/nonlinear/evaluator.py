"""The interface for running a `RowForm` at a batch of points (batch, p)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax

from jaxgmm.core.backend import Array, Indices, namespace
from jaxgmm.core.backend.linalg import quadratic_form
from jaxgmm.core.covariance import LongRun, Robust, Rows
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.nonlinear.algebra import row_sums, weighted_derivatives
from jaxgmm.core.criteria.nonlinear.form import MOST_ENTRIES, RowForm
from jaxgmm.core.criteria.nuisance import CrossCovariances, SlopeCovariances
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.criteria.whitening import Whitened
from jaxgmm.core.moments.program import Program, Sample
from jaxgmm.core.solvers.solution import Derivatives

_USUAL_WORK = 10  # numbers that an ordinary function computes for each that it returns


class Evaluator(ABC):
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

    def derivatives(self, thetas: Array, root: Array | None = None) -> Derivatives:
        """The Hessian lacks the moments' own curvature."""
        if root is None:
            return self._each(RowForm.derivatives, thetas, self._entries_with_slopes)
        return weighted_derivatives(self._sums(thetas), root)

    def _sums(self, thetas: Array) -> Array:
        return self._each(RowForm.sums, thetas, self._entries_with_slopes)

    def tangent(self, thetas: Array) -> Reduction:
        return self._each(RowForm.tangent, thetas, self._entries_with_slopes)

    def restricted(self, thetas: Array, free: Indices) -> Whitened:
        """At each θ, in the shifts of free parameters that enter affinely."""
        entries = self._entries_with_slopes
        return self._each(RowForm.restricted, thetas, entries, free=tuple(free.tolist()))

    def across(self, thetas: Array, anchors: Array) -> CrossCovariances:
        return self._each(RowForm.across, thetas, self._entries, self._right_factors(anchors))

    def along(self, thetas: Array, anchors: Array, which: Array, free: Indices) -> SlopeCovariances:
        points = namespace(thetas, which).column_stack([thetas, which])
        entries = self._entries_with_slopes
        factors = self._right_factors(anchors)
        return self._each(RowForm.along, points, entries, factors, free=tuple(free.tolist()))

    def _right_factors(self, thetas: Array) -> Array:
        return self._each(RowForm.right_factor, thetas, self._entries)

    @property
    def restricts_cheaply(self) -> bool:
        """Whether a scan should solve an affine parameter exactly at each of its points."""
        return False

    def _width(self, entries: int, room: int) -> int:
        """How many points that give so many entries each to evaluate together."""
        # Points that share a solver's loop wait for the slowest, and share its failures.
        if self.program.has_loop or self.program.can_fail:
            return 1
        inner = self.program.work(self.form.sample) / (_USUAL_WORK * self._entries)
        return max(int(room / (entries * max(inner, 1))), 1)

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
