"""A summary as plain text."""

import textwrap
from collections.abc import Sequence

import pandas as pd

from jaxgmm.results.tables.entries import Facts, entries_of

LINE_WIDTH = 92  # characters, at which facts and notes wrap; a table takes the room it needs
_GAP = "  "  # between columns


def as_text(title: str, facts: Facts, table: pd.DataFrame | None, notes: Sequence[str]) -> str:
    """Lay out an underlined title, the facts, the table, and a paragraph for each note."""
    underline = "=" * min(len(title), LINE_WIDTH)
    lines = [title, underline, *_fact_lines(facts)]
    if table is not None:
        lines.append("")
        lines.extend(_table_lines(table))
    for note in notes:
        lines.append("")
        lines.extend(textwrap.wrap(note, LINE_WIDTH, break_on_hyphens=False))
    return "\n".join(lines)


def _fact_lines(facts: Facts) -> list[str]:
    """Align the values in a column, within which a long one wraps."""
    longest_name = max((len(name) for name, _ in facts), default=0)
    margin = longest_name + len(_GAP)
    lines = []
    for name, value in facts:
        lines += textwrap.wrap(
            value, LINE_WIDTH, initial_indent=name.ljust(margin), subsequent_indent=" " * margin
        )
    return lines


def _table_lines(table: pd.DataFrame) -> list[str]:
    """Align labels to the left and values to the right."""
    header, body, labels = entries_of(table)
    rows = [header, *body]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padded = []
        for column, (entry, width) in enumerate(zip(row, widths, strict=True)):
            padded.append(entry.ljust(width) if column < labels else entry.rjust(width))
        lines.append(_GAP.join(padded).rstrip())
    return lines
