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
        label = literal(", ".join(words))
        lap, shade = divmod(position, len(COLORS))
        color = COLORS[shade]
        dashes = _DASHES[lap % len(_DASHES)]

        # Numbers go in rising order, and anything else becomes labels in the order given.
        at = own_labels[x]
        at = at.sort_values() if pd.api.types.is_numeric_dtype(at) else at.map(literal)
        mean = table["mean"].to_numpy()[at.index]
        reach = _BAND_REACH * table["mc_error"].to_numpy()[at.index]
        ax.plot(at, mean, marker="o", linestyle=dashes, markersize=3, color=color, label=label)
        ax.fill_between(
            at, mean - reach, mean + reach, color=color, alpha=BAND_OPACITY, linewidth=0
        )

    if several_outcomes or others:
        legend_on_top(ax)
    return ax
