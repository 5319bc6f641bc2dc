"""Exposure mappings: functions of a block of past assignments, tabulated over all its values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.checks import whole_number
from jaxgmm.core.errors import InputError

_LONGEST = 12


class Block(NamedTuple):
    name: str
    lags: list[int]
    table: Array  # the value for each assignment, with the first lag as the lowest bit

    def values(self, assignments: Array) -> Array:
        """From assignments by lag and row."""
        code: Array = sum(assignments[lag] * 2**bit for bit, lag in enumerate(self.lags))
        return namespace(assignments).asarray(self.table)[code.astype(int)]

    def moments(self, probabilities: Array) -> tuple[Array, Array]:
        """The mean and variance in each row, from probabilities by lag and row."""
        distinct, places = np.unique(probabilities[self.lags], axis=1, return_inverse=True)
        parts = []
        for chunk in np.array_split(
            distinct, distinct.shape[1] * len(self.table) // 1_000_000 + 1, axis=1
        ):
            expected = np.array([self.table, self.table**2])[..., None]
            for p in chunk:
                expected = expected[:, 0::2] * (1 - p) + expected[:, 1::2] * p
            parts.append(expected[:, 0])
        mean, square = np.concatenate(parts, 1)[:, places.ravel()]
        return mean, square - mean**2


def read_exposures(exposures: Any, most: int) -> list[Block]:
    usage = 'exposures is {name: (lags, function)}, such as {"both": ([0, 1], lambda z: z.all())}.'
    if not isinstance(exposures, Mapping) or not exposures:
        raise InputError(usage)
    blocks: list[Block] = []
    owners: dict[int, str] = {}
    for name, entry in exposures.items():
        if not isinstance(entry, tuple | list) or len(entry) != 2 or not callable(entry[1]):
            raise InputError(f"The exposure {name!r} is malformed. {usage}")
        given = (
            list(entry[0])
            if hasattr(entry[0], "__len__") and len(entry[0]) <= _LONGEST
            else [entry[0]]
        )
        if not given or hasattr(given[0], "__len__"):
            raise InputError(
                f"The exposure {name!r} must have 1 to {_LONGEST} lags, since all its assignments "
                "are enumerated."
            )
        lags = [whole_number(f"A lag of the exposure {name!r}", lag) for lag in given]
        for lag in lags:
            if lag > most:
                raise InputError(
                    f"The exposure {name!r} uses lag {lag}, and lags={most}. Raise lags."
                )
            if lag in owners:
                raise InputError(
                    f"The exposure blocks {owners[lag]!r} and {name!r} overlap at lag {lag}. Give "
                    "each lag to one block."
                )
            owners[lag] = name
        patterns = np.arange(2 ** len(lags))[:, None] >> np.arange(len(lags)) & 1
        try:
            table = np.array([np.asarray(entry[1](pattern), float).item() for pattern in patterns])
        except Exception as error:
            raise InputError(
                f"The function of the exposure {name!r} must turn {len(lags)} assignments into "
                f"one number: {error}"
            ) from error
        if not np.isfinite(table).all() or np.ptp(table) == 0:
            raise InputError(
                f"The exposure {name!r} must be finite, and must vary with the assignments."
            )
        blocks.append(Block(name, lags, table))
    return blocks
