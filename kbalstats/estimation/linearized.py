"""The augmented estimate, and the variance of its influence function."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.estimation.fixed import clustered_sum_of_squares
from kbalstats.learning.ridge_regression import Prediction


@dataclass(frozen=True)
class Linearization:
    """What outcome models say of a weighted difference in means.

    Attributes
    ----------
    imbalance
        The part of the weighted estimate that the models put down to covariates
        left unbalanced. The augmented estimate is the weighted one less this.
    variance
        The variance of the augmented estimate.
    """

    imbalance: float
    variance: float


def linearize(
    outcome: Array,
    group: Array,
    weights: Array,
    target: Array,
    predictions: dict[int, Prediction],
    clusters: Array | None,
    *,
    target_is_sampled: bool = True,
) -> Linearization:
    """Sum each row's influence on the augmented estimate.

    A moved group's mean is `t'm + w'(y - m)` for its model m. A group that does not
    move is the target itself, so there the outcome stands in for the model.
    """
    imbalance, influence = 0.0, np.zeros(len(outcome))
    for index, sign in enumerate((-1, 1)):
        over_target = outcome
        if (model := predictions.get(index)) is not None:
            own = weights * (group == index)
            imbalance += sign * (own - target) @ (model.fitted - model.fitted.mean())
            influence += sign * own * (outcome - model.held_out)
            over_target = model.held_out
        if target_is_sampled:
            influence += sign * target * (over_target - target @ over_target)
    return Linearization(
        float(imbalance), clustered_sum_of_squares(influence, clusters)
    )
