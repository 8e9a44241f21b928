"""Evaluate the terms of a formula as numeric columns and categorical columns."""

from __future__ import annotations

import builtins
import itertools
import re
from collections import ChainMap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import (
    Column,
    read_labels,
    read_numbers,
    read_values,
    require_finite,
    used_levels,
)
from kbalstats.data.frames import aligned, columns_of
from kbalstats.data.hints import foreign_spelling
from kbalstats.data.source import Source, Use
from kbalstats.exceptions import DataError, FormulaError, SizeError, listing
from kbalstats.formula import engines
from kbalstats.formula.parser import Term
from kbalstats.formula.variables import Variable
from kbalstats.naming.records import TermName
from kbalstats.runtime.memory import gigabytes, require_memory, within_memory

# The largest number of columns in a design, where each level of a factor counts as one
# column. The value is a judgement that protects against running out of memory.
MAX_COLUMNS = 5_000
# The largest absolute value of an outcome. This is a numerical limit: the square of the
# outcome must stay below the largest float, which is about 1.8e308.
_LARGEST_OUTCOME = 1e150
# Matches code that selects particular values, such as x == -99 or x.replace(...). Such
# code is assumed to handle any missing-value codes, so there is no warning about them.
_SELECTS_VALUES = re.compile(r"[=!]=|\.(replace|mask|where|isin)\(")
_TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*m")


