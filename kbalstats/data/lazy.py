"""Read the columns of a polars LazyFrame or a DuckDB relation when they are needed.

Such a table is a query, which runs again each time that a column is read. A query with
a join or an aggregation may return its rows in a different order each time, and the
files behind a query may change. The columns that were read earlier are therefore read
again with each new column, and their values identify the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.exceptions import DataError, listing
from kbalstats.runtime.memory import require_memory

# Whether `LazyTable.frame` omits the columns that have not been read yet.
_omits_unread: ContextVar[bool] = ContextVar("omits_unread", default=False)


class LazyTable:
    """A query whose columns are read into memory when they are first requested.

    Parameters
    ----------
    query : narwhals.LazyFrame
        The user's table.
    to_pandas : callable
        A function that converts the result of a query to a pandas DataFrame.

    Attributes
    ----------
    columns : list of str
        The names of all the columns of the query.
    """

    def __init__(self, query: Any, to_pandas: Callable[[Any], pd.DataFrame]) -> None:
        self._query = query
        self._to_pandas = to_pandas
        self.columns: list[str] = query.collect_schema().names()
        n_rows = query.select(nw.len()).collect().item()
        self._in_memory = pd.DataFrame(index=pd.RangeIndex(n_rows))
        self._expected: set[str] = set()

    def __len__(self) -> int:
        return len(self._in_memory)

    def expect(self, names: Iterable[str]) -> None:
        """Include these columns in the next run of the query, to avoid further runs."""
        self._expected.update(names)

    def column(self, name: str) -> pd.Series:
        """Return one column, and read it first if it is not yet in memory."""
        self._read([name])
        return self._in_memory[name]

    def frame(self) -> pd.DataFrame:
        """Return the whole table, except inside `without_unread_columns`."""
        if not _omits_unread.get():
            self._read(self.columns)
        names = [name for name in self.columns if name in self._in_memory]
        return self._in_memory[names]

    def head(self, n_rows: int) -> pd.DataFrame:
        """Return all the columns of the first rows, without keeping them in memory."""
        return self._to_pandas(self._query.head(n_rows).collect())

    def _read(self, names: list[str]) -> None:
        """Run the query if any of these columns is not yet in memory."""
        earlier = list(self._in_memory)
        if set(names) <= set(earlier):
            return
        wanted = self._expected.union(names).difference(earlier)
        new = [name for name in self.columns if name in wanted]
        require_room(len(self), len(earlier) + len(new))
        advice = (
            "To keep every column available, load the table into memory before the "
            "fit, with collect() in polars or df() in DuckDB."
        )
        try:
            collected = self._query.select(*earlier, *new).collect()
        except Exception as error:
            raise DataError(
                f"The query of the table failed while {listing(new)} was being read: "
                f"{error} A column of a lazy table is read when it is first needed, so "
                f"the files or the database must remain available. {advice}"
            ) from error
        fresh = self._to_pandas(collected)
        order = match_rows(row_hashes(self._in_memory), row_hashes(fresh[earlier]))
        if order is None:
            raise DataError(
                f"{listing(new)} cannot be read, because the query of the table now "
                f"returns other rows than it did when the model was created. {advice}"
            )
        added = fresh[new].iloc[order].set_axis(self._in_memory.index)
        self._in_memory = pd.concat([self._in_memory, added], axis=1)


@contextmanager
def without_unread_columns() -> Iterator[None]:
    """Treat each lazy table as if it had only the columns that are in memory."""
    token = _omits_unread.set(True)
    try:
        yield
    finally:
        _omits_unread.reset(token)


def require_room(n_rows: int, n_columns: int) -> None:
    """Raise `SizeError` if a lazy table of this shape cannot be loaded into memory."""
    # Each value takes about eight bytes, and is copied once when it is converted.
    require_memory(
        16.0 * n_rows * n_columns,
        f"Loading {n_columns:,} columns of {n_rows:,} rows",
        "Use fewer rows or columns.",
    )


def row_hashes(frame: pd.DataFrame) -> Array:
    """Return a 64-bit hash of the values in each row, of shape (n_rows,).

    Floats are first rounded to single precision, because a sum that a query computes
    in parallel can differ in its last digits from one run to the next.
    """
    hashes = np.zeros(len(frame), dtype=np.uint64)
    for _, column in frame.items():
        if column.dtype == float:
            with np.errstate(over="ignore"):
                column = column.astype(np.float32)
        try:
            column_hashes = pd.util.hash_pandas_object(column, index=False)
        except (TypeError, NotImplementedError):  # The values are lists or the like.
            column_hashes = pd.util.hash_pandas_object(column.map(str), index=False)
        hashes = pd.util.hash_array(hashes) ^ column_hashes.to_numpy()
    return hashes


def match_rows(wanted: Array, available: Array) -> Array | None:
    """Find the order in which two readings of a table list the same rows.

    Both arguments come from `row_hashes`. The result `order` satisfies
    ``available[order] == wanted``. Identical rows keep their relative order. The result
    is None if the two readings do not contain the same rows.
    """
    if np.array_equal(wanted, available):
        return np.arange(len(wanted))
    wanted_order = np.argsort(wanted, kind="stable")
    available_order = np.argsort(available, kind="stable")
    if not np.array_equal(wanted[wanted_order], available[available_order]):
        return None
    order = np.empty(len(wanted), dtype=np.intp)
    order[wanted_order] = available_order
    return order
