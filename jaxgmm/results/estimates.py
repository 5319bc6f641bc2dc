"""What every result with estimates and a covariance shares.

`Estimates` gives the intervals and the table. `Adjustable` also keeps each row's influence on the
estimates, from which come its Wald tests and its design-based errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, eager
from jaxgmm.core.backend.linalg import sandwich
from jaxgmm.core.checks import confidence_level
from jaxgmm.core.covariance import Pilot
from jaxgmm.core.covariance.interface import cancels, classical_references
from jaxgmm.core.distributions import multiplier, reference, two_sided
from jaxgmm.core.errors import EstimationError, InputError, warn
from jaxgmm.core.inference.adjustment import Influence, adjust
from jaxgmm.core.inference.support import support_of, without_errors
from jaxgmm.frames.covariates import CovariateReader
from jaxgmm.results.hypothesis import Test, wald_test
from jaxgmm.results.state import codecs
from jaxgmm.results.state.stored import Stored, stored_by
from jaxgmm.results.summary import Facts, Summarized, Summary

ADJUSTED_FOR = "Adjusted for"
_NOTE = (
    "std_error is adjusted for the covariates, and is for the effect in this history as only the "
    "shocks are redrawn. It holds if the covariates have no long-run covariance with the shocks' "
    "innovations, which the data cannot confirm. unadjusted_error uses the same centred covariance."
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimates(Summarized, Stored):
    _index: pd.Index
    _values: Array
    _errors: Array
    _df: Array | int | None = None  # of the t distribution; None for the normal
    _unadjusted: Array | None = None  # the errors that `adjust` started from
    _title: str
    _facts: Facts
    _notes: Sequence[str] = ()
    _remarks: dict[str, Sequence[str]] = field(default_factory=dict)  # notes that go with a fact

    @eager
    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Pointwise Wald intervals, which take identification to be strong.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of each interval.

        Returns
        -------
        DataFrame
            `lower` and `upper`, for each estimate.

        Examples
        --------
        >>> fit = jg.iv("infl ~ unemp", jg.datasets.us_macro()).fit()
        >>> fit.conf_int(0.9).round(2)
                   lower  upper
        Intercept   1.85   4.36
        unemp      -0.07   0.36
        """
        return self._interval(multiplier(confidence_level(level), self._df))

    def _interval(self, width: Array) -> pd.DataFrame:
        """`width` is in standard errors."""
        reach = width * self._errors
        ends = {"lower": self._values - reach, "upper": self._values + reach}
        return pd.DataFrame(ends, self._index)

    @eager
    def _columns(self, level: float = 0.95, **extra: Array | int) -> pd.DataFrame:
        reach = multiplier(confidence_level(level), self._df) * self._errors
        columns = {
            "estimate": self._values,
            "std_error": self._errors,
            "lower": self._values - reach,
            "upper": self._values + reach,
            **extra,
        }
        if self._unadjusted is not None:
            columns["unadjusted_error"] = self._unadjusted
            columns["ratio"] = self._errors / self._unadjusted
        return pd.DataFrame(columns, self._index)

    @property
    @eager
    def _pvalues(self) -> Array:
        return two_sided(self._values / self._errors, self._df)

    def _with(self, fact: tuple[str, str], notes: Sequence[str]) -> Self:
        """A copy with one more fact and its notes, in place of an earlier one of that name."""
        name, _ = fact
        facts = [*self._facts_but(name), fact]
        return replace(self, _facts=facts, _remarks={**self._remarks, name: notes})

    def _facts_but(self, unwanted: str) -> Facts:
        return [(name, value) for name, value in self._facts if name != unwanted]

    def _square(self, matrix: Array) -> pd.DataFrame:
        return pd.DataFrame(np.array(matrix), self._index, self._index)

    def _summary(self, table: pd.DataFrame) -> Summary:
        return Summary(self._title, [*self._facts, ("Intervals", "95%")], table, self._every_note)

    @property
    def _every_note(self) -> list[str]:
        return [*self._notes, *(note for notes in self._remarks.values() for note in notes)]


