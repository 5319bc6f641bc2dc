"""Where to look: the nuisance values that may be true, and those at which a draw may be least."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, diagonal, namespace, transpose
from jaxgmm.core.backend.linalg import inverse_root, product
from jaxgmm.core.criteria.nuisance import Nuisance
from jaxgmm.core.distributions import ChiSquared
from jaxgmm.core.inference.conditional.steps import gauss_newton, whitened_slopes
from jaxgmm.core.solvers.scans import even_directions, lowest
from jaxgmm.core.solvers.solution import finite_or_inf

_LOWEST_MINIMA = 3  # that get points of their own, the global minimum among them
_MOST_SPECIAL = 8  # candidates at a well, on a fold or on a bound
_ORDINARY = 12  # candidates, spread over all the other plausible points
# Around a well, in standard errors. A true value is within about 3.5 of them, and a draw's minimum
# as far again from that.
_REACH = 7.0
_POINTS_ON_A_LINE = 37
_POINTS_IN_SPACE = 24
_CORNERS = (3.3, 1.5)  # standard errors, within which bounds are also tried all at once
_MOST_ENTRIES = 2e7  # in the covariances of all points with all candidates


class Candidates(NamedTuple):
    points: Array  # (many, m)
    candidates: Array  # (few,): places among those. The first is the minimum.


def lay_out(
    nuisance: Nuisance,
    estimate: Array,
    moments: int,
    is_plausible: Callable[[Array], Array],
    is_local: bool,
) -> Candidates:
    """`estimate` (m,) is the minimum of Q, and `is_plausible` judges values of Q."""
    xp = namespace(estimate)
    minima = estimate[None] if is_local else _minima_of_q(nuisance, estimate, is_plausible)
    there = nuisance.along(minima, minima, np.arange(len(minima)))
    slopes, _ = whitened_slopes(there.total, there.own, inverse_root(there.own[:, -1]))
    roots = inverse_root(product(slopes, transpose(slopes)))

    on_bounds = _on_bounds(nuisance, estimate, slopes[0], roots[0])
    special = xp.concatenate([minima, _on_folds(nuisance, estimate, slopes[0]), on_bounds])
    around = minima[:, None] + product(_offsets(len(minima), len(estimate)), roots)
    ordinary = around.reshape(-1, len(estimate))
    if not is_local:
        ordinary = xp.concatenate([ordinary, _thinned(nuisance.scan(), moments)])
    if len(estimate) == 1:  # so that both ends of the plausible range are candidates
        ordinary = xp.sort(ordinary, 0)

    points = nuisance.limits.clip(xp.concatenate([special, ordinary]))
    points = xp.where(xp.isfinite(points).all(1, keepdims=True), points, estimate[None])
    values = nuisance.values(points)
    points = xp.where(xp.isfinite(values)[:, None], points, estimate[None])
    is_candidate = is_plausible(values)
    count = len(special)
    chosen = [_first(is_candidate[:count]), _evenly(is_candidate[count:], count)]
    return Candidates(points, xp.concatenate(chosen))


def _minima_of_q(
    nuisance: Nuisance, estimate: Array, is_plausible: Callable[[Array], Array]
) -> Array:
    """The estimate takes the place of any that is missing, or too high to matter."""
    xp = namespace(estimate)
    found = nuisance.minima()
    indices, _ = lowest(finite_or_inf(found.value), _LOWEST_MINIMA)
    others = found.take(indices[1:])
    others = xp.where(is_plausible(others.value)[:, None], others.params, estimate[None])
    return xp.concatenate([estimate[None], others])


def _offsets(minima: int, size: int) -> Array:
    """(wells, points, m), in standard errors. They interleave, in case the wells are one."""
    if size == 1:
        offsets = np.linspace(-_REACH, _REACH, minima * _POINTS_ON_A_LINE)[:, None]
    else:
        count = minima * _POINTS_IN_SPACE
        radii = np.linspace(0.2, 1, count) * ChiSquared(size).critical_value(0.999) ** 0.5
        offsets = radii[:, None] * even_directions(count, size)
    return offsets.reshape(-1, minima, size).swapaxes(0, 1)


def _on_bounds(nuisance: Nuisance, estimate: Array, slopes: Array, root: Array) -> Array:
    """About the lowest point in the nearest corner, and on each bound. NaN for an absent bound."""
    xp = namespace(estimate, slopes)
    bounds = nuisance.bounds
    size = len(estimate)
    is_bounded = np.eye(size, dtype=bool)[np.flatnonzero(bounds.sides)]
    if not len(is_bounded):
        return xp.zeros((0, size))
    nearer = xp.where(estimate - bounds.lower < bounds.upper - estimate, bounds.lower, bounds.upper)
    distances = abs(nearer - estimate) / xp.sqrt(diagonal(product(transpose(root), root)))
    corners = [(nearer, (distances < reach)[None]) for reach in _CORNERS if size > 1]
    faces = [*corners, (bounds.lower, is_bounded), (bounds.upper, is_bounded)]

    is_held = xp.concatenate([held for _, held in faces])
    moved = xp.concatenate([xp.where(held, at[None], estimate[None]) for at, held in faces])
    residuals = (moved - estimate[None]) @ slopes
    every = xp.broadcast_to(slopes, (len(moved), *slopes.shape))
    return moved + gauss_newton(every, residuals, is_held)


def _on_folds(nuisance: Nuisance, estimate: Array, slopes: Array) -> Array:
    """With the parameters near zero set to it, where a variance written as sd² has its bound."""
    xp = namespace(estimate, slopes)
    if not nuisance.may_fold or len(estimate) == 1:  # one line is scanned densely
        return xp.zeros((0, len(estimate)))
    distances = abs(estimate) * xp.sqrt((slopes**2).sum(-1)) / 2  # in errors of the square
    return xp.stack([xp.where(distances < reach, 0.0, estimate) for reach in _CORNERS])


def _thinned(points: Array, moments: int) -> Array:
    room = _MOST_ENTRIES / ((_MOST_SPECIAL + _ORDINARY) * moments**2)
    return points[:: max(int(len(points) / room), 1)]


def _first(is_candidate: Array) -> Array:
    """The places of the first few, with 0 for any that are lacking."""
    xp = namespace(is_candidate)
    order = xp.where(is_candidate, np.arange(len(is_candidate)), np.inf)
    indices, is_found = lowest(order, min(len(order), _MOST_SPECIAL))
    return xp.where(is_found, indices, 0)


def _evenly(is_candidate: Array, offset: int) -> Array:
    """The places of some from the first to the last, counted from `offset`, or 0 with none."""
    xp = namespace(is_candidate)
    ranks = xp.cumsum(is_candidate)
    wanted = xp.round(1 + np.linspace(0, 1, _ORDINARY) * (ranks[-1] - 1))
    return xp.where(ranks[-1] > 0, offset + (ranks[None] < wanted[:, None]).sum(1), 0)
