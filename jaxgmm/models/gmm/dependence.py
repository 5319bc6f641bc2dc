"""Whether a vectorised function makes one row's moments from other rows.

Its rows are then not each observation's influence, which every covariance assumes. Lags and leads
do no harm, so only distant rows count: later ones are replaced, and earlier ones must not move.
"""

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import Rows
from jaxgmm.core.criteria.choose import Problem

_FEWEST_ROWS = 16  # with fewer, a lead would pass for a distant row
_MOVED = 1e-6  # of a moment's largest value: far above rounding, and an inner solver's tolerance

WARNING = (
    "Some rows of the moments depend on distant rows of the data, as they do if the function "
    "demeans or runs a regression. Standard errors and tests ignore that, and can be wrong "
    "severalfold. Make what it computes a parameter, and stack its moments with the others."
)


def rows_depend_on_others(problem: Problem, theta: Array) -> bool:
    evaluator = problem.evaluator
    rows = problem.rows
    if not evaluator.program.vectorized or rows.n < _FEWEST_ROWS:
        return False
    position = _positions(rows)
    # A lag by jnp.roll wraps around into the first rows, so those are left out.
    watched = (position >= 1 / 4) & (position < 1 / 2)
    replaced = np.flatnonzero(position >= 3 / 4)
    if not watched.any() or len(replaced) < 2:
        return False
    taken = np.arange(rows.n)
    taken[replaced] = np.random.default_rng(0).choice(replaced[::2], len(replaced))
    sample = evaluator.form.sample
    columns = [column[taken] if column.dtype.kind == "f" else column for column in sample.columns]

    before = evaluator.scores(theta)[:, watched]
    after = evaluator.on(sample._replace(columns=columns)).scores(theta)[:, watched]
    return bool((abs(after - before) > _MOVED * np.abs(before).max(1, keepdims=True)).any())


def _positions(rows: Rows) -> np.ndarray:
    """From 0 to 1. The rows of one cluster may depend on one another, so they share theirs."""
    if not rows.clusters:
        return np.arange(rows.n) / rows.n
    _, first_rows, codes = np.unique(rows.clusters[0], return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows))[codes] / len(first_rows)
