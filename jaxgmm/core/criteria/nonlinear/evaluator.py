"""The interface for running a `RowForm` at a batch of points (batch, p)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from jaxgmm.core.backend import Array, Places
from jaxgmm.core.covariance import LongRun, Robust, Rows
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.nonlinear.form import RowForm, Weighting, in_batches
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.criteria.whitening import Whitened, whiten_at
from jaxgmm.core.moments.program import Program, Sample
from jaxgmm.core.solvers.solution import Derivatives


class Evaluator(ABC):
    # Whether `restricted` costs so little that a scan should solve an affine parameter exactly.
    restricts_cheaply: ClassVar[bool] = False

    def __init__(self, form: RowForm) -> None:
        self.form = form
        self.program = form.program

    @classmethod
    def of(cls, program: Program, sample: Sample, n: int) -> Self:
        """For independent rows, of which the first n are real."""
        long_run = _fitted(Robust().bind(Rows(n)), sample)
        return cls(RowForm(program=program, sample=sample, long_run=long_run))

    def under(self, long_run: LongRun) -> Self:
        return type(self)(replace(self.form, long_run=_fitted(long_run, self.form.sample)))

    @abstractmethod
    def _each(
        self, formula: Callable[..., Any], thetas: Array, entries: int, *args: Any, **static: Any
    ) -> Any:
        """formula(form, θ, *args, **static) at each point, which needs about so many entries."""

    @abstractmethod
    def _weighting(self, root: Array | None) -> Weighting: ...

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

    def values(self, thetas: Array, root: Array | None = None) -> Array:
        return self._each(RowForm.value, thetas, self._entries, self._weighting(root))

    def variances(self, thetas: Array) -> Array:
        return self._each(RowForm.variance, thetas, self._entries)

    def derivatives(self, thetas: Array, root: Array | None = None) -> Derivatives:
        entries = self._entries_with_slopes
        return self._each(RowForm.derivatives, thetas, entries, self._weighting(root))[0]

    def tangent(self, thetas: Array) -> Reduction:
        return self._each(RowForm.tangent, thetas, self._entries_with_slopes)

    def restricted(self, thetas: Array, free: Places) -> Whitened:
        """At each θ, in the shifts of free parameters that enter affinely."""
        entries = self._entries_with_slopes
        return self._each(RowForm.restricted, thetas, entries, free=tuple(free.tolist()))

    @property
    def _entries(self) -> int:
        return self.form.sample.length * self.program.moments

    @property
    def _entries_with_slopes(self) -> int:
        return self._entries * (1 + self.program.layout.size)


class InTrace(Evaluator):
    """Inside the caller's JAX program, where a batch of points is a vmap."""

    def _each(
        self, formula: Callable[..., Any], thetas: Array, entries: int, *args: Any, **static: Any
    ) -> Any:
        return in_batches(lambda theta: formula(self.form, theta, *args, **static), thetas, entries)

    def _weighting(self, root: Array | None) -> Weighting:
        return Weighting(np.eye(self.program.moments) if root is None else root, root is None)

    def scores(self, theta: Array) -> Array:
        return self.form.scores(theta)

    def columns(self, theta: Array) -> Array:
        return self.form.columns(theta, tuple(range(len(theta))))

    def whitened(self, theta: Array, long_run: LongRun) -> Whitened:
        return whiten_at(self.columns, theta, long_run)

    def linearized(self, theta: Array) -> Linearization:
        return self.form.linearized(theta)


def _fitted(long_run: LongRun, sample: Sample) -> LongRun:
    return long_run.padded(sample.length) if sample.length > long_run.n else long_run
