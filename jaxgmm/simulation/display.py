"""The progress bar of a simulation, which also says when it is tracing or compiling."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from jaxgmm.results.progress import QUIET_SECONDS, REFRESH_SECONDS, is_watched
from jaxgmm.simulation.trial import is_compiling


class Display:
    """A thread keeps it going, since no batch ends during a compile."""

    def __init__(self, total: int, show: bool | None) -> None:
        from tqdm import tqdm

        self._is_planned = False
        self._has_results = False
        self._lock = threading.Lock()
        self.bar = tqdm(
            desc=self._stage(),
            total=total,
            unit="rep",
            unit_scale=True,
            miniters=0,
            delay=QUIET_SECONDS if show is None else 0.0,
            disable=not (is_watched() if show is None else show),
        )

    def start_from(self, done: int) -> None:
        """Once the run is planned. What a checkpoint held does not count in the rate."""
        with self._lock:
            self._is_planned = True
            self.bar.n = self.bar.initial = self.bar.last_print_n = done
            self.bar.set_description_str(self._stage(), refresh=not getattr(self.bar, "delay", 0))

    def advance(self, count: int) -> None:
        with self._lock:
            self._has_results |= count > 0
            self.bar.set_description_str(self._stage(), refresh=False)
            self.bar.update(count)

    def _stage(self) -> str:
        if not self._is_planned:
            return "Tracing the trial"
        # Whether a worker elsewhere is compiling is unknown, but each does before its first batch.
        return "Compiling" if is_compiling() or not self._has_results else ""


@contextmanager
def displayed(total: int, show: bool | None) -> Iterator[Display]:
    display = Display(total, show)
    finished = threading.Event()

    def keep_going() -> None:
        while not (display.bar.disable or finished.wait(REFRESH_SECONDS)):
            display.advance(0)

    thread = threading.Thread(target=keep_going)
    thread.start()
    try:
        yield display
    finally:
        finished.set()
        thread.join()
        display.bar.set_description_str("", refresh=False)
        display.bar.close()
