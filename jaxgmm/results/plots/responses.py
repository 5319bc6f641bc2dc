"""The pictures of effects over time: impulse responses with their sets, and lag effects.

Each draws a path for each term, around a line at zero. It takes a table with the columns
`estimate`, `lower` and `upper`, indexed by horizon or lag, or by term and then horizon or lag. If
the errors are adjusted, `ratio` is their ratio to the plain ones.

Each piece of an Anderson-Rubin set is a vertical bar. A tick marks an end that is in view. An arrow
marks one that is not: solid if the end is infinite, and hollow if it is only far off. A cross marks
an empty set.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.results.plots.style import (
    BAND_OPACITY,
    BLUE,
    COLORS,
    HAIRLINE,
    INK,
    RED,
    given_tiles,
    labelled_axes,
    legend_of_grid,
    legend_on_top,
    literal,
    new_grid,
)
from jaxgmm.results.summary import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_BAR_SPREAD = 0.5  # the share of a period over which the terms' bars stand side by side

# The pieces of each set, by its label in the table: a horizon, or a term and a horizon
SetsByRow = Mapping[Any, Sequence[tuple[float, float]]]

_PADDING = 0.08  # of the view's height, to part the farthest ticks from the arrows at the edge
_BAR_LAYER = 2  # below the line of the estimates
_MARKER_LAYER = 4  # above it
_MARKER_SIZE = 5  # points
_HOLLOW = "white"

_ESTIMATE_LAYER = 3  # above the bars of the sets, and below their markers
_SIDE_MARGIN = 0.02  # of the width, to keep the first bar off the vertical axis


class _TermPath(NamedTuple):
    """One term's part of the table, and how to draw it."""

    name: Hashable | None  # None if the table has no terms
    rows: pd.DataFrame
    x: np.ndarray  # (rows,) the horizons or lags
    offset: float  # sideways, to keep its bars off those of the other terms
    color: str

    @property
    def label(self) -> str:
        return "Estimate" if self.name is None else literal(self.name)


def _has_terms(table: pd.DataFrame) -> bool:
    return table.index.nlevels > 1


def _term_paths(table: pd.DataFrame) -> list[_TermPath]:
    """Split the table by term, in the table's order."""
    terms = table.index.get_level_values(0)
    names = list(terms.unique()) if _has_terms(table) else [None]
    middle = (len(names) - 1) / 2
    paths = []
    for position, name in enumerate(names):
        rows = table if name is None else table[terms == name]
        x = rows.index.get_level_values(-1).to_numpy()
        offset = (position - middle) * _BAR_SPREAD / len(names)
        color = COLORS[position % len(COLORS)]
        paths.append(_TermPath(name, rows, x, offset, color))
    return paths


