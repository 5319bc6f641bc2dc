"""Where JAX runs, and how many compiled calls to run there at once."""

import os

import jax

_MOST_THREADS = 32  # each holds a batch in memory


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
