"""From the factors' values to columns of numbers: dummies, contrasts and interactions."""

import warnings
from collections.abc import Container, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from jaxgmm.core.errors import InputError
from jaxgmm.frames.conversion import check_levels
from jaxgmm.frames.formulas.factors import FactorValue
from jaxgmm.frames.formulas.parsing import Terms
from jaxgmm.frames.formulas.transforms import unwrapped

if TYPE_CHECKING:
    from formulaic.parser.types import Term


class Encoded(NamedTuple):
    """Some terms have become k named columns."""

    names: list[str]
    values: np.ndarray  # (k, kept rows)


def encode(
    terms: Terms, beside: Terms, computed: Mapping[str, FactorValue], kept: np.ndarray
) -> Encoded:
    """Code terms on the rows `kept`, without the dummies that the terms `beside` them span.

    `computed` has each factor's value on all rows, under the factor's code.
    """
    from formulaic import SimpleFormula
    from formulaic.errors import DataMismatchWarning

    if not terms:
        return Encoded([], np.empty((0, len(kept))))
    all_terms = beside + terms
    scope = {
        factor.expr: _on_rows(factor.expr, computed[factor.expr], kept)
        for term in all_terms
        for factor in term.factors
        if factor.expr in computed
    }
    formula = SimpleFormula([_as_lookups(term, computed) for term in all_terms], _ordering="none")
    blank = pd.DataFrame(index=pd.RangeIndex(len(kept)))  # it only sets the number of rows
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)  # a category not among `levels`
            matrix = formula.get_model_matrix(
                blank, context=scope, output="numpy", na_action="ignore"
            )
    except Exception as error:  # formulaic raises many kinds
        raise InputError(
            f"The terms {[str(term) for term in terms]} cannot be coded as numbers: {error}"
        ) from error

    places_by_term = list(matrix.model_spec.term_indices.values())
    places = [place for own in places_by_term[len(beside) :] for place in own]
    names = [matrix.model_spec.column_names[place] for place in places]
    columns = np.asarray(matrix, float).T
    return Encoded(names, np.ascontiguousarray(columns[places]))


def _as_lookups(term: "Term", computed: Container[str]) -> "Term":
    """Make formulaic look a term's factors up, since on fewer rows it would compute others."""
    from formulaic.parser.types import Factor, Term

    return Term(
        Factor(factor.expr, eval_method="lookup") if factor.expr in computed else factor
        for factor in term.factors
    )


def _on_rows(code: str, value: FactorValue, kept: np.ndarray) -> FactorValue:
    """Cut a factor's value to some rows, and keep formulaic's record of how to code it."""
    from formulaic.materializers.types import FactorValues

    metadata = getattr(value, "__formulaic_metadata__", None)
    plain = unwrapped(value)
    if isinstance(plain, dict):
        plain = {key: np.asarray(vector)[kept] for key, vector in plain.items()}
    elif np.ndim(plain) > 1:
        plain = np.asarray(plain)[kept]
    else:
        series = pd.Series(plain).iloc[kept].reset_index(drop=True)
        as_category = metadata is not None and metadata.kind.value == "categorical"
        plain = _numbers_or_categories(code, series, as_category)
    if metadata is None:
        return plain
    return FactorValues(plain, metadata=metadata)


def _numbers_or_categories(code: str, series: pd.Series, as_category: bool) -> pd.Series:
    if not as_category:
        if types.is_bool_dtype(series):
            return series.astype(float)
        if types.is_numeric_dtype(series):
            return series
    if series.dtype == float and (series % 1 == 0).all():
        series = series.astype(int)  # so that a dummy is named [T.2], and not [T.2.0]
    # A category that occurs only in dropped rows would get a dummy of zeros.
    series = series.astype("category").cat.remove_unused_categories()
    check_levels(code, len(series.cat.categories), len(series))
    return series
