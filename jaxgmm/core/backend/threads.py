"""How many compiled calls to run at once."""

import os

import jax

_MOST_THREADS = 32  # each holds a batch in memory


def cpu_threads() -> int:
    """XLA runs a long chain of small steps on one core, so on a CPU each core gets its own call."""
    devices = jax.local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_THREADS)
