"""Find the rows that have no counterpart in another arm, by their propensities."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics.concerns import Concern
from kbalstats.exceptions import OverlapWarning
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.problem import subproblems

# An arm is all but absent where its density is under this share of another's, and it
# has under so many rows that far out.
_RARE, _FEW_ROWS = 0.05, 3
_QUANTILES = {"min": 0, "q25": 0.25, "median": 0.5, "q75": 0.75, "max": 1}


def unmatched(weighting: Weighting) -> Array:
    """Tell, by arm and row, whether that arm has no counterpart to the row."""
    rows, chances = weighting.problem.rows, weighting.propensities
    lacking = np.zeros(chances.shape, dtype=bool)
    for _, at, _ in subproblems(weighting.problem):
        at = at[weighting.kept[at]]
        arms = [at[rows.group[at] == arm] for arm in range(rows.n_groups)]
        densities = chances / np.array([[len(members)] for members in arms])
        for arm, other in itertools.permutations(range(rows.n_groups), 2):
            ratios = densities[other] / densities[arm]
            edge = np.sort(ratios[arms[other]])[:_FEW_ROWS][-1]
            lacking[other, arms[arm]] = ratios[arms[arm]] < min(edge, _RARE)
    return lacking


def shown_propensity(weighting: Weighting) -> Array:
    """Return each row's chance of treatment; with more arms, of its own arm."""
    group, chances = weighting.problem.rows.group, weighting.propensities
    if len(chances) > len(arms := weighting.problem.estimand.observed):
        chances, group = chances[:-1] / chances[:-1].sum(axis=0), group % len(arms)
    return chances[1] if len(chances) == 2 else chances[group, np.arange(len(group))]


def overlap_table(weighting: Weighting) -> pd.DataFrame:
    """Describe each arm's propensities, and its share without counterparts."""
    rows, estimand = weighting.problem.rows, weighting.problem.estimand
    chances, is_alone = (
        shown_propensity(weighting),
        unmatched(weighting).sum(axis=0) > 0,
    )
    lines = {}
    for arm in estimand.shown:
        at = weighting.kept & (rows.group == arm)
        lines[estimand.names[arm]] = {
            "n": int(at.sum()),
            **{name: np.quantile(chances[at], q) for name, q in _QUANTILES.items()},
            "no_counterpart": np.average(is_alone[at], weights=rows.sample_weights[at]),
        }
    return pd.DataFrame.from_dict(lines, orient="index").rename_axis("arm")


def lack_of_counterparts(weighting: Weighting) -> list[Concern]:
    """Return the concern that such rows could move the estimate by a standard error.

    They could if a guess at their outcomes were off by one residual standard deviation,
    and in that unit the standard error is the norm of the weights.
    """
    estimand = weighting.problem.estimand
    shares = unmatched(weighting) @ weighting.target
    arm = max(estimand.reweighted, key=lambda group: shares[group])
    if shares[arm] <= np.sqrt(2 * np.sum(weighting.values**2) / len(shares)):
        return []
    remedy = "estimand='ATO' gives the effect where the arms overlap"
    has_remedy = (
        estimand.pair
        and estimand.name not in ("ATO", "target")
        and not weighting.is_fixed
    )
    if weighting.options.trimratio is not None:
        remedy = f"without trimratio, {remedy}"
    message = (
        f"Poor overlap: by their propensities, {shares[arm]:.0%} of the target's rows "
        f"have no counterpart in the {estimand.names[arm]} group. For them the "
        "estimate is an extrapolation, which the interval may not cover. See "
        "plot_overlap()"
        f"{f'; {remedy}' if has_remedy else ''}."
    )
    return [Concern(message, OverlapWarning)]
