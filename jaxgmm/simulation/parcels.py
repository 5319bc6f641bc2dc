"""A job on its way to another process, which must run the caller's program or refuse.

A function that can be imported is pickled by name, and finds the worker's globals. So the worker
traces it, checks that the jaxpr is the caller's, and runs that with the caller's constants.
"""

import pickle
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.concurrency import refuse_after_fork
from jaxgmm.core.backend.devices import share_accelerator
from jaxgmm.core.errors import InputError
from jaxgmm.core.moments.recent import Recent
from jaxgmm.simulation.batches import Job, Task
from jaxgmm.simulation.generator import generator_settings
from jaxgmm.simulation.outputs import Outputs, Schema
from jaxgmm.simulation.tracing import TracedTrial, Trial, trace_trial
from jaxgmm.simulation.trial import compiled_trial

_KEPT_JOBS = 4  # in a worker; each holds its trial's data
ARGUMENTS_REMEDY = (
    "Give the trial what it needs as arguments, with functools.partial or in the grid, since a "
    "worker that imports it does not see a global that was changed later."
)


class _Expected(NamedTuple):
    """The caller's trace, without its jaxpr, which cannot be pickled."""

    static: dict[str, Any]
    traced: tuple[str, ...]
    constants: list[Array]
    schema: Schema
    digest: bytes


class _Contents(NamedTuple):
    trial: Trial
    programs: list[_Expected]
    jax_version: str


class Parcel:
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
        return _ReceivedJob(contents)


def packed(job: Job, dumps: Callable[[Any], bytes]) -> bytes:
    programs = [
        _Expected(each.static, each.traced, each.constants, each.schema, each.digest)
        for each in job.programs
    ]
    try:
        return dumps(_Contents(job.trial, programs, jax.__version__))
    except Exception as error:  # an object of the user's may raise anything as it is pickled
        raise InputError(
            f"The trial cannot be sent to other processes ({type(error).__name__}: {error}). "
            "Define it at the top level of a module, and let neither it nor the grid hold such an "
            "object."
        ) from error


class _ReceivedJob:
    def __init__(self, contents: _Contents) -> None:
        self._contents = contents
        self._programs: dict[int, TracedTrial] = {}
        self._tracing = threading.Lock()

    def run(self, task: Task) -> Outputs:
        with self._tracing:
            if task.program not in self._programs:
                self._programs[task.program] = self._traced(self._contents.programs[task.program])
        program = self._programs[task.program]
        return compiled_trial(program).run(program.constants, task.draws)

    def _traced(self, expected: _Expected) -> TracedTrial:
        try:
            program = trace_trial(self._contents.trial, expected.static, expected.traced)
        except InputError as error:
            raise InputError(f"On a worker, though not here: {error} {self._remedy}") from error
        is_same = program.digest == expected.digest
        if not is_same or list(program.schema.items()) != list(expected.schema.items()):
            raise InputError(f"The trial is another program on a worker than here. {self._remedy}")
        return program._replace(constants=expected.constants)

    @property
    def _remedy(self) -> str:
        wanted = self._contents.jax_version
        if wanted != jax.__version__:
            return f"The worker has JAX {jax.__version__}. Install JAX {wanted} there too."
        return f"{ARGUMENTS_REMEDY} The workers also need the same code and JAX settings."


_received: Recent[_ReceivedJob] = Recent(_KEPT_JOBS)
