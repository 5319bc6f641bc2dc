"""Cutting one call of `monte_carlo` into batches.

A `Job` traces the trial once for each kind of cell. `plan_run` chooses each cell's batch size, so
that every worker stays busy and little is lost to an interruption. `differing_output` computes the
start of a batch again, to check one that came from a checkpoint or from another process.
"""

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.runtime import cpu_threads
from jaxgmm.core.checks import BYTES_PER_ENTRY, check_memory
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.tracing.cache import is_on_host, value_key
from jaxgmm.simulation.grid import Cell
from jaxgmm.simulation.trial import (
    Collector,
    Draws,
    Outputs,
    Schema,
    TracedTrial,
    Trial,
    compiled_trial,
    count_replications,
    trace_trial,
)

# A run is cut into enough batches to keep every worker busy until near its end.
_BATCHES_PER_THREAD = 4
_BATCHES_PER_EXECUTOR = 64  # its number of workers is not known
_SMALLEST_BATCH = 256  # replications; a finer cut would cost more in overhead than it gains
# A batch is about a second's work at most, so that little is lost to an interruption.
_BYTES_A_SECOND = 200_000_000  # in the footprints of its replications
_LARGEST_BATCH = 2**16  # replications, however small their footprint

_RESULT_COPIES = 2  # of the results: as they arrive, and as a frame
_BOOKKEEPING = 6  # numbers for each replication, in the frame's index and in a summary's sums

# The replications that are computed again.
RECOMPUTED = 8  # a change shows in nearly every draw of a continuous outcome
_RECOMPUTED_DISCRETE = 512  # a changed threshold moves few yes-or-no outcomes

# Another machine or batch size rounds differently, and a solver magnifies that.
_RERUN_RTOL = 1e-6  # in 64 bits
_NARROW_RERUN_RTOL = 1e-3  # in fewer
_RERUN_ATOL = 1e-12  # for an outcome that would be zero but for rounding


class Batch(NamedTuple):
    """A batch is the replications start to stop - 1 of one cell."""

    position: int  # of the cell, in the grid
    cell: Cell
    start: int
    stop: int
    batch_size: int  # that of a full batch, whose compile a shorter one shares


class Task(NamedTuple):
    """A task is a batch as a worker is sent it, with none of the user's objects."""

    program: int  # its index among the job's programs
    draws: Draws


class Job:
    """A job is what all the batches of one call share. Its traces see the globals of that call."""

    def __init__(self, trial: Trial, seed: int) -> None:
        self.trial = trial
        self.seed = seed
        self.programs: list[TracedTrial] = []
        self._indices: dict[str, int] = {}  # among the programs, by a cell's `compile_key`
        self._arrays: dict[Hashable, Array] = {}  # one copy of each that the programs close over

    def program(self, cell: Cell) -> TracedTrial:
        return self.programs[self._program_index(cell)]

    def task(self, cell: Cell, start: int, stop: int, batch_size: int) -> Task:
        floats = np.array(list(cell.traced.values()), float)
        draws = Draws(self.seed, cell.words, floats, start, stop, batch_size)
        return Task(self._program_index(cell), draws)

    def run(self, task: Task) -> Outputs:
        program = self.programs[task.program]
        return compiled_trial(program).run(program.constants, task.draws)

    def _program_index(self, cell: Cell) -> int:
        kind = cell.compile_key
        if kind not in self._indices:
            program = trace_trial(self.trial, cell.static, tuple(cell.traced))
            constants = [
                self._arrays.setdefault(value_key(array), array) if is_on_host(array) else array
                for array in program.constants
            ]
            self._indices[kind] = len(self.programs)
            self.programs.append(program._replace(constants=constants))
        return self._indices[kind]


