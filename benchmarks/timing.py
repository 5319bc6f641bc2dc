"""Clocks."""

import resource
import sys
from collections.abc import Callable
from statistics import median_low
from time import perf_counter
from typing import Any, NamedTuple

MOST_CALLS = 10
_PATIENCE = 3  # seconds of later calls, after which no more are made


def once(work: Callable[[], Any]) -> tuple[Any, float]:
    start = perf_counter()
    return work(), perf_counter() - start


class Timing(NamedTuple):
    result: Any
    first: float  # seconds
    later: float  # the median of up to nine calls


def in_turns(*works: Callable[[], Any]) -> list[Timing]:
    """The later calls alternate, so that a change in the machine's speed falls on all alike."""
    firsts = [once(work) for work in works]
    later: list[list[float]] = [[] for _ in works]
    for _ in range(MOST_CALLS - 1):
        for work, times in zip(works, later, strict=True):
            if sum(times) < _PATIENCE:
                times.append(once(work)[1])
    return [
        Timing(result, first, median_low(times))
        for (result, first), times in zip(firsts, later, strict=True)
    ]


def shown(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
