"""The result of `fit`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import eager
from jaxgmm.core.backend.linalg import sandwich
from jaxgmm.core.errors import EstimationError
from jaxgmm.core.moments.functions import ParameterFunction
from jaxgmm.core.moments.parameters import Layout
from jaxgmm.results.adjustable import Adjustable
from jaxgmm.results.hypothesis import Test, wald_test
from jaxgmm.results.state import codecs
from jaxgmm.results.state.stored import stored_by
from jaxgmm.results.summary import Summary

J_TEST = "J test"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Adjustable):
    """Estimates with their Wald inference, which takes identification to be strong.

    Attributes
    ----------
    params, std_errors : Series
    cov : DataFrame
    nobs : int
        The rows that were used.
    converged : bool
    j_test : Test
        Hansen's test of the overidentifying restrictions.

    Examples
    --------
    >>> fit = jg.iv("infl ~ [unemp ~ lag(unemp) + lag(unemp, 2)]", jg.datasets.us_macro()).fit()
    >>> fit.nobs, fit.converged, fit.j_test.df
    (201, True, 1)
    """

    nobs: int
    converged: bool
    j_test: Test
    _df: int | None = None
    _layout: Layout = stored_by(codecs.LAYOUT)

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return pd.Series(self._values, self._index, name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """Their standard errors. One that is not identified has an infinite one."""
        return pd.Series(self._errors, self._index, name="std_error", copy=True)

    @eager
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The table of estimates.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `lower`, `upper`, `statistic` and `pvalue`, by parameter.

        Examples
        --------
        >>> jg.iv("infl ~ unemp", jg.datasets.us_macro()).fit().tidy().round(2)
                   estimate  std_error  lower  upper  statistic  pvalue
        Intercept      3.11       0.76   1.61   4.61       4.07    0.00
        unemp          0.15       0.13  -0.11   0.40       1.10    0.27
        """
        return self._columns(level, statistic=self._values / self._errors, pvalue=self._pvalues)

    @eager
    def wald(self, function: Callable[[Any], Any]) -> Test:
        """Test that a function of the parameters is zero, by the delta method.

        Parameters
        ----------
        function : callable
            From the dict of parameters to a number or a vector, in `jax.numpy`.

        Returns
        -------
        Test
            Its summary also shows the function's values and their standard errors.

        Examples
        --------
        >>> fit = jg.iv("tbilrate ~ infl + unemp", jg.datasets.us_macro()).fit()
        >>> round(fit.wald(lambda theta: theta["infl"] - theta["unemp"]).pvalue, 2)
        0.28
        """
        traced = ParameterFunction(function, self._layout)
        values, jacobian = traced.linearized(self._values)
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            raise EstimationError(
                "The function or its derivative is not finite at the estimate. Check its domain."
            )
        # A parameter that does not matter may have an infinite variance.
        matters = jacobian.any(0)
        places = traced.places[matters]
        cov = sandwich(jacobian[:, matters], self._cov[np.ix_(places, places)])
        table = pd.DataFrame({"estimate": values, "std_error": np.sqrt(np.diag(cov))})
        title = "Wald test that the function is zero"
        return wald_test(title, values, cov, self._df, self._facts_but(J_TEST), table=table)

    def _summarize(self) -> Summary:
        return self._summary(self.tidy())
