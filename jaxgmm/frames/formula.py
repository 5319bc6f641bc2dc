"""From `y ~ w + [x ~ z]` to arrays, by way of formulaic."""

import ast
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.checks import unknown, whole_number
from jaxgmm.core.errors import InputError
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.table import check_levels
from jaxgmm.frames.timeline import Timeline

_EXAMPLE = 'A formula looks like "y ~ w + [x ~ z1 + z2]". Put a name with spaces in `backticks`.'
_SHIFTS = ("lag", "lead")


class Parts(NamedTuple):
    """One entry for each role: formulaic's terms, or later their names or their values."""

    outcome: Any
    controls: Any
    endogenous: Any
    instruments: Any


def _split(formula: str) -> tuple[str, str, str]:
    """The formula without its bracket, and the two sides of the bracket."""
    masked = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda found: "_" * len(found[0]), formula)
    depth, opened, brackets = 0, 0, []
    for k, character in enumerate(masked):
        depth += (character in "([{") - (character in ")]}")
        if character == "[" and depth == 1:
            opened = k
        elif character == "]" and depth == 0 and "~" in masked[opened:k]:
            brackets.append((opened, masked.index("~", opened), k))
    if not brackets:
        return formula, "", ""
    start, tilde, end = brackets[0]
    before, after = formula[:start].rstrip(), formula[end + 1 :].lstrip()
    if len(brackets) > 1 or before[-1:] not in ("+", "~") or after[:1] not in ("", "+", "-"):
        raise ValueError(
            "it needs one [endogenous ~ instruments] bracket, added to the rest with +"
        )
    rest = before[:-1] + " " + after if before.endswith("+") else before + " 1 " + after
    return rest, formula[start + 1 : tilde], formula[tilde + 1 : end]


@functools.lru_cache(maxsize=64)
def parse(formula: str) -> Parts:
    from formulaic import Formula

    try:
        rest, endogenous, instruments = _split(formula)
        whole: Any = Formula(rest)
        if not hasattr(whole, "lhs"):
            raise ValueError("it has no outcome to the left of a ~")
        sides: list[Any] = [Formula(side) for side in (endogenous, instruments)]
        inner = [tuple(term for term in side if term != "1") for side in sides]
        parts = Parts(tuple(whole.lhs), tuple(whole.rhs), *inner)
        if not all(hasattr(term, "factors") for terms in parts for term in terms):
            raise ValueError("it has too many parts; to absorb fixed effects, use absorb=")
        if len(parts.outcome) != 1:
            raise ValueError("it must have one outcome")
        if rest != formula and not (parts.endogenous and parts.instruments):
            raise ValueError(
                "its bracket needs endogenous regressors before the ~, and instruments after it"
            )
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).partition("\n")[0].rstrip(".")
        raise InputError(f"The formula {formula!r} does not parse: {reason}. {_EXAMPLE}") from None
    for first, second in ((0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)):
        for term in set(parts[first]) & set(parts[second]):
            raise InputError(
                f"{str(term)!r} is among both the {Parts._fields[first]} and the "
                f"{Parts._fields[second]}. Give it one role: a control is its own instrument "
                "already."
            )
    return parts


class _Use(NamedTuple):
    """How an expression uses a name."""

    name: str
    shifted: bool
    as_category: bool


def _uses(factor: Any) -> list[_Use]:
    if factor.eval_method.value != "python":
        return [_Use(factor.expr, False, False)] if factor.eval_method.value == "lookup" else []
    quoted: list[str] = re.findall(r"`([^`]*)`", factor.expr)
    code = (
        re.sub(r"`([^`]*)`", lambda found: f"Q({found[1]!r})", factor.expr)
        if quoted
        else factor.expr
    )

    def visit(node: ast.AST, shifted: bool, category: bool) -> list[_Use]:
        if isinstance(node, ast.Name):
            return [_Use(node.id, shifted, category)]
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                return [_Use(str(node.args[0].value), shifted, category)]
            shifted, children = shifted or node.func.id in _SHIFTS, children[1:]
            category = node.func.id == "C" or (category and node.func.id in _SHIFTS)
        elif not isinstance(node, ast.Expression):
            category = False
        return [use for child in children for use in visit(child, shifted, category)]

    return visit(ast.parse(code.strip(), mode="eval"), False, False)


class Design:
    """A formula's arrays on the rows of a timeline. Building it drops the incomplete rows."""

    def __init__(
        self, parts: Parts, timeline: Timeline, selection: Selection, scope: Mapping[str, Any]
    ) -> None:
        from formulaic.transforms import TRANSFORMS

        self.parts, self.timeline, self.selection = parts, timeline, selection
        self.context = {**scope, **TRANSFORMS, **_own_transforms(timeline)}
        self.columns: dict[str, Any] = {}
        table, known = timeline.table, set(timeline.table.names)
        factors = {f.expr: f for terms in parts for term in terms for f in term.factors}
        uses = [use for factor in factors.values() for use in _uses(factor)]
        outcome = {use.name for factor in parts.outcome[0].factors for use in _uses(factor)}
        for use in uses:
            if use.name not in known:
                if use.name in factors or use.name not in self.context:
                    raise unknown("column", use.name, table.names)
                continue
            if use.name not in self.columns:
                coded = all(other.as_category for other in uses if other.name == use.name)
                numeric = pd.api.types.is_numeric_dtype(table.series(use.name))
                bare_outcome = use.name in outcome and use.name in factors
                if not bare_outcome and (
                    (coded and not numeric) or (not coded and table.is_categorical(use.name))
                ):
                    self.columns[use.name] = pd.Categorical(
                        table.series(use.name).array[timeline.order]
                    )
                else:
                    self.columns[use.name] = timeline.numbers(use.name)
            if not use.shifted:
                selection.drop(pd.isna(self.columns[use.name]), f"missing {use.name}")
        self.is_plain = all(
            factor.eval_method.value != "python"
            and isinstance(self.columns.get(name, np.empty(0)), np.ndarray)
            for name, factor in factors.items()
        ) and all(len(term.factors) == 1 for terms in parts for term in terms)
        self._values: dict[str, Any] = {}
        if not self.is_plain:
            self._drop_undefined(factors)

    def _evaluate(self, factor: Any) -> Any:
        from formulaic.utils.stateful_transforms import stateful_eval

        if factor.eval_method.value == "lookup":
            return self._frame[factor.expr]
        scope = {**self.context, **{name: self._frame[name] for name in self._frame}}
        scope["Q"] = self._frame.__getitem__
        try:
            return stateful_eval(factor.expr, scope, {}, {}, None)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The term {factor.expr!r} cannot be computed. {type(error).__name__}: {error}"
            ) from error

    @functools.cached_property
    def _frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns, index=pd.RangeIndex(self.timeline.n))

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
                    f"The term {name!r} does not give one value for each row. {_EXAMPLE}"
                )
            self.selection.drop(frame.isna().any(axis=1).to_numpy(), f"missing {name}")

    def arrays(self) -> tuple[Parts, Parts]:
        """The names and the values (columns by rows) of each role, on the selected rows."""
        kept = self.selection.rows()
        if self.is_plain:
            names = [[term.factors[0].expr for term in terms] for terms in self.parts]
            values = [np.ones((len(own), len(kept))) for own in names]
            for own, block in zip(names, values, strict=True):
                for name, row in zip(own, block, strict=True):
                    if name in self.columns:
                        np.take(self.columns[name], kept, out=row, mode="clip")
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
