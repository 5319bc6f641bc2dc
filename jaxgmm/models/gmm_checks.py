"""What can be wrong with a moment function that traces.

The checks evaluate the moments at a few points around the start. They look for moments that are not
finite or repeat one another, that jump as the parameters move, or that change otherwise than JAX
says.

A vectorised function may also make one row's moments from other rows. Its rows are then not each
observation's influence, which every covariance assumes. Lags and leads do no harm, so only distant
rows count: later ones are replaced, and earlier ones must not move.
"""

from collections.abc import Callable

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.estimators.diagnostics import generic_point, generic_step
from jaxgmm.core.estimators.estimation import Problem, check_invertible
from jaxgmm.core.linear.regression import dependent_rows
from jaxgmm.core.tracing.guards import MOST_TURNS
from jaxgmm.core.tracing.jaxprs import Switch

_REDUNDANT = 3e-7  # of a moment's length; with less left, V is singular to working precision
_AFFINE = 1e-7  # of a moment's largest value: the error of a line through two points

_REACHES = (0.05, 1.0, 30.0, 1000.0)  # of the stretches around the start, in each parameter's size
_LOCAL_REACHES = (0.05, 1.0)
_BEHIND = 0.731  # of a reach: so no point of a stretch is the start, where a kink often lies
_HALVINGS = 36  # by then even a steep smooth function is straight
_NEGLIGIBLE = 1e-6  # of a moment's largest value: the least gap that counts, far above rounding
_LOOK_BACK = 8  # halvings, over which a jump's gap stays, a kink's shrinks and a pole's grows
_SAME_GAP = 2.0  # as a ratio
_OFF_START = 0.01  # in each parameter's size, since slopes often vanish at a start of zeros
_STEPS = (1e-4, 1e-3, 1e-2, 1e-6)  # one may be too short for a solver, and another too long
_SAME_SLOPE = 0.01  # relative, over all rows and moments
_NO_EFFECT = 1e-8  # of the moments, for a step of a parameter's own size: no effect at all
_MOST_CHECKED = 30  # parameters

_FEWEST_ROWS = 16  # with fewer, a lead would pass for a distant row
_MOVED = 1e-6  # of a moment's largest value: far above rounding, and an inner solver's tolerance
_CUTS = (0.37, 0.71)  # shares of the sample, at which equal groups of sorted rows seldom end
# The rows that a lead may span, kept between two shares of the sample.
_LONGEST_LEAD = 50
_LEAD_SHARES = (1 / 20, 1 / 8)

_DEPENDENT_ROWS = (
    "Some rows of the moments depend on distant rows of the data, as they do if the function "
    "demeans or runs a regression. Standard errors and tests ignore that, and can be wrong "
    "severalfold. Make what it computes a parameter, and stack its moments with the others. A mere "
    "rescaling of instruments can be done outside the function."
)


def check_moments(
    problem: Problem, labels: list[str], name_of_row: Callable[[int], str]
) -> list[str]:
    """Raise for what cannot work, and return the warnings that were issued."""
    program = problem.evaluator.program
    check_invertible(problem.cov.provisional().bind(problem.rows), program.moments)
    scores = problem.evaluator.scores(problem.start)
    _check_finite(problem, scores, name_of_row)
    nearby = generic_point(problem.start, problem.bounds)
    _check_distinct(problem, scores, nearby)
    if problem.affine:
        _check_affine(problem, nearby)
    concerns = check_smoothness(problem, labels)
    if rows_depend_on_others(problem, nearby):
        concerns.append(warn(_DEPENDENT_ROWS))
    return concerns


def check_smoothness(problem: Problem, labels: list[str]) -> list[str]:
    """Return the warnings that were issued."""
    direction = generic_step(problem.start)
    if may_jump(problem, direction, problem.search.is_local):
        return [
            warn(
                "The moments use a comparison, a sign or a rounding of the parameters. If that "
                "makes them jump, standard errors and any search over those parameters are "
                "unreliable: smooth it, as with jax.nn.sigmoid."
            )
        ]
    if problem.evaluator.program.may_have_false_slopes and (
        wrong := false_slopes(problem, direction)
    ):
        return [
            warn(
                f"JAX's derivative of the moments in {listing(labels[k] for k in wrong)} is not "
                "their finite difference, so estimates and standard errors are unreliable. Check "
                "any custom rule. Tighten any inner solver, and wrap it in jax.lax.custom_root: a "
                "bisection has no derivative of its own."
            )
        ]
    return []


def _check_finite(problem: Problem, scores: Array, name_of_row: Callable[[int], str]) -> None:
    bad = ~namespace(scores).isfinite(scores)
    if bad.any():
        rows = np.flatnonzero(bad.any(0))
        raise InputError(
            f"Moments {listing(np.flatnonzero(bad.any(1)).tolist())} (counting from 0) are "
            f"not finite at the start, in {len(rows):,} rows, first in {name_of_row(rows[0])}. "
            f"{why_not_finite(problem)}"
        )


