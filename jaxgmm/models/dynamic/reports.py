"""What a dynamic panel says about its instruments and its residuals."""

import numpy as np

from jaxgmm.core.distributions import two_sided
from jaxgmm.core.dynamic.moments import PanelMoments
from jaxgmm.core.estimators import Estimator
from jaxgmm.models.dynamic.reading import DynamicData, DynamicOptions
from jaxgmm.results.report import Report
from jaxgmm.results.tables.entries import Facts, number, probability

PSEUDO_INVERSE = (
    "A pseudo-inverse stands in for it. Two-step results then depend on the instruments' units, "
    "and there is no Hansen's test and no robust test."
)
_MANY = 0.25  # instruments for each unit; docs/dynamic-panels.md has the tests' size by that ratio
_SIGNIFICANT = 0.05


def facts(read: DynamicData, request: DynamicOptions, shared: Facts) -> Facts:
    grid = read.grid
    equations = f"{len(grid.differenced):,} in differences"
    if request.system:
        equations += f", {len(grid.complete):,} in levels"
    own = [
        ("Equations", equations),
        ("Units", f"{grid.units:,}"),
        ("Instruments", f"{read.moments.moments:,}"),
    ]
    if request.lags:
        lags = "; ".join(f"{name}, {lags}" for name, lags in request.lags.items())
        own.append(("Collapsed" if request.collapse else "By period", lags))
    exogenous = [name for name in read.exogenous + request.instruments if name != "Intercept"]
    if exogenous:
        own.append(("Exogenous", ", ".join(map(str, exogenous))))
    return [("Formula", " ".join(request.formula.split())), *shared, *own]


def _remedy(request: DynamicOptions) -> str:
    fewer = "give gmm an earlier last lag"
    return (
        f"With collapse=True already, {fewer}."
        if request.collapse
        else f"Use collapse=True, or {fewer}."
    )


def crowding_notes(read: DynamicData, request: DynamicOptions) -> list[str]:
    moments = read.moments
    if not _MANY * moments.units < moments.moments < moments.units:
        return []
    return [
        f"There are {moments.moments:,} instruments for {moments.units:,} units. So many bias the "
        "estimates towards least squares. Hansen's test then seldom rejects, so a high p-value is "
        "no comfort, and the robust sets, while they still cover, grow wide or unbounded. "
        f"{_remedy(request)}"
    ]


def deficiency(moments: PanelMoments, request: DynamicOptions) -> str:
    cause = f"There are {moments.moments:,} instruments for {moments.units:,} units"
    if moments.moments < moments.units:
        cause = "Some instruments or time effects belong to periods that very few units have"
        return (
            f"{cause}, so the moments' covariance has no inverse. Leave those periods out. Or: "
            f"{_remedy(request)}"
        )
    return f"{cause}, so the moments' covariance has no useful inverse. {_remedy(request)}"


def add_serial(report: Report, statistics: dict[int, float], request: DynamicOptions) -> None:
    pvalues = {order: float(two_sided(np.array(z), None)) for order, z in statistics.items()}
    for order in (1, 2):
        if np.isfinite(statistics.get(order, np.nan)):
            words = f"z = {number(statistics[order])}, p-value {probability(pvalues[order])}"
            report.fact(f"AR({order}) test", words)
    uses_recent_lags = any(lags.first <= 2 for lags in request.lags.values())
    if uses_recent_lags and pvalues.get(2, 1.0) < _SIGNIFICANT:
        report.note(
            "The differenced residuals are correlated at lag 2, so the errors seem to be serially "
            "correlated, and the nearest lags invalid. Add a lag of the outcome to the formula, or "
            "start gmm's lags one later."
        )


def add_cautions(report: Report, estimator: Estimator, is_corrected: bool) -> None:
    if estimator.is_efficient and not is_corrected:
        report.note(
            "These errors take the weight as known, and are too small unless the units far "
            "outnumber the instruments. Those of fit() allow for that."
        )
    report.note("These intervals assume strong identification. confidence_set() does not.")
