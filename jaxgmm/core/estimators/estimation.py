"""One estimation: the steps from a start to the minima of Q, and who searches for them.

An `Estimation` takes each step on a criterion when it is first asked for, and keeps it. So no step
is taken twice, or before it is needed. Its `Search` decides how widely each step looks: over the
whole range, in one basin, or with an optax optimiser.

Linear models make their criteria themselves, and a `Problem` makes that of a user's function.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxgmm.core.backend import (
    Array,
    Indices,
    backend_of,
    cached_property,
    diagonal,
    is_traced,
    namespace,
    with_entries,
)
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.backend.runtime import stage
from jaxgmm.core.checks import choice
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.interface import Criterion, Reach
from jaxgmm.core.criteria.linearization import Linearization, finished
from jaxgmm.core.criteria.system import as_system
from jaxgmm.core.errors import LOCAL_MINIMUM, ON_EDGE, SUCCESS, InputError
from jaxgmm.core.solvers.newton import ROUGH
from jaxgmm.core.solvers.optimizers import descend
from jaxgmm.core.solvers.scans import MOST_SCANNED
from jaxgmm.core.solvers.solution import Bounds, Solution, finite_or_inf, on_edge

_BOX_ERRORS = 20  # the box reaches this many standard errors from the two-step estimate
_BOX_SIZES = 3  # and at least this many times the parameter's own size
_HIGHER = 1e-3  # a value of Q this far above the lowest is another minimum
_OFF_START_SHARE = 0.01  # of a parameter's size
_DEVIATIONS = 5  # of Q's χ² distribution, past which a point does not fit the moments


class FirstStep(NamedTuple):
    root: Array  # of its weight
    found: Solution


class Estimation:
    """`root` is that of the user's first weight, and `given_first` a step that is already taken."""

    def __init__(
        self,
        criterion: Criterion,
        root: Array | None = None,
        search: Search | None = None,
        given_first: FirstStep | None = None,
    ) -> None:
        self.criterion = criterion
        self.search = (search or GLOBAL).suited_to(criterion)
        self._root = root
        self._given_first = given_first

    @cached_property
    def start(self) -> Array:
        return self.search.start(self.criterion)

    @cached_property
    def first_root(self) -> Array:
        if self._given_first:
            return self._given_first.root
        return self.criterion.first_root(self._root)

    @cached_property
    def first_minima(self) -> Solution:
        if self._given_first:
            return self._given_first.found.take(None)
        with stage("first step"):
            return self.search.weighted(self.criterion, self.first_root, self.start)

    @cached_property
    def first(self) -> Solution:
        return self._given_first.found if self._given_first else self.first_minima.least()

    @cached_property
    def at_first(self) -> Linearization:
        return self.criterion.linearized(self.first.params)

    @cached_property
    def second_root(self) -> Array:
        return self.criterion.efficient_root(self.at_first.variance)

    @cached_property
    def second_minima(self) -> Solution:
        root = self.second_root
        with stage("second step"):
            return self.search.weighted(self.criterion, root, self.first.params)

    @cached_property
    def second(self) -> Solution:
        """The two-step estimate, whose status is no better than that of the first step."""
        first = self.first
        found = self.second_minima.least()
        return found._replace(status=first.flagged(first.status == SUCCESS, found.status).status)

    @property
    def local(self) -> Estimation:
        """The same steps in the start's basin. Caching `self` would make a reference cycle."""
        return self if self.search.is_local else self._local

    @cached_property
    def _local(self) -> Estimation:
        return Estimation(self.criterion, self._root, SEARCHES["local"], self._given_first)

    @cached_property
    def centre(self) -> Array:
        """An estimate around which to lay the box."""
        return self.search.centre(self)

    @cached_property
    def box(self) -> Bounds:
        """What a search over all parameters covers: the bounds, or a wide range where it must."""
        criterion = self.criterion
        if criterion.bounds.is_box or not is_boxed(criterion):
            return criterion.bounds
        xp = namespace(criterion.start)
        centre = xp.where(xp.isfinite(self.centre), self.centre, criterion.start)
        size = xp.maximum(abs(centre), abs(criterion.start))
        size = xp.where(size > 0, size, 1.0)
        error = xp.sqrt(diagonal(criterion.linearized(centre).efficient_cov()))
        error = xp.where(xp.isfinite(error), error, size)
        return criterion.bounds.boxed(centre, xp.maximum(_BOX_ERRORS * error, _BOX_SIZES * size))

    @cached_property
    def anchor(self) -> Array:
        """A point near a minimum. Q is flat far from those, and a fixed weight leads to one."""
        criterion = self.criterion
        if not criterion.bounds.is_box:
            return self.centre  # which the box has needed already
        start = criterion.start[None, None]
        found = criterion.polish(start, criterion.everything, self.first_root, self.box, ROUGH)
        return found.params[0, 0]

    @cached_property
    def minima(self) -> Solution:
        """The local minima (starts,) of Q."""
        with stage("CUE"):
            return self.search.minima(self)

    def lowest(self) -> Solution:
        found = self.minima.least()
        return found.flagged(on_edge(found.params, self.box, self.criterion.bounds).any(), ON_EDGE)

    def within(self, box: Bounds) -> Estimation:
        """With the steps so far, for a search in a smaller box."""
        narrowed = copy.copy(self)
        narrowed.box = box
        return narrowed


