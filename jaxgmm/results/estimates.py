"""What every result with estimates and a covariance shares."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, eager
from jaxgmm.core.checks import confidence_level
from jaxgmm.core.distributions import multiplier, two_sided
from jaxgmm.results.summary import Facts, Summarized, Summary


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimates(Summarized):
    _index: pd.Index
    _values: Array
    _errors: Array
    _df: Array = None  # of the t distribution; None for the normal
    _unadjusted: Array = None  # the errors that `adjust` started from
    _title: str
    _facts: Facts
    _notes: Sequence[str] = ()
    _remarks: dict[str, Sequence[str]] = field(default_factory=dict)  # notes that go with a fact

    @eager
    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Pointwise Wald intervals, in columns `lower` and `upper`."""
        return self._interval(multiplier(confidence_level(level), self._df))

    def _interval(self, width: Array) -> pd.DataFrame:
        reach = width * self._errors
        return pd.DataFrame(
            {"lower": self._values - reach, "upper": self._values + reach}, self._index
        )

    @eager
    def _columns(self, level: float = 0.95, **extra: Array) -> pd.DataFrame:
        reach = multiplier(confidence_level(level), self._df) * self._errors
        columns = {"estimate": self._values, "std_error": self._errors}
        columns |= {"lower": self._values - reach, "upper": self._values + reach, **extra}
        if self._unadjusted is not None:
            columns |= {
                "unadjusted_error": self._unadjusted,
                "ratio": self._errors / self._unadjusted,
            }
        return pd.DataFrame(columns, self._index)

    @property
    @eager
    def _pvalues(self) -> Array:
        return two_sided(self._values / self._errors, self._df)

    def _with(self, fact: tuple[str, str], notes: Sequence[str]) -> Self:
        """A copy with one more fact and its notes, in place of an earlier one of that name."""
        facts = [other for other in self._facts if other[0] != fact[0]]
        return replace(self, _facts=[*facts, fact], _remarks={**self._remarks, fact[0]: notes})

    def _square(self, matrix: Array) -> pd.DataFrame:
        return pd.DataFrame(np.array(matrix), self._index, self._index)

    def _summary(self, table: pd.DataFrame) -> Summary:
        notes = [*self._notes, *(note for notes in self._remarks.values() for note in notes)]
        return Summary(self._title, [*self._facts, ("Intervals", "95%")], table, notes)
