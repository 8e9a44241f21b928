"""Boosted trees, by LightGBM, with the number of rounds chosen by cross-validation.

Each fold's model is grown on one thread, and the folds share the package's own
pool. So thread limits hold, and the result does not depend on the number of threads.
"""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import KbalError
from kbalstats.learning.training import TrainingSet
from kbalstats.runtime.threads import thread_map

_SETTINGS = {
    "objective": "l2",
    "metric": "l2",
    "num_leaves": 6,
    "learning_rate": 0.15,
    "min_data_in_leaf": 10,
    "lambda_l2": 5.0,
    "max_bin": 127,
    "min_data_in_bin": 1,
    "bin_construct_sample_cnt": 5000,
    "feature_pre_filter": False,
    "boost_from_average": False,
    "deterministic": True,
    "force_row_wise": True,
    "seed": 0,
    "num_threads": 1,
    "verbose": -1,
}
_STRIDE = 10
_MOST_STRIDES = 40


def load_lightgbm() -> ModuleType:
    """Import LightGBM, or say how to get it."""
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        raise KbalError(
            "method='guided' and adjust('auto') need LightGBM, which could not be "
            f"loaded: {error}. Install it with `pip install lightgbm`; on a Mac it "
            "also needs `brew install libomp`."
        ) from error
    return lightgbm


@dataclass(frozen=True)
class Trees:
    """One boosted model for each fold, on variables that are the rows of `table`."""

    table: Array
    boosters: list[Any]
    rounds: int

    def predict(self, fold: int, cells: Array) -> Array:
        """Return the predictions of one fold's model."""
        return self.boosters[fold].predict(
            self.table.take(cells, axis=1).T, num_iteration=self.rounds, num_threads=1
        )

    def gain(self) -> Array:
        """Return each variable's reduction in squared error, averaged over folds."""
        gains = [b.feature_importance("gain", self.rounds) for b in self.boosters]
        return np.mean(gains, axis=0)


def binned_variables(table: Array, cells: Array) -> Any:
    """Return LightGBM's binned copy of the variables in `table` at these cells."""
    design = table.take(cells, axis=1).T
    labels = np.zeros(len(cells))
    return load_lightgbm().Dataset(design, labels, params=_SETTINGS).construct()


def boost(
    table: Array, binned: Any, training: TrainingSet, residuals: Array, goal: float
) -> Trees:
    """Fit each fold's row of `residuals`, for as long as the held-out error falls.

    `binned` is the table at the training rows, from `binned_variables`. The work is
    also given up once the mean squared error `goal` is out of reach.
    """
    lightgbm = load_lightgbm()

    def subset(rows: Array, labels: Array) -> Any:
        dataset = binned.subset(np.flatnonzero(rows).tolist()).construct()
        return dataset.set_label(labels[rows])

    def advance(booster: Any) -> float:
        booster.reset_parameter({"verbose": -1})  # which LightGBM keeps by thread
        for _ in range(_STRIDE):
            booster.update()
        return float(booster.eval_valid()[0][2])

    boosters = []
    for held, labels in zip(training.held, residuals, strict=True):
        booster = lightgbm.Booster(_SETTINGS, subset(~held, labels))
        boosters.append(booster.add_valid(subset(held, labels), "held"))
    sizes = training.held.sum(axis=1)
    losses = [float(np.mean(residuals[training.held] ** 2))]
    for _ in range(_MOST_STRIDES):
        losses.append(np.average(list(thread_map(advance, boosters)), weights=sizes))
        gain = losses[-2] - losses[-1]
        if gain < 1e-3 * losses[-1] or losses[-1] - 10 * gain > goal:
            break
    # Even where they lose alone, the first trees can earn a share in the stack.
    return Trees(table, boosters, _STRIDE * max(1, int(np.argmin(losses))))
