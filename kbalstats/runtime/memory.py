"""Refuse work that cannot fit in memory, if possible before allocating for it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from kbalstats.exceptions import SizeError

# Requests under this size are not worth the system calls.
_NEGLIGIBLE = 32e6
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def available_memory() -> float:
    """Return the bytes that this process may still take.

    What other programs hold is not counted: the system can page it out, and a script
    should not be refused on one run and accepted on the next.
    """
    import psutil

    process = psutil.Process()
    usage = process.memory_info()
    room = [psutil.virtual_memory().total - usage.rss]
    for path in _limit_files():
        with suppress(OSError, ValueError):
            room.append(int(path.read_text()) - usage.rss)
    if hasattr(process, "rlimit"):  # ulimit -v and ulimit -d
        for kind, used in (
            (psutil.RLIMIT_AS, usage.vms),
            (psutil.RLIMIT_DATA, usage.data),
        ):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(limit - used)
    return max(0.0, min(room))


def _limit_files() -> Iterator[Path]:
    """Yield the limits of this process's cgroup, as a job has, and of those above."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            group = Path(own.lstrip("/"))
            for folder in (group, *group.parents):
                yield _CGROUPS / controllers / folder / name


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `SizeError` unless `size` more bytes can be had for `what`."""
    if size > _NEGLIGIBLE and size > (free := available_memory()):
        raise SizeError(
            f"{what} needs about {gigabytes(size)} of memory, and "
            f"{gigabytes(free)} is available. {remedy}"
        )


@contextmanager
def within_memory() -> Iterator[None]:
    """Raise `SizeError` if an allocation fails that no estimate foresaw."""
    try:
        yield
    except SizeError:
        raise
    except Exception as error:
        # The formula libraries wrap what they catch, and a thread needs a stack.
        cause: BaseException = error
        while not isinstance(cause, MemoryError) and cause.__cause__:
            cause = cause.__cause__
        if not isinstance(cause, MemoryError) and "start new thread" not in str(cause):
            raise
        detail = f" ({str(cause).rstrip('.')})" if str(cause) else ""
        raise SizeError(
            f"The work ran out of memory{detail}. Use fewer rows, terms or workers, or "
            "a lower rank in approx=, or raise this process's limit."
        ) from cause


def gigabytes(size: float) -> str:
    """Write a number of bytes for a message, in megabytes if it is small."""
    if size < 1e9:
        return f"{size / 1e6:.0f} MB"
    return f"{size / 1e9:,.{0 if size >= 1e10 else 1}f} GB"
