"""Draw the rows of a bootstrap replicate, as the sampling design drew the data."""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.estimation.sampling import Sampling


class Resampler:
    """Draws rows within each group, or whole clusters.

    Clusters that each lie in one group are drawn within the groups too. Two kinds of
    cluster are drawn apart, and a row comes as often as the product of its two counts
    (Owen 2007).
    """

    def __init__(self, order: Array, group: Array, sampling: Sampling) -> None:
        """`order` ranks the rows, which frees the draws from how they are sorted."""
        ways = sampling.clusters or (np.arange(len(order)),)
        self._ways = [_Units(order, group, codes) for codes in ways]

    def draw(self, rng: np.random.Generator) -> Array:
        """Return the rows of one replicate."""
        rows, *others = (way.draw(rng) for way in self._ways)
        for other in others:
            rows = np.repeat(rows, np.bincount(other, minlength=rows.max() + 1)[rows])
        return rows


class _Units:
    """One kind of sampling unit, and the strata within which it is drawn."""

    def __init__(self, order: Array, group: Array, codes: Array) -> None:
        _, first, units = np.unique(
            codes[order], return_index=True, return_inverse=True
        )
        units = np.argsort(np.argsort(first))[units]
        self._rows = order[np.argsort(units, kind="stable")]
        self._sizes = np.bincount(units)
        self._starts = np.cumsum(self._sizes) - self._sizes
        strata = group[self._rows[self._starts]]
        if (strata[units] != group[order]).any():
            strata = np.zeros(len(strata))
        self._strata = [np.flatnonzero(strata == value) for value in np.unique(strata)]

    def draw(self, rng: np.random.Generator) -> Array:
        units = np.concatenate([rng.choice(s, len(s)) for s in self._strata])
        sizes = self._sizes[units]
        within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return self._rows[np.repeat(self._starts[units], sizes) + within]
