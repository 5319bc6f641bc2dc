"""The value of each factor on all rows of a timeline.

`Factors` reads the columns that a formula names, and runs each factor's code on them. Some code
reads other rows, as `x - x.mean()` does, which matters for frequency weights and for predictions.
That is detected by computing the factor again on a few rows, and comparing the values.
"""

import builtins
import copy
import re
from collections.abc import Container, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from jaxgmm.core.checks import listing, unknown
from jaxgmm.core.errors import InputError, quietly
from jaxgmm.frames.conversion import has_numeric_levels
from jaxgmm.frames.formulas.parsing import (
    EXAMPLE,
    FormulaParts,
    Shift,
    Terms,
    Use,
    is_code,
    is_column,
    names_in,
    uses_of,
)
from jaxgmm.frames.formulas.transforms import FactorValue, Scope, taken, unwrapped
from jaxgmm.frames.labels import (
    check_lookalikes,
    check_precision,
    has_long_integers,
    without_blanks,
)
from jaxgmm.frames.timeline import Timeline

if TYPE_CHECKING:
    from formulaic.parser.types import Factor


_COUNTS_ROWS = re.compile(r"\.(diff|shift|rolling|pct_change)\(")  # pandas' methods know no periods

_FEW_ROWS = 40  # on which a factor must give what it gives among all
_CUBIC_SPLINES = {"cr", "cs", "cc"}  # formulaic's, whose knots depend on the distinct values alone
_MOST_COPIES = 5e7  # of rows, that frequency weights may be spelt out to


def follows_order(factor: "Factor") -> bool:
    return any(use.shifts for use in uses_of(factor)) or bool(_COUNTS_ROWS.search(factor.expr))


