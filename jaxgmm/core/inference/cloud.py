"""The engine of the conditional tests: Q's minimum in redrawn samples, from a cloud of points.

If θ₀ is the truth, the whitened moments there, ξ, are standard normal. They are independent of what
is left of the moments at every other θ once ξ is regressed out. So a statistic's law given that
remainder follows from drawing ξ anew, and adding its part back at every θ.

One pass over the rows gives the moments and their Jacobian at a fixed cloud of points, with their
covariances with ξ. At each point Q is then a quadratic form in the draw, so one product finds every
draw's best point. One damped Gauss-Newton step from there, and from there alone, gives its minimum.
Taking that step at every point, and then the least, would be biased low.

A draw is ξ* = R u for a direction u, and R² has a known distribution. So the statistic is tabulated
along a few hundred directions, and R is integrated exactly. The directions are stratified by their
share in the subspace that carries the statistic when identification is strong.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import (
    NUMPY,
    Array,
    Indices,
    backend_of,
    diagonal,
    is_traced,
    namespace,
    transpose,
)
from jaxgmm.core.backend.arrays import outer
from jaxgmm.core.backend.linalg import apply, inverse_root, product, quadratic_form
from jaxgmm.core.criteria.interface import MomentProcess, Tangents
from jaxgmm.core.distributions import ChiSquared
from jaxgmm.core.solvers.newton import held_step, regular, step_within
from jaxgmm.core.solvers.scans import even_directions, lowest
from jaxgmm.core.solvers.solution import finite_or_inf

_MOST_SPECIAL = 8  # candidates at a minimum, on a fold or on a bound
_ORDINARY = 8  # candidates, spread over all the other plausible points
# Around a minimum, in standard errors. A true value is within about 3.5 of them, and a draw's
# minimum as far again from that.
_REACH = 7.0
_POINTS_ON_A_LINE = 24
_POINTS_IN_SPACE = 48
_RIVAL_DISTANCE = 4.0  # in standard errors
_CORNERS = (3.3, 1.5)  # standard errors, within which bounds are also tried all at once
_MOST_ENTRIES = 1e7  # in the covariances of a scan's points with one candidate
_MOST_WITH_ALL = 4e7  # and in those of all points with all candidates, to find them in one pass

# The chances that R passes each length at which a statistic is tabulated.
_TAILS = np.array([0.95, 0.6, 0.25, 0.06, 0.008, 1e-4])
_COVERED = 2  # parameters, in which the points lie so densely that the lowest is the best
# In more, the choice allows for this share of a step's gain, under this many times the damping.
_CREDIT = 0.9
_DISTRUST = 3
# Of the step itself, set against dense searches. On a line the points leave it little to gain.
_DAMPING_ON_A_LINE = 1.0
_DAMPING_IN_SPACE = 0.1
# QLR adds this share of Q's rise from the null's minimum to the candidate, past this quantile of
# that rise. With a strong nuisance it moves a p-value of 0.05 by 0.001.
_RISE_SHARE = 0.2
_RISE_LEVEL = 0.9
_NO_ROOM = 1e-100
_NEVER = 1e6  # stretches of the table, after which a statistic that does not rise counts as reached
_UNKNOWN = 1e30  # stands in for a Q that cannot be computed


# The points


class Cloud(NamedTuple):
    points: Array  # (many, m). The first is the minimum.
    values: Array  # Q at each
    special: int  # how many of the first are minima, or lie on a fold or a bound

    def candidates(self, is_plausible: Callable[[Array], Array]) -> Array:
        """The indices of some points that could be the truth, with 0 for any that are lacking.

        After the special ones, each is the farthest from those before it, by the entries' ranks.
        """
        backend = backend_of(self.values)
        xp = backend.xp
        marked = is_plausible(self.values)
        order = xp.where(marked[: self.special], np.arange(self.special), np.inf)
        first, is_found = lowest(order, min(self.special, _MOST_SPECIAL))
        ranks = ((self.points[:, None] > self.points[None]) & marked[None, :, None]).sum(1)
        slots = np.arange(len(first) + _ORDINARY)

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen, slot = state
            distances = ((ranks[:, None] - ranks[chosen][None]) ** 2).sum(-1).min(1)
            return xp.where(slots == slot, (distances * marked).argmax(), chosen), slot + 1

        start = backend.pad(xp.where(is_found, first, 0), 0, _ORDINARY), xp.asarray(len(first))
        return backend.while_loop(lambda state: state[1] < len(slots), add, start)[0]


def lay_out(process: MomentProcess, minima: Array, scanned: int, with_rival: bool = False) -> Cloud:
    """Around some minima (few, m) of Q, the lowest first, and about so many points further off.

    The rival is the lowest of those that lies well away from the minimum. Where a valley is long,
    many draws have their minimum near it, so it can get points of its own.
    """
    xp = namespace(minima)
    estimate = minima[0]
    size = len(estimate)
    slopes, roots = _slopes_and_roots(process, minima)
    on_bounds = _on_bounds(process, estimate, slopes[0], roots[0])
    special = xp.concatenate([minima, _on_folds(process, estimate, slopes[0]), on_bounds])
    around = minima[:, None] + product(_offsets(len(minima), size), roots)
    parts = [special, around.reshape(-1, size)]
    if scanned := min(scanned, int(_MOST_ENTRIES / ((size + 1) * process.moments**2))):
        parts.append(scan := process.limits.clip(process.scan(scanned)))
        if with_rival and size > 1:  # one line is scanned densely
            is_far = (((scan - estimate) @ slopes[0]) ** 2).sum(-1) > _RIVAL_DISTANCE**2
            rival = scan[xp.where(is_far, finite_or_inf(process.values(scan)), np.inf).argmin()]
            _, root = _slopes_and_roots(process, rival[None])
            parts.append(rival[None] + product(_offsets(2, size)[:1], root)[0])

    points = process.limits.clip(xp.concatenate(parts))
    points = xp.where(xp.isfinite(points).all(1, keepdims=True), points, estimate[None])
    values = process.values(points)
    # A draw moves the whitened moments by about R at most, so it never comes near a higher point.
    highest = (xp.sqrt(finite_or_inf(values[0])) + _lengths(process.moments)[-1] + _REACH / 2) ** 2
    matters = values <= highest
    points = xp.where(matters[:, None], points, estimate[None])
    if is_traced(points):
        return Cloud(points, xp.where(matters, values, np.inf), len(special))
    matters[0] = True
    return Cloud(points[matters], values[matters], int(matters[: len(special)].sum()))


def _slopes_and_roots(process: MomentProcess, points: Array) -> tuple[Array, Array]:
    slopes = _Whitened.of(process.tangents(points, points[:1])).columns[:, :-1]
    return slopes, inverse_root(product(slopes, transpose(slopes)))


def _offsets(minima: int, size: int) -> Array:
    """(minima, points, m), in standard errors. They interleave, in case the minima are one."""
    if size == 1:
        offsets = np.linspace(-_REACH, _REACH, _POINTS_ON_A_LINE)[:, None]
    else:
        radii = (
            np.linspace(0.2, 1.3, _POINTS_IN_SPACE) * ChiSquared(size).critical_value(0.999) ** 0.5
        )
        offsets = radii[:, None] * even_directions(_POINTS_IN_SPACE, size)
    return offsets.reshape(-1, minima, size).swapaxes(0, 1)


def _on_bounds(process: MomentProcess, estimate: Array, slopes: Array, root: Array) -> Array:
    """About the lowest point in the nearest corner, and on each bound. NaN for an absent bound."""
    xp = namespace(estimate, slopes)
    bounds = process.bounds
    size = len(estimate)
    is_bounded = np.eye(size, dtype=bool)[np.flatnonzero(bounds.sides)]
    if not len(is_bounded):
        return xp.zeros((0, size))
    nearer = xp.where(estimate - bounds.lower < bounds.upper - estimate, bounds.lower, bounds.upper)
    distances = abs(nearer - estimate) / xp.sqrt(diagonal(product(transpose(root), root)))
    corners = [(nearer, (distances < reach)[None]) for reach in _CORNERS if size > 1]
    faces = [*corners, (bounds.lower, is_bounded), (bounds.upper, is_bounded)]

    is_held = xp.concatenate([held for _, held in faces])
    moves = xp.concatenate([xp.where(held, (at - estimate)[None], 0.0) for at, held in faces])
    curvature = regular(slopes @ slopes.T)[None]
    moved = estimate[None] + held_step(curvature, xp.zeros_like(moves), is_held, moves)
    return xp.where(is_held, xp.concatenate([at[None] + 0.0 * held for at, held in faces]), moved)


def _on_folds(process: MomentProcess, estimate: Array, slopes: Array) -> Array:
    """With the parameters near zero set to it, where a variance written as sd² has its bound."""
    xp = namespace(estimate, slopes)
    if not process.may_fold or len(estimate) == 1:  # one line is scanned densely
        return xp.zeros((0, len(estimate)))
    distances = abs(estimate) * xp.sqrt((slopes**2).sum(-1)) / 2  # in errors of the square
    return xp.stack([xp.where(distances < reach, 0.0, estimate) for reach in _CORNERS])


# The draws


class _Whitened(NamedTuple):
    """At each point: D, the slopes less what the moments explain of them, and then the moments."""

    root: Array  # (points, d, d), of V⁻¹
    columns: Array  # (points, m + 1, d)
    cross: Array  # (anchors, points, m + 1, d, d): their covariance with each anchor's moments
    damping: Array  # (points, m, m): the expected D D' of slopes that are all noise

    @classmethod
    def of(cls, tangents: Tangents) -> _Whitened:
        total, own, spread, cross = tangents
        xp = namespace(total)
        root = inverse_root(own[:, -1])
        explained = root[:, None] @ own[:, :-1] @ transpose(root)[:, None]
        flat = explained.reshape(*explained.shape[:2], -1)

        def unexplained(sums: Array) -> Array:
            whitened = root[:, None] @ sums.reshape(*total.shape, -1)
            slopes = whitened[:, :-1] - explained @ whitened[:, -1:]
            return xp.concatenate([slopes, whitened[:, -1:]], 1).reshape(sums.shape)

        by_anchor = xp.moveaxis(unexplained(cross), 3, 0)
        return cls(root, unexplained(total), by_anchor, spread - product(flat, transpose(flat)))


class Table(NamedTuple):
    """The root of a statistic along each direction, which is zero at the origin."""

    roots: Array  # (..., directions, lengths)
    lengths: np.ndarray
    weights: np.ndarray  # (directions,)
    added: Array  # (...,): what each candidate adds to the sample's own statistic

    def reaching(self, statistic: Array) -> Array:
        """The R² (..., directions) at which the statistic first gets so high."""
        xp = namespace(self.roots, statistic)
        target = xp.sqrt(xp.maximum(statistic, 0.0) + self.added)[..., None]
        roots = backend_of(self.roots).pad(self.roots, 1, 0)
        lengths = xp.asarray(np.append(0.0, self.lengths))
        # Past the table, the last stretch goes on.
        stretches = np.arange(len(self.lengths))
        after = xp.where(self.roots >= target[..., None], stretches, stretches[-1]).min(-1) + 1
        low, high = (
            xp.take_along_axis(roots, k[..., None], -1)[..., 0] for k in (after - 1, after)
        )
        share = xp.where(high > low, (target - low) / (high - low), _NEVER)
        length = lengths[after - 1] + share * (lengths[after] - lengths[after - 1])
        return xp.where(target > 0, xp.maximum(length, target), 0.0) ** 2


class Redraws:
    """What Q becomes at the points when the moments at a candidate are drawn anew.

    The first `under_null` points satisfy the null, and only their `nuisance` entries may move. If
    there are more, the statistic is the minimum over those less the minimum over everything, plus
    a penalty for a candidate that fits far worse than the former. So one that is barely plausible
    seldom sets the p-value. Each draw has the penalty too, which keeps the test valid.
    """

    def __init__(
        self,
        process: MomentProcess,
        points: Array,
        candidates: Array,
        under_null: int,
        nuisance: Indices,
    ) -> None:
        entries = points.size * process.moments**2 * len(candidates)
        self._has_all = entries <= _MOST_WITH_ALL
        tangents = process.tangents(points, points[candidates if self._has_all else candidates[:1]])
        self._whitened = _Whitened.of(tangents)
        self._room = process.room(points, tangents, self._whitened.root)
        self._process = process
        self._points = points
        self._candidates = candidates
        self._under_null = under_null
        self._nuisance = nuisance
        self._metrics = {len(points): self._metric(len(points), np.arange(points.shape[1]))}
        self._metrics[under_null] = self._metric(under_null, nuisance)

    def table(self, chosen: Array, count: int, df: int) -> Table:
        """For the candidates with these numbers, along so many directions."""
        moments = self._process.moments
        directions, weights = _stratified(count, moments, len(self._nuisance), df)
        lengths = _lengths(moments)

        def roots(one: Array) -> Array:
            statistics = self._statistics(one[0], directions, lengths)
            return namespace(statistics).sqrt(statistics.clip(0))[None]

        values = (self._whitened.columns[:, -1] ** 2).sum(-1)
        added = self._penalty(values[self._candidates[chosen]] - values[0])
        return Table(backend_of(values).in_batches(roots, chosen, 1), lengths, weights, added)

    def _penalty(self, rises: Array) -> Array:
        xp = namespace(rises)
        if len(self._points) == self._under_null or not len(self._nuisance):
            return xp.zeros_like(rises)
        usual = ChiSquared(len(self._nuisance)).critical_value(_RISE_LEVEL)
        return _RISE_SHARE * xp.maximum(rises - usual, 0.0)

    def _statistics(self, number: Array, directions: Array, lengths: Array) -> Array:
        """(directions, lengths)."""
        root, observed, cross, _ = self._whitened
        xp = namespace(root)
        points, k, d = observed.shape
        own = self._candidates[number]
        if not self._has_all:
            cross = _Whitened.of(
                self._process.tangents(self._points, self._points[own][None])
            ).cross
        # The columns are rest + loading ξ*, in axes that start with the candidate's D.
        everything = np.arange(k - 1)
        slopes = observed[own][np.append(self._nuisance, np.setdiff1d(everything, self._nuisance))]
        axes = xp.linalg.qr(xp.nan_to_num(slopes.T), mode="complete")[0]
        loading = cross[number * self._has_all].reshape(-1, d) @ (root[own].T @ axes)
        rest = observed - (loading @ (observed[own, -1] @ axes)).reshape(observed.shape)
        loading = loading.reshape(points, k * d, d)

        draws = (directions[:, None] * lengths[None, :, None]).reshape(-1, d)

        def least(count: int, moving: Indices) -> Array:
            """Over the first so many points, and then by a step in some of their entries."""
            metric = self._metrics[count]
            values = _along(metric, rest[:count, -1], loading[:count, -d:], directions, lengths)
            best = values.argmin(1)
            columns = rest[best] + apply(loading[best], draws).reshape(-1, k, d)
            return (columns[:, -1] ** 2).sum(-1) - self._gain(best, columns, moving)

        statistics = least(self._under_null, self._nuisance)
        if points > self._under_null:
            penalty = self._penalty((draws**2).sum(-1) - statistics)
            statistics = statistics - least(points, everything) + penalty
        return statistics.reshape(len(directions), -1)

    def _metric(self, count: int, moving: Indices) -> Array:
        """(count, d, d): Q less most of what a step will gain, by which the best point is chosen.

        So a point wins by being near in the directions that a step cannot be trusted to cover.
        """
        _, columns, _, damping = self._whitened
        xp = namespace(columns)
        identity = np.eye(self._process.moments)[None]
        if len(moving) <= _COVERED:
            return xp.broadcast_to(identity, (count, *identity.shape[1:]))
        slopes = columns[:count, moving]
        curvature = slopes @ transpose(slopes) + _DISTRUST * damping[:count, moving][:, :, moving]
        if self._room is not None:
            lower, upper = (side[:count, moving] for side in self._room)
            stiffness = _REACH / xp.maximum(xp.minimum(-lower, upper), _NO_ROOM) ** 2
            curvature = curvature + stiffness[..., None] * np.eye(len(moving))[None]
        basis = xp.nan_to_num(inverse_root(regular(curvature)) @ slopes, posinf=0, neginf=0)
        return identity - _CREDIT * transpose(basis) @ basis

    def _gain(self, best: Array, columns: Array, moving: Indices) -> Array | float:
        """What one Gauss-Newton step predicts, for draws (batch, m + 1, d) at their best points."""
        if not len(moving):
            return 0.0
        xp = namespace(columns)
        slopes = columns[:, moving]
        share = _DAMPING_ON_A_LINE if self._points.shape[1] == 1 else _DAMPING_IN_SPACE
        damping = share * self._whitened.damping[:, moving][:, :, moving]
        curvature = regular(product(slopes, transpose(slopes)) + damping[best])
        gradient = apply(slopes, columns[:, -1])
        if self._room is None:
            return xp.nan_to_num(quadratic_form(curvature, gradient), posinf=0.0)
        lower, upper = (side[:, moving][best] for side in self._room)
        step = step_within(curvature, gradient, lower, upper)
        gain = -((2 * gradient + apply(curvature, step)) * step).sum(-1)
        return xp.where(gain > 0, gain, 0.0)


def _along(metric: Array, rest: Array, loading: Array, directions: Array, lengths: Array) -> Array:
    """The squared length (directions × lengths, points) of each point's rest + loading ξ*."""
    xp = namespace(rest)
    is_known = xp.isfinite(rest).all(1)
    weighted = metric @ loading
    square = (transpose(loading) @ weighted).reshape(len(rest), -1)
    constant = xp.where(is_known, (rest * apply(metric, rest)).sum(-1), _UNKNOWN)
    terms = [
        xp.broadcast_to(constant, (len(directions), len(rest))),
        directions @ xp.where(is_known[:, None], 2 * (rest[:, None] @ weighted)[:, 0], 0.0).T,
        outer(directions).reshape(len(directions), -1) @ xp.where(is_known[:, None], square, 0.0).T,
    ]
    return product(np.vander(lengths, 3, True)[None], xp.stack(terms, 1)).reshape(-1, len(rest))


