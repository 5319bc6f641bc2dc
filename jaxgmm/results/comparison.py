"""`compare`: a table with a column for each fit, as in a paper.

The rows come in blocks: the header, the estimates, any first stages, and the statistics that apply
to some fit. Terms are matched across fits by a canonical spelling. Impulse responses have a row for
each horizon.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from jaxgmm.core.backend import eager
from jaxgmm.core.checks import choice, flag, unknown, whole_number
from jaxgmm.core.distributions import two_sided
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.inference.choice import methods
from jaxgmm.core.solvers.roots import Intervals
from jaxgmm.frames.columns import names_of
from jaxgmm.results.fit import Coefficients, Fit
from jaxgmm.results.regression import canonical, in_words
from jaxgmm.results.response import ImpulseResponse
from jaxgmm.results.sets import ConfidenceSet
from jaxgmm.results.table_layout import (
    Number,
    TableCell,
    TableRow,
    table_as_html,
    table_as_latex,
    table_as_text,
)

_STARS = {0.01: "***", 0.05: "**", 0.1: "*"}
_MOST_DECIMALS = 12


class Comparison(str):
    """A table that prints as text, shows in a notebook, and converts to HTML and LaTeX."""

    _blocks: list[list[TableRow]]  # with rules between them; the first is the header
    _note: str

    def __new__(cls, blocks: Sequence[Sequence[Any]], note: str) -> "Comparison":
        """Each block holds rows, or the plain tuples that a pickle has in their place."""

        def row(label: str, cells: list[Any]) -> TableRow:
            return TableRow(label, [x if isinstance(x, str) else Number(*x) for x in cells])

        rows = [[row(*parts) for parts in block] for block in blocks]
        comparison = super().__new__(cls, table_as_text(rows, note))
        comparison._blocks = rows
        comparison._note = note
        return comparison

    def __reduce__(self) -> tuple[Any, ...]:
        def plain(row: TableRow) -> tuple[str, list[Any]]:
            return row.label, [cell if isinstance(cell, str) else tuple(cell) for cell in row.cells]

        return Comparison, ([list(map(plain, block)) for block in self._blocks], self._note)

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        """One ``<div>``, which needs no style sheet."""
        return table_as_html(self._blocks, self._note)

    _repr_html_ = to_html

    def to_latex(self) -> str:
        """A ``tabular`` and its note, for inside a ``table``. It needs the package booktabs.

        One that is too wide for a page gets a smaller font, or is continued in a second.
        """
        return table_as_latex(self._blocks, self._note)


@eager
def compare(
    fits: Mapping[str, Coefficients | ImpulseResponse],
    *,
    digits: int = 3,
    keep: str | Sequence[str] | Sequence[int] | None = None,
    labels: Mapping[Any, str] | None = None,
    stars: bool = False,
    method: str = "ar",
    first_stage: bool = False,
    rows: Mapping[str, Sequence[Any] | Mapping[str, Any]] | None = None,
) -> Comparison:
    """Put fits side by side, with their standard errors in parentheses.

    Below the estimates come the rows that apply: the robust 95% set of each endogenous regressor,
    the fixed effects, the observations, R², the effective F and the J test. A dynamic panel
    adds its estimator, units and instruments, and its tests of serial correlation and levels.

    Parameters
    ----------
    fits : dict
        From each column's title to a fit, or to what its `transform` gives. Or to impulse
        responses alone.
    digits : int, default 3
        Decimals. An error that they would show as zero gets more, with its estimate.
    keep : str or list of str, optional
        The parameters to show, in this order. By default, all but a dynamic panel's time effects.
        For responses, a list of horizons.
    labels : dict, optional
        Words for the names of parameters, of the variables in them, and of outcomes and effects.
        For responses, also for horizons, as in {0: "Impact"}.
    stars : bool, default False
        Whether to mark p-values under 0.1, 0.05 and 0.01.
    method : str, default "ar"
        The test behind the robust sets, as in a model's `test`: "auto" or "qlr", for instance.
    first_stage : bool, default False
        Whether to add the instruments' coefficients in each first stage, for up to 20 instruments.
    rows : dict, optional
        Rows of your own, from a label to an entry for each column, or to a dict by their titles.
        An entry may be a `ConfidenceSet`.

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
    models = [fit for fit in given if isinstance(fit, Coefficients)]
    responses = [fit for fit in given if isinstance(fit, ImpulseResponse)]
    if not given or len(given) not in (len(models), len(responses)):
        raise InputError(
            'compare takes a dict of fits, as in compare({"OLS": model.fit()}), or one of impulse '
            "responses."
        )
    choice("method", method, methods())
    if method != "ar" and not (responses or any(map(_is_regression, models))):
        warn(
            "`method` has no effect, as only linear models and responses get robust sets. For "
            'another model, pass its sets in rows, as in rows={"Set": [sets["beta"]]}.'
        )
    style = _Style(whole_number("digits", digits, 0, _MOST_DECIMALS), labels or {}, stars)
    if responses and first_stage:
        raise InputError("Impulse responses have no first-stage rows. Leave out first_stage.")
    if responses:
        blocks = _response_blocks(responses, style, keep, method)
    else:
        blocks = _FitRows(models, style, method).blocks(keep, flag("first_stage", first_stage))
    blocks.header.insert(0, TableRow("", [str(title) for title in fits]))
    statistics = _own_rows(rows or {}, list(fits), style) + blocks.statistics
    note = _covariances(fits) + (" * p < 0.1, ** p < 0.05, *** p < 0.01." if stars else "")
    if blocks.has_sets and responses:
        note += " Robust 95% sets are below them."
    if blocks.has_sets and method != "ar":
        note += f" Robust sets by method={method!r}."
    every = [blocks.header, blocks.estimates, blocks.first_stages, blocks.sets + statistics]
    return Comparison([block for block in every if block], note)


