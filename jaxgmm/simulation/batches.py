"""One call of `monte_carlo`, with its trial traced once for each kind of cell, and its batches."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.moments.constants import is_on_host
from jaxgmm.core.moments.keys import value_key
from jaxgmm.simulation.cells import Cell
from jaxgmm.simulation.outputs import Outputs
from jaxgmm.simulation.tracing import TracedTrial, Trial, trace_trial
from jaxgmm.simulation.trial import Draws, compiled_trial


class Batch(NamedTuple):
    """A batch is the replications start to stop - 1 of one cell."""

    place: int  # of the cell, in the grid
    cell: Cell
    start: int
    stop: int
    batch_size: int  # that of a full batch, whose compile a shorter one shares


class Task(NamedTuple):
    """A task is a batch as a worker is sent it, with none of the user's objects."""

    program: int  # its place among the job's programs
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
        return self.programs[self._place(cell)]

    def task(self, cell: Cell, start: int, stop: int, batch_size: int) -> Task:
        floats = np.array(list(cell.traced.values()), float)
        draws = Draws(self.seed, cell.words, floats, start, stop, batch_size)
        return Task(self._place(cell), draws)

    def run(self, task: Task) -> Outputs:
        program = self.programs[task.program]
        return compiled_trial(program).run(program.constants, task.draws)

    def _place(self, cell: Cell) -> int:
        kind = cell.compile_key
        if kind not in self._indices:
            program = trace_trial(self.trial, cell.static, tuple(cell.traced))
            constants = [self._shared(constant) for constant in program.constants]
            self._indices[kind] = len(self.programs)
            self.programs.append(program._replace(constants=constants))
        return self._indices[kind]

    def _shared(self, constant: Array) -> Array:
        if not is_on_host(constant):
            return constant
        return self._arrays.setdefault(value_key(constant), constant)
