"""A confidence set as a JAX program, with implicit derivatives.

The unknown x is θ at each end, then the first step's estimate if the covariance depends on it.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgmm.core.api.rebuilding import decided, estimation_of, first_conditions, steps_after
from jaxgmm.core.api.staging import Inputs, Settings
from jaxgmm.core.backend import Array, is_traced
from jaxgmm.core.covariance import with_fallback
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.inversion.compiled import CompiledInversion, Ends
from jaxgmm.core.references import FewPieces
from jaxgmm.core.solvers.implicit import implicit, stationarity, without_derivative

_NUDGE = 1e-4  # relative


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
