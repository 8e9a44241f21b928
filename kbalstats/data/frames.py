"""Copy the user's data table, and match separately passed arrays to its rows.

The table may come from pandas, polars or Arrow. Tables from polars and Arrow are
accessed through the narwhals package, which provides one interface to both libraries.
"""

from __future__ import annotations

import copy
import os
import sys
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import (
    is_dask_dataframe,
    is_duckdb_relation,
    is_polars_lazyframe,
)

from kbalstats._typing import Array
from kbalstats.data.hints import refuse_mistaken_table
from kbalstats.data.lazy import LazyTable, require_room, without_unread_columns
from kbalstats.data.levels import label_key, with_true_zeros
from kbalstats.exceptions import DataError, SizeError, listing
from kbalstats.runtime.memory import within_memory

# A 64-bit float represents every integer exactly only up to this size.
_LARGEST_EXACT_INTEGER = 2**53

# The number of rows that go into the checksum of a column. The value is a judgement:
# enough rows to distinguish two tables, and few enough to be fast. Checksums are
# saved with results, so changing this value would make saved results incomparable.
_CHECKSUM_ROWS = 64


@dataclass(frozen=True)
class Snapshot:
    """A private copy of the user's table, which is never modified.

    All columns are copied, because the user may analyse any column after the weights
    have been estimated. A column of a polars or Arrow table is converted to pandas only
    when it is read. A polars LazyFrame or a DuckDB relation is not copied. Each of its
    columns is loaded when it is first read.

    Attributes
    ----------
    table : pandas.DataFrame, narwhals.DataFrame or LazyTable
        The data.
    index : pandas.Index
        The row labels of the table.
    """

    table: Any
    index: pd.Index

    def __getstate__(self) -> dict[str, Any]:
        # The table is saved in pandas, so that it loads without polars or Arrow.
        return {"table": self.rows(), "index": self.index}

    def column(self, position: int) -> pd.Series:
        """Return one column of the table, selected by its position, as a Series.

        When pandas reads a SAS transport file, each zero becomes about 5.4e-79. This
        method changes such values back to 0.
        """
        if isinstance(self.table, pd.DataFrame):
            column = self.table.iloc[:, position]
        elif isinstance(self.table, LazyTable):
            column = self.table.column(self.table.columns[position])
        else:
            column = _to_pandas(self.table[:, [position]]).set_axis(self.index)
        return with_true_zeros(column)

    def expect(self, names: Iterable[str]) -> None:
        """Announce columns that will be needed, so a lazy table reads them together."""
        if isinstance(self.table, LazyTable):
            self.table.expect(names)

    def head(self, n_rows: int) -> pd.DataFrame:
        """Return the first rows of the table, without loading all of a lazy table."""
        if isinstance(self.table, LazyTable):
            return self.table.head(n_rows)
        return self.rows(slice(n_rows))

    def are_empty(self, positions: Array) -> Array:
        """Return a mask that says which of the selected rows have no value at all."""
        # The unread columns of a lazy table matter only if a row is empty so far.
        with without_unread_columns():
            is_empty = self.rows(positions).isna().all(axis=1).to_numpy()
        if is_empty.any() and isinstance(self.table, LazyTable):
            return self.rows(positions).isna().all(axis=1).to_numpy()
        return is_empty

    def rows(self, positions: Any = slice(None)) -> pd.DataFrame:
        """Return selected rows of the table (by default, all rows) as a DataFrame.

        `self.table` is the stored copy of the user's data. If the data come from polars
        or Arrow, the columns are converted to pandas.
        """
        if isinstance(self.table, pd.DataFrame):
            return self.table.iloc[positions]
        if isinstance(self.table, LazyTable):
            return self.table.frame().iloc[positions]
        schema = self.table.to_native().schema
        if "_view" in str(schema):
            # Arrow cannot select rows from a column of type string_view, so the rows
            # are selected after the conversion to pandas.
            rows_before_conversion = slice(None)
            rows_after_conversion = positions
        else:
            rows_before_conversion = positions
            rows_after_conversion = slice(None)
        table = self.table[rows_before_conversion, :]
        columns = {
            name: _to_pandas(table[:, [name]]).array[rows_after_conversion]
            for name in table.columns
        }
        return pd.DataFrame(columns, self.index[positions])


