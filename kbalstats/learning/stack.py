"""Outcome models of several kinds, combined by their out-of-sample errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.rows import Covariates, Rows
from kbalstats.data.scaling import varies
from kbalstats.learning.anova import AnovaFit, fit_anova
from kbalstats.learning.bases import Bases
from kbalstats.learning.inputs import Inputs
from kbalstats.learning.training import TrainingSet
from kbalstats.learning.trees import Trees, boost
from kbalstats.runtime.progress import report
from kbalstats.runtime.threads import thread_map

# A group is too small to learn from under this many distinct rows, or clusters.
LEAST_ROWS = 30
LEAST_CLUSTERS = 10
# A model learns from at most this many rows: in full, and for a quick look.
_MOST_ROWS, _MOST_ROWS_QUICK = 50_000, 6_000
_REFERENCE_ROWS = 20_000
# Up to this many cells, a row that no fold learns from is predicted by them all.
_AVERAGE_UP_TO = 30_000
# The residuals count as at least this share of the outcome's standard deviation.
_LEAST_NOISE = 0.02


@dataclass(frozen=True)
class Stack:
    """One group's outcome model. No row's prediction is fitted to its own cluster.

    Attributes
    ----------
    members
        Each member's predictions at the rows of every group. In order: a linear
        regression, the smooth one, trees, and the smooth one with trees on top.
    shares
        The members' weights, which sum to 1.
    noise
        The root mean square of the group's residuals.
    r_squared
        The share of the group's variance that the stack predicts.
    explained
        The variance that each covariate accounts for, over that of the residuals.
    unknown
        The sampling variance of a prediction, by the jackknife over the folds.
    """

    members: Array
    shares: Array
    noise: float
    r_squared: float
    explained: Array
    unknown: float

    @property
    def score(self) -> Array:
        """The stack's predictions."""
        return self.shares @ self.members

    def scaled_members(self) -> Array:
        """Return the members, placed so that their distances count by their shares."""
        score, stretch = self.score, np.sqrt(len(self.shares) * self.shares)
        return score + (self.members - score) * stretch[:, None]

    def attenuation_bias(self, members: Array, mass: Array, target: Array) -> float:
        """Return the bias that balancing the score, and not the truth, may leave.

        `members` are the group's rows, with their `mass` before weighting. If what the
        score misses is confounded as the score itself is, it keeps this part of the
        score's first imbalance.
        """
        scores = self.score[members]
        gap = np.average(scores, weights=mass) - target @ self.score
        return float(gap * self.unknown / (scores.var() + self.unknown or 1.0))

    def rescaled(self, intercept: float, slope: float) -> Stack:
        """Return the model of `intercept + slope * outcome`."""
        return replace(
            self,
            members=intercept + slope * self.members,
            noise=abs(slope) * self.noise,
            unknown=slope**2 * self.unknown,
        )