class _Blocks(NamedTuple):
    header: list[TableRow]
    estimates: list[TableRow]
    first_stages: list[TableRow]
    sets: list[TableRow]  # with the effects
    statistics: list[TableRow]
    has_sets: bool


class _Style(NamedTuple):
    digits: int
    labels: Mapping[Any, str]
    has_stars: bool

    def label(self, name: str) -> str:
        return in_words(name, self.labels)

    def digits_for(self, error: float) -> int:
        if not 0 < error < 0.5 * 10**-self.digits:
            return self.digits
        return min(1 - math.floor(math.log10(error)), _MOST_DECIMALS)

    def estimates(self, label: str, key: Any, tables: Iterable[pd.DataFrame]) -> list[TableRow]:
        """A row of estimates and one of errors, from each column's table that has this key."""
        values: list[TableCell] = []
        errors: list[TableCell] = []
        for table in tables:
            if key not in table.index:
                values.append("")
                errors.append("")
                continue
            estimate, error, pvalue = table.loc[key][["estimate", "std_error", "pvalue"]]
            digits = self.digits_for(error)
            marks = (stars for level, stars in _STARS.items() if self.has_stars and pvalue < level)
            values.append(Number(_fixed(estimate, digits), next(marks, "")))
            shown = f"({_fixed(error, digits)})"
            errors.append(Number(shown) if math.isfinite(error) else shown)
        return [TableRow(label, values), TableRow("", errors)]


def _own_rows(rows: Mapping[str, Any], titles: list[str], style: _Style) -> list[TableRow]:
    def cell(value: Any) -> str:
        if isinstance(value, ConfidenceSet):
            return _set_text(value._not_rejected, style.digits)
        if isinstance(value, bool | np.bool_):
            return "Yes" if value else "No"
        if isinstance(value, float | np.floating):
            return _fixed(float(value), style.digits)
        return "" if value is None else str(value)

    def entries(label: str, given: Any) -> list[Any]:
        if isinstance(given, pd.Series) and given.index.isin(titles).any():
            given = given.to_dict()
        if isinstance(given, Mapping):
            if others := [title for title in given if title not in titles]:
                raise unknown("column", others[0], titles)
            return [given.get(title) for title in titles]
        if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != len(titles):
            raise InputError(
                f"The row {label!r} needs a list of {len(titles)}, with an entry for each column."
            )
        return list(given)

    if not isinstance(rows, Mapping):
        raise InputError('rows must be a dict, as in rows={"Sample": ["Men", "Women"]}.')
    return [TableRow(str(label), [*map(cell, entries(label, own))]) for label, own in rows.items()]


