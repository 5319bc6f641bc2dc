"""What a long call is doing, for a display of its progress. With none, these do nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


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


def count(evaluations: int) -> None:
    if (effort := _current.get()) is not None:
        effort.evaluations += evaluations
