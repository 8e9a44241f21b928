"""Stack a survey sample on its population, as controls and their target."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.design.build import (
    Design,
    build,
    check_roles,
    read_clusters,
    read_weights,
)
from kbalstats.design.formula import of_columns, right_side, sides
from kbalstats.design.frames import no_such_column
from kbalstats.design.later import available
from kbalstats.design.missing import Gaps
from kbalstats.design.source import Source
from kbalstats.design.terms import uses_of
from kbalstats.design.variables import Variable
from kbalstats.exceptions import DataError, FormulaError, OverlapWarning, warn
from kbalstats.options import Options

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
    cov_kwds = {}
    if cluster is not None:
        codes, name = read_clusters(sample, cluster)
        gaps.add(name, codes < 0, parts[0])
        reserved.add(name)
        cov_kwds = {"groups": np.append(codes, np.zeros(len(population), dtype=int))}
    if outcome is not None:
        present = available([(outcome,)], sample, parts[0], options.engine)[1]
        gaps.add(outcome.label, ~present, parts[0])

    shared = [n for n in sample.names if n in population.names and n not in reserved]
    for part in (
        right,
        *([] if options.exact is None else [right_side(options.exact)]),
    ):
        terms = [(variable,) for variable in part.named_variables(sample)]
        check_roles(terms, {"outcome": outcome} if outcome else {})
        for use in uses_of(terms):
            if use.name not in population.names:
                raise DataError(
                    f"In the population: {no_such_column(use.name, population.frame)}"
                )
            shared += [use.name] * (use.name not in shared)

    columns = {name: _stack(sample.raw(name), population.raw(name)) for name in shared}
    marker = "population"
    while marker in columns:
        marker += "_"
    frame = pd.DataFrame(columns | {marker: np.arange(total) >= size})
    design = build(
        of_columns(None, marker, right),
        Source(frame, sample.namespace),
        options.replace(**masses, cov_type="linearized", cov_kwds=cov_kwds),
        counts=units,
        groups=GROUPS,
        gaps=gaps,
    )
    _warn_of_absent_levels(design)
    return Survey(design, sample, population.frame, outcome)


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


def _warn_of_absent_levels(design: Design) -> None:
    """Name each level, or value of a binary covariate, that the sample lacks."""
    rows = design.problem.rows
    sample, population = rows.by_cell(
        rows.normalize(np.where(rows.group, rows.sample_weights, rows.base_weights)),
        len(design.problem.exact),
    )
    absent = []
    for column in design.columns:
        codes, distinct = pd.factorize(column.values)
        if column.levels is None and len(distinct) > 2:
            continue
        shares = np.bincount(codes, population) * (np.bincount(codes, sample) == 0)
        for share, label in zip(
            shares[shares > 0], column.labels(distinct[shares > 0]), strict=True
        ):
            absent.append((share, f"{label!r} of {column.name!r} ({100 * share:.3g}%)"))
    if absent:
        largest = [text for _, text in sorted(absent, reverse=True)]
        more = f" and {len(largest) - 10} more" * (len(largest) > 10)
        warn(
            "The sample has no row at these levels, given with their share of the "
            f"population: {', '.join(largest[:10])}{more}. No weights can represent "
            "them. Merge them with other levels, or leave them out of the population.",
            OverlapWarning,
        )
