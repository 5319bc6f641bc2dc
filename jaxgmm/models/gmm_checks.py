"""What can be wrong with a moment function that traces, and which search suits it.

The checks evaluate the moments at a few points around the start. They look for moments that are not
finite or repeat one another, that jump as the parameters move, or that change otherwise than JAX
says. Many jumps make a staircase, which is searched without derivatives.

A vectorised function may also make one row's moments from other rows. Its rows are then not each
observation's influence, which every covariance assumes. Lags and leads do no harm. So the checks
look for distant rows that move one another, and for groups whose rows all move one another.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.checks import listing
from jaxgmm.core.covariance import Rows
from jaxgmm.core.criteria.evaluators import evaluator_on_host
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.estimators.diagnostics import generic_point, generic_step
from jaxgmm.core.estimators.problem import Problem
from jaxgmm.core.linear.regression import dependent_rows
from jaxgmm.core.tracing.guards import MOST_TURNS
from jaxgmm.core.tracing.jaxprs import Switch
from jaxgmm.core.tracing.program import Program, Sample

_REDUNDANT_MOMENT = 3e-7  # of a moment's length; with less left, V is singular to working precision
_AFFINE = 1e-7  # of a moment's largest value: the error of a line through two points

_REACHES = (0.05, 1.0, 30.0, 1000.0)  # of the stretches around the start, in each parameter's size
_LOCAL_REACHES = (0.05, 1.0)
_FIRST_STEP_REACH = 10.0  # in standard errors
_BEHIND = 0.731  # of a reach: so no point of a stretch is the start, where a kink often lies
_JUMP_HALVINGS = 36  # by then even a steep smooth function is straight
_LEAST_JUMP = 1e-6  # of a moment's largest value: the least gap that counts, far above rounding
_LOOK_BACK = 8  # halvings, over which a jump's gap stays, a kink's shrinks and a pole's grows
_SAME_GAP = 2.0  # as a ratio
_STAIRCASE = 3  # jumps on one stretch. Fewer are a wall or a regime, with slopes between them.
_APART = 1e-7  # of a stretch: nearer jumps count as one
_OFF_START = 0.01  # in each parameter's size, since slopes often vanish at a start of zeros
# One may be too short for a solver, and another too long.
_DIFFERENCE_STEPS = (1e-4, 1e-3, 1e-2, 1e-6)
_SAME_SLOPE = 0.01  # relative, over all rows and moments
_NO_EFFECT = 1e-8  # of the moments, for a step of a parameter's own size: no effect at all
_MOST_CHECKED = 30  # parameters

_FEWEST_ROWS = 16  # with fewer, a lead would pass for a distant row
# Of a moment's largest value: far above rounding, and an inner solver's tolerance.
_LEAST_CHANGE = 1e-6
_CUTS = (0.37, 0.71)  # shares of the sample, at which equal groups of sorted rows seldom end
# The rows that a lead may span, kept between two shares of the sample.
_LONGEST_LEAD = 50
_LEAD_SHARES = (1 / 20, 1 / 8)

_PROBED_SHARES = (0.23, 0.47, 0.67, 0.83)  # of the sample: the rows that are changed one by one
_MOST_PROBED_COLUMNS = 8

_JUMPS = (
    "A parameter enters a comparison, a sign or a rounding, so the moments jump and the model "
    "searches without derivatives. If you meant them to jump, pass smooth=False."
)
_MAY_JUMP = (
    "The moments use a comparison, a sign or a rounding of the parameters, but no staircase of "
    "jumps was found, so the search follows derivatives. Its results are unreliable if the moments "
    "jump near the estimate. Pass smooth=False if they may, and otherwise smooth=True."
)
_FALSE_SLOPES = (
    "JAX's derivative of the moments in {names} is not their finite difference, so estimates and "
    "standard errors are unreliable. Check any custom rule. Tighten any inner solver, and wrap it "
    "in jax.lax.custom_root: a bisection has no derivative of its own. Or pass smooth=False."
)
_DEPENDENT_GROUPS = (
    "The moments of {size} rows all depend on one another's data, as they do if the function "
    "removes each unit's effect. The covariance takes no account of that, so standard errors and "
    "tests can be wrong severalfold. Cluster by those groups, as with unit= or cov=Cluster(...)."
)
_DEPENDENT_ROWS = (
    "Some rows of the moments depend on distant rows of the data, as they do if the function "
    "demeans or runs a regression. Standard errors and tests ignore that, and can be wrong "
    "severalfold. Fit what it computes as a first step, and pass that fit in `fixed`. If it works "
    "within groups, cluster by those. A mere rescaling of instruments can be done outside the "
    "function."
)


def check_moments(
    problem: Problem, moments: pd.Index, name_of_row: Callable[[int], str]
) -> list[str]:
    """Raise for what cannot work, and return the warnings that were issued."""
    scores = problem.evaluator.scores(problem.start)
    if (bad := ~namespace(scores).isfinite(scores)).any():
        rows = np.flatnonzero(bad.any(0))
        raise InputError(
            f"Moments {_named(moments, np.flatnonzero(bad.any(1)))} are not finite at the start, "
            f"in {len(rows):,} rows, first in {name_of_row(rows[0])}. {why_not_finite(problem)}"
        )
    nearby = generic_point(problem.start, problem.bounds)
    if problem.affine:
        _check_affine(problem, nearby)
    if rows_depend_on_others(problem, nearby):
        return [warn(_DEPENDENT_ROWS)]
    if size := dependent_group(problem, nearby):
        return [warn(_DEPENDENT_GROUPS.format(size=size))]
    return []


def _named(moments: pd.Index, which: Any) -> str:
    counting = " (counting from 0)" if isinstance(moments, pd.RangeIndex) else ""
    return listing(moments[which].tolist()) + counting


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


def why_singular(problem: Problem, moments: pd.Index) -> str | None:
    """Why the moments' covariance has no inverse at any value, with the remedy, if that is so."""
    shortfall = problem.cov.provisional().bind(problem.rows).shortfall(len(moments))
    seen = []
    for point in problem.generic_points():
        scores = problem.evaluator.scores(point)
        xp = namespace(scores)
        seen.append(xp.nan_to_num(scores, posinf=0, neginf=0))
        triangle = orthonormalize(xp.concatenate(seen, 1))[1]
        if not (found := dependent_rows(np.asarray(triangle), _REDUNDANT_MOMENT)):
            return shortfall
    if len(found) == 1:
        raise InputError(
            f"Moment {_named(moments, found)} is zero in every row, so it is redundant. Remove it."
        )
    return shortfall or (
        f"Moments {_named(moments, found)} are redundant: moment {listing(moments[found[-1:]])} is "
        "a linear combination of the others. Remove one of them."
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


def with_smoothness(
    problem: Problem, smooth: bool | None, labels: list[str], notes: list[str]
) -> Problem:
    """For the search that the user's `smooth` or the moments call for. Warnings join `notes`."""
    program = problem.evaluator.program
    if smooth is False:
        return problem.as_smooth_as(smooth)
    direction = generic_step(problem.start)
    if smooth is None and program.switch() != Switch.NONE:
        jumps = _STAIRCASE if program.has_slopeless_parameter else _count_jumps(problem, direction)
        if jumps >= _STAIRCASE:
            warn(_JUMPS)
            return problem.stepwise()
        if jumps or program.switch() == Switch.STEP:
            notes.append(warn(_MAY_JUMP))
            return problem
    if program.may_have_false_slopes and (wrong := false_slopes(problem, direction)):
        notes.append(warn(_FALSE_SLOPES.format(names=listing(labels[k] for k in wrong))))
    return problem


def _count_jumps(problem: Problem, direction: Array) -> int:
    """The most on any stretch of a line through the start, counted up to a staircase."""

    def scores_at(distance: float) -> Array:
        return problem.evaluator.scores(problem.bounds.clip(problem.start + distance * direction))

    most = 0
    for reach in _LOCAL_REACHES if problem.search.is_local else _REACHES:
        stretches = [(-_BEHIND * reach, reach)]
        count = 0
        while stretches and count < _STAIRCASE:
            left, right = stretches.pop(0)
            if (jump := find_jump(scores_at, left, right)) is not None:
                count += 1
                margin = _APART * (right - left)
                pieces = (left, jump - margin), (jump + margin, right)
                stretches += [(low, high) for low, high in pieces if low < high]
        if (most := max(most, count)) == _STAIRCASE:
            break
    return most


def jumps_with_first_steps(
    joint: Program, sample: Sample, problem: Problem, estimates: Array, errors: Array
) -> bool:
    """A step is taken at its word. A choice between pieces is tried over some standard errors."""
    switch = problem.switch_in_first_steps(joint)
    if switch != Switch.CHOICE:
        return switch == Switch.STEP
    evaluator = evaluator_on_host(joint, sample, Rows(sample.length))
    direction = generic_step(np.nan_to_num(errors))

    def scores_at(distance: float) -> Array:
        return evaluator.scores(np.append(problem.start, estimates + distance * direction))

    return find_jump(scores_at, -_BEHIND * _FIRST_STEP_REACH, _FIRST_STEP_REACH) is not None


def false_slopes(problem: Problem, direction: Array) -> list[int]:
    """The parameters whose derivative near the start misses the change over every step."""
    evaluator = problem.evaluator
    centre = problem.bounds.clip(problem.start + _OFF_START * direction)
    *slopes, scores = evaluator.columns(centre)
    xp = namespace(scores)
    scale = xp.linalg.norm(scores, axis=-1, keepdims=True)
    scale = xp.where(scale > 0, scale, 1.0)

    def misses(indices: list[int], length: float) -> bool:
        """With several moved at once, by so much as the least of them could cause alone."""
        step = length * direction * np.isin(np.arange(len(centre)), indices)
        ahead, behind = problem.bounds.clip(centre + np.array([step, -step]))
        change = (evaluator.scores(ahead) - evaluator.scores(behind)) / scale
        expected = [(ahead - behind)[k] * slopes[k] / scale for k in indices]
        gap = float(xp.linalg.norm(change - sum(expected)))
        least = min(float(xp.linalg.norm(part)) for part in expected)
        return gap > _SAME_SLOPE * least + _NO_EFFECT * length

    indices = np.unique(np.linspace(0, len(centre) - 1, _MOST_CHECKED).astype(int)).tolist()
    if not misses(indices, _DIFFERENCE_STEPS[0]):
        return []
    return [
        index for index in indices if all(misses([index], length) for length in _DIFFERENCE_STEPS)
    ]


def find_jump(scores_at: Callable[[float], Array], left: float, right: float) -> float | None:
    """Keep the half in which some row's moment is furthest from a line, and see if that lasts."""
    points = [scores_at(at) for at in (left, (left + right) / 2, right)]  # (d, n) each
    scale = np.max([_largest(scores) for scores in points], 0)
    scale = np.where(scale > 0, scale, 1.0)

    def gap(three: list[Array]) -> float:
        return float((_largest(three[0] - 2 * three[1] + three[2]) / scale).max())

    gaps = []
    for _ in range(_JUMP_HALVINGS):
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
        if gaps[-1] < _LEAST_JUMP:
            return None
    return left if 1 / _SAME_GAP < gaps[-1] / gaps[-1 - _LOOK_BACK] < _SAME_GAP else None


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
    return bool((xp.abs(change) > _LEAST_CHANGE * xp.abs(before).max(1, keepdims=True)).any())


def dependent_group(problem: Problem, theta: Array) -> int:
    """The size of a group whose rows all move one another, and that is in no cluster. Or zero.

    A row's lags and leads move other rows than its neighbour's do, so they make no group.
    """
    rows = problem.rows
    if not problem.evaluator.program.vectorized or rows.n < _FEWEST_ROWS:
        return 0
    sample = problem.evaluator.form.sample
    before = problem.evaluator.scores(theta)
    xp = namespace(before)
    floor = _LEAST_CHANGE * xp.abs(before).max(1, keepdims=True)
    numeric = [k for k, column in enumerate(sample.columns) if column.dtype.kind == "f"]

    def moved_by(row: int, changed: list[int]) -> set[int]:
        columns = [np.array(x) if k in changed else x for k, x in enumerate(sample.columns)]
        for k in changed:
            columns[k][row] += _OFF_START * (np.abs(columns[k][row]) + columns[k].std(0))
        after = problem.evaluator.on(sample._replace(columns=columns)).scores(theta)
        return set(xp.flatnonzero((xp.abs(after - before) > floor).any(0)).tolist()) | {row}

    for row in (int(share * rows.n) for share in _PROBED_SHARES):
        if len(moved_by(row, numeric)) == 1:
            continue
        for k in numeric[:_MOST_PROBED_COLUMNS]:
            group = moved_by(row, [k])
            farthest = max(group, key=lambda other: abs(other - row))
            members = list(group)
            is_covered = any(np.ptp(labels[members]) == 0 for labels in rows.clusters)
            if len(group) > 1 and not is_covered and moved_by(farthest, [k]) == group:
                return len(group)
    return 0


def _positions(labels: Array) -> np.ndarray:
    """From 0 to 1, of each row's cluster in the order of their first rows."""
    codes, distinct = pd.factorize(np.asarray(labels))
    return codes / len(distinct)
