"""The picture of a confidence region for two parameters."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.results.plots.legends import legend_on_top
from jaxgmm.results.plots.style import BLUE, RED, UNDECIDED, labelled_axes, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_PVALUE = 1e-300  # keeps the logarithm finite where a p-value underflows
_ABOVE_ALL = 1  # no logarithm of a p-value is this high
_NEXT_TO_KNOWN = 1e-6  # of the way from a point with a p-value to one without
_REGION_OPACITY = 0.25  # the ellipse shows through it
_ELLIPSE_POINTS = 200  # enough that no corners show


def draw_region(
    ax: "Axes | None",
    pvalues: pd.DataFrame,
    level: float,
    estimate: Array,
    cov: Array,
    critical: float,
) -> "Axes":
    """Draw the pairs that are not rejected, with the estimate and its Wald ellipse.

    `pvalues` is a grid of the first parameter by the second. `estimate` is (2,), `cov` is (2, 2),
    and `critical` is the Wald statistic on the ellipse.
    """
    ax = labelled_axes(ax, pvalues.index.name, pvalues.columns.name)
    _shade_undecided(ax, pvalues)
    _shade_region(ax, pvalues, level)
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


def _shade_undecided(ax: "Axes", pvalues: pd.DataFrame) -> None:
    """Every cell of the grid with a corner that has no p-value, as no contour enters those."""
    is_unknown = pvalues.isna().to_numpy().T.astype(float)
    if is_unknown.any():
        heights = [_NEXT_TO_KNOWN, 1]
        colors = [UNDECIDED["facecolor"]]
        ax.contourf(pvalues.index, pvalues.columns, is_unknown, heights, colors=colors)
        ax.fill([], [], label="Undecided", **UNDECIDED)


def _shade_region(ax: "Axes", pvalues: pd.DataFrame, level: float) -> None:
    x = pvalues.index.to_numpy()
    y = pvalues.columns.to_numpy()
    # Contours are interpolated linearly, and the logarithm is far nearer linear than the p-value.
    height = np.log(np.maximum(pvalues.to_numpy().T, _LEAST_PVALUE))
    edge = np.log(1 - level)
    any_accepted = (height >= edge).any()
    any_rejected = (height < edge).any()

    if any_accepted:
        ax.contourf(x, y, height, [edge, _ABOVE_ALL], colors=[BLUE], alpha=_REGION_OPACITY)
    if any_accepted and any_rejected:
        ax.contour(x, y, height, [edge], colors=[BLUE], linestyles="solid")

    label = f"{percent(level)} Anderson-Rubin region"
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
