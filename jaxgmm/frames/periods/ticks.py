"""What each reader of times returns, or raises."""

from typing import NamedTuple

import numpy as np

MONTHS_A_YEAR = 12
QUARTERS_A_YEAR = 4


class Ticks(NamedTuple):
    """Ticks are times written as whole multiples of a unit."""

    values: np.ndarray  # integers, one for each distinct time
    unit: str  # such as "month", or empty for plain numbers


class UnreadableTimes(Exception):
    """The times cannot be read. The message ends a sentence that starts with the column's name."""


def gaps_between(values: np.ndarray) -> np.ndarray:
    """Return the distance from each distinct value to the next larger one."""
    return np.diff(np.unique(values))


def count_distinct(values: np.ndarray) -> int:
    return len(np.unique(values))
