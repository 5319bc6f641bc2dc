"""What estimators, tests and sets may ask of a criterion.

A `Criterion` evaluates Q and minimises it, each in the way that suits its form. It also hands out
three views: its moments by row, an `Axis` along which to search for a set, and a
`MomentProcess`, the moments as a function of some free parameters. There, a *point* is a value of
those, and an *anchor* is a point whose moments the others' are compared with.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np

from jaxgmm.core.backend import (
    Array,
    Indices,
    backend_of,
    cached_property,
    diagonal,
    namespace,
    transpose,
    with_entries,
)
from jaxgmm.core.backend.arrays import outer
from jaxgmm.core.backend.linalg import apply, inverse_root, pseudo_inverse
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.flips import MomentRows
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.reduction import AffineForm, Reduction
from jaxgmm.core.distributions import References
from jaxgmm.core.errors import ON_EDGE, InputError
from jaxgmm.core.solvers.climbs import BarrierClimb, Climb
from jaxgmm.core.solvers.newton import EXACT, WarmStart, newton
from jaxgmm.core.solvers.roots import Curve, Intervals, Samples, refine
from jaxgmm.core.solvers.solution import Bounds, Derivatives, Precision, Solution, on_edge

# Under a fixed weight the full Gauss-Newton step is tried first. The moments may be so correlated
# that a damped one would move every parameter to do the work of a single one.
_BOLD = 100.0
_FINEST = 1e-15  # the resolution of an axis's coordinate itself

# Points (batch, p) and the numbers of their starts -> values (batch, k), and slopes (batch, k, p)
Penalty: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
# Anchors (few, m) -> the covariances (points, m + 1, d, few, d) of some tangents with their moments
Covariances: TypeAlias = Callable[[Array], Array]


class Tangents(NamedTuple):
    """The moments' m derivatives and then the moments, at some points."""

    total: Array  # (points, m + 1, d)
    own: Array  # (points, m + 1, d, d): their covariance with the moments at the point
    spread: Array  # (points, m, m): tr(V⁻¹ V_jl), for the covariance of two derivatives


class MomentProcess(ABC):
    may_fold: ClassVar[bool] = False  # whether the moments can turn back, as a square does at zero

    def __init__(self, moments: int, bounds: Bounds, limits: Bounds) -> None:
        self.moments = moments
        self.bounds = bounds  # the user's
        self.limits = limits  # of a search

    @abstractmethod
    def scan(self, count: int) -> Array:
        """About so many points (count, m) over the range of a search, the more where Q is low.

        Those that move smoothly with the other parameters come first.
        """

    @abstractmethod
    def values(self, points: Array) -> Array:
        """Q, or NaN where it is not known."""

    @abstractmethod
    def tangents(self, points: Array) -> tuple[Tangents, Covariances]: ...

    def room(self, points: Array, tangents: Tangents, root: Array) -> tuple[Array, Array] | None:
        """The least and the largest steps (points, m) along the tangents, if there are limits."""
        return self._to_limits(points) if any(self.limits.sides) else None

    def _to_limits(self, points: Array) -> tuple[Array, Array]:
        lower = self.limits.lower[None] - points
        upper = self.limits.upper[None] - points
        return lower.clip(max=0), upper.clip(min=0)


class Reach(Enum):
    """How far a criterion's search over some parameters goes."""

    PROVED = auto()  # all their values, and on known arrays the minimum is proved global
    EVERYWHERE = auto()  # all their values, by a scan of directions
    SLOWLY_EVERYWHERE = auto()  # the same, with so many moments that each scan is costly
    BOX = auto()  # a box, by a scan that is costly

    @property
    def is_costly(self) -> bool:
        return self in (Reach.SLOWLY_EVERYWHERE, Reach.BOX)


class EarlierSteps(Protocol):
    """What an `Estimation` tells a search. Each is computed only if it is read."""

    @property
    def first_root(self) -> Array: ...

    @property
    def second(self) -> Solution: ...

    @property
    def box(self) -> Bounds: ...

    @property
    def anchor(self) -> Array: ...


class NoRows(MomentRows):
    """For a criterion that has only the moments' sums."""

    def scores(self, theta: Array) -> Array:
        raise InputError(
            "This needs the moments row by row, and the model has only their sums. Use a test "
            "with a tabulated or a conditional critical value."
        )

    slopes = scores


class GroupedMoments(NamedTuple):
    """Sums over each of G rows, clusters or blocks."""

    moments: Array  # (d, G)
    jacobian: Array  # (p, d, G)
    sizes: Array  # (G,): the rows in each, with their weights