class Evaluator:
    """An object that computes the terms of a formula for selected rows of the data.

    Parameters
    ----------
    source : Source
        The user's table, and the user's Python variables that a formula can refer to.
    rows : ndarray of shape (n_rows,)
        The positions in the table of the rows in which the terms are computed.
    engine : {"formulaic", "patsy"}
        The formula library.
    """

    def __init__(self, source: Source, rows: Array, engine: str) -> None:
        self._source = source
        self._rows = rows
        self._engine = engine

    def read(self, use: Use) -> pd.Series:
        """Read a data column in the selected rows, and convert it for use in a formula.

        `use` contains the name of the column, and a mode that says how the formula uses
        the column. A numeric column must be finite, unless the formula uses it only in
        comparisons such as x > 3. An operand of &, | or ~ (the mode "logical") must
        contain only true and false values. Unused levels are removed from a categorical
        column.
        """
        series = self._source.read(use).iloc[self._rows]
        # A column that is only compared may be infinite. For example, in
        # I(year >= first), `first` is infinite for units that are never treated.
        if use.mode in ("value", "logical") and series.dtype == float:
            require_finite(series.to_numpy(), use.name)
        if use.mode == "logical":
            values = read_numbers(series, use.name, "operand of & | ~")
            if not np.isin(values, (0, 1)).all():
                raise FormulaError(
                    "The operators &, | and ~ work only on True/False values, but "
                    f"{use.name!r} contains other values. Put each comparison in "
                    "parentheses, as in I((a > 0) & (b > 0))."
                )
            return pd.Series(values == 1, index=series.index)
        return used_levels(series)

    def namespace(self) -> dict[str, Any]:
        """Return a dict of the functions and variables that a formula can use.

        The user's variables override the names that the formula library provides.
        However, a function of the library is overridden only if the user's variable is
        also a function. For example, if the user has a number named `scale`, a formula
        can still call scale(x).
        """
        transforms = engines.transforms(self._engine)
        user_variables = self._source.namespace
        protected_functions = {
            name: function
            for name, function in transforms.items()
            if callable(function) and not callable(user_variables.get(name))
        }
        return {**transforms, **user_variables, **protected_functions}

    def values(self, variable: Variable) -> list[pd.Series]:
        """Evaluate one formula variable, such as np.log(pay), in the selected rows.

        The result is a list of Series, each with a float or categorical dtype. The list
        has several items for a variable such as a spline basis. The numeric data
        columns that the variable uses are also checked for missing-value codes such as
        -99.
        """
        if variable.is_sequential and len(self._rows) < len(self._source):
            # A variable such as lag(x) uses the neighbouring rows of the whole table,
            # including rows that are not selected.
            all_rows = np.arange(len(self._source))
            evaluator = Evaluator(self._source, all_rows, self._engine)
            return [used_levels(c.iloc[self._rows]) for c in evaluator.values(variable)]

        inputs = {alias: self.read(use) for alias, use in variable.uses.items()}
        if not _SELECTS_VALUES.search(variable.code):
            for alias, use in variable.uses.items():
                if inputs[alias].dtype == float:
                    values = inputs[alias].to_numpy()
                    self._source.check_codes(use.name, values[np.isfinite(values)])
        if variable.column is not None:
            return list(inputs.values())
        if variable.label in self._source.computed_terms:
            computed = self._source.computed_terms[variable.label]
            return [used_levels(column.iloc[self._rows]) for column in computed]

        result = self._run_code(variable, inputs)
        label = variable.label
        subject = f"The term {label}"
        index = self._source.index[self._rows]
        if isinstance(result, _Factor):
            return [read_labels(aligned(result.labels, index, subject), label)]
        columns = columns_of(result) if getattr(result, "ndim", 1) == 2 else [result]
        return [read_values(aligned(c, index, subject), label) for c in columns]

    def _run_code(self, variable: Variable, inputs: dict[str, pd.Series]) -> Any:
        """Evaluate the Python expression of a formula variable, such as np.log(pay).

        In `variable.code`, each column name has been replaced with an alias such as
        `_kbal_0_`. `inputs` maps each alias to the values of its column. The result is
        not yet converted to floats or categories. Any exception that the expression
        raises is converted to a `FormulaError`.
        """
        factor_functions = {"C": _as_factor, "_kept": _keep_factor}
        namespace = ChainMap(inputs | factor_functions, self.namespace())
        try:
            with np.errstate(all="ignore"):
                code = f"_kept({variable.code})"
                result = engines.evaluate(code, namespace, self._engine)
                return engines.as_columns(result)
        except Exception as error:
            known = {*dir(builtins), *namespace, *variable.names}
            syntax_error = foreign_spelling(variable.label, known)
            if syntax_error is not None:
                raise syntax_error from error
            cause = error.__cause__ or error
            reason = _TERMINAL_COLOUR.sub("", f"{type(cause).__name__}: {cause}")
            raise FormulaError(
                f"The term {variable.label} could not be evaluated. {reason}"
            ) from error

    def single(self, variable: Variable, role: str) -> pd.Series:
        """Evaluate a formula variable, such as the treatment, that must be one column.

        `FormulaError` is raised if the variable has several columns, for example if it
        is a spline basis. `role` is a word for the error message, such as "treatment".
        """
        columns = self.values(variable)
        if len(columns) != 1:
            raise FormulaError(
                f"The {role} {variable.label} has {len(columns)} columns, but it must "
                "have exactly one column."
            )
        return columns[0]

    def outcome(self, variable: Variable, role: str = "outcome") -> Array:
        """Evaluate an outcome or another numeric variable in the selected rows.

        The result is a float array of shape (n_rows,). The words "yes" and "no" are
        read as 1 and 0. `role` is the word that error messages use for the variable. If
        `role` is "outcome", a warning is issued when the column seems to code yes and
        no as 1 and 2.
        """
        values = read_numbers(self.single(variable, role), variable.label, role)
        require_finite(values, variable.label)
        if (np.abs(values) > _LARGEST_OUTCOME).any():
            raise DataError(
                f"{variable.label!r} has values that are too large to square. Rescale "
                "the variable."
            )
        if role == "outcome" and variable.column is not None:
            self._source.check_coding(variable.column, values)
        return values

    @within_memory()
    def columns(self, terms: Iterable[Term]) -> list[Column]:
        """Evaluate formula terms, including interactions, and return their columns.

        Each term is a tuple of variables, and an interaction has more than one
        variable. `SizeError` is raised if the design matrix, with one indicator for
        each level of a categorical term, would have more than `MAX_COLUMNS` columns.
        """
        columns_by_label: dict[str, list[Column]] = {}
        result: list[Column] = []
        total_width = 0
        for term in terms:
            for variable in term:
                if variable.label not in columns_by_label:
                    columns_by_label[variable.label] = self._named_columns(variable)
            # An interaction multiplies each column of one variable by each column of
            # the other variables.
            operands = [columns_by_label[variable.label] for variable in term]
            for combination in itertools.product(*operands):
                new_columns = _interaction(combination)
                result += new_columns
                total_width += sum(column.width for column in new_columns)
                if total_width > MAX_COLUMNS:
                    raise _too_many_columns(result, len(self._rows))
        return result

    def _named_columns(self, variable: Variable) -> list[Column]:
        """Evaluate one formula variable, and return its columns with their names.

        A variable such as a spline basis has several columns. The names of these
        columns end in [1], [2], and so on.
        """
        all_series = self.values(variable)
        columns = []
        for number, series in enumerate(all_series, start=1):
            suffix = "" if len(all_series) == 1 else f"[{number}]"
            term = TermName.of(variable.label, variable.names, suffix)
            if isinstance(series.dtype, pd.CategoricalDtype):
                codes = series.cat.codes.to_numpy()
                columns.append(Column.of_factor(term, codes, series.cat.categories))
            else:
                columns.append(Column(term=term, values=series.to_numpy()))
        return columns


def uses_of(terms: Iterable[Term]) -> list[Use]:
    """Return the data columns from which the formula `terms` are computed.

    Each item of the result is a `Use`, which contains the name of a column and says how
    the column is read (for example, as numbers or as categories). The result has no
    repeated items.
    """
    uses: list[Use] = []
    for term in terms:
        for variable in term:
            uses.extend(variable.uses.values())
    return list(dict.fromkeys(uses))


def required_columns(terms: Iterable[Term]) -> list[Use]:
    """Return the data columns that must be non-missing to compute given formula terms.

    A row cannot be analysed if any of the returned columns is missing in that row. For
    example, np.log(x) requires x. The term x.isna() does not require x, because this
    term handles missing values itself. The term lag(x) does not require x, because this
    term reads x from another row.
    """
    uses = []
    for term in terms:
        for variable in term:
            if variable.is_sequential:
                continue
            for use in variable.uses.values():
                if use.name not in variable.columns_with_handled_missing:
                    uses.append(use)
    return list(dict.fromkeys(uses))


