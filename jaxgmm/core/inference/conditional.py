"""The subset AR statistic with a critical value that is simulated from the sample at hand.

If γ₀ is the true nuisance, the whitened moments there, ξ, are standard normal, and independent of
what is left of the moments at every other γ once ξ is regressed out. So the statistic's law given
that remainder follows from drawing ξ anew. γ₀ is unknown, so the p-value is the largest over some
candidates that cover a confidence set for it, plus the chance that this set misses.

Write a draw as ξ* = R u, with a direction u. At any one point, the draw's Q is a quadratic in R, so
it is under the statistic on an interval of R. The intervals that link up with R = 0 end at some
R*(u), and R² has a known distribution. So only the direction is simulated, and a few hundred even
ones are more precise than thousands of normal draws. Whatever the search misses shortens R*, and
errs towards accepting.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, is_traced, namespace, transpose
from jaxgmm.core.backend.arrays import outer
from jaxgmm.core.backend.linalg import apply, inverse_root, product
from jaxgmm.core.backend.runtime import stage
from jaxgmm.core.criteria.interface import Nuisance
from jaxgmm.core.distributions import ChiSquared, Distribution
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.inference.interface import Envelope, ProjectionAR, RobustTest, Verdict
from jaxgmm.core.solvers.scans import even_directions, lowest
from jaxgmm.core.solvers.solution import Solution, finite_or_inf

_FIRST_STEP = 0.001
_ROUGH_DIRECTIONS = 48  # for every candidate, to find those with the largest p-values
_FINALISTS = 3
_DIRECTIONS = 256  # for those; a p-value near 0.05 is then off by about 0.0005
_REFINEMENTS = 3  # of a critical value, each of which gains about a digit

_LOWEST_MINIMA = 3  # that get points of their own, the global minimum among them
_MOST_SPECIAL = 8  # candidates at a minimum, on a fold or on a bound
_ORDINARY = 12  # candidates, spread over all the other plausible points
# Around a minimum, in standard errors. A true value is within about 3.5 of them, and a draw's
# minimum as far again from that.
_REACH = 7.0
_POINTS_ON_A_LINE = 37
_POINTS_IN_SPACE = 24
_CORNERS = (3.3, 1.5)  # standard errors, within which bounds are also tried all at once
_MOST_ENTRIES = 2e7  # in the covariances of all points with all candidates

_LINKS = 4  # intervals in a chain; each adds up to twice the statistic's root to R
_FEWEST_STEPS = 3  # of a polish, the first of which only finds its start's slopes
_MOST_STEPS = 10
_PARAMETERS_PER_STEP = 3  # more of them leave R* further out
_SLACK = 1e-9  # relative; a polish starts at the very end of its first interval
_INDEPENDENT = 1e-12  # stands in for a zero correlation with the candidate
_MOST_RAY_ENTRIES = 4e6  # in the covariances of the rays that are polished together

_RIDGE = 1e-10  # of each parameter's curvature, so that one which others repeat stays in reach


@dataclass(frozen=True)
class ConditionalAR(RobustTest):
    first_step: float = _FIRST_STEP  # the chance that the candidates miss the truth

    method = "ar"
    critical = "conditional"
    name = "Anderson-Rubin"
    valid_on_bounds = True
    df_per_moment = 5  # with half as many, a 5% test rejected 10% of the time

    def __post_init__(self) -> None:
        if not is_traced(self._has_room) and not self._has_room:
            raise InputError(
                f"Under {self.references.name}, the conditional test needs a covariance with "
                f"{self.df_per_moment} degrees of freedom for each of the {self.moments} moments, "
                f"and there are {self.references.cov_df:.3g}. Use critical='projection', which is "
                "always valid, or fewer moments."
            )

    @property
    def _has_room(self) -> Array | bool:
        cov_df = self.references.cov_df
        return cov_df is None or cov_df >= self.df_per_moment * self.moments

    @property
    def df(self) -> int:
        return self.excess + len(self.tested)

    def __call__(self, estimation: Estimation, at: Solution) -> Verdict:
        pvalues = [self._pvalue(estimation, at.take(k)) for k in range(len(at.value))]
        return Verdict(at.value, namespace(at.value).stack(pvalues))

    def at_level(self, level: float) -> Self:
        """The first step may use up at most half of the test's size."""
        return replace(self, first_step=min(_FIRST_STEP, (1 - level) / 2))

    def envelope(self, level: float) -> Envelope:
        projection = ProjectionAR(self.moments, self.size, self.tested, self.references)
        return Envelope(projection, level + self.at_level(level).first_step)

    def describe_cutoff(self, level: float) -> str:
        first_step = self.at_level(level).first_step
        return f"simulated at each value, after a first step at {100 * first_step:.3g}%"

    def critical_values(self, estimation: Estimation, at: Solution, level: float) -> Array:
        """For Q at each point, or NaN where no nuisance value is plausible."""
        scale = ChiSquared(self.df)
        target = scale.critical_value(level + self.first_step)
        found = np.full(len(at.value), np.nan)
        for k in np.flatnonzero(self._is_plausible(at.value)):
            redraws = self._redraws(estimation, at.params[k])
            value: Array = np.array(target)
            for _ in range(_REFINEMENTS):
                value = value * target / scale.statistic_at(self._largest_tail(redraws, value))
            found[k] = value
        return found

    def _pvalue(self, estimation: Estimation, at: Solution) -> Array:
        backend = backend_of(at.value)
        projection = self._radial.pvalue(at.value)
        has_candidates = projection >= self.first_step
        tail = 0.0 * projection  # or NaN, like the statistic
        if backend.possibly(has_candidates):
            simulated = self._largest_tail(self._redraws(estimation, at.params), at.value)
            tail = backend.xp.where(has_candidates, backend.xp.fmin(simulated, projection), tail)
        pvalue = backend.xp.minimum(self.first_step + tail, 1.0)
        return backend.xp.where(self._has_room, pvalue, np.nan)  # as traced clusters cannot raise

    @property
    def _radial(self) -> Distribution:
        """Of Q at the true parameters."""
        return self.references.of(self.moments)

    def _is_plausible(self, values: Array) -> Array:
        return self._radial.pvalue(values) >= self.first_step

    def _redraws(self, estimation: Estimation, theta: Array) -> Redraws:
        with stage("conditional critical value"):
            nuisance = estimation.criterion.nuisance(theta, self.free, estimation)
            is_local = estimation.search.is_local
            layout = lay_out(nuisance, theta[self.free], self.moments, self._is_plausible, is_local)
            return Redraws(nuisance, layout)

    def _largest_tail(self, redraws: Redraws, statistic: Array) -> Array:
        def tails(chosen: Array, count: int) -> Array:
            radii = redraws.radii(statistic, chosen, even_directions(count, self.moments))
            return self._radial.pvalue(radii**2).mean(1)

        with stage("conditional critical value"):
            rough = tails(np.arange(len(redraws.is_new)), _ROUGH_DIRECTIONS)
            finalists, _ = lowest(-rough * redraws.is_new, _FINALISTS)
            return tails(finalists, _DIRECTIONS).max()


