"""The places where batches can run, each with its way of getting the job there."""

import pickle
import sys
import tempfile
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module, util
from pathlib import Path
from typing import Any, TypeAlias

from jaxgmm.core.backend import cached_property
from jaxgmm.core.backend.concurrency import SPAWN, in_turn
from jaxgmm.core.backend.devices import cpu_threads
from jaxgmm.core.errors import InputError
from jaxgmm.simulation.batches import Job, Task
from jaxgmm.simulation.outputs import Outputs
from jaxgmm.simulation.parcels import Parcel, packed

Submit: TypeAlias = Callable[[Task], futures.Future[Outputs]]


class Workers(ABC):
    are_elsewhere = True  # whether they may be other processes

    @abstractmethod
    def holding(self, job: Job) -> AbstractContextManager[Submit]:
        """Within this, the job's tasks can be submitted."""


def workers_of(executor: Any) -> Workers:
    """Check the user's executor."""
    if executor is None:
        return _OwnThreads()
    if hasattr(executor, "get_executor"):
        return _DaskClient(executor)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise InputError(
            f"executor is a {type(executor).__name__}. Pass a concurrent.futures executor or a "
            "Dask client."
        )
    context = getattr(executor, "_mp_context", None)  # a pool has no public way to tell
    if context is not None and context.get_start_method() == "fork":
        raise InputError(f"The pool forks its workers, and JAX hangs after a fork. {SPAWN}")
    if isinstance(executor, futures.ProcessPoolExecutor):
        return _ProcessPool(executor)
    return _AnyExecutor(executor)


def deaths() -> tuple[type[BaseException], ...]:
    """The errors by which executors report that they have lost a worker, or all of them."""
    distributed = sys.modules.get("distributed")
    of_dask = () if distributed is None else (distributed.KilledWorker,)
    return futures.BrokenExecutor, futures.CancelledError, *of_dask


class _OwnThreads(Workers):
    are_elsewhere = False

    @contextmanager
    def holding(self, job: Job) -> Iterator[Submit]:
        with futures.ThreadPoolExecutor(cpu_threads()) as pool:
            yield lambda task: pool.submit(job.run, task)


class _ProcessPool(Workers):
    """Its workers are on this machine, so each reads the job once from a private file."""

    def __init__(self, pool: futures.ProcessPoolExecutor) -> None:
        self._pool = pool

    @contextmanager
    def holding(self, job: Job) -> Iterator[Submit]:
        content = packed(job, pickle.dumps)
        with tempfile.TemporaryDirectory(prefix="jaxgmm-", ignore_cleanup_errors=True) as folder:
            path = Path(folder) / "job"
            path.write_bytes(content)
            del content  # it may be large, and the run long
            yield _submitting(self._pool, Parcel(path))


class _DaskClient(Workers):
    """The job is the result of a task. Unlike scattered data, that outlives the worker it is on."""

    def __init__(self, client: Any) -> None:
        self._client = client

    @contextmanager
    def holding(self, job: Job) -> Iterator[Submit]:
        with in_turn(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # it is sent only once
            parcel = self._client.submit(_same, Parcel(packed(job, _dumps_by_value)), pure=False)
        try:
            yield _submitting(self._client.get_executor(pure=False), parcel)
        finally:
            parcel.release()


class _AnyExecutor(Workers):
    def __init__(self, executor: futures.Executor) -> None:
        self._executor = executor
        self.are_elsewhere = not isinstance(executor, futures.ThreadPoolExecutor)

    @contextmanager
    def holding(self, job: Job) -> Iterator[Submit]:
        yield _submitting(self._executor, _PackedIfSent(job))


class _PackedIfSent:
    """It is the job itself in this process, and becomes a parcel if it is pickled."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.run = job.run

    @cached_property
    def _parcel(self) -> Parcel:
        return Parcel(packed(self._job, _dumps_by_value))

    def __reduce__(self) -> tuple[Any, ...]:
        return _same, (self._parcel,)


def _submitting(executor: futures.Executor, job: Any) -> Submit:
    return lambda task: executor.submit(_run, job, task)


def _run(job: Parcel | _PackedIfSent, task: Task) -> Outputs:
    return job.run(task)


def _same(parcel: Parcel) -> Parcel:
    return parcel


def _dumps_by_value(value: Any) -> bytes:
    """Dask and its like come with cloudpickle, which can also send a closure."""
    pickler = import_module("cloudpickle") if util.find_spec("cloudpickle") else pickle
    return pickler.dumps(value)