class Factors:
    """This holds a formula's factors, and all that they need to be computed.

    `by_code` has each factor under its text, and `uses` each appearance of a name in one.
    `columns` has the columns (n,) among those names, in time order. `states` has, under a factor's
    text, what its transforms estimate from the rows. `counts` (n,) are any frequency weights.
    `categorical` has the texts of the factors that gave dummies, if an earlier sample decided that.
    """

    def __init__(
        self,
        parts: FormulaParts[Terms],
        timeline: Timeline,
        scope: Mapping[str, Any],
        states: dict[str, dict[str, Any]],
        counts: np.ndarray | None = None,
        categorical: Container[str] | None = None,
    ) -> None:
        self._timeline = timeline
        self._categorical = categorical
        self._caller = scope
        self._counts = counts
        self._scope = Scope(scope, timeline, counts)
        self._states = states
        self.by_code: dict[str, Factor] = {
            factor.expr: factor for terms in parts for term in terms for factor in term.factors
        }
        self.uses = [use for factor in self.by_code.values() for use in uses_of(factor)]
        self.columns = self._read_columns([str(term).strip("`") for term in parts.outcome])

    # Reading the columns

    def _read_columns(self, outcomes: list[str]) -> dict[str, np.ndarray | ExtensionArray]:
        known = self._timeline.table.names
        columns = {}
        for name in dict.fromkeys(use.name for use in self.uses):
            stands_alone = name in self.by_code
            is_python_name = name in self._scope.names or hasattr(builtins, name)
            if name in known:
                columns[name] = self._read_column(name, is_outcome=name in outcomes)
            elif stands_alone or not is_python_name:
                raise unknown("column", name, known)
        return columns

    def _read_column(self, name: str, is_outcome: bool) -> np.ndarray | ExtensionArray:
        """Read a column as floats, as categories or, inside expressions, as dates or long ids."""
        timeline = self._timeline
        series = timeline.table.series(name)
        uses = [use for use in self.uses if use.name == name]

        holds_times = series.dtype.kind in "mM" or isinstance(series.dtype, pd.PeriodDtype)
        is_regressor = any(use.is_bare and not use.as_category for use in uses)
        if holds_times and not is_regressor:
            return series.array[timeline.order]
        if any(use.in_category for use in uses):
            check_precision(series)
            if has_long_integers(series):
                return series.convert_dtypes().array[timeline.order]
        if is_outcome or not self._needs_dummies(name, series, uses):
            return timeline.view(name)
        if any(use.is_bare for use in uses):
            series = without_blanks(series)
        categories = pd.Categorical(series.array[timeline.order])
        check_lookalikes(categories.remove_unused_categories().categories, name)
        return categories

    def _needs_dummies(self, name: str, series: pd.Series, uses: list[Use]) -> bool:
        if types.is_numeric_dtype(series):
            return False
        if all(use.as_category for use in uses):
            return True
        is_only_in_arithmetic = not any(use.is_bare for use in uses)
        if is_only_in_arithmetic and has_numeric_levels(series):
            return False
        if self._categorical is None or is_only_in_arithmetic:
            return self._timeline.table.is_categorical(name)
        codes = (code for code in self.by_code if code in self._categorical)
        return any(use.name == name for code in codes for use in uses_of(self.by_code[code]))

    # Computing the factors

    def evaluate(self, factor: "Factor") -> FactorValue:
        """Compute a factor on all rows, each counted as often as its frequency weight says."""
        if is_column(factor):
            return pd.Series(self.columns[factor.expr])
        value = self._computed(factor)
        counts = self._counts
        if counts is None:
            return value
        is_relative = self.is_relative(factor, value, np.flatnonzero(counts))
        has_spline = bool(names_in(factor.expr) & _CUBIC_SPLINES - set(self.columns))
        if is_relative or (has_spline and "center" in factor.expr):
            return self._among_copies(factor, counts)
        return self._among_copies(factor, counts > 0) if has_spline and not counts.all() else value

    def _computed(self, factor: "Factor") -> FactorValue:
        if _COUNTS_ROWS.search(factor.expr) and not self._timeline.is_one_series:
            raise InputError(
                f"The term {factor.expr!r} would bridge the gaps in time, or cross from one unit "
                "to the next. Write it with lag(x, k)."
            )
        names = {use.name for use in uses_of(factor) if use.name in self.columns}
        columns = {name: pd.Series(self.columns[name], copy=True) for name in names}
        state = self._states.setdefault(factor.expr, {})
        try:
            try:
                return self._scope.run(factor.expr, columns, state)
            except TypeError:  # ~ and & need booleans, which were read as floats
                for name, column in columns.items():
                    if column.dtype == float and column.dropna().isin([0, 1]).all():
                        columns[name] = column == 1
                return self._scope.run(factor.expr, columns, state)
        except InputError:
            raise
        except Exception as error:  # the code is the user's, and may raise anything
            reason = f"{type(error).__name__}: {error}"
            if isinstance(error, NameError) and error.name == "ln":
                reason += ". Write log(x)."
            raise InputError(f"The term {factor.expr!r} cannot be computed. {reason}") from error

    def undefined(self, factor: "Factor", value: FactorValue) -> np.ndarray:
        """Mark the rows (n,) in which a factor, or a lag or lead inside it, has no value."""
        frame = _as_frame(value)
        if len(frame) != self._timeline.n:
            raise InputError(
                f"The term {factor.expr!r} does not give one value for each row. {EXAMPLE}"
            )
        undefined = frame.isna().any(axis=1).to_numpy()
        for use in uses_of(factor):
            if use.shifts and use.name in self.columns:
                undefined = undefined | self._lacks_source(use)
        return undefined

    def _lacks_source(self, use: Use) -> np.ndarray:
        """Mark the rows (n,) in which a column's lag or lead reaches a gap or a missing value."""
        lacking = np.asarray(pd.isna(self.columns[use.name]))
        if any(shift.function in self._scope.overridden for shift in use.shifts):
            return np.zeros_like(lacking)  # only its values say what the caller's function reaches
        for shift in reversed(use.shifts):
            source = self._timeline.source(self._scope.periods_back([shift]))
            lacking = np.append(lacking, True)[source]  # a gap's source, -1, finds the True
        return lacking

    # Factors that read other rows

    def _among_copies(self, factor: "Factor", counts: np.ndarray) -> FactorValue:
        """Compute a factor on the repeated rows, where its own code would not count them."""
        refusal = (
            f"The term {factor.expr!r} reads other rows, and cannot allow for these frequency "
            "weights. Use center, scale, poly or bs, which do, or put the term in the frame."
        )
        if counts.sum() > _MOST_COPIES or follows_order(factor):
            raise InputError(refusal)
        rows = np.repeat(np.arange(len(counts)), counts.astype(int))
        self._states.pop(factor.expr)
        repeated = self._on(rows)._computed(factor)
        first_copies = np.minimum(rows.searchsorted(np.arange(len(counts))), len(rows) - 1)
        every = _as_frame(repeated).to_numpy()
        if not _agree(every, every[first_copies[rows]]):  # as in a running sum
            raise InputError(refusal)
        return taken(repeated, first_copies)

    def _on(self, rows: np.ndarray) -> "Factors":
        """The same for some rows in order, with no weights. It shares the states."""
        part = copy.copy(self)
        part._timeline = self._timeline.take(rows)
        part._scope = Scope(self._caller, part._timeline)
        part.columns = {name: column[rows] for name, column in self.columns.items()}
        return part

    def is_relative(self, factor: "Factor", value: FactorValue, kept: np.ndarray) -> bool:
        """Say whether a row's value depends on which others there are, as x - x.mean() does.

        `kept` are the rows whose values matter.
        """
        uses = uses_of(factor)
        is_only_shifted = all(use.is_bare for use in uses) and not self._scope.overridden
        if not is_code(factor) or (uses and is_only_shifted) or not len(kept):
            return False
        whole = _as_frame(value)
        for rows in self._trial_rows(factor, kept):
            part = self._on(rows)
            try:
                with quietly():
                    alone = part._computed(factor)
                is_known = ~part.undefined(factor, alone)
            except InputError:
                return True
            # Only a lag may lose its value for want of other rows.
            lost = (
                not follows_order(factor) and whole.iloc[rows[~is_known]].notna().to_numpy().any()
            )
            found = _as_frame(alone).to_numpy()[is_known]
            if lost or not _agree(found, whole.iloc[rows].to_numpy()[is_known]):
                return True
        return False

    def _trial_rows(self, factor: "Factor", kept: np.ndarray) -> list[np.ndarray]:
        """Samples on which any mean, extreme or quantile of a column differs from the whole's."""
        extremes = set()
        for name in {use.name for use in uses_of(factor)} & set(self.columns):
            values = pd.Series(self.columns[name][kept])
            if isinstance(values.dtype, pd.CategoricalDtype):
                values = values.cat.codes.where(values.notna()).astype(float)
            if values.dtype == float and values.notna().any():
                extremes |= {kept[values.argmin()], kept[values.argmax()]}
        if not follows_order(factor):
            return [*(np.array([row, row]) for row in extremes), kept[-_FEW_ROWS:]]
        timeline = self._timeline
        reaches = [0]
        for use in uses_of(factor):
            if self._scope.overridden.isdisjoint(shift.function for shift in use.shifts):
                reaches.append(self._scope.periods_back(use.shifts))
        alone = []  # but for the rows that their lags reach
        for row in extremes:
            back = timeline.periods[row] - timeline.periods
            is_reached = (back >= min(reaches)) & (back <= max(reaches))
            alone.append(np.flatnonzero(is_reached & (timeline.units == timeline.units[row])))
        halves = np.array_split(np.arange(timeline.n), 2)
        return [*alone, *filter(len, halves)]


