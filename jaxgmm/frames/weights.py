"""The `sample_weights` and `frequency_weights` of a model."""

from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Indices
from jaxgmm.core.errors import InputError
from jaxgmm.frames.columns import Table, is_name
from jaxgmm.frames.timeline import Timeline


class Weights(NamedTuple):
    values: np.ndarray  # for each row of a timeline, with NaN for a missing one
    are_counts: bool
    name: str

    @classmethod
    def read(cls, timeline: Timeline, sample: Any, frequency: Any) -> "Weights | None":
        """Each is None, a column's name, or a value for each row of the data."""
        if sample is not None and frequency is not None:
            raise InputError("Give sample_weights or frequency_weights, not both.")
        source = frequency if sample is None else sample
        if source is None:
            return None
        table = timeline.table
        if not is_name(source):
            table = Table({"given values": table.aligned(source).array})
            source = "given values"
        weights = cls(table.vector(source)[timeline.order], sample is None, str(source))
        weights._check(timeline)
        return weights

    def _check(self, timeline: Timeline) -> None:
        if (self.values < 0).any():
            place = timeline.name_of((self.values < 0).argmax())
            raise InputError(
                f"The weight in {place} is negative. If it is a code for a missing value, set it "
                "to NaN to drop the row."
            )
        if self.are_counts and (self.values % 1 > 0).any():
            place = timeline.name_of((self.values % 1 > 0).argmax())
            raise InputError(
                f"Frequency weights count copies of a row, and that in {place} is no whole number. "
                "Pass survey weights, or the inverses of variances, as sample_weights."
            )

    def on(self, kept: Indices) -> np.ndarray:
        """Sampling weights have no unit, and get a mean of one."""
        values = self.values if len(kept) == len(self.values) else self.values[kept]
        return values if self.are_counts else values / values.mean()

    def describe(self, kept: Indices) -> str:
        if self.are_counts:
            return f"{self.name}, as frequencies: {self.on(kept).sum():,.0f} observations"
        return f"{self.name}, as sampling weights"
