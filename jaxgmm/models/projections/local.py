"""`local_projection`, for a time series or for a shock of each unit's own.

A time series' regressions run here, for a batch of horizons at a time, with zeros in the rows that
each lacks. Those with units or absorbed effects run in `within`.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, eager, transpose
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.backend.runtime import in_parallel
from jaxgmm.core.checks import MOST_LAGS, choice, counted, flag, listing, whole_number
from jaxgmm.core.covariance import HAC, Cluster, Covariance, Robust, Rows, checked
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.horizons import HorizonRegression, bind_horizon
from jaxgmm.core.linear.effects import is_nested
from jaxgmm.core.linear.leverage import Hat
from jaxgmm.core.linear.regression import CrossProducts, LinearFit, is_explained, regress
from jaxgmm.core.linear.strength import Strength, first_stage_factor
from jaxgmm.frames.columns import Table, name_of, names_of
from jaxgmm.frames.covariates import CovariateReader
from jaxgmm.frames.timeline import (
    Selection,
    Timeline,
    Weights,
    collinear_concerns,
    likely_unit,
    panel_concerns,
)
from jaxgmm.models.projections.local_data import LocalColumns, LocalData, is_common, read_series
from jaxgmm.models.projections.responses import (
    MOST_HORIZONS,
    RESPONSES,
    HorizonFit,
    Labels,
    Response,
    bandwidth_concerns,
    category_concerns,
    exact_estimates,
    impulse_response,
    persistence_concerns,
    state_names,
)
from jaxgmm.models.projections.within import WithinRegression
from jaxgmm.results.response import ImpulseResponse
from jaxgmm.results.summary import Report

_HORIZON_ENTRIES = 4e6  # of the controls and the products in one batch of horizons
# Shares of a series' length that are rounding error, when they are all that is left of it:
_LEFT_BY_CONTROLS = 1e-11  # after the controls
_NOTHING_NEW = 1e-9  # after the earlier instruments too
_UNRELATED = 1e-12  # as its first-stage fit
_EXACT_FIT = 1e-12  # as the residual

_SHORT_PANEL = 30  # in a unit, under which its effect biases a response
_UNDERSTATED = 1.3  # a factor by which standard errors are too small

_FOR_PANEL = (
    "pass the column that tells them apart as unit=, to panel_projection if they all face one shock"
)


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
        return max(int(_HORIZON_ENTRIES // (series * self.rows.n)), 1)

    def run(
        self, steps: range, masks: Array, y: Array, x: Array, covs: Sequence[Covariance]
    ) -> list[HorizonFit]:
        """At some horizons: masks and y are (batch, n), and x is (batch, terms, n)."""
        y = np.where(masks, y, 0.0)
        x = np.where(masks[:, None], x, 0.0)
        z = None if self.instruments is None else np.where(masks[:, None], self.instruments, 0.0)
        controls = CrossProducts(self.controls * masks[:, None])
        fit = regress(y, x, instruments=z, controls=controls)
        self._check(steps, fit, x, z)

        left, whole = np.linalg.norm([fit.residual, y], axis=-1)
        is_exact = left <= _EXACT_FIT * whole
        residual = np.where(is_exact[:, None], 0.0, fit.residual)
        exact = exact_estimates(fit, whole[:, None])
        fit = fit._replace(estimate=np.where(is_exact[:, None], exact, fit.estimate))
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
        if self.instruments is not None:
            instruments = fit.instruments[:, indices]
            regression = replace(regression, squares=instruments[:, None] * instruments)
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

    def _check(self, steps: range, fit: LinearFit, x: Array, z: Array | None) -> None:
        def first_fault(faults: Array) -> tuple[int, int] | None:
            found = np.argwhere(faults)
            return (steps[found[0, 0]], found[0, 1]) if len(found) else None

        x_lengths = np.linalg.norm(fit.regressors, axis=-1)
        z_lengths = np.linalg.norm(fit.instrument_triangle, axis=-2)
        explained = x_lengths <= _LEFT_BY_CONTROLS * np.linalg.norm(x, axis=-1)
        if z is not None:
            explained = np.hstack(
                [z_lengths <= _LEFT_BY_CONTROLS * np.linalg.norm(z, axis=-1), explained]
            )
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
    horizons: int | range,
    instruments: Sequence[str] = (),
    controls: Sequence[str] = (),
    lags: int = 0,
    lagged: Sequence[str] | None = None,
    response: str = "level",
    state: str | None = None,
    cov: Covariance | None = None,
    time: str | Sequence[str] | None = None,
    sample_weights: Any = None,
    unit: str | None = None,
    absorb: str | Sequence[str] | None = None,
    clean_controls: bool = False,
) -> ImpulseResponse:
    """The response of an outcome to a shock, by one regression at each horizon.

    Each regression has a constant, and uses every row that is complete at its horizon.

    Parameters
    ----------
    data : DataFrame or dict of arrays
        One row for each period, in each unit.
    outcome : str or list of str
        Its column. Several outcomes become the table's terms.
    shock : str
        Its column.
    horizons : int or range
        The last horizon, from 0. A range may start before the shock, as range(-4, 9) does.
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
        A dummy, or a weight from 0 to 1, that is interacted with the shock and the controls.
    cov : Robust, HAC, Cluster or EWC, and with `unit` DriscollKraay or Conley, optional
        By default Cluster(unit). For a time series it is Robust() if there are lags, and otherwise
        HAC(lags=|h| + 1) at horizon h.
    time : str or list of str, optional
        The column that orders the rows, or a year's and its month's or quarter's. Absent periods
        then keep their distance.
    sample_weights : str or array, optional
        Each row's weight, dated like the shock. Rows with a zero or missing one are dropped.
    unit : str, optional
        With `time`: the column that tells a panel's units apart. Each has a shock of its own.
    absorb : str or list of str, optional
        Columns whose fixed effects are removed, as in `iv`. The states share them, unless you
        name an interaction such as "slack:year".
    clean_controls : bool, default False
        For a difference in differences. The shock is then a treatment that switches on for good,
        and the change in the outcome since the period before is compared between the units that
        switch and those still untreated at the horizon. There are always time effects, by state.

    Returns
    -------
    ImpulseResponse

    References
    ----------
    Jordà (2005), American Economic Review 95, 161-182. Montiel Olea and Plagborg-Møller (2021),
    Econometrica 89, 1789-1823. Dube, Girardi, Jordà and Taylor (2023), NBER Working Paper 31184.

    Examples
    --------
    >>> us = jg.datasets.us_macro()
    >>> irf = jg.local_projection(us, "unemp", "tbilrate", horizons=2, lags=2, time="date")
    >>> irf.table["estimate"].round(2).tolist()
    [-0.11, -0.19, -0.19]
    """
    steps = _steps(horizons)
    lags = whole_number("lags", lags, 0, MOST_LAGS)
    columns = LocalColumns(
        outcomes=names_of("outcome", outcome),
        shock=name_of("shock", shock),
        instruments=names_of("instruments", instruments),
        controls=names_of("controls", controls),
        state=state,
        absorb=names_of("absorb", absorb),
        clean_controls=flag("clean_controls", clean_controls),
    )
    if not columns.outcomes:
        raise InputError("outcome must name a column, or several.")
    columns = _with_lags(columns, lags, lagged)
    kind = _response(response, columns, steps, unit)
    timeline = Timeline(Table(data), time, unit, for_panel=_FOR_PANEL)
    if is_common(timeline, columns.shock):
        raise InputError(
            f"The shock {columns.shock!r} is the same for all units in each period, so the periods "
            "are the real sample. Use panel_projection, whose errors allow for that."
        )
    base = Selection(timeline, Weights.read(timeline, sample_weights, None))
    series = read_series(base, columns, kind, steps)
    covs = [_covariance(cov, columns.lags, h, unit) for h in steps]
    keeps = (each.keep for outcome in series.outcomes for each in outcome.selections)
    used = np.flatnonzero(functools.reduce(np.logical_or, keeps))
    rows = timeline.rows(used, covs[0])

    run = _fit_series if unit is None and not series.effects else _fit_within
    with in_parallel():
        fits, observations, is_lost, understated = run(series, base, steps, used, rows, covs)
    report = _report(columns, series, steps, fits, covs)
    report.warn(*collinear_concerns(series.sources, is_lost[:, 1 : 1 + len(series.sources)]))
    report.warn(*category_concerns(timeline.table, [columns.shock, *columns.instruments]))
    if time is None:
        remedy = "Use panel_projection if all units face one shock, and in any case pass"
        report.warn(*panel_concerns(likely_unit(timeline.table, (), ()), remedy))
    if unit is not None:
        report.warn(*_nickell_concerns(timeline, series, used))
        if cov is None and not columns.clean_controls:
            report.warn(*_common_shock_concerns(timeline, columns, understated))
        report.note(*fits[0].horizon.long_run.caveats)
    report.warn(*persistence_concerns(fits, unit is not None), *bandwidth_concerns(fits, steps))
    reader = CovariateReader(timeline.table, timeline.order[used]) if observations is rows else None
    return impulse_response(fits, steps, observations, _labels(columns, kind), report, reader)


def _steps(horizons: Any) -> range:
    if isinstance(horizons, list | tuple) or (isinstance(horizons, int) and horizons < 0):
        raise InputError(
            "horizons must be the last horizon, such as 8, or a range, such as range(-4, 9), not "
            f"{horizons!r}."
        )
    if not isinstance(horizons, range):
        return range(whole_number("horizons", horizons, 0, MOST_HORIZONS) + 1)
    if not horizons or horizons.step < 0 or max(-horizons[0], horizons[-1]) > MOST_HORIZONS:
        raise InputError(
            f"horizons={horizons} must rise, hold a horizon, and stay within {MOST_HORIZONS:,} of "
            "the shock, as range(-4, 9) does."
        )
    return horizons


def _response(name: str, columns: LocalColumns, steps: range, unit: Any) -> Response:
    response = RESPONSES[choice("response", name, RESPONSES)]
    if response.sums and (steps[0] < 0 or columns.clean_controls):
        raise InputError(
            f"response={name!r} sums from the shock on, so it has no earlier horizons and no clean "
            "controls. Use response='difference'."
        )
    if not columns.clean_controls:
        return response
    if unit is None or columns.instruments:
        raise InputError("clean_controls needs `unit` and `time`, and takes no instruments.")
    return RESPONSES["difference"]


def _with_lags(columns: LocalColumns, lags: int, lagged: Any) -> LocalColumns:
    if names_of("lagged", lagged) and not lags:
        raise InputError("lagged has no effect while lags=0. Give the number of lags.")
    if lagged is None:
        shocks = [] if columns.clean_controls else [columns.shock, *columns.instruments]
        lagged = dict.fromkeys([*columns.outcomes, *shocks])
    names = names_of("lagged", lagged)
    return columns._replace(lagged=names, lags=lags) if lags and names else columns


def _covariance(given: Covariance | None, lags: int, h: int, unit: Any) -> Covariance:
    """With lags among the controls the scores are uncorrelated, and need no kernel."""
    if given is not None:
        return checked(given, panel=unit is not None)
    if unit is not None:
        return Cluster(unit)
    return Robust() if lags else HAC(lags=abs(h) + 1)


class _EveryHorizon(NamedTuple):
    fits: list[HorizonFit]  # of each outcome in turn
    rows: Rows  # of the observations
    is_lost: Array  # (states, controls): which the others explain
    understated: float = 1.0  # as in `WithinRegression`, for the worst outcome


def _fit_series(
    series: LocalData,
    base: Selection,
    steps: range,
    used: Indices,
    rows: Rows,
    covs: list[Covariance],
) -> _EveryHorizon:
    roots = 1.0 if base.weights is None else base.weights.on(used) ** 0.5

    def on_used(values: Array) -> Array:
        return series.by_state(values)[..., used] * roots

    basis, _ = orthonormalize(on_used(series.controls))
    regression = LocalRegression(
        controls=basis[basis.any(1)],
        instruments=on_used(series.instruments) if series.instrument_names else None,
        rows=rows,
        shock_names=series.shock_names,
        instrument_names=series.instrument_names,
    )
    fits = []
    for outcome in series.outcomes:
        for first in range(0, len(covs), regression.batch_size):
            batch = slice(first, first + regression.batch_size)
            masks = np.array([selection.keep[used] for selection in outcome.selections[batch]])
            y = np.array(outcome.values[batch])[:, used] * roots
            x = on_used(np.array(series.shocks[batch])[:, None])
            fits += regression.run(steps[batch], masks, y, x, covs[batch])
    return _EveryHorizon(fits, rows, ~basis.any(1).reshape(len(series.states), -1))


def _fit_within(
    series: LocalData,
    base: Selection,
    steps: range,
    used: Indices,
    rows: Rows,
    covs: list[Covariance],
) -> _EveryHorizon:
    regression = WithinRegression(series, base, used, rows, covs[0])
    fits: list[HorizonFit] = []
    understated = 1.0
    for outcome in series.outcomes:
        own, understatement = regression.fits(steps, outcome, covs)
        fits += own
        understated = max(understated, understatement)
    return _EveryHorizon(fits, regression.rows, regression.is_collinear, understated)


def _common_shock_concerns(
    timeline: Timeline, columns: LocalColumns, understated: float
) -> list[str]:
    """For errors that are clustered by unit."""
    if common := [name for name in columns.instruments if is_common(timeline, name)]:
        return [
            f"The instrument {listing(common)} is the same for all units in each period, so errors "
            "that are clustered by unit may be far too small. Pass cov=DriscollKraay()."
        ]
    if understated < _UNDERSTATED:
        return []
    return [
        "The units' scores move together within periods, as when the shock is a common one times "
        f"each unit's exposure. Errors that are clustered by unit are about {understated:.1f} "
        "times too small. Pass cov=DriscollKraay(), or use panel_projection with exposure=."
    ]


def _nickell_concerns(timeline: Timeline, series: LocalData, used: Indices) -> list[str]:
    units = timeline.units[used]
    periods = len(used) / np.count_nonzero(np.bincount(units))
    has_unit_effects = any(is_nested(codes[used], units) for codes in series.effects.values())
    if periods >= _SHORT_PANEL or not has_unit_effects:
        return []
    return [
        f"With about {periods:.0f} periods in each unit, the unit effects bias the response, "
        "the more so at longer horizons (Nickell's bias). If the shock does not depend on a "
        "unit's level, use response='difference' and absorb no unit effects."
    ]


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
    columns: LocalColumns,
    series: LocalData,
    steps: range,
    fits: list[HorizonFit],
    covs: list[Covariance],
) -> Report:
    report = Report()
    if columns.clean_controls:
        report.fact("Comparison", "units that switch, with those still untreated at the horizon")
    if columns.instruments:
        report.fact("Instruments", ", ".join(map(str, columns.instruments)))
    controls = ["a constant", *map(str, columns.controls)]
    if columns.lags:
        controls.append(f"{counted(columns.lags, 'lag')} of {', '.join(map(str, columns.lagged))}")
    report.fact("Controls", "; ".join(controls))
    if series.effects:
        report.fact("Absorbed", ", ".join(map(str, series.effects)))
    covariance = covs[0].describe(fits[0].horizon.long_run)
    last = covs[-1].describe(fits[-1].horizon.long_run)
    if last != covariance:
        covariance += f" at horizon {steps[0]}; {last} at horizon {steps[-1]}"
    report.fact("Covariance", covariance)
    whose = f" of {columns.outcomes[0]}" if len(columns.outcomes) > 1 else ""
    k = int(np.abs(steps).argmin())
    impact = series.outcomes[0].selections[k]
    report.facts += impact.facts(f"{fits[k].nobs:,} at horizon {steps[k]}{whose}")
    return report
