"""From the factors' values to columns of numbers: dummies, contrasts and interactions."""

from collections.abc import Container, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from jaxgmm.core.errors import InputError
from jaxgmm.frames.formulas.limits import is_categorical
from jaxgmm.frames.formulas.parsing import INTERCEPT, Terms
from jaxgmm.frames.formulas.transforms import FactorValue, coded_like, taken, unwrapped

if TYPE_CHECKING:
    from formulaic.parser.types import Term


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


def encode(terms: Terms, beside: Terms, values: Mapping[str, FactorValue], rows: int) -> Encoded:
    """Code terms, without the dummies that the terms `beside` them span.

    `values` has each factor's value from `on_rows`, under the factor's code.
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

    places_by_term = list(matrix.model_spec.term_indices.values())
    pairs = list(zip(terms, places_by_term[len(beside) :], strict=True))
    indices = [place for _, own in pairs for place in own]
    origins = [_origin(term, values) for term, own in pairs for _ in own]
    names = [matrix.model_spec.column_names[place] for place in indices]
    columns = np.asarray(matrix, float).T
    return Encoded(names, np.ascontiguousarray(columns[indices]), origins)


def base_names(code: str, value: FactorValue) -> list[str]:
    """The dummy that a categorical factor leaves out beside an intercept, such as "C(t)[2003]"."""
    from formulaic.parser.types import Factor, Term

    plain = unwrapped(value)
    one_of_each = np.unique(plain.cat.codes, return_index=True)[1]
    values = {code: on_rows(value, one_of_each, plain.cat.categories)}
    alone = (Term([Factor(code)]),)
    intercept = (Term([Factor(INTERCEPT, eval_method="literal")]),)
    every = encode(alone, (), values, len(one_of_each)).names
    reduced = set(encode(alone, intercept, values, len(one_of_each)).names)
    return [name for name in every if name.replace(f"{code}[", f"{code}[T.") not in reduced]


def _origin(term: "Term", values: Mapping[str, FactorValue]) -> Origin:
    codes = frozenset(factor.expr for factor in term.factors if factor.expr in values)
    return Origin(codes, any(is_categorical(values[code]) for code in codes))


def _as_lookups(term: "Term", computed: Container[str]) -> "Term":
    """Make formulaic look a term's factors up, since on fewer rows it would compute others."""
    from formulaic.parser.types import Factor, Term

    return Term(
        Factor(factor.expr, eval_method="lookup") if factor.expr in computed else factor
        for factor in term.factors
    )


def on_rows(value: FactorValue, kept: np.ndarray, categories: pd.Index | None) -> FactorValue:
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
    return coded_like(value, _numbers_or_categories(series, as_category))


def _numbers_or_categories(series: pd.Series, as_category: bool) -> pd.Series:
    if not as_category and types.is_numeric_dtype(series):
        return series.astype(float)
    if series.dtype == float and (series % 1 == 0).all():
        series = series.astype(int)  # so that a dummy is named [T.2], and not [T.2.0]
    # A category that occurs only in dropped rows would get a dummy of zeros.
    return series.astype("category").cat.remove_unused_categories()