def why_not_finite(problem: Problem) -> str:
    """The likely cause, and the remedy."""
    evaluator = problem.evaluator
    program = evaluator.program
    usual = (
        "Choose another start, or look for a logarithm, root or power of a negative number, "
        "or a division by zero."
    )
    if not program.can_fail:
        return usual
    if (error := program.failure(evaluator.form.sample, problem.start)) is not None:
        reason = f"{type(error).__name__}: {str(error).strip()}".partition("\n")[0]
        return f"A solver or a callback in the function raised an error there: {reason}"
    return (
        f"{usual} A while_loop also gives NaN if it cycles, or if it passes {MOST_TURNS:,} turns "
        "with no limit of its own on an integer counter."
    )


def _check_distinct(problem: Problem, scores: Array, nearby: Array) -> None:
    def redundant(series: Array) -> list[int]:
        return dependent_rows(np.asarray(orthonormalize(series)[1]), _REDUNDANT)

    if not redundant(scores):
        return
    # The moments may coincide at this start alone.
    xp = namespace(scores)
    elsewhere = xp.nan_to_num(problem.evaluator.scores(nearby), posinf=0, neginf=0)
    found = redundant(xp.concatenate([scores, elsewhere], 1))
    if len(found) == 1:
        raise InputError(
            f"Moment {found[0]} (counting from 0) is zero in every row, so it is redundant. "
            "Remove it."
        )
    if found:
        raise InputError(
            f"Moments {listing(found)} (counting from 0) are redundant: moment {found[-1]} is a "
            "linear combination of the others. Remove one of them."
        )


def _check_affine(problem: Problem, nearby: Array) -> None:
    step = np.append(nearby - problem.start, 1)
    columns = problem.evaluator.columns(problem.start)
    xp = namespace(columns)
    predicted = xp.tensordot(step, columns, 1)
    error = xp.abs(problem.evaluator.scores(nearby) - predicted)
    if not (error <= _AFFINE * xp.abs(predicted).max(1, keepdims=True)).all():
        raise InputError(
            "affine=True, but the moments are not affine in the parameters. Leave `affine` out."
        )


# Jumps and false slopes


def may_jump(problem: Problem, direction: Array, is_local: bool) -> bool:
    """A step in the program is taken at its word. A choice between pieces is tried for a gap."""
    switch = problem.evaluator.program.switch()
    if switch != Switch.CHOICE:
        return switch == Switch.STEP

    def scores_at(distance: float) -> Array:
        return problem.evaluator.scores(problem.bounds.clip(problem.start + distance * direction))

    reaches = _LOCAL_REACHES if is_local else _REACHES
    return any(_has_gap(scores_at, -_BEHIND * reach, reach) for reach in reaches)


def false_slopes(problem: Problem, direction: Array) -> list[int]:
    """The parameters whose derivative near the start misses the change over every step."""
    evaluator = problem.evaluator
    centre = problem.bounds.clip(problem.start + _OFF_START * direction)
    *slopes, scores = evaluator.columns(centre)
    xp = namespace(scores)
    scale = xp.linalg.norm(scores, axis=-1, keepdims=True)
    scale = xp.where(scale > 0, scale, 1.0)

    def misses(index: int, length: float) -> bool:
        step = length * direction * (np.arange(len(centre)) == index)
        ahead, behind = problem.bounds.clip(centre + np.array([step, -step]))
        change = (evaluator.scores(ahead) - evaluator.scores(behind)) / scale
        expected = (ahead - behind)[index] * slopes[index] / scale
        gap, *sizes = (
            float(xp.linalg.norm(part)) for part in (change - expected, change, expected)
        )
        return bool(gap > _SAME_SLOPE * max(sizes) + _NO_EFFECT * length)

    indices = np.unique(np.linspace(0, len(centre) - 1, _MOST_CHECKED).astype(int)).tolist()
    return [index for index in indices if all(misses(index, length) for length in _STEPS)]


def _has_gap(scores_at: Callable[[float], Array], left: float, right: float) -> bool:
    """Keep the half in which some row's moment is furthest from a line, and see if that lasts."""
    points = [scores_at(at) for at in (left, (left + right) / 2, right)]  # (d, n) each
    scale = np.max([_largest(scores) for scores in points], 0)
    scale = np.where(scale > 0, scale, 1.0)

    def gap(three: list[Array]) -> float:
        return float((_largest(three[0] - 2 * three[1] + three[2]) / scale).max())

    gaps = []
    for _ in range(_HALVINGS):
        middle = (left + right) / 2
        lower = [points[0], scores_at((left + middle) / 2), points[1]]
        upper = [points[1], scores_at((middle + right) / 2), points[2]]
        lower_gap = gap(lower)
        upper_gap = gap(upper)
        if lower_gap > upper_gap:
            points, right = lower, middle
        else:
            points, left = upper, middle
        gaps.append(max(lower_gap, upper_gap))
        if gaps[-1] < _NEGLIGIBLE:
            return False
    return 1 / _SAME_GAP < gaps[-1] / gaps[-1 - _LOOK_BACK] < _SAME_GAP


def _largest(series: Array) -> Array:
    """For each moment, among the rows where it is finite."""
    xp = namespace(series)
    return np.asarray(xp.where(xp.isfinite(series), xp.abs(series), 0.0).max(-1))


# Rows that depend on others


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
