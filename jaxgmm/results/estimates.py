"""What every result with estimates and a covariance shares."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, eager
from jaxgmm.core.checks import confidence_level
from jaxgmm.core.distributions import multiplier, two_sided
from jaxgmm.results.state.stored import Stored
from jaxgmm.results.summary import Summarized, Summary
from jaxgmm.results.tables.entries import Facts


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimates(Summarized, Stored):
    _index: pd.Index
    _values: Array
    _errors: Array
    _df: Array | int | None = None  # of the t distribution; None for the normal
    _unadjusted: Array | None = None  # the errors that `adjust` started from
    _title: str
    _facts: Facts
    _notes: Sequence[str] = ()
    _remarks: dict[str, Sequence[str]] = field(default_factory=dict)  # notes that go with a fact

    @eager
    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Pointwise Wald intervals, which take identification to be strong.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of each interval.

        Returns
        -------
        DataFrame
            `lower` and `upper`, for each estimate.

        Examples
        --------
        >>> fit = jg.iv("infl ~ unemp", jg.datasets.us_macro()).fit()
        >>> fit.conf_int(0.9).round(2)
                   lower  upper
        Intercept   1.85   4.36
        unemp      -0.07   0.36
        """
        return self._interval(multiplier(confidence_level(level), self._df))

    def _interval(self, width: Array) -> pd.DataFrame:
        """`width` is in standard errors."""
        reach = width * self._errors
        ends = {"lower": self._values - reach, "upper": self._values + reach}
        return pd.DataFrame(ends, self._index)

    @eager
    def _columns(self, level: float = 0.95, **extra: Array | int) -> pd.DataFrame:
        reach = multiplier(confidence_level(level), self._df) * self._errors
        columns = {
            "estimate": self._values,
            "std_error": self._errors,
            "lower": self._values - reach,
            "upper": self._values + reach,
            **extra,
        }
        if self._unadjusted is not None:
            columns["unadjusted_error"] = self._unadjusted
            columns["ratio"] = self._errors / self._unadjusted
        return pd.DataFrame(columns, self._index)

    @property
    @eager
    def _pvalues(self) -> Array:
        return two_sided(self._values / self._errors, self._df)

    def _with(self, fact: tuple[str, str], notes: Sequence[str]) -> Self:
        """A copy with one more fact and its notes, in place of an earlier one of that name."""
        name, _ = fact
        facts = [*self._facts_but(name), fact]
        return replace(self, _facts=facts, _remarks={**self._remarks, name: notes})

    def _facts_but(self, unwanted: str) -> Facts:
        return [(name, value) for name, value in self._facts if name != unwanted]

    def _square(self, matrix: Array) -> pd.DataFrame:
        return pd.DataFrame(np.array(matrix), self._index, self._index)

    def _summary(self, table: pd.DataFrame) -> Summary:
        return Summary(self._title, [*self._facts, ("Intervals", "95%")], table, self._every_note)

    @property
    def _every_note(self) -> list[str]:
        return [*self._notes, *(note for notes in self._remarks.values() for note in notes)]
