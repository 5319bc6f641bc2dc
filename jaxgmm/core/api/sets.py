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

from jaxgmm.core.api.programs import (
    Inputs,
    Settings,
    decided,
    estimation_of,
    first_conditions,
    steps_after,
)
from jaxgmm.core.backend import Array, is_traced, with_entries
from jaxgmm.core.covariance import with_fallback
from jaxgmm.core.distributions import FewPieces
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, ON_EDGE, SUCCESS, TOO_MANY_PIECES
from jaxgmm.core.estimators import Steps
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.sets import (
    EnvelopedInversion,
    Inversion,
    first_points,
    is_at_edge,
    is_undecided,
    simulated_margin,
    unit_of,
)
from jaxgmm.core.solvers.implicit import implicit, stationarity, without_derivative
from jaxgmm.core.solvers.roots import Gaps, Refined, Samples, refine_in_rounds
from jaxgmm.core.solvers.scans import lowest
from jaxgmm.core.solvers.solution import Solution, finite_or_inf

_NUDGE = 1e-4  # relative

_LOWEST_MINIMA = 3  # the lowest minima of Q, which join the scan


class SetRequest(NamedTuple):
    test: RobustTest
    level: float
    pieces: int


def set_task(settings: Settings, request: SetRequest, inputs: Inputs) -> tuple[Array, ...]:
    """The intervals, their count and the status."""
    inputs = decided(settings, inputs, lambda steps: steps.criterion.probe(steps))
    ends, first = _solved(settings, request, jax.lax.stop_gradient(inputs))
    (index,) = request.test.tested
    moving = _moving_ends(settings, request, inputs, ends, first)[:, index]
    if not request.test.has_derivative:
        moving = without_derivative(moving, moving)

    is_lower = jnp.arange(len(moving)) == 0
    bound = jnp.where(is_lower, inputs.bounds.lower[index], inputs.bounds.upper[index])
    fixed = jnp.where(jnp.isfinite(ends.values), bound, ends.values)
    return jnp.where(ends.is_crossing, moving, fixed).reshape(-1, 2), ends.pieces, ends.status


def _solved(settings: Settings, request: SetRequest, inputs: Inputs) -> tuple[Ends, Array]:
    """With the first step's estimate, or no entries if nothing depends on that."""
    estimation = estimation_of(settings, inputs)
    steps = estimation.new_steps(with_fallback(estimation.long_run, inputs.falls_back))
    test = replace(request.test, references=steps.criterion.references)
    cutoff = _cutoff(test, request.level)
    ends = CompiledInversion(steps, test, request.level, cutoff).ends(request.pieces)
    return ends, steps.first.params if settings.cov.needs_pilot else inputs.start[:0]


def _cutoff(test: RobustTest, level: float) -> Array:
    outer, outer_level = test.envelope(level)
    distribution = outer.references.of(outer.df)
    if is_traced(outer.references.cov_df):
        return distribution.traced_critical_value(outer_level)
    return jnp.asarray(distribution.critical_value(outer_level))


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
        steps = steps_after(settings, inputs, first=x[thetas.size :])
        objective = steps.criterion.objective(None)
        cutoff = _moving_cutoff(replace(test, references=steps.criterion.references), level)

        def at_end(theta: Array) -> Array:
            others = jnp.asarray(stationarity(objective, theta, inputs.bounds))
            return others.at[index].set(objective(theta) - cutoff)

        points = x[: thetas.size].reshape(shape)
        own = jnp.where(is_crossing[:, None], jax.lax.map(at_end, points), points).ravel()
        return jnp.concatenate([own, first_conditions(steps)]) if len(first) else own

    known = inputs, jnp.concatenate([thetas.ravel(), first]), ends.is_crossing
    x, _ = implicit(solve, conditions, lambda x, _: x, known)
    return x[: thetas.size].reshape(shape)


def _moving_cutoff(test: RobustTest, level: float) -> Array:
    """Something with the cutoff's derivative. Under small=True an automatic bandwidth moves it.

    JAX has no derivative of the F distribution in its degrees of freedom, so that is a difference.
    """
    references = test.references
    if not (isinstance(references, FewPieces) and is_traced(references.df)):
        return jnp.zeros(())
    pieces, df = jax.lax.stop_gradient((references.pieces, references.df))

    def at(factor: float) -> Array:
        moved = replace(references, pieces=pieces * factor, df=df * factor)
        return _cutoff(replace(test, references=moved), level)

    return (at(1 + _NUDGE) - at(1 - _NUDGE)) / (2 * _NUDGE) * references.df / df


class Ends(NamedTuple):
    values: Array  # (2 pieces,), in order and then NaN
    thetas: Array  # (2 pieces, p): the profile's minimum at each
    is_crossing: Array  # whether the test turns there, as it need not at a bound
    pieces: Array  # counted, with any that had no room
    status: Array


