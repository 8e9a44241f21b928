"""A fitted regression: its predictions, and how each training row moves them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.special import expit

from kbalstats._typing import Array
from kbalstats.learning.bases import BasisTerm
from kbalstats.learning.breakdown import Breakdown
from kbalstats.learning.inputs import Inputs
from kbalstats.runtime.threads import blocks, thread_map, thread_sum

_BLOCK = 4096


@dataclass(frozen=True)
class AnovaFit:
    """A ridge regression, with the same terms for one or more folds.

    The features are the arms' indicators, followed by those of the `terms`.

    Attributes
    ----------
    coefficients : ndarray of shape (n_folds, n_features)
        The coefficients without each fold's rows.
    choleskys : ndarray of shape (n_folds, n_features, n_features)
        The lower Cholesky factor of X'WX plus the penalty, without each fold's rows.
    breakdown, steepness
        The parts of the linear predictor, and the prediction's mean slope in that.
    """

    inputs: Inputs
    terms: list[BasisTerm]
    coefficients: Array
    choleskys: Array
    breakdown: Breakdown
    steepness: float
    is_logit: bool

    @property
    def explained(self) -> Array:
        """The variance that each covariate accounts for."""
        return self.breakdown.explained() * self.steepness**2

    def predict(self, cells: Array | None = None) -> Array:
        """Return predictions of shape (n_folds, n_cells), by default at every cell."""
        if cells is None:
            cells = np.arange(self.inputs.values.shape[1])
        index = self.index(cells)
        return expit(index) if self.is_logit else index

    def index(self, cells: Array) -> Array:
        """Return the linear predictor, as an array of shape (n_folds, n_cells)."""

        def work(part: slice) -> Array:
            return self.coefficients @ self._features(cells[part])

        return np.hstack(list(thread_map(work, blocks(len(cells), _BLOCK))))

    def loadings(self, gradients: Array, training_cells: Array) -> Array:
        """Return how a weighted sum of linear predictors moves with a row's outcome.

        The sum has the weights `gradients`, of shape (n_folds, n_cells). The result
        is x'(X'WX + penalty)⁻¹ Σ gradient·x, of shape (n_folds, n_training_rows).
        """
        cells = np.flatnonzero(gradients.any(axis=0))
        if not len(cells):
            return np.zeros((len(gradients), len(training_cells)))

        def total(part: slice) -> Array:
            return gradients[:, cells[part]] @ self._features(cells[part]).T

        totals = thread_sum(total, blocks(len(cells), _BLOCK))
        directions = [
            linalg.cho_solve((lower, True), of_fold)
            for lower, of_fold in zip(self.choleskys, totals, strict=True)
        ]
        return replace(self, coefficients=np.array(directions)).index(training_cells)

    def _features(self, cells: Array) -> Array:
        of_terms = [term.features(cells) for term in self.terms]
        return np.vstack([self.inputs.arms(cells), *of_terms])
