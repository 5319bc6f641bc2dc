"""Columns whose values name groups: categories, clusters, units and absorbed effects.

`read_labels` numbers the groups from 0. A blank label counts as missing, as in Stata. The checks
catch what would split or merge groups in silence: labels that look alike, ids that floats have
rounded, and cells that a spreadsheet has merged.
"""

import re
import unicodedata

import numpy as np
import pandas as pd
from pandas.api import types

from jaxgmm.core.errors import InputError, warn

_MANY_ROWS = 50_000
_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff]")  # soft hyphens, joiners and marks
_LARGEST_EXACT = {4: 2**24, 8: 2**53}  # by a float's bytes: it holds each whole number up to here


def read_labels(series: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return codes (n,) from 0, with -1 for a missing label, and the labels they stand for."""
    codes, distinct = _factorize(series)
    if distinct.dtype == object and len(set(map(str, distinct))) < len(distinct):
        raise InputError(
            f"The labels in {series.name!r} mix numbers and text that read the same, as in 1 "
            "and '1'. Convert them to one type."
        )
    check_precision(pd.Series(distinct, name=series.name))
    if blanks(distinct):
        codes, distinct = pd.factorize(without_blanks(series))
    check_lookalikes(distinct, series.name)
    return codes, pd.Index(distinct)


def _factorize(series: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """As pandas does, but small whole numbers index a table, which is faster than hashing them."""
    is_plain = isinstance(series.dtype, np.dtype) and series.dtype.kind == "i"
    rows = len(series)
    if not is_plain or rows < _MANY_ROWS or not 0 <= series.min() <= series.max() < rows:
        return pd.factorize(series)
    values = series.to_numpy()
    first_rows = np.full(int(values.max()) + 1, len(values))
    np.minimum.at(first_rows, values, np.arange(len(values)))
    distinct = values[np.sort(first_rows[first_rows < len(values)])]
    codes = np.empty(len(first_rows), int)
    codes[distinct] = np.arange(len(distinct))
    return codes[values], pd.Index(distinct)


def interacted(parts: list[tuple[np.ndarray, pd.Index]]) -> tuple[np.ndarray, pd.Index]:
    """As `read_labels`, for the combinations of several columns' labels that occur."""
    present = np.flatnonzero(np.all([codes >= 0 for codes, _ in parts], axis=0))
    joint = np.zeros(len(present), int)
    for codes, labels in parts:
        joint, _ = pd.factorize(joint * len(labels) + codes[present])
    combined = np.full(len(parts[0][0]), -1)
    combined[present] = joint
    examples = np.empty(joint.max(initial=-1) + 1, int)  # a row with each combination
    examples[joint] = present
    return combined, pd.MultiIndex.from_arrays([labels[codes[examples]] for codes, labels in parts])


def blanks(distinct: "pd.Index | np.ndarray") -> list[str]:
    if distinct.dtype.kind in "biufmM":
        return []
    return [label for label in distinct if isinstance(label, str) and not label.strip()]


def without_blanks(series: pd.Series) -> pd.Series:
    """Stata writes a missing string as an empty one, which is no category."""
    found = blanks(series.unique())
    if not found:
        return series
    warn(
        f"Column {series.name!r} has blank labels, which count as missing, as in Stata. If they "
        "are a category, give it a name."
    )
    return series.mask(series.isin(found))


# Labels that may be split or merged by mistake


def check_lookalikes(distinct: "pd.Index | np.ndarray", name: object) -> None:
    """Warn of labels that differ only in spaces, in case, or in how Unicode spells them."""
    if distinct.dtype.kind in "biufmM":
        return
    where = "" if name is None else f" in {name!r}"
    seen: dict[str, str] = {}
    for label in (str(label) for label in distinct if isinstance(label, str)):
        plain = label
        if not label.isascii():
            plain = _INVISIBLE.sub("", unicodedata.normalize("NFKC", label))
        first = seen.setdefault(_without_spaces_or_case(plain), label)
        if first == label:
            continue
        if _without_spaces_or_case(first) == _without_spaces_or_case(label):
            shown = f"{first!r} and {label!r}{where} differ only in spaces or case"
            cleaning = r".str.replace(r'\s', '', regex=True).str.lower()"
        else:
            shown = f"{first!a} and {label!a}{where} look alike but differ in Unicode"
            cleaning = f".str.normalize('NFKC').str.replace({_INVISIBLE.pattern!a}, '', regex=True)"
        warn(
            f"The labels {shown}, and count as two. If they are one, clean the column, as with "
            f"{cleaning}."
        )
        return


def _without_spaces_or_case(label: str) -> str:
    return "".join(label.split()).casefold()


def check_not_merged(codes: np.ndarray, name: object) -> None:
    """Warn of a column that is mostly blank, or refuse it if each label stands just once."""
    present = np.count_nonzero(codes >= 0)
    if not 0 < present <= len(codes) / 2:
        return
    message = (
        f"The column {name!r} is missing in {len(codes) - present:,} of {len(codes):,} rows, as "
        "when a spreadsheet merges cells or leaves repeats blank. If so, fill it down before "
        r"sorting, with .replace(r'^\s*$', None, regex=True).ffill()."
    )
    if codes[0] >= 0 and present == codes.max() + 1:
        raise InputError(message)
    warn(message)


def check_precision(series: pd.Series) -> None:
    """Warn of ids that are too long for the floats that hold them."""
    if not types.is_float_dtype(series):
        return
    if (series.abs() > _LARGEST_EXACT.get(series.dtype.itemsize, np.inf)).any():
        warn(
            f"The labels in {series.name!r} are too long for {series.dtype}, so different ones may "
            "have been rounded to the same. Read the column again as text, or with dtype='Int64'."
        )


def has_long_integers(series: pd.Series) -> bool:
    """Say whether floats would round some of a column's whole numbers."""
    if not types.is_integer_dtype(series):
        return False
    return bool((series > _LARGEST_EXACT[8]).any() or (series < -_LARGEST_EXACT[8]).any())
