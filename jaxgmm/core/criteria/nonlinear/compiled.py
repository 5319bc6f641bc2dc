"""The evaluator for a search that NumPy drives.

Each formula is compiled for a fixed number of points, so that one compile serves every batch.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.nonlinear.evaluator import Evaluator
from jaxgmm.core.criteria.nonlinear.form import RowForm, Weighting
from jaxgmm.core.criteria.whitening import Whitened, whiten
from jaxgmm.core.moments.program import Sample

_POINTS = 8  # in one call, if they are small
_SMALL_POINT = 50_000  # entries; a larger point gains nothing from sharing a call


class Compiled(Evaluator):
    def scores(self, theta: Array) -> Array:
        return self._once(RowForm.scores, theta)[..., : self.form.long_run.n]

    def columns(self, theta: Array) -> Array:
        columns = self._once(RowForm.columns, theta, free=tuple(range(len(theta))))
        return columns[..., : self.form.long_run.n]

    def whitened(self, theta: Array, long_run: LongRun) -> Whitened:
        return whiten(self.columns(theta), long_run)

    def linearized(self, theta: Array) -> Linearization:
        """From the formula that a search has already compiled."""
        entries = self._entries_with_slopes
        _, found = self._each(RowForm.derivatives, theta[None], entries, self._weighting(None))
        return Linearization(*(part[0] for part in found))

    def _weighting(self, root: Array | None) -> Weighting:
        updating = np.asarray(root is None)
        return Weighting(np.eye(self.program.moments) if root is None else root, updating)

    def _each(
        self, formula: Callable[..., Any], thetas: Array, entries: int, *args: Any, **static: Any
    ) -> Any:
        width = _POINTS if entries <= _SMALL_POINT else 1
        return self._in_calls(formula, thetas, width, *args, **static)

    def _once(self, formula: Callable[..., Any], theta: Array, **static: Any) -> Array:
        return np.asarray(self._compiled(formula, False, static)(*self._arguments, theta))

    def _in_calls(
        self, formula: Callable[..., Any], thetas: Array, width: int, *args: Any, **static: Any
    ) -> Any:
        """`width` points to a call. The last call is filled with copies of the last point."""
        run = self._compiled(formula, True, static)
        count = len(thetas)
        filled = thetas[np.minimum(np.arange(-(-count // width) * width), count - 1)]
        parts = [
            run(*self._arguments, filled[k : k + width], *args) for k in range(0, count, width)
        ]
        if len(parts) == 1:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], parts[0])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    @cached_property
    def _arguments(self) -> tuple[Sample, LongRun]:
        """On the device, and without the program, which JAX's global caches would keep alive."""
        with jax.ensure_compile_time_eval():
            return jax.device_put((self.form.sample, self.form.long_run))

    def _compiled(
        self, formula: Callable[..., Any], batched: bool, static: dict[str, Any]
    ) -> Callable[..., Any]:
        program = self.program

        def run(sample: Sample, long_run: LongRun, theta: Array, *args: Any) -> Any:
            form = RowForm(program=program, sample=sample, long_run=long_run)

            def at(point: Array) -> Any:
                return formula(form, point, *args, **static)

            return jax.vmap(at)(theta) if batched else at(theta)

        return program.derived((formula, batched, *static.items()), lambda: jax.jit(run))
