"""Polars and Arrow columns as pandas' ordinary ones, with their time zones and their categories.

A column is converted only when it is used. Whatever holds it, the same values must then give the
same result, so a pandas column that Arrow backs is converted too.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.errors import InputError
from jaxgmm.frames.conversion import natural_dtype


class Foreign:
    """A Polars frame or an Arrow table."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame  # narwhals' wrapper
        self._converted: dict[Hashable, pd.Series] = {}
        self.columns: list[Hashable] = list(frame.columns)
        self.index = pd.RangeIndex(len(frame))

    @classmethod
    def of(cls, data: Any) -> "Foreign | None":
        """None for any other kind of data."""
        if isinstance(data, pd.DataFrame):
            return None
        import narwhals as nw

        frame = nw.from_native(data, eager_only=True, pass_through=True)
        if not isinstance(frame, nw.DataFrame) or frame.implementation.is_pandas_like():
            return None
        return cls(frame.clone())

    def __getitem__(self, name: Hashable) -> pd.Series:
        if name not in self._converted:
            self._converted[name] = as_series(self._frame[name].to_native(), name)
        return self._converted[name]

    def natural_dtype(self, name: Hashable) -> np.dtype | None:
        """Bool, int or float, or None if only a conversion can tell."""
        column = self._frame[name]
        if column.dtype.is_float():
            floats = column.to_numpy()
            return natural_dtype(floats, floats)
        if column.dtype.is_integer():
            return np.dtype(int)
        return np.dtype(bool) if str(column.dtype) == "Boolean" else None

    def to_pandas(self) -> pd.DataFrame:
        """Without the columns that cannot be converted."""
        columns = {}
        for name in self.columns:
            try:
                columns[name] = self[name]
            except InputError:
                continue
        return pd.DataFrame(columns, self.index)


def is_foreign_column(values: Any) -> bool:
    """Whether it is a Polars series or an Arrow array."""
    library = type(values).__module__.partition(".")[0]
    return library in _CONVERSIONS and not hasattr(values, "schema")


def as_series(column: Any, name: Hashable = None) -> pd.Series:
    """From a Polars series or an Arrow array."""
    try:
        return _CONVERSIONS[type(column).__module__.partition(".")[0]](column).rename(name)
    except Exception as error:  # each library raises its own kinds
        kind = column.type if hasattr(column, "type") else column.dtype
        raise InputError(
            f"Column {name!r} has the type {kind}, which pandas cannot hold. Cast it to floats, or "
            "to text if it holds labels."
        ) from error


def ordinary(series: pd.Series) -> pd.Series:
    """With NaN as the missing float, and no dtype of Arrow's. Those keep NaN apart from null."""
    if isinstance(series.dtype, pd.ArrowDtype):
        return as_series(series.array.__arrow_array__(), series.name).set_axis(series.index)
    if isinstance(series.dtype, pd.Float32Dtype | pd.Float64Dtype):
        values = series.to_numpy(series.dtype.numpy_dtype, na_value=np.nan)
        return pd.Series(values, series.index, name=series.name)
    return series


def _from_arrow(column: Any) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_integer(column.type) and column.null_count:
        missing = column.is_null().to_numpy(zero_copy_only=False)
        return _integers(column.fill_null(0).to_numpy(), missing)
    if not pa.types.is_dictionary(column.type):
        return column.to_pandas(date_as_object=False)
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    levels = _from_arrow(pa.chunked_array([chunk.dictionary for chunk in chunks]))
    values = _from_arrow(pa.chunked_array([chunk.dictionary_decode() for chunk in chunks]))
    return _categories(values, levels.dropna().unique(), column.type.ordered)


def _from_polars(column: Any) -> pd.Series:
    import polars as pl

    dtype = column.dtype
    if "128" in str(dtype) and dtype.is_integer():
        raise TypeError("NumPy has no such integers")  # Polars would panic, which nothing catches
    if dtype.is_integer() and column.null_count():
        return _integers(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if dtype in (pl.Enum, pl.Categorical):
        values = pd.Series(column.cast(pl.String).to_numpy())
        # A plain category's order is that in which the process has met its labels.
        levels = list(dtype.categories) if dtype == pl.Enum else sorted(values.dropna().unique())
        return _categories(values, levels, is_ordered=dtype == pl.Enum)
    try:
        return column.to_pandas()
    except ImportError:  # Polars without pyarrow
        series = pd.Series(column.to_numpy())
        zone = getattr(dtype, "time_zone", None)
        return series if zone is None else series.dt.tz_localize("UTC").dt.tz_convert(zone)


def _integers(values: np.ndarray, missing: np.ndarray) -> pd.Series:
    """As floats, long ids would merge."""
    return pd.Series(pd.arrays.IntegerArray(values, missing))


def _categories(values: pd.Series, levels: Any, is_ordered: bool) -> pd.Series:
    levels = pd.Index(levels)
    return pd.Series(pd.Categorical.from_codes(levels.get_indexer(values), levels, is_ordered))


_CONVERSIONS = {"polars": _from_polars, "pyarrow": _from_arrow}
