"""Checks of arguments that many entry points share, and the wording of their errors.

Each returns the value in the type that its caller needs, or raises an InputError with the remedy.
`check_memory` refuses a request that this process could not hold, before anything is allocated.
"""

import math
import os
import re
import sys
from collections.abc import Container, Iterable
from contextlib import suppress
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, is_traced
from jaxgmm.core.errors import InputError

BYTES_PER_ENTRY = 8
LARGEST_SEED = 2**63 - 1
MOST_LAGS = 1000
_NEVER_CHECKED = 2e8  # bytes; so a small request asks the system nothing
WHOLE_NUMBER = 1e-9  # by which rounding may miss one, as in 1000 ** (1 / 3)
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def choice(name: str, value: object, options: Iterable[str]) -> str:
    options = tuple(options)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name}={value!r} is not known. Use one of {listing(options)}.")
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def as_number(value: Any) -> float | None:
    """A Python number from any real scalar, including NumPy's and JAX's, or else None."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return value if is_number else None


def whole_number(name: str, value: Any, least: int = 0, most: int | None = None) -> int:
    number = as_number(value)
    if number is None or number % 1 != 0 or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and number > most:
        raise InputError(f"{name}={value:,} is past the limit of {most:,}. Use a smaller number.")
    return int(number)


def confidence_level(level: object) -> float:
    number = as_number(level)
    if number is None or not 0 < number < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(number)


def numeric(values: Any, what: str) -> Array:
    """An array of numbers, traced or not."""
    if isinstance(values, jax.Array) or is_traced(values):
        return jnp.asarray(values)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "mMc":  # times and complex numbers would convert in silence
            raise TypeError
        return array if array.dtype.kind in "biuf" else array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} is not an array of numbers. Convert it to floats.") from None


def listing(names: Iterable[Any], most: int = 12) -> str:
    # str() keeps NumPy's own strings from printing as np.str_('x').
    shown = [repr(str(name) if isinstance(name, str) else name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(count: int, noun: str) -> str:
    """As in "1 lag" and "2 lags"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def unknown(kind: str, name: object, known: Iterable[Any]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    known = list(known)
    close = get_close_matches(str(name), [str(other) for other in known], n=1)
    hint = stata_hint(name, known) or (f"Did you mean {close[0]!r}?" if close else "")
    parts = f"There is no {kind} {name!r}.", hint, f"The {kind}s are {listing(known)}."
    return InputError(" ".join(filter(None, parts)))


def stata_hint(name: object, known: Container[Any]) -> str:
    """For Stata's operators on known names, where the nearest name would give another model."""
    text = str(name)
    if (found := re.fullmatch(r"([LF])(\d*)\.(.+)", text, re.IGNORECASE)) and found[3] in known:
        shift = "lag" if found[1] in "Ll" else "lead"
        return f"Write {shift}({', '.join(filter(None, found.group(3, 2)))})."
    if text[:2] in ("D.", "d.") and text[2:] in known:
        return f"Subtract lag({text[2:]}) from {text[2:]}."
    if text[:2] == "i." and text[2:] in known:
        return f"For dummies in a formula write C({text[2:]}), or pass absorb={text[2:]!r}."
    parts = re.split(r"#|\s+", text)
    if len(parts) > 1 and all(part in known for part in parts):
        return f"Write {':'.join(parts)!r} for their interaction, or {parts} for each of them."
    return ""


def check_memory(entries: float, request: str, remedy: str) -> None:
    """For work that holds about so many floats at its peak."""
    needed = entries * BYTES_PER_ENTRY
    if needed > _NEVER_CHECKED and needed > (limit := memory_limit()):
        raise InputError(
            f"{request} would need about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f}. {remedy}"
        )


def memory_limit() -> float:
    """In bytes: the machine's, or less in a container or under a limit on the process."""
    if sys.platform == "win32":  # which does not say
        return math.inf
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    own, _ = resource.getrlimit(resource.RLIMIT_AS)
    if own != resource.RLIM_INFINITY:
        limits.append(own)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)


def rounded_down(rule: float) -> int:
    """Of a rule of thumb, which may have missed a whole number by rounding alone."""
    return math.floor(rule + WHOLE_NUMBER)


def rounded_up(rule: float) -> int:
    return -rounded_down(-rule)
