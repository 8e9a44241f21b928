"""Shuffle the rows of a large table into blocks, and send values back to those rows.

A *partition* is a part of the user's table, in the table's own order. A *block* is a
random set of rows. A row's block depends only on the seed and on the row's position in
the table, or on the row's cluster. It does not depend on the partitions or the workers.

After the fit, each block leaves a *ledger*: a small table with the position, the hash
and the weight of each row. Dask does not keep the order of the rows within a partition
after a join or a sort. When the table is read again, the hashes therefore identify the
rows within each partition.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from narwhals.dependencies import is_dask_dataframe

from kbalstats._typing import Array
from kbalstats.data.columns import read_labels
from kbalstats.data.frames import Snapshot, snapshot
from kbalstats.data.lazy import match_rows, row_hashes
from kbalstats.data.levels import label_key
from kbalstats.data.source import Source
from kbalstats.effect.blocks.pooling import merged_order
from kbalstats.effect.blocks.tasks import Delayed, run, task
from kbalstats.exceptions import DataError
from kbalstats.formula.treatment import MOST_ARMS
from kbalstats.runtime.threads import blocks

# The names of the columns that are added to the rows while they are shuffled.
HASH = "(row hash)"
_POSITION = "(position)"
_DESTINATION = "(destination)"
_BLOCK = "(block)"

CHANGED_TABLE = (
    "The table did not return the same rows each time that it was read. Its files may "
    "have changed, or it may be the result of a computation that is not repeatable. "
    "Write the table to Parquet, or call its method persist(), and fit again."
)


class PartitionedTable:
    """The user's table, from which chosen columns are read in partitions.

    Parameters
    ----------
    data : table
        A Dask DataFrame, or any table that `kbal` accepts.
    partition_size : int
        The number of rows in each partition, unless `data` is a Dask DataFrame.
    mentions : list
        The formula and the options of the fit, which tell `snapshot` what to load.

    Attributes
    ----------
    header : Snapshot or DataFrame
        A table with all the column names. It has no rows if `data` is on Dask.
    names : list of str
        The column names.
    """

    def __init__(self, data: Any, partition_size: int, mentions: list[Any]) -> None:
        from dask.dataframe.utils import make_meta

        self._on_dask = data.copy() if is_dask_dataframe(data) else None
        self._partition_size = partition_size
        self.header = (
            snapshot(data, mentions=mentions)
            if self._on_dask is None
            else make_meta(data)
        )
        self.names = Source(self.header, {}).names

    def read(self, names: Sequence[str]) -> list[Delayed]:
        """Return one task for each partition, which reads only the columns `names`."""
        source = Source(self.header, {})
        source.table.expect(names)
        columns = {name: source.raw(name).array for name in names}
        if self._on_dask is None:
            return self._split(pd.DataFrame(columns))
        labels = [self._on_dask.columns[self.names.index(name)] for name in names]
        selected = self._on_dask[labels].simplify()
        if selected.npartitions != self._on_dask.npartitions:
            # A division by size in bytes would change with the selected columns.
            selected = self._on_dask
        select = partial(_selected, labels, list(names))
        return [task(select, partition) for partition in _partitions_of(selected)]

    def with_column(
        self, name: str, values: Callable[[list[Delayed]], list[Delayed]]
    ) -> Any:
        """Return the whole table as a Dask DataFrame, with a new column of floats.

        `values` receives the partitions, and returns an array for each partition.
        """
        divisions = None
        if isinstance(self.header, Snapshot):
            frame = self.header.rows()
            if frame.index.nlevels > 1:  # Dask does not support a MultiIndex.
                frame = frame.reset_index(drop=True)
            partitions = self._split(frame)
        else:
            frame = self.header
            partitions = _partitions_of(self._on_dask)
            divisions = self._on_dask.divisions  # type: ignore[union-attr]
        assign = partial(_assigned, name)
        pairs = zip(partitions, values(partitions), strict=True)
        extended = [task(assign, partition, column) for partition, column in pairs]
        return _as_dask_frame(extended, assign(frame.iloc[:0], np.empty(0)), divisions)

    def _split(self, frame: pd.DataFrame) -> list[Delayed]:
        """Divide a table that is in memory into partitions."""
        import dask

        slices = blocks(len(frame), self._partition_size)
        return [dask.delayed(frame.iloc[rows], traverse=False) for rows in slices]


@dataclass(frozen=True)
class Census:
    """What one pass over the columns in use found out about the whole table.

    Attributes
    ----------
    starts : ndarray of shape (n_partitions + 1,)
        The position of each partition's first row, followed by the number of rows.
    template : DataFrame
        A table without rows. A categorical column has the categories of all partitions.
    checksum : int
        The sum of the hashes of all the rows, modulo 2⁶⁴.
    arm_sizes : Counter
        The number of rows with each value of the treatment column, if it was named.
    """

    starts: Array
    template: pd.DataFrame
    checksum: int
    arm_sizes: Counter[Any]

    @classmethod
    def of(
        cls,
        partitions: list[Delayed],
        progress: bool | None,
        treatment: str | None = None,
    ) -> Census:
        """Count the rows of each partition, and collect the categories of factors."""
        counts, _ = run(
            [task(partial(_count, treatment), part) for part in partitions],
            progress,
            "Reading",
        )
        lengths = [count.starts[-1] for count in counts]
        templates = [count.template for count in counts]
        template = templates[int(np.argmax(lengths))].copy()
        for name in template.select_dtypes("category"):
            factors = [other[name].astype("category").cat for other in templates]
            levels = merged_order([list(factor.categories) for factor in factors])
            template[name] = template[name].cat.set_categories(levels)
        return cls(
            starts=np.append(0, np.cumsum(lengths)),
            template=template,
            checksum=sum(count.checksum for count in counts) % 2**64,
            arm_sizes=sum((count.arm_sizes for count in counts), Counter()),
        )

    @property
    def n_rows(self) -> int:
        """The number of rows in the whole table."""
        return int(self.starts[-1])

    def with_all_categories(self, partition: pd.DataFrame) -> pd.DataFrame:
        """Give each categorical column of a partition the categories of the table."""
        partition = partition.reset_index(drop=True)
        for name, column in self.template.select_dtypes("category").items():
            factor = partition[name].astype("category").cat
            partition[name] = factor.set_categories(
                column.cat.categories, column.cat.ordered
            )
        return partition


def _count(treatment: str | None, partition: pd.DataFrame) -> Census:
    """Return the `Census` of one partition."""
    return Census(
        starts=np.array([0, len(partition)]),
        template=partition.iloc[:0].reset_index(drop=True).copy(),
        checksum=int(row_hashes(partition).sum()),
        arm_sizes=count_arms(partition, treatment),
    )


def count_arms(rows: pd.DataFrame, treatment: str | None) -> Counter[Any]:
    """Count the rows with each value of the column `treatment`, if it can have arms."""
    sizes: Counter[Any] = Counter()
    if treatment is not None:
        counts = read_labels(rows[treatment], treatment).value_counts()
        for level, count in counts.head(MOST_ARMS + 1).items():
            if label_key(level) is not None:
                sizes[label_key(level)] += count
    return sizes


def shuffled(
    partitions: list[Delayed],
    census: Census,
    n_blocks: int,
    *,
    cluster: str | None,
    seed: int,
) -> list[Delayed]:
    """Divide the rows at random into `n_blocks` blocks, and keep each cluster whole.

    Each block is a DataFrame that is indexed and sorted by the rows' positions in the
    whole table. Its column `HASH` contains the hash of each row.
    """
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    address = partial(_with_random_blocks, census, cluster, salt, n_blocks)
    starts = census.starts[:-1].tolist()
    addressed = [task(address, *pair) for pair in zip(partitions, starts, strict=True)]
    return _regrouped(addressed, address(census.template, 0), n_blocks)


def _with_random_blocks(
    census: Census,
    cluster: str | None,
    salt: Array,
    n_blocks: int,
    partition: pd.DataFrame,
    start: int,
) -> pd.DataFrame:
    """Add the position, the hash and the block of each row to a partition."""
    positions = start + np.arange(len(partition))
    keys = pd.util.hash_array(positions)
    if cluster is not None:
        factor = read_labels(partition[cluster], cluster).cat
        codes = factor.codes.to_numpy()
        labels = np.array([str(label) for label in factor.categories], dtype=object)
        # A row without a cluster goes to any block, which then drops the row.
        keys[codes >= 0] = pd.util.hash_array(labels)[codes[codes >= 0]]
    block_of_row = pd.util.hash_array(keys + salt) % np.uint64(n_blocks)
    added = {
        HASH: row_hashes(partition),
        _POSITION: positions,
        _DESTINATION: block_of_row.astype(int),
    }
    return census.with_all_categories(partition).assign(**added)


def ledgers_by_partition(ledgers: list[Delayed], census: Census) -> list[Delayed]:
    """Send the rows of the blocks' ledgers back to their original partitions."""
    address = partial(_with_partitions, census.starts)
    addressed = [task(address, ledger, number) for number, ledger in enumerate(ledgers)]
    empty = new_ledger(pd.Series([], dtype=np.uint64), np.empty(0), np.empty(0))
    return _regrouped(addressed, address(empty, 0), len(census.starts) - 1)


