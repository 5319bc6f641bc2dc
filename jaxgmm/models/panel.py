"""Panel local projections on an aggregate shock (Almuzara and Sancibrián)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgmm.core.backend import Array, eager
from jaxgmm.core.checks import choice, whole_number
from jaxgmm.core.errors import InputError
from jaxgmm.core.freezing import describe
from jaxgmm.frames.columns import Table, name_of, names_of
from jaxgmm.frames.covariates import Covariates, by_period
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline
from jaxgmm.models.horizons import impulse_response
from jaxgmm.models.panel_data import PanelData, compressed
from jaxgmm.models.panel_regression import INFERENCE, Panel, Specification, lag_rule
from jaxgmm.models.regression import MOST_HORIZONS, RESPONSES, Responses, check_varies
from jaxgmm.models.reports import sample_facts
from jaxgmm.results.response import ImpulseResponse


@eager
def panel_projection(
    data: Any,
    outcome: str,
    shock: str,
    *,
    unit: str,
    time: str,
    horizons: int,
    exposure: str | Sequence[str] | None = None,
    instrument: str | None = None,
    controls: Sequence[str] = (),
    max_lags: int | None = None,
    lags: int | None = None,
    effects: str | Sequence[str] | None = None,
    response: str = "level",
    inference: str = "t-lahr",
    small_sample: bool = True,
) -> ImpulseResponse:
    """The response of units' `outcome` to a `shock` that all of them face, times their `exposure`.

    Horizon h has min(h, `max_lags`) lags of the outcome and of the regressor, or `lags` at every
    horizon. `effects` lists "unit", "time" or other columns; by default it is unit effects, with
    time effects if there is an exposure. `inference` is "t-lahr", or one of "t-hr", "t-har",
    "driscoll-kraay", "two-way" and "unit", which by default use no lags. `small_sample` applies
    Imbens and Kolesár's refinement to "t-lahr" and "t-hr".
    """
    horizons = whole_number("horizons", horizons, 0, MOST_HORIZONS)
    choice("response", response, ("level", "difference", "sum"))
    choice("inference", inference, INFERENCE)
    outcome, shock = name_of("outcome", outcome), name_of("shock", shock)
    unit, time = name_of("unit", unit), name_of("time", time)
    instrument = None if instrument is None else name_of("instrument", instrument)
    if unit == time:
        raise InputError("unit and time must name two different columns.")
    exposures, controls = names_of("exposure", exposure), names_of("controls", controls)
    timeline = Timeline(Table(data), time, unit)
    whole = _read(timeline, outcome, shock, instrument, exposures, controls, effects)
    usable = whole.selection.keep & ~np.isnan(whole.outcome)
    periods = int(np.count_nonzero(np.bincount(timeline.periods[usable])))
    counts = _lag_counts(periods, horizons, max_lags, lags, inference)
    terms = [str(name) for name in exposures or [shock]]
    names = [f"{shock!r} times the exposure {name!r}" for name in exposures]
    spec = Specification(
        inference, bool(small_sample), names or [f"the shock {shock!r}"], instrument
    )
    sample = compressed(whole) if spec.by_period else whole
    panel, base = Panel(sample, spec), sample.selection.copy()
    outcomes, found = Responses(sample.timeline, sample.outcome, response), []
    for h, count in enumerate(counts):
        while panel.lags < count:
            base.require(panel.add_lag(), "a lag")
        left, selection = next(outcomes), base.copy()
        selection.require(left, f"{outcome} at the horizon")
        found.append(panel.regress(h, left, selection))
        if h == 0:
            impact = selection

    units = np.count_nonzero(np.bincount(sample.timeline.units[impact.keep])) * impact.weight
    sizes = panel.period_counts
    rule = (
        f"{counts[0]} at every horizon"
        if counts[0] == counts[-1]
        else f"min(horizon, {counts[-1]})"
    )
    covariance = INFERENCE[inference] + ", with the Imbens-Kolesár refinement" * spec.refines
    if inference in ("driscoll-kraay", "t-har"):
        covariance += f": at horizon 0, {describe(found[0].cov, found[0].long_run)}"
    facts = [
        (
            "Periods",
            f"{sizes[0]:,} at horizon 0"
            + f", {sizes[-1]:,} at horizon {horizons}" * bool(horizons)
            + " (the real sample size)",
        ),
        ("Units", f"{units:,.0f}"),
        *[("Instrument", str(instrument))] * (instrument is not None),
        ("Effects", ", ".join(map(str, whole.effects)) or "none, only a constant"),
        *[("Controls", ", ".join(map(str, controls)))] * bool(controls),
        ("Lags", f"{rule}, of the outcome and the regressor"),
        ("Covariance", covariance + ", uncentred" * (inference not in ("driscoll-kraay", "t-har"))),
        *sample_facts(timeline, impact, f"{found[0].nobs:,} at horizon 0"),
    ]
    notes = [
        "Clustering by unit ignores that all units face the same shocks, so these errors may be "
        "far too small."
    ] * (inference == "unit")
    if panel.has_absorbed_control:
        notes.append("The effects absorb a control, which therefore plays no part.")
    label = RESPONSES[response].format(y=outcome)
    title = f"Panel local projection of {label} on {shock}" + f" times {', '.join(terms)}" * bool(
        exposures
    )
    read = Covariates(timeline.table, timeline.order, timeline.periods) if spec.by_period else None
    return impulse_response(
        found, panel.rows, terms, f"Response of {label}", title, facts, read, notes
    )


def _read(
    timeline: Timeline,
    outcome: Any,
    shock: Any,
    instrument: Any,
    exposures: list[Any],
    controls: list[Any],
    effects: Any,
) -> PanelData:
    absorbed, selection = _effects(timeline, effects, bool(exposures)), Selection(timeline)
    y = timeline.numbers(outcome)
    loadings = np.array([timeline.numbers(name) for name in exposures] or [np.ones(timeline.n)])
    aggregates = [_aggregate(timeline, selection, "shock", shock)]
    if instrument is not None:
        aggregates.append(_aggregate(timeline, selection, "instrument", instrument))
    _check_exposures(timeline, selection, exposures, loadings, "time" in absorbed)
    w = selection.covariates(controls)
    for name, codes in absorbed.items():
        selection.drop(codes < 0, f"missing {name}")
    selection.rows()
    if np.isnan(y[selection.keep]).all():
        raise InputError(
            f"The outcome {outcome!r} is missing in every row that is otherwise complete."
        )
    check_varies(outcome, y)
    return PanelData(timeline, selection, y, loadings, np.array(aggregates), w, absorbed)


def _effects(timeline: Timeline, effects: Any, has_exposure: bool) -> dict[Any, Array]:
    found = {}
    for name in (
        (["unit", "time"] if has_exposure else ["unit"])
        if effects is None
        else names_of("effects", effects)
    ):
        if name in ("unit", timeline.unit):
            found["unit"] = timeline.units
        elif name in ("time", timeline.time):
            found["time"] = timeline.periods
        elif name in timeline.table.names:
            found[name] = timeline.table.labels(name)[0][timeline.order]
        else:
            raise InputError(
                f"effects has {name!r}, which is not a column. List any of 'unit', 'time' and "
                "columns, or () for none."
            )
    if "time" in found and not has_exposure:
        raise InputError(
            "Time effects absorb a shock that is the same for all units. Give an exposure, or "
            "use effects='unit'."
        )
    return found


def _aggregate(timeline: Timeline, selection: Selection, role: str, name: Any) -> Array:
    values = timeline.numbers(name)
    selection.require(values, name)
    shared, differs = by_period(values, timeline.periods)
    for row in differs[:1]:
        raise InputError(
            f"The {role} {name!r} differs across units within a period: in "
            f"{timeline.name_of(row, with_unit=False)} it is both {values[row]:g} and "
            f"{shared[timeline.periods[row]]:g}. Pass the aggregate series, and the unit-level "
            "part as exposure."
        )
    if selection.keep.any() and np.nanmin(shared) == np.nanmax(shared):
        raise InputError(f"The {role} {name!r} has no variation over time. Check the sample.")
    return values


def _check_exposures(
    timeline: Timeline, selection: Selection, names: list[Any], loadings: Array, time_effects: bool
) -> None:
    for name, values in zip(names, loadings, strict=False):
        selection.require(values, name)
        if (
            time_effects
            and selection.keep.any()
            and not len(by_period(values, timeline.periods)[1])
        ):
            raise InputError(
                f"The exposure {name!r} has no variation across units, so the time effects absorb "
                "it. Use one that differs between units, or leave it out for the mean response."
            )


def _lag_counts(periods: int, horizons: int, max_lags: Any, lags: Any, inference: str) -> list[int]:
    if lags is not None and max_lags is not None:
        raise InputError(
            "Give lags, for the same number at every horizon, or max_lags, but not both."
        )
    if lags is not None:
        counts = [whole_number("lags", lags)] * (horizons + 1)
    else:
        most = (
            lag_rule(periods, horizons) if max_lags is None else whole_number("max_lags", max_lags)
        )
        counts = [min(h, most) * (inference == "t-lahr") for h in range(horizons + 1)]
    if periods - horizons - counts[-1] < counts[-1] + 3:
        raise InputError(
            f"There are too few periods: {periods} leave "
            f"{max(periods - horizons - counts[-1], 0)} at horizon {horizons} with {counts[-1]} "
            "lags. Use fewer horizons or lags."
        )
    return counts
