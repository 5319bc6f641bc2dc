"""The colours, axes and legends that all plots share.

A legend goes inside the Axes, above the data, in the largest font and the most columns that fit. A
grid of Axes has one legend for the whole figure.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm.core.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Okabe and Ito's colours, which readers with colour blindness can tell apart
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
COLORS = (BLUE, RED, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#555555")
INK = "#222222"  # for what belongs to no one series

WIDTH = 6.6  # inches, about the width of the text on a page
_HEIGHT = 4.2
HAIRLINE = 0.6  # points, for a line of reference that should not compete with the data
BAND_OPACITY = 0.18  # light enough that overlapping bands show through each other
# For values that a test neither accepts nor rejects. The edge keeps a narrow range in sight.
UNDECIDED_FILL: dict[str, Any] = {
    "facecolor": "#E6E6E6",
    "edgecolor": "#999999",
    "linewidth": HAIRLINE,
}

_MOST_COLUMNS = 4
_FONT_SIZES = ("small", "x-small", "xx-small")
# Shares of the Axes. They leave room for a layout that later shrinks those.
_WIDEST_LEGEND = 0.92
_TALLEST_LEGEND = 0.3
_LEGEND_CLEARANCE = 1.3  # times the legend's height, that is kept clear
_MOST_CLEARED = 0.5
_LEGEND_STYLE: dict[str, Any] = {
    "frameon": False,
    "borderaxespad": 0.4,
    "borderpad": 0.2,
    "labelspacing": 0.3,
    "columnspacing": 1.0,
    "handlelength": 1.4,
    "handletextpad": 0.5,
}

_TILE_HEIGHT = 2.6  # inches
_LEGEND_HEIGHT = 0.4


def literal(label: object) -> str:
    """Write a label so that matplotlib neither reads it as mathematics nor hides it."""
    text = str(label).replace("$", r"\$")
    if text.startswith("_"):  # a legend leaves out such labels
        return " " + text
    return text


def labelled_axes(ax: "Axes | None", x_label: object, y_label: object) -> "Axes":
    """Style and label the Axes, which are those of a new figure if none are given."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(WIDTH, _HEIGHT), layout="constrained")
    elif not hasattr(ax, "spines"):
        raise InputError(f"ax must be matplotlib Axes, not {ax!r}. Give other options by name.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=literal(x_label), ylabel=literal(y_label))
    return ax


def clip_between(line: Any, bottom: float, top: float) -> None:
    """Keep a line that soars out of the room that the legend will get above `top`."""
    from matplotlib.patches import Rectangle

    across = line.axes.get_yaxis_transform()
    line.set_clip_path(Rectangle((0, bottom), 1, top - bottom, transform=across))


def legend_on_top(ax: "Axes") -> None:
    """Raise the top of the view to make room. Outside, it would meet titles and other Axes."""
    share = min(_LEGEND_CLEARANCE * _fitted_legend(ax), _MOST_CLEARED)
    bottom, top = ax.get_ylim()
    if bottom < top and ax.get_yscale() == "linear":
        highest = min(ax.dataLim.y1, top)  # so Axes that share their view do not add up their room
        ax.set_ylim(bottom, max(top, bottom + (highest - bottom) / (1 - share)), auto=None)


def _fitted_legend(ax: "Axes") -> float:
    """Give the Axes the largest one that fits. Return its share of their height, with its pad."""
    room = ax.get_window_extent()
    for size in _FONT_SIZES:
        for columns in range(_MOST_COLUMNS, 0, -1):
            legend = ax.legend(loc="upper left", ncols=columns, fontsize=size, **_LEGEND_STYLE)
            extent = legend.get_window_extent()
            is_narrow = extent.width <= _WIDEST_LEGEND * room.width
            if is_narrow:
                break
        if is_narrow and extent.height <= _TALLEST_LEGEND * room.height:
            break
    return (room.y1 - extent.y0) / room.height


# Grids of Axes


class AxesGrid(np.ndarray):
    """An array of Axes which, like one of them, knows its figure."""

    @property
    def figure(self) -> Any:
        return self.flat[0].figure


def new_grid(count: int) -> AxesGrid:
    """(count,), laid out in rows."""
    import matplotlib.pyplot as plt

    columns = 2 if count in (2, 4) else 3
    rows = math.ceil(count / columns)
    size = WIDTH * columns / 2, rows * _TILE_HEIGHT + _LEGEND_HEIGHT
    figure = plt.figure(figsize=size, layout="constrained")
    tiles = [figure.add_subplot(rows, columns, 1 + k) for k in range(count)]
    return np.array(tiles, object).view(AxesGrid)


def given_tiles(axes: Any, count: int) -> list[Any]:
    tiles = np.ravel(axes).tolist()
    if len(tiles) < count or not all(hasattr(tile, "plot") for tile in tiles):
        raise InputError(f"Give one Axes, or an array with one for each of the {count} outcomes.")
    return tiles[:count]


def legend_of_grid(figure: "Figure") -> None:
    """One for all the Axes of a figure with a constrained layout."""
    keys: dict[str, Any] = {}
    for ax in figure.get_axes():
        handles, labels = ax.get_legend_handles_labels()
        keys.update(zip(labels, handles, strict=True))
    position: dict[str, Any] = {"loc": "outside upper center", "ncols": _MOST_COLUMNS}
    figure.legend(keys.values(), keys.keys(), fontsize=_FONT_SIZES[0], **position, **_LEGEND_STYLE)
