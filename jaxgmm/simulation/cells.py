"""One cell of the grid, and the name for it that is the same in every process."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.errors import InputError

_WORD_DIGITS = 8  # hexadecimal digits in 32 bits, the most that JAX folds into a key at once


class Cell(NamedTuple):
    """A cell has one value for each name in the grid."""

    values: dict[str, Any]  # all of them, as the user gave them
    traced: dict[str, float]  # those that the compiled trial takes as arguments
    static: dict[str, Any]  # those that are compiled into it
    text: str  # all of them, as `canonical_text`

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


def canonical_text(value: object) -> str:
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
    return _lasting_name(value)


def _lasting_name(value: object) -> str:
    name = getattr(value, "__qualname__", None) or repr(value)
    has_memory_address = " at 0x" in name
    if has_memory_address or "<lambda>" in name:
        raise InputError(
            f"The grid value {value!r} has no lasting name, so its draws could not be repeated. "
            "Put a label in the grid instead."
        )
    return name
