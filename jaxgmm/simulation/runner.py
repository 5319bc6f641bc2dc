"""`monte_carlo`."""

import functools
import math
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.threads import cpu_threads
from jaxgmm.core.checks import whole_number
from jaxgmm.core.errors import InputError, warn
from jaxgmm.results.simulation import Simulation, simulation
from jaxgmm.simulation.batches import (
    Job,
    Outputs,
    Schema,
    generator_settings,
    program_for,
    run_batch,
)
from jaxgmm.simulation.cells import Cell, cells_of
from jaxgmm.simulation.checkpoint import Checkpoint
from jaxgmm.simulation.executors import Batch, as_executor, execute

_MOST_BYTES = 2**36
_CHECKED, _CHECKED_DISCRETE = 8, 512  # replications recomputed in each stored cell


def monte_carlo(
    trial: Callable[..., Mapping[str, Array]],
    reps: int,
    *,
    seed: int = 0,
    grid: Mapping[str, Sequence[Any]] | None = None,
    static: Sequence[str] = (),
    batch_size: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run `trial(key, **cell)`, a JAX function that returns a dict of arrays, `reps` times a cell.

    `grid` is a dict of lists, crossed. Its floats are traced and share one compile, unless named in
    `static`. A replication's key depends only on `seed`, its cell's values and its number.
    `executor` is a concurrent.futures executor or a Dask client. `checkpoint` is a folder that
    keeps each finished batch. By default a progress bar appears on a terminal or notebook after 2
    seconds.
    """
    if not callable(trial):
        raise InputError("trial must be a function of a key and the grid's values.")
    reps, cells = whole_number("reps", reps, 1, 2**32 - 1), cells_of(grid, static)
    job = Job(trial, uuid.uuid4().hex, whole_number("seed", seed, 0, 2**63 - 1))
    size = None if batch_size is None else min(whole_number("batch_size", batch_size, 1), reps)
    executor = as_executor(executor)
    # Cells that share a compile run together, whatever the order of the grid.
    order = sorted(range(len(cells)), key=lambda place: cells[place].program)
    schemas, sizes = _plan(job, cells, order, reps, size, executor is not None)
    results = [
        {name: np.zeros((reps, *shape), dtype) for name, (dtype, shape) in schema.items()}
        for schema in schemas
    ]
    done = np.zeros((len(cells), reps), bool)

    def keep(place: int, start: int, outputs: Outputs) -> None:
        for name, part in outputs.items():
            results[place][name][start : start + len(part)] = part[: reps - start]
        done[place, start : start + len(part)] = True

    store = (
        None if checkpoint is None else Checkpoint(checkpoint, _name(trial), job.seed, schemas[0])
    )
    if store is not None:
        _check_unrelated(store, job, cells)
        for place in order:
            stored = store.read(cells[place], reps, schemas[place])
            for start, outputs in stored[:1]:
                _verify(store, job, cells[place], start, outputs, sizes[place])
            for start, outputs in stored:
                keep(place, start, outputs)
        store.claim()

    with _progress(progress, done.size, int(done.sum())) as bar:

        def finished(batch: Batch, outputs: Outputs) -> None:
            if store is not None:
                store.write(batch.cell, batch.start, batch.stop, outputs)
            keep(batch.place, batch.start, outputs)
            bar.update(batch.stop - batch.start)

        batches = (
            batch
            for place in order
            for batch in _missing(place, cells[place], done[place], sizes[place])
        )
        execute(job, batches, executor, finished)
    return simulation([cell.values for cell in cells], results, reps)


def _plan(
    job: Job, cells: list[Cell], order: list[int], reps: int, size: int | None, shared: bool
) -> tuple[list[Schema], list[int]]:
    """Each cell's outputs and batch size."""
    found: dict[int, tuple[Schema, int]] = {}
    share = max(reps * len(cells) // (64 if shared else 4 * cpu_threads()), 256)
    with generator_settings():
        for place in order:
            program = program_for(job, cells[place])
            # About a second's work at most, so that little is lost to an interruption.
            most = min(max(2e8 // program.footprint, jax.local_device_count()), share, 2**16)
            found[place] = program.schema, size or math.ceil(reps / math.ceil(reps / most))
    if not program.is_random:
        warn(
            "The trial ignores its key, so all replications are the same. Draw with jax.random, "
            "not NumPy."
        )
    schemas, sizes = ([found[place][k] for place in range(len(cells))] for k in (0, 1))
    names = [set(found[place][0]) for place in order]
    if any(own != names[0] for own in names):
        raise InputError(
            "The trial returns different names in different cells. Return the same ones in all."
        )
    for name in names[0] & {"rep", *cells[0].values}:
        raise InputError(
            f"The trial's output {name!r} has the name of a column of the grid. Rename it."
        )
    needed = reps * sum(
        8 * int(np.prod(shape)) for schema, _ in found.values() for _, shape in schema.values()
    )
    if needed > _MOST_BYTES:
        raise InputError(
            f"The results would take {needed / 2**30:,.0f} GiB, past the limit of "
            f"{_MOST_BYTES >> 30}. Use fewer replications or outputs."
        )
    return schemas, sizes  # type: ignore[return-value]


def _missing(place: int, cell: Cell, done: np.ndarray, size: int) -> Iterator[Batch]:
    edges = np.flatnonzero(np.diff(done, prepend=True, append=True)).reshape(-1, 2)
    for first, last in edges.tolist():
        for start in range(first, last, size):
            yield Batch(place, cell, start, min(start + size, last), size)


def _name(trial: Any) -> str:
    """Without its module, which is __main__ in a script and something else on import."""
    while isinstance(trial, functools.partial):
        trial = trial.func
    return str(getattr(trial, "__name__", type(trial).__name__))


def _check_unrelated(store: Checkpoint, job: Job, cells: list[Cell]) -> None:
    """New cells alone would test nothing, so one stored cell is recomputed to
    stand for the trial.
    """
    if (values := store.others(cells)) is None:
        return
    if set(values) != set(cells[0].values):
        raise store.refusal(
            f"its grid has the names {sorted(values)}, and this run's has {sorted(cells[0].values)}"
        )
    if all(isinstance(value, int | float | str | None) for value in cells[0].values.values()):
        cell = cells_of(
            {
                name: [float(values[name]) if name in cells[0].traced else values[name]]
                for name in cells[0].values
            },
            cells[0].fixed,
        )[0]
        with generator_settings():
            schema = program_for(job, cell).schema
        for start, outputs in store.read(cell, 2**32, schema)[:1]:
            _verify(store, job, cell, start, outputs, _CHECKED)


def _verify(
    store: Checkpoint, job: Job, cell: Cell, start: int, stored: Outputs, size: int
) -> None:
    """Recompute some replications, and compare them up to the rounding that another machine may
    add.
    """
    # A changed threshold moves few yes-or-no outcomes, so with any of those many more are compared.
    discrete = [
        part
        for name, part in stored.items()
        if part.dtype.kind != "f" and not name.endswith("status")
    ]
    count = min(_CHECKED_DISCRETE if discrete else _CHECKED, size, len(next(iter(stored.values()))))
    for name, fresh in run_batch(job, cell, start, start + count, size).items():
        old = stored[name][:count].astype(float)
        typical = np.median(abs(old[np.isfinite(old)])) if np.isfinite(old).any() else 0.0
        tolerance = 1e-6 if fresh.dtype.itemsize == 8 else 1e-3
        if not np.allclose(
            fresh.astype(float),
            old,
            rtol=tolerance,
            atol=tolerance * typical + 1e-12,
            equal_nan=True,
        ):
            raise store.refusal(
                f"the trial has changed, and no longer gives the stored {name!r} in the cell "
                f"{cell.text}"
            )


def _progress(show: bool | None, total: int, done: int) -> Any:
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        total=total,
        initial=done,
        unit="rep",
        unit_scale=True,
        delay=2 if show is None else 0,
        disable=not (watched if show is None else show),
    )
