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

With several weak parameters, so few directions and candidates leave an error of about 0.01 in a
p-value. That error should move slowly with the null, or a set breaks into slivers. So the
candidates and the directions follow fixed patterns, and every candidate gets the same draws.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias

import jax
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
from jaxgmm.core.backend.arrays import TINY
from jaxgmm.core.backend.linalg import apply, inverse_root, product, rescaled
from jaxgmm.core.criteria.interface import Covariances, MomentProcess, Tangents
from jaxgmm.core.distributions import ChiSquared
from jaxgmm.core.solvers.quadratic import gain_of, held_step, regular, step_within
from jaxgmm.core.solvers.scans import even_directions, lowest
from jaxgmm.core.solvers.solution import finite_or_inf

_MOST_SPECIAL = 8  # candidates at a minimum, on a fold or on a bound
_ORDINARY = 8  # candidates among the other plausible points
# Around a minimum, in standard errors. A true value is within about 3.5 of them, and a draw's
# minimum as far again from that.
_REACH = 7.0
_POINTS_ON_A_LINE = 24
_POINTS_IN_SPACE = 48
_GOLDEN = (5**0.5 - 1) / 2
_RIVAL_DISTANCE = 4.0  # in standard errors
_CORNERS = (3.3, 1.5)  # standard errors, within which bounds are also tried all at once
_MOST_IN_A_SCAN = 1e7  # in the covariances of a scan's points with one candidate
_MOST_IN_A_PASS = 4e7  # and in those of all points with the candidates that share a pass

_LEAST_TAIL = 1e-4  # of R, that a cloud must allow for
_DENSE_DIMENSIONS = 2  # parameters, in which the points lie so densely that the lowest is the best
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
_UNLIKELY = 0.3  # of that rise past its median, by which a point's prospects fall
_NO_ROOM = 1e-100
_NEVER = 1e6  # stretches of the table, after which a statistic that does not rise counts as reached
_UNKNOWN = 1e30  # stands in for a Q that cannot be computed


# The points


class Cloud(NamedTuple):
    points: Array  # (many, m). The first is the minimum.
    values: Array  # Q at each
    special: int  # how many of the first are minima or the rival, or lie on a fold or a bound

    def candidates(self, is_plausible: Callable[[Array], Array], prospects: Array) -> Array:
        """The indices of some points that could be the truth, with 0 for any that are lacking.

        On a line, quantiles of the plausible points follow the special ones. Elsewhere half are
        the first of the rest, and half those with the best prospects of a large p-value.
        """
        xp = namespace(self.values)
        count, size = self.points.shape
        marked = is_plausible(self.values)
        indices = np.arange(count)
        is_special = indices < self.special
        order = xp.where(marked & is_special, indices, np.inf)
        special, is_found = lowest(order, min(self.special, _MOST_SPECIAL))
        if size == 1:
            ranks = xp.round(np.linspace(0, 1, _ORDINARY) * (marked.sum() - 1)).astype(int)
            ordinary = xp.argsort(xp.where(marked, self.points[:, 0], np.inf))[ranks]
        else:
            others = marked & ~is_special
            is_first = xp.cumsum(others) <= _ORDINARY // 2
            order = xp.where(is_first, -np.inf, -prospects)
            best, is_there = lowest(xp.where(others, order, np.inf), _ORDINARY)
            ordinary = xp.where(is_there, best, 0)
        return xp.concatenate([xp.where(is_found, special, 0), ordinary])


