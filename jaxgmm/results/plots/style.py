"""The colours and axes that all plots share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with colour blindness can tell apart
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
COLORS = (BLUE, RED, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#555555")
INK = "#222222"  # for what belongs to no one series

WIDTH = 6.6  # inches, about the width of the text on a page
HEIGHT = 4.2
HAIRLINE = 0.6  # points, for a line of reference that should not compete with the data
BAND_OPACITY = 0.18  # light enough that overlapping bands show through each other
# For values that a test neither accepts nor rejects. The edge keeps a narrow range in sight.
UNDECIDED: dict[str, Any] = {"facecolor": "#E6E6E6", "edgecolor": "#999999", "linewidth": HAIRLINE}


def literal(label: object) -> str:
    """Write a label so that matplotlib neither reads it as mathematics nor hides it."""
    text = str(label).replace("$", r"\$")
    if text.startswith("_"):  # a legend leaves out such labels
        return " " + text
    return text


def percent(level: float) -> str:
    """Write a confidence level as in "95%" or "97.5%"."""
    return f"{100 * level:g}%"


def labelled_axes(ax: "Axes | None", x_label: object, y_label: object) -> "Axes":
    """Style and label the Axes, which are those of a new figure if none are given."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(WIDTH, HEIGHT), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=literal(x_label), ylabel=literal(y_label))
    return ax
