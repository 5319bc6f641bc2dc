"""The picture of a simulation's means along one name of its grid."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from jaxgmm.results.plots.style import BAND_OPACITY, COLORS, labelled_axes, legend_on_top, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND_REACH = 1.96  # Monte Carlo errors, for a 95% band
_DASHES = ("-", "--", ":")  # the next is used each time the colours run out


def draw_simulation(
    ax: "Axes | None", table: pd.DataFrame, x: str, others: Sequence[str]
) -> "Axes":
    """Draw the means against the grid name `x`, with a band for their Monte Carlo errors.

    `table` is some rows of `Simulation.summary()`. There is a line for each outcome in it, at each
    combination of the grid names in `others`.
    """
    labels = table.index.to_frame(index=False)
    several_outcomes = labels["outcome"].nunique() > 1
    ax = labelled_axes(ax, x, "Mean" if several_outcomes else labels["outcome"].iloc[0])

    lines = labels.groupby(["outcome", *others], sort=False)
    for position, ((outcome, *values), own_labels) in enumerate(lines):
        words = [f"{name} = {value}" for name, value in zip(others, values, strict=True)]
        if several_outcomes:
            words.insert(0, str(outcome))
        points = _along_axis(own_labels[x])
        _draw_line(ax, points, table.iloc[points.index], ", ".join(words), position)

    if several_outcomes or others:
        legend_on_top(ax)
    return ax


def _along_axis(values: pd.Series) -> pd.Series:
    """Put numbers in rising order, and turn anything else into labels in the order given."""
    if pd.api.types.is_numeric_dtype(values):
        return values.sort_values()
    return values.map(literal)


def _draw_line(ax: "Axes", x: pd.Series, rows: pd.DataFrame, label: str, position: int) -> None:
    """Draw one line and its band, in the style for its position among the lines."""
    lap, place_in_lap = divmod(position, len(COLORS))
    color = COLORS[place_in_lap]
    dashes = _DASHES[lap % len(_DASHES)]
    mean = rows["mean"].to_numpy()
    reach = _BAND_REACH * rows["mc_error"].to_numpy()
    ax.plot(x, mean, marker="o", linestyle=dashes, markersize=3, color=color, label=literal(label))
    ax.fill_between(x, mean - reach, mean + reach, color=color, alpha=BAND_OPACITY, linewidth=0)
