"""Sums of products of features over the rows, in blocks that the threads share.

Features come as a list of tables of shape (n_features, n_rows), one for each term.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbalstats._typing import Array
from kbalstats.runtime.threads import blocks, thread_sum

_BLOCK = 1280


def row_blocks(n_rows: int) -> list[slice]:
    """Cut the rows into blocks that fit in the cache."""
    return blocks(n_rows, _BLOCK)


def cross_products(tables: Sequence[Array], weights: Array) -> Array:
    """Return X'WX, for the features of all the tables together."""

    def of_block(part: slice) -> Array:
        features = np.vstack([table[:, part] for table in tables])
        features *= np.sqrt(weights[part])
        return features @ features.T

    return thread_sum(of_block, row_blocks(len(weights)))


def extended_products(known: Array, tables: Sequence[Array]) -> Array:
    """Return X'X, given its `known` corner for the leading features."""
    size = len(known)

    def of_block(part: slice) -> Array:
        features = np.vstack([table[:, part] for table in tables])
        old, new = features[:size], features[size:]
        return np.hstack([new @ old.T, new @ new.T])

    lower = thread_sum(of_block, row_blocks(tables[0].shape[1]))
    return np.vstack([np.hstack([known, lower[:, :size].T]), lower])
