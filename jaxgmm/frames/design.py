"""A formula's terms as arrays, by way of formulaic."""

import builtins
import functools
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.checks import unknown, whole_number
from jaxgmm.core.errors import InputError
from jaxgmm.frames.conversion import check_levels
from jaxgmm.frames.formula import EXAMPLE, Parts, Use, uses_of
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline


class Design:
    """A formula's arrays on the rows of a timeline. Building it drops the incomplete rows."""

    def __init__(
        self, parts: Parts, timeline: Timeline, selection: Selection, scope: Mapping[str, Any]
    ) -> None:
        from formulaic.transforms import TRANSFORMS

        self.parts, self.timeline, self.selection = parts, timeline, selection
        self.context = {**scope, **TRANSFORMS, **_own_transforms(timeline)}
        self.columns: dict[str, Any] = {}
        table = timeline.table
        factors = {f.expr: f for terms in parts for term in terms for f in term.factors}
        uses = [use for factor in factors.values() for use in uses_of(factor)]
        for name in dict.fromkeys(use.name for use in uses):
            own = [use for use in uses if use.name == name]
            if name not in table.names:
                if name in factors or (name not in self.context and not hasattr(builtins, name)):
                    raise unknown("column", name, table.names)
                continue
            self.columns[name] = self._column(name, own, str(parts.outcome[0]).strip("`") == name)
        for use in uses:
            # A comparison would turn a missing value into False, so the source itself is checked.
            if use.name in self.columns and not use.shifts:
                selection.drop(pd.isna(self.columns[use.name]), f"missing {use.name}")
        self.has_shifts = any(use.shifts for use in uses)
        self.is_plain = all(
            factor.eval_method.value != "python"
            and isinstance(self.columns.get(name, np.empty(0)), np.ndarray)
            for name, factor in factors.items()
        ) and all(len(term.factors) == 1 for terms in parts for term in terms)
        self._values: dict[str, Any] = {}
        if not self.is_plain:
            self._drop_undefined(factors)

    def _column(self, name: Any, uses: list[Use], is_outcome: bool) -> Any:
        """A column in time order: as floats, as categories or, inside expressions, as dates."""
        table = self.timeline.table
        series = table.series(name)
        values = series.array[self.timeline.order]
        is_time = series.dtype.kind in "mM" or isinstance(series.dtype, pd.PeriodDtype)
        if is_time and not any(use.is_bare and not use.as_category for use in uses):
            return values
        if is_outcome or pd.api.types.is_numeric_dtype(series):
            return self.timeline.numbers(name)
        if all(use.as_category for use in uses):
            return pd.Categorical(values)
        levels = getattr(series.dtype, "categories", None)
        in_arithmetic = pd.api.types.is_numeric_dtype(levels) and not any(
            use.is_bare for use in uses
        )
        if in_arithmetic or not table.is_categorical(name):
            return self.timeline.numbers(name)
        return pd.Categorical(values)

    def _evaluate(self, factor: Any) -> Any:
        from formulaic.utils.stateful_transforms import stateful_eval

        if factor.eval_method.value == "lookup":
            return pd.Series(self.columns[factor.expr])
        if not self.timeline.is_complete and re.search(
            r"\.(diff|shift|rolling|pct_change)\(", factor.expr
        ):
            raise InputError(
                f"The term {factor.expr!r} would bridge the gaps in time. Write it with lag(x, k)."
            )
        names = {use.name for use in uses_of(factor)} & set(self.columns)
        floats = {name: pd.Series(self.columns[name]) for name in names}

        def attempt(columns: dict[str, pd.Series]) -> Any:
            return stateful_eval(
                factor.expr, {**self.context, **columns, "Q": columns.get}, {}, {}, None
            )

        try:
            try:
                return attempt(floats)
            except TypeError:  # ~ and & need booleans
                return attempt(
                    {
                        name: x == 1 if x.dtype == float and x.dropna().isin([0, 1]).all() else x
                        for name, x in floats.items()
                    }
                )
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The term {factor.expr!r} cannot be computed. {type(error).__name__}: {error}"
            ) from error

    def _lacks_source(self, use: Use) -> np.ndarray:
        """The rows for which a lag or lead of a column reaches a gap or a missing value."""
        from formulaic.utils.stateful_transforms import stateful_eval

        lacking = np.asarray(pd.isna(self.columns[use.name]))
        for sign, code in reversed(use.shifts):
            source = self.timeline.source(
                sign * int(stateful_eval(code, self.context, {}, {}, None))
            )
            lacking = np.append(lacking, True)[source]
        return lacking

    def _drop_undefined(self, factors: Mapping[str, Any]) -> None:
        """Transforms and lags see all rows, as in R, and then the rows without a value go."""
        for name, factor in factors.items():
            if factor.eval_method.value == "literal":
                continue
            value = self._values[name] = self._evaluate(factor)
            plain = getattr(value, "__wrapped__", value)
            frame = pd.DataFrame(
                plain
                if isinstance(plain, dict | pd.Series | pd.DataFrame)
                else np.atleast_1d(plain)
            )
            if len(frame) != self.timeline.n:
                raise InputError(
                    f"The term {name!r} does not give one value for each row. {EXAMPLE}"
                )
            shifted = [use for use in uses_of(factor) if use.shifts and use.name in self.columns]
            lacking = [frame.isna().any(axis=1).to_numpy(), *map(self._lacks_source, shifted)]
            self.selection.drop(np.any(lacking, 0), f"missing {name}")

    def arrays(self) -> tuple[Parts, Parts]:
        """The names and the values (columns by rows) of each role, on the selected rows."""
        kept = self.selection.rows()
        if self.is_plain:
            names = [[term.factors[0].expr for term in terms] for terms in self.parts]
            values = [np.empty((len(own), len(kept))) for own in names]
            for own, block in zip(names, values, strict=True):
                for name, row in zip(own, block, strict=True):
                    if name in self.columns:
                        np.take(self.columns[name], kept, out=row, mode="clip")
                    else:
                        row.fill(1.0)
            return Parts(*([n if n != "1" else "Intercept" for n in own] for own in names)), Parts(
                *values
            )
        outcome, controls, endogenous, instruments = self.parts
        # Categories in a bracket are coded beside the controls, so that the two have full rank.
        blocks = [
            self._encode((), outcome, kept),
            self._encode((), controls, kept),
            self._encode(controls, endogenous, kept),
            self._encode(controls, instruments, kept),
        ]
        if len(blocks[0][0]) != 1:
            raise InputError(
                f"The outcome {str(outcome[0])!r} gives {len(blocks[0][0])} columns. It must be "
                "one of numbers."
            )
        return Parts(*(block[0] for block in blocks)), Parts(*(block[1] for block in blocks))

    def _encode(
        self, beside: tuple[Any, ...], terms: tuple[Any, ...], kept: np.ndarray
    ) -> tuple[list[str], np.ndarray]:
        from formulaic import SimpleFormula
        from formulaic.errors import DataMismatchWarning
        from formulaic.parser.types import Factor, Term

        if not terms:
            return [], np.empty((0, len(kept)))

        def looked_up(term: Any) -> Any:
            return Term(
                Factor(f.expr, eval_method="lookup") if f.expr in self._values else f
                for f in term.factors
            )

        scope = {
            f.expr: _on_rows(f.expr, self._values[f.expr], kept)
            for term in beside + terms
            for f in term.factors
            if f.expr in self._values
        }
        formula = SimpleFormula(list(map(looked_up, beside + terms)), _ordering="none")
        blank = pd.DataFrame(index=pd.RangeIndex(len(kept)))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)  # a category not among `levels`
                matrix = formula.get_model_matrix(
                    blank, context=scope, output="numpy", na_action="ignore"
                )
        except Exception as error:
            raise InputError(
                f"The terms {[str(t) for t in terms]} cannot be coded as numbers: {error}"
            ) from error
        places = [
            k for own in list(matrix.model_spec.term_indices.values())[len(beside) :] for k in own
        ]
        names = [matrix.model_spec.column_names[k] for k in places]
        values = np.ascontiguousarray(np.asarray(matrix, float).T[places])
        for k, row in zip(*np.nonzero(~np.isfinite(values)), strict=True):
            raise InputError(
                f"The term {names[k]!r} is infinite in {self.timeline.name_of(kept[row])}. "
                "Change the transform, or drop that row."
            )
        return names, values