class SamplingUnits:
    """A record of which observations were used to compute a set of estimates.

    The covariance between two sets of estimates can be computed only if both sets come
    from the same data. This class checks that two sets of estimates come from the same
    data, and matches their observations one to one.

    Parameters
    ----------
    table : Snapshot
        A copy of the user's table. When this object is pickled, the table is replaced
        with a checksum of each column.
    used : ndarray of shape (n_used,)
        The positions in `labels` of the units (such as people or states) that were used
        to compute the estimates.
    labels : Index, optional
        The identifiers of all observed units, such as people or states. By default,
        each row of the table is a unit. In panel data each unit has several rows, so
        the identifiers must be passed in this argument.
    """

    def __init__(
        self, table: Snapshot, used: Array, labels: pd.Index | None = None
    ) -> None:
        """Record which observations were used to compute a set of estimates.

        `table` is a copy of the user's data. `labels` contains the identifiers of all
        units. By default, each row of the table is a unit. `used` contains the
        positions in `labels` of the units that were used.
        """
        self.used = used
        self.labels = table.index if labels is None else labels
        self._table: Snapshot | None = table
        self._checksums: dict[str, int] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_table": None, "_checksums": self.checksums()}

    def checksums(self) -> dict[str, int]:
        """Return a checksum of each column of the table, by column name.

        The checksums are used to test whether two sets of estimates come from the same
        data. Each checksum is computed from at most 64 rows. The rows are chosen by
        hashing their index labels, so the choice does not depend on the order of the
        rows. After unpickling, the table is not available and the saved checksums are
        returned.
        """
        if self._table is None:
            return self._checksums
        hashes = pd.util.hash_pandas_object(self._table.index).to_numpy()
        positions = np.argsort(hashes, kind="stable")[:_CHECKSUM_ROWS]
        with without_unread_columns():
            sample = self._table.rows(positions)
        checksums = {}
        for name, column in sample.items():
            keys = [label_key(value) for value in column]
            checksums[str(name)] = zlib.crc32(ascii(keys).encode())
        return checksums

    def all(self) -> SamplingUnits:
        """Copy this record, and mark every observation as used in the estimates."""
        all_units = copy.copy(self)
        all_units.used = np.arange(len(self.labels))
        return all_units

    def locate(self, other: SamplingUnits) -> Array | None:
        """Match the observations of two analyses that were run on the same data.

        `self` and `other` each record the observations (units) from which a set of
        estimates was computed. For each unit of `other`, the result contains the
        position of the same unit among the units of `self`. The units must be matched
        before the covariance between the two sets of estimates can be computed.

        The result is `None` if the two objects describe different data, or if their
        units cannot be matched. To decide whether the data are different, the method
        compares the checksums of the columns that appear in both tables. The data are
        considered different if more than half of these checksums differ. Some
        differences are allowed because the user may have recoded columns between the
        two analyses.
        """
        checksums = self.checksums()
        other_checksums = other.checksums()
        shared_names = checksums.keys() & other_checksums.keys()
        n_different = sum(checksums[n] != other_checksums[n] for n in shared_names)
        if 2 * n_different > len(shared_names):
            return None
        if len(self.labels) != len(other.labels):
            return None
        if self.labels.equals(other.labels):
            return np.arange(len(self.labels))
        if not (self.labels.is_unique and other.labels.is_unique):
            return None
        positions = self.labels.get_indexer(other.labels)
        return positions if (positions >= 0).all() else None


