"""Pictures of effects over time: impulse responses, and an experiment's effects by lag."""

from collections.abc import Iterator, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.results.plots import COLORS, INK, axes, legend, literal
from jaxgmm.results.sets import Intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _terms(
    table: pd.DataFrame, spread: float
) -> Iterator[tuple[Any, pd.DataFrame, Array, float, str]]:
    """Each term with its rows, their horizons or lags, a sideways offset and a colour."""
    names = [None] if table.index.nlevels == 1 else list(table.index.get_level_values(0).unique())
    offsets = (np.arange(len(names)) - (len(names) - 1) / 2) * spread / len(names)
    for name, offset, color in zip(names, offsets, cycle(COLORS), strict=False):
        rows = table if name is None else table[table.index.get_level_values(0) == name]
        yield name, rows, rows.index.get_level_values(-1).to_numpy(), offset, color


def _frame(ax: "Axes | None", x: str, y: str) -> "Axes":
    from matplotlib.ticker import MaxNLocator

    ax = axes(ax, x, y)
    ax.axhline(0, color=INK, linewidth=0.6)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def _unadjusted(rows: pd.DataFrame) -> tuple[Array, str]:
    """The half-width of the intervals before adjustment, and their label."""
    reach = ((rows["upper"] - rows["estimate"]) / rows["ratio"]).fillna(0).to_numpy()
    return (
        reach,
        f"Unadjusted (ratio of errors {rows['ratio'].min():.2f} to {rows['ratio'].max():.2f})",
    )


def draw_response(
    ax: "Axes | None",
    table: pd.DataFrame,
    sets: Mapping[Any, Intervals] | None,
    label: str,
    level: float,
) -> "Axes":
    ax, percent = _frame(ax, "Horizon", label), f"{100 * level:g}%"
    for name, rows, x, _, color in _terms(table, 0):
        ax.plot(
            x,
            rows["estimate"],
            color=color,
            linewidth=2,
            marker="o" * (len(x) == 1),
            label="Estimate" if name is None else literal(name),
            zorder=3,
        )
        ax.fill_between(x, rows["lower"], rows["upper"], color=color, alpha=0.18, linewidth=0)
        if "ratio" in rows:
            reach, text = _unadjusted(rows)
            ax.plot(x, rows["estimate"] + reach, ":", color=color, label=text)
            ax.plot(x, rows["estimate"] - reach, ":", color=color)
    shade = COLORS[0] if table.index.nlevels == 1 else INK
    ax.fill(
        [],
        [],
        color=shade,
        alpha=0.18,
        linewidth=0,
        label=f"{percent} {'adjusted' if 'ratio' in table else 'Wald'} band",
    )
    if sets is not None:
        _draw_sets(ax, table, sets, percent)
    ax.margins(x=0.02)
    legend(ax)
    return ax


def _draw_sets(
    ax: "Axes", table: pd.DataFrame, sets: Mapping[Any, Intervals], percent: str
) -> None:
    """A bar for each piece. An arrow marks an endless piece, hollow if it only ends out of view."""
    low, high = ax.get_ylim()
    ends = np.array([end for pieces in sets.values() for piece in pieces for end in piece])
    near = ends[(ends > low - (high - low)) & (ends < high + (high - low))]
    low, high = near.min(initial=low), near.max(initial=high)
    low, high = low - 0.08 * (high - low), high + 0.08 * (high - low)
    keys: dict[str, dict[str, Any]] = {
        f"{percent} Anderson-Rubin set": {"marker": "|", "markersize": 10}
    }
    for name, rows, x, offset, color in _terms(table, 0.5):
        color = COLORS[1] if name is None else color
        for key, at in zip(rows.index, x + offset, strict=True):
            if not sets[key]:
                keys["Empty set"] = {"marker": "x"}
                ax.plot(at, rows["estimate"][key], "x", color=color, zorder=4)
            for piece in sets[key]:
                ax.plot([at, at], np.clip(piece, low, high), color=color, linewidth=1.1, zorder=2)
                for end in piece:
                    if low <= end <= high:
                        ax.plot(at, end, "_", color=color, markersize=5)
                        continue
                    face = color if np.isinf(end) else "white"
                    keys["Unbounded" if np.isinf(end) else "Ends out of view"] = {"marker": "^"} | (
                        {} if np.isinf(end) else {"markerfacecolor": face}
                    )
                    if (
                        np.isinf(end)
                        or not np.isinf(piece).any()
                        or (low <= piece[1] and piece[0] <= high)
                    ):
                        ax.plot(
                            at,
                            np.clip(end, low, high),
                            "^" if end > high else "v",
                            color=color,
                            markerfacecolor=face,
                            markersize=5,
                            clip_on=False,
                            zorder=4,
                        )
    for text, style in keys.items():
        ax.plot(
            [],
            [],
            linestyle="",
            color=COLORS[1] if table.index.nlevels == 1 else INK,
            label=text,
            **style,
        )
    ax.set_ylim(low, high)


def draw_lags(ax: "Axes | None", table: pd.DataFrame, label: str, level: float) -> "Axes":
    ax = _frame(ax, "Periods since the treatment", label)
    for name, rows, x, offset, color in _terms(table, 0.5):
        if "ratio" in rows:
            reach, text = _unadjusted(rows)
            ax.errorbar(
                x + offset,
                rows["estimate"],
                reach,
                fmt="none",
                color=color,
                alpha=0.3,
                linewidth=5,
                label=text,
            )
        text = f"{'Estimate' if name is None else literal(name)}, with {100 * level:g}% interval"
        ax.errorbar(
            x + offset,
            rows["estimate"],
            rows["upper"] - rows["estimate"],
            fmt="o",
            color=color,
            capsize=3,
            label=text,
        )
    legend(ax, 2)
    return ax
