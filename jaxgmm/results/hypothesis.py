"""The result of a test, and the Wald test that several results share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.core.distributions import Distribution
from jaxgmm.core.inference.support import Support
from jaxgmm.core.inference.wald import wald
from jaxgmm.results.state.stored import Stored
from jaxgmm.results.summary import Report, Summarized, Summary, number, probability

_BEYOND_REPAIR = 0.15  # the usual test's size, past which the corrected one's reached 10% to 18%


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
    usual: Distribution,
    support: Support | None,
    facts: Sequence[tuple[str, str]] = (),
    table: pd.DataFrame | None = None,
) -> Test:
    """The test that `values` are all zero."""
    found = wald(np.asarray(values), cov, usual, support)
    report = Report(list(facts))
    if support is not None and found.is_corrected:
        report.facts.insert(0, ("Uncorrected p-value", probability(found.usual)))
        report.note(
            f"The p-value is Hotelling's, as the covariance of the {len(values)} restrictions has "
            f"only about {support.df:.0f} degrees of freedom. The uncorrected test would reject a "
            f"true null about {found.usual_size:.0%} of the time."
        )
    if found.usual_size > _BEYOND_REPAIR:
        report.warn(
            f"The sample says too little about the covariance of {len(values)} restrictions, so "
            "even the corrected p-value is rough. Test fewer, or use a test that imposes the "
            "null: a model's test() with small=True, or a switchback's randomization_test()."
        )
    return Test(
        found.statistic, len(values), found.pvalue, None, title, report.facts, report.notes, table
    )
