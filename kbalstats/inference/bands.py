"""Confidence bands that hold for many estimates at once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from kbalstats._typing import Array
from kbalstats.inference.coefficients import Coefficients, Ranked

_DRAWS = 20_000


def band(found: Coefficients, alpha: float) -> Array:
    """Return limits that all cover together with chance 1 - `alpha`."""
    if isinstance(found, Ranked):  # each placebo counts by its largest ratio
        return replace(found, ratios=found.ratios.max(1, keepdims=True)).interval(alpha)
    return found.interval(_pointwise_alpha(found.covariance, alpha))


def _pointwise_alpha(covariance: Array, alpha: float) -> float:
    """Return the alpha at which normal intervals all cover with chance 1 - `alpha`.

    It lies between Bonferroni's and `alpha`, which also bound the simulation's error.
    """
    errors = np.sqrt(covariance.diagonal())
    varied = np.flatnonzero(errors > 0)
    if len(varied) < 2:
        return alpha
    scaled = covariance[np.ix_(varied, varied)] / np.outer(*[errors[varied]] * 2)
    variances, axes = np.linalg.eigh(scaled)
    kept = variances > 1e-8 * variances[-1]
    # Fixing the signs makes the draws a continuous function of the covariance.
    root = axes[:, kept] * np.copysign(np.sqrt(variances[kept]), axes[0, kept])
    # The draws stand in for an integral, so they do not follow the user's seed.
    noise = np.random.default_rng(0).standard_normal((kept.sum(), _DRAWS))
    largest = np.abs(root[:, ::-1] @ noise).max(axis=0)
    found = 2 * ndtr(-np.quantile(largest, 1 - alpha))
    return float(np.clip(found, alpha / len(varied), alpha))
