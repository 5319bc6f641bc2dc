"""`local_projection`, for one time series.

The frame becomes series on one timeline, with a mark for the rows that each horizon can use. The
regressions then run for a batch of horizons at a time, with zeros in the rows that each lacks.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, eager, transpose
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.backend.runtime import in_parallel
from jaxgmm.core.checks import MOST_LAGS, check_memory, choice, counted, listing, whole_number
from jaxgmm.core.covariance import HAC, Covariance, Robust, Rows, checked
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.horizons import HorizonRegression, bind_horizon
from jaxgmm.core.linear.leverage import Hat
from jaxgmm.core.linear.regression import CrossProducts, LinearFit, is_explained, regress
from jaxgmm.core.linear.strength import Strength, first_stage_factor
from jaxgmm.frames.columns import Table, name_of, names_of
from jaxgmm.frames.covariates import CovariateReader
from jaxgmm.frames.timeline import (
    Selection,
    Timeline,
    Weights,
    check_varies,
    collinear_concerns,
    likely_unit,
    panel_concerns,
    without_level,
)
from jaxgmm.models.projections.responses import (
    MOST_HORIZONS,
    RESPONSES,
    HorizonFit,
    Labels,
    Response,
    bandwidth_concerns,
    category_concerns,
    check_both_occur,
    check_size,
    impulse_response,
    persistence_concerns,
    read_states,
    state_names,
)
from jaxgmm.results.response import ImpulseResponse
from jaxgmm.results.summary import Report

_COPIES = 6  # of the controls, that a fit holds

_BATCH_ENTRIES = 4e6  # of the controls and the products in one batch of horizons
# Shares of a series' length that are rounding error, when they are all that is left of it:
_EXPLAINED = 1e-11  # after the controls
_NOTHING_NEW = 1e-9  # after the earlier instruments too
_UNRELATED = 1e-12  # as its first-stage fit
_NO_RESIDUAL = 1e-12  # as the residual

_FOR_PANEL = "use panel_projection, and pass the column that tells them apart as unit="


# Reading the series


class LocalColumns(NamedTuple):
    """The names that the user gave."""

    outcomes: list[Any]
    shock: Any
    instruments: list[Any]
    controls: list[Any]
    lagged: list[Any]
    lags: int
    state: Any


class OutcomeSeries(NamedTuple):
    """At each horizon."""

    values: list[np.ndarray]  # (n,)
    selections: list[Selection]


class LocalData(NamedTuple):
    """On all n rows of the timeline, with NaN where a value is missing."""

    outcomes: list[OutcomeSeries]
    shocks: list[np.ndarray]  # (n,) at each horizon
    instruments: np.ndarray  # (d, n)
    controls: np.ndarray  # (c, n)
    sources: list[Any]  # the user's column behind each of the controls that follow the constant
    states: np.ndarray  # (states, n): each one's weight


def read_series(
    base: Selection, columns: LocalColumns, response: Response, horizons: int
) -> LocalData:
    timeline = base.timeline
    x = without_level(timeline.numbers(columns.shock))
    z = np.array([timeline.numbers(name) for name in columns.instruments]).reshape(-1, timeline.n)
    z = without_level(z)
    for name, values in zip([columns.shock, *columns.instruments], [x, *z], strict=True):
        base.require(values, name)
    controls, sources = _controls(base, columns)
    states = read_states(base, columns.state)
    moments = len(states) * max(len(z), 1)
    least = len(states) * len(controls) + moments + 1
    count = min(horizons + 1, timeline.n)  # the rows would last no longer
    check_size(len(columns.outcomes) * count, timeline.n, len(states), moments)
    sums = response.by_horizon(timeline, x) if response.sums_shock else itertools.repeat(x)
    shocks = list(itertools.islice(sums, count))

    def read_outcome(name: Any) -> OutcomeSeries:
        y = without_level(timeline.numbers(name))
        outcome = OutcomeSeries([], [])
        for h, values in zip(range(horizons + 1), response.by_horizon(timeline, y), strict=False):
            selection = base.copy()
            selection.require(values, f"{name} at the horizon")
            selection.require(shocks[h], f"{columns.shock} at the horizon")
            selection.count(least, f"The regression at horizon {h}")
            check_both_occur(columns.state, states, selection.keep, h)
            outcome.values.append(values)
            outcome.selections.append(selection)
        check_varies(name, y)
        return outcome

    outcomes = list(map(read_outcome, columns.outcomes))
    return LocalData(outcomes, shocks, z, controls, sources, states)


def _controls(selection: Selection, columns: LocalColumns) -> tuple[np.ndarray, list[Any]]:
    timeline = selection.timeline
    if len(columns.lagged) * columns.lags >= timeline.n:
        raise InputError(
            f"{columns.lags} lags of {len(columns.lagged)} series leave horizon 0 without enough "
            f"of the {timeline.n} rows. Use fewer lags."
        )
    entries = _COPIES * len(columns.lagged) * columns.lags * timeline.n
    check_memory(entries, f"{columns.lags:,} lags on {timeline.n:,} rows", "Use fewer lags.")
    given, sources = selection.covariates(columns.controls)
    blocks = [np.ones((1, timeline.n)), without_level(given)]
    for name in columns.lagged:
        values = without_level(timeline.numbers(name))
        blocks.append(np.array([timeline.lag(values, 1 + k) for k in range(columns.lags)]))
        selection.require(blocks[-1], f"a lag of {name}")
    return np.concatenate(blocks), sources


# The regressions


@dataclass(frozen=True, eq=False)
class LocalRegression:
    """On the n rows that any horizon uses."""

    controls: Array  # (c, n), orthonormal
    instruments: Array | None  # (d, n)
    rows: Rows
    shock_names: list[str]  # for messages, one for each term
    instrument_names: list[str]

    @property
    def batch_size(self) -> int:
        terms = len(self.shock_names)
        products = (terms + 1) * (len(self.instrument_names) or terms)
        series = len(self.controls) + products
        return max(int(_BATCH_ENTRIES // (series * self.rows.n)), 1)

    def run(
        self, first: int, masks: Array, y: Array, x: Array, covs: Sequence[Covariance]
    ) -> list[HorizonFit]:
        """From horizon `first` on: masks and y are (batch, n), and x is (batch, terms, n)."""
        y = np.where(masks, y, 0.0)
        x = np.where(masks[:, None], x, 0.0)
        z = None if self.instruments is None else np.where(masks[:, None], self.instruments, 0.0)
        controls = CrossProducts(self.controls * masks[:, None])
        fit = regress(y, x, instruments=z, controls=controls)
        self._check(first, fit, x, z)

        left, whole = np.linalg.norm([fit.residual, y], axis=-1)
        is_exact = left <= _NO_RESIDUAL * whole
        residual = np.where(is_exact[:, None], 0.0, fit.residual)
        errors = np.concatenate([-fit.regressors, residual[:, None]], 1)
        products = errors[:, :, None] * fit.instruments[:, None]
        leverages: list[Array | None] = [None] * len(covs)
        if x.shape[1] > 1:  # in the regression on the controls and the first stage's fits
            fitted = (
                orthonormalize(fit.regressors @ transpose(fit.instruments))[0] @ fit.instruments
            )
            leverages = list(Hat(controls.basis).leverage + Hat(fitted).leverage)
        fits = [LinearFit(*(part[h] for part in fit)) for h in range(len(covs))]
        return list(map(self._horizon, fits, products, masks, covs, leverages))

    def _horizon(
        self, fit: LinearFit, products: Array, mask: Array, cov: Covariance, leverage: Array | None
    ) -> HorizonFit:
        indices = np.flatnonzero(mask)
        rows = self.rows.take(indices)
        count = len(self.controls) + len(fit.estimate)
        own = products[..., indices]
        regression = HorizonRegression(
            indices, rows, fit.estimate, own, fit.bread, coefficients=count
        )
        if leverage is not None:
            regression = replace(regression, leverage=leverage[indices])
        horizon, errors = bind_horizon(regression, cov)
        if self.instruments is None:
            return HorizonFit(horizon, errors, rows.n)
        long_run = horizon.long_run
        factor = first_stage_factor(long_run, rows.n, len(self.controls) + len(self.instruments))
        strength = Strength(
            fit.instruments[:, indices], fit.regressors[:, indices], long_run, factor
        )
        threshold = strength.threshold(strength.effective[0], fit.residual[indices], "2sls")
        return HorizonFit(horizon, errors, rows.n, strength.effective, threshold=threshold)

    def _check(self, first: int, fit: LinearFit, x: Array, z: Array | None) -> None:
        def first_fault(faults: Array) -> tuple[int, int] | None:
            found = np.argwhere(faults)
            return (first + found[0, 0], found[0, 1]) if len(found) else None

        x_lengths = np.linalg.norm(fit.regressors, axis=-1)
        z_lengths = np.linalg.norm(fit.instrument_triangle, axis=-2)
        explained = x_lengths <= _EXPLAINED * np.linalg.norm(x, axis=-1)
        if z is not None:
            explained = np.hstack([z_lengths <= _EXPLAINED * np.linalg.norm(z, axis=-1), explained])
        names = self.instrument_names + self.shock_names
        if fault := first_fault(explained):
            h, k = fault
            raise InputError(
                f"The {names[k]} has no variation at horizon {h}, beyond what the controls "
                "explain. Check the sample, and that it is not among the controls."
            )
        if fault := first_fault(is_explained(fit.instrument_triangle, _NOTHING_NEW * z_lengths)):
            h, k = fault
            raise InputError(
                f"The {names[k]} is collinear with {listing(names[:k])} at horizon {h}. Remove one."
            )
        if fault := first_fault(is_explained(fit.fitted_triangle, _UNRELATED * x_lengths)):
            h, k = fault
            raise InputError(
                f"The instruments are exactly unrelated to the {self.shock_names[k]} at horizon "
                f"{h}. Use others."
            )


# The entry point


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
    lags = whole_number("lags", lags, 0, MOST_LAGS)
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
