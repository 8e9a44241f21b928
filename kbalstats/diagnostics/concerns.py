"""What a reader must be told about a fit. Each concern is warned of and summarised."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from kbalstats.exceptions import (
    ApproximationWarning,
    DataWarning,
    KbalWarning,
    OverlapWarning,
    listing,
)
from kbalstats.kernels.routes import DISTORTION_LIMIT
from kbalstats.learning.stack import LEAST_CLUSTERS, LEAST_ROWS
from kbalstats.weighting.guided import GuidedFit
from kbalstats.weighting.kernel_fit import KernelFit

_LARGE_DIFFERENCE = 0.25
_SMALL_SAMPLE = 10
# An imbalance is real if its bias bound is this many times what chance would give.
_REAL = 2.0


class Concern(NamedTuple):
    """A message, and the kind of warning that carries it."""

    message: str
    category: type[KbalWarning]

    def prefixed(self, words: str) -> Concern:
        """Return the concern with some words before it."""
        return Concern(words + self.message, self.category)


def concerns(
    fit: KernelFit, differences: pd.Series, distances: dict[str, float]
) -> list[Concern]:
    """Return the concerns, given the differences and KS distances that are left."""
    found = []
    if isinstance(fit, GuidedFit) and fit.unlearned:
        found.append(Concern(_too_small(fit), DataWarning))
    if symptoms := _overlap(fit, differences):
        message = (
            f"Poor overlap: {'; '.join(symptoms)}. See balance(), and consider "
            "trimratio, ridge, exact or another estimand."
        )
        found.append(Concern(message, OverlapWarning))
    if distances:
        message = (
            f"The weights leave the distribution of {listing(distances, 8)} further "
            "from the target's than chance allows (a KS distance of up to "
            f"{max(distances.values()):.2g}), which can bias the estimate by several "
            "standard errors. An extreme value or a long tail does this, and so do "
            "many covariates. See plot_distribution(); the remedies are scale='rank' "
            "and method='guided'."
        )
        found.append(Concern(message, OverlapWarning))
    if fit.distortion > DISTORTION_LIMIT:
        fewer = "a larger ridge" if fit.ridge else "a lower max_components"
        message = (
            f"The kernel's spectrum decays too slowly for rank {fit.rank:,}, which "
            f"misses {fit.error:.2%} of its trace. The estimate may differ from the "
            "exact one by more than 0.05 standard errors. Compare two seeds, or use a "
            f"higher rank in approx=, a larger b, fewer covariates or {fewer}."
        )
        found.append(Concern(message, ApproximationWarning))
    return found


def _too_small(fit: GuidedFit) -> str:
    names = " and ".join(fit.scaled.estimand.groups[group] for group in fit.unlearned)
    instead = (
        "Its weights follow what was learned from the rest."
        if fit.stacks
        else "The weights fall back to scale='rank' with a ridge penalty, and do not "
        "use the outcome."
    )
    return (
        f"There is too little in the {names} group for method='guided' to learn from: "
        f"it takes {LEAST_ROWS} rows, {LEAST_CLUSTERS} clusters if there are any, and "
        f"an outcome that varies. {instead}"
    )


def _unbalanced_scores(fit: GuidedFit) -> list[str]:
    """Name each score that is further from its target than the estimate's own noise."""
    rows, estimand, symptoms = fit.problem.rows, fit.problem.estimand, []
    for group, stack in fit.stacks.items():
        weights = fit.weights * (rows.group == group)
        gap = (weights - estimand.target_of(rows)) @ stack.score
        if abs(gap) > stack.noise * np.linalg.norm(weights):
            symptoms.append(
                f"the outcome score of the {estimand.groups[group]} group stays "
                f"{abs(gap):.3g} from the target's"
            )
    return symptoms


def _overlap(fit: KernelFit, differences: pd.Series) -> list[str]:
    symptoms, estimand = [], fit.scaled.estimand
    ess = {estimand.groups[group]: fit.step.ess[group] for group in estimand.reweighted}
    before, after = (getattr(m, fit.criterion) for m in (fit.before, fit.after))
    if isinstance(fit, GuidedFit) and fit.stacks:
        symptoms += _unbalanced_scores(fit)
    elif fit.before.bias_bound > _REAL * fit.chance.bias_bound and after > before / 2:
        symptoms.append(f"the weights leave {after / before:.0%} of the imbalance")
    symptoms += [
        f"the effective sample size of the {group} group is {size:.1f}"
        for group, size in ess.items()
        if size < _SMALL_SAMPLE - 1e-9
    ]
    sizes = differences.abs().sort_values(ascending=False)
    if len(large := sizes[sizes > _LARGE_DIFFERENCE]):
        symptoms.append(
            f"the standardised difference stays above {_LARGE_DIFFERENCE} for "
            f"{listing(large.index, 8)} (at most {large.iloc[0]:.3g})"
        )
    elif symptoms and sizes.max() > 0.005:
        symptoms.append(f"balance is worst on {listing(sizes.index[:3])}")
    return symptoms
