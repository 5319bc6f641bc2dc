"""What estimators, tests and sets may ask of a criterion.

A `Criterion` evaluates Q and minimises it, each in the way that suits its form. It also hands out
three views: its moments by row, an `Axis` along which to search for a set, and its `Nuisance`, the
moments under one null as a process in the free parameters. There, a *point* is a value of those
parameters, and an *anchor* is a point whose moments the others' are compared with.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np

from jaxgmm.core.backend import Array, Indices, diagonal, namespace, with_entries
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.affine_form import AffineForm
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.distributions import References
from jaxgmm.core.errors import ON_EDGE
from jaxgmm.core.solvers.newton import EXACT, newton
from jaxgmm.core.solvers.roots import Intervals
from jaxgmm.core.solvers.solution import Bounds, Derivatives, Precision, Solution, on_edge

# Under a fixed weight the full Gauss-Newton step is tried first. The moments may be so correlated
# that a damped one would move every parameter to do the work of a single one.
_BOLD = 100.0


class CrossCovariances(NamedTuple):
    """The moments at some points, against those at every anchor."""

    total: Array  # (points, d)
    variance: Array  # (points, d, d)
    cross: Array  # (points, anchors, d, d)


class SlopeCovariances(NamedTuple):
    """The moments' m derivatives and then the moments, at points that have one anchor each."""

    total: Array  # (points, m + 1, d)
    own: Array  # (points, m + 1, d, d): their covariance with the moments at the point
    other: Array  # the same with those at its anchor


class Nuisance(ABC):
    may_fold: ClassVar[bool] = False  # whether the moments can turn back, as a square does at zero

    def __init__(self, bounds: Bounds, limits: Bounds) -> None:
        self.bounds = bounds  # the user's
        self.limits = limits  # of a search

    @abstractmethod
    def scan(self) -> Array:
        """Points (many, m) that fill the range of a search."""

    @abstractmethod
    def minima(self) -> Solution:
        """Local minima (starts,) of Q."""

    @abstractmethod
    def values(self, points: Array) -> Array:
        """Q, or NaN where it is not known."""

    @abstractmethod
    def across(self, points: Array, anchors: Array) -> CrossCovariances: ...

    @abstractmethod
    def along(self, points: Array, anchors: Array, which: Array) -> SlopeCovariances:
        """`which` (points,) is the place of each point's anchor."""


class EarlierSteps(Protocol):
    """What earlier steps of an estimation tell a search. Each is computed only if it is read."""

    @property
    def first_root(self) -> Array:
        """Of the first step's weight."""

    @property
    def second(self) -> Solution:
        """The two-step estimate."""

    @property
    def centre(self) -> Array:
        """An estimate around which to lay the box."""

    @property
    def box(self) -> Bounds:
        """The criterion's own `box`, kept."""

    @property
    def anchor(self) -> Array:
        """The criterion's own `anchor`, kept."""


class OnRows(Protocol):
    """A criterion's moments row by row, for the estimators that need more than their sums."""

    def scores(self, theta: Array) -> Array:
        """g (d, n)."""

    def slopes(self, theta: Array) -> Iterable[Array]:
        """Its derivative (d, n) in each parameter in turn."""


