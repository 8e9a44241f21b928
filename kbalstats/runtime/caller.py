"""Find the user's code that called this package, by searching the call stack."""

from __future__ import annotations

import os
import sys
from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# When a cached property or a context manager runs, frames of these standard modules
# lie between the frames of this package.
_WRAPPER_MODULES = ("functools", "contextlib")
# The user's variables, if they were sent to a worker that is not in the user's stack.
_sent_variables: ContextVar[dict[str, Any] | None] = ContextVar("sent", default=None)


def user_frame() -> tuple[FrameType, int]:
    """Return the nearest stack frame that is outside this package.

    This frame belongs to the user's code that called the package. The function also
    returns a `stacklevel`. If the function that called `user_frame` passes this number
    to `warnings.warn`, the warning refers to the line in the user's code.
    """
    frame = sys._getframe(1)
    stacklevel = 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in _WRAPPER_MODULES
    ):
        frame = frame.f_back
        stacklevel += 1
    return frame, stacklevel


def user_namespace() -> ChainMap[str, Any]:
    """Return the Python variables of the calling code, which a formula may refer to.

    A local variable takes priority over a global variable of the same name.
    """
    sent = _sent_variables.get()
    if sent is not None:
        return ChainMap({}, sent)
    frame, _ = user_frame()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@contextmanager
def with_user_variables(variables: dict[str, Any]) -> Iterator[None]:
    """Make `user_namespace` return `variables` inside a `with` block.

    A parallel worker needs this function, because the code that calls the package on a
    worker is the scheduler's code, and not the user's.
    """
    token = _sent_variables.set(variables)
    try:
        yield
    finally:
        _sent_variables.reset(token)
