"""Whether several units had coins of their own, or one for all, as their assignments show it."""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.experiments.assignment import IMPLAUSIBLE, Assignment


class Coins(NamedTuple):
    description: str
    draws: Indices | None  # as in `Assignment`
    independent: np.ndarray  # marks rows whose assignments are independent of one another's
    can_redraw: bool = True


def read_coins(assignment: Assignment, periods: Indices) -> Coins:
    """`periods` has one for each row, in order."""
    observed = np.asarray(assignment.observed)
    known = ~np.isnan(observed)
    rows = np.flatnonzero(known)
    follows = np.diff(periods[rows], prepend=-1) == 0
    first_in_period = np.zeros(len(known), bool)
    first_in_period[rows[~follows]] = True
    if follows.any() and not np.diff(observed[rows])[follows[1:]].any():
        return Coins("one for all units", periods - periods[0], first_in_period)
    if any(_move_together(arm, np.flatnonzero(~follows)) for arm in _shocks(assignment, rows)):
        return Coins("neither independent nor one for all", None, first_in_period, can_redraw=False)
    return Coins("one for each unit", None, known)


def links_clusters(
    assignment: Assignment, rows: Indices, periods: Indices, clusters: Array
) -> bool:
    """Whether some of these rows share a coin with rows of another cluster."""
    width = clusters.max() + 1
    cells, codes = np.unique(periods * width + clusters, return_inverse=True)
    starts = np.flatnonzero(np.diff(cells // width, prepend=-1))
    if assignment.draws is not None:
        return len(starts) < len(cells)
    sums = (np.bincount(codes, arm - arm.mean()) for arm in _shocks(assignment, rows))
    return any(_move_together(arm, starts) for arm in sums)


def _shocks(assignment: Assignment, rows: Indices) -> Array:
    """(arms, rows), with a variance of one."""
    normalized = assignment.normalized(assignment.observed)
    return normalized[:, rows] / np.sqrt(assignment.precision[:, rows])


def _move_together(shocks: Array, starts: Indices) -> bool:
    """Whether the products of different units' shocks in one period are implausibly far from 0."""
    shocks = shocks - shocks.mean()
    products = np.add.reduceat(shocks, starts) ** 2 - np.add.reduceat(shocks**2, starts)
    counts = np.diff(starts, append=len(shocks))
    expected = 2 * (counts * (counts - 1)).sum() * shocks.var() ** 2
    return bool(abs(products.sum()) > IMPLAUSIBLE * max(products @ products, expected) ** 0.5)