class Axis(ABC):
    """A coordinate u for one parameter, in which a set's search is even and has finite ends."""

    limits: tuple[Any, Any]  # of the parameter; they may be infinite
    scale: Any  # the parameter's typical change for a unit of u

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

    @property
    def ends(self) -> Array:
        return self.coordinate(namespace(*self.limits).stack(self.limits))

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

    def __init__(self, long_run: LongRun, moments: int, start: Array, bounds: Bounds) -> None:
        self.long_run = long_run
        self.moments = moments
        self.start = start
        self.bounds = bounds
        self.size = len(start)
        self.everything = np.arange(self.size)

    @property
    def references(self) -> References:
        """For a test on this criterion."""
        return self.long_run.references

    # Evaluation, at one θ (p,) or at a batch of them (batch, p)

    @abstractmethod
    def linearized(self, theta: Array) -> Linearization: ...

    @abstractmethod
    def values(self, thetas: Array) -> Array:
        """Q, or NaN where V is not positive definite."""

    @abstractmethod
    def derivatives(self, thetas: Array, root: Array | None = None) -> Derivatives: ...

    @abstractmethod
    def tangent(self, thetas: Array) -> Reduction:
        """Of the moments, followed by p columns that with them span their derivatives.

        The moments may be recombined by any invertible matrix, which changes no statistic.
        """

    @abstractmethod
    def nuisance(self, theta: Array, free: Indices, earlier: EarlierSteps) -> Nuisance:
        """In the free parameters, where θ (p,) is the minimum over them."""

    @abstractmethod
    def objective(self, root: Array | None) -> jax.tree_util.Partial:
        """The criterion as a JAX function of θ, for optax and for implicit derivatives."""

    def affine_form(self) -> AffineForm | None:
        """Arrays that define the criterion without the user's function, if there are such."""
        return None

    # Minimisation

    @abstractmethod
    def weighted(self, root: Array, start: Array) -> Solution:
        """The global minimum under a fixed weight."""

    def weighted_minima(self, root: Array, start: Array) -> Solution:
        """Local minima (starts,) under a fixed weight, with the global one among them."""
        return self.weighted(root, start).take(None)

    def reweighted(self, root: Array, start: Array) -> Solution:
        """The minimum under a fixed weight that `start` leads down to."""
        return self.weighted(root, start)

    def minimum_below(self, start: Array, limits: Bounds) -> Solution:
        """The minimum (1,) of Q that `start` leads down to."""
        return self._polish(start[None, None], self.everything, None, limits).take(0)

    @abstractmethod
    def minima(self, earlier: EarlierSteps) -> Solution:
        """Local minima (starts,) of Q, with the global one among them."""

    def narrow_minima(self, earlier: EarlierSteps) -> Solution:
        """Those of `minima` that the scan of a set could pass over, or all of them."""
        return self.minima(earlier)

    @abstractmethod
    def profile(self, thetas: Array, free: Indices, earlier: EarlierSteps) -> Solution:
        """The global minimum of Q over the free parameters, with the others as in each θ."""

    def is_exact(self, free: Indices) -> bool:
        """Whether `profile` proves its minimum global, on known arrays."""
        return not len(free)

    def descend(
        self, starts: Array, free: Indices, earlier: EarlierSteps, precision: Precision = EXACT
    ) -> Solution:
        """For each row of starts (batch, starts, p), the lowest minimum that they lead down to."""
        limits = self.limits(free, earlier)
        found = self._polish(starts, free, None, limits, precision).best()
        return found.flagged(on_edge(found.params, limits, self.bounds)[:, free].any(-1), ON_EDGE)

    def _polish(
        self,
        starts: Array,
        free: Indices,
        root: Array | None,
        limits: Bounds,
        precision: Precision = EXACT,
    ) -> Solution:
        """Local minima over the free parameters, from each of (batch, starts, p)."""
        batch, rivals, _ = starts.shape
        starts = starts.reshape(-1, self.size)

        def in_free(points: Array, rows: Array) -> Derivatives:
            value, gradient, hessian = self.derivatives(
                with_entries(starts[rows], free, points), root
            )
            return Derivatives(value, gradient[:, free], hessian[:, free][:, :, free])

        found = newton(
            in_free,
            limits.clip(starts)[:, free],
            limits.lower[None, free],
            limits.upper[None, free],
            precision=precision,
            rivals=rivals,
            learns=not self.has_exact_hessian,
            boldness=1.0 if root is None else _BOLD,
        )
        return found._replace(params=with_entries(starts, free, found.params)).grouped(batch)

    def first_root(self, given: Array | None) -> Array:
        """Of the first step's weight: by default, the inverse of V's diagonal at the start."""
        variance = self.linearized(self.start).variance
        xp = namespace(variance)
        if given is None:
            return xp.diag(
                xp.where(diagonal(variance) > 0, xp.abs(diagonal(variance)) ** -0.5, 1.0)
            )
        # A weight's scale is arbitrary. This one puts the criterion on the χ² scale.
        return given * xp.sqrt(self.moments / xp.abs(xp.trace(given @ variance @ given.T)))

    def efficient_root(self, variance: Array) -> Array:
        """Of the weight V⁻¹."""
        return inverse_root(variance)

    # The range of a search

    def needs_box(self, free: Indices) -> bool:
        """Whether a search over these parameters stays in `box`, short of what the bounds allow."""
        return False

    def limits(self, free: Indices, earlier: EarlierSteps) -> Bounds:
        """Of a search over these parameters. Where their own bounds serve, no box is laid."""
        is_confined = self.bounds.take(free).is_box or not self.needs_box(free)
        return self.bounds if is_confined else earlier.box

    def box(self, earlier: EarlierSteps) -> Bounds:
        return self.bounds

    def anchor(self, earlier: EarlierSteps) -> Array:
        """A point near a well of Q."""
        return earlier.second.params

    @abstractmethod
    def spread(self, earlier: EarlierSteps) -> Array:
        """Points (many, p) that fill the range of a search."""

    @abstractmethod
    def probe(self, earlier: EarlierSteps) -> Array:
        """V (many, d, d) at points all over that range."""

    @abstractmethod
    def axis(self, index: int, earlier: EarlierSteps) -> Axis: ...
