"""The pictures of effects over time: impulse responses with their sets, and lag effects.

Each draws a path for each term, around a line at zero. It takes a table with the columns
`estimate`, `lower` and `upper`, indexed by horizon or lag, or by term and then horizon or lag. If
the errors are adjusted, `ratio` is their ratio to the plain ones.

The estimates and their bands set the view. Robust sets are drawn as the outline of their ends, as
far as those are in view. A strip of marks below shows the horizons whose set has no such outline.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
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
    clip_between,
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

_ESTIMATE_LAYER = 3  # above the bands and the outlines
_VIEW_MARGIN = 0.02  # of the view, around what is drawn
# Shares of the bands' height.
_ROOM_FOR_SETS = 0.12  # by which an outline may widen the view on each side, or half with marks
_STRIP = 0.035  # for one term's marks
_BELOW_LEGEND = 0.85  # of the Axes
_MARKER_SIZE = 4  # points


class _TermPath(NamedTuple):
    """One term's part of the table, and how to draw it."""

    name: Hashable | None  # None if the table has no terms
    rows: pd.DataFrame
    x: np.ndarray  # (rows,) the horizons or lags
    offset: float  # sideways, to keep its intervals off those of the other terms
    color: str

    @property
    def label(self) -> str:
        return "Estimate" if self.name is None else literal(self.name)

    def widened(self) -> "_TermPath":
        """A single horizon is stretched to either side, since one point makes no band."""
        if len(self.x) > 1:
            return self
        return self._replace(rows=self.rows.iloc[[0, 0]], x=self.x + np.array([-0.25, 0.25]))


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
    sets: pd.DataFrame | None  # at that level: `lower`, `upper`, `pieces` and `method`
    bands: pd.DataFrame | None  # the sup-t ones, at that level
    label: str

    def part(self, terms: Mapping[str, str | None], label: str) -> "ResponsePicture":
        """For some terms under new names, or for one whose name is None."""

        def own(table: pd.DataFrame) -> pd.DataFrame:
            parts = {new: table.loc[old] for old, new in terms.items()}
            return parts[None] if None in parts else pd.concat(parts)

        tables = {level: own(each) for level, each in self.tables.items()}
        sets, bands = (None if each is None else own(each) for each in (self.sets, self.bands))
        return ResponsePicture(tables, sets, bands, label)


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
        for path in map(_TermPath.widened, _term_paths(table)):
            ends = path.rows["lower"], path.rows["upper"]
            ax.fill_between(path.x, *ends, color=path.color, alpha=BAND_OPACITY, linewidth=0)
        # One key for all terms, which is neutral if they are several. `layers` lie on this band.
        color = INK if _has_terms(table) else BLUE
        kind = "adjusted" if "ratio" in table else "Wald"
        opacity = 1 - (1 - BAND_OPACITY) ** layers
        label = f"{percent(level)} {kind} band"
        ax.fill([], [], color=color, alpha=opacity, linewidth=0, label=label)
    if picture.bands is not None:
        style = {"linestyle": (0, (1, 1.5)), "linewidth": 1.3}
        for path in map(_TermPath.widened, _term_paths(picture.bands)):
            ax.plot(path.x, path.rows[["lower", "upper"]], color=path.color, **style)
        ax.plot([], [], color=color, label=f"{percent(highest)} sup-t band", **style)
    if widest.index.get_level_values(-1).min() < 0:
        ax.axvline(-0.5, ymax=_BELOW_LEGEND, color=INK, linewidth=HAIRLINE)
    ax.margins(_VIEW_MARGIN)
    if picture.sets is not None:
        _draw_sets(ax, picture.sets, highest)
    return ax


def _draw_sets(ax: "Axes", sets: pd.DataFrame, level: float) -> None:
    """On Axes that already show the bands."""
    from matplotlib.lines import Line2D

    bottom, top = ax.get_ylim()
    height = top - bottom
    ends = sets[["lower", "upper"]].to_numpy()
    room = _ROOM_FOR_SETS * height / (2 if _marks(sets) else 1)
    low = max(ends[np.isfinite(ends)].min(initial=np.inf) - _VIEW_MARGIN * height, bottom - room)
    high = min(ends[np.isfinite(ends)].max(initial=-np.inf) + _VIEW_MARGIN * height, top + room)
    bottom, top = min(bottom, low), max(top, high)
    view = bottom, top
    ax.update_datalim([(0, top)], updatex=False)  # so that the legend goes above it

    methods = sets["method"][sets["lower"] != sets["upper"]].unique()  # a point needs no test
    label = f"{percent(level)} {methods[0] if len(methods) == 1 else 'robust'} set"
    outline: dict[str, Any] = {"linestyle": "--", "linewidth": 1.1}
    key_color = INK if _has_terms(sets) else RED
    ax.plot([], [], color=key_color, label=label, **outline)
    keys = {}
    for path in _term_paths(sets):
        color = RED if path.name is None else path.color
        for side in ("lower", "upper"):
            values = path.rows[side].where(np.isfinite(path.rows[side]))
            is_alone = (values.shift().isna() & values.shift(-1).isna()).tolist()
            line = Line2D(path.x, values, color=color, marker="_", markevery=is_alone, **outline)
            clip_between(ax.add_artist(line), *view)  # which leaves the limits of the data alone
        marks = _marks(path.rows)
        bottom -= _STRIP * height * bool(marks)
        for (key, marker), is_marked in marks.items():
            y = np.full(is_marked.sum(), bottom + _STRIP * height / 2)
            ax.plot(path.x[is_marked], y, marker, color=color, markersize=_MARKER_SIZE)
            keys[key] = marker
    for key, marker in keys.items():
        ax.plot([], [], marker, color=key_color, markersize=_MARKER_SIZE, label=key)
    ax.set_ylim(bottom - _VIEW_MARGIN * height * bool(keys) / 2, top)


def _marks(sets: pd.DataFrame) -> dict[tuple[str, str], np.ndarray]:
    """The horizons that get each label and marker, if any do."""
    is_unbounded = np.isinf(sets[["lower", "upper"]]).any(axis=1).to_numpy()
    pieces = sets["pieces"].to_numpy()
    kinds = {
        ("Unbounded set", "D"): is_unbounded,
        ("Set with gaps", "|"): (pieces > 1) & ~is_unbounded,
        ("Empty set", "x"): sets["lower"].isna().to_numpy(),
    }
    return {key: is_marked for key, is_marked in kinds.items() if is_marked.any()}
