"""Drop covariates that add nothing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.data.levels import check_labels
from kbalstats.data.scaling import standardize, varies
from kbalstats.data.suspects import check_levels
from kbalstats.exceptions import DataError, DataWarning, OverlapError, warn
from kbalstats.naming.prose import listed, quoted, say
from kbalstats.naming.records import TermName


def screen(columns: list[Column], group: Array, treatment: str) -> list[Column]:
    """Return the columns that are neither constant nor a repeat of an earlier one.

    `group` is each row's arm, or its amount of the treatment as a float.
    """
    constant = quoted(column.term for column in columns if not _varies(column))
    if not (columns := list(filter(_varies, columns))):
        raise DataError(
            f"Every covariate is constant ({constant}), so there is nothing to balance."
        )
    if constant.names:
        warn(say("Dropped as constant: {terms}.", terms=constant), DataWarning)
    assigned = Column(TermName.of(treatment), group)
    if group.dtype.kind == "i":
        assigned = Column.of_factor(assigned.term, group, range(group.max() + 1))
    kept, repeats = [], []
    for column, original in _originals([assigned, *columns]):
        if original is column:
            kept.append(column)
        elif original is assigned:
            raise OverlapError(
                f"The covariate {column.name!r} is the treatment {treatment!r} in "
                "another form, so the groups have no overlap. Leave it out. A larger "
                "b, trimratio, ridge or another estimand cannot help here."
            )
        else:
            names = {"copy": quoted(column.term), "first": quoted(original.term)}
            repeats.append(say("{copy} repeats {first}", **names))
    if repeats:
        shown = listed(repeats[:10], "; ")
        warn(say("Dropped as given twice: {terms}.", terms=shown), DataWarning)
    for column in (kept := kept[1:]):
        levels = column.levels or ()
        check_levels(column.name, len(levels), len(group))
        # The levels of an interaction have no labels of their own.
        if levels and len(column.term.variables) == 1:
            check_labels(column.name, column.labels(range(len(levels))))
    return kept


def _originals(columns: list[Column]) -> Iterator[tuple[Column, Column]]:
    """Pair each column with the first that is the same up to units, sign or labels."""
    rows = len(columns[0].values)
    # Columns that are alike have one projection, so few pairs need comparing.
    probe = np.random.default_rng(0).standard_normal(rows) / np.sqrt(rows)
    projections = np.full(len(columns), np.nan)
    for position, column in enumerate(columns):
        scores = _standardized(column)
        projections[position] = abs(scores @ probe)
        is_near = np.abs(projections[:position] - projections[position]) < 1e-6
        alike = (
            other
            for other in (columns[i] for i in np.flatnonzero(is_near))
            if max(other.width, 2) == max(column.width, 2)
            and _match_up_to_sign(scores, _standardized(other))
        )
        yield column, next(alike, column)


def _match_up_to_sign(first: Array, second: Array) -> bool:
    return any(np.abs(first - sign * second).max() < 1e-7 for sign in (1, -1))


def _standardized(column: Column) -> Array:
    """Return z-scores, with a factor's levels numbered in order of appearance."""
    values = pd.factorize(column.values)[0] if column.levels else column.values
    return standardize(values[:, None].astype(float), np.ones(len(values)))[:, 0]


def _varies(column: Column) -> bool:
    return column.width > 1 if column.levels else bool(varies(column.values))
