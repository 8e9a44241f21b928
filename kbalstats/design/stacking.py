"""Join the columns of a sample and its population, which may hold them differently."""

from __future__ import annotations

from collections.abc import Collection

import pandas as pd

from kbalstats.design.columns import key, read_labels
from kbalstats.design.source import Source
from kbalstats.exceptions import DataError, listing


def stack(
    sample: Source, population: Source, names: Collection[str], read: Collection[str]
) -> dict[str, pd.Series]:
    """Return the named columns of both tables. Those to be `read` must agree."""
    for name in read:
        _require_one_coding(name, sample.raw(name), population.raw(name))
    return {name: _join(sample.raw(name), population.raw(name)) for name in names}


def _join(top: pd.Series, bottom: pd.Series) -> pd.Series:
    """Join two columns. One that is categorical on either side stays so."""
    if top.dtype == bottom.dtype:
        return pd.concat([top, bottom], ignore_index=True)
    joined = pd.concat([top.astype(object), bottom.astype(object)], ignore_index=True)
    declared = [
        c.dtype.categories
        for c in (top, bottom)
        if isinstance(c.dtype, pd.CategoricalDtype)
    ]
    if not declared:
        return joined.infer_objects()
    levels = pd.Index(
        list(dict.fromkeys([*declared[0], *joined.dropna().unique()])), dtype=object
    )
    return joined.astype(pd.CategoricalDtype(levels))


def _require_one_coding(name: str, top: pd.Series, bottom: pd.Series) -> None:
    """Refuse a factor that the two tables spell in wholly different ways."""
    if not any(_may_be_labels(column) for column in (top, bottom)):
        return
    levels = [read_labels(column, name).cat.categories for column in (top, bottom)]
    keys = [set(map(key, found)) - {None} for found in levels]
    if any(isinstance(k, str) for k in keys[0] | keys[1]) and not keys[0] & keys[1]:
        raise DataError(
            f"The sample has {listing(levels[0], 3)} in {name!r} and the population "
            f"has {listing(levels[1], 3)}, with no level in common. Code the two "
            "alike."
        )


def _may_be_labels(column: pd.Series) -> bool:
    return column.dtype.kind not in "biufmM"
