"""The picture of an experiment's effects by lag."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxgmm.results.plots.legends import legend_on_top
from jaxgmm.results.plots.paths import (
    TermPath,
    is_adjusted,
    path_axes,
    term_paths,
    unadjusted_label,
    unadjusted_reach,
)
from jaxgmm.results.plots.style import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_lags(ax: "Axes | None", table: pd.DataFrame, label: str, level: float) -> "Axes":
    """Draw each effect as a point with its interval, from a table as `paths` describes."""
    ax = path_axes(ax, "Periods since the treatment", label)
    for path in term_paths(table):
        if is_adjusted(table):
            _draw_unadjusted_intervals(ax, path)
        _draw_estimates(ax, path, level)
    legend_on_top(ax)
    return ax


def _draw_estimates(ax: "Axes", path: TermPath, level: float) -> None:
    reach = path.rows["upper"] - path.rows["estimate"]
    ax.errorbar(
        path.x + path.offset,
        path.rows["estimate"],
        reach,
        fmt="o",
        color=path.color,
        capsize=3,
        label=f"{path.label}, with {percent(level)} interval",
    )


def _draw_unadjusted_intervals(ax: "Axes", path: TermPath) -> None:
    """Draw them broad and pale, so that the adjusted intervals show on top."""
    ax.errorbar(
        path.x + path.offset,
        path.rows["estimate"],
        unadjusted_reach(path.rows),
        fmt="none",
        color=path.color,
        alpha=0.3,
        linewidth=5,
        label=unadjusted_label(path.rows),
    )
