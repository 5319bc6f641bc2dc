"""The printers of a summary: plain text, HTML and LaTeX.

Each takes a title, some facts, a frame or None, and some notes, and returns a string. All three
get the frame's entries from `entries`, so that they show the same digits.
"""

from jaxgmm.results.tables.entries import Facts, number, probability
from jaxgmm.results.tables.html import as_html
from jaxgmm.results.tables.latex import as_latex
from jaxgmm.results.tables.text import as_text

__all__ = ["Facts", "as_html", "as_latex", "as_text", "number", "probability"]
