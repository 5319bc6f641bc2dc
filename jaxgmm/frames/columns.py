"""The user's data, read a column at a time and never changed."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgmm.core.checks import listing, numeric, unknown
from jaxgmm.core.errors import InputError
from jaxgmm.frames.conversion import check_levels, holds_categories, natural_dtype, to_floats
from jaxgmm.frames.inputs import (
    Foreign,
    aligned_with,
    as_array,
    as_frame,
    frame_and_blocks,
    ordinary,
)
from jaxgmm.frames.labels import interacted, read_labels
from jaxgmm.frames.periods import joined_periods

__all__ = ["Table", "UnreadError", "name_of", "names_of"]

Kind: TypeAlias = tuple[tuple[int, ...], np.dtype]  # a column's shape, and bool, int or float


class UnreadError(InputError):
    """Its argument names a column that must be converted first, which `Table.kind` does."""


class Table:
    """A table gives the columns of a frame or a dict by name, as numbers or as labels.

    `blocks` holds the entries of a dict that have further axes, (n, ...).
    """

    def __init__(self, data: object) -> None:
        self.blocks: dict[Hashable, np.ndarray] = {}
        self._labels: dict[Hashable, tuple[np.ndarray, pd.Index]] = {}
        self._derived: dict[Hashable, pd.Series] = {}
        self._vectors: pd.DataFrame | Foreign
        if isinstance(data, Mapping):
            self._vectors, self.blocks = frame_and_blocks(data)
        else:
            self._vectors = Foreign.of(data) or as_frame(data)
        self.index = self._vectors.index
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

    def series(self, name: Hashable) -> pd.Series:
        """Return a column or a level of the index, as the user gave it."""
        if not isinstance(name, Hashable):
            raise InputError(
                f"Expected the name of a column, and got a {type(name).__name__}. Put the values "
                "in the frame."
            )
        if name in self._derived:
            return self._derived[name]
        if name in self._vectors.columns:
            found = self._vectors[name]
            if isinstance(found, pd.DataFrame):
                raise InputError(
                    f"{found.shape[1]} columns are named {name!r}. Rename or drop all but one."
                )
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
        self._derived[name] = joined_periods(*map(self.series, names))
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
