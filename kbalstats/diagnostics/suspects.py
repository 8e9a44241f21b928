"""Point out columns that are probably not what they are taken for.

None of these checks changes a result. Each must stay silent on sound data, so each
asks for a pattern that a real measurement would hardly ever show.
"""

from __future__ import annotations

import html
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from kbalstats._typing import Array
from kbalstats.design.columns import key
from kbalstats.design.terms import Column
from kbalstats.exceptions import counted, listing
from kbalstats.hints import in_formula

# Terminal colours, HTML tags, and characters without width.
_UNSEEN = re.compile(r"\x1b\[[0-9;]*m|</?[a-z]+ ?/?>|[\xad\u200b-\u200f\u2060\ufeff]")
_NAMED_AS_ID = re.compile(r"(?i:(.*[\W_])?id([\W_].*)?)|.*[a-z](Id|ID)")
_UNIT = "case|row|obs|p|u|hh|pat|patient|person|subj|subject|resp|respondent|rec|record"
_NAMED_AS_NUMBERING = re.compile(
    rf"(?i)(.*[\W_])?(({_UNIT}|study|student|user|firm)_?(id|no|nr|num|number)|id(no|x)?)"
    r"|case|row|rownames?|obs|patient|subject|seqn|serial|index|level_0|__index_.*"
)
_NAMED_AS_ORDER = re.compile(
    r"(?i)year|yr|season|quarter|month|week|day|date|time|period|trend|rank|^t$|^age$"
)
# Nines, as in 99, -9999 and 999.9; the codes that surveys count down from them; and the
# largest integers of 16 and 32 bits.
_CODE = re.compile(r"-?(9+[6-9](\.9+)?|9|8+|7+|3276[78]|214748364[78])|-1|-66+")
# So many rows are evidence enough that one column follows another.
_ENOUGH_ROWS = 5_000
# A pattern is no accident if chance would give it less often than exp(-_SURPRISE).
_SURPRISE = 14


def identifier(name: str, values: Array) -> Iterator[str]:
    """Yield a message if a number that `.` took in only tells rows or units apart."""
    head = values[:_ENOUGH_ROWS]
    if len(values) < 10 or (head % 1).any():
        return
    distinct = np.unique(values)
    found = len(distinct) > 10 and bool(_NAMED_AS_ID.fullmatch(name))
    if len(distinct) == len(values) and not _NAMED_AS_ORDER.search(name):
        # A measurement has about half as many ties as it has neighbours one apart.
        is_numbering = (np.diff(distinct) == 1).sum() / 2 > _SURPRISE
        found |= is_numbering or bool(_NAMED_AS_NUMBERING.fullmatch(name))
    if found:
        yield (
            f"'.' takes in {name!r}, which looks like an identifier or a row number, "
            f"with {len(distinct):,} values in {len(values):,} rows. To leave it out, "
            f"write '. - {in_formula(name)}'."
        )


def missing_codes(name: str, values: Array) -> Iterator[str]:
    """Yield a message if the ends of a column hold codes, far from its other values."""
    values = values[~np.isnan(values)]
    if not len(values) or not (_is_code(values.min()) or _is_code(values.max())):
        return
    distinct, counts = np.unique(values, return_counts=True)
    low = _codes_on_top(distinct[::-1], counts[::-1], -1)
    high = _codes_on_top(distinct[low:], counts[low:], 1)
    low = low or _codes_on_top(distinct[::-1][high:], counts[::-1][high:], -1)
    if codes := [*range(low), *range(len(distinct) - high, len(distinct))]:
        found = (f"{distinct[i]:.10g} in {counted(counts[i], 'row')}" for i in codes)
        yield (
            f"{name!r} is {' and '.join(found)}, while its other values run from "
            f"{distinct[low]:.6g} to {distinct[-high - 1]:.6g}. If that is a code for "
            "a missing value, replace it with NaN."
        )


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.{10 if value % 1 == 0 else 7}g}"))


