"""Covariates that a result reads later, on the rows that it was estimated from.

A result keeps a `CovariateReader`, so that `adjust` can take any column of the data. In a panel a
covariate must be an aggregate series, with one value for each period. A pickled result keeps the
columns that could be covariates, but numbers their text, unless a prediction needs it.
"""

from collections.abc import Container, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.errors import InputError
from jaxgmm.frames.columns import Foreign, Table, as_array, is_foreign_column, names_of
from jaxgmm.frames.conversion import check_levels, holds_categories, to_floats
from jaxgmm.frames.labels import blanks

_SAME_ACROSS_UNITS = 1e-9  # of a series' largest value; units' copies may differ by this much


@dataclass(frozen=True, eq=False)
class CovariateReader:
    table: Table
    rows: Indices  # of the table
    periods: Indices | None = None  # in a panel, the period from 0 of each of those rows
    used: Sequence[Any] = ()  # the columns whose own text a pickle must keep, to predict
    numbered: Sequence[Any] = ()  # those whose text a pickle has replaced by numbers

    def __call__(self, covariates: Any) -> tuple[list[str], np.ndarray]:
        """Names and values (c, n), from column names or from values for each row of the data."""
        table, names = self._source(covariates)
        if not names:
            raise InputError("adjust needs at least one covariate. Name a column of the data.")
        labels = []
        blocks = []
        for name in names:
            if name in table.blocks:
                blocks.append(table.numbers(name).reshape(table.n, -1).T)
            else:
                blocks.append(table.dummies_or_numbers(name))
            labels += [str(name)] * len(blocks[-1])
        values = np.concatenate(blocks)[:, self.rows]
        if self.periods is None:
            return labels, values
        aggregates = [by_period(row, self.periods) for row in values]
        for label, aggregate in zip(labels, aggregates, strict=True):
            if len(aggregate.differing):
                raise InputError(
                    f"The covariate {label!r} differs across units within a period. Use an "
                    "aggregate series, such as its mean by period."
                )
        return labels, np.array([aggregate.values for aggregate in aggregates])

    def _source(self, covariates: Any) -> tuple[Table, list[Any]]:
        if isinstance(covariates, ExtensionArray) or is_foreign_column(covariates):
            covariates = pd.Series(as_array(covariates))
        elif not isinstance(covariates, Mapping) and (foreign := Foreign.of(covariates)):
            covariates = foreign.to_pandas()
        is_array = hasattr(covariates, "shape") and np.shape(covariates)[:1] == (self.table.n,)
        if not is_array and not isinstance(covariates, Mapping | pd.DataFrame | pd.Series):
            return self.table, names_of("covariates", covariates)
        frame = pd.DataFrame(covariates if hasattr(covariates, "keys") else np.asarray(covariates))
        table = Table({name: self.table.aligned(frame[name]).array for name in frame})
        return table, table.names


class PeriodValues(NamedTuple):
    values: np.ndarray  # one for each period
    differing: Indices  # the rows that disagree with their period's value


def by_period(values: Array, periods: Indices) -> PeriodValues:
    shared = np.full(periods.max() + 1, np.nan)
    is_missing = np.isnan(values)
    seen = ~is_missing if is_missing.any() else slice(None)  # which copies nothing
    shared[periods[seen]] = values[seen]
    tolerance = _SAME_ACROSS_UNITS * np.nanmax(abs(shared), initial=0)
    gaps = shared[periods] - values
    return PeriodValues(shared, np.flatnonzero((gaps > tolerance) | (gaps < -tolerance)))


def without_text(frame: pd.DataFrame, used: Container[Hashable]) -> pd.DataFrame:
    """Any other text becomes numbered categories, or goes if it could not be a covariate."""
    columns = []
    for name, column in frame.items():
        if name in used or types.is_numeric_dtype(column) or column.dtype.kind in "mM":
            columns.append(column)
        elif (covariate := _as_covariate(column)) is not None:
            columns.append(pd.Series(covariate, frame.index, name=name))
    return pd.concat(columns, axis=1) if columns else frame.iloc[:, :0]


def _as_covariate(column: pd.Series) -> "pd.Categorical | pd.Index | None":
    try:
        if not holds_categories(column, column.name):
            return pd.Index(to_floats(column, column.name))
        codes, labels = pd.factorize(column.mask(column.isin(blanks(column.unique()))))
        check_levels(column.name, len(labels), len(column))
    except (InputError, TypeError):  # the latter for lists and other objects
        return None
    return pd.Categorical.from_codes(codes, pd.RangeIndex(len(labels)))
