"""Polars frames and Arrow tables, whose columns become pandas' only when they are used."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.errors import InputError
from jaxgmm.frames.conversion import natural_dtype


class Foreign:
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
            column = self._frame[name]
            try:
                self._converted[name] = _to_pandas(column).rename(name)
            except Exception as error:  # each library raises its own kinds
                raise InputError(
                    f"Column {name!r} has the type {column.dtype}, which pandas cannot hold. Cast "
                    "it to floats, or to text if it holds labels."
                ) from error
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


def _to_pandas(column: Any) -> pd.Series:
    if "128" in str(column.dtype) and column.dtype.is_integer():
        raise TypeError("NumPy has no such integers")  # Polars would panic, which nothing catches
    if column.dtype.is_integer() and column.null_count():
        # As floats, long ids would merge.
        values = column.fill_null(0).to_numpy()
        return pd.Series(pd.arrays.IntegerArray(values, column.is_null().to_numpy()))
    try:
        return column.to_pandas()
    except ImportError:  # Polars without pyarrow
        return pd.Series(column.to_numpy())
