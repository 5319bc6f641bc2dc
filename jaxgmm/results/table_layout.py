"""A paper's table as text, HTML or LaTeX, with each column's numbers lined up on their points.

The rows come in blocks, with rules between them. A LaTeX table that would be wider than a page gets
a smaller font and wraps its text. If that is not enough, its remaining columns continue below.
"""

import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxgmm.results.summary import COLUMN_GAP, html_escape, latex_escape

_NARROWEST_NOTE = 60  # characters
_MINUS = re.compile(r"(?<![\w-])-(?=\d)")

_PAGE_WIDTH = 345  # points: the text of LaTeX's article class, in its default size
# Each font's command, its width beside the normal one's, and the points on each side of a column.
_FONTS = (
    ("", 1.0, 6),
    (r"\small", 0.925, 4),
    (r"\footnotesize", 0.85, 3),
    (r"\scriptsize", 0.8, 2),
)
_WIDEST_LABEL = 105  # points, in a table that is short of room
_LONGEST_LINE = 14  # characters of an entry there
_NARROW_CHARACTERS = ".,:;()[] il"
_CHARACTER_WIDTHS = {"narrow": 3.3, "usual": 5.2, "wide": 7.8}  # of a character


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


TableCell = Number | str  # text is centred


class TableRow(NamedTuple):
    label: str
    cells: list[TableCell]


def table_as_html(blocks: list[list[TableRow]], note: str) -> str:
    rooms = list(map(_room, _columns(blocks)))
    lines = ['<div><table style="border-collapse:collapse;font-variant-numeric:tabular-nums">']
    for block in blocks:
        for number, (label, cells) in enumerate(block):
            rule = "" if number else ' style="border-top:1px solid"'
            heading = f'<th style="text-align:left">{html_escape(label)}</th>'
            entries = map(_html_cell, cells, rooms)
            lines.append(f"<tr{rule}>{heading}{''.join(entries)}</tr>")
    return "\n".join([*lines, "</table>", f"<p>{html_escape(note)}</p>", "</div>"])


def table_as_latex(blocks: list[list[TableRow]], note: str) -> str:
    for font, share, gap in _FONTS:
        is_tight = bool(font)
        widths = [share * _column_width(cells, is_tight) + 2 * gap for cells in _columns(blocks)]
        labels = max(_width(row.label) for block in blocks for row in block)
        margin = share * (min(labels, _WIDEST_LABEL) if is_tight else labels) + 2 * gap
        parts = _fitting(widths, _PAGE_WIDTH - margin)
        if len(parts) == 1:
            break
    label_width = share * _WIDEST_LABEL if is_tight else None
    text = "\n\\par\\medskip\n".join(_tabular(blocks, columns, label_width) for columns in parts)
    if is_tight:
        text = f"{{{font}\\setlength{{\\tabcolsep}}{{{gap}pt}}%\n{text}}}"
    return f"{text}\n\\par\\smallskip{{\\footnotesize {latex_escape(note)}\\par}}"


