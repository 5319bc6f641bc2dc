"""Keeping the workers supplied with batches, and taking in what they return."""

import itertools
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any, TypeAlias

from jaxgmm.core.errors import EstimationError, InputError
from jaxgmm.core.moments.nesting import equations, once_per_jaxpr
from jaxgmm.simulation.batches import Batch, Job
from jaxgmm.simulation.outputs import Outputs
from jaxgmm.simulation.parcels import ARGUMENTS_REMEDY
from jaxgmm.simulation.repeating import differing_output
from jaxgmm.simulation.workers import Submit, Workers, deaths

_Receiver: TypeAlias = Callable[[Batch, Outputs], None]
_Running: TypeAlias = dict[futures.Future[Outputs], Batch]

_IN_FLIGHT = 1024  # submitted batches; the rest wait here, so that a scheduler is never flooded


def execute(job: Job, batches: Iterable[Batch], workers: Workers, receive: _Receiver) -> None:
    """Run the batches, and call `receive` for each as it ends.

    After a failure, those that are already done are still passed on.
    """
    if workers.are_elsewhere:
        receive = _checking_callbacks(job, receive)
    try:
        with workers.holding(job) as submit:
            _execute_by(submit, job, batches, receive)
    except deaths() as error:
        raise EstimationError(
            f"A worker died, or the executor was closed ({type(error).__name__}: {error}). Look "
            "in the workers' log for the reason, which is often a lack of memory. Run again with "
            "a checkpoint to resume."
        ) from error


def _execute_by(submit: Submit, job: Job, batches: Iterable[Batch], receive: _Receiver) -> None:
    waiting = iter(batches)
    running: _Running = {}
    try:
        while True:
            for batch in itertools.islice(waiting, _IN_FLIGHT - len(running)):
                task = job.task(batch.cell, batch.start, batch.stop, batch.batch_size)
                running[submit(task)] = batch
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                batch = running.pop(future)
                receive(batch, future.result())
    finally:
        _wind_down(running, receive)


def _wind_down(running: _Running, receive: _Receiver) -> None:
    """Cancel the batches that have not started, and pass on those that have succeeded."""
    for future in running:
        future.cancel()
    for future, batch in running.items():
        if future.done() and not future.cancelled() and future.exception() is None:
            receive(batch, future.result())


def _checking_callbacks(job: Job, receive: _Receiver) -> _Receiver:
    """A jaxpr does not show what a callback reads, so each cell's first batch is tried here."""
    checked: set[int] = set()

    def checking(batch: Batch, outputs: Outputs) -> None:
        if batch.place not in checked and _calls_python(job.program(batch.cell).jaxpr):
            name = differing_output(job, batch.cell, batch.start, outputs, batch.batch_size)
            if name is not None:
                raise InputError(
                    f"The trial's callback gives another {name!r} on a worker than here. "
                    f"{ARGUMENTS_REMEDY} Draw random numbers from the key alone."
                )
        checked.add(batch.place)
        receive(batch, outputs)

    return checking


@once_per_jaxpr
def _calls_python(jaxpr: Any) -> bool:
    """Whether some value in it comes from a callback."""
    return any("callback" in each.params and bool(each.outvars) for each in equations(jaxpr))
