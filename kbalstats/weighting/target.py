"""Every estimand as one problem: move these groups to that target."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array

GROUPS = ("control", "treated")


@dataclass(frozen=True)
class Estimand:
    """Which groups (0 for control, 1 for treated) form the target, and which move."""

    target: tuple[int, ...]
    moved: tuple[int, ...]


ESTIMANDS = {
    "ATT": Estimand(target=(1,), moved=(0,)),
    "ATC": Estimand(target=(0,), moved=(1,)),
    "ATE": Estimand(target=(0, 1), moved=(0, 1)),
}


@dataclass(frozen=True)
class Goal:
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
