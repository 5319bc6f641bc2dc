"""Values and restrictions that a user gives for the rows of an impulse response's table."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.checks import confidence_level, listing, numeric
from jaxgmm.core.errors import InputError


def read_levels(level: Any) -> list[float]:
    """One or several, from the highest."""
    given = np.ravel(np.array(level, object)).tolist() or [level]
    return sorted({confidence_level(each) for each in given}, reverse=True)


def read_path(path: Any, index: pd.Index) -> np.ndarray:
    """A number for each row, from one for all or one for each."""
    if isinstance(path, dict):
        path = pd.Series(path)
    if isinstance(path, pd.Series):
        path = _in_order(path, index, "path")
    try:
        vector = np.asarray(path, float)
    except (TypeError, ValueError):
        vector = np.array(np.nan)
    if (vector.ndim and vector.size != len(index)) or not np.isfinite(vector).all():
        raise InputError(
            f"path must be one finite number, or {len(index)} of them: one for each row of the "
            "table."
        )
    return np.broadcast_to(vector.ravel(), len(index))


def read_restrictions(C: Any, r: Any, index: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """C as (restrictions, rows), and r."""
    if isinstance(C, pd.DataFrame | pd.Series):
        C = _in_order(C.T, index, "C").T
    matrix = np.atleast_2d(numeric(C, "C"))
    target = np.ravel(numeric(r, "r"))
    fits = matrix.shape[1:] == (len(index),) and len(target) in (1, len(matrix))
    if not fits or not np.isfinite(matrix.sum() + target.sum()):
        raise InputError(
            f"C has shape {matrix.shape} and r has {len(target)} entries. C needs "
            f"{len(index)} finite columns, one for each row of the table, and r one "
            "number for each row of C."
        )
    return matrix, target


def _in_order(values: Any, index: pd.Index, what: str) -> Any:
    """Labels that are just 0, 1, 2, ... are positions."""
    if set(values.index) == set(index):
        return values.reindex(index)
    if not values.index.equals(pd.RangeIndex(len(values))):
        raise InputError(
            f"The labels of {what} are not the table's, {listing(index.tolist())}. Give each once."
        )
    return values
