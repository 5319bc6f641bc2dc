"""From a formula's factors to columns of numbers: dummies, contrasts and interactions.

`ModelMatrix` computes the factors on all rows, drops the rows that lack a value, and has formulaic
code the terms on the rest. If every term is a plain column of numbers, it only copies them. A
`Recipe` keeps what the coding took from the sample, such as its categories, so that a fit can code
new rows alike.
"""

import importlib
import math
from collections.abc import Container, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from jaxgmm.core.backend import cached_property
from jaxgmm.core.checks import check_memory, listing
from jaxgmm.core.errors import InputError
from jaxgmm.core.linear.dummies import Dummies
from jaxgmm.frames.columns import Table
from jaxgmm.frames.conversion import MOST_LEVELS, check_levels
from jaxgmm.frames.formulas.factors import Factors, follows_order, role_concerns
from jaxgmm.frames.formulas.parsing import (
    INTERCEPT,
    FormulaParts,
    Terms,
    is_code,
    is_constant,
    names_in,
    parse,
    uses_of,
)
from jaxgmm.frames.formulas.transforms import FactorValue, coded_like, taken, unwrapped
from jaxgmm.frames.labels import interacted
from jaxgmm.frames.timeline import Selection, Timeline

if TYPE_CHECKING:
    from formulaic.parser.types import Term


_COLUMN_COPIES = 8  # of the columns, that a fit holds

NEW_LABEL = "with a new label in"  # the reason for dropping a row, before the column's name


class Origin(NamedTuple):
    """The term that a column belongs to."""

    factors: frozenset[str]  # their codes; the intercept has none
    has_dummies: bool = False


class Encoded(NamedTuple):
    """Some terms have become k named columns."""

    names: list[str]
    values: np.ndarray  # (k, kept rows)
    origins: list[Origin]

    def without(self, names: Container[str]) -> "Encoded":
        return self.only({name for name in self.names if name not in names})

    def only(self, names: Container[str]) -> "Encoded":
        stay = [k for k, name in enumerate(self.names) if name in names]
        if len(stay) == len(self.names):
            return self
        origins = [self.origins[k] for k in stay]
        return Encoded([self.names[k] for k in stay], self.values[stay], origins)


class Learned(NamedTuple):
    """What coding takes from a sample, by factor, so that other rows can be coded alike."""

    states: dict[str, dict[str, Any]]  # of transforms, such as a spline's knots
    categories: dict[str, pd.Index]