def adjustment_remarks(
    names: Sequence[str], concerns: Sequence[str]
) -> tuple[tuple[str, str], list[str]]:
    """Warn, and return the fact and the notes for the summary."""
    fact = (ADJUSTED_FOR, ", ".join(dict.fromkeys(names)))
    return fact, [_NOTE, *map(warn, dict.fromkeys(concerns))]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Adjustable(Estimates):
    """Estimates from one sample, with each row's influence on them."""

    _cov: Array
    _influence: Influence | None = stored_by(codecs.INFLUENCE)
    _reader: CovariateReader | None = stored_by(codecs.READER)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, as a frame."""
        return self._square(self._cov)

    def _least_df(self, among: Any = slice(None)) -> float | None:
        """Of some estimates' t distributions."""
        if self._df is None:
            return None
        every = np.broadcast_to(self._df, len(self._values))
        return float(every[among].min(initial=every.max()))

    def _wald_test(
        self,
        title: str,
        values: Array,
        slopes: Array,
        facts: Facts,
        table: pd.DataFrame | None = None,
    ) -> Test:
        """That `values` are zero, given their derivatives (values, estimates).

        A `table` of the values gains their standard errors.
        """
        matters = slopes.any(0)  # an estimate that does not may have an infinite variance
        slopes = slopes[:, matters]
        cov = sandwich(slopes, self._cov[np.ix_(matters, matters)])
        if table is not None:
            table = table.assign(std_error=np.sqrt(np.diag(cov)))
        df = self._least_df(matters)
        usual = reference(len(values), df)
        support = None
        if self._influence is not None:
            every, choice, rows, scale = self._influence
            series = slopes @ every[matters]
            long_run = choice.bind(rows, Pilot(series))
            if cancels(np.diag(cov), series, long_run).any():
                raise EstimationError(without_errors(["a restriction"], long_run)[0])
            if not long_run.is_separable:
                support = support_of(series, long_run, len(every), scale)
            elif df is not None:
                usual = classical_references(long_run, int(df)).of(len(values))
        return wald_test(title, values, cov, usual, support, facts, table)

    @eager
    def adjust(self, covariates: Any) -> Self:
        """The same estimates, with design-based errors that project out covariates.

        Ω_gg is replaced by Ω_gg - Ω_gc Ω_cc⁻¹ Ω_cg, from the centred long-run covariance of the
        moments g and the covariates c. The errors are then for the effect in this history, as only
        the shocks are redrawn.

        Parameters
        ----------
        covariates : str, list of str, Series, DataFrame or array
            Columns of the data, or values for each of its rows. They must not respond to past
            shocks, as a lagged outcome does.

        Returns
        -------
        The same kind of result
            Its table also has `unadjusted_error` and `ratio`.

        Examples
        --------
        >>> state, x, noise = np.random.RandomState(0).randn(3, 500)
        >>> frame = pd.DataFrame({"y": (1 + state) * x + noise, "x": x, "state": state})
        >>> fit = jg.iv("y ~ x", frame).fit().adjust("state")
        >>> fit.tidy()[["std_error", "unadjusted_error"]].round(3)
                   std_error  unadjusted_error
        Intercept      0.063             0.063
        x              0.084             0.097
        """
        if self._reader is None or self._influence is None:
            raise InputError(
                "A minimum distance has no rows to adjust. Adjust the statistics, and pass their "
                "new covariance."
            )
        names, values = self._reader(covariates)
        found = adjust(self._influence, names, values)
        is_identified = np.isfinite(self._cov)
        cov = np.where(is_identified, found.adjusted, self._cov)
        plain = np.where(is_identified, found.plain, self._cov)
        return replace(
            self._with(*adjustment_remarks(names, found.concerns)),
            _cov=cov,
            _errors=np.sqrt(np.diag(cov)),
            _unadjusted=np.sqrt(np.diag(plain)),
        )
