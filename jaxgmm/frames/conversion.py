"""From a column's values to numbers or categories."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxgmm.core.errors import InputError
from jaxgmm.frames.written import WRITTEN_NUMBER, marks_missing, remedy

_LEADING_ZERO = re.compile(r"0\d+$")

_MOSTLY = 0.5  # text with a larger share of numbers is a numeric column with stray entries
_INSPECTED_ROWS = 1000  # enough to recognise booleans, without a slow pass over all the objects
MOST_LEVELS = 2000  # more dummies than this are better absorbed
_FEW_LEVELS = 50  # up to here categories are taken as meant, however few the rows
_ROWS_PER_LEVEL = 2  # with fewer, the column more likely identifies rows than groups them


def to_floats(series: pd.Series, name: Hashable) -> np.ndarray:
    """Convert a column to floats (n,), with NaN where a value is missing."""
    if types.is_numeric_dtype(series) and not types.is_complex_dtype(series):
        return series.to_numpy(float, na_value=np.nan)
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"Column {name!r} is not numeric: it holds lists or other objects."
        ) from None
    numbers = np.full(len(distinct) + 1, np.nan)  # a missing value's code, -1, finds the last NaN
    for code, value in enumerate(distinct):
        number = _to_float(value)
        if number is None:
            raise InputError(
                f"Column {name!r} is not numeric: it holds {value!r}. {remedy(series, value)}"
            )
        numbers[code] = number
    return numbers[codes]


def natural_dtype(given: pd.Series | np.ndarray, floats: np.ndarray) -> np.dtype:
    """Choose bool, int or float for a column, from its values as given and as floats.

    The given dtype is not enough: a missing value turns integers into floats, and booleans into
    objects.
    """
    if given.dtype == float and not np.isnan(floats).any():
        return np.dtype(float)
    if types.infer_dtype(np.ravel(given[:_INSPECTED_ROWS])) == "boolean":
        return np.dtype(bool)
    has_fractions = (floats % 1 > 0).any()
    return np.dtype(float if has_fractions else int)


def holds_categories(series: pd.Series, name: Hashable) -> bool:
    """Say whether a column names categories. Text of numbers does only if it is declared to."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.categories
        if types.is_numeric_dtype(levels):
            return _are_whole_numbers(levels)
        # Numbers beside labels are a Stata or SPSS variable with labels for only some values.
        return types.infer_dtype(levels) == "string" or _text_names_categories(series, name)
    if types.is_numeric_dtype(series) or not _is_textual(series):
        return False
    return _text_names_categories(series, name)


def has_numeric_levels(series: pd.Series) -> bool:
    """Say whether a column is a category that could also be read as numbers."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return False
    return all(_to_float(level) is not None for level in series.cat.categories)


def check_levels(name: Hashable, levels: int, rows: int) -> None:
    """Refuse a column with too many categories for a dummy each."""
    identifies_rows = levels > _FEW_LEVELS and rows < _ROWS_PER_LEVEL * levels
    if levels > MOST_LEVELS or identifies_rows:
        raise InputError(
            f"Column {name!r} has {levels:,} categories in {rows:,} rows, too many for dummies. "
            "Convert it to numbers if it holds numbers, or absorb it as a fixed effect."
        )


def _to_float(value: Any) -> float | None:
    # float() would drop the imaginary part of NumPy's complex numbers, and read "1_2" as 12.
    if isinstance(value, complex) or (isinstance(value, str) and "_" in value):
        return None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _are_whole_numbers(levels: pd.Index) -> bool:
    if types.is_bool_dtype(levels):
        return False
    return bool((levels.astype(float) % 1 == 0).all())


def _is_textual(series: pd.Series) -> bool:
    return series.dtype == object or types.is_string_dtype(series.dtype)


def _text_names_categories(series: pd.Series, name: Hashable) -> bool:
    counts = series.value_counts()
    are_missing = np.array([marks_missing(value) for value in counts.index], bool)
    counts = counts[(counts > 0) & ~are_missing]
    if counts.empty:
        return False
    like_numbers = np.array([_looks_like_number(value) for value in counts.index], bool)
    share_of_values = like_numbers.mean()
    share_of_rows = np.average(like_numbers, weights=counts)
    if max(share_of_values, share_of_rows) <= _MOSTLY:
        return True
    if any(isinstance(value, str) and _LEADING_ZERO.match(value) for value in counts.index):
        raise InputError(
            f"Column {name!r} is text with leading zeros, so it may hold codes or numbers. "
            "Convert it with pandas.to_numeric, or mark it as categories with C(...) in a "
            "formula."
        )
    return False


def _looks_like_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return isinstance(value, str) and WRITTEN_NUMBER.fullmatch(value) is not None
    return True
