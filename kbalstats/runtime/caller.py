"""Find the user's code on the stack."""

from __future__ import annotations

import os
import sys
from collections import ChainMap
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# Frames of these modules sit between our own when a cached property runs.
_PLUMBING = ("functools", "contextlib")


def user_frame() -> tuple[FrameType, int]:
    """Return the nearest frame outside the package, and its `stacklevel`."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in _PLUMBING
    ):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def user_namespace() -> ChainMap[str, Any]:
    """Return the variables that a formula may refer to: local, then global."""
    frame, _ = user_frame()
    return ChainMap(dict(frame.f_locals), frame.f_globals)
