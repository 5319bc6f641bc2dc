"""The result of a test, and the Wald test that several results share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.distributions import pvalue
from jaxgmm.core.errors import EstimationError
from jaxgmm.results.summary import Summarized, Summary, number, probability


@dataclass(frozen=True, repr=False, eq=False)
class Test(Summarized):
    """A test. `params` is the minimiser under the null, where the test has one."""

    __test__ = False  # not for pytest to collect

    statistic: float
    df: int
    pvalue: float
    params: pd.Series | None
    _title: str
    _facts: Sequence[tuple[str, str]] = ()
    _notes: Sequence[str] = ()
    _table: pd.DataFrame | None = None

    def summary(self) -> Summary:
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
    terms: int | None,
    facts: Sequence[tuple[str, str]],
    notes: Sequence[str] = (),
    table: pd.DataFrame | None = None,
) -> Test:
    """The test that `values` are all zero."""
    whitened = inverse_root(cov) @ values
    correlation = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    if not np.isfinite(whitened).all() or np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise EstimationError(
            f"The covariance of the {len(values)} restrictions is singular or not finite: some "
            "repeat others, involve an unidentified parameter, or outnumber the periods, "
            "clusters or cosine terms. Test fewer restrictions."
        )
    statistic = float(whitened @ whitened)
    return Test(
        statistic,
        len(values),
        float(pvalue(statistic, len(values), terms)),
        None,
        title,
        facts,
        notes,
        table,
    )
