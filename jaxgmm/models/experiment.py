"""A switchback's estimator as a function of the assignments, so that they can be redrawn."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, eager, namespace
from jaxgmm.core.backend.linalg import inverse_root, quadratic_form
from jaxgmm.core.backend.threads import cpu_threads
from jaxgmm.core.covariances import Covariance
from jaxgmm.core.errors import InputError
from jaxgmm.core.freezing import Rows, freeze
from jaxgmm.core.moments.jaxprs import live_inputs
from jaxgmm.core.moments.tracing import explain, trace_in_float64
from jaxgmm.models.assignment import Design
from jaxgmm.models.exposures import Block

_ENTRIES = 200_000  # of the regressors in one batch of redraws, which then stays in the cache
_CALL = 2**14  # redraws in one call, which Ctrl-C cannot interrupt


@dataclass(eq=False)
class Experiment:
    design: Design
    weight: Array  # section 3.5's h, by period
    sources: Array  # the period of each lag of each row
    outcome: Array
    controls: Array  # orthonormal
    blocks: list[Block] | None
    interactions: bool
    method: str
    cov: Covariance
    rows: Rows
    _compiled: dict[Any, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def _lagged(self, series: Array) -> Array:
        """(..., lags, rows). Where no row is missing, slices do what a gather would."""
        count = self.sources.shape[1]
        if self.sources[0, -1] - self.sources[0, 0] + 1 > count:
            return series[..., self.sources]
        return namespace(series).stack(
            [series[..., first : first + count] for first in self.sources[:, 0]], -2
        )

    def _terms(self, series: Array, paired: bool = True) -> Array:
        """A series by arm and period, as (arms, terms, rows): its lags, then their products."""
        lagged = self._lagged(series)
        if not self.interactions:
            return lagged
        return namespace(series).concatenate(
            [lagged, lagged[:, :-1] * lagged[:, 1:] if paired else lagged[:, 1:]], 1
        )

    @cached_property
    def _exposure_moments(self) -> Array:
        return np.array(
            [
                block.moments(self._lagged(self.design.probabilities[1]))
                for block in self.blocks or ()
            ]
        )

    @cached_property
    def _scales(self) -> tuple[Array, Array, Array]:
        """For each term and row: the normalised treatment's variance, h, and the regression's
        weight.
        """
        if self.blocks is None:
            precision, h = (
                self._terms(self.design.precision),
                self._terms(self.weight[None], paired=False),
            )
        else:
            precision = 1 / self._exposure_moments[None, :, 1]
            h = self._lagged(self.weight[None])[:, [max(block.lags) for block in self.blocks]]
        if self.method == "wls":
            return precision * (h**2).mean(-1, keepdims=True), h, precision
        return (precision * h**2).mean(-1, keepdims=True), h, None

    def regressors(self, assignment: Array) -> Array:
        """(arms, terms, rows), scaled as in the paper's equation 3.8 so that slopes are effects."""
        scale, h, _ = self._scales
        if self.blocks is None:
            normalized = self._terms(self.design.normalized(assignment))
        else:
            lagged, (mean, variance) = (
                self._lagged(assignment),
                self._exposure_moments.swapaxes(0, 1),
            )
            normalized = (
                (
                    namespace(assignment).stack([block.values(lagged) for block in self.blocks])
                    - mean
                )
                / variance
            )[None]
        return normalized / scale if (self.weight == 1).all() else normalized * (h / scale)

    @cached_property
    def _weighted_controls(self) -> tuple[Array, Array]:
        """For each term's own regression: the controls' coefficients as a map, and the outcome's
        residual.
        """
        weights = self._scales[2]
        loadings = (
            self.controls[None, None] if weights is None else weights[:, :, None] * self.controls
        )
        loadings = np.linalg.solve(loadings @ self.controls.T, loadings)
        return loadings, self.outcome - loadings @ self.outcome @ self.controls

    def estimate(self, assignment: Array) -> tuple[Array, Array]:
        """The effects, and each row's influence on them. NaN if the regressors are collinear."""
        xp, x, (loadings, y) = (
            namespace(assignment),
            self.regressors(assignment),
            self._weighted_controls,
        )
        size = (x * x).sum(-1)
        if self.method == "full":
            x = x - (x @ self.controls.T) @ self.controls if len(self.controls) else x
            gram = x @ x.swapaxes(1, 2)
            root = xp.where(
                (gram.diagonal(0, 1, 2) > 1e-13 * size).all(), inverse_root(gram), np.nan
            )
            solver = (root.swapaxes(1, 2) @ root) @ x
            estimate = (solver * y).sum(-1)
            residual = y - (estimate[..., None] * x).sum(1, keepdims=True)
        else:
            x = x - (loadings * x[:, :, None]).sum(-1) @ self.controls
            solver = x if self._scales[2] is None else x * self._scales[2]
            varies = (x * x).sum(-1, keepdims=True) > 1e-13 * size[..., None]
            solver = solver / xp.where(varies, (solver * x).sum(-1, keepdims=True), np.nan)
            estimate = (solver * y).sum(-1)
            residual = y - estimate[..., None] * x
        return estimate.ravel(), (solver * residual).reshape(-1, x.shape[-1])

    def statistic(self, assignment: Array, tested: np.ndarray) -> Array:
        """The studentised Wald statistic.

        Where it does not exist it is infinite, which is conservative.
        """
        estimate, influence = self.estimate(assignment)
        variance = freeze(self.cov, self.rows, influence).variance(influence)
        value = quadratic_form(variance[np.ix_(tested, tested)], estimate[tested])
        return namespace(assignment).where(value >= 0, value, np.inf)

    def redraw(
        self, tested: np.ndarray, reps: int, seed: int, sampler: Callable[[Array], Array] | None
    ) -> tuple[float, int]:
        """The observed statistic, and how many redraws reach it."""
        observed = float(self.statistic(self.design.observed, tested))
        if sampler is not None or (run := self._compiled.get(tested.tobytes())) is None:
            run = self._counter(self._sampler(sampler), tested)
        if sampler is None:
            self._compiled[tested.tobytes()] = run
        threads = cpu_threads()
        step = min(-(-reps // threads), _CALL)

        @eager
        def count(first: int) -> int:
            # A redraw that repeats the observed assignment must count, whatever the rounding.
            return int(
                run(
                    *map(np.int64, (seed, first, min(first + step, reps))),
                    np.float64(observed * (1 - 1e-9)),
                )
            )

        with ThreadPoolExecutor(threads) as pool:
            return observed, sum(pool.map(count, range(0, reps, step)))

    def _counter(self, draw: Callable[[Array], Array], tested: np.ndarray) -> Any:
        """Compiled: how many of the redraws numbered first to stop - 1 reach a level."""
        width = int(np.clip(_ENTRIES // (self.sources.size * len(self.design.arms)), 1, 256))

        def count(seed: Array, first: Array, stop: Array, level: Array) -> Array:
            key = jax.random.key(seed, impl="threefry2x32")

            def one(number: Array) -> Array:
                statistic = self.statistic(draw(jax.random.fold_in(key, number)), tested)
                return (statistic >= level) & (number < stop)

            def batch(k: Array, total: Array) -> Array:
                return total + jax.vmap(one)(first + k * width + jnp.arange(width)).sum()

            return jax.lax.fori_loop(
                0, (stop - first + width - 1) // width, batch, jnp.zeros((), int)
            )

        with jax.threefry_partitionable(True):
            return jax.jit(count).lower(*np.zeros(3, np.int64), np.float64(0)).compile()

    def _sampler(self, sampler: Callable[[Array], Array] | None) -> Callable[[Array], Array]:
        if sampler is None:
            if self.design.probabilities is None:
                raise InputError(
                    "A mean and a variance do not say how to redraw a continuous treatment. Give "
                    "sampler(key), which draws a whole path."
                )
            return self.design.draw
        key = jax.random.key(0, impl="threefry2x32")
        try:
            closed, drawn = trace_in_float64(sampler, key)
        except Exception as error:
            raise explain(error, "sampler") from error
        shape = getattr(drawn, "shape", None)
        if shape != self.design.observed.shape:
            raise InputError(
                f"The sampler returns shape {shape}. It must return {len(self.design.observed)} "
                "assignments, one a row in time order."
            )
        if not any(live_inputs(closed.jaxpr, [True])):
            raise InputError(
                "The sampler ignores its key, so every redraw would be the same. Draw with "
                "jax.random."
            )
        codes = range(len(self.design.arms) + 1)
        if self.design.probabilities is not None and not np.isin(sampler(key), codes).all():
            raise InputError(
                f"The sampler must return the codes {list(codes)}, with 0 for the control."
            )
        return lambda key: jnp.asarray(sampler(key), float)
