"""Redo the whole procedure many times: on resampled rows, or at other bandwidths."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.estimation.estimate import Effect, Estimator
from kbalstats.estimation.fixed import difference
from kbalstats.estimation.models import coefficients
from kbalstats.exceptions import (
    InferenceWarning,
    KbalError,
    OverlapError,
    SizeError,
    warn,
)
from kbalstats.kernels.routes import working_memory
from kbalstats.options import Options, choice, whole
from kbalstats.problem import Problem, Space
from kbalstats.runtime.parallel import run_all
from kbalstats.weighting.procedure import Fit, balance

_FAILURES_TOLERATED = 0.05


@dataclass(frozen=True)
class EffectStatistic:
    """The effect, augmented if the estimator has a model."""

    estimator: Estimator

    @property
    def outcome(self) -> Array:
        return self.estimator.outcome

    def __call__(self, fit: Fit, options: Options, rows: Array) -> Array:
        outcome, group = self.outcome[rows], fit.space.rows.group
        model, clusters = self.estimator.model, self.estimator.clusters
        if model is None:
            return np.array([difference(outcome[fit.kept], group, fit.weights)])
        # Copies of a row are left out together, or each would predict the others.
        together = rows if clusters is None else clusters[rows]
        estimator = Estimator(outcome, "linearized", together, model.take(rows))
        return np.array([estimator(fit, options).value])


@dataclass(frozen=True)
class RegressionStatistic:
    """WLS coefficients. The outcome is NaN at rows that the regression leaves out."""

    design: Array
    outcome: Array

    def __call__(self, fit: Fit, options: Options, rows: Array) -> Array:
        rows = rows[fit.kept]
        present = ~np.isnan(self.outcome[rows])
        rows, weights = rows[present], fit.stored_weights()[present]
        return coefficients(self.design[rows], self.outcome[rows], weights)


# Each is given a fit to some rows of the data, and which rows those were.
Statistic = EffectStatistic | RegressionStatistic


class Resampler:
    """Draws rows within each group, or whole clusters.

    Clusters that each lie in one group are drawn within the groups too.
    """

    def __init__(self, order: Array, group: Array, clusters: Array | None) -> None:
        """`order` ranks the rows, which frees the draws from how they are sorted."""
        units = np.arange(len(order))
        if clusters is not None:
            _, first, units = np.unique(
                clusters[order], return_index=True, return_inverse=True
            )
            units = np.argsort(np.argsort(first))[units]
        self._rows = order[np.argsort(units, kind="stable")]
        self._sizes = np.bincount(units)
        self._starts = np.cumsum(self._sizes) - self._sizes
        treated = np.bincount(units, group[order]) / self._sizes
        strata = treated if np.isin(treated, (0, 1)).all() else np.zeros(len(treated))
        self._strata = [np.flatnonzero(strata == value) for value in np.unique(strata)]

    def draw(self, rng: np.random.Generator) -> Array:
        """Return the rows of one replicate."""
        units = np.concatenate([rng.choice(s, len(s)) for s in self._strata])
        sizes = self._sizes[units]
        within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return self._rows[np.repeat(self._starts[units], sizes) + within]


@dataclass(frozen=True)
class _Replicate:
    problem: Problem
    options: Options
    resampler: Resampler
    statistic: Statistic
    seed: int

    def __call__(self, number: int) -> Array | str:
        """Return the statistic, or why there is none."""
        rows = self.resampler.draw(np.random.default_rng([self.seed, number]))
        try:
            fit = balance(self.problem.take(rows), self.options, rough=True)
            values = self.statistic(fit, self.options, rows)
        except SizeError:
            raise
        except (KbalError, np.linalg.LinAlgError) as error:
            return str(error)
        return values if np.isfinite(values).any() else "No coefficient is determined."


def bootstrap(
    problem: Problem,
    options: Options,
    statistic: Statistic,
    clusters: Array | None,
    *,
    n_boot: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[Array, int]:
    """Return a row of draws for each replicate that succeeded, and how many failed."""
    rows = problem.rows
    cell = Space.of(problem, options.replace(b=None)).rows.cell
    order = np.lexsort((rows.base_weights, statistic.outcome, cell, rows.group))
    resampler = Resampler(order, rows.group, clusters)
    work = _Replicate(problem, _portable(options), resampler, statistic, seed)
    found = _run(work, range(n_boot), n_jobs, progress, "Bootstrap")
    reasons = Counter(result for result in found if isinstance(result, str))
    if failed := reasons.total():
        message = (
            f"{failed:,} of {n_boot:,} bootstrap replicates had no solution. Most "
            f"often: {reasons.most_common(1)[0][0]}"
        )
        if n_boot - failed < 2:
            raise OverlapError(message)
        if failed > _FAILURES_TOLERATED * n_boot:
            warn(
                f"{message} The rest may understate the uncertainty.", InferenceWarning
            )
    return np.array([result for result in found if not isinstance(result, str)]), failed


@dataclass(frozen=True)
class _AtBandwidth:
    problem: Problem
    options: Options
    estimator: Estimator | None

    def __call__(self, b: float) -> tuple[Fit, Effect | None] | str:
        options = self.options.replace(b=b)
        try:
            fit = balance(self.problem, options)
        except SizeError:
            raise
        except KbalError as error:
            return str(error)
        return fit, self.estimator(fit, options) if self.estimator else None


def sweep(
    problem: Problem,
    options: Options,
    estimator: Estimator | None,
    bandwidths: Sequence[float],
    *,
    n_jobs: int | None,
    progress: bool | None,
) -> list[tuple[Fit, Effect | None] | str]:
    """Return the fit and the effect at each bandwidth, or why there is none."""
    work = _AtBandwidth(problem, _portable(options), estimator)
    return _run(work, bandwidths, n_jobs, progress, "Bandwidths")


def _portable(options: Options) -> Options:
    """Drop the columns that the problem already holds, so they are not sent twice."""
    return options.replace(
        sample_weights=None, base_weights=None, cov_type="fixed", cov_kwds={}
    )


def _run(
    work: _Replicate | _AtBandwidth,
    items: Sequence[Any],
    n_jobs: int | None,
    progress: bool | None,
    description: str,
) -> list[Any]:
    if not (isinstance(n_jobs, int) and n_jobs < 0):
        n_jobs = whole("n_jobs", n_jobs, (None, -1))
    if (progress := choice("progress", progress, (None, True, False))) is None:
        progress = work.options.progress
    return run_all(
        work,
        items,
        n_jobs=n_jobs,
        progress=progress,
        description=description,
        bytes_each=working_memory(len(work.problem.exact)),
    )
