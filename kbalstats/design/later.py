"""Columns that are asked for after the weights have been found."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kbalstats._typing import Array
from kbalstats.design.build import Design, check_roles, read_clusters
from kbalstats.design.columns import read_numbers, read_values
from kbalstats.design.formula import Term, right_side
from kbalstats.design.missing import Gaps
from kbalstats.design.source import Source
from kbalstats.design.terms import Column, Evaluator, require_finite, uses_of
from kbalstats.design.variables import Variable
from kbalstats.exceptions import DataError, DataWarning, counted, warn


def available(
    terms: list[Term], source: Source, rows: Array, engine: str
) -> tuple[list[Column], Array, Gaps]:
    """Evaluate terms where they are not missing, and tell which of `rows` that is."""
    gaps = Gaps(len(source), among=rows)
    gaps.add_columns(source, uses_of(terms))
    while True:  # again whenever a transform turns out to give NaN
        present = gaps.rows()
        columns = Evaluator(source, present, engine).columns(terms)
        if not sum(gaps.add(c.name, c.missing(), present) for c in columns):
            return columns, gaps.complete()[rows], gaps


def extra_columns(text: str, design: Design) -> Iterator[tuple[Column, Array]]:
    """Yield the columns of some terms, each with the rows where it has values."""
    source = design.for_caller()
    for term in later_terms(text, design, source):
        columns, present, gaps = available([term], source, design.used, design.engine)
        if not present.all():
            warn(
                f"{columns[0].name!r} is described without "
                f"{counted(int((~present).sum()), 'row')} with missing values "
                f"({gaps.describe()}).",
                DataWarning,
            )
        yield from ((column, present) for column in columns)


def regressors(text: str, design: Design) -> Array:
    """Return the matrix of an outcome model's terms, on all the rows used."""
    source = design.for_caller()
    terms = later_terms(text, design, source)
    assert design.outcome_variable is not None
    roles = {"outcome": design.outcome_variable, "treatment": design.treatment.variable}
    check_roles(terms, roles)
    columns, present, gaps = available(terms, source, design.used, design.engine)
    if not present.all():
        raise DataError(
            f"The outcome model has missing values ({gaps.describe()}) in rows that "
            "have weights. Drop those rows before the weights are found."
        )
    return np.column_stack([v for column in columns for _, v in column.written_out()])


def complete_clusters(
    value: object, design: Design, rows: Array | slice = slice(None)
) -> Array:
    """Return cluster codes at some of the rows used, none of which may be missing."""
    clusters, name = read_clusters(design.source, value)
    clusters = clusters[design.used[rows]]
    _require_complete(clusters < 0, f"The cluster {name!r}")
    if name in design.dotted:
        warn(
            f"The cluster {name!r} was balanced as a covariate, since '.' stood for "
            f"it. To leave it out, fit with cov_kwds={{'groups': {name!r}}} or write "
            f"'. - {name}'.",
            DataWarning,
        )
    return clusters


def complete_numbers(value: object, option: str, design: Design, rows: Array) -> Array:
    """Return numbers at some of the rows used, none of which may be missing."""
    series, name = design.source.option(value, option)
    numbers = read_numbers(read_values(series, name), name, option)[design.used[rows]]
    _require_complete(np.isnan(numbers), f"The {option} {name!r}")
    require_finite(numbers, name)
    return numbers


def _require_complete(missing: Array, what: str) -> None:
    if missing.any():
        raise DataError(
            f"{what} is missing in {counted(int(missing.sum()), 'row')} that the "
            "weights use. Fill it in, or drop those rows before the weights are found."
        )


def later_terms(text: str, design: Design, source: Source) -> list[Term]:
    """Read a list of terms. A column's name needs no back-ticks when it is alone."""
    if isinstance(text, str) and text in source.names:
        return [(Variable.of_column(text),)]
    return right_side(text).terms(source, design.engine, design.reserved)
