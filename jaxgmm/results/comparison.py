"""`compare`: a table with a column for each fit, as in a paper.

The rows are built first, in blocks: the header, the estimates, and the statistics that apply to
some fit. Terms are matched across fits by a canonical spelling. The blocks are then laid out as
text, HTML or LaTeX, each with a column's numbers lined up on their decimal points.
"""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, TypeGuard

from jaxgmm.core.backend import eager
from jaxgmm.core.checks import choice, unknown, whole_number
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.choice import methods
from jaxgmm.core.solvers.roots import Intervals
from jaxgmm.frames.columns import names_of
from jaxgmm.results.fit import Coefficients, Fit
from jaxgmm.results.regression import canonical, in_words
from jaxgmm.results.summary import COLUMN_GAP, html_escape, latex_escape

_NARROWEST_NOTE = 60  # characters
_MINUS = re.compile(r"(?<!\w)-(?=\d)")

_STARS = {0.01: "***", 0.05: "**", 0.1: "*"}
_MOST_DECIMALS = 12


class _Number(NamedTuple):
    text: str  # as in "-0.12" or "(0.04)"
    stars: str = ""

    @property
    def halves(self) -> tuple[str, str]:
        """Before the decimal point, and from it on."""
        whole, point, fraction = self.text.partition(".")
        if not point and whole.endswith(")"):
            return whole[:-1], ")"
        return whole, point + fraction


_TableCell = _Number | str  # text is centred


class _TableRow(NamedTuple):
    label: str
    cells: list[_TableCell]


# Laying out the table


class Comparison(str):
    """A table that prints as text, shows in a notebook, and converts to HTML and LaTeX."""

    _blocks: list[list[_TableRow]]  # with rules between them; the first is the header
    _note: str

    def __new__(cls, blocks: Sequence[Sequence[Any]], note: str) -> "Comparison":
        """Each block holds rows, or the plain tuples that a pickle has in their place."""

        def row(label: str, cells: list[Any]) -> _TableRow:
            return _TableRow(label, [x if isinstance(x, str) else _Number(*x) for x in cells])

        rows = [[row(*parts) for parts in block] for block in blocks]
        comparison = super().__new__(cls, _as_text(rows, note))
        comparison._blocks = rows
        comparison._note = note
        return comparison

    def __reduce__(self) -> tuple[Any, ...]:
        def plain(row: _TableRow) -> tuple[str, list[Any]]:
            return row.label, [cell if isinstance(cell, str) else tuple(cell) for cell in row.cells]

        return Comparison, ([list(map(plain, block)) for block in self._blocks], self._note)

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        """One ``<div>``, which needs no style sheet."""
        rooms = list(map(_room, _columns(self._blocks)))
        lines = ['<div><table style="border-collapse:collapse;font-variant-numeric:tabular-nums">']
        for block in self._blocks:
            for number, (label, cells) in enumerate(block):
                rule = "" if number else ' style="border-top:1px solid"'
                heading = f'<th style="text-align:left">{html_escape(label)}</th>'
                entries = map(_html_cell, cells, rooms)
                lines.append(f"<tr{rule}>{heading}{''.join(entries)}</tr>")
        return "\n".join([*lines, "</table>", f"<p>{html_escape(self._note)}</p>", "</div>"])

    _repr_html_ = to_html

    def to_latex(self) -> str:
        """A ``tabular`` and its note, for inside a ``table``. It needs the package booktabs."""
        pads = list(map(_pads, _columns(self._blocks)))

        def line(row: _TableRow) -> str:
            entries = map(_latex_cell, row.cells, pads)
            return " & ".join([latex_escape(row.label), *entries]) + r" \\"

        lines = [
            rf"\begin{{tabular}}{{l{'c' * len(pads)}}}",
            r"\toprule",
            "\n\\midrule\n".join("\n".join(map(line, block)) for block in self._blocks),
            r"\bottomrule",
            r"\end{tabular}",
            rf"\par\smallskip{{\footnotesize {latex_escape(self._note)}\par}}",
        ]
        return "\n".join(lines)


