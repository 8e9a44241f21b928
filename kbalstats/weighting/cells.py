"""The weighting problem once identical rows are merged into cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array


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
    """

    moved: tuple[int, ...]
    target: Array
    base: Array
    sizes: Array
    variance: Array

    def supports(self) -> list[Array]:
        """Return the cells that may carry weight, for each moved group."""
        return [np.flatnonzero(base) for base in self.base]
