"""Pictures of sets and regions, and the style that all plots share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with colour blindness can tell apart
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
INK = "#222222"


class Profile(NamedTuple):
    x: Array
    statistic: Array
    critical: float
    estimate: float
    reach: float  # of the Wald interval


def literal(text: Any) -> str:
    """A label that matplotlib neither reads as mathematics nor hides from a legend."""
    text = str(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def axes(ax: "Axes | None", x: Any, y: Any) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.6, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=literal(x), ylabel=literal(y))
    return ax


def legend(ax: "Axes", columns: int = 3) -> None:
    """Above the axes, where it covers nothing."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
    )


def draw_set(
    ax: "Axes | None",
    profile: Profile,
    intervals: Sequence[tuple[float, float]],
    name: str,
    method: str,
    level: float,
) -> "Axes":
    x, statistic, critical, estimate, reach = profile
    ax = axes(
        ax,
        name,
        "CLR p-value, as a χ² statistic"
        if "CLR" in method
        else f"{method[0].upper()}{method[1:]} statistic",
    )
    top, percent = 1.0, f"{100 * level:g}%"
    if statistic is None:
        ax.set(yticks=[], ylabel="")
        ax.spines["left"].set_visible(False)
    else:
        shown = np.where(np.isfinite(statistic), statistic, np.nan)
        top = 1.1 * max(
            critical * 1.2,
            min(
                np.nanmax(shown, initial=0), max(3 * critical, 2 * np.nanmin(shown, initial=np.inf))
            ),
        )
        ax.plot(x, shown, color=INK, label="Profile")
        ax.axhline(critical, color=INK, linestyle=":", linewidth=1, label="Critical value")
    height = -0.05 * top if statistic is not None else 0.6
    ax.plot(
        [], [], color=COLORS[0], linewidth=4, label=f"{percent} set" + " (empty)" * (not intervals)
    )
    for low, high in intervals:
        a, b = max(low, x[0]), min(high, x[-1])
        if statistic is not None:
            ax.axvspan(a, b, color=COLORS[0], alpha=0.1, linewidth=0)
        ax.plot([a, b], [height] * 2, color=COLORS[0], linewidth=4, solid_capstyle="butt")
        for end, shown_end, arrow in ((low, a, "<"), (high, b, ">")):
            ax.plot(
                shown_end,
                height,
                arrow if np.isinf(end) else "|",
                color=COLORS[0],
                markersize=9,
                clip_on=False,
            )
    if np.isfinite(reach):
        height = -0.11 * top if statistic is not None else 0.4
        ax.plot(
            [estimate - reach, estimate + reach],
            [height] * 2,
            "|-",
            color=COLORS[1],
            label=f"{percent} Wald interval",
        )
        ax.plot(estimate, height, "o", color=COLORS[1], markersize=4)
    ax.set(xlim=(x[0], x[-1]), ylim=(-0.16 * top, top))
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    legend(ax, 4)
    return ax


def draw_region(
    ax: "Axes | None",
    pvalues: pd.DataFrame,
    level: float,
    estimate: Array,
    cov: Array,
    critical: float,
) -> "Axes":
    ax = axes(ax, pvalues.index.name, pvalues.columns.name)
    a, b = pvalues.index.to_numpy(), pvalues.columns.to_numpy()
    # Contours are interpolated linearly, and the logarithm is far nearer linear than the p-value.
    height, edge = np.log(np.maximum(pvalues.to_numpy().T, 1e-300)), np.log(1 - level)
    if (height >= edge).any():
        ax.contourf(a, b, height, [edge, 1], colors=[COLORS[0]], alpha=0.25)
        if (height < edge).any():
            ax.contour(a, b, height, [edge], colors=[COLORS[0]], linestyles="solid")
    empty = " (empty)" * (not (height >= edge).any())
    ax.fill(
        [], [], color=COLORS[0], alpha=0.25, label=f"{100 * level:g}% Anderson-Rubin region{empty}"
    )
    if np.isfinite(cov).all():
        values, vectors = np.linalg.eigh(cov)
        angles = np.linspace(0, 2 * np.pi, 200)
        circle = np.sqrt(critical * np.maximum(values, 0))[:, None] * [
            np.cos(angles),
            np.sin(angles),
        ]
        ax.plot(
            *(estimate[:, None] + vectors @ circle), "--", color=COLORS[1], label="Wald ellipse"
        )
    ax.plot(*estimate, "o", color=COLORS[1], markersize=4, label="CUE")
    ax.set(xlim=(a[0], a[-1]), ylim=(b[0], b[-1]))
    legend(ax)
    return ax
