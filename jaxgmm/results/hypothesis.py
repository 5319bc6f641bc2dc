"""The result of a test, and the Wald test that several results share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.core.inference.wald import wald
from jaxgmm.results.state.stored import Stored
from jaxgmm.results.summary import Summarized, Summary, number, probability


@dataclass(frozen=True, repr=False, eq=False)
class Test(Summarized, Stored):
    """The result of a hypothesis test.

    Attributes
    ----------
    statistic : float
    df : int
        Its degrees of freedom.
    pvalue : float
    params : Series or None
        The minimiser under the null, where the test has one.
    table : DataFrame or None
        The restrictions of `wald`, or the horizons of `test_equal`.

    Examples
    --------
    >>> test = jg.iv("infl ~ unemp", jg.datasets.us_macro()).test({"unemp": 0.0})
    >>> test.df, round(test.pvalue, 2)
    (1, 0.26)
    """

    __test__ = False  # not for pytest to collect

    statistic: float
    df: int
    pvalue: float
    params: pd.Series | None
    _title: str
    _facts: Sequence[tuple[str, str]] = ()
    _notes: Sequence[str] = ()
    _table: pd.DataFrame | None = None

    @property
    def table(self) -> pd.DataFrame | None:
        """What the statistic is made of, where the test has parts."""
        return None if self._table is None else self._table.copy()

    def _summarize(self) -> Summary:
        own = [
            ("Statistic", number(self.statistic)),
            ("Degrees of freedom", str(self.df)),
            ("p-value", probability(self.pvalue)),
        ]
        table = self._table if self.params is None else self.params.to_frame("under the null")
        return Summary(self._title, [*own, *self._facts], table, self._notes)


def in_brief(test: Test) -> str:
    return f"{number(test.statistic)} on {test.df} df, p-value {probability(test.pvalue)}"


def wald_test(
    title: str,
    values: Array,
    cov: Array,
    cov_df: float | None,
    facts: Sequence[tuple[str, str]] = (),
    notes: Sequence[str] = (),
    table: pd.DataFrame | None = None,
) -> Test:
    """The test that `values` are all zero."""
    statistic, pvalue = wald(np.asarray(values), cov, cov_df)
    return Test(statistic, len(values), pvalue, None, title, facts, notes, table)
