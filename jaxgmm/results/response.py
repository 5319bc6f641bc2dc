"""The result of a local projection, for a time series or a panel."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, eager
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.checks import confidence_level, listing, numeric, unknown
from jaxgmm.core.distributions import multiplier, two_sided
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators import sandwich
from jaxgmm.results.estimates import Estimates
from jaxgmm.results.hypothesis import Test, in_brief, wald_test
from jaxgmm.results.plots import draw_response
from jaxgmm.results.sets import ConfidenceSet
from jaxgmm.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Regressions(Protocol):
    """What stands behind the table."""

    @property
    def terms(self) -> int | None: ...
    def correlation(self) -> Array: ...
    def sets(self, level: float) -> dict[Any, ConfidenceSet]: ...
    def test(self, path: Array) -> Test: ...
    def adjust(self, covariates: Any) -> tuple[Array, Array, Array, tuple[str, str], list[str]]: ...


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ImpulseResponse(Estimates):
    """Responses by horizon, or by (term, horizon) if there are several terms."""

    _outcome: str
    _nobs: Array
    _effective_f: Array
    _horizons: Regressions
    _given_correlation: Array = None
    _restricted: bool = False

    @property
    def table(self) -> pd.DataFrame:
        """estimate, std_error, lower, upper and nobs, with df or effective_f where they apply."""
        extra = {"nobs": self._nobs, "df": self._df, "effective_f": self._effective_f}
        return self._columns(
            0.95, **{name: values for name, values in extra.items() if values is not None}
        )

    def summary(self) -> Summary:
        return self._summary(self.table)

    @cached_property
    @eager
    def _correlation(self) -> Array:
        return (
            self._horizons.correlation()
            if self._given_correlation is None
            else self._given_correlation
        )

    @property
    def _cov(self) -> Array:
        return self._correlation * np.outer(self._errors, self._errors)

    @property
    def cov(self) -> pd.DataFrame:
        """The joint covariance of all rows of the table."""
        return self._square(self._cov)

    @eager
    def bands(self, level: float = 0.95) -> pd.DataFrame:
        """Sup-t bands, which cover every row of the table at once with probability `level`."""
        values, vectors = np.linalg.eigh(self._correlation)
        root, draws = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T, np.random.default_rng(0)
        largest = np.concatenate(
            [abs(draws.standard_normal((5000, len(root))) @ root).max(1) for _ in range(20)]
        )
        width = max(np.quantile(largest, confidence_level(level)), multiplier(level))
        # With t critical values, each row keeps the tail probability that the normal band gives it.
        return self._interval(multiplier(1 - two_sided(width), self._df))

    def _unrestricted(self, what: str) -> Regressions:
        if self._restricted:
            raise InputError(
                f"{what} is not available after restrict(). Call it on the response before "
                "restricting."
            )
        return self._horizons

    @eager
    def confidence_sets(self, level: float = 0.95) -> dict[Any, ConfidenceSet]:
        """The Anderson-Rubin set for each row of the table, valid however weak the instruments."""
        return self._unrestricted("confidence_sets()").sets(confidence_level(level))

    def _by_label(self, values: Any, what: str) -> Any:
        """In the table's order. Labels that are just 0, 1, 2, ... are positions."""
        if set(values.index) == set(self._index):
            return values.reindex(self._index)
        if not values.index.equals(pd.RangeIndex(len(values))):
            raise InputError(
                f"The labels of {what} are not the table's, {listing(self._index.tolist())}. Give "
                "each once."
            )
        return values

    def _per_row(self, values: Any, what: str) -> Array:
        if isinstance(values, dict):
            values = pd.Series(values)
        if isinstance(values, pd.Series):
            values = self._by_label(values, what)
        try:
            vector = np.asarray(values, float)
        except (TypeError, ValueError):
            vector = np.array(np.nan)
        if (vector.ndim and vector.size != len(self._index)) or not np.isfinite(vector).all():
            raise InputError(
                f"{what} must be one finite number, or {len(self._index)} of them: one for each "
                "row of the table."
            )
        return np.broadcast_to(vector.ravel(), len(self._index))

    @eager
    def test(self, path: Any) -> Test:
        """The joint Anderson-Rubin test that the responses equal `path`, or all
        equal one number.
        """
        return self._unrestricted("test()").test(self._per_row(path, "path"))

    @eager
    def test_equal(self, a: str, b: str) -> Test:
        """The Wald test that two terms, such as two states, respond alike at every horizon."""
        if self._index.nlevels == 1:
            raise InputError(
                "test_equal compares two terms, and there is one. Give a state, or several "
                "exposures."
            )
        terms = self._index.get_level_values(0)
        for name in (a, b):
            if name not in terms:
                raise unknown("term", name, terms.unique())
        if a == b:
            raise InputError(f"test_equal needs two different terms, and got {a!r} twice.")
        identity = np.eye(len(terms))
        contrast = identity[terms == a] - identity[terms == b]
        contrast = contrast[
            abs(contrast) @ self._errors > 0
        ]  # a horizon that fits exactly tests nothing
        notes = ["This is a Wald test, so it needs strong instruments."] * (
            self._effective_f is not None
        )
        return wald_test(
            f"Wald test that {a} and {b} respond alike",
            contrast @ self._values,
            sandwich(contrast, self._cov),
            self._horizons.terms,
            self._facts,
            notes,
        )

    @eager
    def restrict(self, C: Any, r: Any = 0) -> "ImpulseResponse":
        """The nearest path, in the metric of `cov`, that satisfies C @ path = r."""
        C = self._by_label(C.T, "C").T if isinstance(C, pd.DataFrame | pd.Series) else C
        matrix, target = np.atleast_2d(numeric(C, "C")), np.ravel(numeric(r, "r"))
        if (
            matrix.shape[1:] != (len(self._index),)
            or len(target) not in (1, len(matrix))
            or not np.isfinite(matrix.sum() + target.sum())
        ):
            raise InputError(
                f"C has shape {matrix.shape} and r has {len(target)} entries. C needs "
                f"{len(self._index)} finite columns, one for each row of the table, and r one "
                "number for each row of C."
            )
        gap, spread = matrix @ self._values - target, sandwich(matrix, self._cov)
        test = wald_test("", gap, spread, self._horizons.terms, [])
        root = inverse_root(spread)
        gain = self._cov @ matrix.T @ root.T
        cov = self._cov - gain @ gain.T
        errors = np.sqrt(np.where(np.diag(cov) > 1e-12 * self._errors**2, np.diag(cov), 0.0))
        scale = np.where(errors > 0, 1 / errors, 0.0)
        restricted = self._with(
            ("Restrictions", f"Wald statistic {in_brief(test)}"),
            ["The estimates and errors hold only if the restrictions do."],
        )
        return replace(
            restricted,
            _values=self._values - gain @ root @ gap,
            _errors=errors,
            _unadjusted=None,
            _given_correlation=cov * np.outer(scale, scale),
            _restricted=True,
        )

    @eager
    def adjust(self, covariates: Any) -> "ImpulseResponse":
        """The same estimates, with design-based errors that project out
        predetermined covariates.
        """
        errors, plain, correlation, fact, notes = self._unrestricted("adjust()").adjust(covariates)
        return replace(
            self._with(fact, notes),
            _errors=errors,
            _unadjusted=plain,
            _given_correlation=correlation,
        )

    @eager
    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the response with its Wald band and, if it is instrumented, its
        Anderson-Rubin sets.
        """
        robust = self._effective_f is not None and not self._restricted
        sets = (
            {key: found.intervals for key, found in self.confidence_sets(level).items()}
            if robust
            else None
        )
        return draw_response(ax, self._columns(level), sets, self._outcome, level)
