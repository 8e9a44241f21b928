"""The weighted difference in means, and its variance with the weights held fixed.

These are closed forms of what statsmodels gives for a WLS fit of the outcome on
the treatment. They spare every fit the import and the design matrix.
"""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import DataError, InferenceWarning, warn

# A row with this leverage is fitted exactly, so its residual says nothing.
FULL_LEVERAGE = 1 - 1e-8
_FEW_CLUSTERS = 10


def difference(outcome: Array, group: Array, weights: Array) -> float:
    """Return the treated minus the control mean. Weights sum to 1 in each group."""
    # Centring keeps a large offset from costing digits.
    control, treated = np.bincount(group, weights * (outcome - outcome.mean()))
    return float(treated - control)


def fixed_variance(
    outcome: Array, group: Array, weights: Array, cov_type: str, clusters: Array | None
) -> tuple[float, float]:
    """Return the variance of `difference`, and the degrees of freedom of its test.

    These are infinite but for "nonrobust", as in statsmodels. The variance is NaN where
    one row holds all the weight of its group.
    """
    sizes = np.bincount(group)
    used = weights > 0
    outcome, group, weights = outcome[used] - outcome.mean(), group[used], weights[used]
    residuals = outcome - np.bincount(group, weights * outcome)[group]
    scores, n = weights * residuals, len(outcome)
    if n <= 2 or weights.max() > FULL_LEVERAGE:
        return np.nan, np.inf
    if cov_type == "nonrobust":
        variance = (sizes[group] * scores) @ residuals / (n - 2) * np.sum(1 / sizes)
    elif clusters is not None:
        signed = scores * (2 * group - 1)
        variance = clustered_sum_of_squares(signed, clusters[used]) * (n - 1) / (n - 2)
    elif cov_type == "HC1":
        variance = scores @ scores * n / (n - 2)
    else:
        # In this regression a row's leverage is its weight.
        power = {"HC0": 0, "HC2": 1, "fixed": 1, "HC3": 2}[cov_type]
        variance = np.sum(scores**2 / (1 - weights) ** power)
    return float(variance), n - 2 if cov_type == "nonrobust" else np.inf


def clustered_sum_of_squares(scores: Array, clusters: Array | None) -> float:
    """Return Σ (cluster total)², times G / (G - 1); without clusters, Σ score²."""
    if clusters is None:
        return float(scores @ scores)
    totals = np.bincount(clusters, scores)
    count = np.count_nonzero(np.bincount(clusters))
    return float(totals @ totals * count / (count - 1))


def check_clusters(clusters: Array, group: Array) -> None:
    """Refuse clusters that cannot give a variance, and warn of very few."""
    fewest = min(len(np.unique(clusters[group == g])) for g in np.unique(group))
    if fewest < 2:
        raise DataError(
            "All the rows of a group lie in one cluster, so their variance cannot be "
            "estimated. Cluster at a finer level."
        )
    if fewest < _FEW_CLUSTERS:
        warn(
            f"A group spans only {fewest} clusters. Standard errors from so few are "
            "usually too small.",
            InferenceWarning,
        )
