"""Kernel ridge regression on what a fit balanced."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kbalstats._typing import Array
from kbalstats.estimation.sampled_model import sampled_learner, suits_a_sample
from kbalstats.kernels.cholesky import Factor
from kbalstats.learning.prediction import Prediction
from kbalstats.learning.ridge_regression import ridge_regression
from kbalstats.scaling import whiten
from kbalstats.weighting.guided import GuidedFit
from kbalstats.weighting.kernel_fit import KernelFit

# Takes the rows to learn from, which are of one group, and a column for each outcome.
Learner = Callable[[Array, Array], Prediction]


def kernel_learner(
    fit: KernelFit, units: Array | None, seed: int, quick: bool = False
) -> Learner:
    """Return a learner on the fit's kernel, which holds `units` out together."""
    # The model must reach beyond the balanced components to see what they left.
    rank = min(768, max(256, 2 * (fit.n_components or 192)))
    more = [fit.features] if isinstance(fit, GuidedFit) else []
    if fit.scaled.estimand.has_margins:  # which the kernel may never have seen
        more.append(whiten(fit.scaled.exact, fit.scaled.counts()).T)
    if quick and not more and suits_a_sample(fit, units):
        return sampled_learner(fit, units, seed, rank)
    # The factor is built here so that results need not keep one alive.
    factor = Factor(fit.scaled.kernel, fit.scaled.counts(), seed)
    factor.grow_to(rank, error=1e-10)

    def features(cells: Array) -> Array:
        own = factor.columns(cells)
        return np.vstack([own, *(rows[:, cells] for rows in more)]) if more else own

    return lambda members, outcomes: ridge_regression(
        features, fit.scaled.rows.cell, members, outcomes, units
    )
