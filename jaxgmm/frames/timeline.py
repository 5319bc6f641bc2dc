"""Rows in time order, and the one place where lags and leads are built."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.covariances import EWC, HAC, Cluster, Covariance, bandwidth_of, ways_of
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.freezing import Rows
from jaxgmm.frames.columns import Table
from jaxgmm.frames.periods import read_periods


class Timeline:
    """The rows that have a time, sorted by period and then by unit.

    Arrays handed to its methods are in that order. Without `time`, the rows are consecutive
    periods as given.
    """

    def __init__(self, table: Table, time: Any = None, unit: Any = None) -> None:
        self.table, self.time, self.unit, self.width = table, time, unit, 1
        self.order_matters = time is not None
        self.description = "rows in the order given"
        self.order = self.periods = self.keys = np.arange(table.n)
        self.units = np.zeros(table.n, int)
        if time is None:
            return
        periods, step = read_periods(table.series(time), time)
        self.description = f"{time}, in steps of {step}"
        if unit is not None:
            self.units, labels = table.labels(unit)
            self.width = max(len(labels), 1)
        keys = np.where((periods < 0) | (self.units < 0), -1, periods * self.width + self.units)
        self.order = _sorted_rows(keys)
        self.keys, self.periods, self.units = (
            keys[self.order],
            periods[self.order],
            self.units[self.order],
        )
        for row in np.flatnonzero(self.keys[1:] == self.keys[:-1])[:1]:
            remedy = "Drop or combine the duplicates"
            if unit is None:
                remedy += (
                    ". If the rows are a panel, leave out `time`, and build any lags within "
                    "units first, with groupby(unit).shift()"
                )
            raise InputError(f"There is more than one row for {self.name_of(row)}. {remedy}.")

    @property
    def n(self) -> int:
        return len(self.order)

    @property
    def span(self) -> int:
        return int(self.periods[-1] - self.periods[0]) + 1

    def name_of(self, row: int, with_unit: bool = True) -> str:
        """A row's place in the user's own terms."""
        if self.time is None:
            return f"row {self.table.frame.index[self.order[row]]}"
        named = [self.unit, self.time] if self.unit is not None and with_unit else [self.time]
        values = [str(self.table.series(name).iloc[self.order[row]]) for name in named]
        pairs = zip(named, values, strict=True)
        return " and ".join(f"{name} {value.removesuffix(' 00:00:00')}" for name, value in pairs)

    def numbers(self, name: Any) -> np.ndarray:
        return self.table.vector(name)[self.order]

    @cached_property
    def is_complete(self) -> bool:
        return int(self.keys[-1] - self.keys[0]) + 1 == self.n

    @cached_property
    def _lookup(self) -> np.ndarray | None:
        """Each key's row, where a table of all keys is small enough to be worth it."""
        if self.keys[-1] > 8 * self.n:
            return None
        lookup = np.full(self.keys[-1] + 2, -1)
        lookup[self.keys] = np.arange(self.n)
        return lookup

    def _rely_on_order(self) -> None:
        index = self.table.frame.index
        if (
            not self.order_matters
            and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
            and not index.is_monotonic_increasing
        ):
            warn(
                "Lags follow the order of the rows, and the dates in the index do not. Name the "
                "index, and pass it as `time`."
            )
        self.order_matters = True

    def source(self, lag: int) -> np.ndarray:
        """For each row, the row of the same unit `lag` periods earlier, or -1."""
        self._rely_on_order()
        wanted = self.keys - int(np.clip(lag, -self.span, self.span)) * self.width
        if self._lookup is not None:
            return self._lookup[np.clip(wanted, -1, len(self._lookup) - 1)]
        found = np.minimum(np.searchsorted(self.keys, wanted), self.n - 1)
        return np.where(self.keys[found] == wanted, found, -1)

    def lag(self, values: np.ndarray, lag: int) -> np.ndarray:
        """Values (..., rows) from `lag` periods earlier, or later if negative. A gap gives NaN."""
        self._rely_on_order()
        if not self.is_complete:
            blank = np.full((*values.shape[:-1], 1), np.nan)
            return np.concatenate([values, blank], -1)[..., self.source(lag)]
        shifted, offset = np.full(values.shape, np.nan), min(abs(lag) * self.width, self.n)
        if lag >= 0:
            shifted[..., offset:] = values[..., : self.n - offset]
        else:
            shifted[..., : self.n - offset] = values[..., offset:]
        return shifted

    def rows(self, kept: np.ndarray, cov: Covariance) -> Rows:
        """Where some rows sit in time and in the clusters of `cov`."""
        if isinstance(cov, HAC | EWC):
            self.order_matters = True
        if (
            isinstance(cov, HAC)
            and not isinstance(width := bandwidth_of(cov), str)
            and width > self.span
        ):
            raise InputError(
                f"The bandwidth, {width:g}, is longer than the {self.span:,} periods, which would "
                "shrink the errors towards zero. Use fewer lags."
            )
        clusters = []
        for way in ways_of(cov) if isinstance(cov, Cluster) else ():
            codes = self.table.labels(way)[0][self.order[kept]]
            if (codes < 0).any():
                which = f" in column {way!r}" if isinstance(way, str) else ""
                raise InputError(
                    f"The cluster label{which} is missing in {(codes < 0).sum():,} of the rows "
                    f"used, first in {self.name_of(kept[codes.argmin()])}. Fill it in, or drop "
                    "those rows."
                )
            clusters.append(codes)
        return Rows(len(kept), self.periods[kept], tuple(clusters))


def _sorted_rows(keys: np.ndarray) -> np.ndarray:
    """The rows with a key, in the order of their keys."""
    present = np.flatnonzero(keys >= 0)
    if not len(present):
        raise InputError("No row has both a unit and a time. Fill in those columns.")
    if keys.max() <= 8 * len(keys):  # a counting sort, unless it meets a duplicate
        slots = np.full(keys.max() + 1, -1)
        slots[keys[present]] = present
        if len(order := slots[slots >= 0]) == len(present):
            return order
    return present[np.argsort(keys[present], kind="stable")]
