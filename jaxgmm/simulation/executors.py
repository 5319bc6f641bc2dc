"""Running batches here, on a concurrent.futures executor, or on a Dask client."""

import itertools
import pickle
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any, TypeAlias

from jaxgmm.core.backend.threads import cpu_threads
from jaxgmm.core.errors import EstimationError, InputError
from jaxgmm.simulation.batches import Batch, Job, run_batch
from jaxgmm.simulation.outputs import Outputs

_Receiver: TypeAlias = Callable[[Batch, Outputs], None]
_Running: TypeAlias = dict[futures.Future[Outputs], Batch]

_IN_FLIGHT = 1024  # submitted batches; the rest wait here, so that a scheduler is never flooded


def as_executor(executor: Any) -> futures.Executor | None:
    """Check the user's executor, and give a Dask client the standard interface."""
    if executor is None:
        return None
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise InputError(
            f"executor is a {type(executor).__name__}. Pass a concurrent.futures executor or a "
            "Dask client."
        )
    return executor


def execute(
    job: Job, batches: Iterable[Batch], executor: futures.Executor | None, receive: _Receiver
) -> None:
    """Run the batches, on threads by default, and call `receive` for each as it ends.

    After a failure, those that are already done are still passed on.
    """
    if executor is None:
        with futures.ThreadPoolExecutor(cpu_threads()) as pool:
            _execute_on(pool, job, batches, receive)
        return
    if isinstance(executor, futures.ProcessPoolExecutor):
        _check_picklable(job)
    _execute_on(executor, job, batches, receive)


def _execute_on(
    executor: futures.Executor, job: Job, batches: Iterable[Batch], receive: _Receiver
) -> None:
    waiting = iter(batches)
    running: _Running = {}
    try:
        while True:
            for batch in itertools.islice(waiting, _IN_FLIGHT - len(running)):
                future = executor.submit(
                    run_batch, job, batch.cell, batch.start, batch.stop, batch.batch_size
                )
                running[future] = batch
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                batch = running.pop(future)
                receive(batch, future.result())
    except futures.BrokenExecutor as error:
        raise EstimationError(
            "A worker died, and the executor cannot go on. Run again with a checkpoint to resume."
        ) from error
    finally:
        _wind_down(running, receive)


def _wind_down(running: _Running, receive: _Receiver) -> None:
    """Cancel the batches that have not started, and pass on those that have succeeded."""
    for future in running:
        future.cancel()
    for future, batch in running.items():
        if future.done() and not future.cancelled() and future.exception() is None:
            receive(batch, future.result())


def _check_picklable(job: Job) -> None:
    try:
        pickle.dumps(job)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"The trial cannot be sent to other processes ({error}). Define it at the top "
            "level of a module."
        ) from error