class Axis(ABC):
    """A coordinate u for one parameter, in which a set's search is even and has finite ends."""

    limits: tuple[Any, Any]  # of the parameter; they may be infinite
    scale: Any  # the parameter's typical change for a unit of u

    # As shares of `unit`, where Q is a staircase.
    finest: ClassVar[float] = 0.0  # no end can be placed more finely
    narrowest_gap: ClassVar[float] = 0.0  # between a set's pieces; a narrower one is joined

    @abstractmethod
    def value(self, u: Array) -> Array: ...

    @abstractmethod
    def coordinate(self, value: Array) -> Array: ...

    @abstractmethod
    def stretch(self, u: Array) -> Array | float:
        """The derivative of `value`."""

    @abstractmethod
    def scan(self, estimate: Array, error: Array) -> Array:
        """The coordinates at which a search starts, among which may be NaN."""

    @cached_property
    def ends(self) -> Array:
        return self.coordinate(namespace(*self.limits).stack(self.limits))

    def unit(self, error: Array) -> Array:
        """The smaller of the axis and the standard error, as a change in the coordinate."""
        xp = namespace(error)
        first, last = self.ends
        return xp.minimum(last - first, xp.where(error > 0, error / self.scale, 1.0))

    def root_finder(
        self, unit: float, cutoff: float, resolution: float, budget: int
    ) -> Callable[[Curve, Array], Samples]:
        """It samples a curve from some first points, until its zeros are placed so finely."""
        return partial(refine, resolution=max(resolution * unit, _FINEST), budget=budget)

    def is_far(self, u: Array) -> Array:
        """Whether a coordinate is beyond the ends of the shortest axis."""
        return namespace(u).zeros(u.shape, bool)

    def exact_arcs(self, cutoff: float) -> Intervals | None:
        """The ranges of u where the profile is at most `cutoff`, if a formula gives them."""
        return None

    def shortened(self) -> "Axis | None":
        """One that stops further from infinity, for when Q cannot be computed at the ends."""
        return None


class Criterion(ABC):
    """Q(θ) = S(θ)' V(θ)⁻¹ S(θ), where S is the moments' sum and V its variance.

    A `root` is a matrix R that replaces V⁻¹ by the fixed weight R'R. None means Q itself.
    """

    has_exact_hessian = True  # if not, it lacks the moments' own curvature
    climb: ClassVar[type[Climb]] = BarrierClimb  # to the ends of a function's set
    # Parameters. Beyond them, L-BFGS needs fewer passes over the rows than a search in a box does.
    most_for_own_search: ClassVar[float] = 100

    def __init__(
        self, rows: MomentRows, long_run: LongRun, moments: int, start: Array, bounds: Bounds
    ) -> None:
        self.rows = rows
        self.long_run = long_run
        self.moments = moments
        self.start = start
        self.bounds = bounds
        self.size = len(start)
        self.everything = np.arange(self.size)

    # Evaluation, at one θ (p,) or at a batch of them (batch, p)

    @abstractmethod
    def linearized(self, theta: Array) -> Linearization: ...

    @abstractmethod
    def values(self, thetas: Array) -> Array:
        """Q, or NaN where V is not positive definite."""

    @abstractmethod
    def derivatives(self, thetas: Array, root: Array | None = None) -> Derivatives: ...

    def profile_slopes(self, minima: Array, index: int, box: Bounds) -> Array:
        """Q's along the profile paths of one parameter, which holds even at rough minima."""
        _, gradient, hessian = self.derivatives(minima)
        tested = np.array([index])
        tangents = path_tangents(hessian, box.reached_by(minima), tested)[..., 0]
        return gradient[:, index] + (np.delete(gradient, index, 1) * tangents).sum(1)

    @abstractmethod
    def objective(self, root: Array | None) -> jax.tree_util.Partial:
        """The criterion as a JAX function of θ, for optax and for implicit derivatives."""

    # Minimisation

    def first_root(self, given: Array | None) -> Array:
        """Of the first step's weight: by default, the inverse of V's diagonal at the start."""
        variance = self.linearized(self.start).variance
        xp = namespace(variance)
        if given is None:
            squares = diagonal(variance)
            return xp.diag(xp.where(squares > 0, xp.abs(squares) ** -0.5, 1.0))
        # A weight's scale is arbitrary. This one puts the criterion on the χ² scale.
        return given * xp.sqrt(self.moments / xp.abs(xp.trace(given @ variance @ given.T)))

    def efficient_root(self, variance: Array) -> Array:
        """Of the weight V⁻¹."""
        return inverse_root(variance)

    @abstractmethod
    def weighted(self, root: Array, start: Array, scans: bool = True) -> Solution:
        """Local minima (starts,) under a fixed weight, with the global one among them.

        Without `scans`, the one that `start` leads down to will do.
        """

    @abstractmethod
    def minima(self, earlier: EarlierSteps, narrow_only: bool = False) -> Solution:
        """Local minima (starts,) of Q, with the global one among them.

        With `narrow_only`, those that the scan of a set could pass over will do.
        """

    @abstractmethod
    def profile(self, thetas: Array, free: Indices, earlier: EarlierSteps) -> Solution:
        """The global minimum of Q over the free parameters, with the others as in each θ."""

    @abstractmethod
    def reach(self, free: Indices) -> Reach:
        """Of `profile`, and with all parameters free, of `minima`."""

    def descend(
        self,
        starts: Array,
        free: Indices,
        earlier: EarlierSteps,
        precision: Precision = EXACT,
        warm: WarmStart | None = None,
    ) -> Solution:
        """For each row of starts (batch, starts, p), the lowest minimum that they lead down to."""
        limits = search_limits(self, free, earlier)
        found = self.polish(starts, free, None, limits, precision, warm=warm).best()
        return found.flagged(on_edge(found.params, limits, self.bounds)[:, free].any(-1), ON_EDGE)

    def polish(
        self,
        starts: Array,
        free: Indices,
        root: Array | None,
        limits: Bounds,
        precision: Precision = EXACT,
        penalty: Penalty | None = None,
        warm: WarmStart | None = None,
    ) -> Solution:
        """Local minima over the free parameters, from each of starts (batch, starts, p).

        They are those of the criterion plus the squares of any `penalty`.
        """
        batch, rivals, _ = starts.shape
        starts = starts.reshape(-1, self.size)

        def in_free(points: Array, rows: Array) -> Derivatives:
            thetas = with_entries(starts[rows], free, points)
            value, gradient, hessian = self.derivatives(thetas, root)
            if penalty is not None:
                extra, slopes = penalty(thetas, rows)
                value = value + (extra**2).sum(-1)
                gradient = gradient + 2 * apply(transpose(slopes), extra)
                hessian = hessian + 2 * transpose(slopes) @ slopes
            return Derivatives(value, gradient[:, free], hessian[:, free][:, :, free])

        found = newton(
            in_free,
            limits.clip(starts)[:, free],
            limits.lower[None, free],
            limits.upper[None, free],
            precision=precision,
            rivals=rivals,
            learns=penalty is not None or not self.has_exact_hessian,
            boldness=1.0 if root is None else _BOLD,
            warm=warm,
        )
        return found._replace(params=with_entries(starts, free, found.params)).grouped(batch)

    # For tests and sets

    @property
    def references(self) -> References:
        return self.long_run.references

    @abstractmethod
    def tangent(self, thetas: Array) -> Reduction:
        """Of the moments, followed by p columns that with them span their derivatives.

        The moments may be recombined by any invertible matrix, which changes no statistic.
        """

    @abstractmethod
    def process(self, theta: Array, free: Indices, earlier: EarlierSteps) -> MomentProcess:
        """In the free parameters, where θ (p,) is the minimum over them."""

    @abstractmethod
    def axis(self, index: int, earlier: EarlierSteps) -> Axis: ...

    @abstractmethod
    def spread(self, earlier: EarlierSteps) -> Array:
        """Points (many, p) that fill the range of a search."""

    @abstractmethod
    def probe(self, earlier: EarlierSteps) -> Array:
        """V (many, d, d) at points all over that range."""

    def affine_form(self) -> AffineForm | None:
        """Arrays that define the criterion without the user's function, if there are such."""
        return None


