"""Legends that stay inside their Axes, above the data, however small the Axes are."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 4
_FONT_SIZES = ("small", "x-small", "xx-small")
# Shares of the Axes. They leave room for a layout that later shrinks those.
_WIDEST = 0.92
_TALLEST = 0.3
_SLACK = 1.3  # times the legend's height, that is kept clear
_MOST_CLEARED = 0.5
_STYLE: dict[str, Any] = {
    "frameon": False,
    "borderaxespad": 0.4,
    "borderpad": 0.2,
    "labelspacing": 0.3,
    "columnspacing": 1.0,
    "handlelength": 1.4,
    "handletextpad": 0.5,
}


def legend_on_top(ax: "Axes") -> None:
    """Raise the top of the view to make room. Outside, it would meet titles and other Axes."""
    share = min(_SLACK * _fitted_legend(ax), _MOST_CLEARED)
    bottom, top = ax.get_ylim()
    if bottom < top and ax.get_yscale() == "linear":
        highest = min(ax.dataLim.y1, top)  # so Axes that share their view do not add up their room
        ax.set_ylim(bottom, max(top, bottom + (highest - bottom) / (1 - share)), auto=None)


def legend_of_grid(figure: "Figure") -> None:
    """One for all the Axes of a figure with a constrained layout."""
    keys: dict[str, Any] = {}
    for ax in figure.get_axes():
        handles, labels = ax.get_legend_handles_labels()
        keys.update(zip(labels, handles, strict=True))
    place: dict[str, Any] = {"loc": "outside upper center", "ncols": _MOST_COLUMNS}
    figure.legend(keys.values(), keys.keys(), fontsize=_FONT_SIZES[0], **place, **_STYLE)


def _fitted_legend(ax: "Axes") -> float:
    """Give the Axes the largest one that fits. Return its share of their height, with its pad."""
    room = ax.get_window_extent()
    for size in _FONT_SIZES:
        for columns in range(_MOST_COLUMNS, 0, -1):
            legend = ax.legend(loc="upper left", ncols=columns, fontsize=size, **_STYLE)
            extent = legend.get_window_extent()
            if extent.width <= _WIDEST * room.width:
                break
        if extent.width <= _WIDEST * room.width and extent.height <= _TALLEST * room.height:
            break
    return (room.y1 - extent.y0) / room.height
