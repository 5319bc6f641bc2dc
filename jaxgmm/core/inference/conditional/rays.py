"""The chance that a draw's minimum reaches a statistic, for each candidate truth.

Write a draw as ξ* = R u, with a direction u. At any one point, the draw's Q is a quadratic in R, so
it is under the statistic on an interval of R. The intervals that link up with R = 0 end at some
R*(u), and R² has a known distribution. So only the direction is simulated, and a few hundred even
ones are more precise than thousands of normal draws. Whatever the search misses shortens R*, and
errs towards accepting.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace, transpose
from jaxgmm.core.backend.arrays import outer
from jaxgmm.core.backend.linalg import apply, inverse_root, product
from jaxgmm.core.criteria.nuisance import Nuisance
from jaxgmm.core.inference.conditional.candidates import Candidates
from jaxgmm.core.inference.conditional.steps import gauss_newton, whitened_slopes

_LINKS = 4  # intervals in a chain; each adds up to twice the statistic's root to R
_FEWEST_STEPS = 3  # of a polish, the first of which only finds its start's slopes
_MOST_STEPS = 10
_PARAMETERS_PER_STEP = 3  # more of them leave R* further out
_SLACK = 1e-9  # relative; a polish starts at the very end of its first interval
_INDEPENDENT = 1e-12  # stands in for a zero correlation with the candidate
_MOST_ENTRIES = 4e6  # in the covariances of the rays that are polished together


class _Rays(NamedTuple):
    """One for each candidate and direction."""

    anchor: Array  # (rays,): the candidate's number
    direction: Array  # (rays, d)
    point: Array  # (rays, m): whose interval ends at `radius`
    radius: Array


class _Polish(NamedTuple):
    point: Array
    radius: Array
    trial: Array
    number: Array


class Redraws:
    """What the moments at every point become when those at a candidate are drawn anew."""

    def __init__(self, nuisance: Nuisance, layout: Candidates) -> None:
        points, candidates = layout
        self._nuisance = nuisance
        self._points = points
        self._candidates = candidates
        anchors = points[candidates]
        is_same = (anchors[:, None] == anchors[None]).all(-1)
        self.is_new = is_same.argmax(1) == np.arange(len(anchors))  # for each candidate
        total, variance, cross = nuisance.across(points, anchors)
        roots = inverse_root(variance)
        whitened = apply(roots, total)
        self._roots = roots[candidates]
        self._observed = whitened[candidates]  # ξ

        # At each point the whitened moments are rest + loading ξ*: (candidates, points, ...).
        loading = product(
            roots[None], product(cross.swapaxes(0, 1), transpose(self._roots)[:, None])
        )
        rest = whitened[None] - apply(loading, self._observed[:, None])
        self._square = product(transpose(loading), loading).reshape(*rest.shape[:2], -1)
        self._linear = apply(transpose(loading), rest)
        self._constant = (rest**2).sum(-1)

    def radii(self, statistic: Array, chosen: Array, directions: Array) -> Array:
        """R* (chosen, directions), for the candidates with these numbers."""
        xp = namespace(self._constant, statistic)
        radius, nearest = self._on_points(statistic, chosen, directions)
        _, size = self._points.shape
        if size == 1:  # the points lie densely along the line
            return radius
        rays = _Rays(
            anchor=xp.repeat(chosen, len(directions)),
            direction=xp.tile(directions, (len(chosen), 1)),
            point=self._points[nearest.ravel()],
            radius=radius.ravel(),
        )
        step = max(int(_MOST_ENTRIES / ((size + 1) * directions.shape[1] ** 2)), 1)
        pieces = [
            _Rays(*(part[k : k + step] for part in rays)) for k in range(0, radius.size, step)
        ]
        polished = [self._polished(statistic, piece) for piece in pieces]
        return xp.concatenate(polished).reshape(radius.shape)

    def _on_points(self, statistic: Array, chosen: Array, directions: Array) -> tuple[Array, Array]:
        """R* from the fixed points alone, and the place of the point that reaches it."""
        xp = namespace(self._constant, statistic)
        squares = outer(directions).reshape(len(directions), -1)
        lower, upper = _interval(
            self._square[chosen] @ squares.T,
            self._linear[chosen] @ directions.T,
            self._constant[chosen][..., None] - statistic,
        )
        # The candidate's own Q is R², which gives the first interval.
        first = xp.sqrt(xp.maximum(statistic, 0.0))
        radius = first * xp.ones((len(chosen), len(directions)))
        for _ in range(_LINKS):
            linked = xp.where(lower <= radius[:, None], upper, 0.0)
            radius = xp.maximum(radius, linked.max(1))
        own = self._candidates[chosen][:, None]
        return radius, xp.where(radius > first, linked.argmax(1), own)

    def _polished(self, statistic: Array, rays: _Rays) -> Array:
        """Each step moves to where the draw at R* is least, whose interval then reaches further."""
        backend = backend_of(rays.radius)
        xp = backend.xp
        limits = self._nuisance.limits
        anchors = self._points[self._candidates]
        # A covariance with the candidate's moments, times these, is a change in a sum.
        unwhiten = transpose(self._roots)[rays.anchor]
        removal = apply(unwhiten, self._observed[rays.anchor])[:, None]
        addition = apply(unwhiten, rays.direction)[:, None]

        def step(state: _Polish) -> _Polish:
            total, own, other = self._nuisance.along(state.trial, anchors, rays.anchor)
            rest = total - apply(other, removal)
            push = apply(other, addition)
            root = inverse_root(own[:, -1])
            start = apply(root, rest[:, -1])
            heading = apply(root, push[:, -1])
            lower, upper = _interval(
                (heading**2).sum(-1), (start * heading).sum(-1), (start**2).sum(-1) - statistic
            )
            gains = (lower <= state.radius) & (upper >= state.radius * (1 - _SLACK))
            radius = xp.where(gains, upper, state.radius)
            point = xp.where(gains[:, None], state.trial, state.point)

            slopes, residuals = whitened_slopes(rest + radius[:, None, None] * push, own, root)
            gradient = apply(slopes, residuals)
            pushes_down = (point <= limits.lower[None]) & (gradient > 0)
            pushes_up = (point >= limits.upper[None]) & (gradient < 0)
            ahead = limits.clip(point + gauss_newton(slopes, residuals, pushes_down | pushes_up))
            trial = xp.where(gains[:, None], ahead, (point + state.trial) / 2)
            return _Polish(point, radius, trial, state.number + 1)

        steps = min(_FEWEST_STEPS + rays.point.shape[1] // _PARAMETERS_PER_STEP, _MOST_STEPS)
        initial = _Polish(rays.point, rays.radius, rays.point, xp.zeros((), int))
        return backend.while_loop(lambda state: state.number < steps, step, initial).radius


def _interval(square: Array, linear: Array, constant: Array) -> tuple[Array, Array]:
    """The ends of the R with square R² + 2 linear R + constant ≤ 0, or NaN if there are none."""
    xp = namespace(square, constant)
    inverse = 1 / xp.maximum(square, _INDEPENDENT)
    middle = -linear * inverse
    reach = xp.sqrt(middle**2 - constant * inverse)
    return middle - reach, middle + reach
