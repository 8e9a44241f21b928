"""Learn from the controls how a history predicts each later period.

The time weights are the best linear predictor, with weights that sum to 1, under a
covariance over time. That is fitted to the controls as noise, two autoregressions, a
random walk, a slope and a smooth curve, plus whatever factors stand out from those.

It is not one unit that is predicted, but the gap between two means, where noise has
averaged away. If the cohort was drawn as the controls were, so have the factors. If its
history lies further out along the clear factors than that allows, they count κ times
over, and the weights cancel them more fully. κ is averaged over its posterior.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from kbalstats._typing import Array

_STEPS, _FACTORS_EVERY = 25, 3
# The share of the controls' own covariance that is mixed into the model's.
_OWN_SHARE = 0.1
# A clear factor is above the noise, and this many times an eigenvalue's sampling error.
_CLEAR = 4.5
_KAPPAS = 2.0 ** np.arange(12)


class TimeWeights(NamedTuple):
    """What was learned.

    Attributes
    ----------
    weights
        By earlier period and later period.
    scores
        By unit, its place along each clear factor.
    strengths
        The variance of each of those that is not noise, where noise has 1.
    """

    weights: Array
    scores: Array
    strengths: Array


def learn_time_weights(
    residuals: Array, df: int, count: int, gap: Array, is_control: Array
) -> TimeWeights:
    """Weigh the first `count` periods. `gap` has each unit's part in a cohort's gap."""
    noise, signal, own = _covariance(residuals[is_control], df)
    changes = linalg.helmert(count)
    strengths, axes = linalg.eigh(
        *(changes @ part[:count, :count] @ changes.T for part in (signal, noise))
    )
    is_clear = strengths > max(1.0, _CLEAR * np.sqrt(count / df))
    strengths, axes = strengths[is_clear], changes.T @ axes[:, is_clear]
    scores, courses = residuals[:, :count] @ axes, signal[:, :count] @ axes
    clear = courses / strengths @ courses.T

    variances = 1 + np.outer(_KAPPAS, strengths)
    squares = (gap @ scores) ** 2 / (gap @ gap)
    deviances = np.sum(np.log(variances) + squares / variances, axis=1)
    posterior = special.softmax(-(deviances + np.log(_KAPPAS)) / 2)
    predictors = [_predictor(noise + signal + (k - 1) * clear, count) for k in _KAPPAS]
    mixed = (1 - _OWN_SHARE) * (noise + signal) + _OWN_SHARE * own
    weights = np.tensordot(posterior, predictors, 1) - predictors[0]
    return TimeWeights(weights + _predictor(mixed, count), scores, strengths)


def _covariance(residuals: Array, df: int) -> Array:
    """Return the noise, the signal and the sample's covariance, all but for levels."""
    periods = residuals.shape[1]
    changes, time = linalg.helmert(periods), np.arange(periods)
    lags, share = np.abs(time[:, None] - time), time / periods
    passing = [lags == 0, 0.4**lags, 0.8**lags, np.minimum.outer(share, share)]
    lasting = [np.outer(share, share), np.exp(-8 * (lags / periods) ** 2)]
    shapes = changes @ np.array([*passing, *lasting]) @ changes.T
    own = changes @ (residuals.T @ residuals) @ changes.T / df
    # A trace of noise keeps the model invertible where the outcome has none.
    floor = 1e-9 * np.trace(own) * np.eye(len(own))
    sizes = np.trace(own) / len(shapes) / np.trace(shapes, axis1=1, axis2=2)
    factors = np.zeros(own.shape)
    for step in range(1, _STEPS + 1):  # multiplicative updates of the likelihood
        precision = np.linalg.inv(np.tensordot(sizes, shapes, 1) + factors + floor)
        seen = np.tensordot(shapes, precision @ own @ precision)
        sizes *= np.maximum(seen, 0) / np.tensordot(shapes, precision)
        if step > 1 and step % _FACTORS_EVERY == 1:
            factors = _spikes(own, np.tensordot(sizes, shapes, 1) + floor, df)
    count = len(passing)
    noise = np.tensordot(sizes[:count], shapes[:count], 1) + floor
    signal = np.tensordot(sizes[count:], shapes[count:], 1) + factors
    return changes.T @ np.array([noise, signal, own]) @ changes


def _spikes(own: Array, background: Array, df: int) -> Array:
    """Return what stands out from `background`, less what sampling adds to it.

    The shrinkage is that of Donoho, Gavish and Johnstone (2018).
    """
    ratio = len(own) / df
    values, axes = linalg.eigh(own, background)
    stands_out = values > (1 + np.sqrt(ratio)) ** 2 + 1e-9
    values, courses = values[stands_out], background @ axes[:, stands_out]
    half = (values + 1 - ratio) / 2
    excess = half + np.sqrt(half**2 - values) - 1
    return courses * (excess**2 - ratio) / (excess + ratio) @ courses.T


def _predictor(covariance: Array, count: int) -> Array:
    """Return weights on the first `count` periods that sum to 1, for each later one."""
    changes = linalg.helmert(count)
    across = covariance[:count, count:] - covariance[:count, :count].mean(1)[:, None]
    within = changes @ covariance[:count, :count] @ changes.T
    return 1 / count + changes.T @ np.linalg.solve(within, changes @ across)
