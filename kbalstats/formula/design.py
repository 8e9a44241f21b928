"""Put a formula, a source and the options together into a frozen design."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column, is_factor
from kbalstats.data.missing import Gaps, fill
from kbalstats.data.roles import (
    columns_named,
    read_clusters,
    read_subgroups,
    read_weights,
)
from kbalstats.data.rows import Covariates, Rows, Subgroups
from kbalstats.data.source import Source, Use
from kbalstats.data.suspects import check_identifier, check_outcome
from kbalstats.exceptions import DataError, FormulaError, OptionError, counted
from kbalstats.formula.parser import Formula, FormulaPart, Term, right_side
from kbalstats.formula.redundancy import screen
from kbalstats.formula.terms import Evaluator, needed, uses_of
from kbalstats.formula.treatment import Treatment, is_missing, read_dose, read_treatment
from kbalstats.formula.variables import Variable
from kbalstats.options import Options, choice
from kbalstats.runtime.memory import within_memory

# The options that `build` reads. A change to any of them needs a new design.
DESIGN_OPTIONS = frozenset(
    {"treated", "reference", "by", "exact", "guide", "missing", "engine"}
    | {"sample_weights", "base_weights"}
)


@dataclass(frozen=True)
class Design:
    """Clean input. Arrays are over the rows used, and `columns` over their cells.

    Attributes
    ----------
    groups
        What to call each group.
    used
        The positions in the source of the rows with weight and without missing values.
    weightless
        The positions of the rows whose sample weight is zero, which are not there.
    exact
        The terms whose means must balance, by cell.
    clusters
        Codes for each way of clustering that was declared.
    reserved
        The columns that `.` never stands for.
    dotted
        The columns that the covariates read, if they were given with `.`.
    outcome_source
        The table that holds the outcomes, if it has only the first rows of `source`.
    screened
        The covariates' names, with those that were dropped as constant or repeated.
    """

    source: Source
    engine: str
    groups: tuple[str, ...]
    used: Array
    weightless: Array
    outcome: Array | None
    outcome_variable: Variable | None
    treatment: Treatment
    columns: tuple[Column, ...]
    covariates: Covariates
    exact: Array
    rows: Rows
    subgroups: Subgroups | None
    clusters: tuple[Array, ...]
    reserved: frozenset[str]
    dotted: frozenset[str]
    outcome_source: Source | None = None
    screened: frozenset[str] = frozenset()

    @property
    def roles(self) -> dict[str, Variable]:
        """The treatment, and the outcome if there is one."""
        return _roles(self.treatment.variable, self.outcome_variable)

    @property
    def positions(self) -> Array:
        """The positions of the rows used that the source has."""
        return self.used[self.used < len(self.source)]

    def for_outcomes(self) -> Design:
        """Return the design on the table from which outcomes are read."""
        if self.outcome_source is None:
            return self
        return replace(self, source=self.outcome_source, outcome_source=None)

    def spread(self, values: Array, weightless: float = 0.0) -> Array:
        """Return values at the rows used over the source's; a dropped row has NaN."""
        result, positions = np.full(len(self.source), np.nan), self.positions
        result[positions] = values[: len(positions)]
        result[self.weightless[self.weightless < len(result)]] = weightless
        return result


