"""What the fit of one linear equation keeps for its residuals, its predictions and tables.

A `Regression` predicts by coding new rows with the formula's recipe, and adding the absorbed
effects. A row gets no prediction if the sample does not identify one, as for a new label. The
functions at the end respell a term's name, so that a table can match terms across fits and label
them.
"""

import ast
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices, eager
from jaxgmm.core.checks import counted, listing
from jaxgmm.core.errors import InputError, quietly, warn
from jaxgmm.core.linear.effects import is_nested
from jaxgmm.core.solvers.roots import Intervals
from jaxgmm.frames.covariates import CovariateReader
from jaxgmm.frames.formulas.matrix import NEW_LABEL, Recipe
from jaxgmm.frames.formulas.parsing import SHIFT_SIGNS, parse, syntax_of
from jaxgmm.frames.labels import interacted
from jaxgmm.frames.timeline import Selection

_SAME_FIT = 1e-6  # of the outcome's largest value
_IDENTITY_ROUNDING = 1e-6  # of its size; its columns may have been stored in single precision
_UNSEEN = "with a combination of values that the fit never saw"

# As in C(year)[T.2001], C(year)[2001] and region[T.west], but not the entry b[0] of an array
_DUMMY = re.compile(r"(?:C\((\w+)(?:, Treatment\(.*\))?\)\[|(\w+)\[(?!\d))(?:T\.)?(.*)\]")
_CATEGORY = re.compile(r"C\(`?([^,`()]+)`?(?:,.*)?\)|([^()]+)")
_PLAIN_CATEGORY = re.compile(r"^C\((\w+)\)(?=\[)")
_SHIFTED_TERM = re.compile(r"\b(lag|lead)\((\w+|`[^`]*`|\w+\([\w. ]*\))(?:, *(?:k=)?(\d+))?\)")
_NUMPY_PREFIX = re.compile(r"\bnp\.(?=(?:log|log2|log10|exp|exp2)\()")  # formulas have these bare
_SQUARE_OR_CUBE = re.compile(r"I\((\w+) *\*\* *([23])\)")
_BETWEEN_FACTORS = re.compile(r":(?![^\[(]*[\])])")


class Effect(NamedTuple):
    """One absorbed factor's estimates."""

    name: Any
    labels: pd.Index
    values: Array  # for each label, with NaN for one that was not used
    parts: dict[int, Array]  # for each other factor, the connected part in which each label lies


