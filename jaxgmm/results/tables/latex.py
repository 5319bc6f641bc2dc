"""A summary as LaTeX that needs no package."""

import re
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
    footnote = " ".join(map(_escape, sentences))
    lines = [
        rf"\noindent\textbf{{{_escape(title)}}}\par\noindent",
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
    return " & ".join(map(_escape, entries)) + r" \\"


def _escape(text: str) -> str:
    escaped = "".join(_ESCAPES.get(character, character) for character in text)
    if _NEGATIVE_NUMBER.fullmatch(text):
        return f"${escaped}$"  # for a minus sign in place of a hyphen
    return escaped
