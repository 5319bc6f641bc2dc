"""Running a job's batches, on this process's threads or on the user's executor.

`execute` keeps the workers supplied with batches, and passes on each result as it arrives. A worker
in another process must run the caller's program or refuse. A function that can be imported is
pickled by name, and finds the worker's globals. So the worker traces it, checks that the jaxpr is
the caller's, and runs that with the caller's constants.
"""

import itertools
import pickle
import sys
import tempfile
import threading
import uuid
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module, util
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax

from jaxgmm.core.backend import Array, cached_property
from jaxgmm.core.backend.runtime import (
    SPAWN,
    cpu_threads,
    in_turn,
    refuse_after_fork,
    share_accelerator,
)
from jaxgmm.core.errors import EstimationError, InputError
from jaxgmm.core.tracing.cache import Recent
from jaxgmm.core.tracing.jaxprs import equations, once_per_jaxpr
from jaxgmm.simulation.batches import Batch, Job, Task, differing_output
from jaxgmm.simulation.trial import (
    Outputs,
    Schema,
    TracedTrial,
    Trial,
    compiled_trial,
    generator_settings,
    trace_trial,
)

_IN_FLIGHT = 1024  # submitted batches; the rest wait here, so that a scheduler is never flooded
_KEPT_JOBS = 4  # in a worker; each holds its trial's data
_ARGUMENTS_REMEDY = (
    "Give the trial what it needs as arguments, with functools.partial or in the grid, since a "
    "worker that imports it does not see a global that was changed later."
)

_Submit: TypeAlias = Callable[[Task], futures.Future[Outputs]]
_Receiver: TypeAlias = Callable[[Batch, Outputs], None]

_received: Recent["_ReceivedJob"] = Recent(_KEPT_JOBS)


class Workers(ABC):
    are_elsewhere = True  # whether they may be other processes

    @abstractmethod
    def holding(self, job: Job) -> AbstractContextManager[_Submit]:
        """Within this, the job's tasks can be submitted."""


def execute(job: Job, batches: Iterable[Batch], workers: Workers, receive: _Receiver) -> None:
    """Run the batches, and call `receive` for each as it ends.

    After a failure, those that are already done are still passed on.
    """
    if workers.are_elsewhere:
        receive = _checking_callbacks(job, receive)
    try:
        with workers.holding(job) as submit:
            _execute_by(submit, job, batches, receive)
    except _lost_worker_errors() as error:
        raise EstimationError(
            f"A worker died, or the executor was closed ({type(error).__name__}: {error}). Look "
            "in the workers' log for the reason, which is often a lack of memory. Run again with "
            "a checkpoint to resume."
        ) from error


def _execute_by(submit: _Submit, job: Job, batches: Iterable[Batch], receive: _Receiver) -> None:
    waiting = iter(batches)
    running: dict[futures.Future[Outputs], Batch] = {}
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
        # Cancel the batches that have not started, and pass on those that have succeeded.
        for future in running:
            future.cancel()
        for future, batch in running.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                receive(batch, future.result())


def _lost_worker_errors() -> tuple[type[BaseException], ...]:
    """The errors by which executors report that they have lost a worker, or all of them."""
    distributed = sys.modules.get("distributed")
    of_dask = () if distributed is None else (distributed.KilledWorker,)
    return futures.BrokenExecutor, futures.CancelledError, *of_dask


def _checking_callbacks(job: Job, receive: _Receiver) -> _Receiver:
    """A jaxpr does not show what a callback reads, so each cell's first batch is tried here."""
    checked: set[int] = set()

    def checking(batch: Batch, outputs: Outputs) -> None:
        if batch.position not in checked and _calls_python(job.program(batch.cell).jaxpr):
            name = differing_output(job, batch.cell, batch.start, outputs, batch.batch_size)
            if name is not None:
                raise InputError(
                    f"The trial's callback gives another {name!r} on a worker than here. "
                    f"{_ARGUMENTS_REMEDY} Draw random numbers from the key alone."
                )
        checked.add(batch.position)
        receive(batch, outputs)

    return checking


@once_per_jaxpr
def _calls_python(jaxpr: Any) -> bool:
    """Whether some value in it comes from a callback."""
    return any("callback" in each.params and bool(each.outvars) for each in equations(jaxpr))


# The kinds of executor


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


class _OwnThreads(Workers):
    are_elsewhere = False

    @contextmanager
    def holding(self, job: Job) -> Iterator[_Submit]:
        with futures.ThreadPoolExecutor(cpu_threads()) as pool:
            yield lambda task: pool.submit(job.run, task)


class _ProcessPool(Workers):
    """Its workers are on this machine, so each reads the job once from a private file."""

    def __init__(self, pool: futures.ProcessPoolExecutor) -> None:
        self._pool = pool

    @contextmanager
    def holding(self, job: Job) -> Iterator[_Submit]:
        content = _pickled(job, by_value=False)
        with tempfile.TemporaryDirectory(prefix="jaxgmm-", ignore_cleanup_errors=True) as folder:
            path = Path(folder) / "job"
            path.write_bytes(content)
            del content  # it may be large, and the run long
            yield _submitting(self._pool, _PickledJob(path))