def _columns(blocks: list[list[_TableRow]]) -> list[tuple[_TableCell, ...]]:
    return list(zip(*(row.cells for block in blocks for row in block), strict=True))


def _as_text(blocks: list[list[_TableRow]], note: str) -> str:
    rows = [row for block in blocks for row in block]
    labels = [row.label.ljust(max(len(row.label) for row in rows)) for row in rows]
    columns = [_text_column(cells) for cells in _columns(blocks)]
    lines = [COLUMN_GAP.join(parts) for parts in zip(labels, *columns, strict=True)]
    rule = "-" * len(lines[0])
    remaining = iter(lines)
    texts = ["\n".join(next(remaining).rstrip() for _ in block) for block in blocks]
    return f"\n{rule}\n".join([*texts, textwrap.fill(note, max(len(rule), _NARROWEST_NOTE))])


def _room(cells: Sequence[_TableCell]) -> tuple[int, int]:
    """The characters of a column's widest numbers, on each side of the point."""
    numbers = [cell for cell in cells if isinstance(cell, _Number)]
    left = max((len(number.halves[0]) for number in numbers), default=0)
    right = max((len(number.halves[1] + number.stars) for number in numbers), default=0)
    return left, right


def _text_column(cells: Sequence[_TableCell]) -> list[str]:
    left, right = _room(cells)

    def padded(cell: _TableCell) -> str:
        if isinstance(cell, str):
            return cell
        whole, fraction = cell.halves
        return whole.rjust(left) + (fraction + cell.stars).ljust(right)

    texts = [padded(cell) for cell in cells]
    return [text.center(max(map(len, texts))) for text in texts]


def _html_cell(cell: _TableCell, room: tuple[int, int]) -> str:
    if isinstance(cell, str):
        return f'<td style="text-align:center">{html_escape(cell)}</td>'
    whole, fraction = cell.halves
    box = '<span style="display:inline-block;width:{}ch;text-align:{}">{}</span>'
    left, right = room
    halves = box.format(left, "right", whole) + box.format(right, "left", fraction + cell.stars)
    return f'<td style="text-align:center;white-space:nowrap">{halves}</td>'


def _latex_cell(cell: _TableCell, pads: tuple[str, str]) -> str:
    """Invisible characters make a column's numbers equally wide on each side of the point."""
    if isinstance(cell, str):
        return latex_escape(_MINUS.sub("−", cell))
    halves = (cell.halves[0], cell.halves[1] + cell.stars)
    left, right = (
        "".join((Counter(pad) - Counter(_shapes(half))).elements())
        for pad, half in zip(pads, halves, strict=True)
    )
    return _phantom(left) + _in_latex(cell.text + cell.stars) + _phantom(right)


def _pads(cells: Sequence[_TableCell]) -> tuple[str, str]:
    """For each side, characters among which those of every number can be found."""
    left: Counter[str] = Counter()
    right: Counter[str] = Counter()
    for cell in cells:
        if isinstance(cell, _Number):
            left |= Counter(_shapes(cell.halves[0]))
            right |= Counter(_shapes(cell.halves[1] + cell.stars))
    return "".join(left.elements()), "".join(right.elements())


def _shapes(text: str) -> str:
    return re.sub(r"\d", "0", text)  # all digits are equally wide


def _phantom(text: str) -> str:
    return rf"\phantom{{{_in_latex(text)}}}" if text else ""


def _in_latex(number: str) -> str:
    return re.sub(r"\*+", r"\\textsuperscript{\g<0>}", number.replace("-", "$-$"))


# Building its rows


