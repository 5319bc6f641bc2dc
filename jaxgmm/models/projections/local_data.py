"""From a frame to the series of a local projection, with the rows that each horizon can use.

With clean controls, the shock is the switch into a treatment, and a horizon compares the rows that
switch with those that are still untreated by then.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.checks import check_memory
from jaxgmm.core.errors import InputError
from jaxgmm.core.linear.effects import is_nested
from jaxgmm.frames.covariates import by_period
from jaxgmm.frames.timeline import Selection, Timeline, check_varies, without_level
from jaxgmm.models.projections.responses import (
    Response,
    check_both_occur,
    check_size,
    read_states,
    state_names,
)

_CONTROL_COPIES = 6  # of the controls, that a fit holds


class LocalColumns(NamedTuple):
    """The names that the user gave."""

    outcomes: list[Any]
    shock: Any
    instruments: list[Any]
    controls: list[Any]
    state: Any
    absorb: list[Any]
    clean_controls: bool
    lagged: Sequence[Any] = ()
    lags: int = 0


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
    effects: dict[Any, Indices]  # codes by factor
    shock_names: list[str]  # for messages, one for each term
    instrument_names: list[str]

    def by_state(self, series: Array) -> Array:
        """From (..., k, n) to (..., states × k, n)."""
        if len(self.states) == 1:
            return series
        products = self.states[:, None] * series[..., None, :, :]
        return products.reshape(*series.shape[:-2], -1, series.shape[-1])


def read_series(
    base: Selection, columns: LocalColumns, response: Response, steps: range
) -> LocalData:
    timeline = base.timeline
    given = timeline.numbers(columns.shock)
    x = (
        _switches(timeline, columns.shock, given)
        if columns.clean_controls
        else without_level(given)
    )
    z = np.array([timeline.numbers(name) for name in columns.instruments]).reshape(-1, timeline.n)
    z = without_level(z)
    for name, values in zip([columns.shock, *columns.instruments], [given, *z], strict=True):
        base.require(values, name)
    base.require(x, f"a lag of {columns.shock}")  # which a switch needs
    controls, sources = _controls(base, columns)
    states = read_states(base, columns.state)
    effects = _effects(base, columns, states[0])
    moments = len(states) * max(len(z), 1)
    least = len(states) * len(controls) + moments + 1
    count = min(len(steps), timeline.span)  # the rows would last no longer
    check_size(len(columns.outcomes) * count, timeline.n, len(states), moments)
    sums = response.by_horizon(timeline, x, steps) if response.sums_shock else itertools.repeat(x)
    shocks = list(itertools.islice(sums, count + 1))[: len(steps)]

    def read_outcome(name: Any) -> OutcomeSeries:
        y = without_level(timeline.numbers(name))
        outcome = OutcomeSeries([], [])
        for h, values, shock in zip(
            steps, response.by_horizon(timeline, y, steps), shocks, strict=True
        ):
            selection = base.copy()
            selection.require(values, f"{name} at the horizon")
            selection.require(shock, f"{columns.shock} at the horizon")
            if columns.clean_controls:
                is_clean = (x == 1) | (timeline.lag(given, -max(h, 0)) == 0)
                selection.drop(~is_clean, "neither switching nor a clean control")
                _check_has_controls(timeline, x, selection.keep, h)
            selection.count(least, f"The regression at horizon {h}")
            check_both_occur(columns.state, states, selection.keep, h)
            outcome.values.append(values)
            outcome.selections.append(selection)
        check_varies(name, y)
        return outcome

    outcomes = list(map(read_outcome, columns.outcomes))
    where = [f" in state {name}" for name in state_names(columns.state)] or [""]
    shock_names = [f"shock {columns.shock!r}{state}" for state in where]
    names = [f"instrument {name!r}{state}" for state in where for name in columns.instruments]
    return LocalData(outcomes, shocks, z, controls, sources, states, effects, shock_names, names)


def is_common(timeline: Timeline, name: Any) -> bool:
    """Whether a column is the same for all of a panel's units in each period."""
    return timeline.width > 1 and not len(
        by_period(timeline.numbers(name), timeline.periods).differing
    )


def _switches(timeline: Timeline, name: Any, treated: np.ndarray) -> np.ndarray:
    """One in the period in which a treatment starts."""
    known = ~np.isnan(treated)
    if (is_other := known & (treated != 0) & (treated != 1)).any():
        row = is_other.argmax()
        raise InputError(
            f"clean_controls needs a treatment of 0 or 1, and {name!r} is {treated[row]:g} in "
            f"{timeline.name_of(row)}. Give a dummy for being treated."
        )
    starts = np.full(timeline.width, np.inf)
    np.minimum.at(starts, timeline.units[treated == 1], timeline.periods[treated == 1])
    if (is_off := (treated == 0) & (timeline.periods > starts[timeline.units])).any():
        raise InputError(
            f"clean_controls needs a treatment that stays on, and {name!r} is off again in "
            f"{timeline.name_of(is_off.argmax())}. Give a dummy that is 1 from each unit's first "
            "treatment on, or drop the rows from then."
        )
    return treated - timeline.lag(treated, 1)


def _check_has_controls(timeline: Timeline, switches: Array, keep: np.ndarray, h: int) -> None:
    started, untreated = (timeline.periods[keep & (switches == k)] for k in (1, 0))
    if not np.isin(started, untreated).any():
        raise InputError(
            f"At horizon {h}, no unit that starts its treatment has a control that is still "
            "untreated. Use fewer horizons, or add units that are treated later or never."
        )


def _effects(selection: Selection, columns: LocalColumns, state: np.ndarray) -> dict[Any, Indices]:
    """Clean controls are compared within a period and a state, so they always have its effect."""
    timeline = selection.timeline
    effects = {name: timeline.codes(name) for name in columns.absorb}
    for name, codes in effects.items():
        selection.drop(codes < 0, f"missing {name}")
    if not columns.clean_controls:
        return effects

    kept = selection.rows()
    if (state[kept] % 1).any():
        raise InputError(
            f"clean_controls compares units in the same state, so {columns.state!r} must be a "
            "dummy. Split it at a threshold."
        )
    cells = 2 * timeline.periods + (state == 1)
    if not any(is_nested(codes[kept], cells[kept]) for codes in effects.values()):
        name = timeline.time if columns.state is None else f"{columns.state}:{timeline.time}"
        effects[name] = cells
    return effects


def _controls(selection: Selection, columns: LocalColumns) -> tuple[np.ndarray, list[Any]]:
    timeline = selection.timeline
    if len(columns.lagged) * columns.lags >= timeline.n:
        raise InputError(
            f"{columns.lags} lags of {len(columns.lagged)} series leave horizon 0 without enough "
            f"of the {timeline.n} rows. Use fewer lags."
        )
    entries = _CONTROL_COPIES * len(columns.lagged) * columns.lags * timeline.n
    check_memory(entries, f"{columns.lags:,} lags on {timeline.n:,} rows", "Use fewer lags.")
    given, sources = selection.covariates(columns.controls)
    blocks = [np.ones((1, timeline.n)), without_level(given)]
    for name in columns.lagged:
        values = without_level(timeline.numbers(name))
        blocks.append(np.array([timeline.lag(values, 1 + k) for k in range(columns.lags)]))
        selection.require(blocks[-1], f"a lag of {name}")
    return np.concatenate(blocks), sources