def is_boxed(criterion: Criterion) -> bool:
    """Whether a search over all parameters stays in a box, short of what the bounds may allow."""
    return criterion.reach(criterion.everything) == Reach.BOX


def probed(estimation: Estimation) -> Array:
    """The matrices that a test or a set rests on: V all over the range of a search."""
    return estimation.criterion.probe(estimation)


# Searches


class Search:
    """The criterion's own global search."""

    precision = 1e-9  # in standard errors: how near to a minimum it can be expected to come
    is_local = False

    def suited_to(self, criterion: Criterion) -> Search:
        if criterion.size > criterion.most_for_own_search and is_boxed(criterion):
            import optax

            return OptaxSearch(optax.lbfgs(), self)
        return self

    def start(self, criterion: Criterion) -> Array:
        """From where the first step sets out."""
        is_alone = _is_too_wide_to_scan(criterion) and not is_traced(criterion.start)
        return _off_the_flat(criterion) if is_alone else criterion.start

    def weighted(
        self, criterion: Criterion, root: Array, start: Array, scans: bool = True
    ) -> Solution:
        """As in `Criterion`."""
        return criterion.weighted(root, start, scans and not self.is_local)

    def minima(self, estimation: Estimation, narrow_only: bool = False) -> Solution:
        """As in `Criterion`, like the next."""
        return estimation.criterion.minima(estimation, narrow_only)

    def profile(self, estimation: Estimation, thetas: Array, free: Indices) -> Solution:
        return estimation.criterion.profile(thetas, free, estimation)

    def cue(self, estimation: Estimation) -> Solution:
        return estimation.lowest()

    def rivals(self, estimation: Estimation) -> Solution | None:
        """The minima among which `cue` has chosen."""
        return estimation.minima

    def centre(self, estimation: Estimation) -> Array:
        """Of the box. A two-step estimate that fits serves, and spares two global searches."""
        if not is_traced(estimation.criterion.start):
            nearest = estimation.local.second
            if nearest.status == SUCCESS and _fits(estimation.criterion, nearest.value):
                return nearest.params
        return estimation.second.params


class LocalSearch(Search):
    """Down from the start, with no scan."""

    is_local = True

    def start(self, criterion: Criterion) -> Array:
        return _off_the_flat(criterion)

    def minima(self, estimation: Estimation, narrow_only: bool = False) -> Solution:
        criterion = estimation.criterion
        start = estimation.centre[None, None]
        return criterion.polish(start, criterion.everything, None, estimation.box).take(0)

    def profile(self, estimation: Estimation, thetas: Array, free: Indices) -> Solution:
        """From the estimate, both at once and by way of a fixed weight, whose basin is wider."""
        criterion = estimation.criterion
        if criterion.reach(free) != Reach.BOX:
            return criterion.profile(thetas, free, estimation)
        starts = with_entries(thetas, free, estimation.anchor[None, free])[:, None]
        guided = criterion.polish(starts, free, estimation.first_root, estimation.box, ROUGH).params
        return criterion.descend(
            namespace(starts).concatenate([starts, guided], 1), free, estimation
        )

    def centre(self, estimation: Estimation) -> Array:
        """Q is flat far from its minima, so a start that fits badly first takes the two steps."""
        criterion = estimation.criterion
        backend = backend_of(estimation.start)
        at_start = criterion.derivatives(estimation.start[None]).value[0]
        if backend.surely(fits := _fits(criterion, at_start)):
            return estimation.start
        nearest = estimation.local.second.params
        after_steps = criterion.derivatives(nearest[None]).value[0]
        is_better = ~fits & (after_steps < finite_or_inf(at_start))
        return backend.xp.where(is_better, nearest, estimation.start)


