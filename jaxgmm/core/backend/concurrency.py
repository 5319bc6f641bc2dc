"""Calls from several threads, and from a forked process.

pandas saves and restores Python's warning filters inside many ordinary calls. Two threads that do
so at once leave the wrong filters behind, and formulaic's parser is not safe in threads either. So
threads take turns in the package, and give up their turn while they only compute.

A fork copies JAX's locks without its threads, so JAX would hang in the child. That is refused.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Generic, TypeVar

from jax.extend.backend import get_backend

from jaxgmm.core.errors import InputError

Value = TypeVar("Value")

SPAWN = (
    'Start workers by "spawn": multiprocessing.get_context("spawn").Pool(), or '
    'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
)

_turn = threading.Lock()
_thread = threading.local()  # has_turn
_is_unsafe = False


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


class cached_property(Generic[Value]):
    """As in Python 3.12's functools, with no lock.

    Python 3.11's holds one lock for all instances while it computes. A thread that waits for it in
    its turn would deadlock with a thread that holds it and waits for its turn.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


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
