"""Stack a survey sample on its population, as controls and their target."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.design.build import (
    Design,
    build,
    check_roles,
)
from kbalstats.design.columns import key, read_labels
from kbalstats.design.formula import Part, of_columns, right_side, sides
from kbalstats.design.frames import no_such_column
from kbalstats.design.later import available
from kbalstats.design.missing import Gaps
from kbalstats.design.roles import read_clusters, read_weights
from kbalstats.design.source import Source
from kbalstats.design.terms import Evaluator, uses_of
from kbalstats.design.variables import Variable
from kbalstats.exceptions import DataError, DataWarning, FormulaError, listing, warn
from kbalstats.options import Options
from kbalstats.rows import Rows

GROUPS = ("sample", "population")
_FORMS = "Write 'y ~ x1 + x2', or '~ x1 + x2' for weights alone."


@dataclass(frozen=True)
class Survey:
    """The stacked design, whose first rows are the sample's, and the two tables."""

    design: Design
    sample: Source
    population: pd.DataFrame
    outcome: Variable | None


def build_survey(
    formula: str,
    sample: Source,
    population: Source,
    options: Options,
    *,
    weights: Any,
    counts: Any,
    cluster: Any,
) -> Survey:
    """Clean and check everything. `weights` and `counts` are the population's."""
    left, right = sides(formula, _FORMS)
    if not right or len(right.split("|")) > 1:
        raise FormulaError(f"{formula!r} is not a survey formula. {_FORMS}")
    outcome = left.variable(sample, "outcome") if left else None
    size, total = len(sample), len(sample) + len(population)
    parts = np.arange(size), np.arange(size, total)
    gaps, reserved = Gaps(total), set(outcome.names if outcome else ())

    def stacked(*given: tuple[int, Any, str]) -> Array:
        """Return columns of weights over both tables, with 1 wherever none is given."""
        result = np.ones(total)
        for part, value, option in given:
            if value is not None:
                values, name = read_weights((sample, population)[part], value, option)
                gaps.add(name, np.isnan(values), parts[part])
                reserved.add(name)
                result[parts[part]] = np.nan_to_num(values)
        return result

    masses = {
        "sample_weights": stacked(
            (0, options.sample_weights, "sample_weights"),
            (1, weights, "population_weights"),
        ),
        "base_weights": stacked((0, options.base_weights, "base_weights")),
    }
    units = stacked((1, counts, "population_counts"))
    if (units % 1).any():
        raise DataError(
            "population_counts must be whole numbers. For shares or survey weights, "
            "use population_weights."
        )
    gaps.ignore((units == 0) & gaps.complete())
    ways = []
    for codes, name in read_clusters(sample, cluster):
        gaps.add(name, codes < 0, parts[0])
        reserved.add(name)
        ways.append(np.append(codes, np.zeros(len(population), dtype=int)))
    if outcome is not None:
        present = available([(outcome,)], sample, parts[0], options.engine)[1]
        gaps.add(outcome.label, ~present, parts[0])

    shared = [n for n in sample.names if n in population.names and n not in reserved]
    named = _named_columns(right, options.exact, sample, outcome)
    for name in named:
        if name not in population.names:
            raise DataError(
                f"In the population: {no_such_column(name, population.frame)}"
            )
    for name in shared if "." in right.algebra else named:
        _require_one_coding(name, sample.raw(name), population.raw(name))
    shared = list(dict.fromkeys(shared + named))

    columns = {name: _stack(sample.raw(name), population.raw(name)) for name in shared}
    marker = "population"
    while marker in columns:
        marker += "_"
    frame = pd.DataFrame(columns | {marker: np.arange(total) >= size})
    design = build(
        of_columns(None, marker, right),
        Source(frame, sample.namespace),
        options.replace(**masses),
        clusters=ways or None,
        counts=units,
        groups=GROUPS,
        gaps=gaps,
    )
    if weights is None and counts is None:
        _warn_of_bare_cells(design.rows)
    if outcome is not None:
        design = _with_outcome(design, outcome, sample)
    return Survey(
        design, sample.keeping(formula, options.exact), population.frame, outcome
    )


def _with_outcome(design: Design, outcome: Variable, sample: Source) -> Design:
    """Give the design the outcome if it is one number, with NaN in the population."""
    rows = design.used[design.rows.group == 0]
    values = np.full(len(design.used), np.nan)
    with suppress(DataError, FormulaError):  # a factor, or several columns
        values[: len(rows)] = Evaluator(sample, rows, design.engine).outcome(outcome)
        return replace(design, outcome=values, outcome_variable=outcome)
    return design


def _warn_of_bare_cells(rows: Rows) -> None:
    """Warn of a population that lists, once each, the cells that the sample repeats."""
    sample, population = (rows.cell[rows.group == group] for group in (0, 1))
    if (
        len(np.unique(population)) == len(population)
        and 2 * len(np.unique(sample)) <= len(sample)
        and np.isin(sample, population).mean() > 0.5
    ):
        warn(
            f"The population's {len(population):,} rows all differ, like a table of "
            "cells, and each is taken as one unit. If a column holds their sizes, name "
            "it in population_counts or population_weights.",
            DataWarning,
        )


def _named_columns(
    terms: Part, exact: str | None, sample: Source, outcome: Variable | None
) -> list[str]:
    """Return the columns that the covariates and `exact` spell out."""
    parts = [terms] if exact is None else [terms, right_side(exact)]
    variables = [(v,) for part in parts for v in part.named_variables(sample)]
    check_roles(variables, {"outcome": outcome} if outcome else {})
    return [use.name for use in uses_of(variables)]


def _stack(top: pd.Series, bottom: pd.Series) -> pd.Series:
    """Join two columns. One that is categorical on either side stays so."""
    if top.dtype == bottom.dtype:
        return pd.concat([top, bottom], ignore_index=True)
    joined = pd.concat([top.astype(object), bottom.astype(object)], ignore_index=True)
    declared = [
        c.dtype.categories
        for c in (top, bottom)
        if isinstance(c.dtype, pd.CategoricalDtype)
    ]
    if not declared:
        return joined.infer_objects()
    levels = pd.Index(
        list(dict.fromkeys([*declared[0], *joined.dropna().unique()])), dtype=object
    )
    return joined.astype(pd.CategoricalDtype(levels))


def _require_one_coding(name: str, top: pd.Series, bottom: pd.Series) -> None:
    """Refuse a factor that the two tables spell in wholly different ways."""
    if not any(_may_be_labels(column) for column in (top, bottom)):
        return
    levels = [read_labels(column, name).cat.categories for column in (top, bottom)]
    keys = [set(map(key, found)) - {None} for found in levels]
    if any(isinstance(k, str) for k in keys[0] | keys[1]) and not keys[0] & keys[1]:
        raise DataError(
            f"The sample has {listing(levels[0], 3)} in {name!r} and the population "
            f"has {listing(levels[1], 3)}, with no level in common. Code the two "
            "alike."
        )


def _may_be_labels(column: pd.Series) -> bool:
    return column.dtype.kind not in "biufmM"
