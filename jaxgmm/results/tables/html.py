"""A summary as HTML."""

import html
from collections.abc import Sequence

import pandas as pd

from jaxgmm.results.tables.entries import Facts, entries_of


def as_html(title: str, facts: Facts, table: pd.DataFrame | None, notes: Sequence[str]) -> str:
    """Lay out one div, with a table of the facts above the table itself."""
    lines = [f"<div><p><strong>{escape(title)}</strong></p>", *_fact_lines(facts)]
    if table is not None:
        lines.extend(_table_lines(table))
    lines.extend(f"<p>{escape(note)}</p>" for note in notes)
    lines.append("</div>")
    return "\n".join(lines)


def _fact_lines(facts: Facts) -> list[str]:
    rows = [_row(fact, headings=1, left_aligned=len(fact)) for fact in facts]
    return ["<table>", *rows, "</table>"]


def _table_lines(table: pd.DataFrame) -> list[str]:
    header, body, labels = entries_of(table)
    first_row = _row(header, headings=len(header), left_aligned=labels)
    other_rows = [_row(row, headings=labels, left_aligned=labels) for row in body]
    return ["<table>", first_row, *other_rows, "</table>"]


def _row(entries: Sequence[str], headings: int, left_aligned: int) -> str:
    """Write a row, given how many of its first entries are headings and how many align left."""
    elements = []
    for column, entry in enumerate(entries):
        tag = "th" if column < headings else "td"
        side = "left" if column < left_aligned else "right"
        elements.append(f'<{tag} style="text-align:{side}">{escape(entry)}</{tag}>')
    return f"<tr>{''.join(elements)}</tr>"


def escape(text: str) -> str:
    # Its own element for each $ keeps a notebook from reading a name as mathematics.
    return html.escape(text).replace("$", "<span>$</span>")
