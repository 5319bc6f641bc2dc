"""The summary that every result prints as.

A model gathers facts and notes in a `Report` as it works. A result puts them, with its table, into
a `Summary`, which is a string that also converts to HTML and LaTeX.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxgmm.core.errors import warn
from jaxgmm.results.state.stored import packed, unpacked
from jaxgmm.results.tables import Facts, as_html, as_latex, as_text

_Parts = tuple[str, Facts, pd.DataFrame | None, list[str]]  # the title, facts, table and notes


class Summary(str):
    """A summary is a string that a notebook shows as a table, and that converts to HTML and LaTeX.

    Parameters
    ----------
    title : str
        The first line.
    facts : list of (str, str)
        Names and values, shown under the title.
    table : DataFrame, optional
        The numbers. Its index labels the rows.
    notes : sequence of str, optional
        Paragraphs to go at the end.
    """

    _parts: _Parts

    def __new__(
        cls, title: str, facts: Facts, table: pd.DataFrame | None = None, notes: Sequence[str] = ()
    ) -> "Summary":
        table = unpacked(table)
        summary = super().__new__(cls, as_text(title, facts, table, notes))
        summary._parts = (title, facts, table, list(notes))
        return summary

    def __reduce__(self) -> tuple[Any, ...]:
        """Have pickle and copy call `__new__` with the parts, where a str would give its text."""
        return Summary, packed(self._parts)

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        """Write the summary as HTML, as a notebook shows it.

        Returns
        -------
        str
            One ``<div>`` with the title, a table of the facts, the table of numbers if there is
            one, and a paragraph for each note. Names are escaped, and no style sheet is needed.

        Examples
        --------
        >>> fit = jg.iv("infl ~ unemp", jg.datasets.us_macro()).fit()
        >>> page = fit.summary().to_html()
        >>> page.count("<table>")
        2
        >>> '<th style="text-align:left">unemp</th>' in page
        True
        """
        return as_html(*self._parts)

    _repr_html_ = to_html

    def to_latex(self) -> str:
        r"""Write the summary as LaTeX that needs no package.

        Returns
        -------
        str
            The title in bold, a ``tabular`` of the numbers, and the facts and notes in small type
            below it. If the summary has no table of numbers, the ``tabular`` holds the facts.
            Names are escaped. There is no ``table`` float, so you can wrap it in your own.

        Examples
        --------
        >>> fit = jg.iv("infl ~ unemp", jg.datasets.us_macro()).fit()
        >>> lines = fit.summary().to_latex().splitlines()
        >>> lines[1].startswith(r"\begin{tabular}")
        True
        >>> [line.split(" & ")[:2] for line in lines if line.startswith("unemp")]
        [['unemp', '0.1450']]
        """
        return as_latex(*self._parts)


class Summarized:
    """A result with this base prints as its summary."""

    def summary(self) -> Summary:
        """The result in words and numbers, with its covariance, its sample and any warnings.

        Returns
        -------
        Summary
            Text that a notebook shows as a table, with the methods `to_html` and `to_latex`.

        Examples
        --------
        >>> fit = jg.iv("infl ~ unemp", jg.datasets.us_macro()).fit()
        >>> fit.summary().splitlines()[:3]
        ['OLS', '===', 'Covariance    robust, no lags, uncentred']
        """
        return self._summarize()

    def _summarize(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


@dataclass
class Report:
    facts: Facts = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def fact(self, name: str, value: object) -> None:
        self.facts.append((name, str(value)))

    def note(self, *texts: str) -> None:
        self.notes.extend(texts)

    def warn(self, *texts: str) -> None:
        """Issue each as a warning, and keep it as a note."""
        self.notes.extend(map(warn, texts))

    def copy(self) -> "Report":
        return Report(list(self.facts), list(self.notes))
