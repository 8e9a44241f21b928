"""Inference for given weights, with the record of how it was made."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.design.build import Design
from kbalstats.design.later import complete_clusters
from kbalstats.estimation import refit
from kbalstats.estimation.coefficients import Coefficients
from kbalstats.estimation.estimate import Estimator
from kbalstats.estimation.fixed import check_clusters
from kbalstats.exceptions import InferenceWarning, listing, warn
from kbalstats.options import as_seed, whole
from kbalstats.results.regressions import wls_statistic
from kbalstats.results.solved import Solved
from kbalstats.runtime.progress import status_line


@dataclass(frozen=True)
class Inference:
    """Estimates of the effect, or of an outcome model's coefficients.

    Attributes
    ----------
    estimator
        How the effect is found; `None` for an outcome model.
    statistic
        What a bootstrap of these estimates computes in each replicate.
    bias
        The estimated remaining bias, if it was found on the way.
    draws
        The bootstrap's, with a line for each replicate that succeeded.
    """

    outcome: str
    coefficients: Coefficients
    cov_type: str
    n_clusters: int | None
    estimator: Estimator | None = None
    statistic: refit.Statistic | None = None
    bias: float | None = None
    draws: Array | None = None
    n_failed: int = 0

    @property
    def is_adjusted(self) -> bool:
        """Whether the effect is augmented by an outcome model."""
        return self.estimator is not None and self.estimator.model is not None

    @property
    def is_weighted_difference(self) -> bool:
        """Whether the estimate is the plain weighted difference in means."""
        return self.estimator is not None and self.estimator.model is None

    def interval(self, alpha: float, method: str | None = None) -> Array:
        """Return confidence limits; by default the percentile ones for a bootstrap."""
        if self.draws is None:
            return self.coefficients.interval(alpha)
        return self.coefficients.bootstrap_interval(
            self.draws, alpha, method or "percentile"
        )


def infer(solved: Solved) -> Inference | None:
    """Return the inference that the options ask for, if there is an outcome."""
    design, options = solved.design, solved.options
    if design.outcome is None:
        return None
    if options.cov_type != "bootstrap":
        return analytic(
            solved, Estimator(design.outcome, options.cov_type, design.clusters)
        )
    # The estimator keeps the clusters, but they are checked only once.
    start = analytic(solved, Estimator(design.outcome, "fixed"))
    start = replace(
        start, estimator=Estimator(design.outcome, "fixed", design.clusters)
    )
    keywords = {
        k: v for k, v in options.cov_kwds.items() if k not in ("groups", "cluster")
    }
    return resampled(solved, start, **keywords)


def analytic(solved: Solved, estimator: Estimator) -> Inference:
    """Return the effect with a fixed-weight or linearized variance."""
    design = solved.design
    assert design.outcome_variable is not None
    n_clusters = count_clusters(design, solved.weights, estimator.clusters)
    with status_line(solved.options.progress and None):
        effect = estimator(solved.fit, solved.options)
    if np.isnan(effect.variance):
        warn(
            "One row holds all the weight of its group, so there is no standard error. "
            "Balance fewer components, or use ridge.",
            InferenceWarning,
        )
    name = design.treatment.variable.label
    coefficients = Coefficients.single(name, effect.value, effect.variance, effect.df)
    outcome = design.outcome_variable.label
    statistic = refit.EffectStatistic(estimator)
    return Inference(
        outcome,
        coefficients,
        estimator.cov_type,
        n_clusters,
        estimator,
        statistic,
        effect.bias,
    )


def resampled(
    solved: Solved,
    what: Inference | str,
    *,
    n_boot: int = 500,
    seed: int | None = None,
    n_jobs: int | None = None,
    cluster: Any = None,
    progress: bool | None = None,
) -> Inference:
    """Bootstrap an effect, or the coefficients of the outcome model `what`."""
    design, options = solved.design, solved.options
    n_boot = whole("n_boot", n_boot, least=2)
    seed = options.seed if seed is None else as_seed(seed)
    clusters = (
        design.clusters if cluster is None else complete_clusters(cluster, design)
    )
    n_clusters = count_clusters(design, solved.weights, clusters)
    estimator, bias = None, None
    statistic: refit.Statistic
    if isinstance(what, Inference):
        assert what.statistic is not None
        estimator, bias, statistic = what.estimator, what.bias, what.statistic
        if estimator is not None:
            estimator = replace(estimator, clusters=clusters)
        outcome = what.outcome
        names, values = what.coefficients.names, what.coefficients.values
    else:
        outcome, names, values, statistic = wls_statistic(solved, what)
    draws, n_failed = refit.bootstrap(
        design.problem,
        options,
        statistic,
        clusters,
        n_boot=n_boot,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    if len(partial := np.flatnonzero(np.isnan(draws).any(axis=0))):
        warn(
            f"Some replicates do not determine {listing(names[i] for i in partial)}, "
            "as when a rare level is not drawn. Each standard error uses the rest.",
            InferenceWarning,
        )
    coefficients = Coefficients(names, values, pd.DataFrame(draws).cov().to_numpy())
    return Inference(
        outcome,
        coefficients,
        "bootstrap",
        n_clusters,
        estimator,
        statistic,
        bias,
        draws,
        n_failed,
    )


def count_clusters(
    design: Design, weights: Array, clusters: Array | None
) -> int | None:
    """Count the clusters that have weight, refusing or warning if they are too few."""
    if clusters is None:
        return None
    group = design.problem.rows.group
    weighted = (weights > 0) & np.isin(group, design.weighted_groups)
    check_clusters(clusters[weighted], group[weighted])
    return len(np.unique(clusters[weighted]))
