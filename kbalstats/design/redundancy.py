"""Drop covariates that add nothing, and point out factors that look mistaken."""

from __future__ import annotations

import html
import re
import unicodedata
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.design.columns import key
from kbalstats.design.terms import Column
from kbalstats.exceptions import DataError, DataWarning, OverlapError, listing, warn
from kbalstats.scaling import standardize, varies

# Terminal colours, HTML tags, and characters without width.
_UNSEEN = re.compile(r"\x1b\[[0-9;]*m|</?[a-z]+ ?/?>|[\xad\u200b-\u200f\u2060\ufeff]")


def screen(columns: list[Column], group: Array, treatment: str) -> list[Column]:
    """Return the columns that are neither constant nor a repeat of an earlier one."""
    constant = [column for column in columns if not _varies(column)]
    columns = [column for column in columns if _varies(column)]
    if not columns:
        raise DataError(
            f"Every covariate is constant ({listing(c.name for c in constant)}), so "
            "there is nothing to balance."
        )
    if constant:
        warn(f"Dropped as constant: {listing(c.name for c in constant)}.", DataWarning)
    of_treatment = Column(treatment, group.astype(float))
    originals, kept, repeats = _Originals(len(group)), [], []
    originals.find(of_treatment)
    for column in columns:
        original = originals.find(column)
        if original is of_treatment:
            raise OverlapError(
                f"The covariate {column.name!r} is the treatment {treatment!r} in "
                "another form, so the groups have no overlap. Leave it out. A larger "
                "b, trimratio, ridge or another estimand cannot help here."
            )
        if original is column:
            kept.append(column)
            _check_levels(column)
        else:
            repeats.append(f"{column.name!r} repeats {original.name!r}")
    if repeats:
        warn(f"Dropped as given twice: {'; '.join(repeats[:10])}.", DataWarning)
    return kept


class _Originals:
    """Finds an earlier column that is the same up to units, sign or level names."""

    def __init__(self, rows: int) -> None:
        self._ones = np.ones(rows)
        self._probe = np.random.default_rng(0).standard_normal(rows) / np.sqrt(rows)
        self._seen: list[Column] = []
        self._marks: list[float] = []

    def find(self, column: Column) -> Column:
        """Return the first column like this one, which may be itself."""
        form = self._form(column)
        mark = abs(form @ self._probe)
        for index in np.flatnonzero(np.abs(np.subtract(self._marks, mark)) < 1e-6):
            other = self._seen[index]
            if max(other.width, 2) == max(column.width, 2):
                known = self._form(other)
                if min(np.abs(form - known).max(), np.abs(form + known).max()) < 1e-7:
                    return other
        self._seen.append(column)
        self._marks.append(mark)
        return column

    def _form(self, column: Column) -> Array:
        values = (
            column.values if column.levels is None else pd.factorize(column.values)[0]
        )
        return standardize(values[:, None].astype(float), self._ones)[:, 0]


def _varies(column: Column) -> bool:
    return column.width > 1 if column.levels else bool(varies(column.values))


def _check_levels(column: Column) -> None:
    if column.levels is None:
        return
    name, count, rows = column.name, len(column.levels), len(column.values)
    if count > max(10, rows / 2):
        warn(
            f"The factor {name!r} has {count:,} levels in {rows:,} rows, like an "
            "identifier. It swamps the other covariates; leave it out.",
            DataWarning,
        )
    labels = [column.label(level) for level in column.levels]
    if tuple(labels) == column.levels:
        return  # an interaction, whose levels have no labels of their own
    spellings = defaultdict(list)
    for label in labels:
        spellings[_appearance(label)].append(label)
    if blanks := spellings.pop(None, None):
        warn(
            f"The factor {name!r} has {listing(blanks)} among its levels. If that "
            "means missing, replace it with NaN.",
            DataWarning,
        )
    if alike := [
        label for same in spellings.values() if len(same) > 1 for label in same
    ]:
        warn(
            f"The factor {name!r} has labels that differ only in case or spaces, or in "
            f"stray markup, and are taken as different levels: {listing(alike, 6)}. To "
            "merge them, use .str.strip().str.lower() or .replace().",
            DataWarning,
        )


def _appearance(label: str) -> Any:
    """Return what a reader would take a label for, at a glance in a table's cell."""
    text = unicodedata.normalize("NFKC", html.unescape(_UNSEEN.sub("", label)))
    first_line = re.split(r"[\x00-\x1f]", text.strip())[0]
    return key(re.sub(r"^\*\*([^*]+)\*\*$", r"\1", first_line) or label)
