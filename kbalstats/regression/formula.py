"""Parse the formula of an outcome regression, and collect the data that it uses."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from kbalstats._typing import Array
from kbalstats.data.hints import is_plain_name
from kbalstats.data.missing import DROP_FIRST, dropped_rows_message
from kbalstats.data.source import Source, Use
from kbalstats.exceptions import (
    DataWarning,
    FormulaError,
    KbalError,
    NoOutcomeError,
    warn,
)
from kbalstats.formula import engines
from kbalstats.formula.availability import check_attrition, evaluate_where_present
from kbalstats.formula.design import Design, check_roles
from kbalstats.formula.followup import check_not_balanced
from kbalstats.formula.parser import Term, sides
from kbalstats.formula.terms import Evaluator, uses_of
from kbalstats.formula.variables import Variable
from kbalstats.regression.predictors import ArmReading, Predictor, Reading, expand_rows

_FORMULA_HINT = (
    "Write the formula of the outcome model in the form 'y ~ treat + x1 + x2'."
)
# The prefixes of the names that pandas' `infer_dtype` gives to dates and times.
_TIME_TYPES = ("date", "time", "period")
# Matches the terminal colour codes in formulaic's error messages.
_COLOR_CODE = r"\x1b\[[0-9;]*m"


@dataclass(frozen=True)
class Regression:
    """The formula and the data of a regression for the outcome, ready to be fitted.

    Attributes
    ----------
    formula
        The formula in patsy's syntax. The text is only displayed, and never evaluated.
    outcome
        The outcome in each row of the regression.
    terms
        The terms of the regression model. Each term is a tuple of predictors, which are
        multiplied together. The empty tuple represents the intercept.
    frame
        The data columns from which the terms of the regression are computed. The
        columns have data types that other packages, such as marginaleffects, can read.
    rows : ndarray of shape (n_rows,)
        For each row of `frame`, the position of that row in the data that were used to
        estimate the weights.
    size
        The number of rows in the data that were used to estimate the weights.
    """

    formula: str
    outcome: pd.Series
    terms: tuple[tuple[Predictor, ...], ...]
    frame: pd.DataFrame
    rows: Array
    size: int

    def design_matrix(self) -> pd.DataFrame:
        """Return the design matrix of the regression, with named columns."""
        from patsy import dmatrix

        try:
            info = design_info(self.terms, self.frame)
            return dmatrix(info, self.frame, NA_action="raise", return_type="dataframe")
        except KbalError:
            raise
        except Exception as error:
            reason = re.sub(_COLOR_CODE, "", str(error)).splitlines()[0]
            raise FormulaError(f"{self.formula!r} failed: {reason}") from error

    def expand_rows(self, values: Any) -> Array:
        """Expand an array with one value per regression row to all analysed rows.

        The first axis of the result covers all the observations that were used to
        estimate the weights. Observations that the regression excludes get NaN.
        """
        return expand_rows(values, self.rows, self.size)

    def has_one_effect(self, treatment: Variable) -> bool:
        """Return whether one coefficient represents the whole treatment effect.

        The result is false if the treatment also appears in another term of the
        regression, such as an interaction.
        """
        for term in self.terms:
            if not any(
                predictor.variable.names & treatment.names for predictor in term
            ):
                continue
            if len(term) > 1:
                return False
            # If the treatment is an expression such as I(x > 0), x can be a covariate.
            is_column = treatment.column is not None
            if is_column and term[0].variable.label != treatment.label:
                return False
        return True


def design_info(terms: tuple[tuple[Predictor, ...], ...], frame: pd.DataFrame) -> Any:
    """Return the patsy `DesignInfo` that builds the design matrix for `terms`.

    The levels of factors and the knots of splines are determined from the data in
    `frame`.
    """
    import patsy

    model = patsy.ModelDesc([], [patsy.Term(term) for term in terms])
    return patsy.incr_dbuilder(model, lambda: iter([frame]), patsy.EvalEnvironment([]))


def prepare_regression(
    formula: str | None,
    design: Design,
    rows: Array,
    reserved: Collection[str] = (),
) -> Regression:
    """Parse the formula of an outcome model, and collect the data for fitting it.

    Parameters
    ----------
    formula
        The regression formula. If `formula` is `None`, the outcome that was specified
        when the weights were estimated is regressed on the treatment.
    design
        The cleaned data from which the weights were estimated.
    rows : ndarray of shape (n_rows,)
        The indices of the rows of `design` to which the regression is fitted. Rows with
        a missing value in the model's variables are dropped, with a warning.
    reserved
        The names of columns to exclude when a "." in the formula is expanded to all
        other columns.
    """
    source = design.source.for_caller()
    if formula is not None:
        outcome, terms = _parse(formula, design, source, reserved)
    elif design.outcome_variable is not None:
        outcome = design.outcome_variable
        terms = [(), (design.treatment.variable,)]
    else:
        raise NoOutcomeError(
            "The weights were fitted without an outcome, so you must pass a formula "
            f"for the regression, as in 'y ~ {design.treatment.variable.label}'."
        )
    builder = _PredictorBuilder(design, source, quotes="Q(" in (formula or ""))
    if formula is None and design.outcome is not None:
        y = design.outcome[rows]
    else:
        rows, y = _complete_rows(outcome, terms, builder.source, design, rows)
        check_not_balanced(outcome.label, y, design, rows)
        check_attrition((outcome,), y[design.rows.base_weights[rows] > 0], design)
    variables = {variable.label: variable for term in terms for variable in term}
    predictors = {
        label: builder.predictor(variable, rows)
        for label, variable in variables.items()
    }
    predictor_terms = []
    for term in terms:
        predictor_terms.append(tuple(predictors[variable.label] for variable in term))
    columns = builder.columns(list(predictors.values()), rows)
    index = source.index[design.used[rows]]
    return Regression(
        formula=_patsy_formula(outcome, terms),
        outcome=pd.Series(y, index=index, name=outcome.label),
        terms=tuple(predictor_terms),
        frame=pd.DataFrame({outcome.label: y} | columns, index=index),
        rows=rows,
        size=len(design.used),
    )


def _patsy_formula(outcome: Variable, terms: list[Term]) -> str:
    """Write a regression model as a formula string in patsy's syntax.

    Each term is a tuple of variables, and the empty tuple represents the intercept.
    """
    parts = [] if () in terms else ["0"]
    for term in terms:
        if term:
            parts.append(":".join(_patsy_name(factor, quotes=True) for factor in term))
    right_side = " + ".join(parts) or "1"
    return f"{_patsy_name(outcome, quotes=True)} ~ {right_side}"


def _parse(
    formula: str, design: Design, source: Source, reserved: Collection[str]
) -> tuple[Variable, list[Term]]:
    """Parse a regression formula, and return its outcome and its terms.

    `source` is the user's table, and `design` records how its columns were used to
    estimate the weights. A "." in the formula expands to all the other columns of the
    table. The expansion excludes the outcome, the columns in `reserved`, and columns
    with a special role, such as the cluster variable.
    """
    left, right = sides(formula, _FORMULA_HINT)
    if not left or not right or len(right.split("|")) > 1:
        raise FormulaError(f"{formula!r} is not an outcome model. {_FORMULA_HINT}")
    outcome = left.variable(source, "outcome")
    excluded = {*design.reserved, *reserved} - design.treatment.variable.names
    algebra, variables = right.bind(source, excluded | outcome.names)
    terms = []
    for symbols in right.expand(algebra, design.engine):
        terms.append(tuple(variables[symbol] for symbol in symbols))
    check_roles(terms, {"outcome": outcome})
    return outcome, terms


def _complete_rows(
    outcome: Variable, terms: list[Term], source: Source, design: Design, rows: Array
) -> tuple[Array, Array]:
    """Drop the rows in which the outcome or a term is missing, and warn about them.

    `source` is the user's table. `design` contains the cleaned data from which the
    weights were estimated, and `rows` contains row indices into these data. The
    function returns the indices that remain and the outcome in the remaining rows. Both
    arrays have the shape (n_complete,).
    """
    used = design.used  # the position in the user's table of each cleaned row
    all_terms = [(outcome,), *filter(None, terms)]
    _, present, missing = evaluate_where_present(
        all_terms, source, used[rows], design.engine
    )
    positions = used[rows[present]]
    y = Evaluator(source, positions, design.engine).outcome(outcome)
    # Converting the outcome can reveal more missing values, such as the text "NA" in a
    # column of "yes" and "no".
    missing.add(outcome.label, np.isnan(y), positions)
    kept = rows[missing.complete()[used[rows]]]
    if n_dropped := len(rows) - len(kept):
        warn(
            dropped_rows_message("The outcome model", n_dropped, missing, DROP_FIRST),
            DataWarning,
        )
    return kept, y[~np.isnan(y)]


class _PredictorBuilder:
    """An object that prepares the predictor variables of an outcome regression.

    A treatment with two levels is recoded as 0 (control) and 1 (treated), so that its
    coefficient has the sign of the effect. A treatment with more levels becomes a
    factor whose first level is the reference arm. If `quotes` is true, a column name
    that is not a plain identifier is wrapped in Q() in the names of predictors.

    Attributes
    ----------
    source
        The user's table, with the treatment coded as the regression requires (0 and 1,
        or a factor).
    """

    def __init__(self, design: Design, source: Source, *, quotes: bool) -> None:
        """Code the treatment as 0 and 1, or as a factor, for use in a regression.

        `source` is the user's table. `design` contains the cleaned data, including the
        treatment arm of each row. `quotes` says whether unusual column names are
        wrapped in patsy's Q().
        """
        self._design = design
        self._quotes = quotes
        self._treatment = design.treatment.variable
        levels = design.treatment.levels
        base = design.treatment.base
        has_two_arms = len(levels) == 2
        self._arms = ArmReading(
            name=self._treatment.label,
            levels=levels,
            base=None if has_two_arms else base,
        )
        # A formula can use the treatment column as a number, as a logical value or as a
        # factor. This dictionary contains the recoding for each use. A continuous
        # treatment has no levels, and is not recoded.
        self._recoded: dict[Use, ArmReading] = {}
        column = self._treatment.column
        if levels and column is not None:
            as_factor = replace(self._arms, base=0 if has_two_arms else base)
            self._recoded = {
                Use(column, "value"): self._arms,
                Use(column, "logical"): self._arms,
                Use(column, "label"): as_factor,
            }
        arm_indices = design.spread(design.rows.group)
        recoded_columns = {
            use: reading.of_arms(arm_indices).set_axis(source.index)
            for use, reading in self._recoded.items()
        }
        self.source = source.with_columns(recoded_columns)

    def predictor(self, variable: Variable, rows: Array) -> Predictor:
        """Return an object that computes one regression variable from any data table.

        `variable` is one variable of the regression formula, such as "log(x)". `rows`
        contains the indices of the rows to which the regression is fitted. The
        predictor records the type and the levels of each column in these rows. The
        columns of a new table are converted to the recorded types and levels.
        """
        evaluator = self._evaluator(rows)
        engine = self._design.engine
        if variable.column is not None:
            variable = Variable.of_column(variable.column)
        converters = {
            alias: self._recoded.get(use) or Reading(use, evaluator.read(use).dtype)
            for alias, use in variable.uses.items()
        }
        namespace = user_objects(variable.code, evaluator.namespace(), engine)
        is_treatment = self._arms.levels and variable.label == self._treatment.label
        if is_treatment and variable.column is None:
            # The treatment is an expression, so its value is recoded after evaluation.
            label = variable.label
            arms = self._arms
        else:
            label = _patsy_name(variable, quotes=self._quotes)
            if label == "Intercept":  # patsy reserves this name for the constant.
                label += "_"
            arms = None
        return Predictor(
            label=label,
            variable=variable,
            readings=converters,
            namespace=namespace,
            engine=engine,
            arms=arms,
        )

    def columns(self, predictors: list[Predictor], rows: Array) -> dict[str, Any]:
        """Return the data columns from which a regression's predictors are computed.

        `rows` contains the indices of the rows to which the regression is fitted. Most
        predictors are computed later from the user's original columns, so those columns
        are returned. Some predictors, such as a lag, could not be recomputed later,
        because they depend on rows that the regression excludes. For these predictors,
        the method returns the computed values.
        """
        evaluator = self._evaluator(rows)
        arm_indices = self._design.rows.group[rows]
        columns = {}
        computed_variables = []
        for predictor in predictors:
            if predictor.arms and not self._reproduces_arms(predictor, rows):
                columns[predictor.label] = self._treatment_column(arm_indices)
            elif predictor.variable.is_sequential:
                # A lag can depend on a neighbouring row that has zero weight.
                values = evaluator.single(predictor.variable, "term")
                columns[predictor.label] = values.array
            else:
                computed_variables.append(predictor.variable)
        uses = uses_of([tuple(computed_variables)])
        for name in dict.fromkeys(use.name for use in uses):
            modes = {use.mode for use in uses if use.name == name}
            if Use(name, "value") in self._recoded and not modes & {"raw", "compared"}:
                columns[name] = self._treatment_column(arm_indices)
            else:
                columns[name] = self._data_column(name, modes, evaluator)
        return columns

    def _data_column(self, name: str, modes: Set[str], evaluator: Evaluator) -> Any:
        """Return one of the user's columns, to be stored with the fitted regression.

        Numbers and dates keep their types, and text becomes categorical. The types
        matter because the marginaleffects package converts every new table to these
        types. `modes` lists the ways in which the formula uses the column, such as
        "label" for a factor (see `data.source.Mode`). `evaluator` reads the column in
        the rows of the regression.
        """
        if "bytes" in modes:
            return evaluator.read(Use(name, "bytes")).array
        needs_raw = bool(modes & {"raw", "label"})
        # Dates must also be read without conversion. Numeric columns skip the check for
        # dates, because an unconverted read creates a label for every distinct value,
        # which is slow.
        if not needs_raw and not is_numeric_dtype(self.source.raw(name)):
            inferred_type = infer_dtype(evaluator.read(Use(name, "raw")))
            needs_raw = inferred_type.startswith(_TIME_TYPES)
        column = evaluator.read(Use(name, "raw" if needs_raw else "compared"))
        if infer_dtype(column) == "string":
            column = column.astype("category")
        return column.array

    def _reproduces_arms(self, predictor: Predictor, rows: Array) -> bool:
        """Return whether each row keeps its arm if the treatment is recomputed.

        The treatment can be defined by an expression, such as I(x > x.mean()). Such an
        expression can have a different value when it is evaluated only on the selected
        `rows`. The result is false if any row is then assigned to a different treatment
        arm.
        """
        evaluator = self._evaluator(rows)
        arms = self._arms(evaluator.single(predictor.variable, "treatment"))
        return arms.equals(self._arms.of_arms(self._design.rows.group[rows]))

    def _treatment_column(self, arm_indices: Array) -> Any:
        """Convert treatment arm numbers back to the treatment values in the data.

        `arm_indices` contains the index of each row's treatment arm. The column is
        numeric if the original values are numbers or booleans, and is categorical
        otherwise.
        """
        levels = np.array(self._arms.levels)
        if levels.dtype == bool:  # marginaleffects does not accept a boolean treatment.
            levels = levels.astype(int)
        if levels.dtype.kind in "iuf":
            return levels[arm_indices]
        as_factor = replace(self._arms, base=self._arms.base or 0)
        return as_factor.of_arms(arm_indices).array

    def _evaluator(self, rows: Array) -> Evaluator:
        """Return an object that evaluates formula terms in the given data `rows`."""
        return Evaluator(self.source, self._design.used[rows], self._design.engine)


def user_objects(
    code: str, available: Mapping[str, Any], engine: str
) -> dict[str, Any]:
    """Return the user's variables and functions that a Python expression mentions.

    These objects are saved with a regression, so that it can predict from new data.
    `available` contains all the names that the expression `code` can use. `engine` is
    the formula library, "patsy" or "formulaic". The built-in functions of that library
    are omitted, because they need not be saved.
    """
    built_in = engines.transforms(engine)
    nodes = ast.walk(ast.parse(code))
    mentioned = {node.id for node in nodes if isinstance(node, ast.Name)}
    return {
        name: available[name]
        for name in mentioned & set(available)
        if available[name] is not built_in.get(name)
    }


def _patsy_name(variable: Variable, *, quotes: bool) -> str:
    """Return the name that patsy would give to a variable, such as "I(x ** 2)".

    If `quotes` is true, a column name that is not a plain identifier is wrapped in Q().
    """
    from patsy import EvalFactor

    def column_text(use: Use) -> str:
        """Return a column name for a patsy formula, as Q('name') if it needs quotes."""
        if quotes and not is_plain_name(use.name):
            return f"Q({use.name!r})"
        return use.name

    code = variable.code
    if not isinstance(ast.parse(code, mode="eval").body, ast.Name | ast.Call):
        code = f"I({code})"
    # `EvalFactor` normalises the spaces in the code.
    return replace(variable, code=EvalFactor(code).code).spell(column_text)
