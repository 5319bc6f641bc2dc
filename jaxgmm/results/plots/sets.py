"""The pictures of a confidence set for one parameter, and of a region for two.

A set is drawn as bars under the curve of its statistic, and a region as a contour of its p-values.
Each has its Wald counterpart beside it. Values that the test left undecided are shaded grey.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.core.solvers.roots import Intervals
from jaxgmm.results.plots.style import (
    BLUE,
    INK,
    RED,
    UNDECIDED_FILL,
    clip_between,
    labelled_axes,
    legend_on_top,
)
from jaxgmm.results.summary import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The statistic can soar far from the set, so the view is cut off where it stops being of interest.
_LEAST_VIEW = 1.2  # critical values, so that the critical line is always in view
_MOST_VIEW = 3  # critical values, so that the crossings are not squashed
_VIEW_OF_MINIMUM = 2  # times the lowest statistic, so that an empty set's curve still shows
_HEADROOM = 1.1  # keeps the curve clear of the legend

# Heights as shares of the top of the view. The bars lie below zero, out of the curve's way.
_SET_HEIGHT = -0.05
_WALD_HEIGHT = -0.11
_BOTTOM = -0.16
# With no curve, they take the middle.
_LONE_SET_HEIGHT = 0.6
_LONE_WALD_HEIGHT = 0.4

_BAR_WIDTH = 4  # points
_SHADE_OPACITY = 0.1  # faint, since the curve runs through it

_LEAST_PVALUE = 1e-300  # keeps the logarithm finite where a p-value underflows
_ABOVE_ALL = 1  # no logarithm of a p-value is this high
_NEXT_TO_KNOWN = 1e-6  # of the way from a point with a p-value to one without
_REGION_OPACITY = 0.25  # the ellipse shows through it
_ELLIPSE_POINTS = 200  # enough that no corners show


# One parameter


class SetPicture(NamedTuple):
    """What the plot of a set needs from the model."""

    x: np.ndarray  # (points,) values of the parameter, rising from one edge of the view
    statistic: Array | None  # (points,) at those values, or None if the set has no curve
    critical: np.ndarray | float  # at each of those values, if it moves
    estimate: float
    reach: float  # the Wald interval's half-width, or NaN if there is none


def draw_set(
    ax: "Axes | None",
    picture: SetPicture,
    intervals: Intervals,
    undecided: Intervals,
    name: str,
    method: str,
    level: float,
) -> "Axes":
    """Draw the statistic and its critical value, above bars for the set and the Wald interval."""
    shows_pvalue = method.endswith(("CLR", " t"))
    curve_name = "p-value, as a χ² statistic" if shows_pvalue else "statistic"
    ax = labelled_axes(ax, name, f"{method[0].upper()}{method[1:]} {curve_name}")
    if picture.statistic is None:
        ax.set(yticks=[], ylabel="")
        ax.spines["left"].set_visible(False)
        top, set_height, wald_height = 1.0, _LONE_SET_HEIGHT, _LONE_WALD_HEIGHT
    else:
        curve = np.where(np.isfinite(picture.statistic), picture.statistic, np.nan)
        (profile,) = ax.plot(picture.x, curve, color=INK, label="Profile")
        style: dict[str, Any] = {"color": INK, "linestyle": ":", "linewidth": 1}
        if isinstance(picture.critical, np.ndarray):
            ax.plot(picture.x, picture.critical, label="Critical value", **style)
        else:
            ax.axhline(picture.critical, label="Critical value", **style)
        top = _top_of_view(curve, float(np.nanmax(picture.critical, initial=0)))
        clip_between(profile, _BOTTOM * top, top)
        set_height, wald_height = _SET_HEIGHT * top, _WALD_HEIGHT * top

    label = f"{percent(level)} set"
    if not intervals and not undecided:
        label += " (empty)"
    ax.plot([], [], color=BLUE, linewidth=_BAR_WIDTH, label=label)  # one key for all the pieces
    for low, high in intervals:
        _draw_piece(ax, picture, low, high, set_height)
    for low, high in np.clip(undecided, picture.x[0], picture.x[-1]):
        ax.axvspan(low, high, **UNDECIDED_FILL)
    if undecided:
        ax.fill([], [], label="Undecided", **UNDECIDED_FILL)
    if np.isfinite(picture.reach):
        ends = [picture.estimate - picture.reach, picture.estimate + picture.reach]
        ax.plot(ends, [wald_height] * 2, "|-", color=RED, label=f"{percent(level)} Wald interval")
        ax.plot(picture.estimate, wald_height, "o", color=RED, markersize=4)

    ax.set_xlim(picture.x[0], picture.x[-1])
    ax.set_ylim(_BOTTOM * top, top)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    legend_on_top(ax)
    return ax


def _top_of_view(curve: np.ndarray, critical: float) -> float:
    """Choose the upper limit of the vertical axis, for a curve that may have NaNs."""
    highest = np.nanmax(curve, initial=0)
    lowest = np.nanmin(curve, initial=np.inf)
    cutoff = max(_MOST_VIEW * critical, _VIEW_OF_MINIMUM * lowest)
    highest_shown = min(highest, cutoff)
    return _HEADROOM * max(_LEAST_VIEW * critical, highest_shown)


def _draw_piece(ax: "Axes", picture: SetPicture, low: float, high: float, height: float) -> None:
    """Draw one interval as a bar, with a tick at a finite end and an arrow at an infinite one."""
    left = max(low, picture.x[0])
    right = min(high, picture.x[-1])
    if picture.statistic is not None:
        ax.axvspan(left, right, color=BLUE, alpha=_SHADE_OPACITY, linewidth=0)
    ax.plot(
        [left, right], [height, height], color=BLUE, linewidth=_BAR_WIDTH, solid_capstyle="butt"
    )
    left_marker = "<" if np.isinf(low) else "|"
    right_marker = ">" if np.isinf(high) else "|"
    ax.plot(left, height, left_marker, color=BLUE, markersize=9, clip_on=False)
    ax.plot(right, height, right_marker, color=BLUE, markersize=9, clip_on=False)


# Two parameters


def draw_region(
    ax: "Axes | None",
    pvalues: pd.DataFrame,
    mesh: tuple[Array, Array],
    level: float,
    method: str,
    estimate: Array,
    cov: Array,
    critical: float,
) -> "Axes":
    """Draw the pairs that are not rejected, with the estimate and its Wald ellipse.

    `pvalues` is a grid of the first parameter by the second. `mesh` has the pairs and p-values
    that draw the border. `estimate` is (2,), `cov` is (2, 2), and `critical` is
    the Wald statistic on the ellipse.
    """
    ax = labelled_axes(ax, pvalues.index.name, pvalues.columns.name)
    is_unknown = pvalues.isna().to_numpy().T.astype(float)
    if is_unknown.any():  # shade each cell with a corner that has no p-value: no contour enters it
        colors = [UNDECIDED_FILL["facecolor"]]
        ax.contourf(pvalues.index, pvalues.columns, is_unknown, [_NEXT_TO_KNOWN, 1], colors=colors)
        ax.fill([], [], label="Undecided", **UNDECIDED_FILL)
    _shade_region(ax, *mesh, level, method)
    if np.isfinite(cov).all():
        x, y = _ellipse(estimate, cov, critical)
        ax.plot(x, y, "--", color=RED, label="Wald ellipse")
    ax.plot(estimate[0], estimate[1], "o", color=RED, markersize=4, label="CUE")
    ax.set_xlim(pvalues.index[0], pvalues.index[-1])
    ax.set_ylim(pvalues.columns[0], pvalues.columns[-1])
    # The room for the legend was not tested, so the axis ends below it.
    low, high = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    ax.spines["left"].set_bounds(low, high)
    ax.update_datalim([(pvalues.index[0], high)])
    legend_on_top(ax)
    return ax


def _shade_region(ax: "Axes", pairs: Array, pvalues: Array, level: float, method: str) -> None:
    x, y = pairs.T
    # Contours are interpolated linearly, and the logarithm is far nearer linear than the p-value.
    height = np.log(np.maximum(pvalues.T, _LEAST_PVALUE))
    edge = np.log(1 - level)
    any_accepted = (height >= edge).any()
    any_rejected = (height < edge).any()

    if any_accepted:
        ax.contourf(x, y, height, [edge, _ABOVE_ALL], colors=[BLUE], alpha=_REGION_OPACITY)
    if any_accepted and any_rejected:
        ax.contour(x, y, height, [edge], colors=[BLUE], linestyles="solid")

    label = f"{percent(level)} {method} region"
    if not any_accepted and not np.isnan(height).any():
        label += " (empty)"
    ax.fill([], [], color=BLUE, alpha=_REGION_OPACITY, label=label)  # contours have no key


def _ellipse(centre: Array, cov: Array, critical: float) -> Array:
    """Trace the points (2, points) at which the Wald statistic equals `critical`."""
    variances, directions = np.linalg.eigh(cov)
    radii = np.sqrt(critical * np.maximum(variances, 0))
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS)
    circle = np.array([np.cos(angles), np.sin(angles)])
    return centre[:, None] + directions @ (radii[:, None] * circle)