class OptaxSearch(Search):
    """Fits by the optimiser. Whatever else there is to search, `own` does."""

    precision = 1e-4

    def __init__(self, optimizer: Any, own: Search) -> None:
        self._optimizer = optimizer
        self._own = own
        self.is_local = own.is_local

    def suited_to(self, criterion: Criterion) -> Search:
        return self

    def start(self, criterion: Criterion) -> Array:
        return self._own.start(criterion)

    def weighted(
        self, criterion: Criterion, root: Array, start: Array, scans: bool = True
    ) -> Solution:
        found = self._descend(criterion, root, start)
        # The optimiser's own check of convergence holds only on the χ² scale.
        checked = finished(criterion.linearized, root, found, criterion.bounds)
        pairs = zip(checked, found, strict=True)
        xp = namespace(start)
        return Solution(*(xp.where(found.status == SUCCESS, *pair) for pair in pairs)).take(None)

    def minima(self, estimation: Estimation, narrow_only: bool = False) -> Solution:
        return self._own.minima(estimation, narrow_only)

    def cue(self, estimation: Estimation) -> Solution:
        """From the two-step estimate, and checked wherever the criterion's search is global."""
        found = self._descend(estimation.criterion, None, estimation.second.params)
        if self.is_local or _is_too_wide_to_scan(estimation.criterion):
            return found
        return found.flagged(found.value > estimation.lowest().value + _HIGHER, LOCAL_MINIMUM)

    def rivals(self, estimation: Estimation) -> None:
        return None

    def centre(self, estimation: Estimation) -> Array:
        return self._own.centre(estimation) if self.is_local else estimation.second.params

    def _descend(self, criterion: Criterion, root: Array | None, start: Array) -> Solution:
        there = criterion.linearized(start)
        slopes = (inverse_root(there.variance) if root is None else root) @ there.jacobian
        objective = criterion.objective(root)
        n = criterion.long_run.n
        return descend(self._optimizer, objective, slopes.T @ slopes, start, criterion.bounds, n)


GLOBAL = Search()
SEARCHES = {"global": GLOBAL, "local": LocalSearch()}


def choose_search(search: object) -> Search:
    return SEARCHES[choice("search", search, SEARCHES)]


def _is_too_wide_to_scan(criterion: Criterion) -> bool:
    return criterion.size > MOST_SCANNED and is_boxed(criterion)


def _off_the_flat(criterion: Criterion) -> Array:
    """The start, or a point beside it if some parameter has no slope there to follow.

    That is so at a = 0 for a², and for a loop that starts at its own solution.
    """
    start = criterion.start
    backend = backend_of(start)
    xp = backend.xp
    is_flat = ~criterion.linearized(start).jacobian.any(0)
    if not backend.possibly(xp.asarray(is_flat.any())):
        return start
    step = _OFF_START_SHARE * is_flat * xp.where(start == 0, 1.0, xp.abs(start))
    ahead = criterion.bounds.clip(start + step)
    moved = xp.where(ahead == start, criterion.bounds.clip(start - step), ahead)
    return xp.where(xp.isfinite(criterion.linearized(moved).total).all(), moved, start)


def _fits(criterion: Criterion, value: Array) -> Array:
    moments = criterion.moments
    return value <= moments + _DEVIATIONS * (2 * moments) ** 0.5


# Each gives a special form of a general criterion, or None if the moments lack its structure.
FORMS: list[Callable[[Criterion], Criterion | None]] = [as_system]


def best_suited(general: Criterion) -> Criterion:
    return next(filter(None, (special(general) for special in FORMS)), general)


def check_invertible(long_run: LongRun, moments: int, remedy: str = "") -> None:
    if reason := long_run.shortfall(moments):
        raise InputError(f"{reason} {remedy}".strip())
