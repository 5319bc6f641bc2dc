"""Local projections for one time series."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgmm.core.backend import Array, Indices, eager
from jaxgmm.core.backend.concurrency import in_parallel
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.checks import choice, counted, whole_number
from jaxgmm.core.covariance import HAC, Covariance, Robust, Rows, checked
from jaxgmm.core.errors import InputError
from jaxgmm.frames.columns import Table, name_of, names_of
from jaxgmm.frames.covariates import CovariateReader
from jaxgmm.frames.panels import likely_unit, panel_concerns
from jaxgmm.frames.selection import Selection, collinear_concerns
from jaxgmm.frames.timeline import Timeline
from jaxgmm.frames.weights import Weights
from jaxgmm.models.projections.local_data import LocalColumns, LocalData, read_series
from jaxgmm.models.projections.local_regression import LocalRegression
from jaxgmm.models.projections.responses import (
    MOST_HORIZONS,
    RESPONSES,
    HorizonFit,
    Labels,
    Response,
    bandwidth_concerns,
    category_concerns,
    impulse_response,
    persistence_concerns,
)
from jaxgmm.models.projections.states import state_names
from jaxgmm.results.report import Report
from jaxgmm.results.response import ImpulseResponse

_MOST_LAGS = 1000
_FOR_PANEL = "use panel_projection, and pass the column that tells them apart as unit="


@eager
def local_projection(
    data: Any,
    outcome: str | Sequence[str],
    shock: str,
    *,
    horizons: int,
    instruments: Sequence[str] = (),
    controls: Sequence[str] = (),
    lags: int = 0,
    lagged: Sequence[str] | None = None,
    response: str = "level",
    state: str | None = None,
    cov: Covariance | None = None,
    time: str | Sequence[str] | None = None,
    sample_weights: Any = None,
) -> ImpulseResponse:
    """The response of an outcome to a shock, by one regression at each horizon.

    Each regression has a constant, and uses every row that is complete at its horizon.

    Parameters
    ----------
    data : DataFrame or dict of arrays
        One row for each period.
    outcome : str or list of str
        Its column. Several outcomes become the table's terms.
    shock : str
        Its column.
    horizons : int
        The last horizon. The first is 0.
    instruments : list of str, optional
        For the shock. With them each regression is 2SLS.
    controls : list of str, optional
        Further regressors, dated like the shock.
    lags : int, default 0
        How many lags of `lagged` are controls.
    lagged : list of str, optional
        By default the outcomes, the shock and the instruments.
    response : {"level", "difference", "sum", "multiplier"}, default "level"
        y(t + h); that less y(t - 1); its sum over the horizons so far; or that sum on the same sum
        of the shock.
    state : str, optional
        A dummy, or a weight from 0 to 1, that is interacted with everything.
    cov : Robust, HAC, Cluster or EWC, optional
        By default Robust() if there are lags, and otherwise HAC(lags=h + 1) at horizon h.
    time : str or list of str, optional
        The column that orders the rows, or a year's and its month's or quarter's. Absent periods
        then keep their distance.
    sample_weights : str or array, optional
        Each row's weight, dated like the shock. Rows with a zero or missing one are dropped.

    Returns
    -------
    ImpulseResponse

    References
    ----------
    Jordà (2005), American Economic Review 95, 161-182. Montiel Olea and Plagborg-Møller (2021),
    Econometrica 89, 1789-1823.

    Examples
    --------
    >>> us = jg.datasets.us_macro()
    >>> irf = jg.local_projection(us, "unemp", "tbilrate", horizons=2, lags=2, time="date")
    >>> irf.table["estimate"].round(2).tolist()
    [-0.11, -0.19, -0.19]
    """
    horizons = whole_number("horizons", horizons, 0, MOST_HORIZONS)
    lags = whole_number("lags", lags, 0, _MOST_LAGS)
    kind = RESPONSES[choice("response", response, RESPONSES)]
    columns = _columns(outcome, shock, instruments, controls, lagged, lags, state)
    timeline = Timeline(Table(data), time, for_panel=_FOR_PANEL)
    base = Selection(timeline, Weights.read(timeline, sample_weights, None))
    series = read_series(base, columns, kind, horizons)
    covs = [_covariance(cov, columns.lags, h) for h in range(horizons + 1)]
    keeps = (each.keep for outcome in series.outcomes for each in outcome.selections)
    used = np.flatnonzero(functools.reduce(np.logical_or, keeps))
    rows = timeline.rows(used, covs[0])
    labels = _labels(columns, kind)

    roots = 1.0 if base.weights is None else base.weights.on(used) ** 0.5
    with in_parallel():
        fits, concerns = _fit_horizons(series, columns, used, roots, rows, covs)
    report = _report(columns, fits, covs, series.outcomes[0].selections[0])
    report.warn(
        *concerns, *category_concerns(timeline.table, [columns.shock, *columns.instruments])
    )
    if time is None:
        unit = likely_unit(timeline.table, (), ())
        report.warn(*panel_concerns(unit, "Use panel_projection, and pass"))
    report.warn(*persistence_concerns(fits), *bandwidth_concerns(fits, horizons + 1))
    reader = CovariateReader(timeline.table, timeline.order[used])
    return impulse_response(fits, rows, labels, report, reader)


def _columns(
    outcome: Any, shock: Any, instruments: Any, controls: Any, lagged: Any, lags: int, state: Any
) -> LocalColumns:
    instruments = names_of("instruments", instruments)
    controls = names_of("controls", controls)
    outcomes = names_of("outcome", outcome)
    if not outcomes:
        raise InputError("outcome must name a column, or several.")
    shock = name_of("shock", shock)
    if names_of("lagged", lagged) and not lags:
        raise InputError("lagged has no effect while lags=0. Give the number of lags.")
    if lagged is None:
        lagged = dict.fromkeys([*outcomes, shock, *instruments])
    lagged = names_of("lagged", lagged) if lags else []
    return LocalColumns(
        outcomes, shock, instruments, controls, lagged, lags if lagged else 0, state
    )


def _covariance(given: Covariance | None, lags: int, h: int) -> Covariance:
    """With lags among the controls the scores are uncorrelated, and need no kernel."""
    if given is not None:
        return checked(given)
    return Robust() if lags else HAC(lags=h + 1)


def _fit_horizons(
    series: LocalData,
    columns: LocalColumns,
    used: Indices,
    roots: Array | float,
    rows: Rows,
    covs: list[Covariance],
) -> tuple[list[HorizonFit], list[str]]:
    """Of each outcome in turn, with any warning. `roots` are those of the used rows' weights."""
    states = series.states[:, None, used] * roots

    def by_state(values: Array) -> Array:
        """From (..., k, all rows) to (..., states × k, used rows)."""
        return (states * values[..., None, :, used]).reshape(*values.shape[:-2], -1, len(used))

    basis, _ = orthonormalize(by_state(series.controls))
    is_lost = ~basis.any(1).reshape(len(states), -1)[:, 1 : 1 + len(series.sources)]
    where = [f" in state {name}" for name in state_names(columns.state)] or [""]
    regression = LocalRegression(
        controls=basis[basis.any(1)],
        instruments=by_state(series.instruments) if columns.instruments else None,
        rows=rows,
        shock_names=[f"shock {columns.shock!r}{state}" for state in where],
        instrument_names=[
            f"instrument {name!r}{state}" for state in where for name in columns.instruments
        ],
    )
    fits = []
    for outcome in series.outcomes:
        for first in range(0, len(covs), regression.batch_size):
            batch = slice(first, first + regression.batch_size)
            masks = np.array([selection.keep[used] for selection in outcome.selections[batch]])
            y = np.array(outcome.values[batch])[:, used] * roots
            x = by_state(np.array(series.shocks[batch])[:, None])
            fits += regression.run(first, masks, y, x, covs[batch])
    return fits, collinear_concerns(series.sources, is_lost)


