"""GMM for any moment function."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxgmm.core.affine import Affine
from jaxgmm.core.backend import Array, eager
from jaxgmm.core.backend.linalg import dependent_rows, orthonormalize
from jaxgmm.core.checks import listing
from jaxgmm.core.covariances import EWC, HAC, Covariance, Robust, checked, is_adaptive
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.estimators import METHODS, Estimate, weight_root
from jaxgmm.core.freezing import freeze, shortfall
from jaxgmm.core.inputs import check_counts
from jaxgmm.core.long_run import round_up
from jaxgmm.core.moments import jaxprs
from jaxgmm.core.parameters import layout_of
from jaxgmm.core.problem import Problem
from jaxgmm.core.statistics import Procedure
from jaxgmm.core.tracing import Program, Sample, trace
from jaxgmm.frames.columns import Table
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline
from jaxgmm.inversion.eigen import crossings
from jaxgmm.inversion.surface import Surface
from jaxgmm.models.model import TWO_WAY, Model, is_indefinite
from jaxgmm.results.fit import Fit
from jaxgmm.results.summary import Facts

_ROBUST = Robust()


class GMM(Model):
    """A model given by moment conditions, E[moments(theta, row)] = 0.

    `moments` is written in jax.numpy, takes a dict of parameters and a dict with one row of `data`,
    and returns a vector. With `vectorized=True` it takes all rows and returns n by d. `start` is a
    dict of numbers or arrays, and `bounds` a dict of (lower, upper). `time` names the column that
    orders the rows. `affine` overrides the check of whether the moments are affine in theta.
    """

    @eager
    def __init__(
        self,
        moments: Callable[[Any, Any], Array],
        data: Any,
        start: Mapping[str, Any],
        *,
        cov: Covariance = _ROBUST,
        bounds: Mapping[str, Any] | None = None,
        time: str | None = None,
        vectorized: bool = False,
        affine: bool | None = None,
    ) -> None:
        self._cov, self._notes = checked(cov), []
        if not hasattr(start, "items"):
            raise InputError('start must be a dict of named parameters, such as {"beta": 1.0}.')
        self._layout, theta = layout_of(
            OrderedDict(
                (name, list(value) if isinstance(value, tuple) else value)
                for name, value in start.items()
            )
        )
        self._bounds, bounded = self._layout.bounds(bounds)
        self._layout.check_inside(theta, self._bounds, "start")
        timeline = Timeline(Table(data), time)
        program, sample = self._bind(moments, timeline, bool(vectorized))
        self._problem = Problem(
            program,
            sample,
            self._rows,
            cov,
            theta,
            self._bounds,
            bounded,
            affine,
            crossings=crossings,
        )
        self._check_moments(timeline)

    def _bind(self, moments: Any, timeline: Timeline, vectorized: bool) -> tuple[Program, Sample]:
        """Trace the function, and hand it the complete rows of the columns that it reads."""
        table = timeline.table
        kinds, unusable = table.kinds()
        names = tuple(kinds)

        def traced(n: int) -> tuple[Program, list[Array]]:
            shapes = [((n, *shape[1:]), kind) for shape, kind in kinds.values()]
            return trace(moments, self._layout, names, shapes, vectorized, unusable)

        program, consts = traced(timeline.n)
        in_order = np.array_equal(timeline.order, np.arange(table.n))
        if vectorized and not in_order and any(table.n in np.shape(const) for const in consts):
            self._notes.append(
                warn(
                    "The rows were sorted by time, but an array that the function closes over "
                    "was not. Pass it in data."
                )
            )
        selection = Selection(timeline)
        columns = [table.numbers(names[k])[timeline.order] for k in program.used]
        for k, column in zip(program.used, columns, strict=True):
            selection.require(column.T, names[k])
        check_counts(program.moments, self._layout.size)
        self._kept = kept = selection.rows(
            program.moments + 1, f"A model with {program.moments} moments"
        )
        self._settle_rows(timeline, selection, kept)
        has_gaps = np.ptp(self._rows.periods) >= len(kept)
        if vectorized and len(kept) < timeline.n:
            program, consts = traced(len(kept))
        if (
            vectorized
            and has_gaps
            and (timeline.time is not None or isinstance(self._cov, HAC | EWC))
        ):
            self._notes.append(
                warn(
                    "The sample has gaps, and a vectorised function sees the rows on either side "
                    "as neighbours."
                )
            )
        if not (
            vectorized or isinstance(self._cov, EWC) or (has_gaps and isinstance(self._cov, HAC))
        ):
            # Copies of a real row, which get no weight, bring n up to a size that is compiled once.
            kept = np.pad(kept, (0, round_up(len(kept)) - len(kept)), mode="edge")
        columns = [
            column[kept].astype(kind, copy=False)
            for column, kind in zip(columns, program.dtypes, strict=True)
        ]
        return program, Sample(consts, columns)

    def _check_moments(self, timeline: Timeline) -> None:
        problem = self._problem
        if reason := shortfall(
            freeze(_ROBUST if isinstance(self._cov, HAC) else self._cov, self._rows),
            problem.program.moments,
        ):
            raise InputError(reason)
        scores = problem.scores(problem.start)
        if (bad := ~np.isfinite(scores)).any():
            raise InputError(
                f"Moments {listing(np.flatnonzero(bad.any(1)).tolist())} (counting from 0) are "
                f"not finite at the start, in {bad.any(0).sum():,} rows, first in "
                f"{timeline.name_of(self._kept[bad.any(0).argmax()])}. Choose another start, or "
                "look for a logarithm, root or power of a negative number, or a division by zero."
            )
        size = np.where(problem.start == 0, 1.0, abs(problem.start))
        nearby = np.clip(problem.start + 0.1 * size * np.cos(1 + problem.everything), *self._bounds)
        if dependent_rows(orthonormalize(scores)[1], 3e-7):  # perhaps at this start alone
            both = np.concatenate(
                [scores, np.nan_to_num(problem.scores(nearby), posinf=0, neginf=0)], 1
            )
            if len(dependent := dependent_rows(orthonormalize(both)[1], 3e-7)) == 1:
                raise InputError(
                    f"Moment {dependent[0]} (counting from 0) is zero in every row, so it is "
                    "redundant. Remove it."
                )
            if dependent:
                raise InputError(
                    f"Moments {listing(dependent)} (counting from 0) are redundant: moment "
                    f"{dependent[-1]} is a linear combination of the others. Remove one of them."
                )
        if problem.affine:
            predicted = np.tensordot(
                np.append(nearby - problem.start, 1), problem.columns(problem.start), 1
            )
            if not (
                abs(problem.scores(nearby) - predicted)
                <= 1e-7 * abs(predicted).max(1, keepdims=True)
            ).all():
                raise InputError(
                    "affine=True, but the moments are not affine in the parameters. Leave "
                    "`affine` out."
                )
        if problem.program.degree(problem.everything.tolist()) == jaxprs.Degree.JUMPS:
            self._notes.append(
                warn(
                    "The moments use a comparison, a sign or a rounding of the parameters. If "
                    "that makes them jump, standard errors and any search over those parameters "
                    "are unreliable: smooth it, as with jax.nn.sigmoid."
                )
            )

    def _searched(self, problem: Problem) -> Facts:
        if isinstance(problem.criterion, Affine) or np.isfinite(self._bounds).all():
            return []
        ranges = zip(self._layout.labels[:6], *problem.box, strict=False)
        text = ", ".join(f"{name} in [{a:.4g}, {b:.4g}]" for name, a, b in ranges)
        return [("Search box", text + ", ..." * (self._layout.size > 6))]

    def _plan(
        self, surface: Surface, tested: np.ndarray, method: str, critical: str
    ) -> tuple[Procedure, Facts]:
        plan, facts = super()._plan(surface, tested, method, critical)
        free = np.setdiff1d(self._problem.everything, tested)
        if surface.problem is not None and len(free) and not surface.problem.is_affine(free):
            facts += self._searched(surface.problem)
        return plan, facts

    def _surface(self, inner: tuple[int, ...], conservative: bool) -> Surface:
        problem = replace(self._problem, conservative=True) if conservative else self._problem
        criterion = problem.criterion
        return Surface(
            criterion,
            problem.long_run,
            self._bounds,
            None if isinstance(criterion, Affine) else problem,
        )

    @eager
    def fit(
        self,
        method: str = "cue",
        *,
        weight: Array = None,
        optimizer: Any = None,
        misspecified: bool = False,
    ) -> Fit:
        """Estimate by "cue", "twostep", "iterated" or "onestep".

        `weight` is the first step's, by default the inverse of the diagonal of Ω at the start.
        `optimizer` is any optax optimiser, in place of the built-in search. `misspecified` gives
        one-step errors that hold even if the moment conditions do not.
        """
        self._check_fit(method, misspecified)
        problem, notes = self._problem, []
        if weight is not None or optimizer is not None:
            root = None if weight is None else weight_root(weight, problem.program.moments)
            problem = replace(problem, root=root, optimizer=optimizer)
        estimate = problem.estimate(method)
        if len(problem.long_run.groups) == 3 and is_indefinite(
            problem.long_run, problem.first_variance, problem.criterion.summary(estimate.params)[2]
        ):
            problem, notes = (
                replace(problem, conservative=True),
                [warn(TWO_WAY.format(where="at the estimate"))],
            )
            estimate = problem.estimate(method)
        influence = -estimate.bread @ problem.scores(estimate.params)
        title, facts = METHODS[method], [("Moments", str(problem.program.moments))]
        if misspecified:
            influence, title = (
                _misspecified_influence(problem, estimate),
                f"{title}, with errors robust to misspecification",
            )
            estimate = self._misspecified(estimate, influence, problem.long_run)
        if method == "cue":
            facts += self._searched(problem)
        excess = problem.program.moments - self._layout.size
        if not excess and estimate.statistic > 1e-4 and method != "onestep":
            notes.append(
                warn(
                    "The model is exactly identified, but no value that was searched sets the "
                    f"moments to zero: Q is {estimate.statistic:.4g}."
                )
            )
        notes.append("These intervals assume strong identification. confidence_set() does not.")
        return self._report(title, estimate, influence, problem.long_run, excess, notes, facts)


def _misspecified_influence(problem: Problem, estimate: Estimate) -> Array:
    """Each row's effect on the solution of J'A S = 0, when S does not vanish."""
    root, theta = problem.first_root, estimate.params
    columns = problem.columns(theta)
    weighted = root.T @ root @ columns.sum(-1).T  # A J, then A S
    rows = weighted[:, :-1].T @ columns[-1] + weighted[:, -1] @ columns[:-1]
    if problem.root is None:  # the default weight is itself estimated, at the start
        scores = problem.scores(problem.start)
        long_run = (
            freeze(Robust(getattr(problem.cov, "center", False)), problem.rows)
            if is_adaptive(problem.cov)
            else problem.long_run
        )
        if long_run.center:
            scores = scores - scores.mean(-1, keepdims=True)
        rows -= (weighted[:, :-1].T * weighted[:, -1]) @ (scores * long_run.smooth(scores))
    if isinstance(problem.criterion, Affine):
        bread = columns[:-1].sum(-1) @ weighted[:, :-1]
    else:
        bread = problem.criterion.derivatives(theta[None], root)[2][0] / 2
    scale = np.where(np.diag(bread) != 0, abs(np.diag(bread)) ** -0.5, 0.0)[:, None]
    return -scale * (
        np.linalg.pinv(bread * scale * scale.T, rcond=1e-14)
        @ (scale * (rows - rows.mean(-1, keepdims=True)))
    )
