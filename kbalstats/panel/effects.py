"""The cohorts' gaps and their biases, averaged: over all, by cohort, by event time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbalstats._typing import Array
from kbalstats.inference.coefficients import Coefficients, Influences
from kbalstats.inference.rules import Wald, reference_df, satterthwaite
from kbalstats.inference.sampling import Sampling, totals
from kbalstats.panel.cohorts import Cohort, PanelData, as_matrix
from kbalstats.panel.reversion import Reversion, reversion
from kbalstats.panel.weights import Recipe, Trajectories
from kbalstats.runtime.memory import require_memory
from kbalstats.weighting.outcome_models import outcome_model
from kbalstats.weighting.path import effective_size


@dataclass(frozen=True)
class Averages:
    """What is reported: the effect, then one for each cohort, then the event study.

    `shares` says by cohort and period how much that gap counts in each of them. It is
    NaN in an average of cohorts without members, as a bootstrap can give.
    """

    shares: Array
    event_times: Array

    @classmethod
    def of(cls, panel: PanelData, cohorts: list[Cohort]) -> Averages:
        """Weigh each cohort by its size, or by its total of sample weights."""
        periods = np.arange(len(panel.periods))
        times = np.unique([t - c.start for c in cohorts for t in range(c.end)])
        shape = len(cohorts), len(periods), 1 + len(cohorts) + len(times)
        require_memory(
            8.0 * shape[2] * (shape[0] * shape[1] + 4 * len(panel.units)),
            f"An event study of {shape[0]:,} cohorts in {shape[1]:,} periods",
            "Merge periods, as days into months.",
        )
        shares = np.zeros(shape)
        for number, cohort in enumerate(cohorts):
            size, seen = (
                panel.sample_weights[cohort.members].sum(),
                periods[: cohort.end],
            )
            shares[number, cohort.start : cohort.end, [0, 1 + number]] = size
            shares[number, seen, 1 + len(cohorts) + seen - cohort.start - times[0]] = (
                size
            )
        sums = shares.sum(axis=(0, 1))
        return cls(shares / np.where(sums > 0, sums, np.nan), times)


@dataclass(frozen=True)
class Effects:
    """The averages, with what their errors are made of.

    Attributes
    ----------
    bias
        Its estimate, and as `clear_bias` the part that is beyond its own noise.
    influences, on_reversion
        Each unit's, on the values and on the bias from regression to the mean.
    labels
        What to call the outcome models.
    """

    values: Array
    bias: Array
    clear_bias: Array
    influences: Influences
    on_reversion: Array
    df: Array
    labels: tuple[str, ...]

    def centre(self, *, adjust: bool) -> tuple[Array, Array]:
        """Return the estimates, and the bias in them that counts as error."""
        if adjust:
            return self.values - self.bias, np.zeros(len(self.values))
        return self.values, self.clear_bias

    def linearized(self, *, adjust: bool) -> Coefficients:
        """Return the estimates less the bias, or else with the bias as an error."""
        (values, bias), influences = self.centre(adjust=adjust), self.influences
        influences = replace(
            influences,
            values=influences.values - self.on_reversion
            if adjust
            else influences.values,
            allowances={**influences.allowances, "bias": bias[None]},
        )
        names, covariance = ("",) * len(values), influences.covariance()
        return Coefficients(
            names, values, covariance, Wald(self.df), influences=influences
        )


@dataclass(frozen=True)
class CohortErrors:
    """Arrays end in an axis for the period, and units are those of `Cohort.units`.

    Attributes
    ----------
    imbalance, reversion
        Two estimated biases: from what the weights leave unbalanced, and from
        regression to the mean.
    influences
        Each unit's, on the gaps.
    borrowed
        A cohort that lies in one cluster shows nothing of its own variance. It is
        given that of a cluster of controls, as the cross-product of these lines.
    sizes
        The effective number of clusters among the controls, and in the cohort.
    """

    imbalance: Array
    reversion: Reversion
    influences: Array
    borrowed: Array
    sizes: tuple[float, float]
    labels: tuple[str, ...]

    @classmethod
    def of(
        cls, panel: PanelData, cohort: Cohort, paths: Trajectories, recipe: Recipe
    ) -> CohortErrors:
        """Return all that follows from a cohort's weights."""
        weighting, codes = paths.weighting, panel.independent[cohort.units]
        treated, _, control = paths.masses
        drift = reversion(paths, cohort.start if recipe.demean else 0, codes)
        # A kernel model falls back to the mean away from the controls, and would miss
        # most of a trend. So it is given only what the factor model leaves.
        rest = paths.outcome - drift.expected
        model = outcome_model(
            recipe.model,
            weighting.problem,
            lambda _: as_matrix(cohort.baselines(panel.regressors), len(codes)),
        )
        linear = weighting.influence(
            rest - control @ rest, model, holdout=weighting.problem.holdout
        )
        influences = linear.influences[..., 1] - linear.influences[..., 0]
        borrowed, is_member = rest[:0], weighting.problem.rows.group == 1
        if (count := len(np.unique(codes[is_member]))) > 1:
            influences[is_member] *= np.sqrt(count / (count - 1))
        else:
            borrowed = _of_one_cluster(influences, control, codes)
        return cls(
            (treated - control) @ drift.expected - linear.imbalance[:, 0],
            drift,
            influences,
            borrowed,
            (
                effective_size(totals(codes, control)),
                effective_size(totals(codes, treated)),
            ),
            linear.labels if weighting.parts else (),
        )


