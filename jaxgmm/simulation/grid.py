"""Checking the user's grid, and crossing it into cells."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxgmm.core.checks import unknown
from jaxgmm.core.errors import InputError
from jaxgmm.simulation.cells import Cell, canonical_text

_MOST_CELLS = 10**6  # each is a Python object, and at least one batch
_RESERVED_NAMES = ("rep", "outcome")  # the results' indexes use these beside the grid's names


def cells_of(
    grid: Mapping[str, Sequence[Any]] | None, static: str | Iterable[str] | None
) -> list[Cell]:
    """Cross the grid's lists. Without a grid there is one cell, which has no values."""
    if grid is None:
        grid = {}
    static = [static] if isinstance(static, str) else list(static or ())
    _check_grid(grid, static)
    lists = {name: _as_list(values) for name, values in grid.items()}
    for name, values in lists.items():
        _refuse_repeats(name, values)
    traced = {name for name, values in lists.items() if name not in static and _are_floats(values)}
    return [
        _cell(dict(zip(lists, combination, strict=True)), traced)
        for combination in itertools.product(*lists.values())
    ]


def _cell(values: dict[str, Any], traced: set[str]) -> Cell:
    return Cell(
        values=values,
        traced={name: float(value) for name, value in values.items() if name in traced},
        static={name: value for name, value in values.items() if name not in traced},
        text=canonical_text(values),
    )


def _check_grid(grid: object, static: list[str]) -> None:
    if not isinstance(grid, Mapping):
        raise InputError(
            'grid must be a dict of lists, such as {"n": [100, 500], "rho": [0.0, 0.9]}.'
        )
    for name in static:
        if name not in grid:
            raise unknown("grid name", name, grid)
    for name, values in grid.items():
        if not isinstance(name, str) or name in _RESERVED_NAMES:
            raise InputError(
                "The grid's names must be text other than 'rep' and 'outcome', and one is "
                f"{name!r}. Rename it."
            )
        if not _is_like_list(values) or len(values) == 0:
            raise InputError(
                f"grid[{name!r}] must be a list with at least one value, not {values!r}."
            )
    count = math.prod(len(values) for values in grid.values())
    if count > _MOST_CELLS:
        raise InputError(
            f"The grid has {count:,} cells, past the limit of a million. Use fewer values."
        )


def _is_like_list(values: object) -> bool:
    if isinstance(values, str | Mapping | set):
        return False
    is_scalar_array = getattr(values, "ndim", None) == 0
    return hasattr(values, "__len__") and not is_scalar_array


def _as_list(values: Sequence[Any]) -> list[Any]:
    if hasattr(values, "__array__"):
        return np.asarray(values).tolist()  # Python's numbers, which can set shapes
    return list(values)


def _refuse_repeats(name: str, values: list[Any]) -> None:
    if len({canonical_text(value) for value in values}) < len(values):
        raise InputError(
            f"grid[{name!r}] repeats a value, and both cells would have the same draws. List "
            "each once."
        )


def _are_floats(values: list[Any]) -> bool:
    """Say whether the values are numbers with a float among them, as in [0, 0.5]."""
    are_numbers = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    return are_numbers and not all(isinstance(value, Integral) for value in values)
