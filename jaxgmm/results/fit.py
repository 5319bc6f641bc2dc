"""The result of `fit`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import eager
from jaxgmm.core.errors import EstimationError
from jaxgmm.core.moments.functions import ParameterFunction
from jaxgmm.core.moments.parameters import Layout
from jaxgmm.results.adjustable import Adjustable
from jaxgmm.results.hypothesis import Test
from jaxgmm.results.moments import MomentTable
from jaxgmm.results.state import codecs
from jaxgmm.results.state.stored import stored_by
from jaxgmm.results.summary import Summary

J_TEST = "J test"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Adjustable):
    """Estimates with their Wald inference, which takes identification to be strong.

    Attributes
    ----------
    params, std_errors, pvalues : Series
    theta : pytree
        The estimates, shaped like `start`.
    cov, moments, sensitivity : DataFrame
    nobs : int or None
        The rows that were used. A minimum distance has none.
    converged : bool
    j_test : Test
        Hansen's test of the overidentifying restrictions.

    Examples
    --------
    >>> fit = jg.iv("infl ~ [unemp ~ lag(unemp) + lag(unemp, 2)]", jg.datasets.us_macro()).fit()
    >>> fit.nobs, fit.converged, fit.j_test.df
    (201, True, 1)
    """

    nobs: int | None
    converged: bool
    j_test: Test
    _layout: Layout = stored_by(codecs.LAYOUT)
    _moments: MomentTable | None = stored_by(codecs.MOMENTS)

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return pd.Series(self._values, self._index, name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """Their standard errors. One that is not identified has an infinite one."""
        return pd.Series(self._errors, self._index, name="std_error", copy=True)

    @property
    def pvalues(self) -> pd.Series:
        """Of the Wald test that each parameter is zero."""
        return pd.Series(self._pvalues, self._index, name="pvalue")

    @property
    def theta(self) -> Any:
        """The estimates in the shape of `start`, without any fixed parameters."""
        leaves = self._layout.leaves(np.array(self._values))
        return self._layout.build([leaf if leaf.ndim else leaf[()] for leaf in leaves])

    @property
    @eager
    def moments(self) -> pd.DataFrame:
        """Each moment's mean at the estimate, with the test that it is zero.

        The standard errors allow for the estimate having been fitted to these moments. One that
        the estimate sets to zero has no test.
        """
        return self._moment_table.frame(self._df)

    @property
    def sensitivity(self) -> pd.DataFrame:
        """The derivative of each estimate (rows) in each moment's mean or statistic (columns).

        It is -(G'WG)⁻¹G'W, of Andrews, Gentzkow and Shapiro (2017, Quarterly Journal of Economics
        132, 1553-1592). If the moments' true mean is η, the estimate's bias is about this times η.
        """
        table = self._moment_table
        return pd.DataFrame(table.sensitivity, self._index, table.labels, copy=True)

    @property
    def _moment_table(self) -> MomentTable:
        if self._moments is None:
            raise EstimationError(
                "This fit was pickled by jaxgmm 0.1, which did not keep its moments. Fit it again."
            )
        return self._moments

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

        For several restrictions, the p-value is Hotelling's where the usual one would be too small.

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
        slopes = np.zeros((len(values), len(self._values)))
        slopes[:, traced.places] = jacobian
        table = pd.DataFrame({"estimate": values})
        title = "Wald test that the function is zero"
        return self._wald_test(title, values, slopes, self._facts_but(J_TEST), table)

    def _summarize(self) -> Summary:
        return self._summary(self.tidy())
