"""What is settled before anything runs: the order of the cells, their outputs and their batches."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax

from jaxgmm.core.backend.devices import cpu_threads
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.memory import check_memory
from jaxgmm.simulation.batches import Batch, Job
from jaxgmm.simulation.cells import Cell
from jaxgmm.simulation.outputs import BYTES_PER_ENTRY, Collector, Schema
from jaxgmm.simulation.trial import compiled_trial

# A run is cut into enough batches to keep every worker busy until near its end.
_BATCHES_PER_THREAD = 4
_BATCHES_PER_EXECUTOR = 64  # its number of workers is not known
_LEAST_SHARE = 256  # replications; a finer cut would cost more in overhead than it gains
# A batch is about a second's work at most, so that little is lost to an interruption.
_BYTES_A_SECOND = 200_000_000  # in the footprints of its replications
_LARGEST_BATCH = 2**16  # replications, however small their footprint

_COPIES = 2  # of the results: as they arrive, and as a frame
_BOOKKEEPING = 6  # numbers for each replication, in the frame's index and in a summary's sums


class Plan(NamedTuple):
    """A plan has a schema and a batch size for each cell, at the cell's place in the grid."""

    cells: list[Cell]
    schemas: list[Schema]
    batch_sizes: list[int]
    order: list[int]  # the places, in the order in which the cells run

    def batches(self, collector: Collector) -> Iterator[Batch]:
        """Cut the replications that the collector lacks into batches."""
        for place in self.order:
            batch_size = self.batch_sizes[place]
            for first, end in collector.missing(place):
                for start in range(first, end, batch_size):
                    stop = min(start + batch_size, end)
                    yield Batch(place, self.cells[place], start, stop, batch_size)


def plan_run(
    job: Job, cells: list[Cell], reps: int, batch_size: int | None, has_executor: bool
) -> Plan:
    """Trace the trial for each cell, and refuse a run whose results could not be collected."""
    # Cells that share a compile run together, whatever the order of the grid.
    order = sorted(range(len(cells)), key=lambda place: cells[place].compile_key)
    fewest_batches = _BATCHES_PER_EXECUTOR if has_executor else _BATCHES_PER_THREAD * cpu_threads()
    share = max(reps * len(cells) // fewest_batches, _LEAST_SHARE)

    schemas = {}
    batch_sizes = {}
    for place in order:
        compiled = compiled_trial(job.program(cells[place]))
        check_memory(
            compiled.footprint / BYTES_PER_ENTRY, "One replication", "Make its arrays smaller."
        )
        schemas[place] = compiled.schema
        batch_sizes[place] = batch_size or _default_batch_size(reps, share, compiled.footprint)
    if not compiled.is_random:
        warn(
            "The trial ignores its key, so all replications are the same. Draw with jax.random, "
            "not NumPy."
        )

    plan = Plan(
        cells=cells,
        schemas=[schemas[place] for place in range(len(cells))],
        batch_sizes=[batch_sizes[place] for place in range(len(cells))],
        order=order,
    )
    _check_names(plan)
    _check_memory(plan, reps)
    return plan


def _default_batch_size(reps: int, share: int, footprint: int) -> int:
    """Cut a cell's replications evenly, into batches of at most `share`."""
    in_a_second = max(_BYTES_A_SECOND // footprint, jax.local_device_count())
    largest = min(in_a_second, share, _LARGEST_BATCH)
    batches = math.ceil(reps / largest)
    return math.ceil(reps / batches)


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


def _check_memory(plan: Plan, reps: int) -> None:
    entries = sum(math.prod(shape) for schema in plan.schemas for _, shape in schema.values())
    each = _COPIES * entries + _BOOKKEEPING * len(plan.cells)
    check_memory(reps * each, "The results", "Use fewer replications or outputs.")
