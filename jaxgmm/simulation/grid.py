"""The grid of a simulation, and its cells.

`cells_of` crosses the grid's lists. A list of floats is traced, so that its cells share a compile,
and any other value is compiled in. Each cell's values are also written as text that is the same in
every process. The hash of that text sets the cell's draws and names its files in a checkpoint.
"""

import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.checks import unknown
from jaxgmm.core.errors import InputError

_WORD_DIGITS = 8  # hexadecimal digits in 32 bits, the most that JAX folds into a key at once

_MOST_CELLS = 10**6  # each is a Python object, and at least one batch
_RESERVED_NAMES = ("rep", "outcome")  # the results' indexes use these beside the grid's names


class Cell(NamedTuple):
    """A cell has one value for each name in the grid."""

    values: dict[str, Any]  # all of them, as the user gave them
    traced: dict[str, float]  # those that the compiled trial takes as arguments
    static: dict[str, Any]  # those that are compiled into it
    text: str  # all of them, as `_canonical_text`

    @property
    def compile_key(self) -> str:
        """Cells that share a compile have the same key. A static 1 and 1.0 do not share one."""
        return json.dumps([_canonical(self.static), repr(self.static)], sort_keys=True)

    @property
    def digest(self) -> str:
        """The digest names the cell's files in a checkpoint, and sets its draws."""
        return hashlib.sha256(self.text.encode()).hexdigest()[: 2 * _WORD_DIGITS]

    @property
    def words(self) -> np.ndarray:
        """The words (2,) are the halves of the digest, as 32-bit numbers."""
        halves = (self.digest[:_WORD_DIGITS], self.digest[_WORD_DIGITS:])
        return np.array([int(half, base=16) for half in halves], np.uint32)


def cells_of(
    grid: Mapping[str, Sequence[Any]] | None, static: str | Iterable[str] | None
) -> list[Cell]:
    """Cross the grid's lists. Without a grid there is one cell, which has no values."""
    if grid is None:
        grid = {}
    static = [static] if isinstance(static, str) else list(static or ())
    _check_grid(grid, static)
    lists = {  # with Python's numbers, which can set shapes
        name: np.asarray(values).tolist() if hasattr(values, "__array__") else list(values)
        for name, values in grid.items()
    }
    for name, values in lists.items():
        if len({_canonical_text(value) for value in values}) < len(values):
            raise InputError(
                f"grid[{name!r}] repeats a value, and both cells would have the same draws. List "
                "each once."
            )
    traced = {name for name, values in lists.items() if name not in static and _are_floats(values)}
    cells = []
    for combination in itertools.product(*lists.values()):
        own = dict(zip(lists, combination, strict=True))
        floats = {name: float(value) for name, value in own.items() if name in traced}
        others = {name: value for name, value in own.items() if name not in traced}
        cells.append(Cell(own, traced=floats, static=others, text=_canonical_text(own)))
    return cells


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
        has_length = hasattr(values, "__len__") and getattr(values, "ndim", None) != 0
        if isinstance(values, str | Mapping | set) or not has_length or len(values) == 0:
            raise InputError(
                f"grid[{name!r}] must be a list with at least one value, not {values!r}."
            )
    count = math.prod(len(values) for values in grid.values())
    if count > _MOST_CELLS:
        raise InputError(
            f"The grid has {count:,} cells, past the limit of a million. Use fewer values."
        )


def _are_floats(values: list[Any]) -> bool:
    """Say whether the values are numbers with a float among them, as in [0, 0.5]."""
    are_numbers = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    return are_numbers and not all(isinstance(value, Integral) for value in values)


def _canonical_text(value: object) -> str:
    """Write a value as JSON that is the same in every process, and the same for 1 and 1.0."""
    return json.dumps(_canonical(value), sort_keys=True)


def _canonical(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating):
        return int(value) if value.is_integer() else float(value)
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return {str(name): _canonical(entry) for name, entry in value.items()}
    if isinstance(value, tuple | list):
        return [_canonical(entry) for entry in value]
    if hasattr(value, "__array__"):
        return _canonical(np.asarray(value).tolist())
    name = getattr(value, "__qualname__", None) or repr(value)
    has_memory_address = " at 0x" in name
    if has_memory_address or "<lambda>" in name:
        raise InputError(
            f"The grid value {value!r} has no lasting name, so its draws could not be repeated. "
            "Put a label in the grid instead."
        )
    return name
