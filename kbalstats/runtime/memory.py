"""Refuse work that cannot fit in memory, before allocating for it."""

from __future__ import annotations

import math
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from kbalstats.exceptions import SizeError

# Requests under this size are not worth the system calls.
_NEGLIGIBLE = 32e6
# Where the system does not say, assume a well-equipped laptop.
_ASSUMED = 32e9
_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


def available_memory() -> float:
    """Return the bytes that this process may still take, as far as can be told."""
    total = _ASSUMED
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return max(0.0, min(total - _in_use("VmRSS"), _address_space() - _in_use("VmSize")))


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `SizeError` unless `size` more bytes can be had for `what`."""
    if size > _NEGLIGIBLE and size > (free := available_memory()):
        raise SizeError(
            f"{what} needs about {gigabytes(size)} of memory, and "
            f"{gigabytes(free)} is available. {remedy}"
        )


def gigabytes(size: float) -> str:
    """Write a number of bytes for a message."""
    return f"{size / 1e9:,.{0 if size >= 1e10 else 1}f} GB"


def _address_space() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _in_use(field: str) -> float:
    with suppress(OSError):
        status = Path("/proc/self/status").read_text()
        if found := re.search(rf"{field}:\s*(\d+) kB", status):
            return 1024 * int(found[1])
    return 0
