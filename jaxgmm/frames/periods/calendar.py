"""A time that is given in two columns: a year, and its month or quarter."""

import re

import numpy as np
import pandas as pd

from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError
from jaxgmm.frames.conversion import to_floats
from jaxgmm.frames.labels import check_not_merged
from jaxgmm.frames.periods.ticks import MONTHS_A_YEAR, QUARTERS_A_YEAR

_NAMED = {
    MONTHS_A_YEAR: re.compile(r"(^|[^a-z])(month|(m|mo|mon|mth)([^a-z]|$))", re.IGNORECASE),
    QUARTERS_A_YEAR: re.compile(r"quarter|(^|[^a-z])(q|qtr)([^a-z]|$)", re.IGNORECASE),
}
_FREQUENCIES = {MONTHS_A_YEAR: "M", QUARTERS_A_YEAR: "Q"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NUMBERED = re.compile(r"[qm]?\s*(\d+)(\.0)?")  # as in 3, Q3 and M03
_EPOCH = 1970  # from which pandas counts its periods


def joined_periods(year: pd.Series, part: pd.Series) -> pd.Series:
    """As pandas' periods, which are missing where either column is."""
    years = to_floats(year, year.name)
    check_not_merged(pd.factorize(years)[0], year.name)
    known = years[~np.isnan(years)]
    if ((known % 1 > 0) | (known < 1000) | (known > 9999)).any():
        raise InputError(
            f"The first column of `time`, {year.name!r}, must hold years of four digits, as in "
            "time=['year', 'month']."
        )
    codes, labels = pd.factorize(part)
    numbers = np.array([_number(label, part.name) for label in labels], float)
    count = _parts_of_a_year(numbers, part.name)
    ordinals = (years - _EPOCH) * count + np.append(numbers, np.nan)[codes] - 1
    whole = np.nan_to_num(ordinals).astype(np.int64)
    periods = pd.arrays.PeriodArray(whole, dtype=pd.PeriodDtype(_FREQUENCIES[count]))
    return pd.Series(periods).mask(np.isnan(ordinals))


def _number(label: object, name: object) -> int:
    text = str(label).strip().lower()
    if text[:3] in _MONTHS:
        return 1 + _MONTHS.index(text[:3])
    if found := _NUMBERED.fullmatch(text):
        return int(found[1])
    raise InputError(f"The column {name!r} of `time` holds {label!r}. Give months or quarters.")


def _parts_of_a_year(numbers: np.ndarray, name: object) -> int:
    """By the column's name, or else by its largest value."""
    named = [count for count, pattern in _NAMED.items() if pattern.search(str(name))]
    count = named[0] if len(named) == 1 else int(numbers.max(initial=0))
    if count not in _FREQUENCIES or ((numbers < 1) | (numbers > count)).any():
        raise InputError(
            f"The column {name!r} of `time` holds {listing(sorted(map(int, numbers)))}. "
            "It must be named and numbered as months from 1 to 12, or as quarters from 1 to 4. For "
            "other periods, make one column of dates."
        )
    return count