class ModelMatrix:
    """A model matrix gives a formula's arrays on the selected rows of a timeline.

    Building it drops the incomplete rows from `selection`. The caller may drop more before it asks
    for `encoded()`. `scope` has the caller's variables, which the formula may use.
    """

    def __init__(
        self,
        parts: FormulaParts[Terms],
        selection: Selection,
        scope: Mapping[str, Any],
        learned: Learned | None = None,
    ) -> None:
        self._parts = parts
        self._timeline = selection.timeline
        self._selection = selection
        self.learned = learned or Learned({}, {})
        categorical = None if learned is None else learned.categories
        self._factors = Factors(
            parts, self._timeline, scope, self.learned.states, selection.copies, categorical
        )
        factors = self._factors.by_code.values()
        columns = self._factors.columns
        self.has_shifts = any(map(follows_order, factors))
        self._is_plain = (  # each term is a constant or a column of floats, and need only be copied
            all(isinstance(column, np.ndarray) for column in columns.values())
            and all(len(term.factors) == 1 for terms in parts for term in terms)
            and not any(map(is_code, factors))
            and not self.learned.categories
        )
        self._categorical: dict[str, FactorValue] = {}  # on the selected rows

        # A comparison would turn a missing value into False, so the column itself is checked.
        for use in self._factors.uses:
            if use.name in columns and not use.shifts:
                selection.drop(pd.isna(columns[use.name]), f"missing {use.name}")
        self._computed = {} if self._is_plain else self._compute_factors()

    def encoded(self, without: Container["Term"] = ()) -> FormulaParts[Encoded]:
        """Return each role's columns, on the selected rows, `without` some of the instruments."""
        kept = self._selection.rows()
        if self._is_plain:
            return FormulaParts(*(self._copy_columns(terms, kept) for terms in self._parts))
        instruments = tuple(term for term in self._parts.instruments if term not in without)
        return self._encode_roles(self._parts._replace(instruments=instruments), kept)

    def dummy_instruments(self) -> dict["Term", Dummies]:
        """The instruments that are categories, perhaps times numbers, without their dummies."""
        kept = self._selection.rows()
        values = self._values(self._parts.instruments, kept)
        found = {}
        for term in self._parts.instruments:
            own = [unwrapped(values[each.expr]) for each in term.factors if each.expr in values]
            labels = [series.cat for series in own if _is_categorical(series)]
            numbers = [series for series in own if not _is_categorical(series)]
            if not labels or any(np.ndim(x) != 1 or not np.isfinite(x).all() for x in numbers):
                continue
            codes, _ = interacted([(each.codes.to_numpy(), each.categories) for each in labels])
            found[term] = Dummies(codes, np.prod(numbers, 0) if numbers else None)
        return found

    def why_too_wide(self) -> str | None:
        """Say why `encoded` would refuse all the terms for their number of columns, if it would."""
        terms = sum(self._parts, ())
        try:
            self._check_width(terms, self._values(terms, self._selection.rows()))
        except InputError as error:
            return str(error)
        return None

    def is_base(self, name: str) -> bool:
        """Say whether a column of `encoded` is a dummy for some factor's base category."""
        return any(f":{base}:" in f":{name}:" for base in self._bases)

    @cached_property
    def _bases(self) -> list[str]:
        return [name for pair in self._categorical.items() for name in _base_names(*pair)]

    def concerns(self) -> list[str]:
        return role_concerns(self._parts, self._factors)

    def relative(self, terms: Terms) -> list[str]:
        """List the factors that other rows would be given on another scale."""
        factors = {factor.expr: factor for term in terms for factor in term.factors}
        kept = self._selection.rows()
        return [
            code
            for code, value in self._computed.items()
            if code in factors and self._factors.is_relative(factors[code], value, kept)
        ]

    def _compute_factors(self) -> dict[str, FactorValue]:
        """Transforms and lags see all rows, as in R, and then the rows without a value go."""
        computed = {}
        for code, factor in self._factors.by_code.items():
            if is_constant(factor):
                continue
            computed[code] = self._factors.evaluate(factor)
            undefined = self._factors.undefined(factor, computed[code])
            self._selection.drop(undefined, f"missing {code}")
            if code in self.learned.categories:
                indices = self.learned.categories[code].get_indexer(unwrapped(computed[code]))
                self._selection.drop(indices < 0, f"{NEW_LABEL} {code}")
        return computed

    def _copy_columns(self, terms: Terms, kept: np.ndarray) -> Encoded:
        columns = self._factors.columns
        codes = [term.factors[0].expr for term in terms]
        values = np.empty((len(codes), len(kept)))
        for code, row in zip(codes, values, strict=True):
            if code in columns and len(kept) == self._timeline.n:
                row[:] = columns[code]
            elif code in columns:
                # Nothing needs clipping, but in its default mode NumPy makes a second copy.
                np.take(columns[code], kept, out=row, mode="clip")
            else:
                row.fill(1.0)
        names = ["Intercept" if code == INTERCEPT else code for code in codes]
        return Encoded(names, values, [Origin(frozenset({code} - {INTERCEPT})) for code in codes])

    def _values(self, terms: Terms, kept: np.ndarray) -> dict[str, FactorValue]:
        """Of these terms' factors, on some rows."""
        codes = {factor.expr for term in terms for factor in term.factors}
        return {
            code: _on_rows(value, kept, self.learned.categories.get(code))
            for code, value in self._computed.items()
            if code in codes
        }

    def _check_width(self, terms: Terms, values: Mapping[str, FactorValue]) -> None:
        for code, value in values.items():
            if _is_categorical(value) and code not in self.learned.categories:
                check_levels(code, _width(value), self._selection.nobs)
        _check_size(terms, values, len(self._selection.rows()))

    def _encode_roles(self, parts: FormulaParts[Terms], kept: np.ndarray) -> FormulaParts[Encoded]:
        values = self._values(sum(parts, ()), kept)
        self._check_width(sum(parts, ()), values)
        self._categorical = {code: each for code, each in values.items() if _is_categorical(each)}
        vars(self).pop("_bases", None)
        for code, value in self._categorical.items():
            self.learned.categories.setdefault(code, unwrapped(value).cat.categories)

        outcome = self._finite_columns(parts.outcome, values, kept)
        if len(outcome.names) != len(parts.outcome):
            raise InputError(
                f"The outcome {str(parts.outcome[0])!r} gives {len(outcome.names)} columns. It "
                "must be one of numbers."
            )
        controls = self._finite_columns(parts.controls, values, kept)
        # Categories in a bracket are coded beside the controls, so that the two have full rank.
        endogenous = self._finite_columns(parts.endogenous, values, kept, beside=parts.controls)
        instruments = self._finite_columns(parts.instruments, values, kept, beside=parts.controls)
        return FormulaParts(outcome, controls, endogenous, instruments)

    def _finite_columns(
        self, terms: Terms, values: Mapping[str, FactorValue], kept: np.ndarray, beside: Terms = ()
    ) -> Encoded:
        encoded = _encode(terms, beside, values, len(kept))
        is_finite = np.isfinite(encoded.values)
        if not is_finite.all():
            column, row = np.argwhere(~is_finite)[0]
            raise InputError(
                f"The term {encoded.names[column]!r} is infinite in "
                f"{self._timeline.name_of(kept[row])}. Change the transform, or drop that row."
            )
        return encoded