def lay_out(process: MomentProcess, minima: Array, scanned: int, with_rival: bool = False) -> Cloud:
    """Around some minima (few, m) of Q, the lowest first, and about so many points further off.

    The rival is the lowest of those that lies well away from the minimum. Where a valley is long,
    many draws have their minimum near it, so `with_rival` gives it points of its own.
    """
    xp = namespace(minima)
    estimate = minima[0]
    size = len(estimate)
    slopes, roots = _slopes_and_roots(process, minima)
    folds = _on_folds(process, estimate, slopes[0])
    special = [minima, folds, _on_bounds(process, estimate, slopes[0], roots[0])]
    parts = [(minima[:, None] + product(_offsets(len(minima), size), roots)).reshape(-1, size)]
    if scanned := min(scanned, int(_MOST_IN_A_SCAN / ((size + 1) * process.moments**2))):
        scan = process.limits.clip(process.scan(scanned))
        parts = [_alternating(parts[0], scan)]
        if size > 1:  # one line is scanned densely
            is_far = (((scan - estimate[None]) @ slopes[0]) ** 2).sum(-1) > _RIVAL_DISTANCE**2
            rival = scan[xp.where(is_far, finite_or_inf(process.values(scan)), np.inf).argmin()]
            special.insert(1, rival[None])
            if with_rival:
                _, root = _slopes_and_roots(process, rival[None])
                parts.append(rival[None] + product(_offsets(2, size)[:1], root)[0])

    count = sum(map(len, special))
    points = process.limits.clip(xp.concatenate(special + parts))
    points = xp.where(xp.isfinite(points).all(1, keepdims=True), points, estimate[None])
    values = process.values(points)
    # A draw moves the whitened moments by about R at most, so it never comes near a higher point.
    longest = ChiSquared(process.moments).critical_value(1 - _LEAST_TAIL) ** 0.5
    matters = values <= (xp.sqrt(finite_or_inf(values[0])) + longest + _REACH / 2) ** 2
    points = xp.where(matters[:, None], points, estimate[None])
    if is_traced(points):
        return Cloud(points, xp.where(matters, values, np.inf), count)
    matters[0] = True
    return Cloud(points[matters], values[matters], int(matters[:count].sum()))


def _alternating(near: Array, far: Array) -> Array:
    """In an order of which any first few are spread out. The near points come by their radius."""
    places = np.argsort(np.argsort((0.5 + _GOLDEN * np.arange(len(near))) % 1))
    order = np.argsort(np.append(places, np.arange(len(far))), kind="stable")
    return namespace(near, far).concatenate([near, far])[order]


def _slopes_and_roots(process: MomentProcess, points: Array) -> tuple[Array, Array]:
    tangents, _ = process.tangents(points)
    slopes = _Whitener.of(tangents)(tangents.total)[:, :-1]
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
    curvature = regular((slopes @ slopes.T)[..., None])
    moved = estimate[None] + held_step(curvature, xp.zeros_like(moves.T), is_held.T, moves.T).T
    return xp.where(is_held, xp.concatenate([at[None] + 0.0 * held for at, held in faces]), moved)


def _on_folds(process: MomentProcess, estimate: Array, slopes: Array) -> Array:
    """With the parameters near zero set to it, where a variance written as sd² has its bound."""
    xp = namespace(estimate, slopes)
    if not process.may_fold or len(estimate) == 1:  # one line is scanned densely
        return xp.zeros((0, len(estimate)))
    distances = abs(estimate) * xp.sqrt((slopes**2).sum(-1)) / 2  # in errors of the square
    return xp.stack([xp.where(distances < reach, 0.0, estimate) for reach in _CORNERS])


# The draws


class _Whitener(NamedTuple):
    """At each point, it whitens the moments, and takes what they explain out of the slopes."""

    root: Array  # (points, d, d), of V⁻¹
    explained: Array  # (points, m + 1, d, d): each whitened slope's covariance with them, and zero

    @classmethod
    def of(cls, tangents: Tangents) -> _Whitener:
        root = inverse_root(tangents.own[:, -1])
        explained = root[:, None] @ tangents.own @ transpose(root)[:, None]
        is_slope = np.arange(explained.shape[1]) < explained.shape[1] - 1
        return cls(root, namespace(root).where(is_slope[None, :, None, None], explained, 0.0))

    def __call__(self, sums: Array) -> Array:
        """For the tangents' sums (points, m + 1, d), or their covariances with anything."""
        points, k, d = sums.shape[:3]
        whitened = product(self.root[:, None], sums.reshape(points, k, d, -1))
        explained = product(self.explained.reshape(points, k * d, d), whitened[:, -1])
        whitened -= explained.reshape(whitened.shape)
        return whitened.reshape(sums.shape)


