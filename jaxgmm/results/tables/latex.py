"""A summary as LaTeX that needs no package."""

import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from jaxgmm.results.tables.entries import Facts, entries_of

_ESCAPES = {
    # LaTeX's special characters
    "&": r"\&",
    "%": r"\%",
    "$": r"\$",
    "#": r"\#",
    "_": r"\_",
    "{": r"\{",
    "}": r"\}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "\\": r"\textbackslash{}",
    # The default font encoding prints other glyphs for these.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # The \\ that ends a row would read these as its options, if they began the next.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_NEGATIVE_NUMBER = re.compile(r"-[\d.]+")
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_LIKE_LATIN = dict(  # Greek capitals for which LaTeX has no command
    zip(
        [
            "ALPHA",
            "BETA",
            "EPSILON",
            "ZETA",
            "ETA",
            "IOTA",
            "KAPPA",
            "MU",
            "NU",
            "OMICRON",
            "RHO",
            "TAU",
            "CHI",
        ],
        "ABEZHIKMNOPTX",
        strict=True,
    )
)
_SYMBOLS = {
    "ς": r"\varsigma",
    "ϕ": r"\phi",
    "ϵ": r"\epsilon",
    "ϑ": r"\vartheta",
    "ο": "o",
    "∞": r"\infty",
    "∪": r"\cup",
    "−": "-",
    "×": r"\times",
    "≤": r"\le",
    "≥": r"\ge",
    **{mark: f"_{digit}" for digit, mark in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{mark: f"^{digit}" for digit, mark in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
}
_RULE = r"\hline"


def as_latex(title: str, facts: Facts, table: pd.DataFrame | None, notes: Sequence[str]) -> str:
    """Lay out a bold title, one tabular, and a footnote.

    The tabular holds the table, and the facts join the notes. With no table it holds the facts.
    """
    if table is None:
        tabular = _fact_lines(facts)
        sentences = list(notes)
    else:
        tabular = _table_lines(table)
        sentences = [f"{name}: {value}." for name, value in facts] + list(notes)
    footnote = " ".join(map(escape, sentences))
    lines = [
        rf"\noindent\textbf{{{escape(title)}}}\par\noindent",
        *tabular,
        rf"\par\noindent{{\footnotesize {footnote}\par}}",
    ]
    return "\n".join(lines)


def _fact_lines(facts: Facts) -> list[str]:
    return _tabular("ll", [_row(fact) for fact in facts])


def _table_lines(table: pd.DataFrame) -> list[str]:
    header, body, labels = entries_of(table)
    alignment = "l" * labels + "r" * (len(header) - labels)
    return _tabular(alignment, [_row(header), _RULE, *map(_row, body)])


def _tabular(alignment: str, rows: list[str]) -> list[str]:
    return [rf"\begin{{tabular}}{{{alignment}}}", _RULE, *rows, _RULE, r"\end{tabular}"]


def _row(entries: Sequence[str]) -> str:
    return " & ".join(map(escape, entries)) + r" \\"


def escape(text: str) -> str:
    escaped = "".join(_ESCAPES.get(character) or _symbol(character) for character in text)
    if _NEGATIVE_NUMBER.fullmatch(text):
        return f"${escaped}$"  # for a minus sign in place of a hyphen
    return escaped


def _symbol(character: str) -> str:
    """As mathematics, if pdfLaTeX has no glyph for it in text."""
    if character in _SYMBOLS:
        return f"${_SYMBOLS[character]}$"
    greek = _GREEK.fullmatch(unicodedata.name(character, ""))
    if greek is None:
        return character
    case, name = greek.groups()
    if case == "CAPITAL" and name in _LIKE_LATIN:
        return _LIKE_LATIN[name]
    command = name.lower().replace("lamda", "lambda")  # as Unicode spells it
    return f"$\\{command.title() if case == 'CAPITAL' else command}$"
