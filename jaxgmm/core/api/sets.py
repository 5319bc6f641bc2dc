"""A confidence set as a JAX program, with implicit derivatives.

It uses the scan and the root finding of the models' sets. Each point gets the criterion's own
global search, and no proof. For derivatives, the unknown x is θ at each end, then the first step's
estimate if the covariance depends on it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.api.programs import Inputs, Settings, decided, estimation_after, first_conditions
from jaxgmm.core.backend import Array, cached_property, is_traced, with_entries
from jaxgmm.core.covariance import with_fallback
from jaxgmm.core.criteria.interface import Axis, Reach
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, ON_EDGE, SUCCESS, TOO_MANY_PIECES
from jaxgmm.core.estimators.estimation import Estimation, is_boxed, probed
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.sets import first_points, is_at_edge, is_undecided
from jaxgmm.core.solvers.implicit import implicit, stationarity, without_derivative
from jaxgmm.core.solvers.roots import Gaps, Refined, Samples, refine_in_rounds
from jaxgmm.core.solvers.scans import lowest
from jaxgmm.core.solvers.solution import Solution, finite_or_inf

_DF_STEP = 1e-4  # relative

_MINIMA_IN_SCAN = 3  # the lowest minima of Q, which join the scan


class SetRequest(NamedTuple):
    test: RobustTest
    level: float
    pieces: int


def set_task(settings: Settings, request: SetRequest, inputs: Inputs) -> tuple[Array, ...]:
    """The intervals, their count and the status."""
    inputs = decided(settings, inputs, probed)
    ends, first = _solved(settings, request, jax.lax.stop_gradient(inputs))
    (index,) = request.test.tested
    moving = _moving_ends(settings, request, inputs, ends, first)[:, index]
    if not (request.test.has_derivative and request.test.envelope(request.level)):
        moving = without_derivative(moving, moving)

    is_lower = jnp.arange(len(moving)) == 0
    bound = jnp.where(is_lower, inputs.bounds.lower[index], inputs.bounds.upper[index])
    fixed = jnp.where(jnp.isfinite(ends.values), bound, ends.values)
    return jnp.where(ends.is_crossing, moving, fixed).reshape(-1, 2), ends.pieces, ends.status


def _solved(settings: Settings, request: SetRequest, inputs: Inputs) -> tuple[Ends, Array]:
    """With the first step's estimate, or no entries if nothing depends on that."""
    problem = settings.problem(inputs)
    estimation = problem.estimation(with_fallback(problem.long_run, inputs.falls_back))
    test = replace(request.test, references=estimation.criterion.references)
    test = test.ready_for(estimation).at_level(request.level)
    ends = CompiledInversion(estimation, test, request.level).ends(request.pieces)
    return ends, estimation.first.params if settings.cov.needs_pilot else inputs.start[:0]


def _cutoff(test: RobustTest, level: float) -> Array:
    """That of the test's envelope, or else the one that its degrees of freedom suggest."""
    if envelope := test.envelope(level):
        return jnp.asarray(envelope.cutoff)
    return jnp.asarray(test.cutoff(level))


def _moving_ends(
    settings: Settings, request: SetRequest, inputs: Inputs, ends: Ends, first: Array
) -> Array:
    """θ (ends, p) where the test turns, as a function of the inputs. Elsewhere it is the start."""
    test, level, _ = request
    (index,) = test.tested
    shape = ends.thetas.shape
    start = jax.lax.stop_gradient(inputs.start)
    thetas = jnp.where(ends.is_crossing[:, None], ends.thetas, start[None])

    def solve(known: tuple[Inputs, Array, Array]) -> tuple[Array, Array, Array]:
        _, x, _ = known
        return x, x, jnp.zeros((), int)

    def conditions(x: Array, known: tuple[Inputs, Array, Array]) -> Array:
        inputs, _, is_crossing = known
        estimation = estimation_after(settings, inputs, first=x[thetas.size :])
        objective = estimation.criterion.objective(None)
        cutoff = _moving_cutoff(replace(test, references=estimation.criterion.references), level)

        def at_end(theta: Array) -> Array:
            others = jnp.asarray(stationarity(objective, theta, inputs.bounds))
            return others.at[index].set(objective(theta) - cutoff)

        points = x[: thetas.size].reshape(shape)
        own = jnp.where(is_crossing[:, None], jax.lax.map(at_end, points), points).ravel()
        return jnp.concatenate([own, first_conditions(estimation)]) if len(first) else own

    known = inputs, jnp.concatenate([thetas.ravel(), first]), ends.is_crossing
    x, _ = implicit(solve, conditions, lambda x, _: x, known)
    return x[: thetas.size].reshape(shape)


def _moving_cutoff(test: RobustTest, level: float) -> Array:
    """Something with the cutoff's derivative. Under small=True an automatic bandwidth moves it.

    JAX has no derivative of the F distribution in its degrees of freedom, so that is a difference.
    """
    df = test.references.cov_df
    if not is_traced(df):
        return jnp.zeros(())

    def at(factor: float) -> Array:
        return _cutoff(replace(test, references=test.references.scaled(factor)), level)

    return (at(1 + _DF_STEP) - at(1 - _DF_STEP)) / (2 * _DF_STEP) * df / jax.lax.stop_gradient(df)


class Ends(NamedTuple):
    values: Array  # (2 pieces,), in order and then NaN
    thetas: Array  # (2 pieces, p): the profile's minimum at each
    is_crossing: Array  # whether the test turns there, as it need not at a bound
    pieces: Array  # counted, with any that had no room
    status: Array


