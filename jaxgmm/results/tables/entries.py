"""How numbers and frames become the strings that every printer lays out."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import NamedTuple

import pandas as pd

Facts = list[tuple[str, str]]  # each is a name and a value, as in ("Rows", "202")

_MISSING = "n/a"
# Four decimals would show too few digits of a smaller number, and too many of a larger one.
_LEAST_FIXED = 0.01
_MOST_FIXED = 1e5
_LEAST_PROBABILITY = 1e-4  # the smallest that four decimals can show
_LABEL_DIGITS = 12  # hides rounding, so that 0.1 + 0.2 labels a row as 0.3


class Entries(NamedTuple):
    """A frame as strings, in which the first `labels` columns come from its index."""

    header: list[str]
    body: list[list[str]]
    labels: int


def number(value: object) -> str:
    """Write a float to four decimals or four digits, and anything else as it is."""
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    real = float(value)
    if math.isnan(real):
        return _MISSING
    if real == 0 or _LEAST_FIXED <= abs(real) < _MOST_FIXED:
        return f"{real:.4f}"
    return f"{real:.4g}"


def probability(value: float) -> str:
    """Write a p-value to four decimals, or as a bound if it is too small for them."""
    if math.isnan(value):
        return _MISSING
    if value < _LEAST_PROBABILITY:
        return f"<{_LEAST_PROBABILITY:.4f}"
    return f"{value:.4f}"


def _one_decimal(value: float) -> str:
    return f"{value:.1f}"


def _row_label(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.{_LABEL_DIGITS}g}"
    return str(value)


# The columns that are not written by `number`
_COLUMN_FORMATS: dict[str, Callable[[float], str]] = {
    "pvalue": probability,
    "df": _one_decimal,
    "effective_f": _one_decimal,
}


def entries_of(table: pd.DataFrame) -> Entries:
    """Write out a frame, with a column for each level of its index."""
    header = []
    columns = []
    for level, name in enumerate(table.index.names):
        header.append("" if name is None else str(name))
        columns.append([_row_label(value) for value in table.index.get_level_values(level)])
    for name, values in table.items():
        write = _COLUMN_FORMATS.get(str(name), number)
        header.append(str(name))
        columns.append([write(value) for value in values])
    body = [list(row) for row in zip(*columns, strict=True)]
    return Entries(header, body, labels=table.index.nlevels)