class WhitenedCloud(NamedTuple):
    """Some points, with all about them that no draw changes."""

    points: Array
    whitener: _Whitener
    columns: Array  # (points, m + 1, d): D, the whitened slopes, and then the moments
    damping: Array  # (points, m, m): the expected D D' of slopes that are all noise
    room: tuple[Array, Array] | None  # as in `MomentProcess`
    covariances: list[Covariances]  # of the tangents, for one run of the points after another

    @classmethod
    def of(cls, process: MomentProcess, points: Array) -> WhitenedCloud:
        tangents, covariances = process.tangents(points)
        whitener = _Whitener.of(tangents)
        explained = whitener.explained[:, :-1].reshape(*tangents.spread.shape[:2], -1)
        return cls(
            points,
            whitener,
            whitener(tangents.total),
            _semidefinite(tangents.spread - product(explained, transpose(explained))),
            process.room(points, tangents, whitener.root),
            [covariances],
        )

    def joined(self, other: WhitenedCloud) -> WhitenedCloud:
        xp = namespace(self.columns, other.columns)
        arrays = jax.tree.map(lambda *parts: xp.concatenate(parts), self[:-1], other[:-1])
        return WhitenedCloud._make([*arrays, self.covariances + other.covariances])

    def noise(self, moving: Indices) -> Array:
        """(points,): how many of these parameters' slopes are noise, from 0 to all of them."""
        slopes = self.columns[:, moving]
        damping = self.damping[:, moving][:, :, moving]
        root = inverse_root(regular((product(slopes, transpose(slopes)) + damping).T).T)
        return (product(root, damping) * root).sum((1, 2))


def _semidefinite(matrices: Array) -> Array:
    """With each eigenvalue's sign dropped.

    Near infinity, the step towards the point itself has no effect, and rounding can make its
    damping negative. That point would then promise every draw a gain of more than its Q.
    """
    xp = namespace(matrices)
    known = xp.nan_to_num(matrices, posinf=0.0, neginf=0.0)
    sizes = xp.where(diagonal(known) == 0, 1.0, xp.sqrt(xp.abs(diagonal(known))))
    values, vectors = xp.linalg.eigh(rescaled(known, 1 / sizes))
    return rescaled(product(vectors * abs(values)[:, None], transpose(vectors)), sizes)


class DrawGrid(NamedTuple):
    """Those of a table, for each candidate."""

    directions: int
    tails: tuple[float, ...]  # the chances that R passes each length that is tried


class StatisticTable(NamedTuple):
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


# Some points' metric, and the entries in which they may move -> each draw's least Q among them
Minimum: TypeAlias = Callable[[Array, Indices], Array]


