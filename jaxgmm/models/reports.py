"""From an inversion to a set or a region, with the words that explain it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.core.covariances import Covariance
from jaxgmm.core.distributions import critical_value
from jaxgmm.core.errors import MESSAGES, NOT_CONVERGED, NOT_FINITE, ON_EDGE, EstimationError, warn
from jaxgmm.core.freezing import Rows, freeze, independent_pieces, pinned
from jaxgmm.core.long_run import LongRun
from jaxgmm.core.statistics import NAMES, Procedure
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline
from jaxgmm.inversion.functions import Smooth, function_range
from jaxgmm.inversion.sets import Inversion
from jaxgmm.inversion.surface import Surface
from jaxgmm.results.sets import ConfidenceRegion, ConfidenceSet, interval_text, window
from jaxgmm.results.summary import Facts

ON_BOUND = (
    "A nuisance parameter is on its bound. If its true value is at or near that bound, the subset "
    "critical value is too small: use the AR test with critical='projection', or widen the bound."
)


def sample_facts(timeline: Timeline, selection: Selection, rows: str) -> Facts:
    facts = [("Rows", rows), ("Rows dropped", selection.dropped)]
    return [*facts, ("Time", timeline.description)] if timeline.order_matters else facts


def refrozen(cov: Covariance, long_run: LongRun, rows: Rows, scores: Array) -> LongRun:
    """The same covariance for other scores, which need their own VAR if it prewhitens."""
    if long_run.var is None:
        return long_run
    return replace(freeze(pinned(cov, long_run), rows, scores), scale=long_run.scale)


def test_name(plan: Procedure, critical: str, has_nuisance: bool) -> str:
    return f"{critical} {NAMES[plan.method]}" if has_nuisance else NAMES[plan.method]


def ceiling_notes(surface: Surface, plan: Procedure, level: float) -> list[str]:
    long_run = surface.long_run
    ceiling = independent_pieces(long_run)
    if long_run.center or surface.homoskedastic or ceiling > 2 * critical_value(level, plan.df):
        return []
    cause, remedy = {
        "cluster": ("the number of clusters", "more clusters"),
        "robust": ("the number of rows", "fewer moments"),
    }.get(long_run.kind, ("the rows over the bandwidth", "a shorter bandwidth"))
    return [
        f"An uncentred statistic cannot exceed about {ceiling:.0f}, {cause}, and the critical "
        f"value is {critical_value(level, plan.df):.1f}. That alone weakens the test and can make "
        f"a set wide or unbounded. Consider {remedy}, or center=True, which rejects too often in "
        "small samples."
    ]


def _edge_note(what: str) -> str:
    return warn(
        f"The set reaches the edge of the search, {what}, so that end is reported as infinite. "
        "Give bounds to search a range of your choice."
    )


def parameter_set(
    surface: Surface,
    place: int,
    name: str,
    plan: Procedure,
    critical: str,
    level: float,
    facts: Facts,
    notes: list[str],
) -> ConfidenceSet:
    inversion = Inversion(surface, place, plan, level)
    intervals, notes = inversion.intervals, [*notes, *ceiling_notes(surface, plan, level)]
    limits = inversion.limits if np.isfinite(inversion.limits).any() else None
    if not intervals and inversion.visited and not np.isfinite(inversion.points.value).any():
        raise EstimationError(f"No set can be found. {MESSAGES[NOT_FINITE]}")
    if limits and not inversion.circular and not np.isfinite(intervals).all():
        notes.append(_edge_note(interval_text([limits])))
    if any(
        end in piece
        for piece in intervals
        for end in np.array(surface.bounds)[:, place]
        if np.isfinite(end)
    ):
        notes.append(
            f"The set ends at a bound of {name}. That end comes from the bound, not from the data."
        )
    if count := inversion.doubtful(NOT_CONVERGED):
        effect = (
            "They count as accepted, and the ends near them are unreliable"
            if plan.method == "ar"
            else "The set may be too small"
        )
        notes.append(
            warn(
                f"The solver did not converge at {count} values. {effect}. Bounds on the nuisance "
                "parameters may help."
            )
        )
    if count := inversion.doubtful(ON_EDGE):
        notes.append(
            warn(
                f"At {count} rejected values a nuisance parameter is on the edge of the search "
                "box, so the set may be too small. Give bounds that hold its plausible values."
            )
        )
    if critical == "subset" and len(inversion.held):
        notes.append(warn(ON_BOUND))
    if inversion.visited and not np.isfinite(inversion.points.value).all():
        notes.append("The criterion is not finite at some values, which are left out of the set.")
    if plan.method == "klm" and plan.excess:
        notes += _spurious_pieces(inversion)
    if plan.method == "jklm":
        notes.append(
            "JKLM tests the overidentifying restrictions at each value. It says little about the "
            "parameter."
        )
    method = test_name(plan, critical, surface.size > 1)
    facts = [
        (
            "Critical value",
            f"{inversion.critical:.4f}, on {plan.df} df"
            if plan.method != "clr"
            else "conditional on the rank statistic",
        ),
        *facts,
    ]
    return ConfidenceSet(
        intervals,
        limits,
        name,
        method,
        level,
        facts,
        notes,
        inversion.critical,
        inversion.curve,
        lambda: inversion.wald,
        plan.terms,
    )


def _spurious_pieces(inversion: Inversion) -> list[str]:
    params, values, _ = inversion.points
    x, estimate, plan = params[:, inversion.place], inversion.wald[0], inversion.test
    cutoff = critical_value(inversion.level, plan.df + plan.excess)
    pieces = [
        (low, high)
        for low, high in inversion.intervals
        if not low <= estimate <= high and not (values[(x >= low) & (x <= high)] <= cutoff).any()
    ]
    if not pieces:
        return []
    return [
        "KLM is zero wherever the criterion is flat, so it also accepts values around a maximum "
        f"or a poor local minimum. That is what {interval_text(pieces)} is: the AR test rejects "
        "it. The CLR set guards against such pieces."
    ]


def function_set(
    surface: Surface,
    function: Smooth,
    places: np.ndarray,
    name: str,
    plan: Procedure,
    critical: str,
    level: float,
    facts: Facts,
    notes: list[str],
) -> ConfidenceSet:
    intervals, statuses = function_range(surface, function, places.tolist(), plan, level)
    notes = [
        *notes,
        "This is the hull of the set: it runs from the lowest accepted value to the highest, and "
        "may cover gaps.",
    ]
    if ON_EDGE in statuses:
        notes.append(_edge_note("or the function grows without settling"))
    if NOT_CONVERGED in statuses:
        notes.append(
            warn(
                "The search for an end did not converge, as happens at a kink of the function, "
                "so the set may be too small. Make the function smooth, or make it a parameter."
            )
        )
    value, gradient, _ = (part[0] for part in function(surface.minima[:1]))
    error = np.sqrt(gradient[places] @ surface.cov[np.ix_(places, places)] @ gradient[places])
    limits = None
    if surface.problem is not None:
        seen = function(surface.spread())[0]
        seen = np.concatenate([seen, np.ravel(intervals), [value]])
        limits = float(seen[np.isfinite(seen)].min()), float(seen[np.isfinite(seen)].max())
    method, cutoff = (
        test_name(plan, critical, surface.size > 1),
        critical_value(level, plan.df, plan.terms),
    )
    facts = [("Critical value", f"{cutoff:.4f}, on {plan.df} df"), *facts]
    return ConfidenceSet(
        intervals,
        limits,
        name,
        method,
        level,
        facts,
        notes,
        cutoff,
        None,
        lambda: (value, error),
        plan.terms,
    )


@dataclass(eq=False)
class _PairTest:
    surface: Surface
    places: np.ndarray
    plan: Procedure

    @property
    def pickles(self) -> bool:
        return self.surface.problem is None

    def __call__(self, pairs: Array) -> Array:
        lower, upper = np.array(self.surface.bounds)[:, self.places]
        tails = self.surface.statistic(self.plan, self.surface.profile(self.places, pairs))[1]
        return np.where(((pairs >= lower) & (pairs <= upper)).all(1), np.nan_to_num(tails), 0.0)


def region(
    surface: Surface,
    places: np.ndarray,
    names: Sequence[str],
    plan: Procedure,
    level: float,
    facts: Facts,
    notes: list[str],
) -> ConfidenceRegion:
    """The grid is fitted to the region's shadow on each axis, which is a set at the same cutoff."""
    estimate, cov = surface.minima[0, places], surface.cov[np.ix_(places, places)]
    ellipse = critical_value(level, 2, plan.terms)
    shadows = [Inversion(surface, int(place), plan, level) for place in places]
    count = 61 if surface.size == 2 or (surface.size == 3 and surface.problem is None) else 31
    axes = [
        np.linspace(
            *window(shadow.intervals, (estimate[k], np.sqrt(ellipse * cov[k, k])), shadow.limits),
            count,
        )
        for k, shadow in enumerate(shadows)
    ]
    test = _PairTest(surface, places, plan)
    tails = test(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)).reshape(
        count, count
    )
    frame = pd.DataFrame(tails, pd.Index(axes[0], name=names[0]), pd.Index(axes[1], name=names[1]))
    ranges = [
        (f"Range of {name}", interval_text(shadow.intervals))
        for name, shadow in zip(names, shadows, strict=True)
    ]
    is_empty, notes = not shadows[0].intervals, [*notes, *ceiling_notes(surface, plan, level)]
    if is_empty:
        notes.append(
            "The region is empty: the data reject the model's moment conditions at every pair."
        )
    elif not all(np.isfinite(shadow.intervals).all() for shadow in shadows):
        notes.append(
            "The region is unbounded, or reaches the edge of the search. The grid and the plot "
            "show a part of it."
        )
    return ConfidenceRegion(
        frame,
        is_empty,
        level,
        [*ranges, ("Degrees of freedom", str(plan.df)), *facts],
        notes,
        (estimate, cov, ellipse),
        test,
    )