def _response_blocks(
    responses: list[ImpulseResponse], style: _Style, keep: Any, method: str
) -> _Blocks:
    """A response with one term has None for its name, so that such responses share their rows."""
    tables = []
    sets: list[dict[Any, Intervals]] = []
    for response in responses:
        tidy = response.tidy()
        keys = [key if tidy.index.nlevels > 1 else (None, key) for key in tidy.index]
        labels = pd.Index([_horizon(term, h, style) for term, h in keys])
        tables.append(tidy.set_axis(labels).assign(key=keys))
        has_sets = response._is_instrumented and not response._restricted
        found = response.confidence_sets(method=method).values() if has_sets else []
        pieces = (each._not_rejected for each in found)
        sets.append(dict(zip(tables[-1].index, pieces, strict=False)))

    known = {key for table in tables for key in table["key"]}
    terms = dict.fromkeys(term for table in tables for term, _ in table["key"])
    horizons = sorted({h for _, h in known})
    for h in (chosen := horizons if keep is None else np.ravel(keep).tolist()):
        if h not in horizons:
            raise unknown("horizon", h, horizons)
    estimates = []
    for label in (_horizon(term, h, style) for term in terms for h in chosen if (term, h) in known):
        estimates += style.estimates(label, label, tables)
        cells: list[TableCell] = [
            _set_text(own[label], style.digits_for(table["std_error"][label]))
            if label in own
            else ""
            for own, table in zip(sets, tables, strict=True)
        ]
        estimates += _unless_blank("", cells)
    shown = [table[[h in chosen for _, h in table["key"]]] for table in tables]
    outcomes = TableRow("Outcome", [_outcome(response, style) for response in responses])
    effects = _unless_blank("Fixed effects", [_effects(response, style) for response in responses])
    return _Blocks([outcomes], estimates, [], effects, _response_statistics(shown), any(sets))


def _response_statistics(tables: list[pd.DataFrame]) -> list[TableRow]:
    def count(nobs: pd.Series) -> TableCell:
        return " to ".join(f"{n:,}" for n in sorted({nobs.min(), nobs.max()})) if len(nobs) else ""

    strengths: list[TableCell] = [
        _fixed(table["effective_f"].min(), 1) if "effective_f" in table else "" for table in tables
    ]
    counts = [count(table["nobs"]) for table in tables]
    return [TableRow("Observations", counts), *_unless_blank("Lowest effective F", strengths)]


def _outcome(response: ImpulseResponse, style: _Style) -> str:
    """From the plot's label: "change in y" for "Response of the change in y"."""
    words = response._outcome.removeprefix("Response of ").removeprefix("the ")
    return " ".join(map(style.label, words.split(" ")))


def _effects(response: ImpulseResponse, style: _Style) -> str:
    facts = dict(response._facts)
    names = facts.get("Absorbed") or facts.get("Effects", "")
    return ", ".join(map(style.label, names.split(", ")))


def _horizon(term: str | None, h: int, style: _Style) -> str:
    name = str(style.labels.get(h, f"Horizon {h}" if term is None else f"horizon {h}"))
    return name if term is None else f"{style.label(term)}, {name}"


def _is_regression(fit: Coefficients) -> TypeGuard[Fit]:
    return isinstance(fit, Fit) and fit._regression is not None


def _distinct(names: Iterable[str]) -> list[str]:
    """The first spelling of each term."""
    first: dict[str, str] = {}
    for name in names:
        first.setdefault(canonical(name), name)
    return list(first.values())


