"""How each row moves a weighted mean by helping to train the outcome model.

Weights w that balance a score m give the estimate w'y = w'(y - m) + t'm, where t is the
target. If m = Hy, that is γ'y with γ = w + H'(t - w). A variance that used w in place
of γ would leave out the model's sampling error, in the direction that w does not
balance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.learning.extrapolation import edge_influences
from kbalstats.learning.inputs import Inputs
from kbalstats.learning.members import Smoother


@dataclass(frozen=True)
class IndirectInfluence:
    """The influences by way of the model under one arm.

    Attributes
    ----------
    inputs, cell
        The covariates, and each row's cell among them.
    arm
        The arm under which the model predicts.
    is_held : ndarray of bool, of shape (n_folds, n_rows)
        Which folds predict each row.
    training_rows
        The positions of the rows that the model learned from.
    smoothers
        Each regression that stands in for H, with its factor: its share of the stack,
        times the outcome's unit.
    limits
        The least and the greatest prediction, on the scale that the model learned.
    members, residuals, noise
        The positions of the arm's rows, their held-out residuals, and their usual size.
    """

    inputs: Inputs
    cell: Array
    arm: int
    is_held: Array
    training_rows: Array
    smoothers: Sequence[tuple[Smoother, float]]
    limits: tuple[float, float]
    members: Array
    residuals: Array
    noise: float

    def __call__(self, shortfall: Array) -> Array:
        """Return each row's influence on `shortfall @ score`, given t - w by row."""
        n_cells = len(self.inputs.place)
        of_arm = slice(self.arm * n_cells, (self.arm + 1) * n_cells)
        in_each_fold = self.is_held * (shortfall / self.is_held.sum(axis=0))
        masses = np.zeros(self.smoothers[0][0].by_fold.shape)
        masses[:, of_arm] = [np.bincount(self.cell, m, n_cells) for m in in_each_fold]

        n_variables = len(self.inputs.values)
        variables = (self.inputs.tame(j)[self.cell] for j in range(n_variables))
        influences = edge_influences(
            variables, self.members, self.residuals, self.noise, shortfall
        )
        for smoother, factor in self.smoothers:
            of_training_rows = smoother.influence(masses, self.limits)
            influences[self.training_rows] += factor * of_training_rows
        return influences
