"""Find the rows that have no counterpart in another arm, by their propensities."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics.concerns import Concern
from kbalstats.exceptions import OverlapWarning
from kbalstats.naming.prose import GroupName, say
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.problem import subproblems

# An arm is all but absent where its density is under this share of another's, and it
# has under so many rows that far out.
_RARE, _FEW_ROWS = 0.05, 3
# So large a share of the target without counterparts is always warned of.
_LARGE_SHARE = 0.2
# The ATO is offered for other symptoms only if weighting would cost this much variance.
_LARGE_DESIGN_EFFECT = 1.5
_QUANTILES = {"min": 0, "q25": 0.25, "median": 0.5, "q75": 0.75, "max": 1}


def unmatched(weighting: Weighting, *, needs_outcome: bool = True) -> Array:
    """Tell, by arm and row, whether that arm has no counterpart to the row.

    With `needs_outcome`, a row whose outcome is missing is nobody's counterpart.
    """
    problem, rows = weighting.problem, weighting.problem.rows
    chances = of_counterpart = weighting.propensities
    can_serve = np.ones(len(rows), dtype=bool)
    if needs_outcome:
        of_counterpart, can_serve = weighting.chances_of_outcome, ~problem.lacks_outcome
    lacking = np.zeros(chances.shape, dtype=bool)
    for _, at, _ in subproblems(problem):
        at = at[weighting.kept[at]]
        arms = [at[rows.group[at] == arm] for arm in range(rows.n_groups)]
        for arm, other in itertools.product(range(rows.n_groups), repeat=2):
            counterparts = arms[other][can_serve[arms[other]]]
            density = chances[arm] / len(arms[arm])
            ratios = of_counterpart[other] / len(counterparts) / density
            edge = np.sort(ratios[counterparts])[:_FEW_ROWS][-1]
            lacking[other, arms[arm]] = ratios[arms[arm]] < min(edge, _RARE)
    return lacking & ~(can_serve & (rows.group == np.arange(rows.n_groups)[:, None]))


def shown_propensity(weighting: Weighting) -> Array:
    """Return each row's chance of treatment; with more arms, of its own arm."""
    group, chances = weighting.problem.rows.group, weighting.propensities
    if len(chances) > len(arms := weighting.problem.estimand.observed):
        chances, group = chances[:-1] / chances[:-1].sum(axis=0), group % len(arms)
    return chances[1] if len(chances) == 2 else chances[group, np.arange(len(group))]


def propensities_by_arm(weighting: Weighting) -> dict[int, Array]:
    """Return the `shown_propensity` of each arm's rows that have the outcome."""
    problem, chances = weighting.problem, shown_propensity(weighting)
    is_counted = weighting.kept & ~problem.lacks_outcome
    return {
        arm: chances[is_counted & (problem.rows.group == arm)]
        for arm in problem.estimand.shown
    }


def overlap_table(weighting: Weighting) -> pd.DataFrame:
    """Describe each arm's propensities, and its share without counterparts."""
    rows, estimand = weighting.problem.rows, weighting.problem.estimand
    is_alone = unmatched(weighting).sum(axis=0) > 0
    lines = {}
    for arm, chances in propensities_by_arm(weighting).items():
        at = weighting.kept & (rows.group == arm)
        lines[estimand.names[arm]] = {
            "n": len(chances),
            **{name: np.quantile(chances, q) for name, q in _QUANTILES.items()},
            "no_counterpart": np.average(is_alone[at], weights=rows.sample_weights[at]),
        }
    return pd.DataFrame.from_dict(lines, orient="index").rename_axis("arm")


def lack_of_counterparts(weighting: Weighting) -> list[Concern]:
    """Return the concern that such rows could move the estimate by a standard error.

    They could if a guess at their outcomes were off by one residual standard deviation,
    and in that unit the standard error is the norm of the weights. Poor overlap itself
    makes that norm large, so a large share is a concern whatever the norm.
    """
    estimand = weighting.problem.estimand
    shares = unmatched(weighting) @ weighting.target
    arm = max(estimand.reweighted, key=lambda group: shares[group])
    norm = np.sqrt(2 * np.sum(weighting.values**2) / len(shares))
    limit = min(norm, _LARGE_SHARE)
    if shares[arm] <= limit:
        return []
    counterpart = "counterpart"
    advice = f"See plot_overlap(){overlap_remedy(weighting)}."
    if weighting.problem.lacks_outcome.any():
        counterpart = "counterpart with an outcome"
        if unmatched(weighting, needs_outcome=False)[arm] @ weighting.target <= limit:
            advice = "The arms do overlap, but the outcome is missing there."
    message = say(
        "Poor overlap: by their propensities, {share:.0%} of the target's {rows} have "
        "no {counterpart} in {group}. For them the estimate is an extrapolation, which "
        "the interval may not cover.",
        share=float(shares[arm]),
        counterpart=counterpart,
        group=GroupName(estimand.names[arm]),
        advice=advice,
    )
    return [Concern(message, OverlapWarning)]


def arms_differ(weighting: Weighting, among: Array) -> bool:
    """Tell whether, `among` some rows, the treatment itself calls for uneven weights.

    The measure is the design effect of inverse probability weights, which is the
    target's mean of its own density over the group's.
    """
    estimand = weighting.problem.estimand
    chances = weighting.propensities[:, among]  # (n_groups, n_rows)
    of_target = chances[list(estimand.target.groups)].sum(axis=0)
    densities = chances / chances.mean(axis=1, keepdims=True)
    ratios = of_target / of_target.mean() / densities[list(estimand.reweighted)]
    design_effects = np.average(ratios, axis=1, weights=weighting.target[among])
    return bool(design_effects.max() > _LARGE_DESIGN_EFFECT)


def overlap_remedy(weighting: Weighting) -> str:
    """Return a clause that offers the ATO, or nothing if the fit has no ATO."""
    estimand = weighting.problem.estimand
    if weighting.is_fixed or len(estimand.contrasts) != 1:
        return ""
    if not estimand.target.is_plain:
        return ""
    remedy = "estimand='ATO' gives the effect where the arms overlap"
    if weighting.options.trimratio is not None:
        return f"; without trimratio, {remedy}"
    return f"; {remedy}"
