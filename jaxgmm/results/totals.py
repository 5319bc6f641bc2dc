"""A switchback's total: pandas' own Series or frame, which prints as a result does."""

from typing import Any

import pandas as pd

from jaxgmm.results.summary import Summarized, Summary


class _Printed(Summarized):
    """Whatever is computed from one is plain again, and so is its pickle."""

    _shown: Summary

    def _summarize(self) -> Summary:
        return self._shown


class Total(_Printed, pd.Series):
    def __reduce__(self) -> Any:
        return pd.Series, (pd.Series(self),)


class Totals(_Printed, pd.DataFrame):
    def __reduce__(self) -> Any:
        return pd.DataFrame, (pd.DataFrame(self),)


def printed(table: pd.DataFrame, summary: Summary, is_single: bool) -> pd.Series | pd.DataFrame:
    found = Total(table.iloc[0]) if is_single else Totals(table)
    object.__setattr__(found, "_shown", summary)  # pandas would take it for a column
    return found