def _agree(alone: np.ndarray, among_all: np.ndarray) -> bool:
    """Where both have a value."""
    if alone.shape != among_all.shape:
        return False
    known = ~pd.isna(alone) & ~pd.isna(among_all)
    if alone.dtype.kind == among_all.dtype.kind == "f":
        return np.allclose(alone[known], among_all[known], rtol=1e-9, atol=1e-12)
    return bool((alone[known] == among_all[known]).all())


def _as_frame(value: FactorValue) -> pd.DataFrame:
    plain = unwrapped(value)
    if isinstance(plain, dict | pd.Series | pd.DataFrame):
        return pd.DataFrame(plain)
    return pd.DataFrame(np.atleast_1d(plain))


def role_concerns(parts: FormulaParts[Terms], factors: Factors) -> list[str]:
    """Warn of controls and instruments that are computed from an endogenous variable."""

    def variables(terms: Terms) -> set[tuple[str, tuple[Shift, ...]]]:
        """Each is a column at some lag."""
        codes = (factor for term in terms for factor in term.factors)
        uses = (
            use for code in codes if not _COUNTS_ROWS.search(code.expr) for use in uses_of(code)
        )
        return {(use.name, use.shifts) for use in uses if use.name in factors.columns}

    exogenous = parts.controls + parts.instruments
    alone = tuple(term for term in parts.controls if len(variables((term,))) == 1)
    endogenous = set()
    for term in parts.endogenous:
        own = variables((term,))
        # In x:w, a w that is declared exogenous elsewhere leaves x to be the endogenous one.
        endogenous |= own if len(own) == 1 else own - variables(alone + parts.instruments)
    suspects = [term for term in exogenous if variables((term,)) & endogenous]
    if not suspects:
        return []
    names = sorted({name for name, _ in variables(tuple(suspects)) & endogenous})
    return [
        f"{listing(map(str, suspects))} counts as exogenous, but is computed from the endogenous "
        f"{listing(names)}. Unless that is meant, instrument it too, as in [x + x:w ~ z + z:w]."
    ]
