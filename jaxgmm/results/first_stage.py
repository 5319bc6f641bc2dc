"""The result of `first_stage`."""

from dataclasses import dataclass

import pandas as pd

from jaxgmm.results.state.stored import Stored
from jaxgmm.results.summary import Facts, Summarized, Summary, number

WEAK = 10.0  # Staiger and Stock's rule of thumb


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

    def _summarize(self) -> Summary:
        facts = [
            ("Effective F", number(self.effective_f)),
            ("Kleibergen-Paap F", number(self.kleibergen_paap_f)),
            ("Cragg-Donald F", number(self.cragg_donald_f)),
        ]
        notes = weakness(self.effective_f)
        if len(self.table) > 1:
            notes.append(
                "Read the conditional statistics, which hold the other endogenous regressors "
                "fixed. Every ordinary f can be large while the instruments cannot tell the "
                "regressors apart."
            )
        return Summary("First stage", facts + self._facts, self.table, notes)


def weakness(effective_f: float, remedy: str = "confidence_set()") -> list[str]:
    """A note, if the instruments are weak."""
    if effective_f >= WEAK:
        return []
    return [
        f"Identification is weak: the effective F is as low as {effective_f:.1f}, under "
        f"{WEAK:.0f}. The standard errors and Wald intervals may mislead. Use {remedy}, which "
        "stays valid."
    ]
