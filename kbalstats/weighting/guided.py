"""Guided balancing: let the outcome say what to balance.

An outcome model of each reweighted group gives a score, and a relevance for each
covariate. The weights solve the ridge problem on a kernel that is the sum of

    a Gaussian kernel on the normal scores, each times √relevance,
    a linear kernel that counts every covariate, and the relevant ones more, and
    the scores, in units of their residuals, which balances them almost exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.scaling import inner_range
from kbalstats.exceptions import NoOutcomeError
from kbalstats.kernels.functions import Gaussian
from kbalstats.kernels.lowrank import LowRankGram
from kbalstats.kernels.routes import factorized
from kbalstats.learning.inputs import Inputs
from kbalstats.learning.stack import Stack, Stacker
from kbalstats.learning.trees import load_lightgbm
from kbalstats.options import Options
from kbalstats.weighting.kernel_fit import KernelFit, fit_kernel, fit_penalized
from kbalstats.weighting.problem import Problem, ScaledProblem

# The Gaussian kernel only mops up what the scores miss, so a low rank is enough.
_RANK, _RANK_OF_MANY, _MANY_CELLS = 256, 128, 100_000
# Relevance is halfway to equality where the chi-square by covariate is this.
_HALFWAY_CHI_SQUARE = 4.0
# The fence of a score lies a whole range beyond all but this share, or so many rows.
_TAIL_SHARE, _TAIL_ROWS = 0.01, 25


@dataclass(frozen=True, kw_only=True)
class GuidedFit(KernelFit):
    """Weights, with what was learned to find them.

    Attributes
    ----------
    problem
        The rows that were learned from, in the order of `weights`.
    stacks
        The outcome model of each reweighted group that was large enough for one.
    relevance, evidence
        By covariate, the numeric ones first: shares that sum to 1, and roughly the
        chi-square of its part in the outcome models.
    features
        By cell of `scaled`, what was balanced besides the Gaussian kernel.
    """

    problem: Problem
    stacks: dict[int, Stack]
    relevance: Array
    evidence: Array
    features: Array

    @property
    def unlearned(self) -> list[int]:
        """The reweighted groups without an outcome model."""
        return [g for g in self.problem.estimand.reweighted if g not in self.stacks]


def unguided(options: Options) -> Options:
    """Return the options that come nearest to guided balancing without an outcome."""
    ridge, cov_type = options.ridge or "auto", options.standard_error
    return options.replace(method="paper", scale="rank", ridge=ridge, cov_type=cov_type)


def fit_guided(
    problem: Problem, options: Options, totals: Array, rough: bool
) -> GuidedFit:
    """Return the weights; where nothing can be learned, those of `unguided`."""
    if problem.outcome is None:
        raise NoOutcomeError(
            "method='guided' learns from the outcome, and there is none. Put it on the "
            "left of the formula, or for weights that never see an outcome use "
            "scale='rank', ridge='auto'."
        )
    load_lightgbm()
    rows, outcome = problem.rows, problem.outcome
    stacker = Stacker(problem.covariates, rows, outcome, problem.holdout, options.seed)
    stacks = {}
    evidence = np.zeros(stacker.inputs.covariates)
    usable = (rows.base_weights > 0) & ~np.isnan(outcome)
    for group in problem.estimand.reweighted:
        members = np.flatnonzero(usable & (rows.group == group))
        if (stack := stacker.learn(members, outcome)) is not None:
            stacks[group] = stack
            evidence += len(members) * stack.explained
    relevance = _relevance(evidence)
    if stacks:
        scaled, features = _scaled(problem, stacker, stacks, relevance, options)
        del stacker  # or its copies of the covariates would add to the peak of memory
        fit = _solve(replace(scaled, totals=totals), features, options, rough=rough)
    else:
        options = unguided(options)
        scaled = replace(ScaledProblem.of(problem, options), totals=totals)
        fit = fit_kernel(scaled, options, rough=rough)
        features = np.empty((0, len(fit.scaled.kernel)))
    return GuidedFit(
        **vars(fit),
        problem=problem,
        stacks=stacks,
        relevance=relevance,
        evidence=evidence,
        features=features,
    )


def _relevance(evidence: Array) -> Array:
    """Return shares that follow √evidence, drawn to equality where there is little."""
    count, roots = len(evidence), np.sqrt(evidence)
    reliability = evidence.sum() / (evidence.sum() + _HALFWAY_CHI_SQUARE * count)
    return reliability * roots / (roots.sum() or 1.0) + (1 - reliability) / count


def _scaled(
    problem: Problem,
    stacker: Stacker,
    stacks: dict[int, Stack],
    relevance: Array,
    options: Options,
) -> tuple[ScaledProblem, Array]:
    """Return the problem on the Gaussian kernel, and the other features by cell."""
    assert problem.outcome is not None
    inputs = stacker.inputs
    order = np.argsort(inputs.place)
    rows = replace(stacker.rows, cell=inputs.place[stacker.rows.cell])
    counts = np.bincount(rows.cell, rows.counts)
    stretch = np.sqrt(inputs.by_variable(relevance))
    kernel = Gaussian.of(inputs.scores.T[order] * stretch, counts, 1, options)
    features = _lines(inputs, relevance)[:, order]
    for group, stack in stacks.items():
        is_training = (rows.group == group) & (rows.base_weights > 0)
        residuals = np.where(is_training, problem.outcome - stack.score, np.nan)
        for part in _parts(stack, residuals, rows.counts):
            by_cell = np.bincount(rows.cell, rows.counts * part) / counts
            features = np.vstack([features, by_cell])
    exact = problem.exact[stacker.cells[order]]
    return ScaledProblem(kernel, exact, rows, problem.estimand), features


def _parts(stack: Stack, residuals: Array, counts: Array) -> list[Array]:
    """Return the score within a fence, and what lies beyond it on either side.

    Each is in units of its own rows' residuals, which are NaN outside the group. A row
    with an outlying score is the cheapest way to move the score's mean, so without this
    the weights would lean hardest on the rows that are predicted worst.
    """
    score = stack.score
    low, high = inner_range(score, counts, min(_TAIL_SHARE * counts.sum(), _TAIL_ROWS))
    reach = max(high - low, stack.noise)
    within = np.clip(score, low - reach, high + reach)
    parts = [(within - within.mean()) / stack.noise]
    for is_beyond in (score > within, score < within):
        if len(tail_residuals := residuals[is_beyond & ~np.isnan(residuals)]):
            noise = max(np.sqrt(np.mean(tail_residuals**2)), stack.noise)
            parts.append((score - within) * is_beyond / noise)
    return parts


def _lines(inputs: Inputs, relevance: Array) -> Array:
    """Return the features of the linear kernel.

    An effect too weak to be learned can still confound, so half is spread evenly.
    """
    sizes = np.sqrt(inputs.by_variable(relevance + 1 / len(relevance)) / 2)
    return np.array([inputs.tame(j) * size for j, size in enumerate(sizes)])


def _solve(
    scaled: ScaledProblem, features: Array, options: Options, *, rough: bool
) -> KernelFit:
    """Return the ridge weights on the Gaussian kernel and `features` together."""
    kernel, counts = scaled.kernel, scaled.counts()
    options = options.replace(ridge=options.ridge or 1.0)
    if options.approx != "auto":
        gram = factorized(kernel, counts, options, rough=rough)
        return fit_penalized(scaled, gram, options, features)
    rank = _RANK if len(kernel) < _MANY_CELLS else _RANK_OF_MANY
    gram = LowRankGram(
        kernel, counts, center=True, seed=options.seed, tolerance=0.01, max_rank=rank
    )
    # The rank is part of the method, so there is no exact answer to fall short of.
    return replace(fit_penalized(scaled, gram, options, features), distortion=0.0)
