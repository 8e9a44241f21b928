"""The weighting problem once identical rows are merged into cells.

The rows of a cell share a score, so their weights are one multiple of their base
weights, except in the rows where that would pass `max_weight`. Those stay at the cap.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.weighting.divergences import Divergence, Terms


@dataclass(frozen=True)
class CellProblem:
    """The weighting problem over cells. Every measure here sums to 1.

    Attributes
    ----------
    reweighted
        The groups that are weighted to the target.
    target
        The measure to match.
    base
        The base measure of each reweighted group, one to a row.
    sizes
        The number of rows in each reweighted group.
    variance
        By reweighted group and cell, the sampling variance of `base - target` had the
        groups been drawn from one population.
    caps
        The bounds on each reweighted group's weights, if there are any.
    """

    reweighted: tuple[int, ...]
    target: Array
    base: Array
    sizes: Array
    variance: Array
    caps: tuple[Caps, ...] = ()

    def supports(self) -> list[Array]:
        """Return the cells that may carry weight, for each reweighted group."""
        return [np.flatnonzero(base) for base in self.base]

    def ratios(self, weights: Array) -> Array:
        """Return the multiple of its base weight that a row of each cell is given.

        `weights` are by group and cell. Under caps, a row gets that multiple or
        its cap, whichever is less.
        """
        base = self.base
        ratios = np.divide(weights, base, out=np.zeros_like(weights), where=base > 0)
        for group, caps in enumerate(self.caps):
            support = base[group] > 0
            ratios[group, support] = caps.ratios(weights[group, support])
        return ratios


@dataclass(frozen=True)
class Caps:
    """The bounds in one group, by set of rows that share a cell and a base weight.

    Attributes
    ----------
    column
        The position of the set's cell among those that may carry weight.
    base, most
        The set's base weight, and the most weight that it may be given.
    each
        The most weight that one row may be given.
    """

    column: Array
    base: Array
    most: Array
    each: float

    @classmethod
    def of(cls, cell: Array, base: Array, counts: Array, each: float) -> Caps:
        """Bound a group's rows, given their cells and base weights that sum to 1.

        A row that stands for several units, by `counts`, may weigh as much as they.
        """
        used = base > 0
        keys, sets = np.unique((cell + 1j * base / counts)[used], return_inverse=True)
        return cls(
            np.unique(keys.real, return_inverse=True)[1],
            np.bincount(sets, base[used]),
            np.bincount(sets, counts[used]) * each,
            each,
        )

    def restrict(self, divergence: Divergence) -> Divergence:
        """Return the divergence, by cell, of weights that keep to the bounds.

        Past the score at which a weight reaches its bound, ψ follows its tangent.
        """
        column, ceiling = self.column, self.most / self.base
        limit = divergence.score(ceiling)
        share = self.base / self._sum(self.base)[column]

        def terms(by_cell: Array) -> Terms | None:
            scores = by_cell[column]
            if (within := divergence.terms(np.minimum(scores, limit))) is None:
                return None
            conjugate, ratio, curvature = within
            excess = np.maximum(scores - limit, 0.0)
            return (
                self._sum(share * (conjugate + ceiling * excess)),
                self._sum(share * ratio),
                self._sum(share * curvature * (excess == 0)),
            )

        return Divergence(terms, divergence.score)

    def reach(self, scores: Array) -> float:
        """Return the most that the weighted sum of the cells' scores can be."""
        return float(self.most @ np.maximum(scores, 0.0)[self.column])

    def ratios(self, weights: Array) -> Array:
        """Return by cell the ratio ρ for which min(ρ·base, most) sums to `weights`."""
        ratios = np.zeros(len(weights))
        is_capped = np.zeros(len(self.base), dtype=bool)
        while True:
            free = self._sum(self.base * ~is_capped)
            remaining = weights - self._sum(self.most * is_capped)
            np.divide(remaining, free, out=ratios, where=free > 0)
            over = ratios[self.column] * self.base > self.most
            if not (over & ~is_capped).any():
                return ratios
            is_capped |= over

    def _sum(self, values: Array) -> Array:
        return np.bincount(self.column, values)


def least_cap(can_meet: Callable[[float], bool], failed: float) -> float:
    """Return the least cap of three significant digits that can be met.

    The cap `failed` is known to be infeasible, and the problem without a cap feasible.
    """
    low, high = failed, 2 * failed
    while not can_meet(high):
        low, high = high, 2 * high
    # Ranks of the numbers 1.00, 1.01, ..., 9.99, 10.0, 10.1, ...
    below, above = math.floor(_rank(low)), math.ceil(_rank(high))
    while above - below > 1:
        middle = (below + above) // 2
        if can_meet(_ranked(middle)):
            above = middle
        else:
            below = middle
    return _ranked(above)


def _rank(number: float) -> float:
    decade = math.floor(math.log10(number))
    return 900 * decade + 100 * (number / 10**decade - 1)


def _ranked(rank: int) -> float:
    decade, place = divmod(rank, 900)
    return (100 + place) * 10**decade / 100
