"""Compute once, on the whole table, the formula terms that would differ by block.

The value of np.log(x) in a row depends only on that row, so each block can compute it.
The values of center(x), bs(x, df=4) and I(x > x.median()) depend on the other rows too.
Such a term is computed on one worker, from whole columns, and each block receives its
rows of the result. An unknown function is treated in the same way, which is always
correct.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kbalstats.data.missing import Gaps, fill
from kbalstats.data.roles import MAX_LISTED_COLUMNS, given_by_name
from kbalstats.data.source import Source, Use
from kbalstats.effect.blocks.tasks import Delayed, task
from kbalstats.exceptions import DataError, OptionError, hold_warnings
from kbalstats.formula.parser import FormulaPart
from kbalstats.formula.terms import Evaluator, required_columns
from kbalstats.formula.variables import Variable
from kbalstats.regression.formula import user_objects
from kbalstats.runtime.memory import within_memory

# Functions and methods whose result in a row depends only on that row. The
# elementwise functions of NumPy, such as np.log, have this property too.
_ROW_WISE_FUNCTIONS = frozenset(
    {"I", "C", "hashed", "abs", "log", "log2", "log10", "exp", "exp2", "exp10"}
    | {"np.where", "np.clip", "np.isin", "np.round", "np.nan_to_num"}
)
_ROW_WISE_METHODS = frozenset(
    {"isna", "isnull", "notna", "notnull", "fillna", "clip", "isin", "between", "abs"}
    | {"where", "mask", "replace", "round", "astype", "str", "dt", "year", "month"}
    | {"contains", "startswith", "endswith", "lower", "upper", "strip", "decode"}
)
# Functions that read a further argument as a set of values, and not row by row.
_TAKE_SETS = ("isin", "replace", "C", "hashed")
_WHOLE_COLUMN_OPERATORS = (ast.MatMult, ast.In, ast.NotIn)
# The parts of an expression that only combine the values of one row.
_ROW_WISE_NODES = (
    *(ast.Name, ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare),
)


@dataclass(frozen=True)
class Needs:
    """The columns, variables and Python objects that some formulas use.

    Attributes
    ----------
    columns : list of str
        The names of the table's columns that are used, in the table's order.
    whole_variables : list of Variable
        The formula variables that must be computed on the whole table.
    user_variables : dict
        The functions and constants from the user's code that the formulas name.
    """

    columns: list[str]
    whole_variables: list[Variable]
    user_variables: dict[str, Any]

    @classmethod
    def of(
        cls,
        parts: Iterable[FormulaPart],
        named: Mapping[str, Any],
        source: Source,
        engine: str,
    ) -> Needs:
        """Find what the formulas in `parts` and the options in `named` need.

        `named` maps the name of an option, such as "by", to the columns that the user
        passed in it. `source` contains the table's column names and the user's Python
        variables.
        """
        used = set()
        for option, value in named.items():
            names = value if isinstance(value, list | tuple) else [value]
            # A long list of strings contains a label for each row, as in `kbal`.
            are_names = len(names) <= MAX_LISTED_COLUMNS and all(
                isinstance(name, str) for name in names
            )
            if value is not None and not are_names:
                raise OptionError(
                    f"With block_size=, {option}= must be the name of a column, "
                    "because only the columns of the table are divided into blocks. "
                    "Add the values to the table as a column, and fit again."
                )
            used |= {source.option(name, option)[1] for name in given_by_name(value)}
        variables: dict[str, Variable] = {}
        for part in parts:
            if "." in part.algebra:
                used.update(source.names)
            variables |= {each.label: each for each in part.named_variables(source)}
        user_variables: dict[str, Any] = {}
        for variable in variables.values():
            used |= variable.names
            user_variables |= user_objects(variable.code, source.namespace, engine)
        absent = used - set(source.names)
        if absent:
            raise outside_table(min(absent))
        return cls(
            columns=[name for name in dict.fromkeys(source.names) if name in used],
            whole_variables=[
                variable
                for variable in variables.values()
                if not _is_row_wise(variable, user_variables)
            ],
            user_variables=user_variables,
        )

    def refuse_vectors(self, n_rows: int) -> None:
        """Raise an error if a Python variable has a value for each row of the table."""
        for name, value in self.user_variables.items():
            is_sequence = isinstance(
                value, list | np.ndarray | pd.Series | pd.DataFrame
            )
            if hasattr(value, "dask") or (
                is_sequence and np.shape(value)[:1] == (n_rows,)
            ):
                raise outside_table(name)

    def refuse_with_target_table(self) -> None:
        """Raise an error if a term would have to be computed on two tables together."""
        if self.whole_variables:
            variable = self.whole_variables[0]
            raise OptionError(
                f"The term {variable.label} may depend on all the rows, so it cannot "
                "be used with both block_size= and a table in target=. Compute the "
                "term as a column of both tables, and use that column in the formula."
            )


def outside_table(name: str) -> DataError:
    """Create the error for a Python variable that a formula uses as a column."""
    return DataError(
        f"The Python variable {name!r} is not a column of the table. With block_size=, "
        "only the columns of the table are divided into blocks. Add the values to the "
        "table as a column, and fit again."
    )


def _is_row_wise(variable: Variable, user_variables: Mapping[str, Any]) -> bool:
    """Return whether a variable is known to use only the values of its own row."""

    def uses_column(node: ast.AST) -> bool:
        """Return whether a part of the variable's expression names a column."""
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        return not names.isdisjoint(variable.uses)

    def is_row_wise_call(call: ast.Call) -> bool:
        """Check a call of a function or a method, apart from the parts inside it."""
        function = ast.unparse(call.func)
        is_method = uses_column(call.func)
        settings = [*call.args[0 if is_method else 1 :], *call.keywords]
        if any(keyword.arg in ("method", "limit") for keyword in call.keywords):
            return False  # These keywords fill in values from neighbouring rows.
        if function.split(".")[-1] in _TAKE_SETS and any(map(uses_column, settings)):
            return False
        in_numpy = getattr(np, function.removeprefix("np."), None)
        if function.startswith("np.") and isinstance(in_numpy, np.ufunc):
            return in_numpy.signature is None  # A product of matrices has a signature.
        return is_method or (
            function in _ROW_WISE_FUNCTIONS and function not in user_variables
        )

    def is_row_wise(node: ast.AST) -> bool:
        """Check one part of the variable's expression."""
        if not uses_column(node):
            return True
        if isinstance(node, ast.Call):
            is_allowed = is_row_wise_call(node)
        elif isinstance(node, ast.Attribute):
            is_allowed = node.attr in _ROW_WISE_METHODS
        else:
            is_allowed = isinstance(node, _ROW_WISE_NODES)
        children = list(ast.iter_child_nodes(node))
        if any(isinstance(child, _WHOLE_COLUMN_OPERATORS) for child in children):
            return False
        return is_allowed and all(map(is_row_wise, children))

    return is_row_wise(ast.parse(variable.code, mode="eval").body)


