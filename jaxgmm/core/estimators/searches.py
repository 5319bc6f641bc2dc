"""Who minimises, and how widely: a scan of the whole range, one basin, or an optax optimiser."""

from typing import Any, Protocol

import numpy as np

from jaxgmm.core.backend import Array, is_traced, namespace
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.checks import choice
from jaxgmm.core.criteria.gauss_newton import finished
from jaxgmm.core.criteria.interface import Criterion, EarlierSteps
from jaxgmm.core.errors import LOCAL_MINIMUM, SUCCESS
from jaxgmm.core.solvers.optimizers import descend
from jaxgmm.core.solvers.scans import MOST_SCANNED
from jaxgmm.core.solvers.solution import Solution, finite_or_inf

_MOST_FOR_NEWTON = 100  # parameters; beyond them L-BFGS needs fewer passes over the rows
_HIGHER = 1e-3  # a value of Q this far above the lowest is another minimum
_NUDGE = 0.01  # of a parameter's size
_DEVIATIONS = 5  # of Q's χ² distribution, past which a point does not fit the moments


class Record(EarlierSteps, Protocol):
    """What a search may ask of an estimation's steps."""

    @property
    def criterion(self) -> Criterion: ...

    @property
    def start(self) -> Array: ...

    @property
    def nearest(self) -> Solution:
        """The two-step estimate in the start's basin."""

    @property
    def minima(self) -> Solution: ...

    def lowest(self) -> Solution: ...


class Search:
    """The criterion's own global search."""

    precision = 1e-9  # in standard errors: how near to a minimum it can be expected to come
    is_local = False

    def start(self, criterion: Criterion) -> Array:
        """From where the first step sets out."""
        is_alone = is_too_wide_to_scan(criterion) and not is_traced(criterion.start)
        return _off_the_flat(criterion) if is_alone else criterion.start

    def weighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        """Local minima (starts,) under a fixed weight."""
        return criterion.weighted_minima(root, start)

    def reweighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        return criterion.reweighted(root, start)

    def minima(self, steps: Record) -> Solution:
        """Local minima (starts,) of Q."""
        return steps.criterion.minima(steps)

    def cue(self, steps: Record) -> Solution:
        return steps.lowest()

    def rivals(self, steps: Record) -> Solution | None:
        """The minima among which `cue` has chosen."""
        return steps.minima

    def centre(self, steps: Record) -> Array:
        """Of the box. A two-step estimate that fits serves, and spares two global searches."""
        criterion = steps.criterion
        if is_traced(criterion.start):
            return steps.second.params
        if steps.nearest.status == SUCCESS and _fits(criterion, steps.nearest.value):
            return steps.nearest.params
        return steps.second.params


class LocalSearch(Search):
    """Down from the start, with no scan."""

    is_local = True

    def start(self, criterion: Criterion) -> Array:
        return _off_the_flat(criterion)

    def weighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        return criterion.reweighted(root, start).take(None)

    def minima(self, steps: Record) -> Solution:
        return steps.criterion.minimum_below(steps.centre, steps.box)

    def centre(self, steps: Record) -> Array:
        """Q is flat far from its wells, so a start that fits badly first takes the two steps."""
        criterion = steps.criterion
        at_start = criterion.derivatives(steps.start[None]).value[0]
        if _fits(criterion, at_start):
            return steps.start
        after_steps = criterion.derivatives(steps.nearest.params[None]).value[0]
        return steps.nearest.params if after_steps < finite_or_inf(at_start) else steps.start


class OptaxSearch(Search):
    """Fits by the optimiser. Whatever else there is to search, `own` does."""

    precision = 1e-4

    def __init__(self, optimizer: Any, own: Search) -> None:
        self._optimizer = optimizer
        self._own = own
        self.is_local = own.is_local

    def start(self, criterion: Criterion) -> Array:
        return self._own.start(criterion)

    def weighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        return self._descend(criterion, root, start).take(None)

    def reweighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        return self._descend(criterion, root, start)

    def minima(self, steps: Record) -> Solution:
        return self._own.minima(steps)

    def cue(self, steps: Record) -> Solution:
        """From the two-step estimate, and checked wherever the criterion's search is global."""
        found = self._descend(steps.criterion, None, steps.second.params)
        if self.is_local or is_too_wide_to_scan(steps.criterion):
            return found
        return found.flagged(found.value > steps.lowest().value + _HIGHER, LOCAL_MINIMUM)

    def rivals(self, steps: Record) -> None:
        return None

    def centre(self, steps: Record) -> Array:
        return self._own.centre(steps) if self.is_local else steps.second.params

    def _descend(self, criterion: Criterion, root: Array | None, start: Array) -> Solution:
        there = criterion.linearized(start)
        slopes = (inverse_root(there.variance) if root is None else root) @ there.jacobian
        objective = criterion.objective(root)
        n = criterion.long_run.n
        found = descend(self._optimizer, objective, slopes.T @ slopes, start, criterion.bounds, n)
        if root is None:
            return found
        # The optimiser's own check of convergence holds only on the χ² scale.
        checked = finished(criterion.linearized, root, found, criterion.bounds)
        pairs = zip(checked, found, strict=True)
        return Solution(*(namespace(start).where(found.status == SUCCESS, *pair) for pair in pairs))


GLOBAL = Search()
SEARCHES = {"global": GLOBAL, "local": LocalSearch()}


def choose_search(search: object) -> Search:
    return SEARCHES[choice("search", search, SEARCHES)]


def search_for(criterion: Criterion, own: Search, optimizer: Any) -> Search:
    if optimizer is not None:
        return OptaxSearch(optimizer, own)
    if criterion.size > _MOST_FOR_NEWTON and criterion.needs_box(criterion.everything):
        import optax

        return OptaxSearch(optax.lbfgs(), own)
    return own


def is_too_wide_to_scan(criterion: Criterion) -> bool:
    return criterion.size > MOST_SCANNED and criterion.needs_box(criterion.everything)


def _off_the_flat(criterion: Criterion) -> Array:
    """The start, or a point beside it if some parameter has no slope there to follow.

    That is so at a = 0 for a², and for a loop that starts at its own solution.
    """
    start = criterion.start
    is_flat = ~criterion.linearized(start).jacobian.any(0)
    if not is_flat.any():
        return start
    step = _NUDGE * is_flat * np.where(start == 0, 1.0, np.abs(start))
    ahead = criterion.bounds.clip(start + step)
    moved = np.where(ahead == start, criterion.bounds.clip(start - step), ahead)
    return moved if np.isfinite(criterion.linearized(moved).total).all() else start


def _fits(criterion: Criterion, value: Array) -> bool:
    moments = criterion.moments
    return bool(value <= moments + _DEVIATIONS * (2 * moments) ** 0.5)