class Identity(NamedTuple):
    """A combination of regressors and effects that is zero in every row of the sample.

    Where columns were dropped as empty or collinear, it holds each with a random weight. Any
    multiple of it could be added to the fit, so a row in which it is not zero has no prediction.
    """

    params: pd.Series
    effects: list[Array]  # as the values of each `Effect`
    size: float  # of its terms in the sample, beside which rounding is judged


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression:
    params: pd.Series
    outcome: pd.Series  # on the rows that were used, like the next two
    residuals: Array
    weights: Array | None
    has_constant: bool
    effective_f: float | None
    recipe: Recipe
    effects: list[Effect]
    robust_sets: Callable[[str], dict[str, Intervals]]  # by the method
    identity: Identity | None = None
    is_differenced: bool = False  # whether the outcome and the predictions are first differences
    serial: dict[int, float] | None = None  # a dynamic panel's tests of its residuals, by order
    levels_pvalue: Callable[[], float] | None = None  # of the test of a system's moments in levels
    # The instruments' estimates and errors, by the endogenous regressor
    first_stages: Callable[[], dict[str, pd.DataFrame]] = dict

    @property
    def fitted(self) -> Array:
        return self.outcome.to_numpy() - self.residuals

    @property
    def r_squared(self) -> float:
        outcome = self.outcome.to_numpy()
        if self.has_constant:
            outcome = outcome - np.average(outcome, weights=self.weights)
        left, total = np.average([self.residuals**2, outcome**2], 1, self.weights)
        return float(1 - left / total)

    @property
    def columns(self) -> list[Any]:
        """The names that a prediction reads."""
        absorbed = [effect.name for effect in self.effects]
        parts = [part.strip() for name in absorbed for part in str(name).split(":")]
        return self.recipe.names + absorbed + parts

    @property
    def absorbed(self) -> list[Any]:
        """The names of the effects that have no coefficients, or are a dynamic panel's."""
        unit = [] if self.serial is None else [self.recipe.unit]
        return unit + [effect.name for effect in self.effects]

    def has_effects(self, name: str, sample: CovariateReader) -> bool:
        """Whether each group of a column has a level of its own, in whatever way.

        That may come from absorbing, differencing or dummies, of the column or of finer groups.
        """
        categorical = list(self.recipe.learned.categories)
        dummies = (_categories_in(term, categorical) for term in self.params.index)
        factors = [self._columns_of(own) for own in self.absorbed] + [*filter(None, dummies)]
        wanted = self._columns_of(name)
        if any(set(wanted) <= set(map(str, own)) for own in factors):
            return True

        def codes(columns: Sequence[Any]) -> Indices | None:
            if not set(columns) <= set(sample.table.names):
                return None
            with quietly():
                return interacted([sample.table.labels(each) for each in columns])[0][sample.rows]

        groups = codes(wanted)
        if groups is None or (groups < 0).any():
            return False
        finer = (codes(own) for own in dict.fromkeys(map(tuple, factors)))
        if any(own is not None and is_nested(own, groups) for own in finer):
            return True
        return self._has_dummy_columns(groups, sample)

    def _has_dummy_columns(self, groups: Indices, sample: CovariateReader) -> bool:
        """Whether the regressors that are columns of the data span these groups' dummies."""
        _, first_rows, codes = np.unique(groups, return_index=True, return_inverse=True)
        if len(first_rows) > len(self.params) + 1:
            return False
        by_group = [np.full(len(first_rows), float(self.has_constant))]
        for name in self.params.index.intersection(sample.table.names):
            values = sample.table.vector(name)[sample.rows]
            if (values == values[first_rows][codes]).all():
                by_group.append(values[first_rows])
        return bool(np.linalg.matrix_rank(by_group) == len(first_rows))

    def _columns_of(self, name: Any) -> list[Any]:
        """Of an interaction, or of a time that is given in two."""
        time = self.recipe.time
        if isinstance(time, list | tuple) and name == "-".join(map(str, time)):
            return list(time)
        return [part.strip() for part in name.split(":")] if isinstance(name, str) else [name]

    @eager
    def predict(self, data: Any, caller: Mapping[str, Any], sample: CovariateReader) -> pd.Series:
        if self.recipe.lost:
            again = self._predictions(self.recipe.selection(sample.table.frame), caller)
            errors = np.abs(again[sample.rows] - self.fitted)
            if not (errors <= _SAME_FIT * self.outcome.abs().max()).all():
                raise InputError(
                    f"Here {listing(self.recipe.lost)} gives other values than in the fit, which "
                    "pickling kept without it. Define it as it was."
                )
        selection = self.recipe.selection(data)
        predictions = self._predictions(selection, caller)
        for reason, count in selection.reasons.items():
            if reason.startswith((NEW_LABEL, _UNSEEN)):
                warn(f"There is no prediction for {counted(count, 'row')} {reason}.")
        return pd.Series(predictions, selection.timeline.table.index, name="fitted")

    def _predictions(self, selection: Selection, caller: Mapping[str, Any]) -> np.ndarray:
        timeline = selection.timeline
        predictions = np.full(timeline.table.n, np.nan)
        parts = self.recipe.regressors(selection, caller)
        if parts is None:
            return predictions
        names = pd.Index(parts.controls.names + parts.endogenous.names)
        columns = np.concatenate([parts.controls.values, parts.endogenous.values])
        rows = np.flatnonzero(selection.keep)
        labels = self._labels_of_effects(selection)

        def combined(params: pd.Series, effects: list[Array]) -> np.ndarray:
            if len(absent := params.index.difference(names)):
                raise InputError(
                    f"These rows give no column {absent[0]!r}. Give each column the type that it "
                    "had in the fit."
                )
            levels = np.full(timeline.n, np.nan)
            levels[rows] = params.to_numpy() @ columns[names.get_indexer(params.index)]
            levels += sum(values[own] for values, own in zip(effects, labels, strict=True))
            levels[~selection.keep] = np.nan
            return levels - timeline.lag(levels, 1) if self.is_differenced else levels

        found = combined(self.params, [effect.values for effect in self.effects])
        if self.identity is not None:
            params, effects, size = self.identity
            is_unseen = np.abs(combined(params, effects)) > _IDENTITY_ROUNDING * size
            selection.drop(is_unseen, _UNSEEN)
            found[is_unseen] = np.nan
        predictions[timeline.order] = found
        return predictions

    def _labels_of_effects(self, selection: Selection) -> list[Indices]:
        """Each row's index among each effect's labels. Rows whose effects are unknown are dropped.

        Only within a connected part of the sample is a sum of two effects identified.
        """
        timeline = selection.timeline
        indices = []
        for name, labels, values, _ in self.effects:
            codes, given = timeline.table.labels(name)
            codes = codes[timeline.order]
            selection.drop(codes < 0, f"missing {name}")
            indices.append(np.append(labels.get_indexer(given), -1)[codes])
            selection.drop(np.isnan(np.append(values, np.nan)[indices[-1]]), f"{NEW_LABEL} {name}")
        for (j, first), (k, second) in itertools.combinations(enumerate(self.effects), 2):
            is_apart = first.parts[k][indices[j]] != second.parts[j][indices[k]]
            selection.drop(np.asarray(is_apart), f"{NEW_LABEL} {first.name}:{second.name}")
        return indices

    def state(self) -> dict[str, Any]:
        """As plain values, with the sets in place of the model that finds them."""
        with quietly():
            sets = self.robust_sets("ar")
            first_stages = self.first_stages()
            levels_pvalue = self.levels_pvalue and self.levels_pvalue()
        effects = [effect._asdict() for effect in self.effects]
        return vars(self) | {
            "recipe": self.recipe.state(),
            "effects": effects,
            "robust_sets": sets,
            "first_stages": first_stages,
            "levels_pvalue": levels_pvalue,
            "identity": self.identity and self.identity._asdict(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Regression":
        pvalue = state.get("levels_pvalue")
        objects: dict[str, Any] = {
            "recipe": Recipe.from_state(state["recipe"]),
            "effects": [Effect(**effect) for effect in state["effects"]],
            "robust_sets": partial(_stored_sets, state["robust_sets"], state["recipe"]["formula"]),
            "first_stages": partial(dict, state["first_stages"]),
            "levels_pvalue": None if pvalue is None else partial(float, pvalue),
            "identity": state["identity"] and Identity(**state["identity"]),
        }
        return cls(**state | objects)


def _stored_sets(sets: dict[str, Intervals], formula: str, method: str) -> dict[str, Intervals]:
    if method != "ar" and parse(formula).endogenous:
        raise InputError(
            f"An unpickled fit has only its AR sets. For method={method!r}, fit the model again."
        )
    return sets


# The names of terms


def canonical(name: str) -> str:
    """One spelling for each term: x:z is z:x, and lag(x) is lag(x, 1)."""

    def respelled(factor: str) -> str:
        factor = _PLAIN_CATEGORY.sub(r"\1", _NUMPY_PREFIX.sub("", factor))
        code = factor[: factor.rfind(")") + 1]  # without a dummy's label
        try:
            return ast.unparse(_Speller().visit(syntax_of(code))) + factor.removeprefix(code)
        except SyntaxError:  # a plain name, or one that no formula gave
            return factor

    return ":".join(sorted(map(respelled, _BETWEEN_FACTORS.split(name))))


class _Speller(ast.NodeTransformer):
    """Writes literal lags and leads as one lag, and a product's factors in order, or as a power."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Mult):
            return node
        left, right = sorted([node.left, node.right], key=ast.unparse)
        if ast.unparse(left) == ast.unparse(right):
            return ast.BinOp(left, ast.Pow(), ast.Constant(2))
        return ast.BinOp(left, node.op, right)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        periods = 0
        inner: ast.expr = node
        while isinstance(inner, ast.Call) and (sign := SHIFT_SIGNS.get(ast.unparse(inner.func))):
            arguments = [*inner.args, *(keyword.value for keyword in inner.keywords)]
            count = arguments[1] if len(arguments) > 1 else ast.Constant(1)
            if not isinstance(count, ast.Constant) or not isinstance(count.value, int):
                break
            periods += sign * count.value
            inner = arguments[0]
        return ast.Call(ast.Name("lag"), [inner, ast.Constant(periods)], []) if periods else inner


def _categories_in(name: str, categorical: list[str]) -> list[str] | None:
    """The columns that a dummy is of, given the codes of the categorical factors, or else None."""
    columns = []
    for factor in _BETWEEN_FACTORS.split(name):
        code = next((code for code in categorical if factor.startswith(f"{code}[")), "")
        if (found := _CATEGORY.fullmatch(code)) is None:
            return None
        columns.append(found[1] or found[2])
    return columns


def in_words(name: str, labels: Mapping[str, str]) -> str:
    """As in "Year = 2001 × Treated" for "C(year)[T.2001]:treated". `labels` are the user's."""
    if name in labels:
        return str(labels[name])
    for key, label in labels.items():
        if canonical(str(key)) == canonical(name):
            return str(label)
    if len(factors := _BETWEEN_FACTORS.split(name)) > 1:
        return " × ".join(in_words(factor, labels) for factor in factors)
    if dummy := _DUMMY.fullmatch(name):
        return f"{in_words(dummy[1] or dummy[2], labels)} = {dummy[3]}"
    if shift := _SHIFTED_TERM.fullmatch(name):
        return f"{in_words(shift[2], labels)} ({shift[1]} {shift[3] or 1})"
    if power := _SQUARE_OR_CUBE.fullmatch(name):
        return in_words(power[1], labels) + ("²" if power[2] == "2" else "³")
    return name
