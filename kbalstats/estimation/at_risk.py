"""Who is still followed in each arm, and whether they are enough for an estimate."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.estimation.kaplan_meier import Curve, FollowUp
from kbalstats.estimation.study import Study
from kbalstats.exceptions import DataError, InferenceWarning, warn
from kbalstats.rows import Subgroups
from kbalstats.weighting.imbalance import effective_size

_FEW_AT_RISK = 5


class Arm(NamedTuple):
    """An arm's rows, their effective number, their events and their median survival."""

    size: int
    effective: float
    events: int
    median: float


def followed(study: Study, follow_up: FollowUp) -> Array:
    """Tell which rows have weight, a time and an event."""
    return study.weighted & ~np.isnan(follow_up.outcome)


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
        if len(weights := study.weights.values[rows[follow_up.outcome[rows] >= time]]):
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
        weights = study.weights.values[rows] / study.weights.values[rows].sum()
        is_past_half = Curve(follow_up, rows, weights).survival <= 0.5 + 1e-12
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
        for arm, name in enumerate(study.estimand.groups):
            where = f" of {title}" * bool(title)
            yield f"the {name} arm{where}", np.flatnonzero(members & (group == arm))
