"""How a call runs: its precision, thread, process and device, and the display of its progress.

Entry points run in 64 bits, without changing the caller's JAX settings.

pandas saves and restores Python's warning filters inside many ordinary calls. Two threads that do
so at once leave the wrong filters behind, and formulaic's parser is not safe in threads either. So
threads take turns in the package, and give up their turn while they only compute. A fork copies
JAX's locks without its threads, so JAX would hang in the child. That is refused.

Searches name their `stage`, and count their evaluations of the user's function. Both do nothing
unless a caller has opened `progress`, which then shows them from a thread of its own.
"""

import functools
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import jax
import jaxlib.version
import numpy as np
from jax.extend.backend import get_backend

from jaxgmm.core.backend.arrays import is_traced, on_host
from jaxgmm.core.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

Value = TypeVar("Value")

SPAWN = (
    'Start workers by "spawn": multiprocessing.get_context("spawn").Pool(), or '
    'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
)

_turn = threading.Lock()
_thread = threading.local()  # has_turn
_is_unsafe = False

_MOST_THREADS = 32  # each holds a batch in memory

# Batched LAPACK calls that run at the same time each wait for the thread pool that they occupy.
# XLA's options for threads and scheduling do not prevent that.
_FIRST_THAT_HANGS = (0, 9, 1)  # in the SVD; from 0.10.0, in other factorisations too
_FIRST_MENDED = (0, 11, 1)

QUIET_SECONDS = 2.0  # a shorter call shows nothing, unless progress is asked for
REFRESH_SECONDS = 0.5


# Precision


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For an entry point that is never traced: run it in 64-bit mode, in its thread's turn.

    NumPy's floating-point warnings are off inside. A point where the criterion is not finite is
    ordinary during a search, and results are checked before they are returned.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True), np.errstate(all="ignore"), in_turn():
            return function(*args, **kwargs)

    return wrapped


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For an entry point that may be traced.

    In 32-bit mode a plain call returns NumPy arrays, since JAX would round its own at their next
    use. A trace in that mode cannot be given 64 bits from inside, and is refused.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if any(isinstance(given, jax.Array) for given in (*args, *kwargs.values())):
            refuse_after_fork()
        if jax.dtypes.canonicalize_dtype(float) == np.float64:
            with np.errstate(all="ignore"):
                return function(*args, **kwargs)
        if not is_traced((args, kwargs)):
            with jax.enable_x64(True), np.errstate(all="ignore"):
                result = function(*args, **kwargs)
            if not is_traced(result):
                return on_host(result)
        raise InputError(
            f"{function.__name__}() is being traced in JAX's 32-bit mode, and needs 64 bits. Put "
            "your jit, vmap or grad call inside `with jax.enable_x64(True):`, or run "
            'jax.config.update("jax_enable_x64", True) at start-up.'
        )

    return wrapped


# Threads and forks


def in_turn() -> AbstractContextManager[None]:
    """For code that may call pandas or formulaic."""
    return _holding(True)


def in_parallel() -> AbstractContextManager[None]:
    """Within that, for long work on arrays alone, or for waiting on another thread."""
    return _holding(False)


@contextmanager
def _holding(is_held: bool) -> Iterator[None]:
    before = getattr(_thread, "has_turn", False)
    try:
        _hold(is_held)
        yield
    finally:
        _hold(before)


def _hold(is_held: bool) -> None:
    if is_held != getattr(_thread, "has_turn", False):
        change = _turn.acquire if is_held else _turn.release
        change()
        _thread.has_turn = is_held


class cached_property(functools.cached_property[Value]):  # noqa: TID251
    """With no lock, as from Python 3.12.

    Python 3.11's holds one lock for all instances while it computes. A thread that waits for it in
    its turn would deadlock with a thread that holds it and waits for its turn.
    """

    lock = property(lambda self: nullcontext(), lambda self, lock: None)


def refuse_after_fork() -> None:
    """Call this before anything that JAX would compile or run, since that would hang."""
    if _is_unsafe:
        raise InputError(
            f"This process was forked from one that had started JAX, and would hang. {SPAWN}"
        )


def _note_fork() -> None:
    global _is_unsafe, _turn
    _turn = threading.Lock()  # the thread that held it is not in this process
    _thread.has_turn = False
    has_started = get_backend.cache_info().misses > 0  # asking for a backend would start one
    _is_unsafe = _is_unsafe or has_started


def watch_forks() -> None:
    """Call this on import, since a pool may fork long before its first task."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


# Devices, and releases of JAX


def accelerator() -> str | None:
    """The kind of device that JAX computes on, or None for the CPU."""
    device = jax.config.values["jax_default_device"] or jax.local_devices()[0]
    if isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    return None if device.platform == "cpu" else f"{device.device_kind} ({device.platform})"


def share_accelerator() -> None:
    """In a worker, before it computes: JAX would claim most of a GPU's memory for this process."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def cpu_threads() -> int:
    """XLA runs a long chain of small steps on one core, so on a CPU each core gets its own call."""
    devices = jax.local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_THREADS)


def warn_if_jax_can_hang() -> None:
    if _FIRST_THAT_HANGS <= jaxlib.version.__version_info__[:3] < _FIRST_MENDED:
        warnings.warn(
            f"jaxlib {jaxlib.version.__version__} may hang for ever on a CPU, in a simulation with "
            "many moments or in a function that factorises a matrix. Install a version that does "
            'not: python -m pip install "jax>=0.11.1", or on Python 3.11, "jax==0.9.0.1".',
            stacklevel=2,
        )


# Progress


@dataclass
class Effort:
    stage: str = ""
    evaluations: int = 0  # of the user's function


_current: ContextVar[Effort | None] = ContextVar("effort", default=None)


@contextmanager
def recorded() -> Iterator[Effort]:
    effort = Effort()
    token = _current.set(effort)
    try:
        yield effort
    finally:
        _current.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    effort = _current.get() or Effort()
    outer = effort.stage
    effort.stage = name
    try:
        yield
    finally:
        effort.stage = outer


def count_evaluations(evaluations: int) -> None:
    if (effort := _current.get()) is not None:
        effort.evaluations += evaluations


def is_watched() -> bool:
    """Whether the output goes to a notebook or a terminal, and not to a log."""
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def read_progress(show: object) -> bool | None:
    if show is None or isinstance(show, bool):
        return show
    raise InputError(f"progress must be True, False or None, not {show!r}.")


@contextmanager
def progress(title: str, show: bool | None) -> Iterator[None]:
    """A line on stderr. A thread keeps it going, since one compile can take many seconds."""
    if not (is_watched() if show is None else show):
        yield
        return
    finished = threading.Event()
    delay = 0.0 if show else QUIET_SECONDS
    with recorded() as effort:
        display = threading.Thread(target=_display, args=(title, effort, delay, finished))
        display.start()
        try:
            yield
        finally:
            finished.set()
            display.join()


def _display(title: str, effort: Effort, delay: float, finished: threading.Event) -> None:
    began = time.monotonic()
    if delay and finished.wait(delay):
        return
    from tqdm import tqdm

    def state() -> str:
        parts = [f"{title}: {tqdm.format_interval(time.monotonic() - began)}"]
        if effort.evaluations:
            parts.append(f"{effort.evaluations:,} evaluations")
        if effort.stage:
            parts.append(effort.stage)
        return ", ".join(parts)

    with tqdm(desc=state(), bar_format="{desc}") as line:
        while not finished.wait(REFRESH_SECONDS):
            line.set_description_str(state())
        line.set_description_str(state())