def estimate_effects(
    panel: PanelData,
    cohorts: list[Cohort],
    paths: list[Trajectories],
    recipe: Recipe,
    shares: Array,
) -> Effects:
    """Average the cohorts' gaps by `shares`, which are as `Averages` has them.

    Cohorts share controls, so influences are summed by unit before they are squared.
    """
    width = shares.shape[2]
    imbalance, reversion = np.zeros((2, width))
    influences, on_reversion = np.zeros((2, len(panel.units), width))
    borrowed, sizes = {}, []
    labels: list[str] = []
    for cohort, path, share in zip(cohorts, paths, shares, strict=True):
        errors = CohortErrors.of(panel, cohort, path, recipe)
        imbalance += errors.imbalance @ share
        reversion += errors.reversion.bias @ share
        influences[cohort.units] += errors.influences @ share
        on_reversion[cohort.units] += errors.reversion.influences @ share
        borrowed[f"cohort {cohort.adoption}"] = errors.borrowed @ share
        sizes.append(errors.sizes)
        labels += errors.labels

    used = np.unique(np.concatenate([cohort.units for cohort in cohorts]))
    sampling = Sampling(() if panel.clusters is None else (panel.clusters[used],))
    noise = sampling.covariance(on_reversion[used]).diagonal()
    clear = np.sign(reversion) * np.sqrt(np.maximum(reversion**2 - noise, 0.0))
    return Effects(
        mean_gaps(paths, shares),
        imbalance + reversion,
        imbalance + clear,
        Influences(influences[used], used, sampling, borrowed),
        on_reversion[used],
        _degrees_of_freedom(shares.sum(axis=1), np.array(sizes), panel, cohorts),
        tuple(dict.fromkeys(labels)),
    )


def mean_gaps(paths: list[Trajectories], shares: Array) -> Array:
    """Return the averages of the cohorts' gaps alone."""
    return np.einsum("ct,cte->e", [path.gaps for path in paths], shares)


def _degrees_of_freedom(
    shares: Array, sizes: Array, panel: PanelData, cohorts: list[Cohort]
) -> Array:
    """Return them from the cohorts' shares and effective sizes alone."""
    controls = len(np.unique(panel.independent[cohorts[0].controls]))
    variances = np.vstack([(1 / sizes[:, 0]) @ shares, shares**2 / sizes[:, 1:]])
    members = np.where(sizes[:, 1] > 1 + 1e-9, sizes[:, 1], controls)
    dfs = np.maximum(np.append(sizes[:, 0].mean(), members) - 1, 1.0)
    clusters = len(np.unique(panel.independent))
    return reference_df(satterthwaite(variances, dfs[:, None]), clusters)


def _of_one_cluster(influences: Array, weights: Array, codes: Array) -> Array:
    """Return the mean residual of each cluster of controls, scaled to average."""
    used = weights > 0
    residuals = influences[used] / weights[used, None]
    means = totals(codes[used], residuals) / totals(
        codes[used], np.ones((used.sum(), 1))
    )
    return means / np.sqrt(len(means))
