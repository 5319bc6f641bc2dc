"""The Anderson-Rubin sets on the picture of an impulse response.

Each piece of a set is a vertical bar. A tick marks an end that is in view. An arrow marks one that
is not: solid if the end is infinite, and hollow if it is only far off. A cross marks an empty set.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgmm.results.plots.paths import has_terms, term_paths
from jaxgmm.results.plots.style import INK, RED, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The pieces of each set, by its label in the table: a horizon, or a term and a horizon
SetsByRow = Mapping[Any, Sequence[tuple[float, float]]]

_PADDING = 0.08  # of the view's height, to part the farthest ticks from the arrows at the edge
_BAR_LAYER = 2  # below the line of the estimates
_MARKER_LAYER = 4  # above it
_MARKER_SIZE = 5  # points
_HOLLOW = "white"


def draw_response_sets(ax: "Axes", table: pd.DataFrame, sets: SetsByRow, level: float) -> None:
    """Add the set for each row of the table to Axes that already show the bands."""
    bottom, top = _widened_view(ax, sets)
    painter = _SetPainter(ax, bottom, top)
    for path in term_paths(table):
        color = RED if path.name is None else path.color
        for row, x in zip(path.rows.index, path.x + path.offset, strict=True):
            if not sets[row]:
                painter.draw_empty_set(x, path.rows["estimate"][row], color)
            for low, high in sets[row]:
                painter.draw_piece(x, low, high, color)
    painter.add_keys(level, INK if has_terms(table) else RED)
    ax.set_ylim(bottom, top)


def _widened_view(ax: "Axes", sets: SetsByRow) -> tuple[float, float]:
    """Stretch the vertical limits over the sets' ends, if they are near.

    An end more than the view's own height beyond it would flatten the response.
    """
    bottom, top = ax.get_ylim()
    height = top - bottom
    ends = np.ravel([piece for pieces in sets.values() for piece in pieces])
    near_ends = ends[(ends > bottom - height) & (ends < top + height)]
    bottom = near_ends.min(initial=bottom)
    top = near_ends.max(initial=top)
    padding = _PADDING * (top - bottom)
    return bottom - padding, top + padding


@dataclass
class _SetPainter:
    """Draws sets within a view, and notes which symbols the legend must explain."""

    ax: "Axes"
    bottom: float
    top: float
    # The marker and its fill, if that is not the line's colour, by label and in order of first use
    keys: dict[str, tuple[str, str | None]] = field(default_factory=dict)

    def draw_empty_set(self, x: float, estimate: float, color: str) -> None:
        self.ax.plot(x, estimate, "x", color=color, zorder=_MARKER_LAYER)
        self.keys["Empty set"] = ("x", None)

    def draw_piece(self, x: float, low: float, high: float, color: str) -> None:
        shown = np.clip([low, high], self.bottom, self.top)
        self.ax.plot([x, x], shown, color=color, linewidth=1.1, zorder=_BAR_LAYER)

        is_unbounded = np.isinf(low) or np.isinf(high)
        meets_view = self.bottom <= high and low <= self.top
        for end in (low, high):
            if self.bottom <= end <= self.top:
                self.ax.plot(x, end, "_", color=color, markersize=_MARKER_SIZE)
            elif np.isinf(end):
                self._draw_arrow(x, end, color, fill=color)
                self.keys["Unbounded"] = ("^", None)
            else:
                # A ray that is wholly out of view has both ends at one edge. Its solid arrow wins.
                if meets_view or not is_unbounded:
                    self._draw_arrow(x, end, color, fill=_HOLLOW)
                self.keys["Ends out of view"] = ("^", _HOLLOW)

    def add_keys(self, level: float, color: str) -> None:
        """Give the legend a key for the bars, and one for each symbol that was used."""
        bars = f"{percent(level)} Anderson-Rubin set"
        self.ax.plot([], [], "|", color=color, markersize=10, label=bars)
        for label, (marker, fill) in self.keys.items():
            self.ax.plot([], [], marker, color=color, markerfacecolor=fill, label=label)

    def _draw_arrow(self, x: float, end: float, color: str, fill: str) -> None:
        """Point from the edge of the view towards an end beyond it."""
        edge = np.clip(end, self.bottom, self.top)
        marker = "^" if end > self.top else "v"
        self.ax.plot(
            x,
            edge,
            marker,
            color=color,
            markerfacecolor=fill,
            markersize=_MARKER_SIZE,
            clip_on=False,
            zorder=_MARKER_LAYER,
        )