def _on_rows(name: str, value: Any, kept: np.ndarray) -> Any:
    """A factor's values on some rows, with only the categories that occur there."""
    from formulaic.materializers.types import FactorValues

    metadata, plain = (
        getattr(value, "__formulaic_metadata__", None),
        getattr(value, "__wrapped__", value),
    )
    if isinstance(plain, dict):
        plain = {key: np.asarray(part)[kept] for key, part in plain.items()}
    elif np.ndim(plain) > 1:
        plain = np.asarray(plain)[kept]
    else:
        plain = pd.Series(plain).iloc[kept].reset_index(drop=True)
        coded = getattr(getattr(metadata, "kind", None), "value", None) == "categorical"
        if pd.api.types.is_bool_dtype(plain) and not coded:
            plain = plain.astype(float)
        elif coded or not pd.api.types.is_numeric_dtype(plain):
            if plain.dtype == float and (plain % 1 == 0).all():
                plain = plain.astype(int)
            plain = plain.astype("category").cat.remove_unused_categories()
            check_levels(name, len(plain.cat.categories), len(plain))
    return plain if metadata is None else FactorValues(plain, metadata=metadata)


def _own_transforms(timeline: Timeline) -> dict[str, Callable[..., Any]]:
    def shift(values: Any, periods: int) -> pd.Series:
        source, series = timeline.source(periods), pd.Series(getattr(values, "__wrapped__", values))
        if pd.api.types.is_bool_dtype(series):
            series = series.astype(float)
        return series.iloc[source].reset_index(drop=True).where(source >= 0)

    def lag(values: Any, k: int = 1) -> pd.Series:
        return shift(values, whole_number("The k of lag(x, k)", k))

    def lead(values: Any, k: int = 1) -> pd.Series:
        return shift(values, -whole_number("The k of lead(x, k)", k))

    # formulaic's own versions turn a whole column into NaN for one missing value.
    def scale(values: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> pd.Series:
        series = pd.Series(values)
        series = series - (series.mean() if center is True else center)
        return series / (
            ((series**2).sum() / (series.count() - ddof)) ** 0.5 if scale is True else scale or 1
        )

    def standardize(
        values: Any, center: Any = True, rescale: Any = True, ddof: float = 0
    ) -> pd.Series:
        return scale(values, center, rescale, ddof)

    center = functools.partial(scale, scale=False)
    return {"lag": lag, "lead": lead, "scale": scale, "center": center, "standardize": standardize}
