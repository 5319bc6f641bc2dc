"""The options that every study takes."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxgmm.core.backend import Array
from jaxgmm.results.simulation import Simulation
from jaxgmm.simulation.runner import monte_carlo

Grid = dict[str, list[Any]]  # the values to cross, for each argument of a trial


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