class Stacker:
    """Fits outcome models to one set of rows, whatever their order or the covariates'.

    Rows that share one of the `clusters` are held out together. `outcome`, which may be
    NaN, only breaks ties. A `quick` stacker uses fewer rows, and no trees.
    """

    def __init__(
        self,
        covariates: Covariates,
        rows: Rows,
        outcome: Array,
        clusters: Array | None,
        seed: int,
        *,
        quick: bool = False,
    ) -> None:
        self._seed, self._is_quick = seed, quick
        self._cluster = np.arange(len(rows))
        if clusters is not None:
            self._cluster = _compact(clusters)[1]
        cells, cell = _compact(rows.cell)
        signal = np.nan_to_num(outcome - np.nanmean(outcome))
        signal /= np.abs(signal).max() or 1.0
        self.rows = replace(rows, cell=cell)
        self.cells = cells
        self.inputs = Inputs.of(covariates.take(cells), self.rows, signal)
        self._place = self.inputs.place[cell]
        reference = _thinned(np.sort(self._place), _REFERENCE_ROWS)
        self._bases = Bases(self.inputs, np.argsort(self.inputs.place)[reference])

    def learn(self, members: Array, outcome: Array) -> Stack | None:
        """Fit the rows `members`; `None` if there is too little to learn from."""
        report("outcome model")
        keys = self.rows.base_weights, outcome, self._place
        train = members[np.lexsort([key[members] for key in keys])]
        train = _thinned(train, _MOST_ROWS_QUICK if self._is_quick else _MOST_ROWS)
        if not self._is_enough(train, outcome[train]):
            return None
        mean, sd = outcome[train].mean(), outcome[train].std()
        scaled = (outcome[train] - mean) / sd
        training = TrainingSet.of(
            self.rows.cell[train], self._cluster[train], scaled, self._seed
        )
        held = self._held_out(training, train)
        limits = _limits(scaled)
        by_fold, explained = zip(*self._members(training, held), strict=True)
        predictions = np.array([self._by_row(member, held) for member in by_fold])
        predictions = np.clip(predictions, *limits)
        residuals = predictions[:, train] - scaled
        shares = _best_mix(residuals)
        mse = np.mean((shares @ residuals) ** 2)
        noise = max(np.sqrt(mse), _LEAST_NOISE)
        smooth = np.clip(by_fold[1][:, training.cell], *limits)
        return Stack(
            members=mean + sd * predictions,
            shares=shares,
            noise=sd * noise,
            r_squared=max(1 - mse, 0.0),
            explained=shares @ np.array(explained) / noise**2,
            unknown=sd**2 * _jackknife(smooth),
        )

    def _is_enough(self, train: Array, outcome: Array) -> bool:
        return bool(
            len(train) >= LEAST_ROWS
            and len(np.unique(self._cluster[train])) >= LEAST_CLUSTERS
            and len(self.inputs.values)
            and varies(outcome[:, None])[0]
        )

    def _members(self, training: TrainingSet, held: Array) -> list[tuple[Array, Array]]:
        """Return each member's predictions by fold and cell, and its `explained`."""
        linear, smooth = map(self._by_fold, fit_anova(self._bases, training))
        members = [linear, smooth]
        if not self._is_quick:
            outcome = training.outcome
            fitted = training.out_of_fold(smooth[0][:, training.cell])
            smooth_mse = float(np.mean((outcome - fitted) ** 2))
            means = np.array([[outcome[~rows].mean()] for rows in training.held])
            flat = np.broadcast_to(means, smooth[0].shape), 0 * smooth[1]
            for start, credit in (flat, smooth):
                residuals = outcome - start[:, training.cell]
                trees = boost(self.inputs.scores, training, residuals, smooth_mse)
                gain = self.inputs.by_covariate(trees.gain()) / len(outcome)
                members.append((start + self._by_tree(trees, held), credit + gain))
        return members

    def _by_row(self, by_fold: Array, held: Array) -> Array:
        """Return each row's mean prediction over the folds that hold it out."""
        return np.sum(by_fold[:, self.rows.cell] * held, axis=0) / held.sum(axis=0)

    def _held_out(self, training: TrainingSet, train: Array) -> Array:
        """Tell, for each fold, which rows of any group it is to predict."""
        folds, cluster = len(training.held), self._cluster
        held = np.ones((folds, cluster.max() + 1), dtype=bool)
        if len(self.cells) > _AVERAGE_UP_TO:
            last_place = np.zeros(held.shape[1], int)
            np.maximum.at(last_place, cluster, self._place)
            held = last_place % folds == np.arange(folds)[:, None]
        held[:, cluster[train]] = training.held
        return held[:, cluster]

    def _by_fold(self, regressions: list[AnovaFit]) -> tuple[Array, Array]:
        """Return the predictions by fold and cell, and the mean of `explained`."""
        cells = np.arange(len(self.cells))
        return (
            np.vstack([regression.predict(cells) for regression in regressions]),
            np.mean([regression.explained for regression in regressions], axis=0),
        )

    def _by_tree(self, trees: Trees, held: Array) -> Array:
        """Return the trees' predictions by fold and cell, only where they are used."""

        def predict(fold: int) -> Array:
            values = np.zeros(len(self.cells))
            cells = np.flatnonzero(np.bincount(self.rows.cell[held[fold]]))
            values[cells] = trees.predict(fold, cells)
            return values

        return np.array(list(thread_map(predict, range(len(held)))))


def _compact(codes: Array) -> tuple[Array, Array]:
    """Return the codes that occur, and each row's position among them."""
    occurs = np.bincount(codes) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[codes]


def _thinned(rows: Array, most: int) -> Array:
    """Return at most `most` evenly spaced members of `rows`."""
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]


def _jackknife(by_fold: Array) -> float:
    """Return the typical variance of a prediction, from the models without each fold.

    The few rows beside an outlying outcome would otherwise speak for all.
    """
    variances = (len(by_fold) - 1) * by_fold.var(axis=0)
    return float(np.minimum(variances, np.quantile(variances, 0.95)).mean())


def _limits(outcome: Array) -> tuple[float, float]:
    """Return how far predictions may go: half the range beyond it, or up to a pile.

    A value that many rows share at an end, such as no earnings, is a true bound.
    """
    low, high = outcome.min(), outcome.max()
    margin = (high - low) / 2
    return (
        low - margin if np.mean(outcome == low) < 0.05 else low,
        high + margin if np.mean(outcome == high) < 0.05 else high,
    )


def _best_mix(residuals: Array) -> Array:
    """Return the shares, none negative, that minimise the mix's squared error."""
    from scipy.optimize import nnls

    # Least squares of [0; 1] on [residuals; 1] finds that mix up to its scale.
    count, size = residuals.shape
    system = np.vstack([residuals.T / np.sqrt(size), np.ones(count)])
    shares = nnls(system, np.append(np.zeros(size), 1.0))[0]
    return shares / shares.sum()
