"""Who minimises: the criterion's own search, or an optax optimiser."""

from collections.abc import Callable
from typing import Any

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.criteria.interface import Criterion, Guide
from jaxgmm.core.errors import LOCAL_MINIMUM
from jaxgmm.core.solvers.optimizers import descend
from jaxgmm.core.solvers.scans import MOST_SCANNED
from jaxgmm.core.solvers.solution import Solution

_MOST_FOR_NEWTON = 100  # parameters; beyond them L-BFGS needs fewer passes over the rows
_HIGHER = 1e-3  # a value of Q this far above the lowest is another minimum


class Search:
    """The criterion's own global search."""

    precision = 1e-9  # in standard errors: how near to a minimum it can be expected to come

    def weighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        return criterion.weighted(root, start)

    def reweighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        return criterion.reweighted(root, start)

    def cue(self, criterion: Criterion, guide: Guide, lowest: Callable[[], Solution]) -> Solution:
        """`lowest` runs the criterion's own search."""
        return lowest()


class OptaxSearch(Search):
    precision = 1e-4

    def __init__(self, optimizer: Any) -> None:
        self._optimizer = optimizer

    def weighted(self, criterion: Criterion, root: Array | None, start: Array) -> Solution:
        there = criterion.linearized(start)
        slopes = (inverse_root(there.variance) if root is None else root) @ there.jacobian
        objective = criterion.objective(root)
        n = criterion.long_run.n
        return descend(self._optimizer, objective, slopes.T @ slopes, start, criterion.bounds, n)

    def reweighted(self, criterion: Criterion, root: Array, start: Array) -> Solution:
        return self.weighted(criterion, root, start)

    def cue(self, criterion: Criterion, guide: Guide, lowest: Callable[[], Solution]) -> Solution:
        """From the two-step estimate, and checked wherever the criterion's search is global."""
        found = self.weighted(criterion, None, guide.second.params)
        if criterion.size > MOST_SCANNED and criterion.needs_box(criterion.everything):
            return found
        return found.flagged(found.value > lowest().value + _HIGHER, LOCAL_MINIMUM)


def search_for(criterion: Criterion, optimizer: Any) -> Search:
    if optimizer is not None:
        return OptaxSearch(optimizer)
    if criterion.size > _MOST_FOR_NEWTON and criterion.needs_box(criterion.everything):
        import optax

        return OptaxSearch(optax.lbfgs())
    return Search()