def _codes_on_top(distinct: Array, counts: Array, sign: int) -> int:
    """Count the last of the values that are codes; `sign` is -1 if the values fall.

    A real value may look like a code, as an age of 88 does beside 999, so the codes
    begin at the first wide gap.
    """
    count = 0
    while count < len(distinct) - 2 and _is_code(distinct[-count - 1]):
        count += 1
    for size in range(count, 0, -1):
        code, others = distinct[-size], distinct[:-size]
        gap, is_repeated = abs(code - others[-1]), counts[-size:].sum() > 2
        if code * sign < 0 or distinct[-1] in (7, 8):
            continue
        if abs(code) < 10:  # a code only beside a short scale, and if not alone
            is_scale = (abs(np.diff(others)) == 1).all()
            is_far = is_scale and is_repeated and gap >= max(3, np.ptp(others))
        else:  # and not as near as the year 99 is to 95
            is_far = gap >= max(
                np.ptp(others) / (4 if is_repeated else 1), abs(code) / 8
            )
        # Among amounts that are never negative, -99 is far however wide they range.
        if is_far or (code <= -7 and others[-1] >= 0 and (is_repeated or code <= -99)):
            return size
    return 0


def copy_of_outcome(column: Column, name: str, outcome: Array) -> Iterator[str]:
    """Yield a message if a covariate rises or falls exactly with the outcome."""
    step = -(-len(outcome) // _ENOUGH_ROWS)
    x, y = column.values[::step], outcome[::step]
    # The log of zero is often saved as zero, or as some other stand-in.
    if column.width <= 10 and any(
        _follows(x[rows], y[rows], column.levels is not None)
        for rows in (slice(None), y != 0)
    ):
        yield (
            f"The covariate {column.name!r} rises or falls exactly with the outcome "
            f"{name!r}, like the outcome in another form. Balancing it removes the "
            "effect; leave it out."
        )


def _follows(x: Array, y: Array, is_factor: bool) -> bool:
    """Tell whether one is a monotone function of the other, give or take rounding."""
    if is_factor:
        x = pd.Series(y).groupby(x).transform("mean").to_numpy()
    for signed in (x, -x):
        order = np.lexsort((signed, y))
        steps = np.diff(signed[order]), np.diff(y[order])
        if len(x) > 1 and (steps[0] >= 0).all():
            # Rows part into blocks wherever both move. Count the ways to deal them.
            cuts = np.flatnonzero((steps[0] > 0) & (steps[1] > 0)) + 1
            sizes = np.diff([0, *cuts, len(x)])
            ways = gammaln(len(x) + 1) - gammaln(sizes + 1).sum()
            return ways - is_factor * gammaln(len(sizes) + 1) > _SURPRISE
    return False


def factor_levels(column: Column) -> Iterator[str]:
    """Yield a message for a factor that is an identifier, or has untidy labels."""
    levels, rows = column.levels or (), len(column.values)
    if len(levels) > max(10, rows / 2):
        yield (
            f"The factor {column.name!r} has {len(levels):,} levels in {rows:,} rows, "
            "like an identifier. It swamps the other covariates; leave it out."
        )
    labels = tuple(map(column.label, levels))
    if labels != levels:  # the levels of an interaction have no labels of their own
        yield from untidy_labels(column.name, labels)


def untidy_labels(name: str, labels: Iterable[str]) -> Iterator[str]:
    """Yield a message for labels that look alike, and for those that look missing."""
    spellings = defaultdict(list)
    for label in labels:
        spellings[_appearance(label)].append(label)
    if blanks := spellings.pop(None, None):
        yield (
            f"The factor {name!r} has {listing(blanks)} among its levels. If that "
            "means missing, replace it with NaN."
        )
    if alike := [s for same in spellings.values() if len(same) > 1 for s in same]:
        yield (
            f"The factor {name!r} has labels that differ only in case or spaces, or in "
            "trailing punctuation or stray markup, and are taken as different levels: "
            f"{listing(alike, 6)}. To merge them, use .str.strip(' .,;').str.lower() "
            "or .replace()."
        )


def _appearance(label: str) -> Any:
    """Return what a reader would take a label for, at a glance in a table's cell."""
    text = unicodedata.normalize("NFKC", html.unescape(_UNSEEN.sub("", label)))
    first_line = re.split(r"[\x00-\x1f]", text.strip())[0]
    plain = re.sub(r"^\*\*([^*]+)\*\*$", r"\1", first_line) or label
    bare = plain.rstrip(" .,;:!?。") or plain
    # Long ids can differ and still be one float.
    return bare if len(bare) > 15 and bare.isdigit() else key(bare)