# Coding terms with formulaic


def _on_rows(value: FactorValue, kept: np.ndarray, categories: pd.Index | None) -> FactorValue:
    """Cut a factor's value to some rows, where a vector becomes floats or categories.

    `categories` are those of an earlier sample, which this one must be coded like.
    """
    value = taken(value, kept)
    series = unwrapped(value)
    if not isinstance(series, pd.Series):
        return value
    if categories is not None:
        codes = categories.get_indexer(series)
        return coded_like(value, pd.Series(pd.Categorical.from_codes(codes, categories)))
    metadata = getattr(value, "__formulaic_metadata__", None)
    as_category = metadata is not None and metadata.kind.value == "categorical"
    if not as_category and types.is_numeric_dtype(series):
        return coded_like(value, series.astype(float))
    if series.dtype == float and (series % 1 == 0).all():
        series = series.astype(int)  # so that a dummy is named [T.2], and not [T.2.0]
    # A category that occurs only in dropped rows would get a dummy of zeros.
    return coded_like(value, series.astype("category").cat.remove_unused_categories())


def _is_categorical(value: FactorValue) -> bool:
    return isinstance(getattr(unwrapped(value), "dtype", None), pd.CategoricalDtype)


def _check_size(terms: Terms, values: Mapping[str, FactorValue], rows: int) -> None:
    total = 0
    for term in terms:
        own = [values[factor.expr] for factor in term.factors if factor.expr in values]
        width = math.prod(map(_width, own))
        if width > MOST_LEVELS:
            raise InputError(
                f"The term {str(term)!r} gives {width:,} columns, too many for dummies. Absorb "
                "interacted categories, as in absorb='state:year', or use coarser ones."
            )
        total += width
    request = f"The formula's {total:,} columns of {rows:,} rows"
    check_memory(_COLUMN_COPIES * total * rows, request, "Absorb the categories, with absorb=.")


def _width(value: FactorValue) -> int:
    plain = unwrapped(value)
    if _is_categorical(plain):
        return len(plain.cat.categories)
    return len(plain) if isinstance(plain, dict) else math.prod(np.shape(plain)[1:])


def _encode(terms: Terms, beside: Terms, values: Mapping[str, FactorValue], rows: int) -> Encoded:
    """Code terms, without the dummies that the terms `beside` them span.

    `values` has each factor's value from `_on_rows`, under the factor's code.
    """
    from formulaic import SimpleFormula

    if not terms:
        return Encoded([], np.empty((0, rows)), [])
    all_terms = beside + terms
    formula = SimpleFormula([_as_lookups(term, values) for term in all_terms], _ordering="none")
    blank = pd.DataFrame(index=pd.RangeIndex(rows))  # it only sets the number of rows
    try:
        matrix = formula.get_model_matrix(blank, context=values, output="numpy", na_action="ignore")
    except Exception as error:  # formulaic raises many kinds
        raise InputError(
            f"The terms {[str(term) for term in terms]} cannot be coded as numbers: {error}"
        ) from error

    indices_by_term = list(matrix.model_spec.term_indices.values())
    indices: list[int] = []
    origins = []
    for term, own in zip(terms, indices_by_term[len(beside) :], strict=True):
        codes = frozenset(factor.expr for factor in term.factors if factor.expr in values)
        indices += own
        origins += [Origin(codes, any(_is_categorical(values[code]) for code in codes))] * len(own)
    names = [matrix.model_spec.column_names[k] for k in indices]
    columns = np.asarray(matrix, float).T
    return Encoded(names, np.ascontiguousarray(columns[indices]), origins)


def _as_lookups(term: "Term", computed: Container[str]) -> "Term":
    """Make formulaic look a term's factors up, since on fewer rows it would compute others."""
    from formulaic.parser.types import Factor, Term

    return Term(
        Factor(factor.expr, eval_method="lookup") if factor.expr in computed else factor
        for factor in term.factors
    )


