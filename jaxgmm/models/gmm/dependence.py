"""Whether a vectorised function makes one row's moments from other rows.

Its rows are then not each observation's influence, which every covariance assumes. Lags and leads
do no harm, so only distant rows count: later ones are replaced, and earlier ones must not move.
"""

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.criteria.choose import Problem

_FEWEST_ROWS = 16  # with fewer, a lead would pass for a distant row
_MOVED = 1e-6  # of a moment's largest value: far above rounding, and an inner solver's tolerance
_CUTS = (0.37, 0.71)  # shares of the sample, at which equal groups of sorted rows seldom end
# The rows that a lead may span, kept between two shares of the sample.
_LONGEST_LEAD = 50
_LEAD_SHARES = (1 / 20, 1 / 8)

WARNING = (
    "Some rows of the moments depend on distant rows of the data, as they do if the function "
    "demeans or runs a regression. Standard errors and tests ignore that, and can be wrong "
    "severalfold. Make what it computes a parameter, and stack its moments with the others. A mere "
    "rescaling of instruments can be done outside the function."
)


def rows_depend_on_others(problem: Problem, theta: Array) -> bool:
    """The rows of one cluster may depend on one another."""
    n = problem.rows.n
    if not problem.evaluator.program.vectorized or n < _FEWEST_ROWS:
        return False
    before = problem.evaluator.scores(theta)

    def any_moves(position: np.ndarray, margin: float) -> bool:
        # A lag by jnp.roll wraps the last rows around into the first, so those stay.
        splits = [
            (position < cut - margin, (position >= cut) & (position < 1 - margin)) for cut in _CUTS
        ]
        return any(_moves(problem, theta, before, *split) for split in splits)

    if problem.rows.clusters:
        return all(any_moves(_positions(labels), 0.0) for labels in problem.rows.clusters)
    return any_moves(np.arange(n) / n, float(np.clip(_LONGEST_LEAD / n, *_LEAD_SHARES)))


def _moves(problem: Problem, theta: Array, before: Array, watched: Array, changed: Array) -> bool:
    """Whether the watched rows move when the changed ones are drawn again from themselves."""
    replaced = np.flatnonzero(changed)
    if not watched.any() or len(replaced) < 2:
        return False
    taken = np.arange(problem.rows.n)
    taken[replaced] = np.random.default_rng(0).choice(replaced[::2], len(replaced))
    sample = problem.evaluator.form.sample
    other = sample._replace(columns=[column[taken] for column in sample.columns])
    change = (problem.evaluator.on(other).scores(theta) - before)[:, watched]
    xp = namespace(change)
    return bool((xp.abs(change) > _MOVED * xp.abs(before).max(1, keepdims=True)).any())


def _positions(labels: Array) -> np.ndarray:
    """From 0 to 1, of each row's cluster in the order of their first rows."""
    _, first_rows, codes = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows))[codes] / len(first_rows)
