"""What can be wrong with a moment function that traces."""

from collections.abc import Callable

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.backend.linalg import dependent_rows, orthonormalize
from jaxgmm.core.checks import counted, listing
from jaxgmm.core.criteria.choose import Problem, check_invertible
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.estimators.diagnostics import degenerate_moments
from jaxgmm.core.estimators.searches import Search
from jaxgmm.core.moments.guards import MOST_TURNS
from jaxgmm.models.gmm import dependence
from jaxgmm.models.gmm.jumps import false_slopes, may_jump

_REDUNDANT = 3e-7  # of a moment's length; with less left, V is singular to working precision
_NEARBY = 0.1  # of each parameter's size: the step to a second point
_AFFINE = 1e-7  # of a moment's largest value: the error of a line through two points


def check_moments(
    problem: Problem, search: Search, labels: list[str], name_of_row: Callable[[int], str]
) -> list[str]:
    """Raise for what cannot work, and return the warnings that were issued."""
    program = problem.evaluator.program
    check_invertible(problem.cov.provisional().bind(problem.rows), program.moments)
    scores = problem.evaluator.scores(problem.start)
    _check_finite(problem, scores, name_of_row)
    nearby = problem.bounds.clip(problem.start + _NEARBY * _direction(problem))
    _check_distinct(problem, scores, nearby)
    if problem.affine:
        _check_affine(problem, nearby)
    concerns = check_smoothness(problem, search, labels)
    if dependence.rows_depend_on_others(problem, nearby):
        concerns.append(warn(dependence.WARNING))
    return concerns


def why_degenerate(problem: Problem) -> str | None:
    """Why Q cannot be trusted, if a moment marks rows that do not vary."""
    nearby = problem.bounds.clip(problem.start + _NEARBY * _direction(problem))
    scores = problem.evaluator.scores(problem.start)
    found = degenerate_moments(scores, problem.evaluator.scores(nearby))
    if not len(found):
        return None
    rows = int((scores[found] != 0).any(0).sum())
    return (
        f"Moments {listing(found.tolist())} (counting from 0) rest on {counted(rows, 'row')} whose "
        "values do not vary, as in a tiny group with equal outcomes. Their variance is zero where "
        "they hold, so Q is too high at every other value. Leave out those rows, with their "
        "moments and parameters."
    )


def check_smoothness(problem: Problem, search: Search, labels: list[str]) -> list[str]:
    """Return the warnings that were issued."""
    direction = _direction(problem)
    if may_jump(problem, direction, search.is_local):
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


def _direction(problem: Problem) -> Array:
    """Of each parameter's own size, and along which no two of them move alike."""
    size = np.where(problem.start == 0, 1.0, np.abs(problem.start))
    return size * np.cos(1 + np.arange(len(size)))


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
