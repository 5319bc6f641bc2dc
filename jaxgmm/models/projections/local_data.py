"""From a frame to the series of a local projection."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.errors import InputError
from jaxgmm.frames.selection import Selection, check_varies
from jaxgmm.frames.timeline import Timeline
from jaxgmm.models.projections.responses import Response


class Columns(NamedTuple):
    """The names that the user gave."""

    outcome: Any
    shock: Any
    instruments: list[Any]
    controls: list[Any]
    lagged: list[Any]
    lags: int
    state: Any


@dataclass(frozen=True, eq=False)
class LocalData:
    """On all n rows of the timeline, with NaN where a value is missing."""

    outcomes: list[np.ndarray]  # (n,) at each horizon
    shocks: list[np.ndarray]
    selections: list[Selection]
    instruments: np.ndarray  # (d, n)
    controls: np.ndarray  # (c, n)
    states: np.ndarray  # (terms, n): each term's weight


def read_series(
    timeline: Timeline, columns: Columns, response: Response, horizons: int
) -> LocalData:
    base = Selection(timeline)
    y = timeline.numbers(columns.outcome)
    x = timeline.numbers(columns.shock)
    z = np.array([timeline.numbers(name) for name in columns.instruments]).reshape(-1, timeline.n)
    for name, values in zip([columns.shock, *columns.instruments], [x, *z], strict=True):
        base.require(values, name)
    controls = _controls(base, columns)
    states = np.ones((1, timeline.n)) if columns.state is None else _states(base, columns.state)
    least = len(states) * (len(controls) + max(len(z), 1)) + 1

    data = LocalData([], [], [], z, controls, states)
    outcomes = response.by_horizon(timeline, y)
    shocks = response.by_horizon(timeline, x)
    for h in range(horizons + 1):
        data.outcomes.append(next(outcomes))
        data.shocks.append(next(shocks) if response.sums_shock else x)
        selection = base.copy()
        selection.require(data.outcomes[h], f"{columns.outcome} at the horizon")
        selection.require(data.shocks[h], f"{columns.shock} at the horizon")
        selection.rows(least, f"The regression at horizon {h}")
        data.selections.append(selection)
    check_varies(columns.outcome, y)
    if columns.state is not None:
        _check_both_states(columns.state, data)
    return data


def _controls(selection: Selection, columns: Columns) -> np.ndarray:
    timeline = selection.timeline
    if len(columns.lagged) * columns.lags >= timeline.n:
        raise InputError(
            f"{columns.lags} lags of {len(columns.lagged)} series leave horizon 0 without enough "
            f"of the {timeline.n} rows. Use fewer lags."
        )
    blocks = [np.ones((1, timeline.n)), selection.covariates(columns.controls)]
    for name in columns.lagged:
        values = timeline.numbers(name)
        blocks.append(np.array([timeline.lag(values, 1 + k) for k in range(columns.lags)]))
        selection.require(blocks[-1], f"a lag of {name}")
    return np.concatenate(blocks)


def _states(selection: Selection, state: Any) -> np.ndarray:
    timeline = selection.timeline
    weight = timeline.numbers(state)
    selection.require(weight, state)
    outside = (weight < 0) | (weight > 1)
    if outside.any():
        row = outside.argmax()
        raise InputError(
            f"The state {state!r} is {weight[row]:g} in {timeline.name_of(row)}. It must be a "
            "dummy, or a weight from 0 to 1."
        )
    used = weight[selection.keep]
    if len(used) and np.ptp(used) == 0 and 0 < used[0] < 1:
        raise InputError(
            f"The state {state!r} has no variation, so the two states cannot be told apart."
        )
    return np.array([weight, 1 - weight])


def _check_both_states(state: Any, data: LocalData) -> None:
    for h, selection in enumerate(data.selections):
        occurs = data.states[:, selection.keep].max(1) > 0
        if not occurs.all():
            which = "always" if occurs[0] else "never"
            raise InputError(
                f"The state {state!r} is {which} on in the rows used at horizon {h}. Both states "
                "must occur."
            )
