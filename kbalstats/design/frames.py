"""Take the user's table, whatever holds it, and line other columns up with it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from kbalstats.exceptions import DataError, listing, suggest


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas copy of `data`, so that later edits cannot change a result."""
    if isinstance(data, str | os.PathLike):
        raise DataError(f"{name} is a path. Read the file first, with pandas.read_csv.")
    try:
        frame = _convert(data)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} cannot be made into a table: {error}") from error
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"{name} is of type {type(data).__name__}. Pass a pandas, polars or "
            "pyarrow table, or a dict of columns; for plain arrays use "
            "KernelBalance(endog, treatment, exog)."
        )
    if not len(frame):
        raise DataError(f"{name} has no rows.")
    return frame


def _convert(data: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        return data.copy()
    if isinstance(data, Mapping):
        return pd.DataFrame({k: _to_pandas(v) for k, v in data.items()}, copy=True)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data, copy=True)
    return _to_pandas(data)


def _to_pandas(data: Any) -> Any:
    """Convert polars and pyarrow objects by their own means; leave the rest."""
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if not hasattr(data, "to_pandas"):
        return data
    try:
        return data.to_pandas()
    except ImportError:  # polars converts through pyarrow, which may be absent
        if hasattr(data, "get_columns"):
            return pd.DataFrame({c.name: _to_pandas(c) for c in data.get_columns()})
        is_factor = str(data.dtype).startswith(("Categorical", "Enum"))
        kind = "category" if is_factor else None
        return pd.Series(data.to_list(), name=data.name, dtype=kind)


def aligned(values: Any, index: pd.Index, name: str) -> pd.Series:
    """Return `values` on `index`: pandas objects by label, all else by position."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return _by_label(values, index, name)
    values = _to_pandas(values)
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    try:
        if getattr(values, "ndim", 1) == 2:
            raise TypeError(f"it has {values.shape[1]} columns")
        if not pd.api.types.is_list_like(values, allow_sets=False):
            raise TypeError(f"it is of type {type(values).__name__}")
        series = pd.Series(values, copy=True)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must be one value for each row, or a column's name, but {error}."
        ) from error
    if len(series) != len(index):
        raise DataError(f"{name} has {len(series):,} values for {len(index):,} rows.")
    return series.set_axis(index)


def _by_label(values: pd.Series, index: pd.Index, name: str) -> pd.Series:
    if values.index.equals(index):
        return values.copy()
    remedy = "To match by position instead, pass its .to_numpy()."
    if not (values.index.is_unique and index.is_unique):
        raise DataError(
            f"The index of {name} differs from that of the data, and repeated labels "
            f"keep the two from being lined up. {remedy}"
        )
    positions = values.index.get_indexer(index)
    if (positions < 0).any():
        absent = listing(index[positions < 0])
        raise DataError(f"The index of {name} lacks the rows {absent}. {remedy}")
    return values.iloc[positions].set_axis(index)


def no_such_column(name: str, frame: pd.DataFrame) -> DataError:
    """Return the error for an absent column, with the likeliest cause."""
    names = [str(column) for column in frame.columns]
    head = f"There is no column {name!r}."
    top = frame.head(10)
    cells = [*top.to_numpy().flat, *top.index.to_frame().to_numpy().flat]
    if not _has_header(names) or any(name == str(v).strip() for v in cells):
        return DataError(
            f"{head} The columns are {listing(names)}, so the file was probably read "
            "from a title row, or without its header. Try pandas.read_csv(..., "
            "skiprows=n), with n the number of lines above the header."
        )
    for mark in (";", "\t", "|", ",", " "):
        joined = [n for n in names if mark in n and (len(names) == 1 or mark in ";\t")]
        if joined and len(names) <= 2:
            return DataError(
                f"{head} The data's header is one name, {joined[0][:60]!r}, so the "
                f"file was probably read with the wrong separator. Try pandas.read_csv"
                f"(..., sep={mark!r}), with skiprows=1 if the header is not the first "
                "line and decimal=',' if numbers have a decimal comma."
            )
    if nearest := suggest(name, names):
        return DataError(f"{head}{nearest} Names with spaces go in `back-ticks`.")
    if name in frame.index.names:
        return DataError(f"{head} It is in the index; use data.reset_index().")
    return DataError(f"{head} The columns are {listing(names, 12)}.")


def is_unnamed(name: str) -> bool:
    """Tell whether a reader made this name up for a column without a header."""
    return not name.strip() or name.startswith("Unnamed:")


def _has_header(names: list[str]) -> bool:
    made_up = sum(is_unnamed(n) or n.replace(".", "").isdigit() for n in names)
    return 2 * made_up < len(names)
