"""Refusing forked workers. A fork copies JAX's locks without its threads, and then hangs."""

import os
from typing import Any

from jax.extend.backend import get_backend

from jaxgmm.core.errors import InputError

_REMEDY = 'Use ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'

_is_unsafe_fork = False


def refuse_forking_pool(executor: Any) -> None:
    """A simulation always starts JAX here before it sends a batch."""
    context = getattr(executor, "_mp_context", None)  # a pool has no public way to tell
    if context is not None and context.get_start_method() == "fork":
        raise InputError(f"The pool forks its workers, and JAX hangs after a fork. {_REMEDY}")


def refuse_forked_worker() -> None:
    """For an executor that does not show how it starts its workers, and for a fork server."""
    if _is_unsafe_fork:
        raise InputError(
            f"This worker was forked from a process that had started JAX, and would hang. {_REMEDY}"
        )


def _note_fork() -> None:
    global _is_unsafe_fork
    has_started = get_backend.cache_info().misses > 0  # asking for a backend would start one
    _is_unsafe_fork = _is_unsafe_fork or has_started


def watch_forks() -> None:
    """Call this on import, since a pool may fork long before the first simulation."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)
