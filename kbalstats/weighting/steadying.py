"""Keep guided weights from resting on a few rows.

Where the target lies beyond a group's rows, close balance puts nearly all the weight on
the outermost row. The divergence hardly resists that: the entropy of one row in n is
only log n, while the variance is n times as large. So the group's penalty is raised
until it has enough effective rows, and the step with the least estimated mean squared
error is kept. That estimate trusts the outcome score only as far as the group's own
outcomes confirm it, since a score that was learned from another group may not hold.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from kbalstats._typing import Array
from kbalstats.learning.stack import Guide
from kbalstats.weighting.kernel_fit import KernelFit
from kbalstats.weighting.path import effective_size

# A group has enough effective rows with so many, or with this share of those that it
# had before. By experiment on RealCause, 20 to 40 rows do equally well.
_ENOUGH_ROWS, _ENOUGH_SHARE = 30, 1 / 3
_MULTIPLES = (3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)


def steadied(
    fit: KernelFit, guides: Sequence[Guide], solve: Callable[[Array], KernelFit]
) -> tuple[KernelFit, Array]:
    """Return the weights, and each reweighted group's multiple of the penalty.

    `solve` takes those multiples, and `fit` is its result where they are all 1.
    """
    rows, estimand = fit.scaled.rows, fit.scaled.estimand
    before = estimand.before(rows)
    multiples = np.ones(len(estimand.reweighted))
    for position, group in enumerate(estimand.reweighted):
        size_before = effective_size(before[rows.group == group])
        enough = min(_ENOUGH_ROWS, _ENOUGH_SHARE * size_before)
        trial, least_error = fit, _squared_error(fit, guides, group)
        for multiple in _MULTIPLES:
            if trial.step.ess[group] >= enough:
                break
            raised = multiples.copy()
            raised[position] = multiple
            trial = solve(raised)
            if (error := _squared_error(trial, guides, group)) < least_error:
                fit, multiples, least_error = trial, raised, error
    return fit, multiples


def _squared_error(fit: KernelFit, guides: Sequence[Guide], group: int) -> float:
    """Return the mean squared error of a group's mean, over the residual variance."""
    rows = fit.scaled.rows
    weights = fit.weights * (rows.group == group)
    gaps = weights - fit.scaled.estimand.target_of(rows)
    biases = []
    for _, outcome, stacks in guides:
        score = stacks[group].score
        is_known = (rows.group == group) & (rows.base_weights > 0) & ~np.isnan(outcome)
        slope = confirmed_slope(score[is_known], outcome[is_known])
        biases.append(slope * (gaps @ score) / stacks[group].noise)
    return float(np.mean(np.square(biases)) + weights @ weights)


def confirmed_slope(score: Array, outcome: Array) -> float:
    """Return the slope of the outcome on the score, less two standard errors (HC3).

    The slope is 1 for a score that is right. The result is kept between 0 and 1.
    """
    if len(score) < 3 or not np.ptp(score):
        return 0.0
    centred = score - score.mean()
    loadings = centred / (centred @ centred)
    slope = loadings @ outcome
    residuals = outcome - outcome.mean() - slope * centred
    leverages = np.minimum(1 / len(score) + loadings * centred, 0.99)
    error = np.linalg.norm(loadings * residuals / (1 - leverages))
    return float(np.clip(slope - 2 * error, 0, 1))
