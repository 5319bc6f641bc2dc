"""The randomization test: the studentised statistic under redrawn assignments."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, Indices, eager, namespace
from jaxgmm.core.backend.linalg import quadratic_form
from jaxgmm.core.backend.runtime import cpu_threads, in_parallel, refuse_after_fork
from jaxgmm.core.covariance import Covariance, Pilot, Rows
from jaxgmm.core.covariance.interface import repaired
from jaxgmm.core.errors import InputError
from jaxgmm.core.experiments.estimator import Experiment
from jaxgmm.core.tracing.functions import explain, trace_in_float64
from jaxgmm.core.tracing.jaxprs import live_inputs

Sampler = Callable[[Array], Array]  # a key -> a path of assignments (periods,)

_REDRAW_ENTRIES = 200_000  # of the regressors in one batch of redraws
_WIDEST_BATCH = 256
_LONGEST_CALL = 2**14  # redraws; Ctrl-C cannot interrupt a call
# A redraw that repeats the observed assignment must count, whatever its rounding.
_TIED_STATISTIC = 1e-9
_REDRAW_GENERATOR = "threefry2x32"


class Randomization:
    """An automatic bandwidth in `cov` is chosen again in each redraw."""

    def __init__(
        self, experiment: Experiment, cov: Covariance, rows: Rows, knows_coins: bool = True
    ) -> None:
        self.knows_coins = knows_coins
        self.experiment = experiment
        self.cov = cov
        self.rows = rows
        self._assignment = experiment.terms.assignment
        self._counters: dict[bytes, Callable[..., Array]] = {}

    def statistic(self, path: Array, tested: Indices) -> Array:
        """The Wald statistic. Where it does not exist it is infinite, which is conservative."""
        estimate, influence = self.experiment.estimate(path)
        long_run = self.cov.bind(self.rows, Pilot(influence))
        variance = repaired(long_run, long_run.variance(influence), lambda: influence)
        value = quadratic_form(variance[np.ix_(tested, tested)], estimate[tested])
        return namespace(path).where(value >= 0, value, np.inf)

    def redraw(
        self, tested: Indices, reps: int, seed: int, sampler: Sampler | None
    ) -> tuple[float, int]:
        """The observed statistic, and how many redraws were at least as large."""
        refuse_after_fork()
        observed = float(self.statistic(self._assignment.observed, tested))
        counter = self._counter(tested, sampler)
        threads = cpu_threads()
        step = min(-(-reps // threads), _LONGEST_CALL)

        @eager
        def count(first: int) -> int:
            numbers = map(np.int64, (seed, first, min(first + step, reps)))
            with in_parallel():
                return int(counter(*numbers, np.float64(observed * (1 - _TIED_STATISTIC))))

        with in_parallel(), ThreadPoolExecutor(threads) as pool:
            return observed, sum(pool.map(count, range(0, reps, step)))

    def _counter(self, tested: Indices, sampler: Sampler | None) -> Callable[..., Array]:
        if sampler is not None:
            return self._compile(self._checked(sampler), tested)
        key = tested.tobytes()
        if key not in self._counters:
            self._counters[key] = self._compile(self._assignment.sampler(), tested)
        return self._counters[key]

    def _compile(self, draw: Sampler, tested: Indices) -> Callable[..., Array]:
        """How many of the redraws numbered first to stop - 1 reach a level."""
        entries = self.experiment.terms.precision.size
        width = min(max(_REDRAW_ENTRIES // entries, 1), _WIDEST_BATCH)

        def count(seed: Array, first: Array, stop: Array, level: Array) -> Array:
            key = jax.random.key(seed, impl=_REDRAW_GENERATOR)

            def reaches(number: Array) -> Array:
                statistic = self.statistic(draw(jax.random.fold_in(key, number)), tested)
                return (statistic >= level) & (number < stop)

            def add_batch(k: Array, total: Array) -> Array:
                return total + jax.vmap(reaches)(first + k * width + jnp.arange(width)).sum()

            batches = (stop - first + width - 1) // width
            return jax.lax.fori_loop(0, batches, add_batch, jnp.zeros((), int))

        with jax.threefry_partitionable(True):
            return jax.jit(count).lower(*np.zeros(3, np.int64), np.float64(0)).compile()

    def _checked(self, sampler: Callable[[Array], Any]) -> Sampler:
        key = jax.random.key(0, impl=_REDRAW_GENERATOR)
        try:
            closed, drawn = trace_in_float64(sampler, key)
        except Exception as error:
            raise explain(error, "sampler") from error
        shape = getattr(drawn, "shape", None)
        periods = len(self._assignment.observed)
        if shape != (periods,):
            raise InputError(
                f"The sampler returns shape {shape}. It must return {periods} "
                "assignments, one a row in time order, and within a period in the order in which "
                "the units first appear."
            )
        if not any(live_inputs(closed.jaxpr, [True])):
            raise InputError(
                "The sampler ignores its key, so every redraw would be the same. Draw with "
                "jax.random."
            )

        def draw(key: Array) -> Array:
            # Calling the sampler again could reach a loop's body that JAX remembers from before.
            return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, key)[0]

        self._assignment.check_path(draw(key))
        return lambda key: jnp.asarray(draw(key), float)
