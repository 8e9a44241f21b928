"""Answer a question by the kind of standard error that was asked for, with warnings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats.exceptions import InferenceWarning, OptionError, listing, warn
from kbalstats.inference import bootstrap as refit
from kbalstats.inference.bootstrap import UserStatistic
from kbalstats.inference.coefficients import Coefficients, covariance_of
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.influences import estimate_with_influences
from kbalstats.inference.study import Study
from kbalstats.options import (
    COV_TYPES,
    FIXED_WEIGHT_COV_TYPES,
    LINEARIZED_COV_TYPES,
    choice,
    cov_keywords,
    named_clusters,
)
from kbalstats.runtime.progress import status_line
from kbalstats.weighting.procedure import Weights

# These are statsmodels' names for covariances that know nothing of clusters.
UNCLUSTERED = ("HC0", "HC1", "HC2", "HC3", "nonrobust")


@dataclass(frozen=True)
class Inference:
    """Estimates, with the record of how they were made.

    Attributes
    ----------
    n_clusters
        How many clusters of each kind the standard errors allow for.
    estimator
        What a bootstrap of these estimates computes in each replicate.
    has_effect
        Whether a coefficient that is named after the treatment is its effect.
    """

    coefficients: Coefficients
    cov_type: str
    n_clusters: tuple[int, ...] = ()
    estimator: Estimator | UserStatistic | None = None
    n_failed: int = 0
    has_effect: bool = True

    @property
    def is_difference(self) -> bool:
        """Whether the estimates are differences between the groups."""
        return getattr(self.estimator, "contrast", None) == "difference"

    @property
    def adjustment(self) -> str | None:
        """The outcome model that the estimates are augmented by, if any."""
        model = getattr(self.estimator, "model", None)
        return model and model.label

    @property
    def error_name(self) -> str:
        """The kind of standard error, in a few words."""
        if self.cov_type not in FIXED_WEIGHT_COV_TYPES:
            return f"{'cluster ' * bool(self.n_clusters)}{self.cov_type}"
        kind = "cluster" if self.n_clusters else self.cov_type.replace("fixed", "HC2")
        return f"fixed, {kind}"


def requested(
    study: Study, estimator: Estimator, cov_type: Any, cov_kwds: Any
) -> Inference:
    """Return the inference that a user's own `cov_type` and `cov_kwds` ask for."""
    cov_type = choice("cov_type", cov_type, [c for c in COV_TYPES if c != "nonrobust"])
    keywords = cov_keywords(cov_type, cov_kwds, bool(study.design.clusters))
    if estimator.model is not None and cov_type not in (
        *LINEARIZED_COV_TYPES,
        "bootstrap",
    ):
        raise OptionError(
            f"adjust does not hold the weights fixed, so it has no cov_type="
            f"{cov_type!r}. Use 'linearized', 'conditional' or 'bootstrap'."
        )
    return infer(
        study.clustered(named_clusters(keywords)), estimator, cov_type, keywords
    )


def infer(
    study: Study,
    estimator: Estimator,
    cov_type: str,
    keywords: Mapping[str, Any] | None = None,
) -> Inference:
    """Return the estimates. `keywords` are those of a bootstrap."""
    if cov_type == "bootstrap":
        settings = {
            k: v for k, v in (keywords or {}).items() if k not in ("groups", "cluster")
        }
        return resampled(study, point_estimates(study, estimator), **settings)
    if cov_type in UNCLUSTERED:
        study = study.unclustered()
    n_clusters = study.checked_clusters()
    with status_line(study.options.progress and None):
        found = estimate_with_influences(
            estimator, study.weights, study.sampling, cov_type, study.options
        )
    names = np.array(found.names, dtype=object)
    if (absent := np.isnan(found.values)).any() and estimator.contrast != "pooled":
        warn(
            f"There is no estimate for {listing(names[absent])}: a group has under two "
            "rows with both weight and a value there.",
            InferenceWarning,
        )
    if (np.isnan(found.errors) & ~absent).any():
        warn(
            "One row holds all the weight of its group, so there is no standard error. "
            "Balance fewer components, or use ridge.",
            InferenceWarning,
        )
    return Inference(found, cov_type, n_clusters, estimator)


def point_estimates(study: Study, estimator: Estimator) -> Inference:
    """Return the estimates alone, for a bootstrap to give them a covariance."""
    estimand, rows = study.estimand, np.arange(len(study.design.used))
    values = estimator(study.weights, rows, study.options.seed)
    found = Coefficients.without_errors(estimator.names(estimand), values)
    found = replace(found, scales=estimator.scales(estimand))
    return Inference(found, "bootstrap", estimator=estimator)


def user_estimates(function: Any, frame: pd.DataFrame, weights: Weights) -> Inference:
    """Return what a user's function gives on `frame`, which has the rows used."""
    if not callable(function):
        raise OptionError("statistic takes a function, called as f(data, weights).")
    values = UserStatistic(function, frame).series(weights, np.arange(len(frame)))
    found = Coefficients.without_errors(
        [str(n) for n in values.index], values.to_numpy()
    )
    return Inference(
        found, "bootstrap", estimator=UserStatistic(function, frame, values.index)
    )


def resampled(study: Study, start: Inference, **settings: Any) -> Inference:
    """Return the estimates of `start`, with the covariance of their bootstrap draws."""
    assert start.estimator is not None
    n_clusters, names = study.checked_clusters(), start.coefficients.names
    outcome = getattr(start.estimator, "outcome", study.design.outcome)
    draws, n_failed = refit.bootstrap(study, start.estimator, outcome, **settings)
    if len(partial := np.flatnonzero(np.isnan(draws).any(axis=0))):
        warn(
            f"Some replicates do not determine {listing(names[i] for i in partial)}, "
            "as when a rare level is not drawn. Each standard error uses the rest.",
            InferenceWarning,
        )
    found = replace(
        start.coefficients,
        covariance=covariance_of(draws),
        df=np.inf,
        influences=None,
        draws=draws,
    )
    return replace(
        start,
        coefficients=found,
        cov_type="bootstrap",
        n_clusters=n_clusters,
        n_failed=n_failed,
    )
