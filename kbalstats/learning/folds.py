"""Deal rows into folds, whatever their order."""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array

FOLDS = 5


def deal(order: Array, group: Array, units: Array | None, seed: int) -> Array:
    """Return the fold of each row. Units stay whole, and each group is spread evenly.

    `order` ranks the rows by something other than their position.
    """
    units = np.arange(len(order)) if units is None else units
    labels, first = np.unique(units[order], return_index=True)
    keys = group[order][first] + np.random.default_rng(seed).random(len(order))[first]
    folds = np.empty(labels.max() + 1, dtype=int)
    folds[labels[np.argsort(keys)]] = np.arange(len(labels)) % FOLDS
    return folds[units]