@eager
def compare(
    fits: Mapping[str, Coefficients],
    *,
    digits: int = 3,
    keep: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    stars: bool = False,
    method: str = "ar",
) -> Comparison:
    """Put fits side by side, with their standard errors in parentheses.

    Below the estimates come the rows that apply: the robust 95% set of each endogenous regressor,
    the fixed effects, the observations, R², the effective F and the J test. A dynamic panel
    adds its units, its instruments and the test of second-order serial correlation.

    Parameters
    ----------
    fits : dict
        From each column's title to a fit, or to what its `transform` gives.
    digits : int, default 3
        Decimals. An error that they would show as zero gets more, with its estimate.
    keep : str or list of str, optional
        The parameters to show, in this order. By default, all but a dynamic panel's time effects.
    labels : dict, optional
        Words for the names of parameters, of the variables in them, and of outcomes and effects.
    stars : bool, default False
        Whether to mark p-values under 0.1, 0.05 and 0.01.
    method : str, default "ar"
        The test behind the robust sets, as in a model's `test`: "auto" or "qlr", for instance.

    Returns
    -------
    str
        A notebook shows it as a table. It has the methods `to_html` and `to_latex`.

    Examples
    --------
    >>> us = jg.datasets.us_macro()
    >>> fits = {"OLS": jg.iv("infl ~ unemp", us).fit()}
    >>> fits["IV"] = jg.iv("infl ~ [unemp ~ lag(unemp)]", us).fit()
    >>> table = jg.compare(fits, keep="unemp", labels={"unemp": "Unemployment"})
    >>> table.splitlines()[3].split()
    ['Unemployment', '0.145', '0.150']
    """
    given = list(fits.values()) if isinstance(fits, Mapping) else []
    if not given or not all(isinstance(fit, Coefficients) for fit in given):
        raise InputError('compare takes a dict of fits, as in compare({"OLS": model.fit()}).')
    choice("method", method, methods())
    table = _TableBuilder(
        given, whole_number("digits", digits, 0, _MOST_DECIMALS), labels or {}, method
    )
    known = list(dict.fromkeys(name for fit in fits.values() for name in fit.params.index))
    if keep is None:  # a dynamic panel's time effects get one row of their own
        shown = (fit._linear if _is_regression(fit) else fit for fit in given)
        every = (name for each in shown for name in each.params.index)
        names = sorted(_distinct(every), key="Intercept".__eq__)  # the intercept comes last
    else:
        names = names_of("keep", keep)
    for name in names:
        if canonical(str(name)) not in map(canonical, known):
            raise unknown("parameter", name, known)
    header = [_TableRow("", [str(title) for title in fits]), *table.outcomes()]
    estimates = [row for name in names for row in table.estimates(name, stars)]
    sets = [row for name in names for row in table.robust_set(name)]
    absorbed = _distinct(name for fit in given if _is_regression(fit) for name in fit._absorbed)
    effects = [row for name in absorbed for row in table.effects(name)]
    blocks = [header, estimates, sets + effects + table.statistics()]
    note = _covariances(fits) + (" * p < 0.1, ** p < 0.05, *** p < 0.01." if stars else "")
    if sets and method != "ar":
        note += f" Robust sets by method={method!r}."
    return Comparison([block for block in blocks if block], note)


def _is_regression(fit: Coefficients) -> TypeGuard[Fit]:
    return isinstance(fit, Fit) and fit._regression is not None


def _distinct(names: Iterable[str]) -> list[str]:
    """The first spelling of each term."""
    first: dict[str, str] = {}
    for name in names:
        first.setdefault(canonical(name), name)
    return list(first.values())


