"""Checks of arguments that many entry points share."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Real
from typing import Any

from jaxgmm.core.errors import InputError


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    options = tuple(options)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name}={value!r} is not known. Use one of {listing(options)}.")
    return value


def as_number(value: Any) -> Any:
    """A Python number from any real scalar, including NumPy's and JAX's, or else None."""
    value = value.item() if getattr(value, "shape", None) == () else value
    return value if isinstance(value, Real) and not isinstance(value, bool) else None


def whole_number(name: str, value: Any, least: int = 0, most: int | None = None) -> int:
    number = as_number(value)
    if number is None or number % 1 != 0 or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name}={value:,} is past the limit of {most:,}. Ask for fewer.")
    return int(value)


def confidence_level(level: Any) -> float:
    if as_number(level) is None or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def listing(names: Iterable[Any], most: int = 12) -> str:
    shown = [repr(str(name) if isinstance(name, str) else name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unknown(kind: str, name: Any, known: Iterable[Any]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    known = list(known)
    close = get_close_matches(str(name), [str(other) for other in known], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"There is no {kind} {name!r}.{hint} The {kind}s are {listing(known)}.")
