"""What a label stands for, and which labels of a factor look alike."""

from __future__ import annotations

import html
import numbers
import re
import string
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from decimal import Decimal
from typing import Any

import numpy as np

from kbalstats.exceptions import DataWarning, listing, warn

# Stata and SAS have the missing values . and .a to .z.
_MISSING_TEXT = {"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>"} | {
    f".{letter}" for letter in string.ascii_lowercase
}
_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf(inity)?)")
# More labels than this were not typed by anyone: they are generated identifiers.
_MOST_LABELS = 5_000
# Terminal colours, HTML tags, and characters without width.
_MARKUP = re.compile(r"\x1b\[[0-9;]*m|</?[a-z]+ ?/?>|[\xad\u200b-\u200f\u2060\ufeff]")


def key(value: Any) -> Any:
    """Return a label as a float, as text without case or spacing, or `None`."""
    if (number := _as_number(value)) is not None:
        return None if np.isnan(number) else number
    text = " ".join(str(value).split()).casefold()
    return None if text in _MISSING_TEXT else text


def _as_number(value: Any) -> float | None:
    """Return the number that `value` certainly is, if it is one."""
    if isinstance(value, str):
        text = value.strip().lower()
        return float(text) if _NUMBER.fullmatch(text) else None
    if isinstance(value, numbers.Real | Decimal | np.bool_):
        try:
            return float(value)
        except OverflowError:
            return np.inf
    return None


def check_labels(name: str, labels: Collection[Any]) -> None:
    """Point out labels that look alike, and those that look like missing values."""
    if len(labels) > _MOST_LABELS:
        return
    spellings = defaultdict(list)
    for label in labels:
        if isinstance(label, str):
            spellings[_appearance(label)].append(label)
    if blanks := spellings.pop(None, None):
        warn(
            f"The factor {name!r} has {listing(blanks)} among its levels. If that "
            "means missing, replace it with NaN.",
            DataWarning,
        )
    if alike := [s for same in spellings.values() if len(same) > 1 for s in same]:
        warn(
            f"The factor {name!r} has labels that differ only in case or spaces, or in "
            "trailing punctuation or stray markup, and are taken as different levels: "
            f"{listing(alike, 6)}. To merge them, use .str.strip(' .,;').str.lower() "
            "or .replace().",
            DataWarning,
        )


def _appearance(label: str) -> Any:
    """Return the `key` of what a table's cell would show of a label."""
    text = unicodedata.normalize("NFKC", html.unescape(_MARKUP.sub("", label)))
    first_line = re.split(r"[\x00-\x1f]", text.strip())[0]
    plain = re.sub(r"^\*\*([^*]+)\*\*$", r"\1", first_line) or label
    bare = plain.rstrip(" .,;:!?。") or plain
    # Long ids can differ and still be one float.
    return bare if len(bare) > 15 and bare.isdigit() else key(bare)
