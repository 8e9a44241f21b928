"""Models of the outcome within each group that the weights move."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.kernels.cholesky import Factor
from kbalstats.learning.ridge_regression import Prediction, ridge_regression
from kbalstats.options import Options
from kbalstats.scaling import whiten
from kbalstats.weighting.procedure import Fit
from kbalstats.weighting.target import ESTIMANDS

_FOLDS = 5


class OutcomeModel(Protocol):
    """Anything that predicts the outcome of each moved group at all the rows."""

    @property
    def label(self) -> str:
        """What to call the model in a summary."""

    def take(self, rows: Array) -> OutcomeModel:
        """Return the model for these rows of the data."""

    def predict(
        self, fit: Fit, options: Options, outcome: Array, clusters: Array | None
    ) -> dict[int, Prediction]:
        """Fit the model to the rows that `fit` kept, for each moved group."""


@dataclass(frozen=True)
class KernelModel:
    """Kernel ridge regression, with the kernel that the weights balance."""

    label = "kernel ridge regression"

    def take(self, rows: Array) -> KernelModel:
        return self

    def predict(
        self, fit: Fit, options: Options, outcome: Array, clusters: Array | None
    ) -> dict[int, Prediction]:
        # The model must reach beyond the balanced components to see what they left.
        # Its factor is rebuilt here so that results need not keep one alive.
        rank = min(768, max(256, 2 * (fit.n_components or 192)))
        factor = Factor(fit.space.kernel(options), fit.space.counts(), options.seed)
        factor.grow_to(rank, error=1e-10)
        cell = fit.space.rows.cell
        return {
            group: ridge_regression(factor.columns, cell, members, outcome, clusters)
            for group, members in _members(fit, options, outcome).items()
        }


@dataclass(frozen=True)
class LinearModel:
    """Least squares on the columns of `design`, which has a line for each row."""

    design: Array
    label: str

    def take(self, rows: Array) -> LinearModel:
        return LinearModel(self.design[rows], self.label)

    def predict(
        self, fit: Fit, options: Options, outcome: Array, clusters: Array | None
    ) -> dict[int, Prediction]:
        columns = whiten(self.design[fit.kept], np.ones(len(outcome)))
        columns = columns if columns.size else np.zeros((len(outcome), 1))
        # A trace of a penalty gives a row with leverage 1 a left-out prediction.
        cell, penalty = np.arange(len(outcome)), np.array([1e-11])
        return {
            group: ridge_regression(
                lambda rows: columns[rows].T, cell, members, outcome, clusters, penalty
            )
            for group, members in _members(fit, options, outcome).items()
        }


@dataclass(frozen=True)
class CrossFittedModel:
    """A regressor with `fit` and `predict`. No row is predicted by its own fit."""

    regressor: Any

    @property
    def label(self) -> str:
        return f"{type(self.regressor).__name__}, cross-fitted in {_FOLDS} folds"

    def take(self, rows: Array) -> CrossFittedModel:
        return self

    def predict(
        self, fit: Fit, options: Options, outcome: Array, clusters: Array | None
    ) -> dict[int, Prediction]:
        rows = fit.space.rows
        points = fit.space.points[rows.cell]
        # Working in this order frees the folds and the fits from the row order.
        order = np.lexsort((outcome, rows.cell, rows.group))
        folds = _folds(order, rows.group, clusters, options.seed)
        predictions = {}
        for group, members in _members(fit, options, outcome).items():
            members = order[np.isin(order, members)]
            fitted = np.empty(len(outcome))
            for fold in np.unique(folds):
                train, test = members[folds[members] != fold], folds == fold
                fitted[test] = self._fit_predict(
                    points[train], outcome[train], points[test], options.seed
                )
            predictions[group] = Prediction(fitted, fitted)
        return predictions

    def _fit_predict(self, x: Array, y: Array, at: Array, seed: int) -> Array:
        try:
            clone = getattr(self.regressor, "__sklearn_clone__", None)
            model = clone() if clone else copy.deepcopy(self.regressor)
            for name, value in getattr(model, "get_params", dict)().items():
                # Left unset, it would draw on and change NumPy's global state.
                if name.endswith("random_state") and value is None:
                    model.set_params(**{name: seed % 2**32})
            model.fit(x, y)
            predicted = np.asarray(model.predict(at), dtype=float).reshape(len(at))
        except Exception as error:
            raise OptionError(f"The outcome model failed: {error!r}") from error
        if not np.isfinite(predicted).all():
            raise OptionError("The outcome model predicted NaN or an infinity.")
        return predicted


def _members(fit: Fit, options: Options, outcome: Array) -> dict[int, Array]:
    rows = fit.space.rows
    usable = (rows.base_weights > 0) & ~np.isnan(outcome)
    return {
        group: np.flatnonzero((rows.group == group) & usable)
        for group in ESTIMANDS[options.estimand].moved
    }


def _folds(order: Array, group: Array, clusters: Array | None, seed: int) -> Array:
    """Deal rows, or whole clusters, into folds, evenly within each group."""
    units = np.arange(len(order)) if clusters is None else clusters
    labels, first = np.unique(units[order], return_index=True)
    keys = group[order][first] + np.random.default_rng(seed).random(len(order))[first]
    folds = np.empty(labels.max() + 1, dtype=int)
    folds[labels[np.argsort(keys)]] = np.arange(len(labels)) % _FOLDS
    return folds[units]
