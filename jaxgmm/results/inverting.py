"""From a criterion and a test to a labelled set or region."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import eager
from jaxgmm.core.covariance.interface import small_sample_correction
from jaxgmm.core.distributions import multiplier, reference
from jaxgmm.core.errors import MESSAGES, NOT_FINITE, EstimationError
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.inference.ranges import Smooth, delta_error, function_range
from jaxgmm.core.inference.regions import PairTest
from jaxgmm.core.inference.sets import Inversion, inversion_of
from jaxgmm.core.solvers.roots import Intervals, without
from jaxgmm.results import notes
from jaxgmm.results.plots import SetPicture
from jaxgmm.results.regions import ConfidenceRegion
from jaxgmm.results.sets import ConfidenceSet, interval_text
from jaxgmm.results.summary import Report

Limits = tuple[float, float]

_WHOLE_LINE = (-np.inf, np.inf)
_CURVE_POINTS = 161
_POINTS_IN_A_PIECE = 25
_FINE_GRID = 61  # points along each side of a region, where each is cheap
_COARSE_GRID = 31
_DWARFS = 5  # times the range of a set's ends; a Wald end that is further off is left out of view


class Request(NamedTuple):
    """What to invert, and what the result says besides."""

    profiled: ProfiledCriterion
    test: RobustTest
    level: float
    report: Report
    coefficients: int  # with those that are partialled out, for a small sample's Wald interval


class _Pieces(NamedTuple):
    accepted: Intervals
    undecided: Intervals


def parameter_set(
    request: Request, name: str, strength: Callable[[], float | None]
) -> ConfidenceSet:
    """`strength` gives the effective F: infinity for least squares, and None if there is none."""
    profiled, test, level, report, _ = request
    inversion = inversion_of(profiled, test.tested[0], test, level)
    _check_computed([inversion])
    report = report.copy()
    report.note(*notes.ceiling_notes(profiled.long_run, test, level))
    notes.explain_search(report, inversion, name)
    notes.explain_test(report, inversion)
    if np.isinf(inversion.intervals).any():
        notes.explain_unbounded(report, inversion, strength())
    limits = inversion.axis.limits
    return _confidence_set(
        request._replace(report=report),
        name,
        _Pieces(inversion.intervals, inversion.undecided),
        limits if np.isfinite(limits).any() else None,
        lambda: inversion.wald,
        inversion,
    )


def function_set(
    request: Request, name: str, function: Smooth, read: Mapping[str, int]
) -> ConfidenceSet:
    """`read` gives the name and the place of each parameter that the function reads."""
    profiled, test, level, report, _ = request
    found = function_range(profiled, function, np.array([*read.values()]), test, level)
    _check_computed(found.shadows)
    intervals = found.intervals
    needs_search = any(shadow.undecided for shadow in found.shadows)
    pieces = _Pieces(intervals, without([_WHOLE_LINE], intervals) if needs_search else [])
    report = report.copy()
    report.note(
        "This is the hull of the set: it runs from the lowest accepted value to the highest, and "
        "may cover gaps."
    )
    report.note(*notes.ceiling_notes(profiled.long_run, test, level))
    notes.explain_range(report, found, [*read])
    at_cue = function(profiled.cue[None])
    wald = float(at_cue.value[0]), delta_error(at_cue.gradient[0], profiled.cue_cov)
    limits = None
    if profiled.is_boxed:
        seen = np.concatenate(
            [function(profiled.spread()).value, np.ravel(intervals), at_cue.value]
        )
        seen = seen[np.isfinite(seen)]
        limits = float(seen.min()), float(seen.max())
    return _confidence_set(request._replace(report=report), name, pieces, limits, lambda: wald)


def _check_computed(inversions: Sequence[Inversion]) -> None:
    for inversion in inversions:
        seen = inversion.visited.value
        if not inversion.intervals and len(seen) and not np.isfinite(seen).any():
            raise EstimationError(f"No set can be found. {MESSAGES[NOT_FINITE]}")


def point_set(name: str, value: float, level: float, report: Report) -> ConfidenceSet:
    """For a regression that fits exactly."""
    intervals = [(value, value)]
    x = _curve_points(intervals, (np.nan, np.nan), _WHOLE_LINE)
    return ConfidenceSet(
        intervals=intervals,
        undecided=[],
        search_limits=None,
        _name=name,
        _method="Anderson-Rubin",
        _level=level,
        _facts=report.facts,
        _notes=[*report.notes, "The regression fits exactly, so the set is one point."],
        _picture=lambda: SetPicture(x, None, 0.0, np.nan, np.nan),
    )


def _confidence_set(
    request: Request,
    name: str,
    pieces: _Pieces,
    limits: Limits | None,
    wald: Callable[[], tuple[float, float]],
    inversion: Inversion | None = None,
) -> ConfidenceSet:
    profiled, test, level, report, _ = request
    intervals, undecided = pieces

    @functools.cache
    @eager
    def picture() -> SetPicture:
        estimate, error = wald()
        factor, df = small_sample_correction(profiled.long_run, request.coefficients)
        reach = float(multiplier(level, df) * factor**0.5) * error
        x = _curve_points(sorted(intervals + undecided), (estimate, reach), limits or _WHOLE_LINE)
        if inversion is None:
            return SetPicture(x, None, test.cutoff(level), estimate, reach)
        return SetPicture(x, np.asarray(inversion.curve(x)), inversion.critical(x), estimate, reach)

    return ConfidenceSet(
        intervals=intervals,
        undecided=undecided,
        search_limits=limits,
        _name=name,
        _method=test.title,
        _level=level,
        _facts=[("Critical value", test.describe_cutoff(level)), *report.facts],
        _notes=report.notes,
        _picture=picture,
    )


def region(request: Request, names: Sequence[str]) -> ConfidenceRegion:
    """The grid is fitted to the region's shadow on each axis, which is a set at the same cutoff.

    Where the critical value moves, the shadows are those of the test's envelope.
    """
    profiled, test, level, report, coefficients = request
    indices = np.array(test.tested)
    estimate = profiled.cue[indices]
    cov = profiled.cue_cov[np.ix_(indices, indices)]
    factor, df = small_sample_correction(profiled.long_run, coefficients)
    ellipse = float(factor) * reference(2, df).critical_value(level)
    shadows = [inversion_of(profiled, index, *test.envelope(level)) for index in test.tested]
    _check_computed(shadows)
    has_cheap_minima = profiled.size == 2 or (profiled.size == 3 and not profiled.is_boxed)
    count = _FINE_GRID if has_cheap_minima and test.is_level_set else _COARSE_GRID
    axes = []
    for k, shadow in enumerate(shadows):
        wald = float(estimate[k]), float(np.sqrt(ellipse * cov[k, k]))
        low, high = _window(shadow.intervals, wald, shadow.axis.limits)
        axes.append(pd.Index(np.linspace(low, high, count), name=names[k]))
    pair_test = PairTest(profiled, test.at_level(level))
    seeds = np.concatenate([profiled.distinct_minima.params, *(s.accepted_points for s in shadows)])
    grid = pair_test.on_grid([axis.to_numpy() for axis in axes], seeds, level)

    own = Report(notes=[*report.notes, *notes.ceiling_notes(profiled.long_run, test, level)])
    extent = "Range of" if test.is_level_set else "Limits on"
    for name, shadow in zip(names, shadows, strict=True):
        own.fact(f"{extent} {name}", interval_text(shadow.intervals))
    own.fact("Degrees of freedom", test.df)
    if not test.is_level_set:
        own.fact("Critical value", test.describe_cutoff(level))
    notes.explain_region(own, shadows, names, grid)
    is_empty = not shadows[0].intervals
    if not (is_empty or test.is_level_set or (grid.pvalue >= 1 - level).any()):
        is_empty = not (pair_test.verdicts(seeds[:, indices], level).pvalue >= 1 - level).any()
    notes.explain_extent(own, shadows, is_empty)
    return ConfidenceRegion(
        pvalues=pd.DataFrame(grid.pvalue, *axes),
        is_empty=is_empty,
        _level=level,
        _facts=own.facts + report.facts,
        _notes=own.notes,
        _wald=(estimate, cov, ellipse),
        _pair_test=pair_test,
    )


def _curve_points(intervals: Intervals, wald: tuple[float, float], limits: Limits) -> np.ndarray:
    low, high = _window(intervals, wald, limits)
    shown = [(max(a, low), min(b, high)) for a, b in intervals if a < high and b > low]
    inner = [np.linspace(a, b, _POINTS_IN_A_PIECE) for a, b in shown]
    return np.unique(np.concatenate([np.linspace(low, high, _CURVE_POINTS), *inner]))


def _window(intervals: Intervals, wald: tuple[float, float], limits: Limits) -> Limits:
    """A range that shows every finite end, and the Wald interval unless that dwarfs them."""
    estimate, reach = wald
    ends = [end for piece in intervals for end in piece if np.isfinite(end)]
    marks = [x for x in (estimate - reach, estimate, estimate + reach) if np.isfinite(x)]
    if len(ends) > 1:
        slack = _DWARFS * np.ptp(ends)
        marks = [x for x in marks if min(ends) - slack < x < max(ends) + slack]
    low = min(ends + marks, default=0.0)
    high = max(ends + marks, default=0.0)
    # An endless piece needs more room, to be seen as one.
    if not ends:
        share = 2.0
    elif len(ends) < 2 * len(intervals):
        share = 0.5
    else:
        share = 0.3
    margin = share * (high - low or max(abs(low), 1.0))
    return max(low - margin, limits[0]), min(high + margin, limits[1])
