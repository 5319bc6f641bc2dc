"""Showing that a long call is at work.

Searches name their `stage`, and count their evaluations of the user's function. Both do nothing
unless a caller has opened `progress`, which then shows them from a thread of its own.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from jaxgmm.core.errors import InputError

QUIET_SECONDS = 2.0  # a shorter call shows nothing, unless progress is asked for
REFRESH_SECONDS = 0.5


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
