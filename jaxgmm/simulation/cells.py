"""The grid's cells, and the key of each replication."""

import hashlib
import itertools
import json
import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.checks import unknown
from jaxgmm.core.errors import InputError

# Everything that turns (seed, cell, replication) into random numbers. A checkpoint stores it.
GENERATOR = {
    "impl": "threefry2x32",
    "partitionable": True,
    "float": "float64",
    "keys": "sha256-fold-1",
}


class Cell(NamedTuple):
    values: dict[str, Any]
    traced: dict[str, float]
    fixed: dict[str, Any]
    text: str  # the values in a canonical form

    @property
    def program(self) -> str:
        """The same for cells that share a compile. A static 1 and 1.0 do not."""
        return json.dumps([canonical(self.fixed), repr(self.fixed)], sort_keys=True)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()[:16]

    @property
    def words(self) -> np.ndarray:
        """Two 32-bit numbers that are folded into the seed's key."""
        return np.array([int(self.digest[:8], 16), int(self.digest[8:], 16)], np.uint32)


def canonical(value: Any) -> Any:
    """A form that is the same in every process, and the same for 1 and 1.0."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating):
        return int(value) if value.is_integer() else float(value)
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return {str(name): canonical(entry) for name, entry in value.items()}
    if isinstance(value, tuple | list) or hasattr(value, "__array__"):
        entries = value if isinstance(value, tuple | list) else np.asarray(value).tolist()
        return (
            [canonical(entry) for entry in entries]
            if isinstance(entries, tuple | list)
            else canonical(entries)
        )
    text = getattr(value, "__qualname__", None) or repr(value)
    if " at 0x" in text or "<lambda>" in text:
        raise InputError(
            f"The grid value {value!r} has no lasting name, so its draws could not be repeated. "
            "Put a label in the grid instead."
        )
    return text


def cells_of(grid: Any, static: Any) -> list[Cell]:
    grid, static = (
        {} if grid is None else grid,
        [static] if isinstance(static, str) else list(static or ()),
    )
    if not isinstance(grid, Mapping):
        raise InputError(
            'grid must be a dict of lists, such as {"n": [100, 500], "rho": [0.0, 0.9]}.'
        )
    for name in static:
        if name not in grid:
            raise unknown("grid name", name, grid)
    for name, values in grid.items():
        if not isinstance(name, str) or name in ("rep", "outcome"):
            raise InputError(
                "The grid's names must be text other than 'rep' and 'outcome', and one is "
                f"{name!r}. Rename it."
            )
        if (
            isinstance(values, str | Mapping | set)
            or not hasattr(values, "__len__")
            or getattr(values, "ndim", 1) == 0
            or not len(values)
        ):
            raise InputError(
                f"grid[{name!r}] must be a list with at least one value, not {values!r}."
            )
    if (count := math.prod(map(len, grid.values()))) > 10**6:
        raise InputError(
            f"The grid has {count:,} cells, past the limit of a million. Use fewer values."
        )
    lists = {
        name: np.asarray(values).tolist() if hasattr(values, "__array__") else list(values)
        for name, values in grid.items()
    }
    floats = set()
    for name, values in lists.items():
        if len({json.dumps(canonical(value), sort_keys=True) for value in values}) < len(values):
            raise InputError(
                f"grid[{name!r}] repeats a value, and both cells would have the same draws. List "
                "each once."
            )
        numeric = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
        if (
            numeric
            and name not in static
            and not all(isinstance(value, Integral) for value in values)
        ):
            floats.add(name)
    cells = []
    for combination in itertools.product(*lists.values()):
        values = dict(zip(lists, combination, strict=True))
        traced = {name: float(value) for name, value in values.items() if name in floats}
        fixed = {name: value for name, value in values.items() if name not in floats}
        cells.append(Cell(values, traced, fixed, json.dumps(canonical(values), sort_keys=True)))
    return cells
