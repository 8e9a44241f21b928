"""Read the columns of a polars LazyFrame or a DuckDB relation when they are needed.

Such a table is a query, which runs again each time that a column is read. A query with
a join or an aggregation may return its rows in a different order each time, and the
files behind a query may change. The columns that were read earlier are therefore read
again with each new column, and their values identify the rows.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.exceptions import DataError, listing
from kbalstats.runtime.memory import require_memory

# Matches the dot that stands for all other columns in a formula.
_DOT = re.compile(r"(?<![\w)\]`'\"])\.(?!\w)")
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
    mentions : iterable
        The formula and the options of the user's call. The columns that they name are
        read at once.

    Attributes
    ----------
    columns : list of str
        The names of all the columns of the query.
    """

    def __init__(
        self,
        query: Any,
        to_pandas: Callable[[Any], pd.DataFrame],
        mentions: Iterable[Any],
    ) -> None:
        """Read the columns that the user's call mentions."""
        self._query = query
        self._to_pandas = to_pandas
        self._expected: set[str] = set()
        self.columns: list[str] = query.collect_schema().names()
        names = _mentioned(self.columns, mentions) or self.columns
        self._in_memory = self._collect(names)
        if len(names) < len(self.columns) and self._draws_new_rows():
            self._in_memory = self._collect(self.columns)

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
        """Return the first rows, with NaN in the columns that have not been read."""
        return self._in_memory.head(n_rows).reindex(columns=self.columns)

    def _draws_new_rows(self) -> bool:
        """Return whether a second run gives other rows, as a random sample does.

        Such a query must be loaded whole, because no column could be added later.
        """
        try:
            again = self._collect(list(self._in_memory))
        except Exception:  # A stream can be read only once, so its first read is kept.
            return False
        return len(again) > 0 and _order_of_rows(self._in_memory, again) is None

    def _collect(self, names: list[str]) -> pd.DataFrame:
        """Run the query for these columns."""
        return self._to_pandas(self._query.select(*names).collect())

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
            "fit, with collect() in polars or df() in DuckDB. To save a result without "
            "the unread columns, pass remove_data=True."
        )
        try:
            fresh = self._collect(earlier + new)
        except MemoryError:
            raise
        except Exception as error:
            raise DataError(
                f"The query of the table failed while it read {listing(new)}: "
                f"{str(error).rstrip('.')}. A column of a lazy table is read when it "
                "is first needed, so the files or the database must remain "
                f"available. {advice}"
            ) from error
        order = _order_of_rows(self._in_memory, fresh[earlier])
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


def _mentioned(columns: list[str], mentions: Iterable[Any]) -> list[str]:
    """Return the columns whose names occur in a formula or in the value of an option.

    The result need not be exact, because any other column is read when it is needed.
    """
    items = []
    for mention in mentions:
        items += (
            list(mention) if isinstance(mention, list | tuple | dict) else [mention]
        )
    text = " ".join(item for item in items if isinstance(item, str))
    if _DOT.search(text):
        return columns
    return [
        name for name in columns if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)
    ]


def _order_of_rows(earlier: pd.DataFrame, fresh: pd.DataFrame) -> Array | None:
    """Return the position in `fresh` of each row of `earlier`, or None if they differ.

    A sum that a query computes in parallel can differ in its last digits between runs.
    Floats are then compared in single precision, provided that this precision still
    distinguishes all the rows that differ.
    """
    hashes = row_hashes(earlier)
    order = match_rows(hashes, row_hashes(fresh))
    if order is not None:
        return order
    single = dict.fromkeys(earlier.select_dtypes(float), np.float32)
    with np.errstate(over="ignore"):
        rounded = row_hashes(earlier.astype(single))
        fresh_rounded = row_hashes(fresh.astype(single, errors="ignore"))
    if len(np.unique(rounded)) < len(np.unique(hashes)):
        return None
    return match_rows(rounded, fresh_rounded)


def row_hashes(frame: pd.DataFrame) -> Array:
    """Return a 64-bit hash of the values in each row, of shape (n_rows,)."""
    hashes = np.zeros(len(frame), dtype=np.uint64)
    for _, column in frame.items():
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
