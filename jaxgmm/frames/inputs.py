"""From whatever the user passes as `data` to a pandas frame.

The Series in a dict are matched by label, and its other arrays by position. Polars and Arrow
columns become pandas' ordinary ones, with their time zones and their categories, but only when they
are used. Whatever holds a column, the same values must give the same result, so a pandas column
that Arrow backs is converted too.
"""

import functools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError
from jaxgmm.frames.conversion import natural_dtype

_LABELLED = (pd.Series, pd.DataFrame)


def as_frame(data: Any) -> pd.DataFrame:
    """Convert a pandas frame, anything that can become one, or a structured array."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise InputError(
        f"data is a {type(data).__name__}. Pass a pandas or Polars frame, an Arrow table, or a "
        "dict of arrays. To use a file, read it with pandas first, and call .compute() or "
        ".collect() on a lazy frame."
    )


def frame_and_blocks(
    data: Mapping[Hashable, ArrayLike],
) -> tuple[pd.DataFrame, dict[Hashable, np.ndarray]]:
    """Split a dict into a frame of its vectors (n,) and a dict of its other arrays (n, ...).

    Its Series and frames are matched by label, and a label that one of them lacks is a missing
    value there.
    """
    labelled = {name: value for name, value in data.items() if isinstance(value, _LABELLED)}
    index = _joined_index(labelled)
    if len(labelled) < len(data) and any(len(value) != len(index) for value in labelled.values()):
        unlabelled = listing(name for name in data if name not in labelled)
        raise InputError(
            f"The Series in data have different indexes, and {unlabelled} has no index to match "
            "with them. Make it a Series too, or put all the columns in one frame."
        )
    matched = {
        name: value.reindex(index)
        for name, value in labelled.items()
        if not value.index.equals(index)
    }
    arrays = {name: as_array(matched.get(name, value)) for name, value in data.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    lengths = {shape[0] for shape in shapes.values() if shape}
    if () in shapes.values() or len(lengths) != 1:
        raise InputError(
            f"The arrays in data must share their first axis, but have shapes {shapes}."
        )
    blocks = {name: np.asarray(array) for name, array in arrays.items() if array.ndim > 1}
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1}
    return pd.DataFrame(vectors, index=index if labelled else pd.RangeIndex(lengths.pop())), blocks


def _joined_index(labelled: Mapping[Hashable, pd.Series | pd.DataFrame]) -> pd.Index:
    """The first index if it has all the labels, and otherwise their union, sorted as in pandas."""
    indexes = {name: value.index for name, value in labelled.items()}
    first = next(iter(indexes.values()), pd.RangeIndex(0))
    if all(index.equals(first) for index in indexes.values()):
        return first
    for name, index in indexes.items():
        if not index.is_unique:
            raise InputError(
                f"The Series in data have different indexes, and repeated labels in {name!r} "
                "prevent aligning them. Put the columns in one frame."
            )
        if index.nlevels != first.nlevels or not index.isin(first).any():
            raise InputError(
                f"The index of {name!r} has no label in common with that of the first Series in "
                "data. Give them one index, or pass each one's .to_numpy() to match the rows by "
                "position."
            )
    if all(index.isin(first).all() for index in indexes.values()):
        return first
    return functools.reduce(pd.Index.union, indexes.values())


def aligned_with(index: pd.Index, values: pd.Series) -> pd.Series:
    """Match a Series with the rows of an index by label, or by position if either has no labels."""
    if values.index.equals(index):
        return values
    has_same_labels = len(values) == len(index) and index.isin(values.index).all()
    if has_same_labels and index.is_unique:
        return values.reindex(index)
    is_unlabelled = values.index.equals(pd.RangeIndex(len(values)))
    if is_unlabelled or (index.equals(pd.RangeIndex(len(index))) and not has_same_labels):
        return values
    if has_same_labels:
        raise InputError(
            f"The rows of {values.name!r} are in another order, and repeated labels prevent "
            "aligning them. Put it in the frame."
        )
    raise InputError(
        f"The index of {values.name!r} has other labels than that of data. Put it in the frame to "
        "match the rows by label, or pass its .to_numpy() to match them by position."
    )


def as_array(value: Any) -> np.ndarray | ExtensionArray:
    """As one of pandas' own arrays where NumPy's would lose categories or a time zone."""
    if is_foreign_column(value):
        series = as_series(value)
        # A column of vectors is a block, which NumPy's conversion stacks.
        return np.asarray(value) if series.dtype == object else series.array
    if isinstance(value, pd.Series | pd.Index):
        return value.array
    if isinstance(value, ExtensionArray):
        return value
    if isinstance(value, np.ma.MaskedArray):
        is_numeric = value.dtype.kind in "biuf"
        unmasked = value.data if is_numeric else value.data.astype(object)
        return np.where(value.mask, np.nan, unmasked)
    try:
        return np.asarray(value)
    except ValueError:  # ragged, which matters only if it is used
        return pd.Series(list(value)).to_numpy()


# Polars and Arrow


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

    if pa.types.is_integer(column.type) and column.null_count:  # as floats, long ids would merge
        missing = column.is_null().to_numpy(zero_copy_only=False)
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), missing))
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
        missing = column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), missing))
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


def _categories(values: pd.Series, levels: Any, is_ordered: bool) -> pd.Series:
    levels = pd.Index(levels)
    return pd.Series(pd.Categorical.from_codes(levels.get_indexer(values), levels, is_ordered))


_CONVERSIONS = {"polars": _from_polars, "pyarrow": _from_arrow}
