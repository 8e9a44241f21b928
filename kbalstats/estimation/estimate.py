"""The effect and its variance, for given weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.estimation.fixed import difference, fixed_variance
from kbalstats.estimation.linearized import linearize
from kbalstats.estimation.outcome_models import KernelModel, OutcomeModel
from kbalstats.exceptions import DataError
from kbalstats.learning.ridge_regression import Prediction
from kbalstats.options import Options
from kbalstats.runtime.threads import own_threads
from kbalstats.weighting.procedure import Fit
from kbalstats.weighting.target import ESTIMANDS


class Effect(NamedTuple):
    """An estimate.

    `df` is infinite where the reference distribution is the normal. `bias` is the
    bias bound in the outcome's units, if a kernel model was fitted on the way.
    """

    value: float
    variance: float
    df: float = np.inf
    bias: float | None = None


@dataclass(frozen=True)
class Estimator:
    """How an effect follows from weights. Arrays are over all the rows used.

    With a `model` the estimate is augmented, and its variance linearized.
    """

    outcome: Array
    cov_type: str
    clusters: Array | None = None
    model: OutcomeModel | None = None

    def __call__(self, fit: Fit, options: Options) -> Effect:
        outcome, clusters = self._kept(fit)
        rows = fit.space.rows
        value = difference(outcome, rows.group, fit.weights)
        if self.model is None and self.cov_type != "linearized":
            return Effect(
                value,
                *fixed_variance(
                    outcome, rows.group, fit.weights, self.cov_type, clusters
                ),
            )
        model = self.model or KernelModel()
        with own_threads():
            predictions = model.predict(fit, options, outcome, clusters)
        target = rows.target(ESTIMANDS[options.estimand])
        linear = linearize(
            outcome, rows.group, fit.weights, target, predictions, clusters
        )
        if self.model is not None:
            return Effect(value - linear.imbalance, linear.variance)
        variance = linear.variance + linear.imbalance**2
        return Effect(value, variance, bias=_bias(fit, predictions))

    def bias(self, fit: Fit, options: Options) -> float:
        """Return the bias bound times the norm of the fitted kernel ridge function."""
        with own_threads():
            return _bias(fit, KernelModel().predict(fit, options, *self._kept(fit)))

    def _kept(self, fit: Fit) -> tuple[Array, Array | None]:
        clusters = None if self.clusters is None else self.clusters[fit.kept]
        # No estimate depends on the level, and a constant must become exactly zero.
        return self.outcome[fit.kept] - np.median(self.outcome), clusters


def population_mean(
    fit: Fit, options: Options, outcome: Array, clusters: Array | None
) -> tuple[float, float]:
    """Return a sample's weighted mean, and its variance about a known population's.

    `outcome` is NaN in the population, and wherever else it is missing.
    """
    outcome = outcome[fit.kept]
    clusters = None if clusters is None else clusters[fit.kept]
    rows, present = fit.space.rows, ~np.isnan(outcome)
    if np.count_nonzero(weights := fit.weights * present) < 2:
        raise DataError(
            "A mean needs at least two rows that have both a value and weight."
        )
    weights /= weights.sum()
    with own_threads():
        predictions = KernelModel().predict(fit, options, outcome, clusters)
    outcome, target = np.nan_to_num(outcome), rows.target(ESTIMANDS[options.estimand])
    if clusters is not None:  # rows without weight must not add to their number
        clusters = np.where(weights > 0, clusters, clusters[weights > 0][0])
    linear = linearize(
        outcome,
        rows.group,
        weights,
        target,
        predictions,
        clusters,
        target_is_sampled=False,
    )
    return float(weights @ outcome), linear.variance + linear.imbalance**2


def _bias(fit: Fit, predictions: dict[int, Prediction]) -> float:
    norms = [prediction.norm for prediction in predictions.values()]
    return float(np.dot(fit.after.bounds, norms))