@within_memory()
def build(
    formula: Formula,
    source: Source,
    options: Options,
    *,
    clusters: Any = None,
    apart: Any = None,
    counts: Array | None = None,
    groups: tuple[str, ...] | None = None,
    gaps: Gaps | None = None,
    is_dose: bool = False,
    can_weight_lost: bool = False,
    base_option: str = "base_weights",
) -> Design:
    """Clean and check everything.

    `clusters` is as the user gave it, and so is `apart`, which `.` passes over too.
    `counts` is how many units each row stands for, and `gaps` holds any missing
    values that are known already. `is_dose` has the treatment read as a number, and
    `base_option` is what the user calls the base weights. `can_weight_lost` allows
    missing="weight", under which a row without the outcome has no base weight.
    """
    more = ("weight",) if formula.outcome and can_weight_lost else ()
    if options.missing == "weight" and can_weight_lost and not more:
        raise OptionError(
            "missing='weight' stands in for rows that lack the outcome, and the "
            "formula has none. Write 'y ~ treat | x1 + x2'."
        )
    keeps_lost = (
        choice("missing", options.missing, ("drop", "raise", "indicator", *more))
        == "weight"
    )
    outcome = formula.outcome.variable(source, "outcome") if formula.outcome else None
    treatment = formula.treatment.variable(source, "treatment")
    is_declared = True
    if treatment.column is not None and not is_dose:
        is_declared = is_factor(source.raw(treatment.column))
        treatment = Variable.of_column(treatment.column, "label")
    roles = _roles(treatment, outcome)
    gaps = gaps or Gaps(len(source))
    sample = _weights(source, options.sample_weights, "sample_weights", gaps)
    gaps.ignore(weightless := np.flatnonzero((sample == 0) & gaps.complete()))
    base = _weights(source, options.base_weights, base_option, gaps)
    ways = read_clusters(source, clusters)
    for codes, name in ways:
        gaps.add(name, codes < 0)
    subgroups = None if options.by is None else read_subgroups(source, options.by)
    if subgroups is not None:
        gaps.add(subgroups.name, subgroups.codes < 0)
        check_subgroups(subgroups, roles)
    reserved = frozenset().union(*(v.names for v in roles.values()))
    has_dot = "." in formula.covariates.algebra
    for given in (options.sample_weights, options.base_weights, clusters, apart):
        reserved |= columns_named(source, given, by_value=has_dot)
    terms, exact, guides = [], [], []
    if options.guide is not None:
        if "." in (guide := right_side(options.guide)).algebra:
            raise OptionError("guide takes outcomes by name, and not '.'.")
        guides = [
            v for term in guide.terms(source, options.engine, frozenset()) for v in term
        ]
        reserved = reserved.union(*(variable.names for variable in guides))
    if formula.covariates:
        terms = formula.covariates.terms(source, options.engine, reserved)
    if options.exact is not None:
        exact = right_side(options.exact).terms(source, options.engine, reserved)
    check_roles(terms + exact, roles)
    for variable in guides:
        check_roles(terms + exact, {"guide": variable})

    uses = needed(terms + exact)
    fillable = [
        u for u in uses if options.missing == "indicator" and u.mode != "logical"
    ]
    gaps.add_columns(
        source, needed([(treatment,) if keeps_lost else tuple(roles.values())])
    )
    gaps.add_columns(source, [use for use in uses if use not in fillable])
    while True:  # again whenever a transform turns out to give NaN
        used = gaps.rows()
        filled, indicators = fill(source, fillable, used)
        plain = Evaluator(source, used, options.engine)
        levels = plain.single(treatment, "treatment")
        doses = plain.outcome(treatment, "dose") if is_dose else None
        y = None
        if outcome:
            y = (
                _outcome_where_known(outcome, source, used, options.engine)
                if keeps_lost
                else plain.outcome(outcome)
            )
        evaluator = Evaluator(source.with_columns(filled), used, options.engine)
        columns, exact_columns = evaluator.columns(terms), evaluator.columns(exact)
        missing = {c.name: c.missing() for c in columns + exact_columns}
        missing[treatment.label] = (
            is_missing(levels, treatment.label) if doses is None else np.isnan(doses)
        )
        if outcome and y is not None and not keeps_lost:
            missing[outcome.label] = np.isnan(y)
        if not sum(gaps.add(name, mask, used) for name, mask in missing.items()):
            break
    gaps.report(source, options.missing)

    if doses is not None:
        group, read = read_dose(doses, treatment)
    else:
        group, read = read_treatment(
            levels,
            treatment,
            options,
            is_factor=is_declared and is_factor(levels),
            has_lost_rows=len(used) + len(weightless) < len(source),
            has_weightless=len(weightless) > 0,
        )
    groups = groups or read.groups
    counts = np.ones(len(used)) if counts is None else counts[used]
    sample_weights = counts * sample[used]
    base_weights = sample_weights * base[used]
    known: Any = slice(None) if y is None or not keeps_lost else ~np.isnan(y)
    if keeps_lost:
        base_weights *= known
    _check_groups(
        group, counts, base_weights, groups, ", or the outcome is missing," * keeps_lost
    )
    screened = frozenset(column.name for column in columns)
    if columns:
        assigned = group if doses is None else doses
        columns = screen(columns + indicators, assigned, treatment.label)
    if has_dot:
        _check_identifiers(formula.covariates, source, columns)
    if outcome and y is not None:
        check_copies(outcome.label, y[known], (c.take(known) for c in columns))
    named = {column.name for column in columns}
    others = [column for column in exact_columns if column.name not in named]
    cell, first = _merge_identical(columns + others, len(used))
    columns = [column.take(first) for column in columns]
    numeric = [c.values for c in columns if c.levels is None]
    factors = [c.values for c in columns if c.levels is not None]
    constraints = [v for c in exact_columns for _, v in c.take(first).written_out()]
    return Design(
        source=source.keeping(formula.covariates.text, options.exact),
        engine=options.engine,
        groups=groups,
        used=used,
        weightless=weightless,
        outcome=y,
        outcome_variable=outcome,
        treatment=read,
        columns=(*columns, *(column.take(first) for column in others)),
        covariates=Covariates(_stack(numeric, len(first)), _stack(factors, len(first))),
        exact=_stack(constraints, len(first)),
        rows=Rows(cell, group, counts, sample_weights, base_weights, len(groups)),
        subgroups=subgroups and subgroups.take(used).present(),
        clusters=tuple(codes[used] for codes, _ in ways),
        reserved=reserved,
        dotted=frozenset(use.name for use in uses_of(terms + exact) if has_dot),
        screened=screened,
    )