# Candidates, and the points at which a draw may be least


class Candidates(NamedTuple):
    points: Array  # (many, m)
    candidates: Array  # (few,): indices among those. The first is the minimum.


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
    """(minima, points, m), in standard errors. They interleave, in case the minima are one."""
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
    """The indices of the first few, with 0 for any that are lacking."""
    xp = namespace(is_candidate)
    order = xp.where(is_candidate, np.arange(len(is_candidate)), np.inf)
    indices, is_found = lowest(order, min(len(order), _MOST_SPECIAL))
    return xp.where(is_found, indices, 0)


def _evenly(is_candidate: Array, offset: int) -> Array:
    """The indices of some from the first to the last, counted from `offset`, or 0 with none."""
    xp = namespace(is_candidate)
    ranks = xp.cumsum(is_candidate)
    wanted = xp.round(1 + np.linspace(0, 1, _ORDINARY) * (ranks[-1] - 1))
    return xp.where(ranks[-1] > 0, offset + (ranks[None] < wanted[:, None]).sum(1), 0)


# Draws along rays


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
        step = max(int(_MOST_RAY_ENTRIES / ((size + 1) * directions.shape[1] ** 2)), 1)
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


def whitened_slopes(total: Array, own: Array, root: Array) -> tuple[Array, Array]:
    """D (batch, m, d) and S (batch, d), both whitened, from an `Along` and the root of its V⁻¹."""
    residuals = apply(root, total[:, -1])
    v = apply(transpose(root), residuals)
    slopes = total[:, :-1] - apply(own[:, :-1], v[:, None])
    return product(slopes, transpose(root)), residuals


def gauss_newton(slopes: Array, residuals: Array, is_held: Array) -> Array:
    """The move (batch, m) that makes the residuals least, to first order. It is 0 on a failure."""
    xp = namespace(slopes, residuals)
    slopes = xp.where(is_held[..., None], 0.0, slopes)
    gram = product(slopes, transpose(slopes))
    extra = xp.where(diagonal(gram) > 0, _RIDGE * diagonal(gram), 1.0)
    root = inverse_root(gram + extra[..., None] * np.eye(gram.shape[-1])[None])
    move = -apply(transpose(root), apply(root, apply(slopes, residuals)))
    return xp.where(xp.isfinite(move), move, 0.0)
