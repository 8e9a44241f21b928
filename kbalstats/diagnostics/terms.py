"""Pair each term to be described with the distributions that the weights give it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.diagnostics.balance import Masses, Measured, balance_table
from kbalstats.exceptions import FormulaError, listing
from kbalstats.formula.design import Design
from kbalstats.formula.followup import extra_columns
from kbalstats.weighting.estimand import Estimand


def measure_terms(
    design: Design, weights: Array, extra: str | None = None, among: Array | None = None
) -> list[Measured]:
    """Return the covariates, then the `extra` terms, `among` some of the rows used."""
    return next(measure_terms_each(design, [(weights, among)], extra))


def measure_terms_each(
    design: Design, cases: Iterable[tuple[Array, Array | None]], extra: str | None
) -> Iterator[list[Measured]]:
    """Yield the same terms for each pair of weights and rows."""
    known = {column.name for column in design.columns}
    found = [] if extra is None else list(extra_columns(extra, design))
    for weights, among in cases:
        rows = design.rows if among is None else design.rows.take(among)
        masses = Masses.of(
            rows, weights if among is None else weights[among], len(design.exact)
        )
        terms = [(column, masses) for column in design.columns]
        by_rows: dict[bytes, Masses] = {}
        for column, present in found:
            if among is not None:
                column, present = column.take(among[present]), present & among
            if column.name not in known:
                if (key := present.tobytes()) not in by_rows:
                    by_rows[key] = row_masses(design, weights, present)
                terms.append((column, by_rows[key]))
        yield terms


def row_masses(design: Design, weights: Array, present: Array) -> Masses:
    """Return the distributions over the rows that are `present`."""
    rows = design.rows.take(present)
    return Masses.of(
        replace(rows, cell=np.arange(len(rows))), weights[present], len(rows)
    )


def find_term(term: str, design: Design) -> tuple[Column, Array]:
    """Return one term by row, and the rows used at which it has a value."""
    cell = design.rows.cell
    for column in design.columns:
        if column.name == term:
            return column.take(cell), np.ones(len(cell), dtype=bool)
        if term in (column.levels or ()):
            indicator = next(v for name, v in column.written_out() if name == term)
            return Column(term, indicator[cell]), np.ones(len(cell), dtype=bool)
    found = list(extra_columns(term, design))
    if len(found) > 1:
        names = listing(column.name for column, _ in found)
        raise FormulaError(f"{term!r} has several columns, {names}. Name one term.")
    return found[0]


def trimmed_table(design: Design, kept: Array, target: tuple[int, ...]) -> pd.DataFrame:
    """Set the trimmed rows of the target beside the rest of it."""
    rows = design.rows
    members = np.isin(rows.group, target)
    rows = replace(rows, group=(~kept).astype(np.intp), n_groups=2).take(members)
    names = {
        "mean_treated": "mean_trimmed",
        "mean_control": "mean_kept",
        "smd_before": "smd",
    }
    terms: list[Measured] = []
    if rows.sample_weights @ rows.group > 0:
        masses = Masses.of(rows, rows.sample_weights, len(design.exact))
        terms = [(column, masses) for column in design.columns]
    both = Estimand("ATE", ("kept", "trimmed"), (0, 1), (), ((1, 0),), (0, 1))
    table = balance_table(terms, both, raw_binary=False)
    return table[list(names)].rename(columns=names)