def _outcome_where_known(
    outcome: Variable, source: Source, rows: Array, engine: str
) -> Array:
    gaps, values = Gaps(len(source), among=rows), np.full(len(source), np.nan)
    gaps.add_columns(source, needed([(outcome,)]))
    values[gaps.rows()] = Evaluator(source, gaps.rows(), engine).outcome(outcome)
    return values[rows]


def check_roles(terms: Collection[Term], roles: dict[str, Variable]) -> None:
    """Refuse covariates from which the outcome or the treatment can be computed.

    A change score such as I(after - before) may still adjust for `before`, and
    anything for its own lag.
    """
    names = {n for term in terms for v in term if not v.is_lag for n in v.names}
    for role, variable in roles.items():
        if variable.names and variable.names <= names:
            raise FormulaError(
                f"The {role} {variable.label!r} is among the covariates. Remove it "
                "there."
            )
    if len(roles) == 2 and roles["outcome"].label == roles["treatment"].label:
        raise FormulaError(f"{roles['outcome'].label!r} is both outcome and treatment.")


def check_subgroups(subgroups: Subgroups, roles: dict[str, Variable]) -> None:
    """Refuse subgroups of the outcome or of the treatment."""
    for role, variable in roles.items():
        if variable.names and variable.names <= set(subgroups.name.split(":")):
            raise OptionError(
                f"by={subgroups.name!r} is the {role}. Subgroups must be defined "
                "before treatment."
            )


def check_copies(name: str, outcome: Array, columns: Iterable[Column]) -> None:
    """Point out the covariates that are the outcome in another form."""
    for column in columns:
        check_outcome(name, outcome, column.name, column.values, bool(column.levels))


def _check_identifiers(
    covariates: FormulaPart, source: Source, columns: list[Column]
) -> None:
    """Look at the numbers that `.` took in. One that is named as well is meant."""
    unnamed = set(source.names) - {v.label for v in covariates.named_variables(source)}
    for name in (c.name for c in columns if c.levels is None and c.name in unnamed):
        if source.raw(name).dtype.kind not in "mM":
            check_identifier(name, source.read(Use(name, "value")).to_numpy())


def _roles(treatment: Variable, outcome: Variable | None) -> dict[str, Variable]:
    return {"treatment": treatment} | ({"outcome": outcome} if outcome else {})


def _weights(source: Source, value: Any, option: str, gaps: Gaps) -> Array:
    """Return a column of weights that is at most 1, noting where it is missing."""
    if value is None:
        return np.ones(len(source))
    weights, name = read_weights(source, value, option)
    gaps.add(name, np.isnan(weights))
    return weights / np.nanmax(weights)


def _check_groups(
    group: Array, counts: Array, weights: Array, names: tuple[str, ...], lost: str
) -> None:
    for index, name in enumerate(names):
        members = group == index
        size, weighted = (
            int(counts[members].sum()),
            counts[members & (weights > 0)].sum(),
        )
        if size < 2:
            raise DataError(
                f"The {name} group has {counted(size, 'usable row')}; it needs at "
                "least two."
            )
        if weighted < 2:
            raise DataError(
                f"The weights are zero{lost} in {'all but one' if weighted else 'all'} "
                f"of the {name} rows; each group needs at least two rows with weight."
            )


def _merge_identical(columns: list[Column], length: int) -> tuple[Array, Array]:
    """Return the cell of each row, and one row of each cell."""
    cell, cells = np.zeros(length, dtype=np.intp), [0]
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
