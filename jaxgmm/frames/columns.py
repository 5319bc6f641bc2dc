"""The user's data as a `Table`, read a column at a time and never changed.

Whatever the user passes as `data` becomes a pandas frame, with a dict of the arrays that have more
than one axis. Polars and Arrow columns are converted only when they are read, and keep their time
zones and categories. Series are matched by label.
"""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

from jaxgmm.core.checks import listing, numeric, unknown
from jaxgmm.core.errors import InputError
from jaxgmm.frames.conversion import check_levels, holds_categories, natural_dtype, to_floats
from jaxgmm.frames.labels import interacted, read_labels
from jaxgmm.frames.periods import joined_periods

_LABELLED = (pd.Series, pd.DataFrame)

__all__ = ["Table", "UnreadError", "name_of", "names_of"]

Kind: TypeAlias = tuple[tuple[int, ...], np.dtype]  # a column's shape, and bool, int or float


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


class UnreadError(InputError):
    """Its argument names a column that must be converted first, which `Table.kind` does."""


class Table:
    """A table gives the columns of a frame or a dict by name, as numbers or as labels.

    `blocks` holds the entries of a dict that have further axes, (n, ...).
    """

    def __init__(self, data: object) -> None:
        self.blocks: dict[Hashable, np.ndarray] = {}
        self._labels: dict[Hashable, tuple[np.ndarray, pd.Index]] = {}
        # The columns read so far, since pandas is slow to give one, and any joined times
        self._series: dict[Hashable, pd.Series] = {}
        self._vectors: pd.DataFrame | Foreign
        if isinstance(data, Mapping):
            self._vectors, self.blocks = frame_and_blocks(data)
        else:
            self._vectors = Foreign.of(data) or as_frame(data)
        self.index = self._vectors.index
        given = data.values() if isinstance(data, Mapping) else [data]
        self.has_index = any(isinstance(part, _LABELLED) for part in given)  # of the user's
        self.n = len(self.index)
        if self.n == 0:
            raise InputError("data has no rows. Check the filter or the merge that made it.")

    @property
    def frame(self) -> pd.DataFrame:
        """All the columns with one value in each of the `n` rows."""
        return self._vectors.to_pandas() if isinstance(self._vectors, Foreign) else self._vectors

    @property
    def names(self) -> list[Hashable]:
        """List the columns, the blocks and the named levels of the index, each once."""
        levels = [name for name in self.index.names if name is not None]
        return list(dict.fromkeys([*self._vectors.columns, *self.blocks, *levels]))

    def followed_by(self, other: "Table", rows: np.ndarray) -> "Table":
        """With some rows of another table, in this one's columns, and NaN where they lack one."""
        repeated = self.frame.columns[self.frame.columns.duplicated()]
        names = [name for name in self.names if name not in self.blocks and name not in repeated]

        def frame_of(table: Table, rows: Any) -> pd.DataFrame:
            """A level of the index becomes a column, since in the other table it may be one."""
            known = [name for name in names if name in table.names and name not in table.blocks]
            labels = table.index[rows].set_names([None] * table.index.nlevels)
            return pd.DataFrame({name: table.series(name).array[rows] for name in known}, labels)

        longer = Table(pd.concat([frame_of(self, slice(None)), frame_of(other, rows)]))
        for name, block in self.blocks.items():
            if block.dtype.kind in "biuf":
                longer.blocks[name] = np.full((longer.n, *block.shape[1:]), np.nan)
                longer.blocks[name][: self.n] = block
        return longer

    def series(self, name: Hashable) -> pd.Series:
        """Return a column or a level of the index, as the user gave it."""
        if not isinstance(name, Hashable):
            raise InputError(
                f"Expected the name of a column, and got a {type(name).__name__}. Put the values "
                "in the frame."
            )
        if name in self._series:
            return ordinary(self._series[name])
        if name in self._vectors.columns:
            found = self._vectors[name]
            if isinstance(found, pd.DataFrame):
                raise InputError(
                    f"{found.shape[1]} columns are named {name!r}. Rename or drop all but one."
                )
            self._series[name] = found
            return ordinary(found)
        if name is not None and name in self.index.names:
            return ordinary(pd.Series(self.index.get_level_values(name), name=name))
        if name in self.blocks:
            raise InputError(
                f"{name!r} has shape {self.blocks[name].shape}. Give one value a row here."
            )
        raise unknown("column", name, self.names)

    def time_column(self, time: Any) -> Hashable:
        """Return the name under which `series` gives a time, which may come in two columns."""
        if not isinstance(time, list | tuple) or (isinstance(time, tuple) and time in self.names):
            return time
        names = names_of("time", time)
        if len(names) == 1:
            return names[0]
        if len(names) != 2:
            raise InputError(
                "time takes one column, or a year and its month or quarter. Make one of dates from "
                "more, with pandas.to_datetime."
            )
        name = "-".join(map(str, names))
        self._series[name] = joined_periods(*map(self.series, names))
        return name

    def numbers(self, name: Hashable) -> np.ndarray:
        """Return a column (n,) or a block (n, ...) as floats, with NaN for a missing value."""
        return self._floats(self._given(name), name)

    def _given(self, name: Hashable) -> pd.Series | np.ndarray:
        is_block = isinstance(name, Hashable) and name in self.blocks
        return self.blocks[name] if is_block else self.series(name)

    def _floats(self, given: pd.Series | np.ndarray, name: Hashable) -> np.ndarray:
        if isinstance(given, np.ndarray):
            values = to_floats(pd.Series(given.ravel()), name).reshape(given.shape)
        else:
            values = to_floats(given, name)
        infinite = np.isinf(values)
        if infinite.any():
            rows = np.nonzero(infinite)[0]
            raise InputError(
                f"Column {name!r} is infinite in row {self.index[rows[0]]}. Correct it, or "
                "set it to NaN to drop the row."
            )
        return values

    def vector(self, name: Hashable) -> np.ndarray:
        """Return a column (n,) as floats, where a block will not do."""
        return self._floats(self.series(name), name)

    def by_row(self, source: Any) -> Any:
        """Return floats (n,) or (n, k) from a name, a vector or a matrix, which may be sparse."""
        if is_name(source):
            return self.numbers(source)
        if isinstance(source, pd.DataFrame):
            return np.column_stack([self.by_row(column) for _, column in source.items()])
        if np.ndim(source) == 1:
            return self._floats(self.aligned(source), "given values")
        matrix = source.tocsr() if hasattr(source, "tocsr") else numeric(source, "The matrix")
        if matrix.ndim != 2 or matrix.shape[0] != self.n:
            raise InputError(
                f"The matrix has shape {matrix.shape}. Give it a row for each of the {self.n:,} "
                "rows of data."
            )
        return matrix.astype(float) if hasattr(matrix, "tocsr") else np.asarray(matrix, float)

    def kind(self, name: Hashable) -> Kind:
        """Return the kind of a numeric column."""
        given = self._given(name)
        values = self._floats(given, name)
        return values.shape, natural_dtype(given, values)

    def kinds(self) -> tuple[dict[Hashable, Kind], dict[Hashable, InputError]]:
        """Return the kind of each numeric column, and the error that each other one would give."""
        kinds = {}
        unusable = {}
        for name in self.names:
            try:
                kinds[name] = self._kind_at_hand(name)
            except InputError as error:
                unusable[name] = error
        return kinds, unusable

    def _kind_at_hand(self, name: Hashable) -> Kind:
        if not isinstance(self._vectors, Foreign):
            return self.kind(name)
        dtype = self._vectors.natural_dtype(name)
        if dtype is None:
            raise UnreadError(name)
        return (self.n,), dtype

    def labels(self, source: Any) -> tuple[np.ndarray, pd.Index]:
        """Return codes (n,) from 0, with -1 for a missing label, and the labels they stand for.

        `source` is the name of a column, several such joined as in "state:year", or an array with
        a label for each row.
        """
        if isinstance(source, str) and ":" in source and source not in self.names:
            return interacted([self.labels(part.strip()) for part in source.split(":")])
        if is_name(source):
            if source not in self._labels:  # one column may be both absorbed and clustered on
                self._labels[source] = read_labels(self.series(source))
            return self._labels[source]
        return read_labels(self.aligned(source))

    def aligned(self, values: ArrayLike) -> pd.Series:
        """Return values (n,) that were given beside the data, in the order of its rows."""
        if np.shape(values) != (self.n,):
            raise InputError(
                f"Got values of shape {np.shape(values)} for {self.n} rows. Give one for each row "
                "of data."
            )
        if isinstance(values, pd.Series):
            return ordinary(aligned_with(self.index, values))
        return ordinary(pd.Series(as_array(values)))

    def is_categorical(self, name: Hashable) -> bool:
        """Say whether a column names categories. Numbers that were read as text do not."""
        return holds_categories(self.series(name), name)

    def dummies_or_numbers(self, name: Hashable) -> np.ndarray:
        """Return a covariate (k, n): itself, or a dummy for each category but the first."""
        if not self.is_categorical(name):
            return self.vector(name)[None]
        codes, levels = self.labels(name)
        check_levels(name, len(levels), self.n)
        dummies = codes == np.arange(1, len(levels))[:, None]
        return np.where(codes < 0, np.nan, dummies)


def is_name(source: object) -> bool:
    """Say whether an argument names a column, and does not hold a value for each row."""
    return isinstance(source, str | bytes) or not hasattr(source, "__len__")


def name_of(argument: str, value: object) -> Any:
    """Read an argument that names one column, which may come alone in a list."""
    names = names_of(argument, value)
    if len(names) != 1:
        raise InputError(f"{argument} must name one column, not {value!r}.")
    return names[0]


def names_of(argument: str, value: object) -> list[Any]:
    """Read an argument that names no column, one or several. A name has any hashable type."""
    names = _as_list(value)
    if isinstance(value, pd.Series) or not all(isinstance(name, Hashable) for name in names):
        raise InputError(f"{argument} takes names of columns. Put the values in the frame.")
    if len(set(names)) < len(names):
        raise InputError(f"{argument} names a column twice: {listing(names)}. Name each once.")
    return names


def _as_list(value: Any) -> list[Hashable]:
    if value is None:
        return []
    if isinstance(value, str):
        return [value]
    if np.ndim(value) == 0 and not hasattr(value, "__iter__"):
        return [value]
    return list(value)
