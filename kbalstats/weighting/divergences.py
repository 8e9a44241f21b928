"""Divergences from the base measure, each given by its convex conjugate.

A row with score a has the weight q·ψ'(a), and adds q·ψ(a) to the dual objective.
All have ψ'(0) = ψ''(0) = 1, so zero scores give back the base measure.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array

Terms = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Divergence:
    """A measure of how far weights are from their base.

    Attributes
    ----------
    terms
        Returns ψ, ψ' and ψ'' at the scores, or `None` outside their domain.
    score
        The inverse of ψ': the score at which a weight is so many times its base.
    """

    terms: Callable[[Array], Terms | None]
    score: Callable[[Array], Array]


def _entropy(scores: Array) -> Terms | None:
    """Σ w log(w/q), whose weights are q·exp(a)."""
    if scores.max() > 300:
        return None
    # The floor keeps every weight positive, and subnormal numbers out of products.
    ratio = np.exp(np.maximum(scores, -200.0))
    return ratio, ratio, ratio


def _empirical_likelihood(scores: Array) -> Terms | None:
    """-Σ q log(w/q), whose weights are q / (1 - a)."""
    if scores.max() >= 1:
        return None
    ratio = 1 / (1 - scores)
    return np.log(ratio), ratio, ratio**2


def _quadratic(scores: Array) -> Terms:
    """Σ (w - q)² / q, whose weights are q·max(1 + a, 0)."""
    ratio = np.maximum(1 + scores, 0.0)
    return ratio**2 / 2, ratio, np.sign(ratio)


DIVERGENCES = {
    "entropy": Divergence(_entropy, np.log),
    "empirical_likelihood": Divergence(_empirical_likelihood, lambda r: 1 - 1 / r),
    "quadratic": Divergence(_quadratic, lambda r: r - 1),
}
