"""Running batches here, on a concurrent.futures executor, or on a Dask client."""

import itertools
import pickle
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any, NamedTuple

from jaxgmm.core.backend.threads import cpu_threads
from jaxgmm.core.errors import EstimationError, InputError
from jaxgmm.simulation.batches import Job, Outputs, run_batch
from jaxgmm.simulation.cells import Cell

_IN_FLIGHT = 1024  # submitted batches; the rest wait here, so that a scheduler is never flooded


class Batch(NamedTuple):
    place: int  # of the cell
    cell: Cell
    start: int
    stop: int
    size: int


def as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            f"executor is a {type(executor).__name__}. Pass a concurrent.futures executor or a "
            "Dask client."
        )
    return executor


def execute(
    job: Job, batches: Iterable[Batch], executor: Any, finished: Callable[[Batch, Outputs], None]
) -> None:
    """Call `finished` for each batch as it ends.

    After a failure, those already done are still passed on.
    """
    if executor is None:
        with futures.ThreadPoolExecutor(cpu_threads()) as pool:
            return execute(job, batches, pool, finished)
    if isinstance(executor, futures.ProcessPoolExecutor):
        try:
            pickle.dumps(job)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"The trial cannot be sent to other processes ({error}). Define it at the top "
                "level of a module."
            ) from error
    waiting = iter(batches)
    running: dict[futures.Future[Outputs], Batch] = {}
    try:
        while True:
            for batch in itertools.islice(waiting, _IN_FLIGHT - len(running)):
                running[executor.submit(run_batch, job, *batch[1:])] = batch
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                finished(running.pop(future), future.result())
    except futures.BrokenExecutor as error:
        raise EstimationError(
            "A worker died, and the executor cannot go on. Run again with a checkpoint to resume."
        ) from error
    finally:
        for future in running:
            future.cancel()
        for future, batch in running.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                finished(batch, future.result())
