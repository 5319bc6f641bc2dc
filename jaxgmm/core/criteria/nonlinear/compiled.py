"""The evaluator for a search that NumPy drives.

Each formula is compiled for a fixed number of points, and perhaps for one, so that two compiles
serve every batch.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxgmm.core.backend import Array, cached_property
from jaxgmm.core.backend.concurrency import in_parallel, refuse_after_fork
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.nonlinear.evaluator import Evaluator
from jaxgmm.core.criteria.nonlinear.form import RowForm
from jaxgmm.core.criteria.whitening import Whitened, whiten
from jaxgmm.core.moments.program import Sample
from jaxgmm.core.solvers import effort
from jaxgmm.core.solvers.solution import Derivatives

Result = TypeVar("Result")

CALL_ENTRIES = 800_000  # that one call works on; fewer would not repay its fixed cost
LIGHT_CALL = 200_000  # entries; a call with more is worth a second compile, for single points
_CACHED_ENTRIES = 60_000  # that are reduced together; more would leave the processor's cache
_KEPT_ENTRIES = 100_000  # in the Hessians that are kept
_FEW = 0.2  # of a call's width; so few points are faster one at a time


class Compiled(Evaluator):
    call_entries = CALL_ENTRIES
    widest = 8  # points in one call
    small_sample = 4000  # entries, which are sent with each call faster than they are placed once

    def __init__(self, form: RowForm) -> None:
        super().__init__(form)
        self._recent: dict[bytes, tuple[Array, ...]] = {}

    def scores(self, theta: Array) -> Array:
        return self._once(RowForm.scores, theta)[:, : self.form.long_run.n]

    def columns(self, theta: Array) -> Array:
        return self._once(RowForm.columns, theta)[..., : self.form.long_run.n]

    def whitened(self, theta: Array, long_run: LongRun) -> Whitened:
        return whiten(self.columns(theta), long_run)

    def linearized(self, theta: Array) -> Linearization:
        """From formulas that the checks and a search have already compiled."""
        sums = self._sums(theta[None])[0]
        scores = self._once(RowForm.scores, theta)
        return Linearization(sums[-1], sums[:-1].T, self.form.long_run.variance(scores))

    def derivatives(self, thetas: Array, root: Array | None = None) -> Derivatives:
        """Those of Q are kept, since a profile's slope and its next step ask for them again."""
        if root is not None:
            return super().derivatives(thetas, root)
        keys = [theta.tobytes() for theta in thetas]
        if all(key in self._recent for key in keys):
            kept = [self._recent[key] for key in keys]
            return Derivatives(*map(np.array, zip(*kept, strict=True)))
        found = self._updated_derivatives(thetas)
        if len(self._recent) * thetas.shape[-1] ** 2 > _KEPT_ENTRIES:
            self._recent = {}
        self._recent.update(zip(keys, zip(*found, strict=True), strict=True))
        return found

    def _updated_derivatives(self, thetas: Array) -> Derivatives:
        return super().derivatives(thetas)

    def _each(
        self,
        formula: Callable[..., Any],
        thetas: Array,
        entries: int,
        *shared: Array,
        **static: Any,
    ) -> Any:
        width = min(self._width(entries, self.call_entries), self.widest)
        compiled = self._compiled(formula, static)
        placed = jax.device_put(shared) if shared else ()
        return self._reduced(_same, lambda *own: compiled(*own, *placed), thetas, width, entries)

    def _reduced(
        self,
        reduce: Callable[[Any], Result],
        run: Callable[..., Any],
        thetas: Array,
        width: int,
        entries: int,
    ) -> Result:
        """reduce(the calls' output), piece by piece. XLA works on the next piece meanwhile."""
        step = width * max(_CACHED_ENTRIES // (width * entries), 1)
        has_narrow = width * entries > LIGHT_CALL
        parts = []
        pending: deque[list[tuple[Any, int]]] = deque()
        with in_parallel():
            for first in range(0, len(thetas), step):
                calls = _calls(thetas[first : first + step], width, has_narrow)
                pending.append([(run(*self._arguments, points), count) for points, count in calls])
                if len(pending) > 1:
                    parts.append(reduce(_fetched(pending.popleft())))
            parts.append(reduce(_fetched(pending.pop())))
        return _joined(parts)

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
            if len(thetas) > 1:
                return jax.vmap(lambda theta: formula(form, theta, *shared, **static))(thetas)
            alone = formula(form, thetas[0], *shared, **static)
            return jax.tree.map(lambda leaf: leaf[None], alone)

        return program.derived((formula, *static.items()), lambda: jax.jit(run))


def _calls(thetas: Array, width: int, has_narrow: bool) -> Iterator[tuple[Array, int]]:
    """The points of each call, and how many of them are not there only to fill it."""
    for first in range(0, len(thetas), width):
        points = thetas[first : first + width]
        if has_narrow and len(points) <= _FEW * width:
            yield from ((point[None], 1) for point in points)
        else:
            yield points[np.minimum(np.arange(width), len(points) - 1)], len(points)


def _fetched(calls: list[tuple[Any, int]]) -> Any:
    def real_part(output: Any, count: int) -> Any:
        effort.count(count)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], output)

    return _joined([real_part(*call) for call in calls])


def _joined(parts: list[Result]) -> Result:
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _same(output: Result) -> Result:
    return output