@within_memory()
def snapshot(
    data: Any, name: str = "data", *, mentions: Iterable[Any] = ()
) -> Snapshot:
    """Copy the user's table, so that later edits to the table do not change results.

    `name` is the name of the argument in which the user passed the table. Error
    messages mention this name. `mentions` contains the formula and the options of the
    user's call. If it is not empty, only the columns that it names are loaded from a
    polars LazyFrame or a DuckDB relation.
    """
    if isinstance(data, str | os.PathLike):
        raise DataError(
            f"The argument {name}= is a file path, but it must be a table. Read the "
            "file first, for example with pandas.read_csv."
        )
    refuse_mistaken_table(data, name)
    try:
        if mentions and (is_polars_lazyframe(data) or is_duckdb_relation(data)):
            table = LazyTable(nw.from_native(data), _collected_as_pandas, mentions)
            index: pd.Index = pd.RangeIndex(len(table))
        else:
            table, index = _copy_table(data)
    except SizeError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The argument {name}= cannot be converted to a table: {error}. Pass a "
            "pandas, polars or pyarrow table, or a dict of columns. If your data are "
            "separate arrays, use KernelBalance(endog, treatment, exog)."
        ) from error
    if not len(index):
        raise DataError(f"{name} has no rows.")
    return Snapshot(table=table, index=index)


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Copy a pandas, polars or Arrow table, or a dict of columns, to a DataFrame.

    `name` is the name of the argument in which the user passed the table. Error
    messages mention this name.
    """
    return snapshot(data, name).rows()


def _copy_table(data: Any) -> tuple[Any, pd.Index]:
    """Return a private copy of a table, and the row index of the table.

    The copy is a narwhals DataFrame if `data` comes from polars or Arrow, and a pandas
    DataFrame otherwise. `TypeError` is raised if `data` is not a table.
    """
    if isinstance(data, Mapping):
        columns = {name: _as_pandas_input(values) for name, values in data.items()}
        data = pd.DataFrame(columns)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = pd.DataFrame(data)
    if isinstance(data, pd.DataFrame):
        return data.copy(), data.index.copy()
    if is_dask_dataframe(data):
        require_room(len(data), len(data.columns))
        return _copy_table(data.compute())
    table = _wrap_in_narwhals(data)
    if not isinstance(table, nw.DataFrame):
        if isinstance(table, nw.Series) or not hasattr(data, "to_pandas"):
            raise TypeError(f"it is of type {type(data).__name__}")
        return _copy_table(data.to_pandas())
    native = table.to_native()
    if isinstance(native, pd.DataFrame):
        return _copy_table(native)
    # An Arrow table that was made from pandas stores the pandas index, either in its
    # metadata or as extra columns.
    metadata = getattr(native.schema, "pandas_metadata", None)
    if metadata:
        index_columns = [c for c in table.columns if c in metadata["index_columns"]]
        copied = _copy_shared_columns(table.drop(index_columns))
        return copied, native.select(index_columns).to_pandas().index
    return _copy_shared_columns(table), pd.RangeIndex(len(table))


def _collected_as_pandas(table: Any) -> pd.DataFrame:
    """Convert the result of a lazy query, a narwhals DataFrame, to pandas."""
    return Snapshot(table=table, index=pd.RangeIndex(len(table))).rows()


def _copy_shared_columns(table: Any) -> Any:
    """Return a polars or Arrow table that shares no memory with the user's arrays.

    `table` is a DataFrame of the narwhals package, which provides one interface to
    polars and Arrow. The numeric, date and categorical columns of `table` can share
    memory with a numpy array or a pandas DataFrame that the user can still modify.
    Only these columns are copied.
    """
    shared_names = [
        name
        for name, dtype in table.schema.items()
        if dtype.is_numeric() or dtype.is_temporal() or dtype == nw.Categorical
    ]
    # Reversing a column twice forces a copy. If the rows were selected in their
    # original order, polars would return a view.
    backwards = np.arange(len(table))[::-1].copy()
    copies = (table[name][backwards][backwards] for name in shared_names)
    return table.with_columns(copies)


def _to_pandas(table: Any) -> pd.Series:
    """Convert a narwhals table with one column to a pandas Series.

    An integer column with missing values becomes a nullable integer column, because
    converting it to floats would round large integers.
    """
    column = table[table.columns[0]]
    if column.dtype.is_integer() and column.null_count() and column.dtype != nw.Int128:
        is_missing = column.is_null().to_numpy()
        integers = column.fill_null(0).to_numpy()
        values = pd.arrays.IntegerArray(integers, is_missing, copy=True)
        return pd.Series(values, name=column.name)
    try:
        return table.to_pandas().iloc[:, 0].copy()
    except Exception:
        # Either pandas does not have this type, or polars is installed without pyarrow.
        values = pd.Series(_as_pandas_input(column.to_list()), name=column.name)
        if column.dtype in (nw.Categorical, nw.Enum):
            levels = column.cat.get_categories()
            is_ordered = column.dtype == nw.Enum
            return values.astype(pd.CategoricalDtype(levels, is_ordered))
        return values


def _as_pandas_input(values: Any) -> Any:
    """Return a column in a form that `pandas.Series` accepts without losing digits.

    A polars or Arrow column becomes a pandas Series. A list that contains very large
    integers becomes an array of objects. Anything else is returned unchanged.
    """
    if isinstance(values, list | tuple):
        # If the list also contains None, pandas would round large integers to floats.
        has_large_integers = any(
            isinstance(value, int) and abs(value) > _LARGEST_EXACT_INTEGER
            for value in values
        )
        return np.fromiter(values, object) if has_large_integers else values
    if isinstance(values, pd.Series):
        return values
    wrapped = _wrap_in_narwhals(values)
    if not isinstance(wrapped, nw.Series):
        return values
    return _to_pandas(wrapped.to_frame()).rename(wrapped.name or None)


def _wrap_in_narwhals(data: Any) -> Any:
    """Wrap `data` as a narwhals DataFrame or Series, if narwhals supports its type.

    Unsupported objects are returned unchanged. A lazy table, such as a polars
    LazyFrame, is evaluated first. The narwhals package provides one interface to polars
    and Arrow tables.
    """
    arrow = sys.modules.get("pyarrow")
    if arrow is not None:
        if isinstance(data, arrow.Array):
            data = arrow.chunked_array([data])
        elif isinstance(data, arrow.RecordBatch):
            data = arrow.table(data)
    try:
        wrapped = nw.from_native(data, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:
        # pandas allows two columns to have the same name, but narwhals does not.
        return data
    return wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped


def columns_of(table: Any) -> list[Any]:
    """Split a table or a two-dimensional array into a list of its columns."""
    if isinstance(table, pd.DataFrame):
        return [column for _, column in table.items()]
    wrapped = _wrap_in_narwhals(table)
    if isinstance(wrapped, nw.DataFrame):
        return list(wrapped.iter_columns())
    return list(np.asarray(table).T)


def aligned(values: Any, index: pd.Index, name: str) -> pd.Series:
    """Convert an array that the user passed to a Series aligned with the data table.

    For example, the user can pass weights as an array instead of naming a column of the
    data. `DataError` is raised unless there is exactly one value for each row of the
    data.

    Parameters
    ----------
    values : array_like
        A column, or a table with one column. The values of a pandas object are matched
        to the rows of the data by index label. The values of any other object are
        matched by position.
    index : Index
        The row labels of the user's data table.
    name : str
        The name that error messages use for `values`.
    """
    shape: tuple[int, ...] = getattr(values, "shape", ())
    is_one_column_table = shape[1:] == (1,)
    if is_one_column_table:
        values = columns_of(values)[0]
    if isinstance(values, pd.Series):
        return with_true_zeros(_align_by_label(values, index, name))
    try:
        if len(getattr(values, "shape", ())) == 2:
            raise TypeError(f"it has {values.shape[1]} columns")
        values = _as_pandas_input(values)
        if not pd.api.types.is_list_like(values, allow_sets=False):
            raise TypeError(f"it is of type {type(values).__name__}")
        series = pd.Series(values, copy=True)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must be the name of a column or an array with one value for each "
            f"row, but {error}."
        ) from error
    if len(series) != len(index):
        raise DataError(f"{name} has {len(series):,} values for {len(index):,} rows.")
    return with_true_zeros(series.set_axis(index))


def _align_by_label(values: pd.Series, index: pd.Index, name: str) -> pd.Series:
    """Reorder a Series so that its row labels match those of the user's data table.

    `index` is the index of the data. `DataError` is raised if the rows cannot be
    matched by their index labels. The error message refers to the Series as `name`.
    """
    if values.index.equals(index):
        return values.copy()
    advice = "To match the rows by position instead, call .to_numpy() on the Series."
    if not (values.index.is_unique and index.is_unique):
        raise DataError(
            f"The index of {name} differs from the index of the data. The rows cannot "
            "be matched, because at least one of the two indexes has repeated labels. "
            f"{advice}"
        )
    positions = values.index.get_indexer(index)
    if (positions < 0).any():
        absent = listing(index[positions < 0])
        raise DataError(
            f"These row labels of the data are missing from the index of {name}: "
            f"{absent}. {advice}"
        )
    return values.iloc[positions].set_axis(index)
