"""`roots.refine` with arrays of fixed sizes, so that it can be compiled.

One loop evaluates a few points in each round: first those of a scan, and then those that the gaps
call for. So the function is compiled once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.solvers.gaps import SLOW_ROUNDS, Gaps, Samples
from jaxgmm.core.solvers.scans import lowest

_WIDTH = 8  # points in a round
_MOST_ROUNDS = 80  # after the scan; every other one halves a bracket, which a jump needs
_SPARE = 64  # places for further points, and so many more for each piece that there is room for
_SPARE_PER_PIECE = 16
_FIRST = -1e300  # the prospect of an open crossing, which goes before any turn


class Refined(NamedTuple):
    samples: Samples  # followed by unused places, whose x is infinite
    details: Any  # what the function gave besides, for each of them
    is_settled: Array


class _RoundState(NamedTuple):
    samples: Samples
    details: Any
    wanted: Array  # the next round's points, with NaN for a place that is not needed
    number: Array  # of rounds since the scan; negative during it


def refine_in_rounds(
    curve: Callable[[Array], tuple[Samples, Any]], scan: Array, resolution: Array, pieces: int
) -> Refined:
    """`curve` may leave out a point by making its x infinite. It is also given NaN to pass over."""
    room = len(scan) + _SPARE + _SPARE_PER_PIECE * pieces
    scan = jnp.pad(jnp.sort(scan), (0, -len(scan) % _WIDTH), constant_values=np.nan)  # NaN last
    scan = scan.reshape(-1, _WIDTH)
    length = jnp.maximum(jnp.isfinite(scan[:, 0]).sum(), 1)  # in rounds
    traced = jax.jit(curve)  # so that finding its shapes costs no trace of its own

    def step(state: _RoundState) -> _RoundState:
        def with_new(old: jax.Array, new: jax.Array) -> jax.Array:
            return old.at[-_WIDTH:].set(new)

        samples, details = jax.tree.map(with_new, state[:2], traced(state.wanted))
        samples, details = _in_order(samples, details)
        number = state.number + 1
        called_for = _called_for(Gaps.between(samples), number, resolution)
        return _RoundState(
            samples, details, jnp.where(number < 0, scan[length + number], called_for), number
        )

    def running(state: _RoundState) -> Array:
        has_room = jnp.isinf(state.samples.x[-_WIDTH]) & (state.number < _MOST_ROUNDS)
        return (state.number < 0) | (has_room & jnp.isfinite(state.wanted).any())

    def blank(shape: jax.ShapeDtypeStruct) -> jax.Array:
        return jnp.zeros((room, *shape.shape[1:]), shape.dtype)

    samples, details = jax.tree.map(blank, traced.eval_shape(scan[0]))
    start = _RoundState(samples._replace(x=samples.x + np.inf), details, scan[0], -length)
    end = jax.lax.while_loop(running, step, start)
    return Refined(end.samples, end.details, ~jnp.isfinite(end.wanted).any())


def _in_order(samples: Samples, details: Any) -> tuple[Samples, Any]:
    samples = samples._replace(x=jnp.where(jnp.isfinite(samples.x), samples.x, np.inf))
    order = jnp.argsort(samples.x)
    return jax.tree.map(lambda part: part[order], (samples, details))


def _called_for(gaps: Gaps, number: Array, resolution: Array) -> Array:
    prospects = jnp.where(gaps.are_open(resolution), _FIRST, gaps.prospects(number, resolution))
    indices, is_wanted = lowest(prospects, _WIDTH)
    gaps = gaps.take(indices)
    roots = gaps.roots()
    halves = jnp.isnan(roots) | ((number >= SLOW_ROUNDS) & (number % 2 == 1))
    shares = jnp.where(gaps.crosses, jnp.where(halves, 0.5, roots), gaps.turns())
    return jnp.where(is_wanted, gaps.at(shares), np.nan)
