"""Divergences from the base measure, each given by its convex conjugate.

A row with score a has the weight q·ψ'(a), and adds q·ψ(a) to the dual objective.
Each function returns ψ, ψ' and ψ'' at the scores, or `None` outside its domain.
All have ψ'(0) = ψ''(0) = 1, so zero scores give back the base measure.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kbalstats._typing import Array

Divergence = Callable[[Array], tuple[Array, Array, Array] | None]


def entropy(scores: Array) -> tuple[Array, Array, Array] | None:
    """Σ w log(w/q), whose weights are q·exp(a)."""
    if scores.max() > 300:
        return None
    # The floor keeps every weight positive, and subnormal numbers out of products.
    ratio = np.exp(np.maximum(scores, -200.0))
    return ratio, ratio, ratio


def empirical_likelihood(scores: Array) -> tuple[Array, Array, Array] | None:
    """-Σ q log(w/q), whose weights are q / (1 - a)."""
    if scores.max() >= 1:
        return None
    ratio = 1 / (1 - scores)
    return np.log(ratio), ratio, ratio**2


def quadratic(scores: Array) -> tuple[Array, Array, Array]:
    """Σ (w - q)² / q, whose weights are q·max(1 + a, 0)."""
    ratio = np.maximum(1 + scores, 0.0)
    return ratio**2 / 2, ratio, np.sign(ratio)


DIVERGENCES: dict[str, Divergence] = {
    "entropy": entropy,
    "empirical_likelihood": empirical_likelihood,
    "quadratic": quadratic,
}