class _FitRows:
    def __init__(self, fits: list[Coefficients], style: _Style, method: str) -> None:
        self._fits = fits
        self._style = style
        self._sets = {
            id(fit): cache(partial(fit._linear.robust_sets, method))
            for fit in fits
            if _is_regression(fit)
        }

    def blocks(self, keep: Any, has_first_stages: bool) -> _Blocks:
        names = self._names(keep)
        tables = [fit.tidy().rename(canonical) for fit in self._fits]
        style = self._style
        estimates = [
            row
            for name in names
            for row in style.estimates(style.label(name), canonical(name), tables)
        ]
        sets = [row for name in names for row in self.robust_set(name)]
        absorbed = _distinct(
            name for fit in self._fits if _is_regression(fit) for name in fit._absorbed
        )
        effects = [row for name in absorbed for row in self.effects(name)]
        first_stages = self.first_stages() if has_first_stages else []
        return _Blocks(
            self.header(), estimates, first_stages, sets + effects, self.statistics(), bool(sets)
        )

    def _names(self, keep: Any) -> list[str]:
        if keep is None:  # a dynamic panel's time effects get one row of their own
            shown = (fit._linear if _is_regression(fit) else fit for fit in self._fits)
            every = (name for each in shown for name in each.params.index)
            return sorted(_distinct(every), key="Intercept".__eq__)  # the intercept comes last
        known = list(dict.fromkeys(name for fit in self._fits for name in fit.params.index))
        for name in (names := names_of("keep", keep)):
            if canonical(str(name)) not in map(canonical, known):
                raise unknown("parameter", name, known)
        return names

    def header(self) -> list[TableRow]:
        rows = self._of_regressions(
            "Outcome", lambda fit: self._style.label(str(fit._linear.outcome.name))
        )
        if any(_is_regression(fit) and fit._serial is not None for fit in self._fits):
            parts = [fit._title.partition(": ") for fit in self._fits]
            rows.append(TableRow("Estimator", [kind for kind, _, _ in parts]))
            rows += _unless_blank("", [steps for _, _, steps in parts])
        return rows

    def first_stages(self) -> list[TableRow]:
        stages = [fit._linear.first_stages() if _is_regression(fit) else {} for fit in self._fits]
        if not any(stages):
            warn(
                "The table has no first stage. Only a fit from iv with up to 20 instruments has "
                "one, unless jaxgmm 0.2 or earlier pickled it."
            )
        rows = []
        label = self._style.label
        for name in dict.fromkeys(name for own in stages for name in own):
            tables = [
                own.get(name, pd.DataFrame(columns=["estimate", "std_error"], dtype=float))
                for own in stages
            ]
            tables = [
                each.assign(pvalue=two_sided((each.estimate / each.std_error).to_numpy()))
                for each in tables
            ]
            rows.append(TableRow(f"First stage: {label(name)}", [""] * len(tables)))
            for instrument in _distinct(each for table in tables for each in table.index):
                respelled = (table.rename(canonical) for table in tables)
                rows += self._style.estimates(label(instrument), canonical(instrument), respelled)
        return rows

    def robust_set(self, name: str) -> list[TableRow]:
        def cell(fit: Fit) -> TableCell:
            for own, found in self._sets[id(fit)]().items():
                if canonical(own) == canonical(name):
                    return _set_text(found, self._style.digits_for(fit.std_errors[own]))
            return ""

        return self._of_regressions(f"Robust 95% set: {self._style.label(name)}", cell)

    def effects(self, name: str) -> list[TableRow]:
        def cell(fit: Fit) -> TableCell:
            assert fit._reader is not None
            return "Yes" if fit._linear.has_effects(name, fit._reader) else "No"

        return self._of_regressions(f"{self._style.label(name)} effects", cell)

    def statistics(self) -> list[TableRow]:
        def strength(fit: Fit) -> TableCell:
            effective_f = fit._linear.effective_f
            return "" if effective_f is None else _fixed(effective_f, 1)

        def serial(order: int, fit: Fit) -> TableCell:
            is_known = math.isfinite((fit._serial or {}).get(order, math.nan))
            return _fixed(fit.serial_correlation(order).pvalue, 3) if is_known else ""

        def levels(fit: Fit) -> TableCell:
            pvalue = fit._linear.levels_pvalue
            return "" if pvalue is None else _fixed(pvalue(), 3)

        def stated(name: str) -> list[TableRow]:
            return _unless_blank(name, [dict(fit._facts).get(name, "") for fit in self._fits])

        counts: list[TableCell] = [f"{fit.nobs:,}" if fit.nobs else "" for fit in self._fits]
        tests: list[TableCell] = [
            _fixed(fit.j_test.pvalue, 3) if fit.j_test.df else "" for fit in self._fits
        ]
        converged: list[TableCell] = ["" if fit.converged else "NO" for fit in self._fits]
        return [
            *_unless_blank("Observations", counts),
            *stated("Units"),
            *stated("Instruments"),
            *self._of_regressions("R²", lambda fit: _fixed(fit.r_squared, 3)),
            *self._of_regressions("First-stage effective F", strength),
            *_unless_blank("J test, p-value", tests),
            *self._of_regressions("Level moments test, p-value", levels),
            *self._of_regressions("AR(1) test, p-value", partial(serial, 1)),
            *self._of_regressions("AR(2) test, p-value", partial(serial, 2)),
            *_unless_blank("Converged", converged),
        ]

    def _of_regressions(self, label: str, cell: Callable[[Fit], TableCell]) -> list[TableRow]:
        cells = [cell(fit) if _is_regression(fit) else "" for fit in self._fits]
        return _unless_blank(label, cells)


def _unless_blank(label: str, cells: list[TableCell]) -> list[TableRow]:
    return [TableRow(label, cells)] if any(cells) else []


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


def _covariances(fits: Mapping[str, Coefficients | ImpulseResponse]) -> str:
    titles: dict[str, list[str]] = {}
    for title, fit in fits.items():
        words = dict(fit._facts)["Covariance"].replace(", no lags", "").replace(", uncentred", "")
        titles.setdefault(words, []).append(str(title))
    if len(titles) == 1:
        return f"Standard errors in parentheses: {next(iter(titles))}."
    each = (f"{words} in {', '.join(own)}" for words, own in titles.items())
    return f"Standard errors in parentheses: {'; '.join(each)}."
