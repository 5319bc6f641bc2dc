"""Taking up a checkpoint's batches, once the trial has shown that it still gives the same draws."""

import functools
import os
from typing import Any

from jaxgmm.simulation.batches import Job
from jaxgmm.simulation.cells import Cell
from jaxgmm.simulation.checkpoint import Checkpoint, StoredBatch
from jaxgmm.simulation.generator import MOST_REPLICATIONS
from jaxgmm.simulation.grid import cells_of
from jaxgmm.simulation.outputs import Collector
from jaxgmm.simulation.planning import Plan
from jaxgmm.simulation.repeating import CHECKED, differing_output
from jaxgmm.simulation.tracing import Trial


def resume(path: str | os.PathLike[str], job: Job, plan: Plan, collector: Collector) -> Checkpoint:
    """Hand a folder's batches to the collector, and return it as a checkpoint to write to."""
    checkpoint = Checkpoint(path, _trial_name(job.trial), job.seed, plan.schemas[0])
    _verify_unrelated_cell(checkpoint, job, plan.cells)
    for place in plan.order:
        cell = plan.cells[place]
        batches = checkpoint.read(cell, collector.reps, plan.schemas[place])
        if batches:
            _verify(checkpoint, job, cell, batches[0], plan.batch_sizes[place])
        for batch in batches:
            collector.add(place, batch.start, batch.outputs)
    checkpoint.claim()
    return checkpoint


def _trial_name(trial: Trial) -> str:
    """Name a trial without its module, which is __main__ in a script and another on import."""
    while isinstance(trial, functools.partial):
        trial = trial.func
    return str(getattr(trial, "__name__", type(trial).__name__))


def _verify_unrelated_cell(checkpoint: Checkpoint, job: Job, cells: list[Cell]) -> None:
    """If all of this run's cells are new they test nothing, so verify a stored one instead."""
    values = checkpoint.unrelated_values(cells)
    if values is None:
        return
    own_names = sorted(cells[0].values)
    if set(values) != set(own_names):
        raise checkpoint.refusal(
            f"its grid has the names {sorted(values)}, and this run's has {own_names}"
        )
    cell = _rebuilt_cell(values, like=cells[0])
    if cell is None:
        return
    batches = checkpoint.read(cell, MOST_REPLICATIONS, job.program(cell).schema)
    if batches:
        _verify(checkpoint, job, cell, batches[0], batch_size=CHECKED)


def _rebuilt_cell(values: dict[str, Any], like: Cell) -> Cell | None:
    """Make a cell of stored values, or return None if JSON cannot have kept values of this kind."""
    if not all(isinstance(value, int | float | str | None) for value in like.values.values()):
        return None
    grid = {name: [values[name]] for name in like.values}
    for name in like.traced:
        grid[name] = [float(values[name])]  # a whole float is stored as an integer
    return cells_of(grid, static=list(like.static))[0]


def _verify(
    checkpoint: Checkpoint, job: Job, cell: Cell, stored: StoredBatch, batch_size: int
) -> None:
    """Compute the start of a stored batch again, and refuse the checkpoint if it differs."""
    name = differing_output(job, cell, stored.start, stored.outputs, batch_size)
    if name is not None:
        raise checkpoint.refusal(
            f"the trial has changed, and no longer gives the stored {name!r} in the cell "
            f"{cell.text}"
        )