class _DaskClient(Workers):
    """The job is the result of a task. Unlike scattered data, that outlives the worker it is on."""

    def __init__(self, client: Any) -> None:
        self._client = client

    @contextmanager
    def holding(self, job: Job) -> Iterator[_Submit]:
        with in_turn(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # it is sent only once
            held = self._client.submit(_same, _PickledJob(_pickled(job)), pure=False)
        try:
            yield _submitting(self._client.get_executor(pure=False), held)
        finally:
            held.release()


class _AnyExecutor(Workers):
    def __init__(self, executor: futures.Executor) -> None:
        self._executor = executor
        self.are_elsewhere = not isinstance(executor, futures.ThreadPoolExecutor)

    @contextmanager
    def holding(self, job: Job) -> Iterator[_Submit]:
        yield _submitting(self._executor, _PickledIfSent(job))


def _submitting(executor: futures.Executor, job: Any) -> _Submit:
    return lambda task: executor.submit(_run, job, task)


# A job in another process


class _CallerTrace(NamedTuple):
    """The caller's trace, without its jaxpr, which cannot be pickled."""

    static: dict[str, Any]
    traced: tuple[str, ...]
    constants: list[Array]
    schema: Schema
    digest: bytes


def _pickled(job: Job, by_value: bool = True) -> bytes:
    """Dask and its like come with cloudpickle, which can also send a closure, by value."""
    programs = [
        _CallerTrace(each.static, each.traced, each.constants, each.schema, each.digest)
        for each in job.programs
    ]
    try:
        has_cloudpickle = by_value and util.find_spec("cloudpickle")
        pickler = import_module("cloudpickle") if has_cloudpickle else pickle
        return pickler.dumps((job.trial, programs, jax.__version__))
    except Exception as error:  # an object of the user's may raise anything as it is pickled
        raise InputError(
            f"The trial cannot be sent to other processes ({type(error).__name__}: {error}). "
            "Define it at the top level of a module, and let neither it nor the grid hold such an "
            "object."
        ) from error


class _PickledJob:
    """A pickled job. A worker opens it once, and then knows it by its token."""

    def __init__(self, content: bytes | Path) -> None:
        self._token = uuid.uuid4().hex
        self._content = content  # itself, or the file that holds it

    def run(self, task: Task) -> Outputs:
        refuse_after_fork()
        share_accelerator()
        return _received.get(self._token, self._open).run(task)

    def _open(self) -> "_ReceivedJob":
        content = self._content
        try:
            with generator_settings():  # outside 64-bit mode JAX rounds an array as it is loaded
                contents = pickle.loads(
                    content.read_bytes() if isinstance(content, Path) else content
                )
        except Exception as error:  # loading imports the user's modules, which may raise anything
            raise InputError(
                f"A worker could not load the trial ({type(error).__name__}: {error}). Define it "
                "at the top level of a module that the workers can import."
            ) from error
        return _ReceivedJob(*contents)


class _PickledIfSent:
    """It is the job itself in this process, and becomes a `_PickledJob` if it is pickled."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.run = job.run

    @cached_property
    def _sent(self) -> _PickledJob:
        return _PickledJob(_pickled(self._job))

    def __reduce__(self) -> tuple[Any, ...]:
        return _same, (self._sent,)


class _ReceivedJob:
    def __init__(self, trial: Trial, expected: list[_CallerTrace], jax_version: str) -> None:
        self._trial = trial
        self._expected = expected
        self._remedy = f"{_ARGUMENTS_REMEDY} The workers also need the same code and JAX settings."
        if jax_version != jax.__version__:
            self._remedy = (
                f"The worker has JAX {jax.__version__}. Install JAX {jax_version} there too."
            )
        self._programs: dict[int, TracedTrial] = {}
        self._tracing = threading.Lock()

    def run(self, task: Task) -> Outputs:
        with self._tracing:
            if task.program not in self._programs:
                self._programs[task.program] = self._traced(self._expected[task.program])
        program = self._programs[task.program]
        return compiled_trial(program).run(program.constants, task.draws)

    def _traced(self, expected: _CallerTrace) -> TracedTrial:
        try:
            program = trace_trial(self._trial, expected.static, expected.traced)
        except InputError as error:
            raise InputError(f"On a worker, though not here: {error} {self._remedy}") from error
        is_same = program.digest == expected.digest
        if not is_same or list(program.schema.items()) != list(expected.schema.items()):
            raise InputError(f"The trial is another program on a worker than here. {self._remedy}")
        return program._replace(constants=expected.constants)


def _run(job: _PickledJob | _PickledIfSent, task: Task) -> Outputs:
    return job.run(task)


def _same(pickled: _PickledJob) -> _PickledJob:
    return pickled