def _labels(columns: LocalColumns, response: Response) -> Labels:
    def axis(outcome: Any) -> str:
        if response.sums_shock:
            return f"Multiplier of {columns.shock} on {outcome}"
        return f"Response of {response.wording.format(y=outcome)}"

    outcomes = list(map(str, columns.outcomes))
    left = response.wording.format(y=", ".join(outcomes))
    right = f"the sum of {columns.shock}" if response.sums_shock else columns.shock
    title = f"Local projection of {left} on {right}, by {'2SLS' if columns.instruments else 'OLS'}"
    states = state_names(columns.state)
    if len(outcomes) == 1:
        return Labels(title, axis(outcomes[0]), states or [str(columns.shock)], {})
    cases: list[str | None] = [*states] or [None]
    terms = {
        (outcome, state): outcome if state is None else f"{outcome}, {state}"
        for state in cases
        for outcome in outcomes
    }
    by_outcome = {
        axis(outcome): {term: state for (own, state), term in terms.items() if own == outcome}
        for outcome in outcomes
    }
    return Labels(title, axis("each outcome"), list(terms.values()), by_outcome)


def _report(
    columns: LocalColumns, fits: list[HorizonFit], covs: list[Covariance], impact: Selection
) -> Report:
    report = Report()
    if columns.instruments:
        report.fact("Instruments", ", ".join(map(str, columns.instruments)))
    controls = ["a constant", *map(str, columns.controls)]
    if columns.lags:
        controls.append(f"{counted(columns.lags, 'lag')} of {', '.join(map(str, columns.lagged))}")
    report.fact("Controls", "; ".join(controls))
    covariance = covs[0].describe(fits[0].horizon.long_run)
    last = covs[-1].describe(fits[-1].horizon.long_run)
    if last != covariance:
        covariance += f" at horizon 0; {last} at horizon {len(covs) - 1}"
    report.fact("Covariance", covariance)
    whose = f" of {columns.outcomes[0]}" if len(columns.outcomes) > 1 else ""
    report.facts += impact.facts(f"{fits[0].nobs:,} at horizon 0{whose}")
    return report
