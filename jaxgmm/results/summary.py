"""The one table printer: text, HTML and LaTeX."""

import html
import re
import textwrap
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import pandas as pd

Facts = list[tuple[str, str]]

_WIDTH = 92
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\\": r"\textbackslash{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}",
    "[": "{[}", "]": "{]}", "*": "{*}",
}  # fmt: skip


def number(value: Any) -> str:
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    value = float(value)
    if value != value:
        return "n/a"
    return f"{value:.4f}" if value == 0 or 0.01 <= abs(value) < 1e5 else f"{value:.4g}"


def probability(value: float) -> str:
    return "n/a" if value != value else "<0.0001" if value < 1e-4 else f"{value:.4f}"


class Summary(str):
    """A summary's text. A notebook shows it as a table, and it converts to HTML and LaTeX."""

    _parts: tuple[str, Facts, pd.DataFrame | None, list[str]]

    def __new__(
        cls, title: str, facts: Facts, table: pd.DataFrame | None = None, notes: Sequence[str] = ()
    ) -> "Summary":
        margin = max((len(name) for name, _ in facts), default=0) + 2
        lines = [title, "=" * min(len(title), _WIDTH)]
        for name, value in facts:
            lines += textwrap.wrap(
                value, _WIDTH, initial_indent=name.ljust(margin), subsequent_indent=" " * margin
            )
        if table is not None:
            cells, labels = _cells(table), table.index.nlevels
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            aligned = (
                (
                    cell.ljust(w) if k < labels else cell.rjust(w)
                    for k, (cell, w) in enumerate(zip(row, widths, strict=True))
                )
                for row in cells
            )
            lines += ["", *("  ".join(row).rstrip() for row in aligned)]
        for note in notes:
            lines += ["", *textwrap.wrap(note, _WIDTH, break_on_hyphens=False)]
        summary = super().__new__(cls, "\n".join(lines))
        summary._parts = (title, facts, table, list(notes))
        return summary

    def __getnewargs__(self) -> Any:
        return self._parts

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        title, facts, table, notes = self._parts

        def text(value: str) -> str:
            # Its own element for each $ keeps a notebook from reading a name as mathematics.
            return html.escape(value).replace("$", "<span>$</span>")

        def row(cells: Sequence[str], heads: int, left: int) -> str:
            tags = ["th" if k < heads else "td" for k in range(len(cells))]
            sides = ["left" if k < left else "right" for k in range(len(cells))]
            parts = zip(tags, sides, cells, strict=True)
            return (
                "<tr>"
                + "".join(f'<{t} style="text-align:{s}">{text(c)}</{t}>' for t, s, c in parts)
                + "</tr>"
            )

        lines = [
            f"<div><p><strong>{text(title)}</strong></p>",
            "<table>",
            *(row(f, 1, 2) for f in facts),
            "</table>",
        ]
        if table is not None:
            (head, *body), labels = _cells(table), table.index.nlevels
            lines += [
                "<table>",
                row(head, len(head), labels),
                *(row(r, labels, labels) for r in body),
                "</table>",
            ]
        return "\n".join([*lines, *(f"<p>{text(note)}</p>" for note in notes), "</div>"])

    _repr_html_ = to_html

    def to_latex(self) -> str:
        """A tabular with the facts and notes below it. It needs no package."""
        title, facts, table, notes = self._parts

        def text(value: str) -> str:
            escaped = "".join(_LATEX.get(character, character) for character in value)
            return f"${escaped}$" if re.fullmatch(r"-[\d.]+", value) else escaped

        cells = [list(fact) for fact in facts] if table is None else _cells(table)
        labels = 2 if table is None else table.index.nlevels
        rows = [" & ".join(map(text, row)) + r" \\" for row in cells]
        if table is not None:
            rows.insert(1, r"\hline")
            notes = [*(f"{name}: {value}." for name, value in facts), *notes]
        columns = "l" * labels + "r" * (len(cells[0]) - labels)
        return "\n".join([
            rf"\noindent\textbf{{{text(title)}}}\par\noindent",
            rf"\begin{{tabular}}{{{columns}}}", r"\hline", *rows, r"\hline", r"\end{tabular}",
            rf"\par\noindent{{\footnotesize {' '.join(map(text, notes))}\par}}",
        ])  # fmt: skip


def _label(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _cells(table: pd.DataFrame) -> list[list[str]]:
    formats = {"pvalue": probability, "df": "{:.1f}".format, "effective_f": "{:.1f}".format}
    columns = [
        ["" if name is None else str(name), *map(_label, table.index.get_level_values(k))]
        for k, name in enumerate(table.index.names)
    ]
    columns += [
        [str(name), *map(formats.get(str(name), number), values)] for name, values in table.items()
    ]
    return [list(row) for row in zip(*columns, strict=True)]


class Summarized:
    """A result that prints as its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()