def new_ledger(hashes: pd.Series, mass: Array, group: Array) -> pd.DataFrame:
    """Return a block's ledger, given each row's hash, weight and group number.

    `hashes` is indexed by the rows' positions in the whole table.
    """
    return pd.DataFrame({HASH: hashes, "mass": mass, "group": group.astype(np.int16)})


def _with_partitions(starts: Array, ledger: pd.DataFrame, number: int) -> pd.DataFrame:
    """Add the position, the block and the partition of each row to a block's ledger."""
    positions = ledger.index.to_numpy(int)
    partition_of_row = np.searchsorted(starts, positions, side="right") - 1
    added = {_POSITION: positions, _BLOCK: number, _DESTINATION: partition_of_row}
    return ledger.assign(**added)


def in_order_of(
    partition: pd.DataFrame, ledger: pd.DataFrame, names: Sequence[str]
) -> pd.DataFrame:
    """Return the ledger of a partition in the partition's current order of rows.

    `names` lists the columns from which the hashes in the ledger were computed.
    """
    labels = {str(label): label for label in partition.columns}
    hashes = row_hashes(partition[[labels[name] for name in names]])
    order = match_rows(hashes, ledger[HASH].to_numpy())
    if order is None:
        raise DataError(CHANGED_TABLE)
    return ledger.iloc[order]


