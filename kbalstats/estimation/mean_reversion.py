"""The bias of balancing on noisy outcomes: regression to the mean.

Weights pick out controls whose history looks like the cohort's, and some of that look
is noise, which does not last. In a factor model of the controls, a unit that is d from
their mean in the balanced periods is expected to be β(1) d from it later, where

    β(v) = (S + v N)[later, balanced] (S + v N)[balanced, balanced]⁻¹

for the factors' covariance S and the noise's N. That is what the weights deliver. But
the cohort's distance is a difference of two means, which has only the share
v = 1/n₁ + 1/n₀ of the noise, so it will become β(v) d. The bias is (β(v) - β(1)) d.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.learning.factor_model import fit_factors
from kbalstats.scaling import whiten
from kbalstats.weighting.trajectories import Trajectories, matrix

_FEWEST_DF = 3


class Reversion(NamedTuple):
    """The bias by period, and each unit's influence on it.

    `expected` is what β(1) makes of each unit's history, in the periods not balanced.
    """

    bias: Array
    influences: Array
    expected: Array


def reversion(found: Trajectories, origin: int, share: float) -> Reversion:
    """Fit the factor model.

    `origin` is the number of periods whose mean was taken off, and `share` is v.
    """
    problem, balanced = found.weights.problem, found.balanced
    is_control, periods = problem.rows.group == 0, found.outcome.shape[1]
    residuals, df = _beyond_covariates(found, is_control)
    is_noisy = np.abs(residuals[is_control]).max() > 1e-10 * np.abs(found.outcome).max()
    if df < _FEWEST_DF or not (len(balanced) and is_noisy):
        return Reversion(np.zeros(periods), *np.zeros((2, *residuals.shape)))
    signal, noise = fit_factors(residuals[is_control], df, origin > 0)
    demean = np.eye(periods) - (np.arange(periods) < origin) / max(origin, 1)

    def slopes(share: float) -> Array:
        covariance = demean @ (signal + share * noise) @ demean.T
        among = covariance[np.ix_(balanced, balanced)]
        covariance[:, balanced] = 0.0
        return np.linalg.pinv(among, 1e-10, hermitian=True) @ covariance[balanced]

    of_unit = slopes(1.0)
    by_unit = residuals[:, balanced] @ (slopes(min(share, 1.0)) - of_unit)
    before = problem.estimand.before(problem.rows)
    means = np.array([(before * own) @ by_unit for own in (is_control, ~is_control)])
    signed = np.where(is_control, -before, before)[:, None]
    influences = signed * (by_unit - means[problem.rows.group])
    return Reversion(
        means[1] - means[0], influences, found.outcome[:, balanced] @ of_unit
    )


def _beyond_covariates(found: Trajectories, is_control: Array) -> tuple[Array, int]:
    """Return the outcomes less their regression among the controls, and its df.

    The covariates have no noise, so what they explain is balanced in full.
    """
    ones = np.ones(len(is_control))
    columns = whiten(matrix(found.covariates, len(ones)), ones)
    columns = np.column_stack([ones, columns])
    slopes, _, rank, _ = np.linalg.lstsq(
        columns[is_control], found.outcome[is_control], rcond=1e-7
    )
    return found.outcome - columns @ slopes, int(is_control.sum() - rank)