class Redraws:
    """What AR's statistic becomes when the moments at a candidate are drawn anew.

    It is the least Q over the points `under_null`, which may move only in their `nuisance` entries.
    """

    def __init__(self, under_null: WhitenedCloud, nuisance: Indices) -> None:
        self._cloud = under_null  # of all the points, with those under the null first
        self._nuisance = nuisance
        self._everything = np.arange(under_null.points.shape[1])
        self._null_metric = self._metric(under_null, nuisance)

    def prospects(self) -> Array:
        """How well each point under the null would serve as a candidate."""
        return namespace(self._null_metric).zeros(len(self._null_metric))

    def _statistics(self, minimum: Minimum, draws: np.ndarray) -> Array:
        return minimum(self._null_metric, self._nuisance)

    def _added(self, candidates: Array) -> Array:
        """To the sample's own statistic."""
        return namespace(candidates).zeros(len(candidates))

    def table(self, candidates: Array, grid: DrawGrid, df: int) -> StatisticTable:
        """For some of the points under the null."""
        cloud = self._cloud
        backend = backend_of(cloud.columns)
        xp = backend.xp
        points, k, d = cloud.columns.shape
        directions, weights = _stratified(grid.directions, d, len(self._nuisance), df)
        lengths = np.sqrt(ChiSquared(d).statistic_at(np.array(grid.tails)))
        draws = (directions[:, None] * lengths[None, :, None]).reshape(-1, d)
        monomials = _monomials(draws)

        def in_one_pass(some: Array) -> Array:
            runs = [covariances(cloud.points[some]) for covariances in cloud.covariances]

            def of_one(numbers: Array) -> Array:
                cross = xp.concatenate([run[:, :, :, numbers[0]] for run in runs])
                rest, loading = self._split(some[numbers[0]], cross)
                minimum = partial(self._minimum, rest, loading, draws, monomials)
                return self._statistics(minimum, draws)[None]

            return backend.in_batches(of_one, xp.arange(len(some)), 1)

        together = max(int(_MOST_IN_A_PASS / (points * k * d * d)), 1)
        statistics = backend.in_batches(in_one_pass, candidates, together)
        roots = xp.sqrt(statistics.clip(0)).reshape(len(candidates), len(directions), -1)
        return StatisticTable(roots, lengths, weights, self._added(candidates))

    def _minimum(
        self,
        rest: Array,
        loading: Array,
        draws: np.ndarray,
        monomials: np.ndarray,
        metric: Array,
        moving: Indices,
    ) -> Array:
        """Over the first points, which have this metric, and then by a step in some entries."""
        _, k, d = rest.shape
        count = len(metric)
        coefficients = _coefficients(metric, rest[:count, -1], loading[:count, -d:])
        best = (monomials @ coefficients.T).argmin(1)
        columns = rest[best] + apply(loading[best], draws).reshape(-1, k, d)
        return (columns[:, -1] ** 2).sum(-1) - self._gain(best, columns, moving)

    def _split(self, candidate: Array, cross: Array) -> tuple[Array, Array]:
        """The columns as rest + loading ξ*, in axes that start with the candidate's D."""
        observed = self._cloud.columns
        points, k, d = observed.shape
        order = np.append(self._nuisance, np.setdiff1d(self._everything, self._nuisance))
        axes = _axes_along(observed[candidate][order])
        whitener = self._cloud.whitener
        loading = whitener(cross).reshape(-1, d) @ (whitener.root[candidate].T @ axes)
        rest = observed - (loading @ (observed[candidate, -1] @ axes)).reshape(observed.shape)
        return rest, loading.reshape(points, k * d, d)

    @staticmethod
    def _metric(cloud: WhitenedCloud, moving: Indices) -> Array:
        """(points, d, d): Q less most of what a step will gain, by which the best point is chosen.

        So a point wins by being near in the directions that a step cannot be trusted to cover.
        """
        xp = namespace(cloud.columns)
        identity = np.eye(cloud.columns.shape[-1])[None]
        if len(moving) <= _DENSE_DIMENSIONS:
            return xp.broadcast_to(identity, cloud.whitener.root.shape)
        slopes = cloud.columns[:, moving]
        curvature = slopes @ transpose(slopes) + _DISTRUST * cloud.damping[:, moving][:, :, moving]
        if cloud.room is not None:
            lower, upper = (side[:, moving] for side in cloud.room)
            stiffness = _REACH / xp.maximum(xp.minimum(-lower, upper), _NO_ROOM) ** 2
            curvature = curvature + stiffness[..., None] * np.eye(len(moving))[None]
        basis = xp.nan_to_num(inverse_root(regular(curvature.T).T) @ slopes, posinf=0, neginf=0)
        return identity - _CREDIT * transpose(basis) @ basis

    def _gain(self, best: Array, columns: Array, moving: Indices) -> Array | float:
        """What one Gauss-Newton step predicts, for draws (batch, m + 1, d) at their best points."""
        if not len(moving):
            return 0.0
        xp = namespace(columns)
        used = _batch_last(columns[:, np.append(moving, -1)])
        gram = xp.einsum("idb,jdb->ijb", used[:-1], used)
        share = _DAMPING_ON_A_LINE if len(self._everything) == 1 else _DAMPING_IN_SPACE
        damping = _batch_last(self._cloud.damping[:, moving][:, :, moving])
        curvature = regular(gram[:, :-1] + share * xp.take(damping, best, -1))
        gradient = gram[:, -1]
        if self._cloud.room is None:
            step = held_step(curvature, gradient, xp.zeros(gradient.shape, bool), gradient)
        else:
            room = (xp.take(side[:, moving].T, best, -1) for side in self._cloud.room)
            step = step_within(curvature, gradient, *room)
        return gain_of(curvature, gradient, step)


