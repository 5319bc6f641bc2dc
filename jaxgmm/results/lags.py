"""The result of `switchback`.

`LagEffects` keeps its experiment, so that it can redraw the assignments. Its total is pandas' own
Series or frame, which prints as a result does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices, eager
from jaxgmm.core.backend.linalg import sandwich
from jaxgmm.core.checks import LARGEST_SEED, listing, whole_number
from jaxgmm.core.errors import EstimationError, InputError, warn
from jaxgmm.core.experiments.redraws import Randomization
from jaxgmm.results.estimates import ADJUSTED_FOR, Adjustable, Estimates
from jaxgmm.results.hypothesis import Test
from jaxgmm.results.plots import draw_lags
from jaxgmm.results.state import codecs
from jaxgmm.results.state.stored import stored_by
from jaxgmm.results.summary import Facts, Summarized, Summary, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_REDRAWS = 10**9
_UNKNOWN_COINS = (
    "The units' assignments are neither independent nor all the same, as when regions share a coin "
    "or pairs take turns. These redraws are independent, so the test is not exact. Give a sampler "
    "that draws as the experiment did."
)


class Words(NamedTuple):
    """Of a summary. Its numbers are read when it is printed, since a user may change them."""

    title: str
    facts: Facts
    notes: list[str]


class _Printed(Summarized):
    """Whatever is computed from one is plain again, and so is its pickle."""

    _words: Words

    def _summarize(self) -> Summary:
        title, facts, notes = self._words
        return Summary(title, facts, self._as_table(), notes)

    def _as_table(self) -> pd.DataFrame:
        raise NotImplementedError


class Total(_Printed, pd.Series):
    def _as_table(self) -> pd.DataFrame:
        return self.to_frame().T

    def __reduce__(self) -> Any:
        return pd.Series, (self.to_numpy(), self.index.tolist(), None, self.name)


class Totals(_Printed, pd.DataFrame):
    def _as_table(self) -> pd.DataFrame:
        return pd.DataFrame(self)

    def __reduce__(self) -> Any:
        return pd.DataFrame.from_dict, (self.to_dict("tight"), "tight")


def printed(table: pd.DataFrame, words: Words, is_single: bool) -> pd.Series | pd.DataFrame:
    found = Total(table.iloc[0]) if is_single else Totals(table)
    object.__setattr__(found, "_words", words)  # pandas would take it for a column
    return found


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LagEffects(Adjustable):
    """A switchback's effects by lag, or by (term, lag) if there are several terms.

    Attributes
    ----------
    table : DataFrame
        `estimate`, `std_error`, `lower`, `upper` and `pvalue`.
    cov : DataFrame

    Examples
    --------
    >>> data = jg.designs.switchback(jax.random.key(1))
    >>> effects = jg.switchback(data, "y", "z", lags=2, probability=0.5)
    >>> effects.table["estimate"].round(1).tolist()
    [0.5, 0.3, 0.2]
    """

    _outcome: str
    _randomization: Randomization = stored_by(codecs.RANDOMIZATION)
    _one_total: bool  # exposure blocks add up across terms

    @property
    def table(self) -> pd.DataFrame:
        """estimate, std_error, lower, upper and pvalue, with 95% intervals."""
        return self._columns(pvalue=self._pvalues)

    @eager
    def joint_test(self, lags: Sequence[int] | None = None) -> Test:
        """The Wald test that the effects at some lags are zero, in every term.

        The p-value is Hotelling's where the usual one would be too small.

        Parameters
        ----------
        lags : list of int, optional
            By default, all of them.

        Returns
        -------
        Test

        Examples
        --------
        >>> data = jg.designs.switchback(jax.random.key(1))
        >>> effects = jg.switchback(data, "y", "z", lags=2, probability=0.5)
        >>> effects.joint_test([1, 2]).pvalue < 0.05  # the treatment carries over
        True
        """
        tested, null = self._tested(lags)
        slopes = np.eye(len(self._values))[tested]
        return self._wald_test(f"Wald test that {null}", self._values[tested], slopes, self._facts)

    @eager
    def total(self, level: float = 0.95) -> pd.Series | pd.DataFrame:
        """The sum of the effects over the lags.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of its interval.

        Returns
        -------
        Series or DataFrame
            The table's columns, with a row for each term if there are several. It prints as a
            summary.

        Examples
        --------
        >>> data = jg.designs.switchback(jax.random.key(1))
        >>> total = jg.switchback(data, "y", "z", lags=2, probability=0.5).total()
        >>> print(f"{total['estimate']:.2f} ± {total['std_error']:.2f}")
        0.94 ± 0.16
        """
        is_single = self._index.nlevels == 1 or self._one_total
        terms = pd.Index(["total"] * len(self._index))
        if not is_single:
            terms = self._index.get_level_values(0)
        sums = np.array([terms == term for term in terms.unique()], float)
        totals = Estimates(
            _index=terms.unique(),
            _values=sums @ self._values,
            _errors=np.sqrt(np.diag(sandwich(sums, self._cov))),
            _df=self._df,
            _title="",
            _facts=[],
        )
        table = totals._columns(level, pvalue=totals._pvalues)
        lags = self._index.get_level_values(-1)
        title = f"Total effect on {self._outcome}, over lags {lags.min()} to {lags.max()}"
        if self._one_total:
            title = f"Total effect on {self._outcome}, over the exposures"
        facts = [*self._facts, ("Intervals", percent(level))]
        return printed(table, Words(title, facts, self._every_note), is_single)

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

        The test is exact for the null that the treatment changes no outcome, and asymptotic for
        the null that some lags have no average effect.

        Parameters
        ----------
        lags : list of int, optional
            The lags that are tested. By default, all of them.
        reps : int, default 9999
            The number of redraws.
        seed : int, default 0
            For the redraws.
        sampler : callable, optional
            `sampler(key)` draws a whole path in JAX, in time order: 0 for the control and 1, 2,
            ... for the arms, or the values of a continuous treatment, which needs one. With
            several units, those of one period come in the order in which they first appear.

        Returns
        -------
        Test
            The p-value is (1 + the redraws that reach the statistic) / (1 + reps).

        References
        ----------
        Lin and Ding (2025), section 3.3.

        Examples
        --------
        >>> data = jg.designs.switchback(jax.random.key(1))
        >>> effects = jg.switchback(data, "y", "z", lags=2, probability=0.5)
        >>> effects.randomization_test(reps=99).pvalue
        0.01
        """
        tested, null = self._tested(lags)
        reps = whole_number("reps", reps, 1, _MOST_REDRAWS)
        seed = whole_number("seed", seed, 0, LARGEST_SEED)
        notes = [
            "Exact if the treatment changes no outcome at all, and asymptotic otherwise. The "
            "probabilities must not depend on the past."
        ]
        if sampler is None and not self._randomization.knows_coins:
            notes.append(warn(_UNKNOWN_COINS))
        statistic, reached = self._randomization.redraw(tested, reps, seed, sampler)
        if not np.isfinite(statistic):
            raise EstimationError(
                f"The covariance of the {len(tested)} effects is singular. Test fewer lags."
            )
        facts = [("Redraws", f"{reps:,}, with seed {seed}"), *self._facts_but(ADJUSTED_FOR)]
        pvalue = (1 + reached) / (1 + reps)
        title = f"Randomization test that {null}"
        return Test(statistic, len(tested), pvalue, None, title, facts, notes)

    @eager
    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the effects by lag, with their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        Axes

        Examples
        --------
        >>> data = jg.designs.switchback(jax.random.key(1))
        >>> jg.switchback(data, "y", "z", lags=2, probability=0.5).plot().get_ylabel()
        'Effect on y'
        """
        return draw_lags(ax, self._columns(level), f"Effect on {self._outcome}", level)

    def _summarize(self) -> Summary:
        return self._summary(self.table)

    def _tested(self, lags: Any) -> tuple[Indices, str]:
        """The rows of the table at some lags, and the null in words."""
        own = self._index.get_level_values(-1)
        if lags is None:
            return np.arange(len(own)), "every effect is zero"
        lags = np.ravel(list(lags) if isinstance(lags, set) else lags).tolist()
        if not lags or any(lag not in own for lag in lags):
            raise InputError(
                f"Cannot test the lags {lags}. Choose some of {listing(own.unique().tolist(), 30)}."
            )
        null = f"the effects at lags {listing(map(int, lags))} are zero"
        return np.flatnonzero(own.isin(lags)), null
