"""The result of `first_stage`."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, eager
from jaxgmm.core.checks import as_number, choice
from jaxgmm.core.errors import EstimationError, InputError
from jaxgmm.core.inference.support import weakness
from jaxgmm.core.linear.strength import NAGAR_ESTIMATORS, USUAL_BIAS, critical_f
from jaxgmm.results.state.stored import Stored
from jaxgmm.results.summary import Facts, Summarized, Summary, number

Part = TypeVar("Part")


@dataclass(frozen=True, repr=False, eq=False)
class FirstStage(Summarized, Stored):
    """The strength of a linear model's instruments.

    Attributes
    ----------
    effective_f : float
        Montiel Olea and Pflueger's: the smallest in `table`.
    kleibergen_paap_f, cragg_donald_f : float
        Rank statistics, under the model's covariance and under homoskedasticity.
    table : DataFrame
        Each endogenous regressor's ordinary `f`, and its `conditional_f` and `effective_f` given
        the other endogenous regressors.
    params, std_errors : DataFrame
        Of the controls and the instruments (rows) in each endogenous regressor's regression.

    Examples
    --------
    >>> model = jg.iv("infl ~ [unemp ~ lag(tbilrate) + lag(infl)]", jg.datasets.us_macro())
    >>> model.first_stage().table.round(1)
             f  conditional_f  effective_f
    unemp  7.9            7.9          8.0
    """

    effective_f: float
    kleibergen_paap_f: float
    cragg_donald_f: float
    table: pd.DataFrame
    _facts: Facts
    _params: pd.DataFrame | None  # None in a result of the first release, like the next two
    _errors: pd.DataFrame | None
    _joint_variance: Array | None  # for critical values, which exist for one regressor

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a column for each endogenous regressor."""
        return _kept(self._params).copy()

    @property
    def std_errors(self) -> pd.DataFrame:
        """Their standard errors, with the small-sample factor of the F statistics."""
        return _kept(self._errors).copy()

    @eager
    def critical_value(self, tau: float = USUAL_BIAS, estimator: str = "2sls") -> float:
        """What the effective F must exceed to reject, at 5%, that the instruments are weak.

        Parameters
        ----------
        tau : float, default 0.1
            The instruments are weak if the estimator's bias can exceed this share of a worst case.
        estimator : {"2sls", "liml"}, default "2sls"
            Whose bias counts.

        Returns
        -------
        float

        References
        ----------
        Montiel Olea and Pflueger (2013), Journal of Business & Economic Statistics 31, 358-369.

        Examples
        --------
        >>> model = jg.iv("infl ~ [unemp ~ lag(unemp)]", jg.datasets.us_macro())
        >>> round(model.first_stage().critical_value(), 1)
        23.1
        """
        share = as_number(tau)
        if share is None or not 0 < share < 1:
            raise InputError(f"tau must lie between 0 and 1, such as 0.1, not {tau!r}.")
        choice("estimator", estimator, NAGAR_ESTIMATORS)
        if len(self.table) > 1:
            raise InputError(
                "These critical values exist for one endogenous regressor. With several, use "
                "confidence_set(), which is valid at any strength."
            )
        return critical_f(_kept(self._joint_variance), share, estimator)

    def _summarize(self) -> Summary:
        facts = [("Effective F", number(self.effective_f))]
        critical = None if self._joint_variance is None else self.critical_value()
        if critical is not None:
            facts.append(("Its critical value", f"{number(critical)}, for a 10% bias of 2SLS"))
        facts.append(("Kleibergen-Paap F", number(self.kleibergen_paap_f)))
        facts.append(("Cragg-Donald F", number(self.cragg_donald_f)))
        notes = weakness(self.effective_f, critical=critical)
        if len(self.table) > 1:
            notes.append(
                "Read the conditional statistics, which hold the other endogenous regressors "
                "fixed. Every ordinary f can be large while the instruments cannot tell the "
                "regressors apart."
            )
        if (
            np.isfinite(self.effective_f)
            and np.isnan([self.kleibergen_paap_f, *self.table.to_numpy().ravel()]).any()
        ):
            notes.append(
                "A statistic is not available where its coefficients' covariance is singular, as "
                "when a regressor is constant in some of the instruments' groups. The effective F "
                "needs no inverse."
            )
        return Summary("First stage", facts + self._facts, self.table, notes)


def _kept(part: Part | None) -> Part:
    if part is None:
        raise EstimationError(
            "This result was pickled by jaxgmm 0.1, which did not keep that. Compute it again."
        )
    return part
