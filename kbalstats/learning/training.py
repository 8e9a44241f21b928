"""Training rows and their folds, and the cross-fitting of a user's regressor."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError

FOLDS = 5


@dataclass(frozen=True)
class TrainingSet:
    """The training rows of an outcome model.

    Attributes
    ----------
    cell, cluster
        Each row's cell, and its cluster.
    outcome
        Either 0 and 1, or with a mean of about 0 and a variance of about 1.
    held
        For each fold, which rows it holds out.
    """

    cell: Array
    cluster: Array
    outcome: Array
    held: Array

    @classmethod
    def of(cls, cell: Array, clusters: Array, outcome: Array, seed: int) -> TrainingSet:
        """Deal whole clusters into folds.

        Clusters that follow each other go to different folds, so the folds are alike.
        """
        _, first, cluster = np.unique(clusters, return_index=True, return_inverse=True)
        cluster = np.argsort(np.argsort(first))[cluster]
        rounds = np.tile(np.arange(FOLDS), (-(-len(first) // FOLDS), 1))
        fold = np.random.default_rng(seed).permuted(rounds, axis=1).ravel()[cluster]
        return cls(cell, cluster, outcome, fold == np.arange(FOLDS)[:, None])

    def without(self, fold: int) -> TrainingSet:
        """Return the rows outside a fold, in the folds that are left."""
        kept = ~self.held[fold]
        held = np.delete(self.held, fold, axis=0)[:, kept]
        cell, cluster = self.cell[kept], self.cluster[kept]
        return TrainingSet(cell, cluster, self.outcome[kept], held)

    def out_of_fold(self, by_fold: Array) -> Array:
        """Return each row's prediction by the model that held it out."""
        return np.sum(by_fold * self.held, axis=0)

    def residuals(self, by_fold: Array) -> Array:
        """Return held-out residuals, given predictions of shape (n_folds, n_cells)."""
        return self.outcome - self.out_of_fold(by_fold[:, self.cell])

    def mean_squared_error(self, by_fold: Array) -> float:
        """Return the mean square of those residuals."""
        return float(np.mean(self.residuals(by_fold) ** 2))

    def is_binary(self) -> bool:
        """Tell whether the outcome is 0 or 1."""
        return bool(np.isin(self.outcome, (0, 1)).all())

    def is_clustered(self) -> bool:
        """Tell whether any rows share a cluster."""
        return bool(np.bincount(self.cluster).max() > 1)

    def inflation(self, residuals: Array) -> float:
        """Return the design effect: how many rows are worth one independent row."""
        totals = np.bincount(self.cluster, residuals)
        return max(1.0, float(totals @ totals) / (float(residuals @ residuals) or 1.0))


def deal(order: Array, group: Array, clusters: Array | None, seed: int) -> Array:
    """Return each row's fold. Clusters stay whole, and each group is spread evenly.

    `order` ranks the rows by something other than their position.
    """
    clusters = np.arange(len(order)) if clusters is None else clusters
    labels, first = np.unique(clusters[order], return_index=True)
    keys = group[order][first] + np.random.default_rng(seed).random(len(order))[first]
    folds = np.empty(labels.max() + 1, dtype=int)
    folds[labels[np.argsort(keys)]] = np.arange(len(labels)) % FOLDS
    return folds[clusters]


def cross_fit(
    regressor: Any,
    points: Array,
    outcome: Array,
    members: Array,
    folds: Array,
    seed: int,
) -> Array:
    """Predict each fold from the `members` of the other folds.

    `regressor` needs only `fit` and `predict`. A classifier gives its `predict_proba`.
    """
    predicted, is_classifier = (
        np.empty(len(outcome)),
        hasattr(regressor, "predict_proba"),
    )
    labels = outcome[members]
    is_binary = np.isin(labels, (0, 1)).all()
    if hasattr(regressor, "decision_function") and not is_classifier:
        raise OptionError("A classifier needs predict_proba to serve adjust.")
    if is_classifier and not is_binary:
        raise OptionError(
            "A classifier adjusts only a yes-or-no outcome of kbal or kpop."
        )
    for fold in np.unique(folds):
        train, test = members[folds[members] != fold], folds == fold
        if is_binary and len(np.unique(outcome[train])) == 1:
            predicted[test] = outcome[train[0]]
            continue
        try:
            model = _unfitted(regressor, seed)
            model.fit(points[train], outcome[train])
            values = np.asarray(
                model.predict_proba(points[test])[:, 1]
                if is_classifier
                else model.predict(points[test]),
                dtype=float,
            )
            predicted[test] = values.reshape(test.sum())
        except Exception as error:
            raise OptionError(f"The outcome model failed: {error!r}") from error
    if not np.isfinite(predicted).all():
        raise OptionError("The outcome model predicted NaN or an infinity.")
    return predicted


def _unfitted(regressor: Any, seed: int) -> Any:
    clone = getattr(regressor, "__sklearn_clone__", None)
    model = clone() if clone else copy.deepcopy(regressor)
    for name, value in getattr(model, "get_params", dict)().items():
        # Left unset, it would draw on and change NumPy's global state.
        if name.endswith("random_state") and value is None:
            model.set_params(**{name: seed % 2**32})
    return model
