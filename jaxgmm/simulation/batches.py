"""Running one batch, here or in a worker, with the compiled trials that this process keeps."""

import os
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import NamedTuple

from jaxgmm.core.errors import InputError
from jaxgmm.core.moments.fingerprint import fingerprint
from jaxgmm.simulation.cells import Cell
from jaxgmm.simulation.generator import generator_settings
from jaxgmm.simulation.outputs import Outputs
from jaxgmm.simulation.trial import CompiledTrial, Trial

_MOST_ENTRIES = 16  # in the cache; each holds compiled code and the trial's constants


class Job(NamedTuple):
    """A job is what all the batches of one call of `monte_carlo` share."""

    trial: Trial
    token: str  # names this call in a worker's cache
    seed: int


class Batch(NamedTuple):
    """A batch is the replications start to stop - 1 of one cell."""

    place: int  # of the cell, in the grid
    cell: Cell
    start: int
    stop: int
    batch_size: int  # that of a full batch, whose compile a shorter one shares


def run_batch(job: Job, cell: Cell, start: int, stop: int, batch_size: int) -> Outputs:
    """Run replications start to stop - 1 of a cell. This is the task that a worker is sent."""
    with generator_settings():
        return compiled_trial(job, cell).run(job.seed, cell, start, stop, batch_size)


def compiled_trial(job: Job, cell: Cell) -> CompiledTrial:
    """Return the compiled trial for a cell, which is traced only if this process has none."""
    return _CACHE.get(job, cell)


class _TrialCache:
    """The cache finds a compiled trial by its job's token, or else by its fingerprint.

    The fingerprint lets a later job use it too. Some trials have none, and then the token serves.
    """

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, CompiledTrial] = OrderedDict()
        self._lock = threading.RLock()
        self._process: int | None = None  # the one that has used JAX through this cache

    def get(self, job: Job, cell: Cell) -> CompiledTrial:
        self._refuse_fork()
        traced = tuple(cell.traced)
        by_token = (job.token, cell.compile_key, traced)
        keys: list[Hashable] = [by_token]
        trial_fingerprint = fingerprint([job.trial, cell.static])
        if trial_fingerprint is not None:
            keys.append((trial_fingerprint, cell.compile_key, traced))
        with self._lock:
            self._process = os.getpid()
            compiled = self._find(keys) or CompiledTrial(job.trial, cell.static, traced)
            for key in keys:
                self._entries[key] = compiled
            self._entries.move_to_end(by_token)
            while len(self._entries) > _MOST_ENTRIES:
                self._entries.popitem(last=False)
        return compiled

    def _find(self, keys: list[Hashable]) -> CompiledTrial | None:
        for key in keys:
            if key in self._entries:
                return self._entries[key]
        return None

    def _refuse_fork(self) -> None:
        if self._process is not None and self._process != os.getpid():
            raise InputError(
                "This worker was forked from a process that had started JAX, and would hang. Use "
                'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
            )


_CACHE = _TrialCache()
