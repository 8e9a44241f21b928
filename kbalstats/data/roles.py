"""Read the columns that contain weights, cluster identifiers and subgroups.

The user specifies a column of weights, clusters or subgroups in an option, either by
name or as an array with one value per row. In this module, `option` is the name of the
option, and `value` is the object that the user passed for that option.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import (
    read_labels,
    read_numbers,
    read_values,
    require_finite,
)
from kbalstats.data.frames import columns_of
from kbalstats.data.levels import check_labels, check_precision
from kbalstats.data.rows import Subgroups
from kbalstats.data.source import Source
from kbalstats.data.suspects import check_flag
from kbalstats.exceptions import DataError, OptionError, counted

# The largest number of subgroups. The value is a judgement: more subgroups usually
# mean that a continuous variable was passed by mistake.
_MAX_SUBGROUPS = 100
# A list of up to this many items is read as several columns, and a longer list is read
# as the values of one column. The value is a convention.
MAX_LISTED_COLUMNS = 3
# Two columns are first compared on this many rows. The value affects only speed.
_QUICK_COMPARISON_ROWS = 50


def read_weights(source: Source, value: Any, option: str) -> tuple[Array, str]:
    """Read a column of weights, and check that they are finite and not negative.

    `source` contains the data. `value` can be a column name or an array with one weight
    per row. `option` is the name of the option in which the user passed `value`, such
    as "sample_weights".

    Returns
    -------
    weights : ndarray of shape (n_rows,)
        The weight of each row, or NaN if the weight is missing.
    name : str
        The name of the column of weights. If the weights were passed as an array, the
        name of the option is returned instead.
    """
    series, name = source.option(value, option)
    weights = read_numbers(read_values(series, name), name, "column of weights")
    require_finite(weights, name)
    n_negative = int((weights < 0).sum())
    if n_negative:
        raise DataError(
            f"{option} has negative values in {counted(n_negative, 'row')}. Weights "
            "must be zero or positive."
        )
    if not (weights > 0).any():
        raise DataError(f"{option} is zero or missing in every row.")
    return weights, name


def read_clusters(
    source: Source, value: Any, option: str = "cluster"
) -> list[tuple[Array, str]]:
    """Read the cluster variables for one-way or two-way clustered standard errors.

    `value` specifies one or two columns. Each column is either an array or the name of
    a column in `source`, which contains the data. `value` is `None` if there is no
    clustering. The result is a list with a pair (codes, name) for each column. The
    array `codes` has shape (n_rows,) and contains the cluster number of each row, or -1
    if the cluster identifier is missing.
    """
    if value is None:
        return []
    columns = option_columns(source, value, option)
    if len(columns) > 2:
        raise OptionError(
            "Clusters must be defined by one or two columns, but you passed "
            f"{len(columns)} columns."
        )
    clusterings = []
    for series, name in columns:
        codes = _read_checked_factor(series, name).codes.to_numpy().astype(np.intp)
        clusterings.append((codes, name))
    return clusterings


def read_subgroups(source: Source, value: Any) -> Subgroups:
    """Divide the rows into subgroups by the columns that the option `by` specifies.

    `source` contains the data, and `value` is the object that the user passed as `by`.
    There is a subgroup for every combination of the columns' levels, including
    combinations that do not occur in the data. A row is not assigned to any subgroup if
    it has a missing value in any of the columns.
    """
    codes = np.zeros(len(source), dtype=np.intp)
    combinations: list[tuple[str, ...]] = [()]
    names: list[str] = []
    for series, name in option_columns(source, value, "by"):
        factor = _read_checked_factor(series, name)
        if series.name is not None and (factor.codes < 0).any():
            check_flag(str(series.name), read_labels(series, name))
        level_codes = factor.codes.to_numpy()
        levels = factor.categories
        n_subgroups = len(combinations) * len(levels)
        if n_subgroups > _MAX_SUBGROUPS:
            raise DataError(
                f"by={name!r} gives {n_subgroups:,} subgroups, and the limit is "
                f"{_MAX_SUBGROUPS}. To divide a numeric variable into intervals, use "
                "pandas.cut."
            )
        is_missing = (codes < 0) | (level_codes < 0)
        codes = np.where(is_missing, -1, codes * len(levels) + level_codes)
        combinations = [
            (*earlier_levels, f"{level}")
            for earlier_levels in combinations
            for level in levels
        ]
        names.append(name if series.name is None else str(series.name))
    return Subgroups(variables=tuple(names), codes=codes, levels=tuple(combinations))


def option_columns(
    source: Source, value: Any, option: str
) -> list[tuple[pd.Series, str]]:
    """Read the data columns that the user passed in an option such as `cluster`.

    `source` contains the data, and `value` is the object that the user passed for the
    option. `value` can be a column name, an array with one value per row, a list of up
    to three such names or arrays, or a table. `option` is the name of the option. The
    result has a pair (values, name) for each column. If a column was passed as an
    array, `option` is used as its name.
    """
    is_table = len(getattr(value, "shape", ())) == 2
    is_list_of_columns = (
        isinstance(value, list | tuple)
        and 0 < len(value) <= MAX_LISTED_COLUMNS
        and len(value) < len(source)
    )
    if is_table:
        columns = columns_of(value)
    elif is_list_of_columns:
        columns = list(value)
    else:
        columns = [value]
    return [source.option(column, option) for column in columns]


def columns_named(source: Source, value: Any, by_value: bool) -> set[str]:
    """Return the names of the data columns passed in an option such as `cluster`.

    In a formula, `.` means all other columns. The caller excludes the returned columns
    from `.`, so that the weights and the cluster variables do not become covariates.
    `value` is the object that the user passed for the option, and can contain column
    names or arrays. If `by_value` is True, each array is compared with the data in
    `source`, and every column that equals the array is included in the result.
    """
    if value is None:
        return set()
    names = set()
    # Columns that were passed as values get the empty option name.
    for series, name in option_columns(source, value, ""):
        if name:
            names.add(name)
        elif by_value:
            names |= _columns_equal_to(series, source)
    return names


def _columns_equal_to(series: pd.Series, source: Source) -> set[str]:
    """Return the names of the data columns that are equal to `series` in every row.

    `source` contains the data. For example, the user may pass the weights as the array
    data["w"] instead of the name "w". This function then finds the name "w".
    """
    names = set()
    first_rows = source.table.rows(slice(_QUICK_COMPARISON_ROWS))
    for position, (_, column_start) in enumerate(first_rows.items()):
        # The first rows rule out most columns, which then need not be read in full.
        if not _have_same_values(column_start, series.head(_QUICK_COMPARISON_ROWS)):
            continue
        if _have_same_values(source.table.column(position), series):
            names.add(source.names[position])
    return names


def _have_same_values(column: pd.Series, other: pd.Series) -> bool:
    """Return whether two columns are equal, even if their dtypes differ."""
    return column.astype(object).equals(other.astype(object))


def given_by_name(option: Any) -> list[str]:
    """Return the column names that the user passed in an option, ignoring arrays."""
    items = option if isinstance(option, list | tuple) else [option]
    return [item for item in items if isinstance(item, str)]


def _read_checked_factor(series: pd.Series, name: str) -> Any:
    """Convert a cluster or subgroup column to categories, and check it for mistakes.

    The result is the `.cat` accessor of the converted column. `name` is the name of the
    column. A warning is issued if two values look like different spellings of the same
    category. A warning is also issued if the values are floats that are too large to
    store every integer exactly.
    """
    factor = read_labels(series, name).cat
    check_precision(name, series)
    check_labels(name, factor.categories)
    return factor


def names_of(value: Any) -> tuple[str, ...]:
    """Return the names of the columns that the user passed in an option.

    Reports print these names, for example to identify the cluster variables. `value`
    can be a column name, a Series, a list of names or Series, or a DataFrame. The name
    of a Series is its `name` attribute. The result is empty if any of the columns has
    no name.
    """
    if isinstance(value, pd.DataFrame):
        value = list(value.columns)
    items = value if isinstance(value, list | tuple) else [value]
    if len(items) > _MAX_SUBGROUPS:
        return ()  # A list this long holds the values of a column, and not names.
    names = []
    for item in items:
        name = item if isinstance(item, str) else getattr(item, "name", None)
        if not isinstance(name, str):
            return ()
        names.append(str(name))
    return tuple(names)
