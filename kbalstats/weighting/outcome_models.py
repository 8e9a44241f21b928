"""Models of any per-row quantities, fitted within a group of one part of the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.scaling import whiten
from kbalstats.exceptions import OptionError
from kbalstats.formula.design import Design
from kbalstats.formula.followup import regressors
from kbalstats.learning.prediction import Prediction
from kbalstats.learning.ridge_regression import ridge_regression
from kbalstats.learning.training import FOLDS, cross_fit, deal
from kbalstats.learning.trees import load_lightgbm
from kbalstats.options import Options
from kbalstats.weighting.kernel_fit import KernelFit
from kbalstats.weighting.kernel_model import Learner, kernel_learner
from kbalstats.weighting.stacked_model import GuidedModel, StackedModel


class OutcomeModel(Protocol):
    """Anything that predicts a group's outcomes at the rows of every group."""

    @property
    def label(self) -> str:
        """What to call the model in a summary."""

    def prepare(
        self, fit: KernelFit, rows: Array, units: Array | None, seed: int
    ) -> Learner:
        """Do the work that all groups and outcomes share.

        `rows` says which rows of the data `fit` has, and `units` which of its rows
        are held out together.
        """


@dataclass(frozen=True)
class KernelModel:
    """Kernel ridge regression, with the kernel that the weights balance.

    A `quick` one learns from a sample of very many rows. That gives nearly the same
    variance, but sees too little of the bias to adjust for it.
    """

    quick: bool = False
    label = "kernel ridge regression"

    def prepare(
        self, fit: KernelFit, rows: Array, units: Array | None, seed: int
    ) -> Learner:
        return kernel_learner(fit, units, seed, self.quick)


@dataclass(frozen=True)
class LinearModel:
    """Least squares on the columns of `design`, which has a line for each row."""

    design: Array
    label: str

    def prepare(
        self, fit: KernelFit, rows: Array, units: Array | None, seed: int
    ) -> Learner:
        columns = whiten(self.design[rows], np.ones(len(rows)))
        columns = columns if columns.size else np.zeros((len(rows), 1))
        # A trace of a penalty gives a row with leverage 1 a left-out prediction.
        cell, penalty = np.arange(len(rows)), np.array([1e-11])
        return lambda members, outcomes: ridge_regression(
            lambda at: columns[at].T, cell, members, outcomes, units, penalty
        )


@dataclass(frozen=True)
class CrossFittedModel:
    """A regressor with `fit` and `predict`. No row is predicted by its own fit."""

    regressor: Any

    @property
    def label(self) -> str:
        return f"{type(self.regressor).__name__}, cross-fitted in {FOLDS} folds"

    def prepare(
        self, fit: KernelFit, rows: Array, units: Array | None, seed: int
    ) -> Learner:
        cell, group = fit.scaled.rows.cell, fit.scaled.rows.group
        points = fit.scaled.kernel.points[cell]

        def predict(members: Array, outcome: Array) -> Array:
            # Working in this order frees the folds and the fits from the row order.
            order = np.lexsort((outcome, cell, group))
            folds, members = (
                deal(order, group, units, seed),
                order[np.isin(order, members)],
            )
            return cross_fit(self.regressor, points, outcome, members, folds, seed)

        def learn(members: Array, outcomes: Array) -> Prediction:
            fitted = np.column_stack([predict(members, y) for y in outcomes.T])
            return Prediction(fitted, fitted)

        return learn


def default_model(options: Options, quick: bool = False) -> OutcomeModel:
    """Return the model that linearized standard errors use."""
    return GuidedModel() if options.method == "guided" else KernelModel(quick)


def read_model(model: Any, design: Design) -> OutcomeModel:
    """Return the model that a user names, spells out in terms, or hands over."""
    if isinstance(model, str):
        if model == "kernel":
            return KernelModel()
        if model == "auto":
            load_lightgbm()
            return StackedModel(design.covariates, design.rows.cell)
        return LinearModel(regressors(model, design), f"least squares on {model}")
    if isinstance(model, type) or not (
        hasattr(model, "fit") and hasattr(model, "predict")
    ):
        raise OptionError(
            f"model={model!r:.60} is not valid. It takes 'kernel', 'auto', terms such "
            "as 'age + educ', or an instance of a regressor with fit and predict."
        )
    return CrossFittedModel(model)
