"""What every study shares: its options, and the making and saving of its figures.

The figures are made without pyplot, so a study needs no display.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.results.plots.style import HAIRLINE, WIDTH
from jaxgmm.results.simulation import Simulation
from jaxgmm.simulation.runner import monte_carlo

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Grid = dict[str, list[Any]]  # the values to cross, for each argument of a trial

# Sizes are in inches.
_COLUMN_WIDTH = 3.4
_ROW_HEIGHT = 2.7
_TITLE_HEIGHT = 0.8  # room for a title or a legend
_DOTS_PER_INCH = 110  # sharp on a screen, in a small file


class StudyOptions(NamedTuple):
    """How much to simulate, and where the files go."""

    reps: int  # in each cell
    seed: int
    out: Path = Path()  # the folder for figures
    checkpoint: Path | None = None

    def simulate(self, trial: Callable[..., Mapping[str, Array]], grid: Grid) -> Simulation:
        """Run a trial in every cell of a grid."""
        folder = None
        if self.checkpoint is not None:
            # A checkpoint holds one trial, and a study may have several.
            folder = self.checkpoint / trial.__name__
        return monte_carlo(trial, self.reps, seed=self.seed, grid=grid, checkpoint=folder)


# Figures


def single_figure() -> tuple["Figure", "Axes"]:
    """Make a figure with one plot."""
    figure = _blank_figure(WIDTH, rows=1)
    return figure, figure.subplots()


def tiled_figure(rows: int, columns: int) -> tuple["Figure", np.ndarray]:
    """Make a figure and its Axes (rows, columns), which share both scales."""
    figure = _blank_figure(_COLUMN_WIDTH * columns, rows)
    return figure, figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)


def mark_nominal_rate(ax: "Axes", rate: float) -> None:
    """Draw a line at the rate of rejection or coverage that a method promises."""
    ax.axhline(rate, color="grey", linewidth=HAIRLINE)


def save_figure(figure: "Figure", path: Path) -> None:
    """Write the figure, and say where it went."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=_DOTS_PER_INCH)
    print(f"Saved {path}")


def _blank_figure(width: float, rows: int) -> "Figure":
    from matplotlib.figure import Figure

    height = _ROW_HEIGHT * rows + _TITLE_HEIGHT
    return Figure(figsize=(width, height), layout="constrained")
