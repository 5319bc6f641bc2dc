"""The value of each factor on all rows of a timeline."""

import builtins
import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from jaxgmm.core.checks import unknown
from jaxgmm.core.errors import InputError
from jaxgmm.frames.formulas.parsing import EXAMPLE, Parts, Terms
from jaxgmm.frames.formulas.scope import Scope
from jaxgmm.frames.formulas.transforms import FactorValue, unwrapped
from jaxgmm.frames.formulas.uses import SHIFT_SIGNS, Use, is_code, is_column, uses_of
from jaxgmm.frames.labels import (
    check_lookalikes,
    check_precision,
    has_long_integers,
    without_blanks,
)
from jaxgmm.frames.timeline import Timeline

if TYPE_CHECKING:
    from formulaic.parser.types import Factor

COUNTS_ROWS = re.compile(r"\.(diff|shift|rolling|pct_change)\(")  # pandas' methods know no periods

_FEW_ROWS = (2, 40)  # on which a factor must give what it gives among all


def follows_order(factor: "Factor") -> bool:
    return any(use.shifts for use in uses_of(factor)) or bool(COUNTS_ROWS.search(factor.expr))


class Factors:
    """This holds a formula's factors, and all that they need to be computed.

    `by_code` has each factor under its text, and `uses` each appearance of a name in one.
    `columns` has the columns (n,) among those names, in time order. `states` has, under a factor's
    text, what its transforms estimate from the rows.
    """

    def __init__(
        self,
        parts: Parts[Terms],
        timeline: Timeline,
        scope: Mapping[str, Any],
        states: dict[str, dict[str, Any]],
    ) -> None:
        self._timeline = timeline
        self._scope = Scope(scope, timeline)
        self._states = states
        self.by_code: dict[str, Factor] = {
            factor.expr: factor for terms in parts for term in terms for factor in term.factors
        }
        self.uses = [use for factor in self.by_code.values() for use in uses_of(factor)]
        self.columns = self._read_columns([str(term).strip("`") for term in parts.outcome])

    def evaluate(self, factor: "Factor", rows: slice = slice(None)) -> FactorValue:
        """Compute a factor on all rows, or on some. Lags need those to be the first."""
        if is_column(factor):
            return pd.Series(self.columns[factor.expr][rows])
        if not self._timeline.is_one_series and COUNTS_ROWS.search(factor.expr):
            raise InputError(
                f"The term {factor.expr!r} would bridge the gaps in time, or cross from one unit "
                "to the next. Write it with lag(x, k)."
            )
        names = {use.name for use in uses_of(factor) if use.name in self.columns}
        columns = {name: pd.Series(self.columns[name][rows], copy=True) for name in names}
        try:
            return self._run_on_columns(factor.expr, columns)
        except InputError:
            raise
        except Exception as error:  # the code is the user's, and may raise anything
            raise InputError(
                f"The term {factor.expr!r} cannot be computed. {type(error).__name__}: {error}"
            ) from error

    def is_relative(self, factor: "Factor", value: FactorValue) -> bool:
        """Say whether a row's value depends on which others there are, as x - x.mean() does."""
        if not is_code(factor):
            return False
        whole = unwrapped(value)
        for count in (count for count in _FEW_ROWS if count < self._timeline.n):
            rows = slice(count) if follows_order(factor) else slice(-count, None)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    alone = _as_frame(self.evaluate(factor, rows)).to_numpy()
            except InputError:
                return True
            if not _agree(alone, _as_frame(whole).iloc[rows].to_numpy()):
                return True
        return False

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
        has_numeric_levels = types.is_numeric_dtype(getattr(series.dtype, "categories", None))
        is_only_in_arithmetic = not any(use.is_bare for use in uses)
        if has_numeric_levels and is_only_in_arithmetic:
            return False
        return self._timeline.table.is_categorical(name)

    def _run_on_columns(self, code: str, columns: dict[str, pd.Series]) -> FactorValue:
        state = self._states.setdefault(code, {})
        try:
            return self._scope.run(code, columns, state)
        except TypeError:  # ~ and & need booleans, which were read as floats
            restored = {name: _booleans_if_binary(column) for name, column in columns.items()}
            return self._scope.run(code, restored, state)

    def _lacks_source(self, use: Use) -> np.ndarray:
        """Mark the rows (n,) in which a column's lag or lead reaches a gap or a missing value."""
        lacking = np.asarray(pd.isna(self.columns[use.name]))
        if any(shift.function in self._scope.overridden for shift in use.shifts):
            return np.zeros_like(lacking)  # only its values say what the caller's function reaches
        for shift in reversed(use.shifts):
            periods = int(self._scope.run(shift.periods, {}, {}))
            source = self._timeline.source(SHIFT_SIGNS[shift.function] * periods)
            lacking = np.append(lacking, True)[source]  # a gap's source, -1, finds the True
        return lacking


def _agree(alone: np.ndarray, among_all: np.ndarray) -> bool:
    """Where both have a value, since the first rows alone lack the leads of the last of them."""
    if alone.shape != among_all.shape:
        return False
    known = ~pd.isna(alone) & ~pd.isna(among_all)
    if alone.dtype.kind == among_all.dtype.kind == "f":
        return np.allclose(alone[known], among_all[known], rtol=1e-9, atol=1e-12)
    return bool((alone[known] == among_all[known]).all())


def _booleans_if_binary(column: pd.Series) -> pd.Series:
    if column.dtype == float and column.dropna().isin([0, 1]).all():
        return column == 1
    return column


def _as_frame(value: FactorValue) -> pd.DataFrame:
    plain = unwrapped(value)
    if isinstance(plain, dict | pd.Series | pd.DataFrame):
        return pd.DataFrame(plain)
    return pd.DataFrame(np.atleast_1d(plain))
