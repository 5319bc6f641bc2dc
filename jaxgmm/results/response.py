"""The result of a local projection, for a time series or a panel.

It keeps each horizon's moments. The joint covariance, the bands, the robust sets and the tests are
computed from those when they are asked for, so they also work after unpickling.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, cached_property, eager
from jaxgmm.core.backend.linalg import rescaled, sandwich
from jaxgmm.core.checks import as_number, confidence_level, flag, unknown
from jaxgmm.core.distributions import multiplier, reference, two_sided
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.inference.choice import Request
from jaxgmm.core.inference.horizons import Horizons, by_term
from jaxgmm.core.inference.wald import Differences, restricted, sup_t_width
from jaxgmm.frames.covariates import CovariateReader
from jaxgmm.results.estimates import Estimates, adjustment_remarks
from jaxgmm.results.hypothesis import Test, in_brief, wald_test
from jaxgmm.results.plots import ResponsePicture, draw_response, draw_responses
from jaxgmm.results.response_tests import (
    comparison,
    read_horizons,
    read_levels,
    read_path,
    read_restrictions,
    response_sets,
)
from jaxgmm.results.set_tables import ResponseSets
from jaxgmm.results.state import codecs
from jaxgmm.results.state.stored import stored_by
from jaxgmm.results.summary import Facts, Report, Summary

# Of the terms' own variance: what a restriction leaves of their difference's.
_PINNED_DIFFERENCE = 1e-10
_WITH_LEVERAGE = (
    "std_error divides each residual by √(1 - leverage), since a rare state's residuals are too "
    "small. So it is larger than the error that follows from the response's cov, which does not."
)
_OWN_COVARIANCE = (
    "std_error comes from each horizon's own covariance, with no small-sample factor. The "
    "response's cov takes its correlations from one for all horizons, so it can give another error."
)
_TWO_WAY_BANDS = (
    "Two-way clustered errors are noisier than the bands allow for: with 30 units and 100 periods, "
    "95% bands covered 87% of the time. Cluster by period alone, as inference='t-lahr' does."
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ImpulseResponse(Estimates):
    """Responses by horizon, or by (term, horizon) if there are several terms.

    Attributes
    ----------
    table : DataFrame
        `estimate`, `std_error`, `lower`, `upper` and `nobs`, with `df` or `effective_f` where they
        apply.
    cov : DataFrame
        The joint covariance of all rows of the table.

    Examples
    --------
    >>> irf = jg.local_projection(jg.datasets.us_macro(), "unemp", "infl", horizons=2, lags=2)
    >>> irf.table["nobs"].tolist()
    [201, 200, 199]
    """

    _outcome: str
    _nobs: Array
    _effective_f: Array | None
    _model_facts: Facts  # as they were before any `adjust` or `restrict`
    _horizons: Horizons = stored_by(codecs.HORIZONS)
    _reader: CovariateReader | None = stored_by(codecs.READER)
    _given_correlation: Array | None = None  # after `adjust` or `restrict`
    _restricted: bool = False
    # With several outcomes, by each one's axis label: its terms, with their states if they have any
    _by_outcome: dict[str, dict[str, str | None]] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """estimate, std_error, lower, upper and nobs, with df or effective_f where they apply."""
        return self._columns(0.95, **self._extras)

    @property
    def _extras(self) -> dict[str, Any]:
        extras = {"nobs": self._nobs, "df": self._df, "effective_f": self._effective_f}
        return {name: values for name, values in extras.items() if values is not None}

    @eager
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The table at any level, with each row's Wald test.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            The columns of `Fit.tidy`, and then the others of `table`.

        Examples
        --------
        >>> irf = jg.local_projection(jg.datasets.us_macro(), "unemp", "infl", horizons=2, lags=2)
        >>> list(irf.tidy(0.9))
        ['estimate', 'std_error', 'lower', 'upper', 'statistic', 'pvalue', 'nobs']
        """
        tests = {"statistic": self._values / self._errors, "pvalue": self._pvalues}
        return self._columns(level, **tests, **self._extras)

    @property
    def cov(self) -> pd.DataFrame:
        """The joint covariance of all rows of the table."""
        return self._square(self._cov)

    @eager
    def bands(self, level: float = 0.95) -> pd.DataFrame:
        """Sup-t bands, which cover every row of the table at once.

        They allow for the noise and the bias in each standard error, which matter far in the tails.

        Parameters
        ----------
        level : float, default 0.95
            The probability that they cover the whole response.

        Returns
        -------
        DataFrame
            `lower` and `upper`.

        References
        ----------
        Montiel Olea and Plagborg-Møller (2019), Journal of Applied Econometrics 34, 1-17.

        Examples
        --------
        >>> irf = jg.local_projection(jg.datasets.us_macro(), "unemp", "infl", horizons=2, lags=2)
        >>> bool((irf.bands()["upper"] > irf.conf_int()["upper"]).all())
        True
        """
        width = sup_t_width(self._correlation, confidence_level(level))
        if len(self._horizons.rows.clusters) > 1:
            warn(_TWO_WAY_BANDS)
        bias, df = self._horizons.supports()
        if self._df is not None:
            df = np.minimum(df, self._df)
        # Each row keeps, in its own t distribution, the tail that the normal band gives it.
        return self._interval(multiplier(float(1 - two_sided(width)), df) / np.sqrt(bias))

    @eager
    def confidence_sets(self, level: float = 0.95, *, method: str = "ar") -> ResponseSets:
        """The robust set for each row of the table, valid however weak the instruments.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of each set.
        method : str, default "ar"
            Any of a model's `test` but "t" and "jackknife". "auto" chooses one for each horizon,
            and "ar-wald" stays informative under a long bandwidth.

        Returns
        -------
        dict of ConfidenceSet
            By the table's labels. It prints as one table, which `to_frame()` gives.

        Examples
        --------
        >>> us = jg.datasets.us_macro()
        >>> irf = jg.local_projection(us, "unemp", "tbilrate", instruments="infl", horizons=2)
        >>> np.round(irf.confidence_sets()[2].intervals, 2)
        array([[-0.1 ,  0.35]])
        """
        horizons = self._unrestricted("confidence_sets()")
        return response_sets(
            horizons,
            self._index,
            confidence_level(level),
            Request(method),
            self._model_facts,
            self._effective_f,
        )

    @eager
    def test(self, path: Any) -> Test:
        """The joint Anderson-Rubin test that the response follows a path.

        Parameters
        ----------
        path : float, array, Series or dict
            One number for all rows of the table, or one for each.

        Returns
        -------
        Test

        References
        ----------
        Inoue, Jordà and Kuersteiner (2025), section 4.2.

        Examples
        --------
        >>> irf = jg.local_projection(jg.datasets.us_macro(), "unemp", "infl", horizons=2, lags=2)
        >>> irf.test(0.0).df
        3
        """
        found = self._unrestricted("test()").test(read_path(path, self._index))
        title = "Joint Anderson-Rubin test of the path"
        notes = list(map(warn, found.concerns))
        return Test(found.statistic, found.df, found.pvalue, None, title, self._model_facts, notes)

    @eager
    def test_equal(self, a: str, b: str, horizons: Any = None) -> Test:
        """Test that two terms, such as two states, respond alike at every horizon.

        The statistic is the largest absolute t of their differences, with each residual divided by
        √(1 - leverage). Its distribution is simulated from their correlation, with the noise in
        each standard error.

        Parameters
        ----------
        a, b : str
            The terms, as the table names them.
        horizons : list of int, optional
            Those to test. By default, all.

        Returns
        -------
        Test
            `df` counts the horizons, and `table` has each one's difference and p-values.

        Examples
        --------
        >>> us = jg.datasets.us_macro()
        >>> us["slack"] = us.unemp.shift() > 6
        >>> irf = jg.local_projection(us, "unemp", "infl", horizons=2, lags=2, state="slack")
        >>> irf.test_equal("slack=1", "slack=0").df
        3
        """
        if self._index.nlevels == 1:
            raise InputError(
                "test_equal compares two terms, and there is one. Give a state, or several "
                "outcomes or exposures."
            )
        terms = self._index.get_level_values(0)
        for name in (a, b):
            if name not in terms:
                raise unknown("term", name, terms.unique())
        if a == b:
            raise InputError(f"test_equal needs two different terms, and got {a!r} twice.")
        known = self._index.get_level_values(-1).unique()
        chosen = read_horizons(horizons, known)
        report = Report(list(self._facts))
        if self._given_correlation is None:
            has_leverage = self._horizons.each[0].regression.leverage is not None
            report.note(_WITH_LEVERAGE if has_leverage else _OWN_COVARIANCE)
        if self._is_instrumented:
            report.note("This test needs strong instruments.")
        weights = 1.0 * (terms.unique() == a) - (terms.unique() == b)
        title = f"Largest t test that {a} and {b} respond alike"
        return comparison(title, self._differences(weights), known, chosen, report)

    def _differences(self, weights: Array) -> Differences:
        found = self._horizons.differences(weights)
        if self._df is not None:
            own = np.reshape(self._df, (len(weights), -1))[weights != 0].min(0)
            found = found._replace(df=np.minimum(found.df, own))
        if self._given_correlation is None:
            return found
        # After `adjust` or `restrict`, the covariance no longer comes from the rows alone.
        contrast = np.kron(weights, np.eye(len(found.values)))
        cov = sandwich(contrast, self._cov)
        squares = np.diag(cov)
        is_random = squares > _PINNED_DIFFERENCE * (abs(contrast) @ self._errors) ** 2
        errors = np.sqrt(np.where(is_random, squares, 0.0))
        return Differences(contrast @ self._values, errors, rescaled(cov, 1 / errors), found.df)

    @eager
    def restrict(self, C: Any, r: Any = 0) -> "ImpulseResponse":
        """The nearest path, in the metric of `cov`, that satisfies C @ path = r.

        Its covariance is Σ - ΣC'(CΣC')⁻¹CΣ.

        Parameters
        ----------
        C : array or DataFrame
            A row for each restriction, and a column for each row of the table.
        r : float or array, default 0
            The value of each restriction.

        Returns
        -------
        ImpulseResponse
            Its summary has the Wald test of the restrictions.

        Examples
        --------
        >>> irf = jg.local_projection(jg.datasets.us_macro(), "unemp", "infl", horizons=2, lags=2)
        >>> irf.restrict([0, 1, -1]).table["estimate"].round(3).tolist()
        [-0.018, -0.026, -0.026]
        """
        matrix, target = read_restrictions(C, r, self._index)
        if (is_known := ~(np.abs(matrix) @ self._errors).astype(bool)).any():
            raise InputError(
                f"Row {is_known.argmax()} of C restricts only responses that have no error, such "
                "as those that are zero by construction. Leave it out."
            )
        gap = matrix @ self._values - target
        usual = reference(len(gap), self._horizons.cov_df)
        support = self._horizons.support(matrix)
        test = wald_test("", gap, sandwich(matrix, self._cov), usual, support)
        found = restricted(self._values, self._cov, matrix, gap)
        caveat = "The estimates and errors hold only if the restrictions do."
        fact = ("Restrictions", f"Wald statistic {in_brief(test)}")
        return replace(
            self._with(fact, [caveat, *test._notes]),
            _values=found.values,
            _errors=found.errors,
            _unadjusted=None,
            _given_correlation=found.correlation,
            _restricted=True,
        )

    @eager
    def adjust(self, covariates: Any) -> "ImpulseResponse":
        """The same estimates, with design-based errors at each horizon, as in `Fit.adjust`.

        Parameters
        ----------
        covariates : str, list of str, Series, DataFrame or array
            Columns of the data, or values for each of its rows. They must not respond to past
            shocks, and in a panel they must be the same for all units.

        Returns
        -------
        ImpulseResponse
            Its table also has `unadjusted_error` and `ratio`.

        Examples
        --------
        >>> state, x, noise = np.random.RandomState(0).randn(3, 500)
        >>> frame = pd.DataFrame({"y": (1 + state) * x + noise, "x": x, "state": state})
        >>> irf = jg.local_projection(frame, "y", "x", horizons=1).adjust("state")
        >>> irf.table["ratio"].round(2).tolist()
        [0.87, 1.0]
        """
        horizons = self._unrestricted("adjust()")
        if self._reader is None:
            raise InputError(
                "adjust needs the scores by row or by period, and these are summed by cluster. In "
                "panel_projection use inference='t-lahr', and otherwise iv at each horizon."
            )
        names, values = self._reader(covariates)
        found = horizons.adjust(names, values)
        correlation = horizons.correlation(found)
        # Horizons differ in their counts, and one concern of each kind is enough.
        by_kind = {re.sub(r"about \d+", "", text): text for one in found for text in one.concerns}
        return replace(
            self._with(*adjustment_remarks(names, list(by_kind.values()))),
            _errors=np.sqrt(by_term([np.diag(one.adjusted) for one in found])),
            _unadjusted=np.sqrt(by_term([np.diag(one.plain) for one in found])),
            _given_correlation=correlation,
        )

    @eager
    def scale(self, factor: float) -> "ImpulseResponse":
        """The response to a shock of another size, with its errors, bands and sets.

        Parameters
        ----------
        factor : float
            The shock, in its own units: 0.25 for a quarter of a point, or -1 for a cut.

        Returns
        -------
        ImpulseResponse

        Examples
        --------
        >>> us = jg.datasets.us_macro()
        >>> irf = jg.local_projection(us, "unemp", "tbilrate", horizons=2, lags=2)
        >>> irf.scale(-0.5).table["estimate"].round(2).tolist()
        [0.05, 0.09, 0.1]
        """
        size = as_number(factor)
        if not size or not np.isfinite(size):
            raise InputError(f"factor must be a number other than zero, not {factor!r}.")
        fact = ("Scaled by", f"{size:g}")
        return replace(
            self,
            _values=size * self._values,
            _errors=abs(size) * self._errors,
            _unadjusted=None if self._unadjusted is None else abs(size) * self._unadjusted,
            _horizons=self._horizons.mapped(lambda regression: regression.scaled(size)),
            _facts=[*self._facts, fact],
            _model_facts=[*self._model_facts, fact],
        )

    @eager
    def plot(
        self,
        ax: Any = None,
        *,
        level: float | Sequence[float] = 0.95,
        sets: bool = True,
        bands: bool = False,
        method: str = "ar",
    ) -> Any:
        """Draw the response with its Wald band and, if it is instrumented, its robust sets.

        The sets are an outline. Marks below the response show where one is unbounded or empty.

        Parameters
        ----------
        ax : matplotlib Axes, or an array of them, optional
            Where to draw. By default, a new figure, with a plot for each outcome. Several outcomes
            share one Axes, or take one each from an array.
        level : float or list of float, default 0.95
            The coverage of each band, as in (0.68, 0.9). The sets have the highest.
        sets : bool, default True
            Whether to draw the sets.
        bands : bool, default False
            Whether to add the sup-t bands, at the highest level.
        method : str, default "ar"
            The test behind the sets, as in `confidence_sets`.

        Returns
        -------
        Axes
            Or an array of them. A new one has a `figure` too.

        Examples
        --------
        >>> irf = jg.local_projection(jg.datasets.us_macro(), "unemp", "infl", horizons=8, lags=2)
        >>> irf.plot(level=(0.68, 0.9)).get_ylabel()
        'Response of unemp'
        """
        levels = read_levels(level)
        outline = None
        if flag("sets", sets) and self._is_instrumented and not self._restricted:
            found = self.confidence_sets(levels[0], method=method)
            outline = found._outline()
        tables = {each: self._columns(each) for each in levels}
        joint = self.bands(levels[0]) if flag("bands", bands) else None
        picture = ResponsePicture(tables, outline, joint, self._outcome)
        is_single = not isinstance(ax, list | tuple | np.ndarray)
        if is_single and (ax is not None or not self._by_outcome):
            return draw_response(ax, picture)
        parts = [picture.part(terms, label) for label, terms in self._by_outcome.items()]
        return draw_responses(ax, parts or [picture])

    def _summarize(self) -> Summary:
        return self._summary(self.table)

    @property
    def _is_instrumented(self) -> bool:
        return self._effective_f is not None

    @cached_property
    @eager
    def _correlation(self) -> Array:
        if self._given_correlation is None:
            return self._horizons.correlation()
        return self._given_correlation

    @property
    def _cov(self) -> Array:
        return rescaled(self._correlation, self._errors)

    def _unrestricted(self, what: str) -> Horizons:
        if self._restricted:
            raise InputError(
                f"{what} is not available after restrict(). Call it on the response before "
                "restricting."
            )
        return self._horizons
