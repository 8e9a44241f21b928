"""Prepare a data table for estimating weights, given a formula and the user's options.

The function `build` returns the prepared data as a `Design` object. Each of the other
functions in this module performs one step of `build`.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.data.missing import Gaps, fill
from kbalstats.data.roles import (
    columns_named,
    names_of,
    read_clusters,
    read_subgroups,
    read_weights,
)
from kbalstats.data.rows import Covariates, Rows, Subgroups
from kbalstats.data.source import Source, Use
from kbalstats.data.suspects import check_identifier
from kbalstats.exceptions import DataError, OptionError, counted
from kbalstats.formula.availability import warn_of_undefined
from kbalstats.formula.design import Design, check_copies, check_roles, check_subgroups
from kbalstats.formula.parser import Formula, FormulaPart, Term, right_side
from kbalstats.formula.redundancy import screen
from kbalstats.formula.terms import Evaluator, required_columns, uses_of
from kbalstats.formula.treatment import ArmReader, ExclusionReasons, Treatment
from kbalstats.formula.variables import Variable
from kbalstats.naming.records import TermName
from kbalstats.options import Options, choice
from kbalstats.runtime.memory import within_memory

# The options that `build` reads. If any of them changes, the design must be rebuilt.
DESIGN_OPTIONS = frozenset(
    {"treated", "reference", "by", "exact", "guide", "missing", "engine"}
    | {"sample_weights", "base_weights"}
)


class _OptionColumns(NamedTuple):
    """The user's weights, clusters and subgroups, before any row is dropped.

    Attributes
    ----------
    sample_weights, base_weights : ndarray of shape (n_table_rows,)
        The sampling weights and the base (starting) weights that the user passed. Each
        array is scaled so that its largest value is 1. If the user did not pass one of
        the arrays, all of its values are 1.
    zero_weight_rows : ndarray
        The positions of the rows whose sampling weight is zero.
    clusters : list of ndarray of shape (n_table_rows,)
        The cluster number of each row, with one array for each cluster variable.
    subgroups : Subgroups or None
        The subgroup of each row, as defined by the columns in the option `by`.
    """

    sample_weights: Array
    base_weights: Array
    zero_weight_rows: Array
    clusters: list[Array]
    subgroups: Subgroups | None


class _Terms(NamedTuple):
    """The parsed terms of a model formula, before their values are computed.

    Attributes
    ----------
    roles : dict of str to Variable
        A dict that contains the treatment variable under the key "treatment". If the
        formula has an outcome, the dict also has the key "outcome".
    covariates : list of Term
        The covariates.
    exact : list of Term
        The terms that the user passed in the option `exact`. The means of these terms
        must be balanced exactly.
    reserved : frozenset of str
        The columns that are not covariates because they have another role, such as the
        outcome or the weights. In a formula, `.` means all columns except these.
    """

    roles: dict[str, Variable]
    covariates: list[Term]
    exact: list[Term]
    reserved: frozenset[str]


class _Values(NamedTuple):
    """The values of a model's terms in the rows that remain in the analysis.

    Attributes
    ----------
    used : ndarray of shape (n_used,)
        The positions in the table of the rows that remain in the analysis.
    treatment : Series of length n_used
        The values of the treatment, before they are converted to group numbers.
    outcome : ndarray of shape (n_used,) or None
        The outcome. With missing="weight", the outcome can contain NaN.
    covariates : list of Column
        The covariates.
    indicators : list of Column
        For each numeric covariate that was imputed, a 0/1 column that marks the rows
        with imputed values. The list is empty unless missing="indicator".
    exact : list of Column
        The values of the formula terms whose weighted means must be balanced exactly.
    """

    used: Array
    treatment: pd.Series
    outcome: Array | None
    covariates: list[Column]
    indicators: list[Column]
    exact: list[Column]


class _Cells(NamedTuple):
    """The values of a model's terms, with identical rows stored only once.

    Rows that have identical values of all covariates and exactly balanced terms form a
    "cell".

    Attributes
    ----------
    cell_of_row : ndarray of shape (n_used,)
        For each analysed row, the index of its cell (its set of identical rows).
    columns : tuple of Column
        The covariates, followed by any other terms that the option `exact` requires to
        be balanced exactly. Identical rows of the data appear only once in these
        columns.
    covariates : Covariates
        The covariates as matrices, in which identical rows of the data appear only
        once.
    exact : ndarray of shape (n_cells, n_constraints)
        The values of the terms whose weighted means must be balanced exactly, for each
        set of identical rows. A numeric term has one column, and a categorical term has
        one 0/1 column for each level.
    """

    cell_of_row: Array
    columns: tuple[Column, ...]
    covariates: Covariates
    exact: Array


@within_memory()
def build(
    formula: Formula,
    source: Source,
    options: Options,
    *,
    clusters: Any = None,
    apart: Iterable[Any] = (),
    counts: Array | None = None,
    groups: tuple[str, ...] | None = None,
    gaps: Gaps | None = None,
    reader: ArmReader | None = None,
    allow_missing_weight: bool = False,
    base_option: str = "base_weights",
) -> Design:
    """Evaluate a formula on the data, and return the arrays needed to fit weights.

    The function handles missing values, assigns each row to a group, computes the
    initial weights and removes redundant covariates. The returned `Design` object
    contains the data from which the balancing weights are estimated.

    Parameters
    ----------
    formula : Formula
        The parsed formula, which names the treatment, the covariates and any outcome.
    source : Source
        The data.
    options : Options
        The options of the model. Only the options listed in `DESIGN_OPTIONS` are read.
    clusters : optional
        The cluster variables that the user passed, as column names or as arrays.
    apart : iterable, optional
        Additional columns that must not become covariates when the formula contains `.`
        (all other columns). Each item specifies columns by name or as arrays.
    counts : ndarray of shape (n_table_rows,), optional
        The number of individuals that each row represents. The default is 1.
    groups : tuple of str, optional
        The names of the groups of rows, such as the treatment arms. If there are two
        groups, the default names are "control" and "treated". If there are more groups,
        the default names are the levels of the treatment.
    gaps : Gaps, optional
        An object that records the missing values found so far. This function records
        any further missing values in the same object.
    reader : ArmReader, optional
        The object that converts the treatment column to groups or to numbers. By
        default, the treatment is read as a categorical variable with two or more arms.
    allow_missing_weight : bool
        Whether missing="weight" is allowed. With missing="weight", a row whose outcome
        is missing stays in the target population but gets a base weight of zero.
    base_option : str
        The name of the option in which the user passed the base weights. Error messages
        mention this name.
    """
    _check_missing_option(formula, options, allow_missing_weight=allow_missing_weight)
    reader = reader or ArmReader()
    gaps = gaps or Gaps(len(source))

    # Evaluate the terms, and decide which rows are used.
    roles = _read_roles(formula, source, reader)
    supplied = _read_option_columns(source, options, clusters, base_option, gaps)
    if supplied.subgroups is not None:
        check_subgroups(supplied.subgroups, roles)
    terms = _read_terms(formula.covariates, source, options, roles, [clusters, *apart])
    values = _evaluate_complete_rows(terms, source, options, reader, gaps)
    gaps.report(source, options.missing)
    used = values.used
    if options.missing == "weight" and values.outcome is not None:
        has_outcome = ~np.isnan(values.outcome)
        warn_of_undefined([(roles["outcome"],)], source, used, has_outcome)

    # Assign the rows to groups, and compute their initial weights.
    losses = ExclusionReasons(
        has_missing=len(used) + len(supplied.zero_weight_rows) < len(source),
        has_weightless=len(supplied.zero_weight_rows) > 0,
    )
    group, treatment = reader.read(
        values.treatment, roles["treatment"], source, options, losses
    )
    groups = groups or treatment.groups
    counts = np.ones(len(used)) if counts is None else counts[used]
    sample_weights = counts * supplied.sample_weights[used]
    base_weights = sample_weights * supplied.base_weights[used]
    if values.outcome is not None:
        # A row whose outcome is missing gets a base weight of zero.
        base_weights *= ~np.isnan(values.outcome)
    _check_group_sizes(group, counts, base_weights, groups, options)

    # Check the covariates, and merge identical rows.
    covariates = _screen_covariates(values, group, treatment)
    dot_columns: frozenset[str] = frozenset()
    if "." in formula.covariates.algebra:
        _check_identifiers(formula.covariates, source, covariates)
        uses = uses_of(terms.covariates + terms.exact)
        dot_columns = frozenset(use.name for use in uses)
    if values.outcome is not None:
        _check_outcome_copies(roles["outcome"], values.outcome, covariates)
    cells = _merge_into_cells(covariates, values.exact, len(used))

    rows = Rows(
        cell=cells.cell_of_row,
        group=group,
        counts=counts,
        sample_weights=sample_weights,
        base_weights=base_weights,
        n_groups=len(groups),
    )
    subgroups = None
    if supplied.subgroups is not None:
        subgroups = supplied.subgroups.take(used).present()
    return Design(
        source=source.keeping(formula.covariates.text, options.exact),
        engine=options.engine,
        groups=groups,
        used=used,
        zero_weight_rows=supplied.zero_weight_rows,
        outcome=values.outcome,
        outcome_variable=roles.get("outcome"),
        treatment=treatment,
        columns=cells.columns,
        covariates=cells.covariates,
        exact=cells.exact,
        rows=rows,
        subgroups=subgroups,
        clusters=tuple(codes[used] for codes in supplied.clusters),
        reserved=terms.reserved,
        dot_columns=dot_columns,
        all_covariate_terms=tuple(column.term for column in values.covariates),
        cluster_names=names_of(clusters),
    )


def _check_missing_option(
    formula: Formula, options: Options, *, allow_missing_weight: bool
) -> None:
    """Raise `OptionError` if the requested handling of missing values is unsupported.

    The option `missing` says how missing values are handled. The values "drop", "raise"
    and "indicator" are always valid. With missing="weight", the weights are adjusted
    for missing outcomes. This value is valid only if `allow_missing_weight` is True and
    the formula has an outcome.
    """
    valid = ["drop", "raise", "indicator"]
    if allow_missing_weight and formula.outcome:
        valid.append("weight")
    elif allow_missing_weight and options.missing == "weight":
        raise OptionError(
            "missing='weight' adjusts for rows in which the outcome is missing, but "
            "the formula has no outcome. Include the outcome, as in 'y ~ treat | x1 + "
            "x2'."
        )
    choice("missing", options.missing, valid)


def _read_roles(
    formula: Formula, source: Source, reader: ArmReader
) -> dict[str, Variable]:
    """Return the treatment variable and the outcome variable of a formula.

    The result is a dict with the key "treatment", and also the key "outcome" if the
    formula has an outcome. Column names are looked up in the data `source`. `reader`
    decides how the treatment column is read, for example as categories.
    """
    outcome = formula.outcome.variable(source, "outcome") if formula.outcome else None
    treatment = reader.variable(formula.treatment.variable(source, "treatment"))
    if outcome is None:
        return {"treatment": treatment}
    return {"treatment": treatment, "outcome": outcome}


def _read_option_columns(
    source: Source, options: Options, clusters: Any, base_option: str, gaps: Gaps
) -> _OptionColumns:
    """Read the columns of weights, clusters and subgroups that the user specified.

    `source` contains the data. `gaps` records which rows must be dropped, and is
    modified in place. Rows in which a weight, cluster or subgroup is missing are
    recorded in `gaps`. Rows whose sampling weight is zero are excluded too, but are not
    reported as missing. `base_option` is the name of the option in which the user
    passed the base weights.
    """
    sample_weights = _read_scaled_weights(
        source, options.sample_weights, "sample_weights", gaps
    )
    zero_weight_rows = np.flatnonzero((sample_weights == 0) & gaps.complete())
    gaps.ignore(zero_weight_rows)
    base_weights = _read_scaled_weights(source, options.base_weights, base_option, gaps)
    cluster_codes = []
    for codes, name in read_clusters(source, clusters):
        gaps.add(name, codes < 0)
        cluster_codes.append(codes)
    subgroups = None
    if options.by is not None:
        subgroups = read_subgroups(source, options.by)
        gaps.add(subgroups.name, subgroups.codes < 0)
    return _OptionColumns(
        sample_weights=sample_weights,
        base_weights=base_weights,
        zero_weight_rows=zero_weight_rows,
        clusters=cluster_codes,
        subgroups=subgroups,
    )


def _read_scaled_weights(source: Source, value: Any, option: str, gaps: Gaps) -> Array:
    """Read a column of weights, and scale it so that the largest weight is 1.

    `value` is the column name or array that the user passed for the option named
    `option`. If `value` is `None`, all weights are 1. Rows with a missing weight are
    recorded in `gaps`, so that they can be dropped later.
    """
    if value is None:
        return np.ones(len(source))
    weights, name = read_weights(source, value, option)
    gaps.add(name, np.isnan(weights))
    return weights / np.nanmax(weights)


def _read_terms(
    covariate_part: FormulaPart,
    source: Source,
    options: Options,
    roles: dict[str, Variable],
    other_columns: Iterable[Any],
) -> _Terms:
    """List the formula terms that are covariates, and those to be balanced exactly.

    `covariate_part` is the part of the formula that lists the covariates. The option
    `exact` lists terms whose means must be balanced exactly. `roles` contains the
    treatment variable and any outcome variable. The option `guide` lists additional
    outcomes. `FormulaError` is raised if the treatment or any outcome is among the
    terms.

    In a formula, `.` means all other columns of the data `source`. The shorthand `.`
    does not include the weights, the treatment, the outcomes or `other_columns`. Each
    item of `other_columns`, such as the cluster variables, specifies columns by name or
    as arrays.
    """
    has_dot = "." in covariate_part.algebra
    reserved: set[str] = set()
    for value in (options.sample_weights, options.base_weights, *other_columns):
        reserved |= columns_named(source, value, by_value=has_dot)
    guides = _read_guides(source, options)
    for variable in (*roles.values(), *guides):
        reserved |= variable.names

    covariates = []
    if covariate_part:
        covariates = covariate_part.terms(source, options.engine, reserved)
    exact = []
    if options.exact is not None:
        exact = right_side(options.exact).terms(source, options.engine, reserved)
    check_roles(covariates + exact, roles)
    for variable in guides:
        check_roles(covariates + exact, {"guide": variable})
    return _Terms(
        roles=roles, covariates=covariates, exact=exact, reserved=frozenset(reserved)
    )


def _read_guides(source: Source, options: Options) -> list[Variable]:
    """Return the additional outcomes that the user listed in the option `guide`.

    With method="guided", regression models for the outcomes in `guide` are used to
    choose which functions of the covariates to balance.
    """
    if options.guide is None:
        return []
    part = right_side(options.guide)
    if "." in part.algebra:
        raise OptionError(
            "The option guide= must list outcomes by name, and cannot contain the "
            "shorthand '.' (all other columns)."
        )
    terms = part.terms(source, options.engine, frozenset())
    return [variable for term in terms for variable in term]


def _evaluate_complete_rows(
    terms: _Terms, source: Source, options: Options, reader: ArmReader, gaps: Gaps
) -> _Values:
    """Drop the rows with missing values, and evaluate a formula in the other rows.

    By default, a row is dropped if its treatment, its outcome or any covariate is
    missing. With missing="weight", a missing outcome does not cause a row to be
    dropped. With missing="indicator", missing covariates are imputed where possible.
    `source` contains the data, and `reader` evaluates the treatment. The dropped rows
    are recorded in `gaps`.
    """
    required_roles = dict(terms.roles)
    if options.missing == "weight":
        del required_roles["outcome"]
    covariate_uses = required_columns(terms.covariates + terms.exact)
    imputable = imputable_columns(terms.covariates + terms.exact, options)
    gaps.add_columns(source, required_columns([tuple(required_roles.values())]))
    gaps.add_columns(source, [use for use in covariate_uses if use not in imputable])

    treatment = terms.roles["treatment"]
    # A transformation such as a logarithm can produce new missing values. Those rows
    # are then dropped, and the terms are evaluated again.
    while True:
        values = _evaluate_rows(gaps.rows(), terms, source, options, reader, imputable)
        masks = {c.name: c.missing() for c in values.covariates + values.exact}
        masks[treatment.label] = reader.missing(values.treatment, treatment)
        if "outcome" in required_roles and values.outcome is not None:
            masks[required_roles["outcome"].label] = np.isnan(values.outcome)
        has_new_gaps = [
            gaps.add(name, is_missing, values.used)
            for name, is_missing in masks.items()
        ]
        if not any(has_new_gaps):
            return values


def imputable_columns(covariates: list[Term], options: Options) -> list[Use]:
    """Return the columns of `covariates` in which missing values are to be imputed.

    The list is empty unless missing="indicator".
    """
    if options.missing != "indicator":
        return []
    # An operand of &, | or ~ must be true or false, and a median could be 0.5.
    return [use for use in required_columns(covariates) if use.mode != "logical"]


def _evaluate_rows(
    used: Array,
    terms: _Terms,
    source: Source,
    options: Options,
    reader: ArmReader,
    imputable: list[Use],
) -> _Values:
    """Compute the treatment, the outcome and the covariates in selected data rows.

    `used` contains row positions in the data `source`, and `reader` evaluates the
    treatment. `imputable` lists the columns whose missing values are imputed if
    missing="indicator". The imputed values are used for the covariates and for the
    terms of the option `exact`. The treatment and the outcome are always computed from
    the original values.
    """
    imputed_columns, indicators = fill(source, imputable, used)
    original = Evaluator(source, used, options.engine)
    treatment = reader.values(original, terms.roles["treatment"])
    outcome = None
    if options.missing == "weight":
        outcome = outcome_with_missing_values(
            terms.roles["outcome"], source, used, options.engine
        )
    elif "outcome" in terms.roles:
        outcome = original.outcome(terms.roles["outcome"])
    imputed = Evaluator(source.with_columns(imputed_columns), used, options.engine)
    return _Values(
        used=used,
        treatment=treatment,
        outcome=outcome,
        covariates=imputed.columns(terms.covariates),
        indicators=indicators,
        exact=imputed.columns(terms.exact),
    )


def outcome_with_missing_values(
    outcome: Variable, source: Source, rows: Array, engine: str
) -> Array:
    """Compute the outcome in selected data rows, with NaN where it is missing.

    This function is used with missing="weight", where rows without an outcome stay in
    the target population. `rows` are positions in the data `source`, and `engine` names
    the formula library. The result has the same length as `rows`. The outcome is NaN in
    a row if any column from which it is computed is missing in that row.
    """
    gaps = Gaps(len(source), among=rows)
    gaps.add_columns(source, required_columns([(outcome,)]))
    complete_rows = gaps.rows()
    values = np.full(len(source), np.nan)
    values[complete_rows] = Evaluator(source, complete_rows, engine).outcome(outcome)
    return values[rows]


def _check_group_sizes(
    group: Array,
    counts: Array,
    weights: Array,
    names: tuple[str, ...],
    options: Options,
) -> None:
    """Raise `DataError` unless every group has at least two rows with positive weight.

    `group`, `counts` and `weights` have shape (n_used,). They contain each row's group
    number, the number of units that the row represents, and the row's weight before
    balancing. `names` are the names of the groups.
    """
    cause = "The weights are zero"
    if options.missing == "weight":
        cause += ", or the outcome is missing,"
    for code, name in enumerate(names):
        is_member = group == code
        size = int(counts[is_member].sum())
        n_weighted = counts[is_member & (weights > 0)].sum()
        if size < 2:
            raise DataError(
                f"The {name} group has {counted(size, 'usable row')}, but each group "
                "needs at least two rows."
            )
        if n_weighted < 2:
            extent = "all but one" if n_weighted else "all"
            raise DataError(
                f"{cause} in {extent} of the {name} rows. Each group needs at least "
                "two rows with a positive weight."
            )


def _screen_covariates(
    values: _Values, group: Array, treatment: Treatment
) -> list[Column]:
    """Drop constant and duplicate covariates, and return the remaining covariates.

    The 0/1 indicators of missing values count as covariates here. Of two duplicate
    columns, the first is kept. An error is raised if a covariate duplicates the
    treatment. `group` has shape (n_used,) and contains the group number of each row. If
    the treatment is continuous, its values are in `treatment.amounts` and are used
    instead of `group`.
    """
    if not values.covariates:
        return []
    treatment_values = group if treatment.amounts is None else treatment.amounts
    columns = values.covariates + values.indicators
    return screen(columns, treatment_values, treatment.variable.label)


def _check_outcome_copies(
    variable: Variable, outcome: Array, covariates: list[Column]
) -> None:
    """Warn about covariates that are monotone transformations of the outcome.

    Balancing such a covariate would remove the treatment effect. `variable` is the
    outcome variable, and `outcome` contains its values. Rows in which the outcome is
    NaN are ignored.
    """
    has_outcome = ~np.isnan(outcome)
    # A slice selects all rows without copying them.
    rows: Any = slice(None) if has_outcome.all() else has_outcome
    columns = (column.take(rows) for column in covariates)
    check_copies(variable.label, outcome[rows], columns)


def _check_identifiers(
    covariates: FormulaPart, source: Source, columns: list[Column]
) -> None:
    """Warn about numeric covariates that look like identifiers or row numbers.

    `covariates` is the part of the formula that lists the covariates, and `columns`
    contains their values. A covariate is checked only if it was added by the shorthand
    `.` (all other columns). A covariate that the formula names explicitly is not
    checked, because the user chose to include it. Dates are not checked.
    """
    explicit_names = {variable.label for variable in covariates.named_variables(source)}
    implicit_names = set(source.names) - explicit_names
    for column in columns:
        if column.levels is not None or column.name not in implicit_names:
            continue
        is_date_or_duration = source.raw(column.name).dtype.kind in "mM"
        if not is_date_or_duration:
            values = source.read(Use(column.name, "value")).to_numpy()
            check_identifier(column.name, values)


def _merge_into_cells(
    covariates: list[Column], exact: list[Column], n_rows: int
) -> _Cells:
    """Merge data rows that have identical covariates, to save memory and time.

    Rows that have equal values of all `covariates` and all `exact` terms form a "cell".
    The `exact` terms are the terms whose means must be balanced exactly. The result
    contains the values of the terms in each cell, and the index of the cell to which
    each row belongs. `n_rows` is the number of rows.
    """
    covariate_names = {column.name for column in covariates}
    only_exact = [column for column in exact if column.name not in covariate_names]
    cell_of_row, row_of_cell = _find_identical_rows(covariates + only_exact, n_rows)
    n_cells = len(row_of_cell)

    covariates = [column.take(row_of_cell) for column in covariates]
    only_exact = [column.take(row_of_cell) for column in only_exact]
    numeric = [column.values for column in covariates if column.levels is None]
    factors = [column.values for column in covariates if column.levels is not None]
    constraints = []
    for column in exact:
        for _, values in column.take(row_of_cell).indicator_columns():
            constraints.append(values)
    return _Cells(
        cell_of_row=cell_of_row,
        columns=(*covariates, *only_exact),
        covariates=Covariates(
            numeric=_as_matrix(numeric, n_cells), factors=_as_matrix(factors, n_cells)
        ),
        exact=_as_matrix(constraints, n_cells),
    )


def with_covariates(design: Design, added: list[Column], exact: list[Column]) -> Design:
    """Return a copy of `design` with further covariates, and further exact constraints.

    Each column has one value for each analysed row. In the result, the columns in
    `added` come first, and every term that was balanced exactly is also a covariate.
    """
    cell = design.rows.cell
    covariates = [*added, *(column.take(cell) for column in design.columns)]
    constraints = [
        Column(TermName.of(f"(constraint {number})"), values[cell])
        for number, values in enumerate(design.exact.T)
    ]
    cells = _merge_into_cells(covariates, [*exact, *constraints], len(cell))
    return replace(
        design,
        columns=cells.columns[: len(covariates)],
        covariates=cells.covariates,
        exact=cells.exact,
        rows=replace(design.rows, cell=cells.cell_of_row),
    )


def _find_identical_rows(columns: list[Column], n_rows: int) -> tuple[Array, Array]:
    """Find the sets of rows that have identical values in all `columns`.

    Each set of identical rows is called a cell. `n_rows` is the length of the columns.

    Returns
    -------
    cell_of_row : ndarray of shape (n_rows,)
        For each row, the index of its cell (its set of identical rows). The cells are
        numbered in order of first appearance.
    row_of_cell : ndarray of shape (n_cells,)
        For each set of identical rows, the position in the data of one row from that
        set.
    """
    cell_of_row = np.zeros(n_rows, dtype=np.intp)
    n_cells = 1
    for column in columns:
        # Split the current cells by the values of this column.
        codes, distinct = pd.factorize(column.values)
        cell_of_row, cells = pd.factorize(cell_of_row * len(distinct) + codes)
        n_cells = len(cells)
        if n_cells == n_rows:
            break  # All rows differ, so further columns cannot split any cell.
    row_of_cell = np.empty(n_cells, dtype=np.intp)
    row_of_cell[cell_of_row] = np.arange(n_rows)
    return cell_of_row, row_of_cell


def _as_matrix(columns: list[Array], n_rows: int) -> Array:
    """Combine a list of columns into a matrix.

    If the list is empty, the matrix has shape (n_rows, 0).
    """
    return np.column_stack(columns) if columns else np.empty((n_rows, 0))
