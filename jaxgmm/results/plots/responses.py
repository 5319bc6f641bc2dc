"""The picture of an impulse response."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxgmm.results.plots.paths import (
    TermPath,
    has_terms,
    is_adjusted,
    path_axes,
    term_paths,
    unadjusted_label,
    unadjusted_reach,
)
from jaxgmm.results.plots.response_sets import SetsByRow, draw_response_sets
from jaxgmm.results.plots.style import BAND_OPACITY, BLUE, INK, legend_above, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATE_LAYER = 3  # above the bars of the sets, and below their markers
_SIDE_MARGIN = 0.02  # of the width, to keep the first bar off the vertical axis


def draw_response(
    ax: "Axes | None",
    table: pd.DataFrame,
    sets: SetsByRow | None,
    label: str,
    level: float,
) -> "Axes":
    """Draw each term's response with its band, from a table as `paths` describes.

    `sets`, if given, has the Anderson-Rubin set for each row of the table.
    """
    ax = path_axes(ax, "Horizon", label)
    for path in term_paths(table):
        _draw_estimate_and_band(ax, path)
        if is_adjusted(table):
            _draw_unadjusted_band(ax, path)
    _add_band_key(ax, table, level)
    if sets is not None:
        draw_response_sets(ax, table, sets, level)
    ax.margins(x=_SIDE_MARGIN)
    legend_above(ax)
    return ax


def _draw_estimate_and_band(ax: "Axes", path: TermPath) -> None:
    marker = "o" if len(path.x) == 1 else ""  # one point makes no line
    ax.plot(
        path.x,
        path.rows["estimate"],
        color=path.color,
        linewidth=2,
        marker=marker,
        label=path.label,
        zorder=_ESTIMATE_LAYER,
    )
    ax.fill_between(
        path.x,
        path.rows["lower"],
        path.rows["upper"],
        color=path.color,
        alpha=BAND_OPACITY,
        linewidth=0,
    )


def _draw_unadjusted_band(ax: "Axes", path: TermPath) -> None:
    estimate = path.rows["estimate"]
    reach = unadjusted_reach(path.rows)
    ax.plot(path.x, estimate + reach, ":", color=path.color, label=unadjusted_label(path.rows))
    ax.plot(path.x, estimate - reach, ":", color=path.color)


def _add_band_key(ax: "Axes", table: pd.DataFrame, level: float) -> None:
    """Give the legend one key for all the bands, which is neutral if they have several colours."""
    color = INK if has_terms(table) else BLUE
    kind = "adjusted" if is_adjusted(table) else "Wald"
    label = f"{percent(level)} {kind} band"
    ax.fill([], [], color=color, alpha=BAND_OPACITY, linewidth=0, label=label)