@dataclass(frozen=True)
class WholeTableValues:
    """The values that one block receives from computations on the whole table.

    The attributes are those of the same names in the class `Source`.
    """

    computed_terms: dict[str, list[pd.Series]] = field(default_factory=dict)
    medians: dict[Use, Any] = field(default_factory=dict)


def whole_table_values(
    frames: list[Delayed],
    needs: Needs,
    engine: str,
    imputed: Mapping[str, Sequence[Use]],
) -> list[Delayed]:
    """Return a task for each block, whose result is the block's `WholeTableValues`.

    `frames` contains the rows of each block. `imputed` maps the label of each covariate
    to the columns in which its missing values are replaced by the median.
    """

    def gathered(names: Iterable[str]) -> list[Delayed]:
        """Select columns in every block, so that only these columns are moved."""
        return [frame[sorted(names)] for frame in frames]

    terms = {}
    for variable in needs.whole_variables:
        uses = imputed.get(variable.label, ())
        evaluate = partial(_evaluated, variable, uses, needs.user_variables, engine)
        terms[variable.label] = task(evaluate, gathered(variable.names))
    uses = list(dict.fromkeys(use for each in imputed.values() for use in each))
    medians = [task(partial(_median, use), gathered([use.name])) for use in uses]
    select = partial(_for_block, list(terms), uses)
    return [
        task(select, frame.index, list(terms.values()), medians) for frame in frames
    ]


@within_memory()
def _evaluated(
    variable: Variable,
    imputed: Sequence[Use],
    user_variables: dict[str, Any],
    engine: str,
    parts: list[pd.DataFrame],
) -> list[pd.Series]:
    """Compute a formula variable in all the rows in which its columns have values."""
    source = Source(pd.concat(parts).sort_index(), user_variables)
    with hold_warnings():  # The blocks read the same columns, and warn about them.
        filled, _ = fill(source, imputed, np.arange(len(source)))
        source = source.with_columns(filled)
        gaps = Gaps(len(source))
        gaps.add_columns(source, required_columns([(variable,)]))
        return Evaluator(source, gaps.rows(), engine).values(variable)


def _median(use: Use, parts: list[pd.DataFrame]) -> Any:
    """Return the median of a whole column, or None if the column has no median."""
    with hold_warnings():
        column = Source(pd.concat(parts), {}).read(use)
    return column.median() if column.dtype.kind in "fmM" else None


def _for_block(
    labels: list[str],
    uses: list[Use],
    index: pd.Index,
    terms: list[list[pd.Series]],
    medians: list[Any],
) -> WholeTableValues:
    """Select the rows of one block, whose positions are in `index`."""
    in_block = [[_rows_at(column, index) for column in columns] for columns in terms]
    pairs = zip(uses, medians, strict=True)
    return WholeTableValues(
        computed_terms=dict(zip(labels, in_block, strict=True)),
        medians={use: median for use, median in pairs if median is not None},
    )


def _rows_at(column: pd.Series, index: pd.Index) -> pd.Series:
    """Select rows of a column with a sorted index, and use NaN for rows that it lacks.

    `Series.reindex` is not used, because it can fail if two threads call it at once.
    """
    available = column.index.to_numpy()
    rows = np.minimum(np.searchsorted(available, index), len(available) - 1)
    return column.iloc[rows].set_axis(index).where(available[rows] == index)