def _lengths(moments: int) -> np.ndarray:
    return np.sqrt(ChiSquared(moments).statistic_at(_TAILS))


@lru_cache
def _stratified(count: int, size: int, first: int, df: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions (count, size) with weights, by their share in `df` coordinates from `first`.

    The strata crowd towards a share of one, where the statistic is large. Each has four
    directions, whose signs cancel the odd terms.
    """
    if df == size:
        return even_directions(count, size), np.full(count, 1 / count)
    strata = count // 4
    middles = (np.arange(strata) + 0.5) / strata
    shares = NUMPY.special.betaincinv(df / 2, (size - df) / 2, 1 - middles**2)[:, None]
    inside = np.sqrt(shares) * _frames(strata, df)
    outside = np.sqrt(1 - shares) * _frames(strata, size - df)
    halves = [np.hstack([outside[:, :first], own, outside[:, first:]]) for own in (inside, -inside)]
    return np.vstack([*halves, *np.negative(halves)]), np.tile(middles / middles.sum() / 4, 4)


def _frames(count: int, size: int) -> np.ndarray:
    """Unit vectors (count, size), of which each run of `size` is an orthonormal basis."""
    normal = np.random.RandomState(size).standard_normal((-(-count // size), size, size))
    return np.linalg.qr(normal)[0].reshape(-1, size)[:count]
