"""Numbers that were read as text, and how to read them again."""

import re

import pandas as pd

# As in 1,5 and 1.234,5 and 12% and $3.
WRITTEN_NUMBER = re.compile(r"\s*[-+−]?[$€£]?\s*\d[\d.,'\s]*%?\s*")

_MISSING_MARKS = {"", ".", "..", "-", "?", "na", "n/a", "#n/a", "nan", "null", "missing"}
_SYMBOL = re.compile("[$€£%−]")
_INSPECTED = 1000  # distinct values
_STYLES = [  # the thousands separator and the decimal mark
    (",", "."),
    (None, ","),
    (".", ","),
    ("'", "."),
    (" ", "."),
    (" ", ","),
]


def marks_missing(value: object) -> bool:
    return str(value).strip().lower() in _MISSING_MARKS


def remedy(series: pd.Series, value: object) -> str:
    """What to do about a column in which `value` is no number."""
    if not isinstance(value, str):
        return "Convert it to numbers."
    if marks_missing(value):
        return f"If that marks a missing value, read the file again with na_values=[{value!r}]."
    if WRITTEN_NUMBER.fullmatch(value):
        return _for_written_number(series, value)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return (
            "If those are value labels from Stata or SPSS, read the file again with "
            "convert_categoricals=False, and set any codes for missing answers to NaN."
        )
    return (
        f"If that marks a missing value, read the file again with na_values=[{value!r}]. "
        "Otherwise convert the column to numbers."
    )


def _for_written_number(series: pd.Series, value: str) -> str:
    if symbol := _SYMBOL.search(value):
        plain = "-" if symbol[0] == "−" else ""
        return f"Replace the symbol, with .str.replace({symbol[0]!r}, {plain!r})."
    texts = [str(text).strip() for text in series.dropna().unique()[:_INSPECTED]]
    numbers = [text for text in texts if WRITTEN_NUMBER.fullmatch(text)]
    fitting = [style for style in _STYLES if all(map(_pattern(*style).fullmatch, numbers))]
    if not fitting:
        return "Its numbers are written in more than one way. Correct them in the file."
    if fitting[:2] == _STYLES[:2]:  # as 1,234 does
        return (
            "Read the file again with thousands=',' if the comma separates thousands, or with "
            "decimal=',' if it is a decimal comma."
        )
    thousands, decimal = fitting[0]
    options = [f"thousands={thousands!r}"] if thousands else []
    if decimal != ".":
        options.append(f"decimal={decimal!r}")
    return f"Read the file again with {' and '.join(options)}."


def _pattern(thousands: str | None, decimal: str) -> re.Pattern[str]:
    grouped = rf"|[1-9]\d{{0,2}}({re.escape(thousands)}\d{{3}})+" if thousands else ""
    return re.compile(rf"[-+]?(\d+{grouped})({re.escape(decimal)}\d*)?")