class DifferenceRedraws(Redraws):
    """The same for QLR, which subtracts the least Q over all points, with the `free` ones.

    It adds a penalty for a candidate that fits far worse than the null's minimum. So one that is
    barely plausible seldom sets the p-value. Each draw has the penalty too, which keeps the test
    valid.
    """

    def __init__(self, under_null: WhitenedCloud, nuisance: Indices, free: WhitenedCloud) -> None:
        super().__init__(under_null, nuisance)
        self._under_null = under_null
        self._cloud = under_null.joined(free)
        self._free_metric = self._metric(self._cloud, self._everything)
        values = (under_null.columns[:, -1] ** 2).sum(-1)
        self._rises = values - values[0]

    def prospects(self) -> Array:
        """A parameter whose slopes are noise lets a draw's minimum fall by about the spare moments.

        That raises the p-value. But a point that fits worse than most truths do is seldom one.
        """
        if len(self._nuisance) < 2:  # a line needs no such guess
            return super().prospects()
        cloud = self._under_null
        xp = namespace(cloud.columns)
        spare = cloud.columns.shape[-1] - len(self._everything)
        fall = spare * (cloud.noise(self._everything) - cloud.noise(self._nuisance))
        median = ChiSquared(len(self._nuisance)).critical_value(0.5)
        return xp.nan_to_num(fall - _UNLIKELY * xp.maximum(self._rises - median, 0.0))

    def _statistics(self, minimum: Minimum, draws: np.ndarray) -> Array:
        under_null = super()._statistics(minimum, draws)
        penalty = self._penalty((draws**2).sum(-1) - under_null)
        return under_null - minimum(self._free_metric, self._everything) + penalty

    def _added(self, candidates: Array) -> Array:
        return self._penalty(self._rises[candidates])

    def _penalty(self, rises: Array) -> Array:
        xp = namespace(rises)
        if not len(self._nuisance):
            return xp.zeros_like(rises)
        usual = ChiSquared(len(self._nuisance)).critical_value(_RISE_LEVEL)
        return _RISE_SHARE * xp.maximum(rises - usual, 0.0)


def _batch_last(array: Array) -> Array:
    return array.transpose(1, 2, 0).copy()


def _monomials(draws: np.ndarray) -> np.ndarray:
    """Up to the second degree, each counted as often as it occurs in a quadratic form."""
    with_one = np.column_stack([np.ones(len(draws)), draws])
    rows, columns = np.triu_indices(with_one.shape[1])
    return with_one[:, rows] * with_one[:, columns] * np.where(rows == columns, 1, 2)


def _coefficients(metric: Array, rest: Array, loading: Array) -> Array:
    """(points, monomials), of the squared length of each point's rest + loading ξ*."""
    xp = namespace(rest)
    both = xp.concatenate([rest[..., None], loading], -1)
    rows, columns = np.triu_indices(both.shape[-1])
    terms = product(product(transpose(both), metric), both)[:, rows, columns]
    return xp.where(xp.isfinite(rest).all(1, keepdims=True), terms, _UNKNOWN * (columns == 0)[None])


def _axes_along(rows: Array) -> Array:
    """Orthonormal columns (d, d), of which the first span some rows (m, d) in turn.

    They are those of a QR factorisation, but that picks each reflection's sign by the data, which
    would make the draws jump from one null to the next.
    """
    xp = namespace(rows)
    identity = np.eye(rows.shape[1])
    axes = xp.asarray(identity)
    for k, row in enumerate(xp.nan_to_num(rows)):
        rest = row @ axes * (np.arange(len(identity)) >= k)
        normal = rest + xp.linalg.norm(rest) * identity[k]
        axes = axes - 2 * xp.outer(axes @ normal, normal) / xp.maximum(normal @ normal, TINY)
    return axes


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
