"""Kernel ridge regression on what a fit balanced.

On very many rows it may learn from a sample. A model of rank r from n rows adds about
r / n to the residual variance, which is under 1% here, and costs N r in place of N r².
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from kbalstats._typing import Array
from kbalstats.data.scaling import whiten
from kbalstats.kernels.cholesky import Factor
from kbalstats.learning.prediction import Prediction
from kbalstats.learning.ridge_regression import ridge_regression
from kbalstats.runtime.threads import blocks, thread_map
from kbalstats.weighting.guided import GuidedFit
from kbalstats.weighting.interactions import predictive_products
from kbalstats.weighting.kernel_fit import KernelFit
from kbalstats.weighting.problem import ScaledWeights

KERNEL_RIDGE = "kernel ridge regression"

# About this many rows of a group are learned from, given so many distinct rows in all.
_SAMPLE, _FROM_CELLS = 40_000, 250_000
# Clusters are drawn whole, so that none predicts itself. That needs many of them.
_FEWEST_CLUSTERS = 5_000
_CANDIDATES, _BLOCK = 1_500, 512


# Takes the rows to learn from, which are of one group, and a column for each outcome.
Learner = Callable[[Array, Array], Prediction]


def kernel_learner(
    fit: ScaledWeights, holdout: Array | None, seed: int, quick: bool = False
) -> Learner:
    """Return a learner on the fit's kernel, which holds out whole `holdout` codes."""
    # The model must reach beyond the balanced components to see what they left.
    balanced = fit.n_components if isinstance(fit, KernelFit) else None
    rank = min(768, max(256, 2 * (balanced or 192)))
    more = [fit.features] if isinstance(fit, GuidedFit) else []
    if fit.scaled.estimand.target.has_margins:  # which the kernel may never have seen
        more.append(whiten(fit.scaled.exact, fit.scaled.counts()).T)
    if quick and not more and suits_a_sample(fit, holdout):
        return sampled_learner(fit, holdout, seed, rank)
    # The factor is built here so that results need not keep one alive.
    factor = Factor(fit.scaled.kernel, fit.scaled.counts(), seed)
    factor.grow_to(rank, error=1e-10)

    def learn(members: Array, outcomes: Array) -> Prediction:
        tables = [*more, *_products(fit, members, outcomes)]

        def features(cells: Array) -> Array:
            columns = factor.columns(cells)
            if not tables:
                return columns
            return np.vstack([columns, *(table[:, cells] for table in tables)])

        cell = fit.scaled.rows.cell
        return ridge_regression(features, cell, members, outcomes, holdout)

    return learn


def _products(fit: ScaledWeights, members: Array, outcomes: Array) -> list[Array]:
    """Return, for each score of a guided fit, the products that predict `outcomes`."""
    if not isinstance(fit, GuidedFit) or not fit.guides:
        return []
    rows = fit.scaled.rows
    group = rows.group[members[0]]
    scores = fit.scaled.cell_means(guide.stacks[group].score for guide in fit.guides)
    lines = fit.features[: fit.scaled.kernel.points.shape[1]]
    return [
        predictive_products(lines, score, rows.cell[members], outcomes[members])
        for score in scores
    ]


def suits_a_sample(fit: ScaledWeights, holdout: Array | None) -> bool:
    """Tell whether the data are so large that a sample will do."""
    if len(fit.scaled.kernel) < _FROM_CELLS or fit.scaled.kernel.is_linear:
        return False
    return holdout is None or len(np.unique(holdout)) >= _FEWEST_CLUSTERS


def sampled_learner(
    fit: ScaledWeights, holdout: Array | None, seed: int, rank: int
) -> Callable[[Array, Array], Prediction]:
    """Return a learner of at most this rank."""
    kernel, cell = fit.scaled.kernel, fit.scaled.rows.cell
    rng = np.random.default_rng(seed)
    landmarks, whitening = _landmarks(fit, rank, rng)
    # A cluster goes by its first cell, so the draw does not depend on the row order.
    labels = cell if holdout is None else np.unique(holdout, return_inverse=True)[1]
    first = np.full(labels.max() + 1, len(kernel))
    np.minimum.at(first, labels, cell)
    luck = rng.random(len(first))[np.argsort(np.argsort(first, kind="stable"))]

    def learn(members: Array, outcomes: Array) -> Prediction:
        # Heavy rows make most of the variance, so half of the chance follows weight.
        codes, weights = labels[members], fit.weights[members]
        mass = np.bincount(codes, 1 / len(codes) + weights / weights.sum(), len(luck))
        chance = _SAMPLE * mass / 2 / np.maximum(np.bincount(codes, None, len(luck)), 1)
        drawn = members[(luck < chance)[codes]]
        cells, position = np.unique(cell[drawn], return_inverse=True)
        features = whitening @ kernel.block(landmarks, cells)
        model = ridge_regression(
            lambda at: features[:, at],
            position,
            np.arange(len(drawn)),
            outcomes[drawn],
            None if holdout is None else holdout[drawn],
        )
        assert model.slopes is not None
        slopes = model.slopes @ whitening
        parts = blocks(len(kernel), _BLOCK)
        pieces = thread_map(lambda part: slopes @ kernel.block(landmarks, part), parts)
        fitted = np.hstack(list(pieces)).T[cell]
        fitted += model.fitted[0] - fitted[drawn[0]]  # the intercept
        held_out = fitted.copy()
        held_out[drawn] = model.held_out
        return Prediction(fitted, held_out, model.norm)

    return learn


def _landmarks(
    fit: ScaledWeights, rank: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return some cells, and the matrix that makes features of the kernel at them."""
    kernel = fit.scaled.kernel
    mass = np.bincount(fit.scaled.rows.cell, fit.weights) + 1 / len(kernel)
    cells = np.unique(rng.choice(len(kernel), _CANDIDATES, p=mass / mass.sum()))
    # Far-flung cells tie as pivots. These scales, and not rounding, decide among them.
    scales = np.linspace(1.01, 1, len(cells))
    among = kernel.block(cells, cells) * np.outer(scales, scales)
    least = 1e-9 * among.diagonal().max()
    upper, order, full_rank, _ = linalg.lapack.dpstrf(among, tol=least)
    rank = min(rank, full_rank)
    inverse = linalg.solve_triangular(upper[:rank, :rank], np.eye(rank), trans="T")
    pivots = order[:rank] - 1
    return cells[pivots], inverse * scales[pivots]
