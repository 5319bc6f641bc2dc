"""What the pictures of effects over time share: a path for each term, around a line at zero.

They draw a table with the columns `estimate`, `lower` and `upper`, indexed by horizon or lag, or by
term and then horizon or lag. If its errors are adjusted, `ratio` is their ratio to the plain ones.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.results.plots.style import COLORS, HAIRLINE, INK, labelled_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPREAD = 0.5  # the share of a period over which the terms' bars stand side by side


class TermPath(NamedTuple):
    """One term's part of the table, and how to draw it."""

    name: Hashable | None  # None if the table has no terms
    rows: pd.DataFrame
    x: np.ndarray  # (rows,) the horizons or lags
    offset: float  # sideways, to keep its bars off those of the other terms
    color: str

    @property
    def label(self) -> str:
        return "Estimate" if self.name is None else literal(self.name)


def has_terms(table: pd.DataFrame) -> bool:
    return table.index.nlevels > 1


def is_adjusted(table: pd.DataFrame) -> bool:
    return "ratio" in table


def term_paths(table: pd.DataFrame) -> list[TermPath]:
    """Split the table by term, in the table's order."""
    terms = table.index.get_level_values(0)
    names = list(terms.unique()) if has_terms(table) else [None]
    middle = (len(names) - 1) / 2
    paths = []
    for position, name in enumerate(names):
        rows = table if name is None else table[terms == name]
        x = rows.index.get_level_values(-1).to_numpy()
        offset = (position - middle) * _SPREAD / len(names)
        color = COLORS[position % len(COLORS)]
        paths.append(TermPath(name, rows, x, offset, color))
    return paths


def path_axes(ax: "Axes | None", x_label: str, y_label: str) -> "Axes":
    """Label the Axes, with a line at zero and ticks only at whole periods."""
    from matplotlib.ticker import MaxNLocator

    ax = labelled_axes(ax, x_label, y_label)
    ax.axhline(0, color=INK, linewidth=HAIRLINE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def unadjusted_reach(rows: pd.DataFrame) -> np.ndarray:
    """Return the half-widths (rows,) that the intervals had before adjustment."""
    reach = rows["upper"] - rows["estimate"]
    return (reach / rows["ratio"]).fillna(0).to_numpy()


def unadjusted_label(rows: pd.DataFrame) -> str:
    return f"Unadjusted (ratio of errors {rows['ratio'].min():.2f} to {rows['ratio'].max():.2f})"
