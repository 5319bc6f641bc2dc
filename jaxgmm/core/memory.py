"""Refusing a request that this process could not hold, before anything is allocated."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from jaxgmm.core.errors import InputError

_BYTES_PER_ENTRY = 8
_NEVER_CHECKED = 2e8  # bytes; so a small request asks the system nothing
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(entries: float, request: str, remedy: str) -> None:
    """For work that holds about so many floats at its peak."""
    needed = entries * _BYTES_PER_ENTRY
    if needed > _NEVER_CHECKED and needed > (limit := memory_limit()):
        raise InputError(
            f"{request} would need about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f}. {remedy}"
        )


def memory_limit() -> float:
    """In bytes: the machine's, or less in a container or under a limit on the process."""
    if sys.platform == "win32":  # which does not say
        return math.inf
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    own, _ = resource.getrlimit(resource.RLIMIT_AS)
    if own != resource.RLIM_INFINITY:
        limits.append(own)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)