def _path_axes(ax: "Axes | None", x_label: str, y_label: str) -> "Axes":
    """Label the Axes, with a line at zero and ticks only at whole periods."""
    from matplotlib.ticker import MaxNLocator

    ax = labelled_axes(ax, x_label, y_label)
    ax.axhline(0, color=INK, linewidth=HAIRLINE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def _unadjusted_reach(rows: pd.DataFrame) -> np.ndarray:
    """Return the half-widths (rows,) that the intervals had before adjustment."""
    reach = rows["upper"] - rows["estimate"]
    return (reach / rows["ratio"]).fillna(0).to_numpy()


def _unadjusted_label(rows: pd.DataFrame) -> str:
    return f"Unadjusted (ratio of errors {rows['ratio'].min():.2f} to {rows['ratio'].max():.2f})"


# Lag effects


def draw_lags(ax: "Axes | None", table: pd.DataFrame, label: str, level: float) -> "Axes":
    """Draw each effect as a point with its interval."""
    ax = _path_axes(ax, "Periods since the treatment", label)
    for path in _term_paths(table):
        estimate = path.rows["estimate"]
        draw_bars = functools.partial(ax.errorbar, path.x + path.offset, estimate, color=path.color)
        if "ratio" in table:  # broad and pale, so that the adjusted intervals show on top
            key = _unadjusted_label(path.rows)
            draw_bars(_unadjusted_reach(path.rows), fmt="none", alpha=0.3, linewidth=5, label=key)
        key = f"{path.label}, with {percent(level)} interval"
        draw_bars(path.rows["upper"] - estimate, fmt="o", capsize=3, label=key)
    legend_on_top(ax)
    return ax


# Impulse responses


class ResponsePicture(NamedTuple):
    tables: Mapping[float, pd.DataFrame]  # by level, from the highest
    sets: SetsByRow | None  # the Anderson-Rubin set for each row, at the highest level
    label: str

    def part(self, terms: Mapping[str, str | None], label: str) -> "ResponsePicture":
        """For some terms under new names, or for one whose name is None."""

        def own(table: pd.DataFrame) -> pd.DataFrame:
            parts = {new: table.loc[old] for old, new in terms.items()}
            return parts[None] if None in parts else pd.concat(parts)

        sets = self.sets and {
            h if terms[old] is None else (terms[old], h): pieces
            for (old, h), pieces in self.sets.items()
            if old in terms
        }
        return ResponsePicture(
            {level: own(each) for level, each in self.tables.items()}, sets, label
        )


def draw_response(ax: "Axes | None", picture: ResponsePicture) -> "Axes":
    """Draw each term's response with its bands."""
    ax = _without_legend(ax, picture)
    legend_on_top(ax)
    return ax


def draw_responses(axes: Any, pictures: Sequence[ResponsePicture]) -> Any:
    """Each on Axes of its own, with one legend."""
    grid = new_grid(len(pictures)) if axes is None else axes
    tiles = given_tiles(grid, len(pictures))
    for tile, picture in zip(tiles, pictures, strict=True):
        _without_legend(tile, picture)
    if axes is None:
        legend_of_grid(grid.figure)
    else:
        legend_on_top(tiles[0])
    return grid


def _without_legend(ax: "Axes | None", picture: ResponsePicture) -> "Axes":
    ax = _path_axes(ax, "Horizon", picture.label)
    highest, widest = next(iter(picture.tables.items()))
    for path in _term_paths(widest):
        estimate = path.rows["estimate"]
        marker = "o" if len(path.x) == 1 else ""  # one point makes no line
        style: dict[str, Any] = {"linewidth": 2, "marker": marker, "zorder": _ESTIMATE_LAYER}
        ax.plot(path.x, estimate, color=path.color, label=path.label, **style)
        if "ratio" in widest:
            reach = _unadjusted_reach(path.rows)
            label = _unadjusted_label(path.rows)
            ax.plot(path.x, estimate + reach, ":", color=path.color, label=label)
            ax.plot(path.x, estimate - reach, ":", color=path.color)
    for layers, (level, table) in enumerate(picture.tables.items(), 1):
        for path in _term_paths(table):
            ends = path.rows["lower"], path.rows["upper"]
            ax.fill_between(path.x, *ends, color=path.color, alpha=BAND_OPACITY, linewidth=0)
        # One key for all terms, which is neutral if they are several. `layers` lie on this band.
        color = INK if _has_terms(table) else BLUE
        kind = "adjusted" if "ratio" in table else "Wald"
        opacity = 1 - (1 - BAND_OPACITY) ** layers
        label = f"{percent(level)} {kind} band"
        ax.fill([], [], color=color, alpha=opacity, linewidth=0, label=label)
    if picture.sets is not None:
        _draw_response_sets(ax, widest, picture.sets, highest)
    ax.margins(x=_SIDE_MARGIN)
    return ax


# A response's Anderson-Rubin sets


def _draw_response_sets(ax: "Axes", table: pd.DataFrame, sets: SetsByRow, level: float) -> None:
    """Add the set for each row of the table to Axes that already show the bands."""
    bottom, top = _widened_view(ax, sets)
    painter = _SetPainter(ax, bottom, top)
    for path in _term_paths(table):
        color = RED if path.name is None else path.color
        for row, x in zip(path.rows.index, path.x + path.offset, strict=True):
            if not sets[row]:
                ax.plot(x, path.rows["estimate"][row], "x", color=color, zorder=_MARKER_LAYER)
                painter.keys["Empty set"] = ("x", None)
            for low, high in sets[row]:
                painter.draw_piece(x, low, high, color)

    # The legend gets a key for the bars, and one for each symbol that was used.
    color = INK if _has_terms(table) else RED
    ax.plot([], [], "|", color=color, markersize=10, label=f"{percent(level)} Anderson-Rubin set")
    for label, (marker, fill) in painter.keys.items():
        ax.plot([], [], marker, color=color, markerfacecolor=fill, label=label)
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
