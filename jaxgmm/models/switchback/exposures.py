"""Reading exposure mappings: functions of a block of past assignments."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxgmm.core.checks import whole_number
from jaxgmm.core.errors import InputError
from jaxgmm.core.experiments.terms import ExposureBlock

_LONGEST = 12  # lags in a block, all of whose assignments are enumerated
_USAGE = 'exposures is {name: (lags, function)}, such as {"both": ([0, 1], lambda z: z.all())}.'


def read_exposures(exposures: Any, most: int) -> list[ExposureBlock]:
    if not isinstance(exposures, Mapping) or not exposures:
        raise InputError(_USAGE)
    blocks = []
    owners: dict[int, str] = {}
    for name, entry in exposures.items():
        if not isinstance(entry, tuple | list) or len(entry) != 2 or not callable(entry[1]):
            raise InputError(f"The exposure {name!r} is malformed. {_USAGE}")
        given, function = entry
        lags = _lags(name, given, most)
        for lag in lags:
            if lag in owners:
                raise InputError(
                    f"The exposure blocks {owners[lag]!r} and {name!r} overlap at lag {lag}. Give "
                    "each lag to one block."
                )
            owners[lag] = name
        blocks.append(ExposureBlock(name, lags, _tabulated(name, function, len(lags))))
    return blocks


def _lags(name: str, given: Any, most: int) -> list[int]:
    listed = given if hasattr(given, "__len__") else [given]
    if not 1 <= len(listed) <= _LONGEST:
        raise InputError(
            f"The exposure {name!r} must have 1 to {_LONGEST} lags, since all its assignments "
            "are enumerated."
        )
    lags = [whole_number(f"A lag of the exposure {name!r}", lag) for lag in listed]
    if max(lags) > most:
        raise InputError(
            f"The exposure {name!r} uses lag {max(lags)}, and lags={most}. Raise lags."
        )
    return lags


def _tabulated(name: str, function: Callable[[np.ndarray], Any], length: int) -> np.ndarray:
    patterns = (np.arange(2**length)[:, None] >> np.arange(length)) & 1
    try:
        table = np.array([np.asarray(function(pattern), float).item() for pattern in patterns])
    except Exception as error:
        raise InputError(
            f"The function of the exposure {name!r} must turn {length} assignments into one "
            f"number: {error}"
        ) from error
    if not np.isfinite(table).all() or np.ptp(table) == 0:
        raise InputError(
            f"The exposure {name!r} must be finite, and must vary with the assignments."
        )
    return table
