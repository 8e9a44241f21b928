"""Guided balancing: let the outcome say what to balance.

One model of the outcome in all the groups gives each a score, and a relevance for each
covariate. The weights solve the ridge problem on a kernel that is the sum of

    a Gaussian kernel on the normal scores, each times √relevance,
    a linear kernel that counts every covariate, and the relevant ones more, and
    the scores, in units of their residuals, which balances them almost exactly.

The penalty is that of the first two, which only mop up what the scores miss.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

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
from kbalstats.weighting.propensity import from_log_odds

# By experiment: closer balance beyond the scores adds more variance than it saves bias.
# A survey has one group to learn from and many answers to serve, so its penalty is 1.
_RIDGE = 10.0
# For the same reason a low rank is enough.
_RANK, _RANK_OF_MANY, _MANY_CELLS = 256, 128, 100_000
# Relevance is halfway to equality where the chi-square by covariate is this.
_HALFWAY_CHI_SQUARE = 4.0
# The fence of a score lies a whole range beyond all but this share, or so many rows.
_TAIL_SHARE, _TAIL_ROWS = 0.01, 25


class Guide(NamedTuple):
    """An outcome by row, and its model under each group."""

    name: str
    outcome: Array
    stacks: dict[int, Stack]


@dataclass(frozen=True, kw_only=True)
class GuidedFit(KernelFit):
    """Weights, with what was learned to find them.

    Attributes
    ----------
    problem
        The rows that were learned from, in the order of `weights`.
    guides
        Each outcome that there was enough to learn from.
    propensities
        By group and row, if every group has outcomes.
    relevance, evidence
        By covariate, the numeric ones first: shares that sum to 1, and roughly the
        chi-square of its part in the outcome models.
    features
        By cell of `scaled`, what was balanced besides the Gaussian kernel.
    """

    problem: Problem
    guides: tuple[Guide, ...]
    propensities: Array | None
    relevance: Array
    evidence: Array
    features: Array


def unguided(options: Options) -> Options:
    """Return the options that come nearest to guided balancing without an outcome."""
    ridge, cov_type = options.ridge or "auto", options.standard_error
    return options.replace(
        method="paper", guide=None, scale="rank", ridge=ridge, cov_type=cov_type
    )


def fit_guided(
    problem: Problem, options: Options, totals: Array, rough: bool
) -> GuidedFit:
    """Return the weights; where nothing can be learned, those of `unguided`."""
    if not problem.outcomes:
        raise NoOutcomeError(
            "method='guided' learns from the outcome, and there is none. Put it on the "
            "left of the formula or in guide=, or for weights that never see an "
            "outcome use scale='rank', ridge='auto'."
        )
    stacker, guides, propensities = _learn(problem, options)
    evidence = np.zeros(stacker.inputs.covariates)
    for guide in guides:
        size = np.count_nonzero(problem.rows.base_weights * ~np.isnan(guide.outcome))
        evidence += size * next(iter(guide.stacks.values())).explained
    relevance = _relevance(evidence)
    if guides:
        ridge = options.ridge or (1.0 if propensities is None else _RIDGE)
        scaled, lines, scores = _scaled(problem, stacker, guides, relevance, options)
        del stacker  # or its copies of the covariates would add to the peak of memory
        # A larger penalty leaves the scores as closely balanced as a penalty of 1 does.
        boost = np.sqrt(max(ridge, 1.0)) if isinstance(ridge, float) else 1.0
        features = np.vstack([lines, boost * scores])
        del lines
        options = options.replace(ridge=ridge)
        fit = fit_with_features(
            replace(scaled, totals=totals), features, options, rough=rough
        )
    else:
        options = unguided(options)
        scaled = replace(ScaledProblem.of(problem, options), totals=totals)
        fit = fit_kernel(scaled, options, rough=rough)
        features = np.empty((0, len(fit.scaled.kernel)))
    return GuidedFit(
        **vars(fit),
        problem=problem,
        guides=guides,
        propensities=propensities,
        relevance=relevance,
        evidence=evidence,
        features=features,
    )


def _learn(
    problem: Problem, options: Options
) -> tuple[Stacker, tuple[Guide, ...], Array | None]:
    """Return the learner, its model of each outcome, and the propensities."""
    load_lightgbm()
    rows, observed, first = (
        problem.rows,
        problem.estimand.observed,
        problem.outcomes[0][1],
    )
    stacker = Stacker(problem.covariates, rows, first, problem.holdout, options.seed)
    log_odds, guides = stacker.log_odds() if observed[1:] else None, []
    for name, outcome in problem.outcomes:
        members = np.flatnonzero((rows.base_weights > 0) & ~np.isnan(outcome))
        if log_odds is not None:
            stacks = stacker.learn_together(members, outcome, log_odds)[: len(observed)]
        else:
            stacks = [stack] if (stack := stacker.learn(members, outcome)) else []
        if stacks:
            guides.append(
                Guide(name, outcome, dict(zip(observed, stacks, strict=True)))
            )
    return (
        stacker,
        tuple(guides),
        None if log_odds is None else from_log_odds(log_odds.by_row),
    )


def _relevance(evidence: Array) -> Array:
    """Return shares that follow √evidence, drawn to equality where there is little."""
    count, roots = len(evidence), np.sqrt(evidence)
    reliability = evidence.sum() / (evidence.sum() + _HALFWAY_CHI_SQUARE * count)
    return reliability * roots / (roots.sum() or 1.0) + (1 - reliability) / count


def _scaled(
    problem: Problem,
    stacker: Stacker,
    guides: tuple[Guide, ...],
    relevance: Array,
    options: Options,
) -> tuple[ScaledProblem, Array, Array]:
    """Return the problem on the Gaussian kernel, and by cell the lines and scores."""
    inputs = stacker.inputs
    order = np.argsort(inputs.place)
    rows = replace(stacker.rows, cell=inputs.place[stacker.rows.cell])
    counts = np.bincount(rows.cell, rows.counts)
    stretch = np.sqrt(inputs.by_variable(relevance))
    kernel = Gaussian.of(inputs.scores.T[order] * stretch, counts, 1, options)
    scores = []
    for (_, outcome, stacks), group in itertools.product(
        guides, problem.estimand.reweighted
    ):
        is_training = (rows.group == group) & (rows.base_weights > 0)
        residuals = np.where(is_training, outcome - stacks[group].score, np.nan)
        for part in _parts(stacks[group], residuals, rows.counts):
            scores.append(np.bincount(rows.cell, rows.counts * part) / counts)
    scaled = ScaledProblem(
        kernel, problem.exact[stacker.cells[order]], rows, problem.estimand
    )
    return scaled, _lines(inputs, relevance)[:, order], np.array(scores)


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


def fit_with_features(
    scaled: ScaledProblem, features: Array, options: Options, *, rough: bool
) -> KernelFit:
    """Return the ridge weights on the Gaussian kernel and `features` together."""
    kernel, counts = scaled.kernel, scaled.counts()
    if options.approx != "auto":
        gram = factorized(kernel, counts, options, rough=rough)
        return fit_penalized(scaled, gram, options, features)
    rank = _RANK if len(kernel) < _MANY_CELLS else _RANK_OF_MANY
    gram = LowRankGram(
        kernel, counts, center=True, seed=options.seed, tolerance=0.01, max_rank=rank
    )
    # The rank is part of the method, so there is no exact answer to fall short of.
    return replace(fit_penalized(scaled, gram, options, features), distortion=0.0)
