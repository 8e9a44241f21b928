"""The rows that an outcome model learns from, and their folds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array

FOLDS = 5


@dataclass(frozen=True)
class TrainingSet:
    """Rows to learn from.

    Attributes
    ----------
    cell, unit
        Each row's cell, and its cluster.
    outcome
        With a mean of about 0, and a variance of about 1.
    held
        For each fold, which rows it holds out.
    """

    cell: Array
    unit: Array
    outcome: Array
    held: Array

    @classmethod
    def of(cls, cell: Array, units: Array, outcome: Array, seed: int) -> TrainingSet:
        """Deal whole units into folds.

        Units that follow each other go to different folds, so the folds are alike.
        """
        _, first, unit = np.unique(units, return_index=True, return_inverse=True)
        unit = np.argsort(np.argsort(first))[unit]
        hands = np.tile(np.arange(FOLDS), (-(-len(first) // FOLDS), 1))
        fold = np.random.default_rng(seed).permuted(hands, axis=1).ravel()[unit]
        return cls(cell, unit, outcome, fold == np.arange(FOLDS)[:, None])

    def without(self, fold: int) -> TrainingSet:
        """Return the rows outside a fold, in the folds that are left."""
        kept = ~self.held[fold]
        held = np.delete(self.held, fold, axis=0)[:, kept]
        return TrainingSet(self.cell[kept], self.unit[kept], self.outcome[kept], held)

    def out_of_fold(self, by_fold: Array) -> Array:
        """Return each row's prediction by the model that held it out."""
        return np.sum(by_fold * self.held, axis=0)

    def is_clustered(self) -> bool:
        """Tell whether any rows share a unit."""
        return bool(np.bincount(self.unit).max() > 1)

    def inflation(self, residuals: Array) -> float:
        """Return the design effect: how many rows are worth one independent row."""
        totals = np.bincount(self.unit, residuals)
        return max(1.0, float(totals @ totals) / (float(residuals @ residuals) or 1.0))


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
