"""The picture of an impulse response."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from jaxgmm.results.plots.grids import given_tiles, new_grid
from jaxgmm.results.plots.legends import legend_of_grid, legend_on_top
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
from jaxgmm.results.plots.style import BAND_OPACITY, BLUE, INK, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATE_LAYER = 3  # above the bars of the sets, and below their markers
_SIDE_MARGIN = 0.02  # of the width, to keep the first bar off the vertical axis


class ResponsePicture(NamedTuple):
    tables: Mapping[float, pd.DataFrame]  # as `paths` describes, by level, from the highest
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
    ax = path_axes(ax, "Horizon", picture.label)
    highest, widest = next(iter(picture.tables.items()))
    for path in term_paths(widest):
        _draw_estimate(ax, path)
        if is_adjusted(widest):
            _draw_unadjusted_band(ax, path)
    for layers, (level, table) in enumerate(picture.tables.items(), 1):
        for path in term_paths(table):
            ends = path.rows["lower"], path.rows["upper"]
            ax.fill_between(path.x, *ends, color=path.color, alpha=BAND_OPACITY, linewidth=0)
        _add_band_key(ax, table, level, layers)
    if picture.sets is not None:
        draw_response_sets(ax, widest, picture.sets, highest)
    ax.margins(x=_SIDE_MARGIN)
    return ax


def _draw_estimate(ax: "Axes", path: TermPath) -> None:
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


def _draw_unadjusted_band(ax: "Axes", path: TermPath) -> None:
    estimate = path.rows["estimate"]
    reach = unadjusted_reach(path.rows)
    ax.plot(path.x, estimate + reach, ":", color=path.color, label=unadjusted_label(path.rows))
    ax.plot(path.x, estimate - reach, ":", color=path.color)


def _add_band_key(ax: "Axes", table: pd.DataFrame, level: float, layers: int) -> None:
    """One key for all terms, which is neutral if they are several. `layers` lie on this band."""
    color = INK if has_terms(table) else BLUE
    kind = "adjusted" if is_adjusted(table) else "Wald"
    label = f"{percent(level)} {kind} band"
    opacity = 1 - (1 - BAND_OPACITY) ** layers
    ax.fill([], [], color=color, alpha=opacity, linewidth=0, label=label)
