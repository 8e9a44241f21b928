"""The weighting problem once identical rows are merged into cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.weighting.caps import Caps


@dataclass(frozen=True)
class CellProblem:
    """The weighting problem over cells. Every measure here sums to 1.

    Attributes
    ----------
    moved
        The groups that move.
    target
        The measure to match.
    base
        The base measure of each moved group, one to a row.
    sizes
        The number of rows in each moved group.
    variance
        By moved group and cell, the sampling variance of `base - target` had the
        groups been drawn from one population.
    caps
        The bounds on each moved group's weights, if there are any.
    """

    moved: tuple[int, ...]
    target: Array
    base: Array
    sizes: Array
    variance: Array
    caps: tuple[Caps, ...] = ()

    def supports(self) -> list[Array]:
        """Return the cells that may carry weight, for each moved group."""
        return [np.flatnonzero(base) for base in self.base]

    def ratios(self, weights: Array) -> Array:
        """Return the multiple of its base weight that a row of each cell is given.

        `weights` are by moved group and cell. Under caps, a row gets that multiple or
        its cap, whichever is less.
        """
        base = self.base
        ratios = np.divide(weights, base, out=np.zeros_like(weights), where=base > 0)
        for group, caps in enumerate(self.caps):
            ratios[group, base[group] > 0] = caps.ratios(
                weights[group, base[group] > 0]
            )
        return ratios