@dataclass(frozen=True)
class _Factor:
    """A wrapper that marks `labels` as categorical values, even if they are numbers."""

    labels: Any


def _as_factor(data: Any, *_: Any, levels: Any = None, **__: Any) -> _Factor:
    """Mark a column as categorical when the user writes C(column) in a formula.

    Contrast arguments are ignored, because every level gets an indicator. The optional
    argument `levels` must include every value that occurs in `data`.
    """
    if levels is not None:
        unlisted = set(pd.Series(data).dropna()) - set(levels)
        if unlisted:
            raise ValueError(f"levels= leaves out {listing(sorted(unlisted, key=str))}")
    return _Factor(data)


def _keep_factor(value: Any) -> Any:
    """Keep a computed column categorical if the formulaic library marked it as such.

    For example, the formulaic library marks the result of its function hashed() as
    categorical. Such a column is wrapped in `_Factor`, which ensures that its values
    are later read as categories, even if they are numbers. Other values are not
    changed.
    """
    metadata = getattr(value, "__formulaic_metadata__", None)
    kind = getattr(metadata, "kind", None)
    if kind is not None and kind.value == "categorical":
        return _Factor(value.__wrapped__)
    return value


def _interaction(operands: tuple[Column, ...]) -> list[Column]:
    """Compute the interaction of the columns in `operands`, as a list of columns.

    If all operands are numeric, the result is one column that contains their product.
    If all operands are categorical, the result is one categorical column. The levels of
    that column are the combinations of levels that occur in the data.

    If there are operands of both kinds, the result has one numeric column for each
    combination of levels. In the rows that have this combination of levels, the column
    equals the product of the numeric operands. In the other rows, the column is 0.
    """
    term = TermName.product(operand.term for operand in operands)
    name = str(term)
    numeric = [operand.values for operand in operands if operand.levels is None]
    product = None
    if numeric:
        with np.errstate(over="ignore"):
            product = np.prod(numeric, axis=0) if len(numeric) > 1 else numeric[0]
        require_finite(product, name)
        if len(numeric) == len(operands):
            return [Column(term=term, values=product)]
    if len(operands) == 1:
        return [operands[0]]

    crossed = _cross_factors(term, operands)
    if product is None or not crossed.level_terms:
        return [crossed]
    n_rows = len(crossed.values)
    if crossed.width > MAX_COLUMNS:
        raise _too_many_columns([crossed], n_rows)
    # The estimate allows for two 8-byte floats for each row and level.
    require_memory(
        16.0 * n_rows * crossed.width,
        f"The term {name}",
        "Remove this term from the formula.",
    )
    product = np.where(crossed.missing(), np.nan, product)
    return [
        Column(term=level, values=indicator * product)
        for level, indicator in crossed.indicator_columns()
    ]


def _cross_factors(term: TermName, operands: tuple[Column, ...]) -> Column:
    """Combine the categorical columns of an interaction into one categorical column.

    `operands` are the numeric and the categorical columns of the interaction. The
    result is named `term`, and has one level for each combination of levels that occurs
    in the data. The result is missing in the rows where any categorical operand is
    missing. Numeric operands affect only the names of the levels, as in
    "race[black]:age".
    """
    factor_codes = np.column_stack(
        [operand.values for operand in operands if operand.levels is not None]
    )
    is_complete = (factor_codes >= 0).all(axis=1)
    combinations, combination_of_row = np.unique(
        factor_codes[is_complete], axis=0, return_inverse=True
    )
    codes = np.full(len(factor_codes), -1)
    codes[is_complete] = combination_of_row.ravel()

    level_terms = []
    for combination in combinations:
        remaining_codes = iter(combination)  # one code for each factor, in order
        names = []
        for operand in operands:
            if operand.level_terms:
                names.append(operand.level_terms[next(remaining_codes)])
            else:
                names.append(operand.term)
        level_terms.append(TermName.product(names))
    return Column(term=term, values=codes, level_terms=tuple(level_terms))


def _too_many_columns(columns: list[Column], n_rows: int) -> SizeError:
    """Create the error for a design matrix with more than `MAX_COLUMNS` columns.

    The argument `columns` lists the evaluated terms. Each numeric term and each level
    of a factor needs one column of the design matrix. The message names the term with
    the most levels, if that term needs at least 1% of the matrix's columns.
    """
    total_width = sum(column.width for column in columns)
    largest = max(columns, key=lambda column: column.width)
    limit = (
        f"The design matrix can have at most {MAX_COLUMNS:,} columns, and each level "
        "of a factor counts as one column."
    )
    if largest.width < total_width / 100:
        return SizeError(
            f"There are too many covariates. {limit} Use fewer covariates."
        )
    memory = gigabytes(8.0 * total_width * n_rows)
    return SizeError(
        f"{largest.name!r} has {largest.width:,} levels. The design matrix would have "
        f"{total_width:,} columns and need {memory} of memory. {limit} Merge rare "
        "levels, or remove identifiers from the formula."
    )
