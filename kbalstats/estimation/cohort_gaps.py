"""One cohort against its weighted controls: the gap in each period, and its errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.design.wide import Cohort, Panel
from kbalstats.estimation.linearization import linearize
from kbalstats.estimation.mean_reversion import reversion
from kbalstats.estimation.outcome_models import KernelModel
from kbalstats.estimation.sampling import totals
from kbalstats.weighting.imbalance import effective_size
from kbalstats.weighting.trajectories import Recipe, Trajectories, weigh


@dataclass(frozen=True)
class CohortGaps:
    """Arrays end in an axis for the period, and units are those of `Cohort.units`.

    Attributes
    ----------
    gaps
        The cohort's mean less the weighted controls'.
    imbalance, reversion
        Two estimated biases: from what the weights leave unbalanced, and from
        regression to the mean.
    influences, on_reversion
        Each unit's, on the gaps and on the second bias.
    borrowed
        A cohort that lies in one cluster shows nothing of its own variance. It is
        given that of a cluster of controls, as the cross-product of these lines.
    sizes
        The effective number of clusters among the controls, and in the cohort.
    """

    found: Trajectories
    gaps: Array
    imbalance: Array
    reversion: Array
    influences: Array
    on_reversion: Array
    borrowed: Array
    sizes: tuple[float, float]

    @classmethod
    def of(cls, panel: Panel, cohort: Cohort, recipe: Recipe) -> CohortGaps:
        """Find the weights, and all that follows from them."""
        found, codes = weigh(panel, cohort, recipe), panel.independent[cohort.units]
        weights, rows = found.weights, found.weights.problem.rows
        after = np.eye(2)[:, rows.group] * weights.values
        drift = reversion(found, cohort.start * recipe.demean, codes)
        # A kernel model falls back to the mean away from the controls, and would miss
        # most of a trend. So it is given only what the factor model leaves.
        rest = found.outcome - drift.expected
        linear = linearize(
            rest - after[0] @ rest,
            weights,
            KernelModel(),
            rows=np.arange(len(rows)),
            units=None if panel.clusters is None else codes,
            seed=recipe.options.seed,
        )
        influences = after[1][:, None] * (rest - after[1] @ rest)
        influences -= linear.influences[..., 0]
        borrowed, is_member = rest[:0], rows.group == 1
        if (count := len(np.unique(codes[is_member]))) > 1:
            influences[is_member] *= np.sqrt(count / (count - 1))
        else:
            borrowed = _of_one_cluster(influences, after[0], codes)
        control, treated = (effective_size(totals(codes, mass)) for mass in after)
        contrast = after[1] - after[0]
        return cls(
            found,
            contrast @ found.outcome,
            contrast @ drift.expected - linear.imbalance[:, 0],
            drift.bias,
            influences,
            drift.influences,
            borrowed,
            (control, treated),
        )


def _of_one_cluster(influences: Array, weights: Array, codes: Array) -> Array:
    """Return the mean residual of each cluster of controls, scaled to average."""
    used = weights > 0
    residuals = influences[used] / weights[used, None]
    means = totals(codes[used], residuals) / totals(
        codes[used], np.ones((used.sum(), 1))
    )
    return means / np.sqrt(len(means))
