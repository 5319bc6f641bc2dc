"""What a robust test, a set or a region says about how it was found."""

import numpy as np

from jaxgmm.core.covariance import LongRun
from jaxgmm.core.errors import NOT_CONVERGED, ON_EDGE
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.inversion import Inversion
from jaxgmm.results.report import Report
from jaxgmm.results.sets import interval_text

ON_BOUND = (
    "A nuisance parameter is on its bound. If its true value is at or near that bound, the subset "
    "critical value is too small: use the AR test with critical='projection', or widen the bound."
)
_AMPLE = 2  # times the critical value; a ceiling above this weakens no test


def ceiling_notes(long_run: LongRun, test: RobustTest, level: float) -> list[str]:
    ceiling = long_run.ceiling
    cutoff = test.cutoff(level)
    if ceiling is None or ceiling.value > _AMPLE * cutoff:
        return []
    return [
        f"An uncentred statistic cannot exceed about {ceiling.value:.0f}, {ceiling.cause}, and the "
        f"critical value is {cutoff:.1f}. That alone weakens the test and can make a set wide or "
        f"unbounded. Consider {ceiling.remedy}, or center=True, which rejects too often in small "
        "samples."
    ]


def edge_note(what: str) -> str:
    return (
        f"The set reaches the edge of the search, {what}, so that end is reported as infinite. "
        "Give bounds to search a range of your choice."
    )


def explain_search(report: Report, inversion: Inversion, name: str) -> None:
    """Add whatever may make the ends of a parameter's set other than the data's own."""
    surface = inversion.surface
    ends = np.ravel(inversion.intervals)
    if surface.is_boxed and np.isinf(ends).any():
        report.warn(edge_note(interval_text([inversion.axis.limits])))
    if set(ends[np.isfinite(ends)]) & set(surface.bounds.of(inversion.place)):
        report.note(
            f"The set ends at a bound of {name}. That end comes from the bound, not from the data."
        )
    if len(inversion.visited.value):
        _explain_profile(report, inversion)


def _explain_profile(report: Report, inversion: Inversion) -> None:
    test = inversion.test
    if count := inversion.doubtful(NOT_CONVERGED):
        effect = "The set may be too small"
        if test.is_level_set:
            effect = "They count as accepted, and the ends near them are unreliable"
        report.warn(
            f"The solver did not converge at {count} values. {effect}. Bounds on the nuisance "
            "parameters may help."
        )
    if count := inversion.doubtful(ON_EDGE):
        report.warn(
            f"At {count} rejected values a nuisance parameter is on the edge of the search "
            "box, so the set may be too small. Give bounds that hold its plausible values."
        )
    if not test.valid_on_bounds and len(inversion.held):
        report.warn(ON_BOUND)
    if not np.isfinite(inversion.visited.value).all():
        report.note("The criterion is not finite at some values, which are left out of the set.")


def explain_test(report: Report, inversion: Inversion) -> None:
    """Add what a reader must know about the sets of this statistic."""
    if pieces := inversion.spurious:
        report.note(
            f"{inversion.test.name} is zero wherever the criterion is flat, so it also accepts "
            "values around a maximum or a poor local minimum. That is what "
            f"{interval_text(pieces)} is: the AR test rejects it. The CLR set guards against such "
            "pieces."
        )
    if inversion.test.caveat is not None:
        report.note(inversion.test.caveat)