def _base_names(code: str, value: FactorValue) -> list[str]:
    """The dummy that a categorical factor leaves out beside an intercept, such as "C(t)[2003]"."""
    from formulaic.parser.types import Factor, Term

    plain = unwrapped(value)
    one_of_each = np.unique(plain.cat.codes, return_index=True)[1]
    values = {code: _on_rows(value, one_of_each, plain.cat.categories)}
    alone = (Term([Factor(code)]),)
    intercept = (Term([Factor(INTERCEPT, eval_method="literal")]),)
    every = _encode(alone, (), values, len(one_of_each)).names
    reduced = set(_encode(alone, intercept, values, len(one_of_each)).names)
    return [name for name in every if name.replace(f"{code}[", f"{code}[T.") not in reduced]


# Coding new rows like the sample


class Recipe(NamedTuple):
    formula: str
    time: Any  # None, like `unit`, if the regressors have no lags
    unit: Any
    spacing: str  # of the periods, in words
    learned: Learned
    scope: dict[str, Any]  # the caller's names that it uses, with None for a function that is lost
    relative: list[str]  # the factors that cannot be made again

    @classmethod
    def of(
        cls, formula: str, matrix: ModelMatrix, timeline: Timeline, scope: Mapping[str, Any]
    ) -> "Recipe":
        parts = parse(formula)
        terms = parts.controls + parts.endogenous
        factors = [factor for term in terms for factor in term.factors if is_code(factor)]
        names = {name for factor in factors for name in names_in(factor.expr)}
        used = {name: scope[name] for name in names - set(timeline.table.names) if name in scope}
        has_lags = any(map(follows_order, factors))
        time, unit = (timeline.given_time, timeline.unit) if has_lags else (None, None)
        return cls(
            formula, time, unit, timeline.description, matrix.learned, used, matrix.relative(terms)
        )

    @property
    def names(self) -> list[Any]:
        """Those that the regressors read, of columns among others."""
        parts = parse(self.formula)
        factors = (factor for term in parts.controls + parts.endogenous for factor in term.factors)
        times = list(self.time) if isinstance(self.time, list | tuple) else [self.time]
        return [*(use.name for factor in factors for use in uses_of(factor)), *times, self.unit]

    def selection(self, data: Any) -> Selection:
        timeline = Timeline(Table(data), self.time, self.unit)
        if self.time is not None and timeline.description != self.spacing:
            raise InputError(
                f"The lags follow {self.spacing}, and these rows have {timeline.description}. "
                "Include the periods that the lags reach."
            )
        return Selection(timeline)

    @property
    def lost(self) -> list[str]:
        """The functions that pickling did not keep."""
        return [name for name, value in self.scope.items() if value is None]

    def regressors(
        self, selection: Selection, caller: Mapping[str, Any]
    ) -> FormulaParts[Encoded] | None:
        """On the rows that have them all, to which `selection` is cut, or None if none has."""
        if self.relative:
            raise InputError(
                f"The value of {listing(self.relative)} in a row depends on the other rows, so it "
                "cannot be computed for new ones. Use center or scale, which remember the sample, "
                "or put it in the frame."
            )
        scope = {name: caller.get(name) if own is None else own for name, own in self.scope.items()}
        if lost := [name for name, value in scope.items() if value is None]:
            raise InputError(
                f"The formula calls {listing(lost)}, which pickling did not keep. Define it where "
                "you call predict."
            )
        parts = parse(self.formula)._replace(outcome=(), instruments=())
        matrix = ModelMatrix(parts, selection, scope, self.learned)
        return matrix.encoded() if selection.keep.any() else None

    def state(self) -> dict[str, Any]:
        """As plain values, with modules by their names."""
        scope = self.scope.items()
        modules = {name: value.__name__ for name, value in scope if isinstance(value, ModuleType)}
        values = {name: None if name in modules or callable(own) else own for name, own in scope}
        changed = {"learned": self.learned._asdict(), "scope": values, "modules": modules}
        return self._asdict() | changed

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Recipe":
        fields = {name: state[name] for name in cls._fields}
        modules = {name: _module(path) for name, path in state["modules"].items()}
        changed = {"learned": Learned(**state["learned"]), "scope": state["scope"] | modules}
        return cls(**fields | changed)


def _module(path: str) -> ModuleType | None:
    try:
        return importlib.import_module(path)
    except ImportError:  # the rest of the result must still open
        return None
