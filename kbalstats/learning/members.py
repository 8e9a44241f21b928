"""The models that a stack combines, each fitted without one fold at a time.

They are a linear ridge regression, boosted trees, the smooth regression of `anova`, and
that regression with trees on its residuals. Where the residuals have long tails, the
last two are also fitted to the compressed outcome.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.learning.anova import search, search_in_each_fold
from kbalstats.learning.anova_fit import AnovaFit
from kbalstats.learning.bases import Bases
from kbalstats.learning.compression import Compression, Expanded
from kbalstats.learning.training import TrainingSet
from kbalstats.learning.trees import binned_variables, boost
from kbalstats.runtime.threads import thread_map

# In fewer clusters than this, terms that were chosen on all the rows make the residuals
# look too small: by experiment, by a tenth at 300. So each fold then searches alone,
# but in a model of several arms, whose weights gain more from the better score.
_SHARED_SEARCH_FROM = 1200
# The same holds where the squared error rests, in effect, on under so many rows, as
# with wealth, a rare event or large clusters. Several arms need only this share.
_LEAST_EFFECTIVE_ROWS, _LEAST_EFFECTIVE_SHARE = 200, 1 / 40
# Residuals have long tails from this kurtosis on. That of normal residuals is 3.
_LONG_TAILS = 8.0


@dataclass(frozen=True)
class Smoother:
    """A regression of the outcome or, with a `compression`, of the compressed outcome.

    Attributes
    ----------
    fits
        One fit that holds all the folds, or one fit for each fold.
    training
        The training rows, with the outcome on the regression's own scale.
    by_fold : ndarray of shape (n_folds, n_cells)
        The predictions on that scale.
    """

    fits: Sequence[AnovaFit]
    training: TrainingSet
    by_fold: Array
    compression: Compression | None

    @classmethod
    def of(
        cls,
        fits: Sequence[AnovaFit],
        training: TrainingSet,
        compression: Compression | None = None,
    ) -> Smoother:
        """Predict every cell."""
        by_fold = np.vstack([fit.predict() for fit in fits])
        return cls(fits, training, by_fold, compression)

    @property
    def explained(self) -> Array:
        """The variance that each covariate accounts for, on the regression's scale."""
        return np.mean([fit.explained for fit in self.fits], axis=0)

    @property
    def means(self) -> Array:
        """The predictions of the outcome itself, of shape (n_folds, n_cells)."""
        return self.expand(self.by_fold).means

    def expand(self, by_fold: Array) -> Expanded:
        """Return the outcome's means, and their slopes in the linear predictor."""
        if self.compression is not None:
            # Beyond the outcomes that were seen, a small error on the compressed scale
            # would grow exponentially on the way back.
            seen = self.training.outcome
            within = np.clip(by_fold, seen.min(), seen.max())
            residuals = self.training.residuals(by_fold)
            means, slopes = self.compression.expand(within, residuals)
            return Expanded(means, slopes * (within == by_fold))
        if self.training.is_binary():
            return Expanded(by_fold, slopes=by_fold * (1 - by_fold))
        return Expanded(by_fold, slopes=np.ones(1))

    def influence(self, masses: Array, limits: tuple[float, float]) -> Array:
        """Return each training row's influence on the sum of `masses` times `means`.

        `masses` has the shape (n_folds, n_cells). The terms and their penalties are
        held fixed, which makes the regression a linear smoother. A mean that is cut
        off at one of the `limits` does not move.
        """
        training = self.training
        means, slopes = self.expand(self.by_fold)
        is_free = (limits[0] <= means) & (means <= limits[1])
        gradients = masses * slopes * is_free
        of_fits = zip(self.fits, np.split(gradients, len(self.fits)), strict=True)
        loadings = np.vstack([fit.loadings(g, training.cell) for fit, g in of_fits])
        in_training_folds = np.sum(loadings * ~training.held, axis=0)
        return in_training_folds * training.residuals(self.by_fold)


class Member(NamedTuple):
    """One model of the stack.

    Attributes
    ----------
    by_fold : ndarray of shape (n_folds, n_cells)
        The predictions of the outcome.
    explained : ndarray of shape (n_covariates,)
        The variance that each covariate accounts for.
    smoother
        The regression that stands in for this model when its sampling error is needed.
    """

    by_fold: Array
    explained: Array
    smoother: Smoother


