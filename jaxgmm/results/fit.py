"""The result of `fit`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import eager
from jaxgmm.core.errors import EstimationError
from jaxgmm.core.estimators import sandwich
from jaxgmm.core.parameters import Layout
from jaxgmm.results.adjustment import Adjustable
from jaxgmm.results.functions import Function
from jaxgmm.results.hypothesis import Test, wald_test
from jaxgmm.results.summary import Summary


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Adjustable):
    """Estimates with their Wald inference, which takes identification to be strong."""

    nobs: int
    converged: bool
    j_test: Test
    _layout: Layout

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._values, self._index, name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(self._errors, self._index, name="std_error", copy=True)

    @eager
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: estimate, std_error, lower, upper, statistic and pvalue."""
        return self._columns(level, statistic=self._values / self._errors, pvalue=self._pvalues)

    def summary(self) -> Summary:
        return self._summary(self.tidy())

    @eager
    def wald(self, function: Callable[[Any], Any]) -> Test:
        """Test that `function(params)`, a number or a vector, is zero, by the delta method."""
        traced = Function(function, self._layout)
        values, jacobian = traced.linearized(self._values)
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            raise EstimationError(
                "The function or its derivative is not finite at the estimate. Check its domain."
            )
        read = np.array(traced.places)[jacobian.any(0)]
        cov = sandwich(jacobian[:, jacobian.any(0)], self._cov[np.ix_(read, read)])
        table = pd.DataFrame({"estimate": values, "std_error": np.sqrt(np.diag(cov))})
        facts = [fact for fact in self._facts if fact[0] != "J test"]
        return wald_test(
            "Wald test that the function is zero", values, cov, self._df, facts, table=table
        )
