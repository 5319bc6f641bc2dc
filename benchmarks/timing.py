"""Clocks."""

import resource
import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any

MOST_CALLS = 10


def once(work: Callable[[], Any]) -> tuple[Any, float]:
    start = perf_counter()
    return work(), perf_counter() - start


def first_and_later(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the first call's seconds, and the median of up to nine later calls."""
    result, first = once(work)
    later = [once(work)[1]]
    while len(later) < MOST_CALLS - 1 and sum(later) < 3:
        later.append(once(work)[1])
    return result, first, sorted(later)[(len(later) - 1) // 2]


def shown(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