class CompiledInversion:
    """For a test that accepts where Q is low."""

    def __init__(self, estimation: Estimation, test: RobustTest, level: float) -> None:
        self._estimation = estimation
        self._criterion = estimation.criterion
        self._test = test
        self._level = level
        self._cutoff = _cutoff(test, level)
        (self._index,) = test.tested

    @cached_property
    def _axis(self) -> Axis:
        return self._criterion.axis(self._index, self._estimation)

    def ends(self, pieces: int) -> Ends:
        estimation = self._estimation
        if self._criterion.reach(self._test.free) == Reach.BOX:
            # The loop over points may only read these, as nothing that it computes can outlive it.
            _ = estimation.box, estimation.anchor, estimation.first_root

        every = estimation.search.minima(estimation, narrow_only=True)
        indices, _ = lowest(finite_or_inf(every.value), min(_MINIMA_IN_SCAN, len(every.value)))
        minima = every.take(indices)
        variance = self._criterion.linearized(minima.params[0]).efficient_cov()
        error = jnp.sqrt(variance[self._index, self._index])
        seeds = self._with_first_minima(minima.params[:, self._index], error)
        scan = first_points(self._axis, seeds, error)
        share = self._test.inversion.resolution
        resolution = max(share, self._axis.finest) * self._axis.unit(error)
        refined = refine_in_rounds(
            partial(self._margin, minima.params[0]), scan, resolution, pieces
        )

        values, thetas, is_crossing, count = self._in_values(refined, pieces)
        status = self._status(refined, values, minima.value[0])
        status = jnp.where(count > pieces, TOO_MANY_PIECES, status)
        return Ends(values, thetas, is_crossing, count, status)

    def _with_first_minima(self, minima: Array, error: Array) -> Array:
        """Q is flat beside a very narrow minimum, and the criterion with a fixed weight is not."""
        if not is_boxed(self._criterion):
            return minima
        others = self._estimation.first_minima.params[:, self._index]
        is_known = (jnp.abs(others[:, None] - minima[None]) < error).any(1)
        return jnp.concatenate([minima, jnp.where(is_known, np.nan, others)])

    def _margin(self, cue: Array, u: Array) -> tuple[Samples, Solution]:
        """A point at NaN costs no search, as a solver skips such a start."""
        start = self._criterion.start
        if self._criterion.reach(self._test.free) == Reach.BOX:
            # An affine one's minimum may be far out, and is no place to start.
            start = jnp.where(jnp.isfinite(cue), cue, start)
        copies = jnp.broadcast_to(start, (len(u), len(start)))
        thetas = with_entries(copies, np.array([self._index]), self._axis.value(u)[:, None])
        found = self._estimation.search.profile(self._estimation, thetas, self._test.free)
        found = found._replace(status=found.status.astype(int))
        slope = self._criterion.derivatives(found.params).gradient[:, self._index]
        outer = self._cutoff if self._test.envelope(self._level) else jnp.asarray(np.inf)
        asked = found._replace(value=jnp.where(jnp.isfinite(u), found.value, np.inf))
        margin = self._test.margins(self._estimation, asked, self._level, outer)
        # Where V is singular at infinity, the farthest point that can be solved stands in.
        is_lost = self._axis.is_far(u) & (found.status != SUCCESS)
        return Samples(jnp.where(is_lost, np.inf, u), margin, slope * self._axis.stretch(u)), found

    def _in_values(self, refined: Refined, pieces: int) -> tuple[Array, Array, Array, Array]:
        """A piece that reaches the end of the axis goes on to the bound, which may be infinite."""
        samples = refined.samples
        bounds = self._criterion.bounds
        is_inside = (samples.value <= 0) & jnp.isfinite(samples.x)
        # Each place between two samples can hold an end, and so can those around them all.
        is_end = jnp.diff(is_inside, prepend=False, append=False)
        crosses = jnp.pad(Gaps.between(samples).crosses, 1)
        (indices,) = jnp.nonzero(is_end, size=2 * pieces, fill_value=-1)
        is_crossing = crosses[indices]

        crossings = self._axis.value(jnp.pad(samples.zeros(), 1)[indices])
        limits = jnp.where(indices == 0, bounds.lower[self._index], bounds.upper[self._index])
        values = jnp.where(indices < 0, np.nan, jnp.where(is_crossing, crossings, limits))
        nearer = indices - (abs(samples.value[indices - 1]) < abs(samples.value[indices]))
        thetas = with_entries(
            refined.details.params[nearer], np.array([self._index]), values[:, None]
        )
        return values, thetas, is_crossing, is_end.sum() // 2

    def _status(self, refined: Refined, values: Array, least: Array) -> Array:
        samples, found, is_settled = refined
        is_used = jnp.isfinite(samples.x)

        def anywhere(marks: Array) -> Array:
            return jnp.any(marks & is_used)

        on_edge = anywhere(is_at_edge(found.value, found.status, self._cutoff))
        on_edge |= is_boxed(self._criterion) & jnp.isinf(values).any()
        missed_the_cue = (least < self._cutoff) & ~anywhere(found.value <= self._cutoff)
        is_unsure = anywhere(is_undecided(found.value, found.status, self._cutoff))
        faults = {
            NOT_FINITE: anywhere(~jnp.isfinite(samples.value)) | ~is_used.any(),
            NOT_CONVERGED: is_unsure | missed_the_cue | ~is_settled,
            ON_EDGE: on_edge,
        }
        return jnp.select(list(faults.values()), list(faults), SUCCESS)
