"""Put a formula, a source and the options together into a frozen design."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.design.columns import read_labels, read_numbers, read_values
from kbalstats.design.formula import Formula, Term, right_side
from kbalstats.design.missing import Gaps, fill
from kbalstats.design.redundancy import screen
from kbalstats.design.source import Source
from kbalstats.design.terms import Column, Evaluator, require_finite, uses_of
from kbalstats.design.treatment import Treatment, is_missing, read_treatment
from kbalstats.design.variables import Variable
from kbalstats.exceptions import DataError, FormulaError, OptionError, counted
from kbalstats.kernels.coordinates import Covariates
from kbalstats.options import Options
from kbalstats.problem import Problem, Rows
from kbalstats.runtime.caller import user_namespace
from kbalstats.weighting.target import GROUPS

# With the clusters, the options that `build` reads. A change to any of them needs a new
# design.
DESIGN_OPTIONS = frozenset(
    {"treated", "exact", "sample_weights", "base_weights", "missing", "engine"}
)


@dataclass(frozen=True)
class Design:
    """Clean input. Arrays are over the rows used, and `columns` over their cells.

    Attributes
    ----------
    groups
        What to call group 0 and group 1.
    used
        The positions in the source of the rows without missing values.
    reserved
        The columns that `.` never stands for.
    dotted
        The columns that the covariates read, if they were given with `.`.
    """

    source: Source
    engine: str
    groups: tuple[str, str]
    used: Array
    outcome: Array | None
    outcome_variable: Variable | None
    treatment: Treatment
    columns: tuple[Column, ...]
    problem: Problem
    clusters: Array | None
    reserved: frozenset[str]
    dotted: frozenset[str]

    @property
    def weighted_groups(self) -> tuple[int, ...]:
        """The groups whose outcomes are averaged. A population has none."""
        return (0, 1) if self.groups == GROUPS else (0,)

    def spread(self, values: Array) -> Array:
        """Return values at the rows used over all the rows, with NaN for the others."""
        result = np.full(len(self.source), np.nan)
        result[self.used] = values
        return result

    def for_caller(self) -> Source:
        """Return the data, with the variables of whoever is calling the package now."""
        return self.source.seen_from({**self.source.namespace, **user_namespace()})


def build(
    formula: Formula,
    source: Source,
    options: Options,
    *,
    counts: Array | None = None,
    groups: tuple[str, str] = GROUPS,
    gaps: Gaps | None = None,
) -> Design:
    """Clean and check everything.

    `counts` is how many units each row stands for, and `gaps` holds any missing
    values that are known already.
    """
    outcome = formula.outcome.variable(source, "outcome") if formula.outcome else None
    treatment = formula.treatment.variable(source, "treatment")
    if treatment.column is not None:
        treatment = Variable.of_column(treatment.column, "label")
    roles = {"treatment": treatment} | ({"outcome": outcome} if outcome else {})
    gaps = gaps or Gaps(len(source))
    side = _SideColumns(source, options, gaps)
    reserved = frozenset().union(*(v.names for v in roles.values()))
    has_dot = "." in formula.covariates.algebra
    reserved |= side.names(by_value=has_dot)
    terms = formula.covariates.terms(source, options.engine, reserved)
    exact = []
    if options.exact is not None:
        exact = right_side(options.exact).terms(source, options.engine, reserved)
    check_roles(terms + exact, roles)

    uses = uses_of(terms + exact)
    fillable = [
        u for u in uses if options.missing == "indicator" and u.mode != "logical"
    ]
    gaps.add_columns(source, uses_of([tuple(roles.values())]))
    gaps.add_columns(source, [use for use in uses if use not in fillable])
    while True:  # again whenever a transform turns out to give NaN
        used = gaps.rows()
        filled, indicators = fill(source, fillable, used)
        plain = Evaluator(source, used, options.engine)
        levels = plain.single(treatment, "treatment")
        y = plain.outcome(outcome) if outcome else None
        evaluator = Evaluator(source.with_columns(filled), used, options.engine)
        columns, exact_columns = evaluator.columns(terms), evaluator.columns(exact)
        found = {c.name: c.missing() for c in columns + exact_columns}
        found[treatment.label] = is_missing(levels, treatment.label)
        if outcome and y is not None:
            found[outcome.label] = np.isnan(y)
        if not sum(gaps.add(name, mask, used) for name, mask in found.items()):
            break
    gaps.report(source, options.missing)

    group, read = read_treatment(
        levels, treatment, options.treated, len(source) - len(used)
    )
    units = np.ones(len(used)) if counts is None else counts[used]
    sample_weights, base_weights = side.weights(used, units)
    _check_groups(group, units, base_weights, groups)
    columns = screen(columns + indicators, group, treatment.label)
    named = {column.name for column in columns}
    others = [column for column in exact_columns if column.name not in named]
    cell, first = _merge_identical(columns + others)
    columns = [column.take(first) for column in columns]
    numeric = [c.values for c in columns if c.levels is None]
    factors = [c.values for c in columns if c.levels is not None]
    constraints = [v for c in exact_columns for _, v in c.take(first).written_out()]
    return Design(
        source=source,
        engine=options.engine,
        groups=groups,
        used=used,
        outcome=y,
        outcome_variable=outcome,
        treatment=read,
        columns=(*columns, *(column.take(first) for column in others)),
        problem=Problem(
            Covariates(_stack(numeric, len(first)), _stack(factors, len(first))),
            _stack(constraints, len(first)),
            Rows(cell, group, units, sample_weights, base_weights),
        ),
        clusters=None if side.clusters is None else side.clusters[used],
        reserved=reserved,
        dotted=frozenset(use.name for use in uses if has_dot),
    )


def check_roles(terms: Collection[Term], roles: dict[str, Variable]) -> None:
    """Refuse covariates from which the outcome or the treatment can be computed.

    A change score such as I(after - before) may still adjust for `before`.
    """
    names = {use.name for use in uses_of(terms)}
    for role, variable in roles.items():
        if variable.names and variable.names <= names:
            raise FormulaError(
                f"The {role} {variable.label!r} is among the covariates. Remove it "
                "there."
            )
    if len(roles) == 2 and roles["outcome"].label == roles["treatment"].label:
        raise FormulaError(f"{roles['outcome'].label!r} is both outcome and treatment.")


def read_weights(source: Source, value: Any, option: str) -> tuple[Array, str]:
    """Return a column of weights, with NaN where missing, and what to call it."""
    series, name = source.option(value, option)
    weights = read_numbers(read_values(series, name), name, "column of weights")
    require_finite(weights, name)
    if negative := int((weights < 0).sum()):
        raise DataError(
            f"{option} has negative values in {counted(negative, 'row')}. Weights must "
            "be zero or more."
        )
    if not (weights > 0).any():
        raise DataError(f"{option} is zero or missing in every row.")
    return weights, name


def read_clusters(source: Source, value: Any) -> tuple[Array, str]:
    """Return cluster codes, with -1 where missing, and what to call them."""
    if isinstance(value, list) and len(value) < len(source) and len(value) < 4:
        raise OptionError(
            "Clusters take one column. Multi-way clustering is not offered."
        )
    series, name = source.option(value, "cluster")
    return read_labels(series, name).cat.codes.to_numpy().astype(np.intp), name


class _SideColumns:
    """The columns that options name: sample weights, base weights and clusters."""

    def __init__(self, source: Source, options: Options, gaps: Gaps) -> None:
        self._source = source
        self._given = options.sample_weights, options.base_weights, options.cluster
        self._weights = []
        for option in ("sample_weights", "base_weights"):
            weights = np.ones(len(source))
            if (value := getattr(options, option)) is not None:
                weights, name = read_weights(source, value, option)
                gaps.add(name, np.isnan(weights))
            self._weights.append(weights / np.nanmax(weights))
        self.clusters = None
        if options.cluster is not None:
            self.clusters, name = read_clusters(source, options.cluster)
            gaps.add(name, self.clusters < 0)

    def weights(self, used: Array, units: Array) -> tuple[Array, Array]:
        sample, base = self._weights
        return units * sample[used], units * sample[used] * base[used]

    def names(self, by_value: bool) -> set[str]:
        """Return the columns given by name or, if asked, by their values."""
        source, names = self._source, set()
        for value in self._given:
            if isinstance(value, str):
                names.add(source.option(value, "")[1])
            elif value is not None and by_value:
                given = source.option(value, "")[0]
                for name, (_, column) in zip(
                    source.names, source.frame.items(), strict=True
                ):
                    if column.astype(object).equals(given.astype(object)):
                        names.add(name)
        return names


def _check_groups(
    group: Array, units: Array, weights: Array, names: tuple[str, str]
) -> None:
    for index, name in enumerate(names):
        members = group == index
        size, weighted = int(units[members].sum()), units[members & (weights > 0)].sum()
        if size < 2:
            raise DataError(
                f"The {name} group has {counted(size, 'usable row')}; it needs at "
                "least two."
            )
        if weighted < 2:
            raise DataError(
                f"The weights are zero in {'all but one' if weighted else 'all'} of "
                f"the {name} rows; each group needs at least two rows with weight."
            )


def _merge_identical(columns: list[Column]) -> tuple[Array, Array]:
    """Return the cell of each row, and one row of each cell."""
    cell = np.zeros(len(columns[0].values), dtype=np.intp)
    for column in columns:
        codes, distinct = pd.factorize(column.values)
        cell, cells = pd.factorize(cell * len(distinct) + codes)
        if len(cells) == len(cell):
            break
    first = np.empty(len(cells), dtype=np.intp)
    first[cell] = np.arange(len(cell))
    return cell, first


def _stack(columns: list[Array], length: int) -> Array:
    return np.column_stack(columns) if columns else np.empty((length, 0))
