"""Each arm's Kaplan-Meier curve, with pointwise errors that allow for the weights.

Linearising every step would take a model of ψ for each. So the error with the weights
fixed, which has a closed form at every step, is multiplied by the ratio of the
linearized error to it. That ratio varies slowly: it is found at some times spread among
the events, and interpolated between them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from kbalstats._typing import Array
from kbalstats.estimation.at_risk import followed
from kbalstats.estimation.estimator import Estimator
from kbalstats.estimation.inference import infer
from kbalstats.estimation.kaplan_meier import Curve, FollowUp, SurvivalAt, from_the_end
from kbalstats.estimation.study import Study

# How many times are linearised: fewer on large data, where the ratio is smoother.
_MOST_KNOTS, _FEWEST_KNOTS, _BUDGET = 30, 4, 1_000_000


@dataclass(frozen=True)
class ArmCurve:
    """One arm's curve, at zero and at each time when one of its rows leaves follow-up.

    Attributes
    ----------
    at_risk, events
        Counts of rows.
    weighted_at_risk
        The sum of their weights, which have mean 1 in the arm.
    df
        The degrees of freedom of each error.
    """

    time: Array
    survival: Array
    errors: Array
    df: Array
    at_risk: Array
    weighted_at_risk: Array
    events: Array

    def band(self, alpha: float) -> tuple[Array, Array]:
        """Return pointwise limits, made on the logit scale."""
        is_inside = (self.survival > 0) & (self.survival < 1)
        share = np.where(is_inside, self.survival, 0.5)
        distinct, which = np.unique(np.minimum(self.df, 1e9), return_inverse=True)
        tail = special.stdtrit(distinct, alpha / 2)[which]
        reach = tail * self.errors / (share * (1 - share))
        low, high = (special.expit(special.logit(share) + r) for r in (reach, -reach))
        return np.where(is_inside, low, self.survival), np.where(
            is_inside, high, self.survival
        )

    def count_at(self, times: Array) -> Array:
        """Return the number of rows still followed at each time."""
        return np.append(self.at_risk, 0)[self.time.searchsorted(times)]


def arm_curves(study: Study, follow_up: FollowUp) -> list[ArmCurve]:
    """Return the curve of each arm."""
    usable, group = followed(study, follow_up), study.design.rows.group
    knots = _knots(follow_up.step[usable & follow_up.event], len(usable))
    names = tuple(f"survival at {time:g}" for time in follow_up.times[knots])
    statistic = SurvivalAt(names, follow_up, follow_up.times[knots])
    found = infer(study, Estimator((statistic,), "each"), "linearized").coefficients
    linearized = found.errors.reshape(len(knots), -1)
    df = np.broadcast_to(found.df, found.errors.shape).reshape(linearized.shape)

    curves = []
    for arm in study.estimand.observed:
        rows = np.flatnonzero(usable & (group == arm))
        weights = study.weights.stored[rows]
        curve = Curve(follow_up, rows, weights / weights.sum())
        fixed, step = curve.fixed_errors(), follow_up.step[rows]
        leaving = np.bincount(step, minlength=len(fixed))
        steps, known = np.flatnonzero(leaving), fixed[knots] > 0
        ratio, freedom = np.ones(len(steps)), np.full(len(steps), np.inf)
        if known.any():
            ratios = linearized[known, arm] / fixed[knots[known]]
            ratio = np.interp(steps, knots[known], ratios)
            freedom = 1 / np.interp(steps, knots[known], 1 / df[known, arm] + 1e-300)
        columns = [
            (0.0, follow_up.times[steps]),
            (1.0, curve.survival[steps]),
            (0.0, fixed[steps] * ratio),
            (np.inf, freedom),
            (len(rows), from_the_end(leaving)[steps]),
            (weights.sum(), curve.at_risk[steps] * weights.sum()),
            (0, np.bincount(step[follow_up.event[rows]], minlength=len(fixed))[steps]),
        ]
        first = int(follow_up.times[steps[0]] == 0)
        curves.append(ArmCurve(*(np.append(*column)[first:] for column in columns)))
    return curves


def _knots(steps: Array, size: int) -> Array:
    """Return steps at evenly spaced quantiles of the events; all, if there are few."""
    count = int(np.clip(_BUDGET // size, _FEWEST_KNOTS, _MOST_KNOTS))
    if len(distinct := np.unique(steps)) <= count:
        return distinct
    return np.unique(
        np.quantile(steps, (np.arange(count) + 0.5) / count, method="lower")
    )
