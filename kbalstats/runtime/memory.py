"""Raise a clear error when memory is short, and let workers reuse freed memory."""

from __future__ import annotations

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from kbalstats.exceptions import NotEnoughMemoryError, SizeError

# Requests for fewer bytes than this are not checked, to save the system calls. The
# value is a judgement.
_NEGLIGIBLE = 32e6
# On Linux, this file lists the control groups (cgroups) that the process belongs to.
_MEMBERSHIP = Path("/proc/self/cgroup")
# On Linux, this folder holds the limits of each control group.
_CGROUPS = Path("/sys/fs/cgroup")
# The numbers of two settings of the GNU C library's function `mallopt`.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# The library's initial value for the second setting, and the largest that it accepts.
_INITIAL_MMAP_THRESHOLD = 2**17
_LARGEST_MMAP_THRESHOLD = 2**25


def available_memory() -> float:
    """Return the number of bytes that this process can still allocate.

    The result is based on the smallest of three limits: the memory of the machine, the
    limits of the Linux control groups, and the limits set by `ulimit`. Memory that
    other programs use is not subtracted. One reason is that the operating system can
    move that memory to disk. Another reason is that the success of a script should not
    depend on which other programs are running.
    """
    import psutil

    process = psutil.Process()
    usage = process.memory_info()
    remaining = [psutil.virtual_memory().total - usage.rss]
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError):
            remaining.append(int(path.read_text()) - usage.rss)
    if hasattr(process, "rlimit"):
        for resource, used in (
            (psutil.RLIMIT_AS, usage.vms),  # ulimit -v
            (psutil.RLIMIT_DATA, usage.data),  # ulimit -d
        ):
            limit = process.rlimit(resource)[0]
            if limit != psutil.RLIM_INFINITY:
                remaining.append(limit - used)
    return max(0.0, min(remaining))


def _cgroup_limit_files() -> Iterator[Path]:
    """Yield the paths of the files that may contain a memory limit for this process.

    Containers and job schedulers set such limits through Linux control groups. The
    function yields one path for each control group to which the process belongs, and
    one path for each parent of such a group.
    """
    with suppress(OSError):
        for entry in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group_path = entry.split(":", 2)
            # Version 1 of cgroups names its controllers, and version 2 does not.
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            group = Path(group_path.lstrip("/"))
            for folder in (group, *group.parents):
                yield _CGROUPS / controllers / folder / name


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `SizeError` if `size` more bytes of memory are not available.

    `what` names the computation at the start of the error message. `remedy` is a
    sentence that tells the user how to reduce the memory requirement. Requests of up to
    32 MB are not checked.
    """
    if size > _NEGLIGIBLE:
        available = available_memory()
        if size > available:
            raise NotEnoughMemoryError(
                f"{what} needs about {gigabytes(size)} of memory, and "
                f"{gigabytes(available)} is available. {remedy}"
            )


@contextmanager
def within_memory() -> Iterator[None]:
    """Convert an out-of-memory error inside the `with` block into a `SizeError`."""
    try:
        yield
    except SizeError:
        raise
    except Exception as error:
        # The formula libraries wrap a MemoryError in exceptions of another type.
        cause: BaseException = error
        while not isinstance(cause, MemoryError) and cause.__cause__:
            cause = cause.__cause__
        # A thread fails to start when there is no memory for its stack.
        if not isinstance(cause, MemoryError) and "start new thread" not in str(cause):
            raise
        detail = f" ({str(cause).rstrip('.')})" if str(cause) else ""
        raise NotEnoughMemoryError(
            f"The computation ran out of memory{detail}. Use fewer rows, formula terms "
            "or parallel workers. You can also pass a lower rank in approx=, or "
            "increase the memory limit of this process."
        ) from cause


@contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Let a Dask worker reuse the memory of temporary arrays inside a `with` block.

    Dask starts its workers with the environment variable MALLOC_TRIM_THRESHOLD_. The
    GNU C library then returns every freed array to the operating system at once, which
    makes a fit about 1.7 times as slow. This function uses the limits that the library
    would choose by itself, and restores Dask's limits afterwards.
    """
    threshold = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not threshold.isdigit() or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_MMAP_THRESHOLD)
    library.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_MMAP_THRESHOLD)
    try:
        yield
    finally:
        library.mallopt(_M_MMAP_THRESHOLD, _INITIAL_MMAP_THRESHOLD)
        library.mallopt(_M_TRIM_THRESHOLD, int(threshold))
        library.malloc_trim(0)


def gigabytes(size: float) -> str:
    """Format a number of bytes as text, such as "300 MB", "2.5 GB" or "29 GB"."""
    if size < 1e9:
        return f"{size / 1e6:.0f} MB"
    decimals = 0 if size >= 1e10 else 1
    return f"{size / 1e9:,.{decimals}f} GB"