def _fitting(widths: list[float], room: float) -> list[slice]:
    """The fewest runs of columns that each fit, or are one column, about equally long."""
    for count in range(1, len(widths) + 1):
        length = -(-len(widths) // count)
        parts = [slice(first, first + length) for first in range(0, len(widths), length)]
        if all(sum(widths[part]) <= room for part in parts):
            break
    return parts


def _column_width(cells: Sequence[TableCell], is_tight: bool) -> float:
    texts = [text for text in ["".join(_pads(cells)), *cells] if isinstance(text, str)]
    return max(_width(line) for text in texts for line in (_lines(text) if is_tight else [text]))


def _lines(text: str) -> list[str]:
    """A set has a line for each piece, and other text about as many characters in each."""
    if text.startswith(("[", "(")):
        return re.split(r" (?=∪)", text)
    return textwrap.wrap(text, _LONGEST_LINE, break_long_words=False, break_on_hyphens=False) or [
        ""
    ]


def _width(text: str) -> float:
    """About, in points."""
    wide = sum(letter.isupper() or letter in "mw-−∞∪×=%&" for letter in text)
    narrow = sum(letter in _NARROW_CHARACTERS for letter in text)
    counts = {"wide": wide, "narrow": narrow, "usual": len(text) - wide - narrow}
    return sum(_CHARACTER_WIDTHS[kind] * count for kind, count in counts.items())


def _tabular(blocks: list[list[TableRow]], columns: slice, label_width: float | None) -> str:
    """With a `label_width` in points, long labels and entries take several lines."""
    pads = list(map(_pads, _columns(blocks)[columns]))

    def entry(cell: TableCell, pad: tuple[str, str]) -> str:
        if label_width is None or not isinstance(cell, str) or len(_lines(cell)) == 1:
            return _latex_cell(cell, pad)
        stacked = r"\\".join(_latex_cell(line, pad) for line in _lines(cell))
        return rf"\shortstack{{{stacked}}}"

    def line(row: TableRow) -> str:
        label = latex_escape(row.label)
        if label_width is not None and _width(row.label) > _WIDEST_LABEL:
            label = rf"\parbox[b]{{{label_width:.0f}pt}}{{\raggedright\strut {label}}}"
        return " & ".join([label, *map(entry, row.cells[columns], pads)]) + r" \\"

    lines = [
        rf"\begin{{tabular}}{{l{'c' * len(pads)}}}",
        r"\toprule",
        "\n\\midrule\n".join("\n".join(map(line, block)) for block in blocks),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines)


def _columns(blocks: list[list[TableRow]]) -> list[tuple[TableCell, ...]]:
    return list(zip(*(row.cells for block in blocks for row in block), strict=True))


def table_as_text(blocks: list[list[TableRow]], note: str) -> str:
    rows = [row for block in blocks for row in block]
    labels = [row.label.ljust(max(len(row.label) for row in rows)) for row in rows]
    columns = [_text_column(cells) for cells in _columns(blocks)]
    lines = [COLUMN_GAP.join(parts) for parts in zip(labels, *columns, strict=True)]
    rule = "-" * len(lines[0])
    remaining = iter(lines)
    texts = ["\n".join(next(remaining).rstrip() for _ in block) for block in blocks]
    return f"\n{rule}\n".join([*texts, textwrap.fill(note, max(len(rule), _NARROWEST_NOTE))])


def _room(cells: Sequence[TableCell]) -> tuple[int, int]:
    """The characters of a column's widest numbers, on each side of the point."""
    numbers = [cell for cell in cells if isinstance(cell, Number)]
    left = max((len(number.halves[0]) for number in numbers), default=0)
    right = max((len(number.halves[1] + number.stars) for number in numbers), default=0)
    return left, right


def _text_column(cells: Sequence[TableCell]) -> list[str]:
    left, right = _room(cells)

    def padded(cell: TableCell) -> str:
        if isinstance(cell, str):
            return cell
        whole, fraction = cell.halves
        return whole.rjust(left) + (fraction + cell.stars).ljust(right)

    texts = [padded(cell) for cell in cells]
    return [text.center(max(map(len, texts))) for text in texts]


def _html_cell(cell: TableCell, room: tuple[int, int]) -> str:
    if isinstance(cell, str):
        return f'<td style="text-align:center">{html_escape(cell)}</td>'
    whole, fraction = cell.halves
    box = '<span style="display:inline-block;width:{}ch;text-align:{}">{}</span>'
    left, right = room
    halves = box.format(left, "right", whole) + box.format(right, "left", fraction + cell.stars)
    return f'<td style="text-align:center;white-space:nowrap">{halves}</td>'


def _latex_cell(cell: TableCell, pads: tuple[str, str]) -> str:
    """Invisible characters make a column's numbers equally wide on each side of the point."""
    if isinstance(cell, str):
        return latex_escape(_MINUS.sub("−", cell))
    halves = (cell.halves[0], cell.halves[1] + cell.stars)
    left, right = (
        "".join((Counter(pad) - Counter(_shapes(half))).elements())
        for pad, half in zip(pads, halves, strict=True)
    )
    return _phantom(left) + _in_latex(cell.text + cell.stars) + _phantom(right)


def _pads(cells: Sequence[TableCell]) -> tuple[str, str]:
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
