"""The result of `switchback`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, eager
from jaxgmm.core.checks import listing, whole_number
from jaxgmm.core.errors import EstimationError, InputError
from jaxgmm.core.estimators import sandwich
from jaxgmm.results.adjustment import Adjustable
from jaxgmm.results.estimates import Estimates
from jaxgmm.results.hypothesis import Test, wald_test
from jaxgmm.results.plots import draw_lags
from jaxgmm.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Redrawable(Protocol):
    def redraw(
        self, tested: np.ndarray, reps: int, seed: int, sampler: Callable[[Array], Array] | None
    ) -> tuple[float, int]: ...


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LagEffects(Adjustable):
    """Effects by lag, or by (term, lag) if there are several terms."""

    _outcome: str
    _experiment: Redrawable
    _one_total: bool  # exposure blocks add up across terms

    @property
    def table(self) -> pd.DataFrame:
        """estimate, std_error, lower, upper and pvalue."""
        return self._columns(0.95, pvalue=self._pvalues)

    def summary(self) -> Summary:
        return self._summary(self.table)

    def _tested(self, lags: Any) -> tuple[np.ndarray, str]:
        own = self._index.get_level_values(-1)
        if lags is None:
            return np.arange(len(own)), "every effect is zero"
        lags = np.ravel(list(lags) if isinstance(lags, set) else lags).tolist()
        if not lags or any(lag not in own for lag in lags):
            raise InputError(
                f"Cannot test the lags {lags}. Choose some of {listing(own.unique().tolist(), 30)}."
            )
        return np.flatnonzero(
            own.isin(lags)
        ), f"the effects at lags {listing(map(int, lags))} are zero"

    @eager
    def joint_test(self, lags: Sequence[int] | None = None) -> Test:
        """The Wald test that the effects at these lags, or at all, are zero in every term."""
        tested, null = self._tested(lags)
        return wald_test(
            f"Wald test that {null}",
            self._values[tested],
            self._cov[np.ix_(tested, tested)],
            self._df,
            self._facts,
        )

    @eager
    def total(self, level: float = 0.95) -> pd.Series | pd.DataFrame:
        """The sum over the lags, with the table's columns: a Series, or a frame
        with a row a term.
        """
        single = self._index.nlevels == 1 or self._one_total
        terms = (
            pd.Index(["total"] * len(self._index)) if single else self._index.get_level_values(0)
        )
        sums = np.array([terms == term for term in terms.unique()], float)
        errors = np.sqrt(np.diag(sandwich(sums, self._cov)))
        totals = Estimates(
            _index=terms.unique(),
            _values=sums @ self._values,
            _errors=errors,
            _df=self._df,
            _title="",
            _facts=[],
        )
        table = totals._columns(level, pvalue=totals._pvalues)
        return table.iloc[0] if single else table

    @eager
    def randomization_test(
        self,
        lags: Sequence[int] | None = None,
        *,
        reps: int = 9999,
        seed: int = 0,
        sampler: Callable[[Array], Array] | None = None,
    ) -> Test:
        """Compare the studentised statistic with its values when the assignments are redrawn.

        The test is exact for the null that the treatment changes no outcome, and asymptotic for the
        null that some lags have no average effect. `sampler(key)` draws a whole path in JAX, in
        time order: 0 for the control and 1, 2, ... for the arms, or a continuous treatment's
        values.
        """
        (tested, null), reps = self._tested(lags), whole_number("reps", reps, 1, 10**9)
        statistic, count = self._experiment.redraw(
            tested, reps, whole_number("seed", seed, 0, 2**63 - 1), sampler
        )
        if not np.isfinite(statistic):
            raise EstimationError(
                f"The covariance of the {len(tested)} effects is singular. Test fewer lags."
            )
        facts = [
            ("Redraws", f"{reps:,}, with seed {seed}"),
            *(fact for fact in self._facts if fact[0] != "Adjusted for"),
        ]
        note = (
            "Exact if the treatment changes no outcome at all, and asymptotic otherwise. The "
            "probabilities must not depend on the past."
        )
        return Test(
            statistic,
            len(tested),
            (1 + count) / (1 + reps),
            None,
            f"Randomization test that {null}",
            facts,
            [note],
        )

    @eager
    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the effects by lag, with their intervals."""
        return draw_lags(ax, self._columns(level), f"Effect on {self._outcome}", level)