class CompiledInversion:
    """For a test that accepts where Q is low. `cutoff` is that of its envelope at `level`."""

    def __init__(self, steps: Steps, test: RobustTest, level: float, cutoff: Array) -> None:
        self._steps = steps
        self._criterion = steps.criterion
        self._test = test
        self._level = level
        self._cutoff = cutoff
        (self._place,) = test.tested
        self._axis = steps.criterion.axis(self._place, steps)
        # The loop over points may only read these, as nothing that it computes can outlive it.
        steps.settle(test.free)

    def ends(self, pieces: int) -> Ends:
        every = self._criterion.narrow_minima(self._steps)
        indices, _ = lowest(finite_or_inf(every.value), min(_LOWEST_MINIMA, len(every.value)))
        minima = every.take(indices)
        variance = self._criterion.linearized(minima.params[0]).efficient_cov()
        error = jnp.sqrt(variance[self._place, self._place])
        seeds = self._with_first_minima(minima.params[:, self._place], error)
        scan = first_points(self._axis, seeds, error)
        kind = Inversion if self._test.is_level_set else EnvelopedInversion
        resolution = kind.resolution * unit_of(self._axis, error)
        refined = refine_in_rounds(
            partial(self._margin, minima.params[0]), scan, resolution, pieces
        )

        values, thetas, is_crossing, count = self._in_values(refined, pieces)
        status = self._status(refined, values, minima.value[0])
        status = jnp.where(count > pieces, TOO_MANY_PIECES, status)
        return Ends(values, thetas, is_crossing, count, status)

    def _with_first_minima(self, minima: Array, error: Array) -> Array:
        """Q is flat beside a very narrow well, where the criterion with a fixed weight is not."""
        if not self._criterion.needs_box(self._criterion.everything):
            return minima
        others = self._steps.first_minima.params[:, self._place]
        is_known = (jnp.abs(others[:, None] - minima[None]) < error).any(1)
        return jnp.concatenate([minima, jnp.where(is_known, np.nan, others)])

    def _margin(self, cue: Array, u: Array) -> tuple[Samples, Solution]:
        """A point at NaN costs no search, as a solver skips such a start."""
        start = self._criterion.start
        if self._criterion.needs_box(self._test.free):  # an affine one's minimum may be far out
            start = jnp.where(jnp.isfinite(cue), cue, start)
        copies = jnp.broadcast_to(start, (len(u), len(start)))
        thetas = with_entries(copies, np.array([self._place]), self._axis.value(u)[:, None])
        found = self._criterion.profile(thetas, self._test.free, self._steps)
        found = found._replace(status=found.status.astype(int))
        slope = self._criterion.derivatives(found.params).gradient[:, self._place]
        margin: Array = finite_or_inf(found.value) - self._cutoff
        if not self._test.is_level_set:
            margin = self._simulated(found, margin, jnp.isfinite(u) & (margin <= 0))
        # Where V is singular at infinity, the farthest point that can be solved stands in.
        is_lost = self._axis.is_far(u) & (found.status != SUCCESS)
        return Samples(jnp.where(is_lost, np.inf, u), margin, slope * self._axis.stretch(u)), found

    def _simulated(self, found: Solution, margin: Array, is_needed: Array) -> Array:
        def step(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            margin, is_needed = state
            k = is_needed.argmax()
            (own,) = simulated_margin(self._test, self._steps, found.take(k[None]), self._level)
            return margin.at[k].set(finite_or_inf(own)), is_needed.at[k].set(False)

        start = jnp.asarray(margin), jnp.asarray(is_needed)
        return jax.lax.while_loop(lambda state: state[1].any(), step, start)[0]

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
        limits = jnp.where(indices == 0, bounds.lower[self._place], bounds.upper[self._place])
        values = jnp.where(indices < 0, np.nan, jnp.where(is_crossing, crossings, limits))
        nearer = indices - (abs(samples.value[indices - 1]) < abs(samples.value[indices]))
        thetas = with_entries(
            refined.details.params[nearer], np.array([self._place]), values[:, None]
        )
        return values, thetas, is_crossing, is_end.sum() // 2

    def _status(self, refined: Refined, values: Array, least: Array) -> Array:
        samples, found, is_settled = refined
        is_used = jnp.isfinite(samples.x)

        def anywhere(marks: Array) -> Array:
            return jnp.any(marks & is_used)

        is_boxed = self._criterion.needs_box(self._criterion.everything)
        on_edge = anywhere(is_at_edge(found.value, found.status, self._cutoff))
        on_edge |= is_boxed & jnp.isinf(values).any()
        missed_the_cue = (least < self._cutoff) & ~anywhere(found.value <= self._cutoff)
        is_unsure = anywhere(is_undecided(found.value, found.status, self._cutoff))
        faults = {
            NOT_FINITE: anywhere(~jnp.isfinite(samples.value)) | ~is_used.any(),
            NOT_CONVERGED: is_unsure | missed_the_cue | ~is_settled,
            ON_EDGE: on_edge,
        }
        return jnp.select(list(faults.values()), list(faults), SUCCESS)
