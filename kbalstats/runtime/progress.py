"""Progress bars that stay out of the way of short work and of log files."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_TITLE = "Kernel balancing"
_DELAY = 2.0  # seconds of work before a bar that nobody asked for appears

_status: ContextVar[Any] = ContextVar("status", default=None)


def bar(progress: bool | None, description: str, **settings: Any) -> Any:
    """Return a tqdm bar: shown, hidden, or for `None` shown on long watched work."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        desc=description,
        disable=not (watched if progress is None else progress),
        delay=0 if progress else _DELAY,
        leave=bool(progress),
        miniters=0,
        **settings,
    )


@contextmanager
def status_line(progress: bool | None) -> Iterator[None]:
    """Show what `report` is told. A fit does not know its length in advance."""
    layout = "{desc}: {n_fmt} steps [{elapsed}{postfix}]"
    with bar(progress, _TITLE, bar_format=layout) as line:
        token = _status.set(line)
        try:
            yield
        finally:
            _status.reset(token)


def report(activity: str) -> None:
    """Count one step of the running fit, if anyone is watching."""
    if (line := _status.get()) is not None:
        line.set_postfix_str(activity, refresh=False)
        line.update()


def advise(advice: str) -> None:
    """Show `advice` beside the running fit's progress, for as long as that lasts."""
    if (line := _status.get()) is not None:
        line.set_description_str(f"{_TITLE} ({advice})", refresh=False)