def further_columns(
    table: PartitionedTable,
    names: Sequence[str],
    *,
    hashed_names: Sequence[str],
    ledgers: list[Delayed],
    progress: bool | None,
) -> list[Delayed]:
    """Read the columns `names`, and return their values in the rows of each block.

    `hashed_names` lists the columns that the fit read. These columns are read again,
    because they identify the rows.
    """
    partitions = table.read(list(dict.fromkeys([*hashed_names, *names])))
    census = Census.of(partitions, progress)
    address = partial(_with_known_blocks, census, hashed_names, names)
    by_partition = ledgers_by_partition(ledgers, census)
    addressed = [
        task(address, *pair) for pair in zip(partitions, by_partition, strict=True)
    ]
    no_rows = np.empty(0, dtype=int)
    template = census.template[names].assign(
        **{_POSITION: no_rows, _DESTINATION: no_rows}
    )
    return _regrouped(addressed, template, len(ledgers))


def _with_known_blocks(
    census: Census,
    hashed_names: Sequence[str],
    names: Sequence[str],
    partition: pd.DataFrame,
    ledger: pd.DataFrame,
) -> pd.DataFrame:
    """Return the columns `names` of a partition, with each row's position and block."""
    ledger = in_order_of(partition, ledger, hashed_names)
    added = {
        _POSITION: ledger.index.to_numpy(int),
        _DESTINATION: ledger[_BLOCK].to_numpy(int),
    }
    return census.with_all_categories(partition)[list(names)].assign(**added)


def _regrouped(
    parts: list[Delayed], template: pd.DataFrame, count: int
) -> list[Delayed]:
    """Let Dask move each row to one of `count` destinations.

    Each result is indexed and sorted by the rows' positions, so it does not depend on
    the order in which the rows arrived.
    """
    frame = _as_dask_frame(parts, template)
    moved = frame.set_index(_DESTINATION, divisions=[*range(count), count - 1])
    return [task(_sorted_by_position, part) for part in moved.to_delayed()]


def _sorted_by_position(rows: pd.DataFrame) -> pd.DataFrame:
    """Index and sort some rows by their positions in the whole table."""
    return rows.set_index(_POSITION).sort_index().rename_axis(None)


def _selected(
    labels: list[Any], names: list[str], partition: pd.DataFrame
) -> pd.DataFrame:
    """Return the columns `labels` of a partition, under their `names` as text."""
    return partition[labels].set_axis(names, axis=1)


def _partitions_of(frame: Any) -> list[Delayed]:
    """Return a task for each partition of a Dask DataFrame.

    `simplify` restricts the reading of a file to the selected columns. Dask's full
    optimisation would also merge partitions, depending on the number of columns.
    """
    return frame.simplify().to_delayed(optimize_graph=False)


def _as_dask_frame(
    parts: list[Delayed], template: pd.DataFrame, divisions: Any = None
) -> Any:
    """Join partitions into a Dask DataFrame, without converting any column to text."""
    import dask
    import dask.dataframe as dd

    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(parts, template, divisions, verify_meta=False)


def _assigned(name: str, partition: pd.DataFrame, values: Array) -> pd.DataFrame:
    """Return a partition with a further column."""
    return partition.assign(**{name: values})