class _TableBuilder:
    def __init__(
        self, fits: list[Coefficients], digits: int, labels: Mapping[str, str], method: str
    ) -> None:
        self._fits = fits
        self._tidy = [fit.tidy().rename(canonical) for fit in fits]
        self._digits = digits
        self._labels = labels
        self._sets = {
            id(fit): cache(partial(fit._linear.robust_sets, method))
            for fit in fits
            if _is_regression(fit)
        }

    def outcomes(self) -> list[_TableRow]:
        return self._of_regressions(
            "Outcome", lambda fit: self._label(str(fit._linear.outcome.name))
        )

    def estimates(self, name: str, has_stars: bool) -> list[_TableRow]:
        values: list[_TableCell] = []
        errors: list[_TableCell] = []
        for tidy in self._tidy:
            if canonical(name) not in tidy.index:
                values.append("")
                errors.append("")
                continue
            estimate, error, pvalue = tidy.loc[canonical(name), ["estimate", "std_error", "pvalue"]]
            digits = self._digits_for(error)
            marks = (stars for level, stars in _STARS.items() if has_stars and pvalue < level)
            values.append(_Number(_fixed(estimate, digits), next(marks, "")))
            shown = f"({_fixed(error, digits)})"
            errors.append(_Number(shown) if math.isfinite(error) else shown)
        return [_TableRow(self._label(name), values), _TableRow("", errors)]

    def robust_set(self, name: str) -> list[_TableRow]:
        def cell(fit: Fit) -> _TableCell:
            for own, found in self._sets[id(fit)]().items():
                if canonical(own) == canonical(name):
                    return _set_text(found, self._digits_for(fit.std_errors[own]))
            return ""

        return self._of_regressions(f"Robust 95% set: {self._label(name)}", cell)

    def effects(self, name: str) -> list[_TableRow]:
        def cell(fit: Fit) -> _TableCell:
            assert fit._reader is not None
            return "Yes" if fit._linear.has_effects(name, fit._reader) else "No"

        return self._of_regressions(f"{self._label(name)} effects", cell)

    def statistics(self) -> list[_TableRow]:
        def strength(fit: Fit) -> _TableCell:
            effective_f = fit._linear.effective_f
            return "" if effective_f is None else _fixed(effective_f, 1)

        def second_order(fit: Fit) -> _TableCell:
            is_known = math.isfinite((fit._serial or {}).get(2, math.nan))
            return _fixed(fit.serial_correlation(2).pvalue, 3) if is_known else ""

        def stated(name: str) -> list[_TableRow]:
            return _unless_blank(name, [dict(fit._facts).get(name, "") for fit in self._fits])

        counts: list[_TableCell] = [f"{fit.nobs:,}" if fit.nobs else "" for fit in self._fits]
        tests: list[_TableCell] = [
            _fixed(fit.j_test.pvalue, 3) if fit.j_test.df else "" for fit in self._fits
        ]
        converged: list[_TableCell] = ["" if fit.converged else "NO" for fit in self._fits]
        return [
            *_unless_blank("Observations", counts),
            *stated("Units"),
            *stated("Instruments"),
            *self._of_regressions("R²", lambda fit: _fixed(fit.r_squared, 3)),
            *self._of_regressions("First-stage effective F", strength),
            *_unless_blank("J test, p-value", tests),
            *self._of_regressions("AR(2) test, p-value", second_order),
            *_unless_blank("Converged", converged),
        ]

    def _of_regressions(self, label: str, cell: Callable[[Fit], _TableCell]) -> list[_TableRow]:
        cells = [cell(fit) if _is_regression(fit) else "" for fit in self._fits]
        return _unless_blank(label, cells)

    def _digits_for(self, error: float) -> int:
        if not 0 < error < 0.5 * 10**-self._digits:
            return self._digits
        return min(1 - math.floor(math.log10(error)), _MOST_DECIMALS)

    def _label(self, name: str) -> str:
        return in_words(name, self._labels)


def _unless_blank(label: str, cells: list[_TableCell]) -> list[_TableRow]:
    return [_TableRow(label, cells)] if any(cells) else []


def _fixed(value: float, digits: int) -> str:
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else "∞" if value > 0 else "−∞"
    return f"{value:z,.{digits}f}"


def _set_text(intervals: Intervals, digits: int) -> str:
    def piece(low: float, high: float) -> str:
        opening = "[" if math.isfinite(low) else "("
        closing = "]" if math.isfinite(high) else ")"
        return f"{opening}{_fixed(low, digits)}, {_fixed(high, digits)}{closing}"

    return " ∪ ".join(piece(*ends) for ends in intervals) or "empty"


def _covariances(fits: Mapping[str, Coefficients]) -> str:
    titles: dict[str, list[str]] = {}
    for title, fit in fits.items():
        words = dict(fit._facts)["Covariance"].replace(", no lags", "").replace(", uncentred", "")
        titles.setdefault(words, []).append(str(title))
    if len(titles) == 1:
        return f"Standard errors in parentheses: {next(iter(titles))}."
    each = (f"{words} in {', '.join(own)}" for words, own in titles.items())
    return f"Standard errors in parentheses: {'; '.join(each)}."
