"""A table with a column for each model, whose numbers line up on their decimal points."""

import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxgmm.results.tables import html, latex

_GAP = "  "
_NARROWEST_NOTE = 60  # characters
_MINUS = re.compile(r"(?<!\w)-(?=\d)")


class Number(NamedTuple):
    text: str  # as in "-0.12" or "(0.04)"
    stars: str = ""

    @property
    def halves(self) -> tuple[str, str]:
        """Before the decimal point, and from it on."""
        whole, point, fraction = self.text.partition(".")
        if not point and whole.endswith(")"):
            return whole[:-1], ")"
        return whole, point + fraction


Cell = Number | str  # text is centred


class Row(NamedTuple):
    label: str
    cells: list[Cell]


class ModelColumns(NamedTuple):
    blocks: list[list[Row]]  # with rules between them; the first is the header
    note: str

    def as_text(self) -> str:
        rows = [row for block in self.blocks for row in block]
        labels = [row.label.ljust(max(len(row.label) for row in rows)) for row in rows]
        columns = [_text_column(cells) for cells in self._columns]
        lines = [_GAP.join(parts) for parts in zip(labels, *columns, strict=True)]
        rule = "-" * len(lines[0])
        remaining = iter(lines)
        blocks = ["\n".join(next(remaining).rstrip() for _ in block) for block in self.blocks]
        note = textwrap.fill(self.note, max(len(rule), _NARROWEST_NOTE))
        return f"\n{rule}\n".join([*blocks, note])

    def as_html(self) -> str:
        rooms = list(map(_room, self._columns))
        lines = ['<div><table style="border-collapse:collapse;font-variant-numeric:tabular-nums">']
        for block in self.blocks:
            for number, (label, cells) in enumerate(block):
                rule = "" if number else ' style="border-top:1px solid"'
                heading = f'<th style="text-align:left">{html.escape(label)}</th>'
                entries = map(_html_cell, cells, rooms)
                lines.append(f"<tr{rule}>{heading}{''.join(entries)}</tr>")
        return "\n".join([*lines, "</table>", f"<p>{html.escape(self.note)}</p>", "</div>"])

    def as_latex(self) -> str:
        pads = list(map(_pads, self._columns))

        def line(row: Row) -> str:
            entries = map(_latex_cell, row.cells, pads)
            return " & ".join([latex.escape(row.label), *entries]) + r" \\"

        lines = [
            rf"\begin{{tabular}}{{l{'c' * len(self._columns)}}}",
            r"\toprule",
            "\n\\midrule\n".join("\n".join(map(line, block)) for block in self.blocks),
            r"\bottomrule",
            r"\end{tabular}",
            rf"\par\smallskip{{\footnotesize {latex.escape(self.note)}\par}}",
        ]
        return "\n".join(lines)

    @property
    def _columns(self) -> list[tuple[Cell, ...]]:
        return list(zip(*(row.cells for block in self.blocks for row in block), strict=True))


class _Room(NamedTuple):
    """The characters of a column's widest numbers, on each side of the point."""

    left: int
    right: int


def _room(cells: Sequence[Cell]) -> _Room:
    numbers = [cell for cell in cells if isinstance(cell, Number)]
    left = max((len(number.halves[0]) for number in numbers), default=0)
    right = max((len(number.halves[1] + number.stars) for number in numbers), default=0)
    return _Room(left, right)


def _text_column(cells: Sequence[Cell]) -> list[str]:
    room = _room(cells)

    def padded(cell: Cell) -> str:
        if isinstance(cell, str):
            return cell
        whole, fraction = cell.halves
        return whole.rjust(room.left) + (fraction + cell.stars).ljust(room.right)

    texts = [padded(cell) for cell in cells]
    return [text.center(max(map(len, texts))) for text in texts]


def _html_cell(cell: Cell, room: _Room) -> str:
    if isinstance(cell, str):
        return f'<td style="text-align:center">{html.escape(cell)}</td>'
    whole, fraction = cell.halves
    box = '<span style="display:inline-block;width:{}ch;text-align:{}">{}</span>'
    halves = box.format(room.left, "right", whole) + box.format(
        room.right, "left", fraction + cell.stars
    )
    return f'<td style="text-align:center;white-space:nowrap">{halves}</td>'


def _latex_cell(cell: Cell, pads: tuple[str, str]) -> str:
    """Invisible characters make a column's numbers equally wide on each side of the point."""
    if isinstance(cell, str):
        return latex.escape(_MINUS.sub("−", cell))
    halves = (cell.halves[0], cell.halves[1] + cell.stars)
    left, right = (
        "".join((Counter(pad) - Counter(_shapes(half))).elements())
        for pad, half in zip(pads, halves, strict=True)
    )
    return _phantom(left) + _in_latex(cell.text + cell.stars) + _phantom(right)


def _pads(cells: Sequence[Cell]) -> tuple[str, str]:
    """For each side, characters among which those of every number can be found."""
    left: Counter[str] = Counter()
    right: Counter[str] = Counter()
    for cell in cells:
        if isinstance(cell, Number):
            left |= Counter(_shapes(cell.halves[0]))
            right |= Counter(_shapes(cell.halves[1] + cell.stars))
    return "".join(left.elements()), "".join(right.elements())


def _shapes(text: str) -> str:
    return re.sub(r"\d", "0", text)  # all digits are equally wide


def _phantom(text: str) -> str:
    return rf"\phantom{{{_in_latex(text)}}}" if text else ""


def _in_latex(number: str) -> str:
    return re.sub(r"\*+", r"\\textsuperscript{\g<0>}", number.replace("-", "$-$"))