def fit_members(
    bases: Bases, training: TrainingSet, wanted: Sequence[Array], *, quick: bool
) -> list[Member]:
    """Return the members, with the linear regression first.

    Trees predict only the cells that are `wanted` of each fold. A `quick` stack has
    neither trees nor a compressed outcome.
    """
    linear, smoothers = _regressions(bases, training, may_compress=not quick)
    members = [Member(linear.means, linear.explained, smoothers[0])]
    members += [_member(s, s.by_fold, s.explained, training) for s in smoothers]
    if quick:
        return members

    is_in_arm = bases.inputs.arms(training.cell) * ~training.held[:, None]
    arm_means = is_in_arm @ training.outcome / np.maximum(is_in_arm.sum(axis=2), 1)
    flat = np.repeat(arm_means, len(bases.inputs.place), axis=1)
    least_error = min(training.mean_squared_error(s.means) for s in smoothers)
    binned = binned_variables(bases.inputs.scores, training.cell)
    boosted = partial(_boosted, bases, binned, wanted)
    by_fold, gain = boosted(training, flat, goal=least_error)
    members.append(Member(by_fold, gain, smoothers[0]))
    for smoother in smoothers:
        rows, start = smoother.training, smoother.by_fold
        goal = rows.mean_squared_error(start)
        by_fold, gain = boosted(rows, start, goal=goal)
        members.append(_member(smoother, by_fold, smoother.explained + gain, training))
    return members


def _regressions(
    bases: Bases, training: TrainingSet, *, may_compress: bool
) -> tuple[Smoother, list[Smoother]]:
    """Return the linear regression, and the smooth one on each scale that is tried."""
    linear, plain, is_shared = _searched(bases, training)
    smoothers = []
    if may_compress and _has_long_tails(plain):
        compression = Compression.of(training.outcome)
        rows = replace(training, outcome=compression.compress(training.outcome))
        compressed = replace(_searched(bases, rows)[1], compression=compression)
        smoothers.append(compressed)
    if is_shared and _rests_on_few_rows(plain):
        # The plain regression looks better than it is. If it loses even so, it can go.
        error = training.mean_squared_error(plain.means)
        if any(training.mean_squared_error(s.means) < error for s in smoothers):
            return linear, smoothers
        linear, plain = (
            Smoother.of(fits, training) for fits in search_in_each_fold(bases, training)
        )
    return linear, [plain, *smoothers]


def _searched(bases: Bases, training: TrainingSet) -> tuple[Smoother, Smoother, bool]:
    """Return the linear and the smooth regression, and if folds shared a search."""
    has_arms = bool(bases.inputs.contrasts)
    is_shared = has_arms or training.cluster.max() >= _SHARED_SEARCH_FROM
    fits = (search if is_shared else search_in_each_fold)(bases, training)
    linear, smooth = (Smoother.of(of_kind, training) for of_kind in fits)
    return linear, smooth, is_shared


def _has_long_tails(smoother: Smoother) -> bool:
    squares = smoother.training.residuals(smoother.by_fold) ** 2
    has_kurtosis = np.mean(squares**2) > _LONG_TAILS * squares.mean() ** 2
    return bool(has_kurtosis) and not smoother.training.is_binary()


def _rests_on_few_rows(smoother: Smoother) -> bool:
    """Tell whether a few rows or clusters make most of the squared error."""
    training = smoother.training
    squares = np.bincount(training.cluster, training.residuals(smoother.by_fold) ** 2)
    least: float = _LEAST_EFFECTIVE_ROWS
    if smoother.fits[0].inputs.contrasts:
        least = min(least, _LEAST_EFFECTIVE_SHARE * len(training.cell))
    return bool(squares.sum() ** 2 < least * squares @ squares)


def _member(
    smoother: Smoother, by_fold: Array, explained: Array, training: TrainingSet
) -> Member:
    """Return the member whose predictions on the smoother's scale are `by_fold`."""
    if smoother.compression is None:
        return Member(by_fold, explained, smoother)
    means = smoother.expand(by_fold).means
    # A covariate explains the same multiple of the squared error on either scale.
    ratio = training.mean_squared_error(means)
    ratio /= smoother.training.mean_squared_error(by_fold)
    return Member(means, ratio * explained, smoother)


def _boosted(
    bases: Bases,
    binned: Any,
    wanted: Sequence[Array],
    training: TrainingSet,
    start: Array,
    *,
    goal: float,
) -> tuple[Array, Array]:
    """Return `start` plus trees on its residuals, and each covariate's gain in them."""
    residuals = training.outcome - start[:, training.cell]
    trees = boost(bases.inputs.scores, binned, training, residuals, goal)
    by_fold = start.copy()
    folds = range(len(wanted))
    for fold, values in enumerate(
        thread_map(lambda fold: trees.predict(fold, wanted[fold]), folds)
    ):
        by_fold[fold, wanted[fold]] += values
    return by_fold, bases.inputs.by_covariate(trees.gain()) / len(training.cell)