class Plan(NamedTuple):
    """A plan has a schema and a batch size for each cell, in the grid's order."""

    cells: list[Cell]
    schemas: list[Schema]
    batch_sizes: list[int]
    order: list[int]  # the positions, in the order in which the cells run

    def batches(self, collector: Collector) -> Iterator[Batch]:
        """Cut the replications that the collector lacks into batches."""
        for position in self.order:
            batch_size = self.batch_sizes[position]
            for first, end in collector.missing(position):
                for start in range(first, end, batch_size):
                    stop = min(start + batch_size, end)
                    yield Batch(position, self.cells[position], start, stop, batch_size)


def plan_run(
    job: Job, cells: list[Cell], reps: int, batch_size: int | None, has_executor: bool
) -> Plan:
    """Trace the trial for each cell, and refuse a run whose results could not be collected."""
    # Cells that share a compile run together, whatever the order of the grid.
    order = sorted(range(len(cells)), key=lambda position: cells[position].compile_key)
    fewest_batches = _BATCHES_PER_EXECUTOR if has_executor else _BATCHES_PER_THREAD * cpu_threads()
    share = max(reps * len(cells) // fewest_batches, _SMALLEST_BATCH)

    schemas = {}
    batch_sizes = {}
    constant = 0  # cells
    for position in order:
        compiled = compiled_trial(job.program(cells[position]))
        check_memory(
            compiled.footprint / BYTES_PER_ENTRY, "One replication", "Make its arrays smaller."
        )
        schemas[position] = compiled.schema
        constant += not compiled.is_random
        in_a_second = max(_BYTES_A_SECOND // compiled.footprint, jax.local_device_count())
        even_batches = math.ceil(reps / min(in_a_second, share, _LARGEST_BATCH))
        batch_sizes[position] = batch_size or math.ceil(reps / even_batches)
    if constant:
        where = "" if constant == len(cells) else f" in {constant} of the {len(cells)} cells"
        warn(
            f"The trial ignores its key{where}, so all replications are the same. Draw with "
            "jax.random, not NumPy."
        )

    plan = Plan(
        cells=cells,
        schemas=[schemas[position] for position in range(len(cells))],
        batch_sizes=[batch_sizes[position] for position in range(len(cells))],
        order=order,
    )
    _check_names(plan)
    entries = sum(math.prod(shape) for schema in plan.schemas for _, shape in schema.values())
    each = _RESULT_COPIES * entries + _BOOKKEEPING * len(cells)
    check_memory(reps * each, "The results", "Use fewer replications or outputs.")
    return plan


def _check_names(plan: Plan) -> None:
    names = set(plan.schemas[0])
    if any(set(schema) != names for schema in plan.schemas):
        raise InputError(
            "The trial returns different names in different cells. Return the same ones in all."
        )
    clashes = names & {"rep", *plan.cells[0].values}
    if clashes:
        name = next(iter(clashes))
        raise InputError(
            f"The trial's output {name!r} has the name of a column of the grid. Rename it."
        )


def differing_output(
    job: Job, cell: Cell, start: int, outputs: Outputs, batch_size: int
) -> str | None:
    """Name an output of a batch that the trial does not give here, if there is one."""
    has_discrete_outcome = any(
        values.dtype.kind != "f" and not name.endswith("status") for name, values in outputs.items()
    )
    wanted = _RECOMPUTED_DISCRETE if has_discrete_outcome else RECOMPUTED
    count = min(wanted, batch_size, count_replications(outputs))
    fresh = job.run(job.task(cell, start, start + count, batch_size))
    for name, values in fresh.items():
        if not _agree(values, outputs[name][:count]):
            return name
    return None


def _agree(fresh: np.ndarray, stored: np.ndarray) -> bool:
    """Say whether two runs of an output (replications, ...) differ by rounding at most."""
    has_64_bits = fresh.dtype.itemsize == np.dtype(np.float64).itemsize
    relative = _RERUN_RTOL if has_64_bits else _NARROW_RERUN_RTOL
    stored = stored.astype(float)
    finite = stored[np.isfinite(stored)]
    typical = np.median(abs(finite)) if len(finite) else 0.0
    absolute = relative * typical + _RERUN_ATOL
    return np.allclose(fresh.astype(float), stored, rtol=relative, atol=absolute, equal_nan=True)
