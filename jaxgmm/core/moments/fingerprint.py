"""A key for everything that a function reads, so that a compiled program is never stale.

jax.jit keys its cache on the function alone, and goes on using the old value of a global that has
since changed. In a loop over specifications that would be a silently wrong number.
"""

import functools
import hashlib
from collections.abc import Hashable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "math", "builtins", "operator", "jaxgmm"}


class _Opaque(Exception):
    pass


def fingerprint(function: Any) -> Hashable | None:
    """None if the function reads something whose changes cannot be seen."""
    try:
        return _key(function, ())
    except (_Opaque, ValueError, TypeError):  # the last two: an empty cell, an array of keys
        return None


def _key(value: Any, path: tuple[int, ...]) -> Hashable:
    if id(value) in path:
        return path.index(id(value))
    path = (*path, id(value))
    if value is None or isinstance(value, bool | int | float | str | slice | range | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray | jax.Array):
        if isinstance(value, jax.core.Tracer) or value.dtype == object:
            raise _Opaque
        digest = hashlib.blake2b(np.asarray(value).tobytes()).digest()
        return value.shape, str(value.dtype), isinstance(value, np.ndarray), digest
    if type(value) in (tuple, list, dict):
        entries = value.items() if isinstance(value, dict) else enumerate(value)
        return type(value), *((repr(name), _key(entry, path)) for name, entry in entries)
    if isinstance(value, functools.partial):
        return _key([value.func, value.args, value.keywords], path)
    home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    if isinstance(value, FunctionType):
        home = value.__globals__.get("__name__")
    is_library = str(home).partition(".")[0] in _LIBRARIES
    if is_library and (
        isinstance(value, ModuleType) or "<" not in getattr(value, "__qualname__", "<")
    ):
        return value
    if not isinstance(value, FunctionType):
        raise _Opaque
    shared = {
        name: value.__globals__[name]
        for name in _names(value.__code__)
        if name in value.__globals__
    }
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    parts = [shared, cells, value.__defaults__, value.__kwdefaults__, vars(value)]
    return value.__code__, _key(parts, path)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
