"""A frame as a pickle keeps it, with none of the text that the model did not read."""

from collections.abc import Container, Hashable

import pandas as pd
from pandas.api import types

from jaxgmm.core.errors import InputError
from jaxgmm.frames.conversion import check_levels, holds_categories, to_floats
from jaxgmm.frames.labels import blanks


def without_text(frame: pd.DataFrame, used: Container[Hashable]) -> pd.DataFrame:
    """Any other text becomes numbered categories, or goes if it could not be a covariate."""
    columns = []
    for name, column in frame.items():
        if name in used or types.is_numeric_dtype(column) or column.dtype.kind in "mM":
            columns.append(column)
        elif (covariate := _as_covariate(column)) is not None:
            columns.append(pd.Series(covariate, frame.index, name=name))
    return pd.concat(columns, axis=1) if columns else frame.iloc[:, :0]


def _as_covariate(column: pd.Series) -> "pd.Categorical | pd.Index | None":
    try:
        if not holds_categories(column, column.name):
            return pd.Index(to_floats(column, column.name))
        codes, labels = pd.factorize(column.mask(column.isin(blanks(column.unique()))))
        check_levels(column.name, len(labels), len(column))
    except (InputError, TypeError):  # the latter for lists and other objects
        return None
    return pd.Categorical.from_codes(codes, pd.RangeIndex(len(labels)))
