"""The coverage of six kinds of interval, as in Figure C.2 of Almuzara and Sancibrián (2024)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxgmm.designs.panels import EXPOSURES
from jaxgmm.models.projections.panel_inference import INFERENCE
from jaxgmm.replications.figures import mark_nominal_rate, save_figure, tiled_figure
from jaxgmm.replications.options import Grid, StudyOptions
from jaxgmm.replications.panel_trial import panel_coverage
from jaxgmm.results.plots.style import COLORS, labelled_axes
from jaxgmm.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEVEL = 0.9  # of the intervals that `panel_coverage` checks
R2 = [0.99, 0.66, 0.33]
CELLS = pd.MultiIndex.from_product([EXPOSURES, R2], names=["exposure", "R2"])

# The first method is the one that the paper recommends, so its line is thickest and on top.
_FIRST_LINE_WIDTH = 2.2
_OTHER_LINE_WIDTH = 1.1
_TOP_LAYER = 9


def run(options: StudyOptions, kinds: Sequence[str], units: int, periods: int) -> None:
    """Print a table and save a figure for each kind of design."""
    for kind in kinds:
        _run_design(options, kind, units, periods)


def _run_design(options: StudyOptions, kind: str, units: int, periods: int) -> None:
    grid: Grid = {
        "exposure": list(EXPOSURES),
        "r2": R2,
        "kind": [kind],
        "units": [units],
        "periods": [periods],
    }
    rates = options.simulate(panel_coverage, grid).summary()
    coverage = rates["mean"].to_numpy().reshape(len(CELLS), len(INFERENCE), -1)

    title = f"Coverage of {LEVEL:.0%} intervals, averaged over horizons: the {kind} design"
    facts = [
        ("Panel", f"{units:,} units, {periods} periods"),
        ("Replications", f"{options.reps:,} a cell"),
        ("Failed", f"{rates['failed'].max()} at most in a cell"),
    ]
    print(Summary(title, facts, _coverage_table(coverage)), end="\n\n")

    figure = _coverage_figure(coverage)
    figure.suptitle(
        f"Coverage of {LEVEL:.0%} intervals: {kind} design, N = {units:,}, T = {periods}, "
        f"{options.reps:,} replications"
    )
    save_figure(figure, options.out / f"panel-{kind}.png")


def _coverage_table(coverage: np.ndarray) -> pd.DataFrame:
    """Average the coverage (cells, methods, horizons) over horizons."""
    averages = pd.DataFrame(coverage.mean(axis=-1), CELLS, list(INFERENCE))
    return averages.map("{:.3f}".format)


def _coverage_figure(coverage: np.ndarray) -> "Figure":
    """Draw the coverage (cells, methods, horizons), with a plot for each cell."""
    figure, tiles = tiled_figure(rows=len(EXPOSURES), columns=len(R2))
    for ax, (exposure, r2), own_coverage in zip(tiles.flat, CELLS, coverage, strict=True):
        _draw_cell(ax, own_coverage, f"Exposure: {exposure}; R² = {r2}")
    handles, labels = tiles[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(INFERENCE), frameon=False)
    return figure


def _draw_cell(ax: "Axes", coverage: np.ndarray, title: str) -> None:
    """Draw one cell's coverage (methods, horizons), with a line for each method."""
    labelled_axes(ax, "Horizon", "Coverage")
    ax.set_title(title, fontsize="medium")
    for rank, method in enumerate(INFERENCE):
        ax.plot(
            coverage[rank],
            color=COLORS[rank],
            linewidth=_FIRST_LINE_WIDTH if rank == 0 else _OTHER_LINE_WIDTH,
            label=method,
            zorder=_TOP_LAYER - rank,
        )
    mark_nominal_rate(ax, LEVEL)
    ax.set_ylim(0, 1)
    ax.label_outer()
