"""Redo the whole procedure many times: on resampled rows, or under other options."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.exceptions import (
    InferenceWarning,
    KbalError,
    OptionError,
    OverlapError,
    SizeError,
    warn,
)
from kbalstats.inference.resampling import Resampler, Rescaler, resampler_for
from kbalstats.inference.study import Study
from kbalstats.kernels.routes import working_memory
from kbalstats.options import Options, as_seed, choice, whole
from kbalstats.runtime.parallel import run_all
from kbalstats.weighting.condense import condense
from kbalstats.weighting.problem import Problem, place
from kbalstats.weighting.procedure import Weights, balance

_FAILURES_TOLERATED = 0.05


# Takes weights, the rows of the data that they cover, and a seed.
Measure = Callable[[Weights, Array, int], Array]


@dataclass(frozen=True)
class _Replicate:
    problem: Problem
    options: Options
    resampler: Resampler | Rescaler
    measure: Measure
    seed: int

    def __call__(self, number: int) -> Array | str:
        """Return the measure, or why there is none."""
        rng = np.random.default_rng([self.seed, number])
        problem, rows = self.resampler.replicate(self.problem, rng)
        try:
            weights = balance(problem, self.options, rough=True)
            values = self.measure(weights, rows, self.options.seed)
        except SizeError:
            raise
        except (KbalError, np.linalg.LinAlgError) as error:
            return str(error)
        return values if np.isfinite(values).any() else "No coefficient is determined."


def bootstrap(
    study: Study,
    measure: Measure,
    outcome: Array | None,
    *,
    n_boot: int = 500,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> tuple[Array, int]:
    """Return a row of draws for each replicate that succeeded, and how many failed.

    `outcome` orders the rows that are otherwise alike.
    """
    n_boot = whole("n_boot", n_boot, least=2)
    seed = study.options.seed if seed is None else as_seed(seed)
    problem = replace(study.weights.problem, holdout=study.sampling.holdout)
    problem = condense(problem, study.options)
    rows = place(problem, study.options)[3]
    keys = rows.base_weights, outcome, rows.cell, rows.group
    order = np.lexsort([key for key in keys if key is not None])
    resampler = resampler_for(order, rows.group, study.sampling)
    work = _Replicate(problem, _portable(study.options), resampler, measure, seed)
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
class _Variant:
    problem: Problem
    options: Options
    assess: Callable[[Weights], Any]

    def __call__(self, changes: dict[str, Any]) -> tuple[Weights, Any] | str:
        try:
            weights = balance(self.problem, self.options.replace(**changes))
            return weights, self.assess(weights)
        except SizeError:
            raise
        except KbalError as error:
            return str(error)


def sweep(
    study: Study,
    variants: Sequence[dict[str, Any]],
    assess: Callable[[Weights], Any],
    *,
    n_jobs: int | None,
    progress: bool | None,
) -> list[tuple[Weights, Any] | str]:
    """Return weights and their assessment under each change of options, or why not."""
    work = _Variant(study.weights.problem, _portable(study.options), assess)
    return _run(work, variants, n_jobs, progress, "Refits")


def _portable(options: Options) -> Options:
    """Drop the columns that the problem already holds, so they are not sent twice."""
    return options.replace(
        sample_weights=None, base_weights=None, by=None, cov_type="fixed", cov_kwds={}
    )


def _run(
    work: _Replicate | _Variant,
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


@dataclass(frozen=True)
class UserStatistic:
    """`function(data, weights)` on `frame`, which has the first rows used."""

    function: Callable[[pd.DataFrame, pd.Series], Any]
    frame: pd.DataFrame
    labels: pd.Index | None = None

    def series(self, weights: Weights, rows: Array) -> pd.Series:
        """Return the function's result under its own names."""
        group, observed = weights.problem.rows.group, weights.problem.estimand.observed
        shown = np.flatnonzero(weights.kept & np.isin(group, observed))
        # Copies of a row would share a label, and pandas would pair each with each.
        data = self.frame.iloc[rows[shown]].reset_index(drop=True)
        try:
            found = self.function(
                data, pd.Series(weights.stored[shown], name="weights")
            )
        except Exception as error:
            raise OptionError(f"statistic(data, weights) failed: {error!r}") from error
        try:
            if found is None:
                raise TypeError("it returned None")
            result = pd.Series(
                {"statistic": found}
                if np.ndim(found) == 0 and not isinstance(found, dict)
                else found,
                dtype=float,
            )
            if result.empty or not result.index.is_unique:
                raise ValueError("it has no values, or repeats a name")
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"statistic must return a number or a Series of numbers: {error}"
            ) from error
        return result.mask(np.isinf(result))

    def __call__(self, weights: Weights, rows: Array, seed: int) -> Array:
        return self.series(weights, rows).reindex(self.labels).to_numpy()


@dataclass(frozen=True)
class RowWeights:
    """The total weight of the copies of each of the first `size` rows used."""

    size: int

    def __call__(self, weights: Weights, rows: Array, seed: int) -> Array:
        return np.bincount(rows, weights.stored, self.size)[: self.size].copy()
