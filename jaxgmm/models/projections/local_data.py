"""From a frame to the series of a local projection."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.errors import InputError
from jaxgmm.core.memory import check_memory
from jaxgmm.frames.selection import Selection, check_varies, without_level
from jaxgmm.models.projections.responses import Response, check_size
from jaxgmm.models.projections.states import check_both_occur, read_states

_COPIES = 6  # of the controls, that a fit holds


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