def path_tangents(hessian: Array, is_held: Array, tested: Indices) -> Array:
    """(batch, free, tested): how the other parameters' minimum moves with the tested ones.

    One that is held on a bound stays there. The rest keep Q's gradient at zero, to first order.
    """
    free = np.delete(np.arange(hessian.shape[-1]), tested)
    rows = np.where(np.isfinite(hessian), hessian, 0.0)[:, free]
    tangents = -pseudo_inverse(rows[:, :, free] * outer(~is_held[:, free])) @ rows[:, :, tested]
    return np.where(np.isfinite(tangents), tangents, 0.0)


def search_limits(criterion: Criterion, free: Indices, earlier: EarlierSteps) -> Bounds:
    """Of a search over these parameters. Where their own bounds serve, no box is laid."""
    is_confined = criterion.bounds.take(free).is_box or criterion.reach(free) != Reach.BOX
    return criterion.bounds if is_confined else earlier.box


def grouped_moments(criterion: Criterion, theta: Array, block: int | None = None) -> GroupedMoments:
    """The moments and their Jacobian at θ (p,), for each cluster, or else for each row.

    With `block`, they are for blocks of so many consecutive periods, of which the last may be
    short. Only a covariance in time knows the periods: under another, blocks are runs of rows.

    Under frequency weights a row is the sum of `long_run.copies` equal ones. If the clusters'
    labels are traced, G is only a bound on their number, and the spare ones have a size of zero.
    """
    long_run = criterion.long_run
    weights = long_run.preparation.weights
    rows = criterion.rows if long_run.n > 1 else NoRows()  # a minimum distance has one

    def summed(series: Array) -> Array:
        if block is None:
            return long_run.units(series)
        in_time, by_period = long_run.over_time(series)
        spaced = replace(in_time.preparation, center=False).spaced(by_period)
        padded = backend_of(spaced).pad(spaced, 0, -spaced.shape[-1] % block)
        return padded.reshape(*padded.shape[:-1], -1, block).sum(-1)

    moments = summed(rows.scores(theta))
    jacobian = namespace(moments).stack([summed(slope) for slope in rows.slopes(theta)])
    sizes = summed(np.ones(long_run.n) if weights is None else weights)
    return GroupedMoments(moments, jacobian, sizes)
