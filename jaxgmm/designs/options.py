"""What every replication takes."""

from pathlib import Path
from typing import Any, NamedTuple

from jaxgmm.results.simulation import Simulation
from jaxgmm.simulation.runner import monte_carlo


class Options(NamedTuple):
    reps: int
    seed: int
    out: Path
    checkpoint: Path | None

    def run(self, trial: Any, grid: dict[str, Any], reps: int | None = None) -> Simulation:
        folder = None if self.checkpoint is None else self.checkpoint / trial.__name__
        return monte_carlo(trial, reps or self.reps, seed=self.seed, grid=grid, checkpoint=folder)

    def save(self, figure: Any, name: str) -> None:
        self.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / name, dpi=110)
        print(f"Saved {self.out / name}")


def panels(rows: int, columns: int, **shared: Any) -> tuple[Any, Any]:
    """A figure that needs no display, and its axes."""
    from matplotlib.figure import Figure

    figure = Figure(
        figsize=(3.4 * columns if columns > 1 else 6.6, 2.7 * rows + 0.8), layout="constrained"
    )
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)
