"""Each arm's Kaplan-Meier curve, with pointwise errors that allow for the weights.

Linearizing every step would take a model of ψ for each. So the error with the weights
fixed, which has a closed form at every step, is multiplied by the ratio of the
linearized error to it. That ratio varies slowly: it is found at some times spread among
the events, and interpolated between them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from kbalstats._typing import Array
from kbalstats.data.rows import Subgroups
from kbalstats.exceptions import DataError, InferenceWarning, warn
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.requests import Errors
from kbalstats.inference.study import Study
from kbalstats.survival.kaplan_meier import (
    FollowUp,
    KaplanMeier,
    SurvivalAt,
    from_the_end,
)
from kbalstats.weighting.path import effective_size

# How many times are linearized: fewer on large data, where the ratio is smoother.
_MOST_KNOTS, _FEWEST_KNOTS, _BUDGET = 30, 4, 1_000_000
_FEW_AT_RISK = 5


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
    at_knots = Errors().infer(study, Estimator((statistic,), "each")).coefficients
    linearized = at_knots.errors.reshape(len(knots), -1)
    df = at_knots.df.reshape(linearized.shape)

    curves = []
    for arm in study.estimand.observed:
        rows = np.flatnonzero(usable & (group == arm))
        weights = study.weighting.stored[rows]
        curve = KaplanMeier(follow_up, rows, weights / weights.sum())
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


class Arm(NamedTuple):
    """An arm's rows, their effective number, their events and their median survival."""

    size: int
    effective: float
    events: int
    median: float


def followed(study: Study, follow_up: FollowUp) -> Array:
    """Tell which rows have weight, a time and an event."""
    return study.weighting.weighted & ~np.isnan(follow_up.outcome)


def require_follow_up(
    study: Study, follow_up: FollowUp, time: float, subgroups: Subgroups | None = None
) -> None:
    """Refuse a time that some arm's follow-up does not reach."""
    for name, rows in _arms(study, follow_up, subgroups):
        if not len(rows) and subgroups is None:
            raise DataError(f"No row of {name} has weight, a time and an event.")
        if len(rows) and (last := follow_up.outcome[rows].max()) < time:
            raise DataError(
                f"The time {time:.10g} is past the end of follow-up, which in {name} "
                f"is {last:.10g}. Nothing is known of survival after that."
            )


def check_enough(
    study: Study, follow_up: FollowUp, time: float, subgroups: Subgroups | None
) -> None:
    """Refuse a time past a subgroup's follow-up, and warn where few rows reach it."""
    require_follow_up(study, follow_up, time, subgroups)
    sizes = {}
    for name, rows in _arms(study, follow_up, subgroups):
        if len(
            weights := study.weighting.values[rows[follow_up.outcome[rows] >= time]]
        ):
            sizes[name] = effective_size(weights / weights.sum())
    name = min(sizes, key=sizes.__getitem__, default="")
    if name and sizes[name] < _FEW_AT_RISK:
        warn(
            f"At time {time:.10g} the effective number at risk in {name} is "
            f"{sizes[name]:.1f}, so the standard error is unreliable. Choose an "
            "earlier time.",
            InferenceWarning,
        )


def describe(study: Study, follow_up: FollowUp) -> Iterator[Arm]:
    """Yield what is followed of each arm."""
    for _, rows in _arms(study, follow_up, None):
        weights = study.weighting.values[rows] / study.weighting.values[rows].sum()
        is_past_half = KaplanMeier(follow_up, rows, weights).survival <= 0.5 + 1e-12
        median = np.append(follow_up.times[is_past_half], np.nan)[0]
        events = int(follow_up.event[rows].sum())
        yield Arm(len(rows), effective_size(weights), events, median)


def _arms(
    study: Study, follow_up: FollowUp, subgroups: Subgroups | None
) -> Iterator[tuple[str, Array]]:
    """Yield what to call each arm of each subgroup, and its rows that are followed."""
    usable, group = followed(study, follow_up), study.design.rows.group
    for code, title in enumerate(subgroups.titles() if subgroups else [""]):
        members = usable & (subgroups.codes == code) if subgroups else usable
        for arm in study.estimand.observed:
            name = study.estimand.names[arm] + " arm" * bool(study.estimand.contrasts)
            where = f" of {title}" if title else ""
            yield f"the {name}{where}", np.flatnonzero(members & (group == arm))
