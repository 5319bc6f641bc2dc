"""The series of a panel projection's regressions, each interacted with any states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.linear.subsamples import Subsamples, Within
from jaxgmm.core.memory import check_memory
from jaxgmm.frames.selection import Selection
from jaxgmm.models.projections.panel_data import PanelData

_BESIDE_SERIES = 20  # vectors with an entry for each row, that a fit holds


class SeriesIndices(NamedTuple):
    """Indices among the series. Without an instrument, its places are the regressor's."""

    x: Indices
    z: Indices
    x_lags: Indices
    z_lags: Indices
    others: Indices  # the controls, and the outcome's lags
    levels: Indices  # the states, alone and times the exposures


class PanelSeries:
    """Lags are added as the horizons need them, up to `most_lags`."""

    def __init__(self, data: PanelData, most_lags: int) -> None:
        timeline = data.timeline
        self._timeline = timeline
        self._data = data
        self._states = data.states
        self.selection = data.selection.copy()  # the rows that have all the series so far
        self.exposures = np.nan_to_num(self._by_state(data.exposures))  # (terms, n)
        self._to_lag = [*(data.aggregates[:, None] * data.exposures), data.outcome[None]]
        self._levels = [*data.states[1:], *self.exposures] if len(data.states) > 1 else []
        lagged = sum(map(len, self._to_lag))
        room = len(data.states) * (lagged * (1 + most_lags) - 1 + len(data.controls))
        room += len(self._levels)
        request = f"{room:,} series of {timeline.n:,} rows"
        check_memory(
            (2 * room + _BESIDE_SERIES) * timeline.n, request, "Use fewer lags or controls."
        )
        self._room = room
        self._start(self.selection)

    def _start(self, selection: Selection) -> None:
        """With no lags, and swept on these rows."""
        data = self._data
        self.lags = 0
        factors = list(data.effects.values()) or [np.zeros(data.timeline.n, int)]
        weights = data.selection.weights
        self._samples = Subsamples(factors, None if weights is None else weights.values, self._room)
        *now, others = self._added([*self._to_lag[:-1], data.controls], selection)
        none = np.arange(0)
        extra = self._samples.add(self._levels, selection.keep) if self._levels else none
        is_lost = np.isin(others, self._samples.separate(np.append(extra, others)))
        self.is_collinear = is_lost.reshape(len(data.states), -1)  # for each state and control
        self.roles = SeriesIndices(now[0], now[-1], none, none, others[~is_lost], extra)

    @property
    def count(self) -> int:
        return self._samples.count

    def add_lags(self, count: int, selection: Selection | None = None) -> None:
        """Up to so many in all. By default they are swept on all rows that have them."""
        if count == self.lags:
            return
        new = range(self.lags + 1, count + 1)
        self.lags = count
        blocks = [self._timeline.lag(block, lag) for lag in new for block in self._to_lag]
        for block in blocks:
            self.selection.require(block, "a lag")
        indices = self._added(blocks, selection or self.selection)
        step = len(self._to_lag)
        self.roles = self.roles._replace(
            x_lags=np.concatenate([self.roles.x_lags, *indices[::step]]),
            z_lags=np.concatenate([self.roles.z_lags, *indices[step - 2 :: step]]),
            others=np.concatenate([self.roles.others, *indices[step - 1 :: step]]),
        )
        lost = self._samples.separate(np.append(self.roles.levels, self.roles.others))
        self.roles = self.roles._replace(others=np.setdiff1d(self.roles.others, lost))

    def within(self, outcome: Array, selection: Selection) -> Within:
        found = self._samples.within(outcome, selection.keep)
        if not found.is_stale:
            return found
        lags = self.lags
        self._start(selection)
        self.add_lags(lags, selection)
        return self._samples.within(outcome, selection.keep)

    def _added(self, blocks: Sequence[Array], selection: Selection) -> list[Indices]:
        """Each block's places."""
        selection.count(1, "The regression")
        blocks = [self._by_state(block) for block in blocks]
        indices = self._samples.add([row for block in blocks for row in block], selection.keep)
        return np.split(indices, np.cumsum([len(block) for block in blocks[:-1]]))

    def _by_state(self, series: Array) -> Array:
        if len(self._states) == 1:
            return series
        return (self._states[:, None] * series).reshape(-1, self._timeline.n)
