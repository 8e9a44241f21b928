"""How well each cohort's history is matched."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.diagnostics.concerns import Concern
from kbalstats.exceptions import DataWarning, OverlapWarning
from kbalstats.panel.study import PanelStudy, units_of
from kbalstats.panel.weights import Trajectories, matrix

MEANS = ["treated", "control", "control_weighted"]
# An imbalance is real if it is this many times what chance would give.
_REAL = 3.0


def masses(found: Trajectories) -> Array:
    """Return a line of weights over a cohort's units for each of `MEANS`."""
    rows, weights = found.weights.problem.rows, found.weights.values
    before, is_control = rows.normalize(rows.sample_weights), rows.group == 0
    return np.array([weights * ~is_control, before * is_control, weights * is_control])


def paths(study: PanelStudy) -> pd.DataFrame:
    """Return the means by time since treatment. Each gap is that of the event study.

    Any means that were taken off are replaced by the treated units' own.
    """
    panel, times = study.panel, study.averages.event_times
    members = np.concatenate([cohort.members for cohort in study.cohorts])
    earlier = [panel.outcome[c.members, : c.start].mean(axis=1) for c in study.cohorts]
    level = np.average(np.concatenate(earlier), weights=panel.sample_weights[members])
    means = np.array([masses(found) @ found.outcome for found in study.found])
    table = np.einsum("cmt,cte->em", means, study.averages.shares[..., -len(times) :])
    index = pd.Index(times, name="event_time")
    return pd.DataFrame(table + level * study.recipe.demean, index, MEANS)


def cohort_balance(study: PanelStudy, found: Trajectories) -> pd.DataFrame:
    """Compare a cohort with its controls on all that is balanced.

    A cohort may be one unit, so differences are in standard deviations of the controls.
    """
    panel = study.panel
    columns = [
        Column(f"{panel.outcome_name}[{panel.periods[t]}]", found.outcome[:, t])
        for t in found.balanced
    ] + found.covariates
    values, weights = matrix(columns, len(found.outcome)), masses(found)
    treated, control, weighted = means = weights @ values
    spread = np.sqrt(
        weights[1] @ (values - control) ** 2 / (1 - weights[1] @ weights[1])
    )
    spread[spread <= 1e-12 * np.abs(control)] = np.nan
    names = [name for column in columns for name, _ in column.written_out()]
    table = pd.DataFrame(means.T, pd.Index(names, name="term"), MEANS)
    return table.add_prefix("mean_").assign(
        smd_before=(treated - control) / spread, smd_after=(treated - weighted) / spread
    )


def panel_concerns(study: PanelStudy) -> list[Concern]:
    """Name the cohorts that could not be balanced, or had nothing to balance."""
    unmatched, unweighted, concerns = [], [], []
    for cohort, found in zip(study.cohorts, study.found, strict=True):
        if found.weights.parts:
            table = cohort_balance(study, found)[["smd_before", "smd_after"]]
            before, after = (table**2).mean() ** 0.5
            chance = np.linalg.norm(masses(found)[:2])
            unmatched += [cohort] * bool(after > max(before / 2, _REAL * chance))
        elif study.recipe.n_pre != 0:
            unweighted.append(cohort)
    if unmatched:
        message = (
            f"Poor overlap: for {units_of(study.panel, unmatched)}, the weights leave "
            "over half of the imbalance in the periods before treatment. See "
            "plot_trajectories() and balance(), and consider a smaller ridge or "
            "adjust()."
        )
        concerns.append(Concern(message, OverlapWarning))
    if unweighted:
        message = (
            f"There is nothing to balance for {units_of(study.panel, unweighted)}, as "
            "when one earlier period is demeaned. Their controls are not reweighted."
        )
        concerns.append(Concern(message, DataWarning))
    return concerns
