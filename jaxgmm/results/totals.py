"""A switchback's total: pandas' own Series or frame, which prints as a result does."""

from typing import Any, NamedTuple

import pandas as pd

from jaxgmm.results.summary import Summarized, Summary
from jaxgmm.results.tables.entries import Facts


class Words(NamedTuple):
    """Of a summary. Its numbers are read when it is printed, since a user may change them."""

    title: str
    facts: Facts
    notes: list[str]


class _Printed(Summarized):
    """Whatever is computed from one is plain again, and so is its pickle."""

    _words: Words

    def _summarize(self) -> Summary:
        title, facts, notes = self._words
        return Summary(title, facts, self._as_table(), notes)

    def _as_table(self) -> pd.DataFrame:
        raise NotImplementedError


class Total(_Printed, pd.Series):
    def _as_table(self) -> pd.DataFrame:
        return self.to_frame().T

    def __reduce__(self) -> Any:
        return pd.Series, (self.to_numpy(), self.index.tolist(), None, self.name)


class Totals(_Printed, pd.DataFrame):
    def _as_table(self) -> pd.DataFrame:
        return pd.DataFrame(self)

    def __reduce__(self) -> Any:
        return pd.DataFrame.from_dict, (self.to_dict("tight"), "tight")


def printed(table: pd.DataFrame, words: Words, is_single: bool) -> pd.Series | pd.DataFrame:
    found = Total(table.iloc[0]) if is_single else Totals(table)
    object.__setattr__(found, "_words", words)  # pandas would take it for a column
    return found
