"""Columns that are asked for after the weights have been found."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kbalstats._typing import Array
from kbalstats.design.build import Design, check_roles, read_clusters
from kbalstats.design.formula import Term, right_side
from kbalstats.design.missing import Gaps
from kbalstats.design.source import Source
from kbalstats.design.terms import Column, Evaluator, uses_of
from kbalstats.exceptions import DataError, DataWarning, counted, warn


def available(
    terms: list[Term], source: Source, rows: Array, engine: str
) -> tuple[list[Column], Array, Gaps]:
    """Evaluate terms wherever they are not missing, and tell which of `rows` that is."""
    gaps = Gaps(len(source), among=rows)
    gaps.add_columns(source, uses_of(terms))
    while True:  # again whenever a transform turns out to give NaN
        present = gaps.rows()
        columns = Evaluator(source, present, engine).columns(terms)
        if not sum(gaps.add(c.name, c.missing(), present) for c in columns):
            return columns, gaps.complete()[rows], gaps


def extra_columns(
    text: str, design: Design, source: Source, rows: Array, engine: str
) -> Iterator[tuple[Column, Array]]:
    """Yield the columns of some terms, each with the `rows` at which it has values."""
    for term in right_side(text).terms(source, engine, design.reserved):
        columns, present, gaps = available([term], source, rows, engine)
        if not present.all():
            warn(
                f"{columns[0].name!r} is described without "
                f"{counted(int((~present).sum()), 'row')} with missing values "
                f"({gaps.describe()}).",
                DataWarning,
            )
        yield from ((column, present) for column in columns)


def regressors(text: str, design: Design, source: Source, engine: str) -> Array:
    """Return the matrix of an outcome model's terms, on all the rows used."""
    terms = right_side(text).terms(source, engine, design.reserved)
    assert design.outcome_variable is not None
    roles = {"outcome": design.outcome_variable, "treatment": design.treatment.variable}
    check_roles(terms, roles)
    columns, present, gaps = available(terms, source, design.used, engine)
    if not present.all():
        raise DataError(
            f"The outcome model has missing values ({gaps.describe()}) in rows that "
            "have weights. Drop those rows before the weights are found."
        )
    return np.column_stack([v for column in columns for _, v in column.written_out()])


def complete_clusters(value: object, source: Source, rows: Array) -> tuple[Array, str]:
    """Return cluster codes at `rows`, none of which may be missing, and their name."""
    clusters, name = read_clusters(source, value)
    if missing := int((clusters[rows] < 0).sum()):
        raise DataError(
            f"The cluster {name!r} is missing in {counted(missing, 'row')} that have "
            "weights. Fill it in, or drop those rows before the weights are found."
        )
    return clusters[rows], name
