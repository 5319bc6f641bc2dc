"""The user's data, read a column at a time and never changed."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxgmm.core.checks import listing, unknown
from jaxgmm.core.errors import InputError

# 1,5 and 1.234,5 and 12% and $3
_WRITTEN_NUMBER = re.compile(r"\s*[-+−]?[$€£]?\s*\d[\d.,'\s]*%?\s*")

_MISSING = {"", ".", "..", "-", "?", "na", "n/a", "#n/a", "nan", "null", "missing"}


class Table:
    def __init__(self, data: Any) -> None:
        self.blocks: dict[Hashable, np.ndarray] = {}  # entries of a dict with several axes
        self.frame = self._from_dict(data) if isinstance(data, Mapping) else _as_frame(data)
        self.n = len(self.frame)
        if self.n == 0:
            raise InputError("data has no rows. Check the filter or the merge that made it.")

    def _from_dict(self, data: Mapping[Any, Any]) -> pd.DataFrame:
        indexes = [value.index for value in data.values() if isinstance(value, pd.Series)]
        arrays = {
            name: _as_array(value, indexes[0] if indexes else None) for name, value in data.items()
        }
        if len({array.shape[:1] for array in arrays.values()}) != 1 or any(
            not a.ndim for a in arrays.values()
        ):
            shapes = {name: array.shape for name, array in arrays.items()}
            raise InputError(
                f"The arrays in data must share their first axis, but have shapes {shapes}."
            )
        self.blocks = {name: np.asarray(array) for name, array in arrays.items() if array.ndim > 1}
        flat = {name: array for name, array in arrays.items() if array.ndim == 1}
        return pd.DataFrame(flat, index=pd.RangeIndex(len(next(iter(arrays.values())))))

    @property
    def names(self) -> list[Any]:
        levels = [name for name in self.frame.index.names if name is not None]
        return list(dict.fromkeys([*self.frame.columns, *self.blocks, *levels]))

    def series(self, name: Any) -> pd.Series:
        """A column or an index level."""
        if not isinstance(name, Hashable):
            raise InputError(
                f"Expected the name of a column, and got a {type(name).__name__}. Put the values "
                "in the frame."
            )
        if name in self.frame.columns:
            found = self.frame[name]
            if isinstance(found, pd.DataFrame):
                raise InputError(
                    f"{found.shape[1]} columns are named {name!r}. Rename or drop all but one."
                )
            return found
        if name is not None and name in self.frame.index.names:
            return pd.Series(self.frame.index.get_level_values(name), name=name)
        if name in self.blocks:
            raise InputError(
                f"{name!r} has shape {self.blocks[name].shape}. Give one value a row here."
            )
        raise unknown("column", name, self.names)

    def numbers(self, name: Any) -> np.ndarray:
        """Floats, with NaN where a value is missing."""
        if isinstance(name, Hashable) and name in self.blocks:
            block = self.blocks[name]
            values = _to_floats(pd.Series(block.ravel()), name).reshape(block.shape)
        else:
            values = _to_floats(self.series(name), name)
        if np.isinf(values).any():
            row = self.frame.index[np.nonzero(np.isinf(values))[0][0]]
            raise InputError(
                f"Column {name!r} is infinite in row {row}. Correct it, or set it to NaN to drop "
                "the row."
            )
        return values

    def vector(self, name: Any) -> np.ndarray:
        self.series(name)
        return self.numbers(name)

    def kinds(self) -> tuple[dict[Any, tuple[tuple[int, ...], np.dtype]], dict[Any, InputError]]:
        """Each numeric column's shape and whether it holds booleans, integers or else floats.

        The other columns come with the error that using them would give.
        """
        found, unusable = {}, {}
        for name in self.names:
            try:
                given = self.blocks[name] if name in self.blocks else self.series(name)
                values = self.numbers(name)
            except InputError as error:
                unusable[name] = error
                continue
            # A missing value turns integers into floats, and booleans into objects.
            plain = given.dtype == float and not np.isnan(values).any()
            boolean = not plain and types.infer_dtype(np.ravel(given[:1000])) == "boolean"
            whole = not plain and not (values % 1 > 0).any()
            found[name] = values.shape, np.dtype(bool if boolean else int if whole else float)
        return found, unusable

    def labels(self, source: Any) -> tuple[np.ndarray, pd.Index]:
        """Codes from 0, with -1 for a missing label, and the labels. `source` may be an array."""
        if isinstance(source, Hashable) and not isinstance(source, tuple):
            values = self.series(source)
        else:
            values = self.aligned(source)
        codes, distinct = pd.factorize(values)
        if distinct.dtype == object and len(set(map(str, distinct))) < len(distinct):
            raise InputError(
                f"The labels in {values.name!r} mix numbers and text that read the same, as in 1 "
                "and '1'. Convert them to one type."
            )
        return codes, pd.Index(distinct)

    def aligned(self, values: Any) -> pd.Series:
        """Values given beside the data, one for each row."""
        if np.shape(values) != (self.n,):
            raise InputError(
                f"Got values of shape {np.shape(values)} for {self.n} rows. Give one for each row "
                "of data."
            )
        if not isinstance(values, pd.Series):
            return pd.Series(np.asarray(values))
        return _matched(values, self.frame.index)

    def is_categorical(self, name: Any) -> bool:
        """Whether a column names categories. Numbers that were read as text are refused."""
        series = self.series(name)
        if isinstance(series.dtype, pd.CategoricalDtype):
            levels = series.cat.categories
            if types.is_numeric_dtype(levels):
                return not types.is_bool_dtype(levels) and bool(
                    (levels.astype(float) % 1 == 0).all()
                )
        elif types.is_numeric_dtype(series) or not _is_textual(series):
            return False
        counts = series.value_counts()
        marks = np.array([str(value).strip().lower() in _MISSING for value in counts.index], bool)
        counts = counts[(counts > 0) & ~marks]
        like_numbers = np.array([_looks_like_number(value) for value in counts.index], bool)
        share = (
            max(like_numbers.mean(), np.average(like_numbers, weights=counts)) if len(counts) else 1
        )
        if share <= 0.5:
            return True
        if any(isinstance(value, str) and re.match(r"0\d+$", value) for value in counts.index):
            raise InputError(
                f"Column {name!r} is text with leading zeros, so it may hold codes or numbers. "
                "Convert it with pandas.to_numeric, or mark it as categories with C(...) in a "
                "formula."
            )
        return False

    def dummies_or_numbers(self, name: Any) -> np.ndarray:
        """A covariate as rows of an array: itself, or a dummy for each category but the first."""
        if not self.is_categorical(name):
            return self.vector(name)[None]
        codes, levels = self.labels(name)
        check_levels(name, len(levels), self.n)
        return np.where(codes < 0, np.nan, codes == np.arange(1, len(levels))[:, None])


def check_levels(name: Any, levels: int, rows: int) -> None:
    if levels > 2000 or (levels > 50 and levels > rows / 2):
        raise InputError(
            f"Column {name!r} has {levels:,} categories in {rows:,} rows, too many for dummies. "
            "Convert it to numbers if it holds numbers, or absorb it as a fixed effect."
        )


def name_of(argument: str, value: Any) -> Any:
    """One name, which may come alone in a list."""
    names = names_of(argument, value)
    if len(names) != 1:
        raise InputError(f"{argument} must name one column, not {value!r}.")
    return names[0]


def names_of(argument: str, value: Any) -> list[Any]:
    """One name or several, as a list."""
    names = (
        []
        if value is None
        else [value]
        if isinstance(value, str) or (np.ndim(value) == 0 and not hasattr(value, "__iter__"))
        else list(value)
    )
    if not all(isinstance(name, Hashable) for name in names) or isinstance(value, pd.Series):
        raise InputError(f"{argument} takes names of columns. Put the values in the frame.")
    if len(set(names)) < len(names):
        raise InputError(f"{argument} names a column twice: {listing(names)}. Name each once.")
    return names


def _matched(values: pd.Series, index: pd.Index) -> pd.Series:
    """A Series with the same labels in another order is aligned.

    One with other labels is taken as it is.
    """
    if (
        values.index.equals(index)
        or len(values) != len(index)
        or not index.isin(values.index).all()
    ):
        return values
    if index.is_unique:
        return values.reindex(index)
    if isinstance(values.index, pd.RangeIndex):
        return values
    raise InputError(
        f"The rows of {values.name!r} are in another order, and repeated labels prevent aligning "
        "them. Put it in the frame."
    )


def _as_array(value: Any, index: Any) -> Any:
    if isinstance(value, pd.Series | pd.Index):
        return (_matched(value, index) if isinstance(value, pd.Series) else value).array
    if isinstance(value, np.ma.MaskedArray):
        plain = value.data if value.dtype.kind in "biuf" else value.data.astype(object)
        return np.where(value.mask, np.nan, plain)
    try:
        return np.asarray(value)
    except ValueError:  # ragged, which matters only if it is used
        return pd.Series(list(value)).to_numpy()


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if hasattr(data, "to_pandas"):
        try:
            return _as_frame(data.to_pandas())
        except ImportError:  # Polars without pyarrow
            return pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise InputError(
        f"data is a {type(data).__name__}. Pass a pandas or Polars frame, an Arrow table, or a "
        "dict of arrays. To use a file, read it with pandas first, and call .compute() or "
        ".collect() on a lazy frame."
    )


def _is_textual(series: pd.Series) -> bool:
    return (
        series.dtype == object
        or types.is_string_dtype(series.dtype)
        or "dictionary" in str(series.dtype)
    )


def _looks_like_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return isinstance(value, str) and _WRITTEN_NUMBER.fullmatch(value) is not None
    return True


def _to_floats(series: pd.Series, name: Any) -> np.ndarray:
    if types.is_numeric_dtype(series) and not types.is_complex_dtype(series):
        return series.to_numpy(float, na_value=np.nan)
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"Column {name!r} is not numeric: it holds lists or other objects."
        ) from None
    values = np.full(len(distinct) + 1, np.nan)
    for k, value in enumerate(distinct):
        try:
            if isinstance(value, complex) or (isinstance(value, str) and "_" in value):
                raise ValueError
            values[k] = float(value)
        except (TypeError, ValueError):
            raise InputError(
                f"Column {name!r} is not numeric: it holds {value!r}. If that marks a missing "
                "value or has a decimal comma, read the file again with na_values= or "
                "decimal=','."
            ) from None
    return values[codes]
