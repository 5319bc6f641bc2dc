"""From whatever the user passes as `data` to a pandas frame."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

from jaxgmm.core.errors import InputError


def as_frame(data: Any) -> pd.DataFrame:
    """Convert a pandas or Polars frame, an Arrow table or a structured array."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if hasattr(data, "to_pandas"):
        try:
            return as_frame(data.to_pandas())
        except ImportError:  # Polars without pyarrow
            return pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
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
    """Split a dict into a frame of its vectors (n,) and a dict of its other arrays (n, ...)."""
    indexes = (value.index for value in data.values() if isinstance(value, pd.Series))
    first_index = next(indexes, None)  # the other Series are aligned with it
    arrays = {name: _as_array(value, first_index) for name, value in data.items()}
    n = _shared_length({name: array.shape for name, array in arrays.items()})
    blocks = {name: np.asarray(array) for name, array in arrays.items() if array.ndim > 1}
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1}
    return pd.DataFrame(vectors, index=pd.RangeIndex(n)), blocks


def aligned_with(index: pd.Index, values: pd.Series) -> pd.Series:
    """Put a Series in the order of an index with the same labels, or else take it as it is."""
    if values.index.equals(index):
        return values
    has_same_labels = len(values) == len(index) and index.isin(values.index).all()
    if not has_same_labels:
        return values
    if index.is_unique:
        return values.reindex(index)
    if isinstance(values.index, pd.RangeIndex):  # positions, which only happen to match labels
        return values
    raise InputError(
        f"The rows of {values.name!r} are in another order, and repeated labels prevent aligning "
        "them. Put it in the frame."
    )


def _shared_length(shapes: dict[Hashable, tuple[int, ...]]) -> int:
    lengths = {shape[0] for shape in shapes.values() if shape}
    has_scalar = () in shapes.values()
    if has_scalar or len(lengths) != 1:
        raise InputError(
            f"The arrays in data must share their first axis, but have shapes {shapes}."
        )
    return lengths.pop()


def _as_array(value: Any, index: pd.Index | None) -> np.ndarray | ExtensionArray:
    # pandas' own arrays keep categories and time zones, which NumPy's would lose.
    if isinstance(value, pd.Series):
        return aligned_with(index, value).array
    if isinstance(value, pd.Index):
        return value.array
    if isinstance(value, np.ma.MaskedArray):
        is_numeric = value.dtype.kind in "biuf"
        unmasked = value.data if is_numeric else value.data.astype(object)
        return np.where(value.mask, np.nan, unmasked)
    try:
        return np.asarray(value)
    except ValueError:  # ragged, which matters only if it is used
        return pd.Series(list(value)).to_numpy()
