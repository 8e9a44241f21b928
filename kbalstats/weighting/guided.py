"""Guided balancing, which uses a model of the outcome to choose what to balance.

One outcome model is fitted to all the groups. The model predicts the outcome that each
row would have under each treatment. The model also measures the relevance of each
covariate, which is the covariate's importance for the prediction. The weights minimise
a divergence plus a ridge penalty on the imbalance. The imbalance is measured with the
sum of three kernels:

1. A Gaussian kernel on the normal scores of the covariates' ranks. Each normal score
   is multiplied by the square root of the covariate's relevance.
2. A linear kernel on all the covariates, which gives more importance to the covariates
   that predict the outcome.
3. A linear kernel on the predicted outcomes, after the predictions are divided by the
   residual standard deviation.

The predicted outcomes are balanced almost exactly. Some imbalance is allowed in the
first two kernels, which are needed only to remove the confounding that the predictions
miss. The weights are fitted again if the effective sample size is too small (see
`steadying`). The weights are also fitted again if a predicted outcome is unbalanced
within subgroups (see `interactions`).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.scaling import has_two_values, inner_range
from kbalstats.exceptions import NoOutcomeError, OverlapError
from kbalstats.kernels.functions import Gaussian
from kbalstats.kernels.lowrank import LowRankGram
from kbalstats.kernels.routes import factorized
from kbalstats.learning.inputs import Inputs
from kbalstats.learning.stack import Guide, Learned, Stack, Stacker
from kbalstats.learning.trees import load_lightgbm
from kbalstats.options import Options
from kbalstats.runtime.memory import require_memory
from kbalstats.weighting.interactions import unbalanced_products
from kbalstats.weighting.kernel_fit import KernelFit, fit_kernel, fit_penalized
from kbalstats.weighting.problem import Problem, ScaledProblem
from kbalstats.weighting.propensity import from_log_odds
from kbalstats.weighting.steadying import steadied

# The default ridge penalty when groups are compared. It was chosen by experiment:
# closer balance on the covariates added more variance than it removed bias. A survey
# uses a penalty of 1, because it has only one group to learn from and its weights are
# used for many outcomes.
_RIDGE = 20.0
# The largest rank of the approximation to the Gaussian kernel. A low rank is enough,
# because the covariates are balanced only approximately. The value is a judgement.
_RANK = 256
# The largest rank for very large data. The value is a judgement that saves time.
_RANK_OF_MANY = 128
# The lower rank is used if there are at least this many distinct rows of covariates.
_MANY_CELLS = 100_000
# With more distinct rows than this, the imbalance is measured with the approximation
# instead of the full kernel matrix. The limit is a judgement that saves time.
_TRUE_PRODUCT_UP_TO = 3_000
# Balance within subgroups is abandoned if it multiplies the sum of the squared weights
# by more than this factor. The value is a judgement.
_MAX_VARIANCE_RATIO = 1.5
# If the mean chi-square per covariate has this value, the relevances are shrunk halfway
# toward equality. The value is a judgement.
_HALFWAY_CHI_SQUARE = 4.0
# The central range of a prediction excludes this fraction of the rows at each end. The
# value is a judgement.
_TAIL_SHARE = 0.01
# The central range excludes at most this many rows at each end, also by judgement.
_TAIL_ROWS = 25


@dataclass(frozen=True, kw_only=True)
class GuidedFit(KernelFit):
    """Balancing weights, and the outcome models that were used to choose the weights.

    Attributes
    ----------
    problem : Problem
        The data on which the outcome models were trained. The rows are in the same
        order as `weights`.
    guides : tuple of Guide
        The outcomes, each with its fitted models. An outcome is omitted if no model
        could be fitted for it.
    propensities : ndarray of shape (n_groups, n_rows), or None
        Each row's estimated probability of being in each group. The value is `None` if
        outcomes are recorded in only one group.
    relevance : ndarray of shape (n_covariates,)
        The importance of each covariate for predicting the outcome. The numeric
        covariates come first, and the values sum to 1.
    evidence : ndarray of shape (n_covariates,)
        An approximate chi-square statistic for each covariate's contribution to the
        outcome models.
    features : ndarray of shape (n_features, n_cells)
        The variables that were balanced in addition to the features of the Gaussian
        kernel, for each distinct combination of covariate values (cell). The scaled
        covariates of the linear kernel come first, one for each input variable of the
        Gaussian kernel. The predicted outcomes and any interactions follow.
    penalty_multiples : ndarray of shape (n_reweighted,), or float
        The factor by which each reweighted group's ridge penalty was multiplied.
    interacting : tuple of int
        The predicted outcome may also be balanced within subgroups. This attribute
        lists the covariates that define those subgroups. Each covariate is identified
        by its position in `relevance`.
    """

    problem: Problem
    guides: tuple[Guide, ...]
    propensities: Array | None
    relevance: Array
    evidence: Array
    features: Array
    penalty_multiples: Array | float = 1.0
    interacting: tuple[int, ...] = ()


class _Balanced(NamedTuple):
    """The weights from guided balancing, and the variables that they balance.

    Attributes
    ----------
    fit : KernelFit
        The weights.
    features : ndarray of shape (n_features, n_cells)
        The variables that were balanced in addition to the features of the Gaussian
        kernel, for each distinct combination of covariate values (cell).
    penalty_multiples : ndarray of shape (n_reweighted,), or float
        The factor by which each reweighted group's ridge penalty was multiplied.
    splits : tuple of int
        The positions in `features` of the binary variables whose product with a
        predicted outcome was balanced.
    """

    fit: KernelFit
    features: Array
    penalty_multiples: Array | float = 1.0
    splits: tuple[int, ...] = ()


def unguided(options: Options) -> Options:
    """Return options for a method that resembles guided balancing but uses no outcome.

    Guided balancing uses models of the outcome to choose what the weights balance. The
    alternative method is kernel balancing with a ridge penalty, applied to the normal
    scores of the covariates' ranks.
    """
    return options.replace(
        method="paper",
        guide=None,
        scale="rank",
        ridge=options.ridge or "auto",
        cov_type=options.standard_error,
    )


def _require_room(problem: Problem) -> None:
    """Raise `SizeError` if a guided fit certainly does not fit in the free memory.

    The estimate is a lower bound. Fits with 1 and 10 covariates were measured to need
    930 and 2,300 bytes for each distinct row.
    """
    n_cells, n_numeric = problem.covariates.numeric.shape
    require_memory(
        n_cells * (700.0 + 40.0 * n_numeric),
        f"Guided balancing of {n_cells:,} distinct rows",
        "Use fewer rows or covariates.",
    )


def fit_guided(
    problem: Problem, options: Options, totals: Array, rough: bool
) -> GuidedFit:
    """Fit models of the outcomes, and then fit weights that balance the predictions.

    If no outcome model can be fitted, the weights come from ridge-penalised kernel
    balancing, which needs no outcome. `totals`, of shape (n_groups,), contains the sum
    that each group's weights will have in `problem`, when they are scaled to a mean of
    1 in the whole data set. `rough=True` allows numerical shortcuts for bootstrap
    replicates.

    In the code, a stack is an ensemble of outcome models, and a guide is an outcome
    together with its stacks.
    """
    if not problem.outcomes:
        raise NoOutcomeError(
            "method='guided' needs an outcome, but no outcome was given. Put the "
            "outcome on the left side of the formula. If you call kbal(), you can "
            "instead pass the name of the outcome in guide=. To fit weights without an "
            "outcome, replace method='guided' with scale='rank', ridge='auto'."
        )
    _require_room(problem)
    stacker, models, propensities = _learn_models(problem, options)
    guides = _guides(problem, models, lambda _, learned: learned.stack)
    evidence = _evidence(problem, guides, stacker.inputs.covariates)
    relevance = _relevance(evidence)
    if not guides:
        options = unguided(options)
        scaled = replace(ScaledProblem.of(problem, options), totals=totals)
        fit = fit_kernel(scaled, options, rough=rough)
        balanced = _Balanced(fit=fit, features=np.empty((0, len(scaled.kernel))))
    else:
        # A penalty that the user gave as a number is never changed.
        may_raise_penalty = options.ridge in (None, "auto")
        default_ridge = 1.0 if propensities is None else _RIDGE
        options = options.replace(ridge=options.ridge or default_ridge)
        scaled, linear_features = _build_kernels(problem, stacker, relevance, options)
        balanced = _balance(
            replace(scaled, totals=totals),
            linear_features,
            guides,
            options,
            rough=rough,
            may_raise_penalty=may_raise_penalty,
        )
    target = problem.estimand.target_of(problem.rows)
    interacting = {
        int(stacker.inputs.covariate_of_variable[j]) for j in balanced.splits
    }

    def stack_with_influences(group: int, learned: Learned) -> Stack:
        """Return a group's outcome model, with the terms that standard errors need.

        `learned` is the fitted ensemble of outcome models (the stack) for `group`. Each
        row helps to train the ensemble, and the ensemble's predictions affect the
        weights. Each row therefore has an indirect influence on the weighted mean. If
        the group is reweighted, the result also contains this indirect influence.
        """
        if group not in problem.estimand.reweighted:
            return learned.stack
        weights = balanced.fit.weights * (problem.rows.group == group)
        return learned.under_weights(target - weights)

    return GuidedFit(
        **vars(balanced.fit),
        problem=problem,
        guides=_guides(problem, models, stack_with_influences),
        propensities=propensities,
        relevance=relevance,
        evidence=evidence,
        features=balanced.features,
        penalty_multiples=balanced.penalty_multiples,
        interacting=tuple(sorted(interacting)),
    )


def _learn_models(
    problem: Problem, options: Options
) -> tuple[Stacker, list[list[Learned]], Array | None]:
    """Fit the outcome models, and a propensity model if groups are compared.

    Returns
    -------
    stacker : Stacker
        The object that trained the models. This object also stores the preprocessed
        covariates.
    models : list of list of Learned
        The fitted models, with one inner list for each outcome. An inner list contains
        one model for each group in which outcomes are recorded. The inner list is empty
        if no model could be fitted for the outcome.
    propensities : ndarray of shape (n_groups, n_rows), or None
        The propensity scores, or `None` if only one group has outcomes.
    """
    load_lightgbm()
    rows = problem.rows
    n_groups = len(problem.estimand.observed)
    _, first_outcome = problem.outcomes[0]
    stacker = Stacker(
        problem.covariates, rows, first_outcome, problem.cluster_codes, options.seed
    )
    log_odds = stacker.log_odds() if n_groups > 1 else None
    models = []
    for _, outcome in problem.outcomes:
        training = np.flatnonzero((rows.base_weights > 0) & ~np.isnan(outcome))
        if log_odds is not None:
            models.append(
                stacker.learn_together(training, outcome, log_odds)[:n_groups]
            )
        else:
            learned = stacker.learn(training, outcome)
            models.append([learned] if learned else [])
    propensities = None if log_odds is None else from_log_odds(log_odds.by_row)
    return stacker, models, propensities


def _guides(
    problem: Problem,
    models: list[list[Learned]],
    stack_of: Callable[[int, Learned], Stack],
) -> tuple[Guide, ...]:
    """Pair each outcome with its fitted models, for use in guided balancing.

    The result contains one `Guide` for each outcome that could be modelled. A `Guide`
    stores the name, the values and the models of an outcome. `models` contains one list
    for each outcome, with one model for each group in which outcomes are recorded. The
    function `stack_of(group, model)` returns the ensemble of models that is stored for
    `group`.
    """
    guides = []
    for (name, outcome), by_group in zip(problem.outcomes, models, strict=True):
        if by_group:
            pairs = zip(problem.estimand.observed, by_group, strict=True)
            stacks = {group: stack_of(group, learned) for group, learned in pairs}
            guides.append(Guide(name, outcome, stacks))
    return tuple(guides)


def _balance(
    scaled: ScaledProblem,
    linear_features: Array,
    guides: tuple[Guide, ...],
    options: Options,
    *,
    rough: bool,
    may_raise_penalty: bool,
) -> _Balanced:
    """Fit weights that balance kernel features, covariates and predicted outcomes.

    `linear_features` contains the scaled covariates, with one column for each distinct
    combination of covariate values. `guides` contains the outcomes and their fitted
    models. `rough=True` allows numerical shortcuts for bootstrap replicates.

    If `may_raise_penalty` is true, the ridge penalty may be raised for a group whose
    effective sample size is too small. Finally, a test finds unbalanced interactions
    between the predicted outcomes and binary variables. These interactions are balanced
    too, unless the sum of the squared weights would then increase by more than 50%.
    """
    # The predicted outcomes ("scores") are scaled up so that a larger ridge penalty
    # balances them as closely as a penalty of 1 does.
    boost = np.sqrt(max(options.ridge, 1.0)) if isinstance(options.ridge, float) else 1
    rows = scaled.rows
    central_scores = []  # Pairs of a group and its predictions without their outliers.
    score_features = []
    for _, outcome, stacks in guides:
        for group in scaled.estimand.reweighted:
            is_training = (rows.group == group) & (rows.base_weights > 0)
            residuals = np.where(is_training, outcome - stacks[group].score, np.nan)
            pieces = _split_score(stacks[group], residuals, rows.counts)
            central_scores.append((group, pieces[0]))
            score_features += pieces
    features = np.vstack([linear_features, boost * scaled.cell_means(score_features)])
    solve = _penalized_solver(scaled, options, rough=rough)
    fit = solve(options, features, 1.0)
    options = options.replace(ridge=fit.ridge)
    multiples: Array | float = 1.0
    if may_raise_penalty:
        fit, multiples = steadied(fit, guides, partial(solve, options, features))

    splits, products = _unbalanced_interactions(fit, linear_features, central_scores)
    if products:
        with_products = np.vstack([features, boost * scaled.cell_means(products)])
        with suppress(OverlapError):
            trial = solve(options, with_products, multiples)
            variance_ratio = np.sum(trial.weights**2) / np.sum(fit.weights**2)
            if variance_ratio <= _MAX_VARIANCE_RATIO:
                return _Balanced(
                    fit=trial,
                    features=with_products,
                    penalty_multiples=multiples,
                    splits=tuple(splits),
                )
    return _Balanced(fit=fit, features=features, penalty_multiples=multiples)


def _unbalanced_interactions(
    fit: KernelFit, variables: Array, scores: list[tuple[int, Array]]
) -> tuple[list[int], list[Array]]:
    """Find interactions with the predicted outcome that the weights leave unbalanced.

    Each interaction is the product of a predicted outcome and a binary variable. An
    unbalanced product would bias the estimates in the subgroups that the binary
    variable defines. `fit` contains the current weights. `variables` contains the
    scaled covariates, with one column for each distinct combination of covariate
    values. Each entry of `scores` contains a group code and the outcomes that are
    predicted for that group's treatment.

    For each selected product, the first result contains the position of the binary
    variable in `variables`. The second result lists the products, each of shape
    (n_rows,).
    """
    rows = fit.scaled.rows
    # The binary variables are yes-or-no covariates and the common levels of factors.
    is_above = {}
    for j, variable in enumerate(variables):
        if has_two_values(variable):
            is_above[j] = (variable > 0)[rows.cell]
    target = fit.scaled.estimand.target_of(rows)
    splits: list[int] = []
    products: list[Array] = []
    for group, score in scores:
        weights = fit.weights * (rows.group == group)
        unbalanced = unbalanced_products(is_above, score, weights, target)
        splits += unbalanced.keys()
        products += unbalanced.values()
    return splits, products


def _evidence(problem: Problem, guides: tuple[Guide, ...], n_covariates: int) -> Array:
    """Measure how strongly each covariate predicts the outcomes.

    The result is an approximate chi-square statistic for each covariate, summed over
    the outcomes in `guides`. The statistic is n times the variance that the covariate
    explains, divided by the residual variance. Here n is the number of training rows.
    Each entry of `guides` contains an outcome and its fitted models.
    """
    evidence = np.zeros(n_covariates)
    for guide in guides:
        n_rows = np.count_nonzero(problem.rows.base_weights * ~np.isnan(guide.outcome))
        first_stack = next(iter(guide.stacks.values()))
        evidence += n_rows * first_stack.explained
    return evidence


def _relevance(evidence: Array) -> Array:
    """Return each covariate's relative importance for predicting the outcome.

    Guided balancing scales the covariates in its kernels according to these
    importances. `evidence` contains a chi-square statistic for each covariate's
    contribution to the outcome models. The initial importances are proportional to the
    square roots of these statistics. The importances are then shrunk toward equal
    values. The shrinkage is stronger when the sum of the statistics is smaller. The
    importances sum to 1.
    """
    count = len(evidence)
    roots = np.sqrt(evidence)
    reliability = evidence.sum() / (evidence.sum() + _HALFWAY_CHI_SQUARE * count)
    return reliability * roots / (roots.sum() or 1.0) + (1 - reliability) / count


def _build_kernels(
    problem: Problem, stacker: Stacker, relevance: Array, options: Options
) -> tuple[ScaledProblem, Array]:
    """Build the Gaussian kernel and the linear kernel for guided balancing.

    Each covariate is scaled according to `relevance`, which is the covariate's
    importance for predicting the outcome. `stacker` is the object that trained the
    outcome models, and it supplies the preprocessed covariates. The Gaussian kernel is
    applied to their normal scores.

    The first result is the weighting problem with the Gaussian kernel. The second
    result contains the features of the linear kernel. This matrix has one row for each
    variable, and one column for each distinct combination of covariate values.
    """
    inputs = stacker.inputs
    order = np.argsort(inputs.place)
    rows = replace(stacker.rows, cell=inputs.place[stacker.rows.cell])
    counts = np.bincount(rows.cell, rows.counts)
    stretch = np.sqrt(inputs.by_variable(relevance))
    kernel = Gaussian.of(inputs.scores.T[order] * stretch, counts, 1, options)
    scaled = ScaledProblem(
        kernel, problem.exact[stacker.cells[order]], rows, problem.estimand
    )
    return scaled, _linear_features(inputs, relevance)[:, order]


def _split_score(stack: Stack, residuals: Array, counts: Array) -> list[Array]:
    """Split a model's predictions into a central part, an upper tail and a lower tail.

    The easiest way to change the weighted mean prediction is to reweight the rows that
    have extreme predictions. However, the predictions for these rows are also the least
    accurate. Each tail of the predictions is therefore divided by the residual standard
    deviation of the rows in that tail. A tail with inaccurate predictions then has
    smaller values, so its imbalance is penalised less.

    Parameters
    ----------
    stack : Stack
        The ensemble of outcome models for one group. `stack.score` contains the
        predictions, and `stack.noise` is the residual standard deviation.
    residuals : ndarray of shape (n_rows,)
        The residuals of the outcome model. The residuals are NaN for all rows other
        than the group's training rows.
    counts : ndarray of shape (n_rows,)
        The number of units that each row represents.

    Returns
    -------
    list of ndarray of shape (n_rows,)
        The first array contains the clipped and standardised predictions. The next
        arrays contain the amounts that clipping removed from the upper tail and from
        the lower tail. The array for a tail is omitted if the tail contains no training
        rows.
    """
    score = stack.score
    low, high = inner_range(score, counts, min(_TAIL_SHARE * counts.sum(), _TAIL_ROWS))
    margin = max(high - low, stack.noise)
    lower_limit = low - margin
    upper_limit = high + margin
    central = np.clip(score, lower_limit, upper_limit)
    pieces = [(central - central.mean()) / stack.noise]
    # The group cannot match a prediction that is more extreme than all of its own
    # predictions. Trying to do so would put too much weight on its most extreme row.
    is_training = ~np.isnan(residuals)
    lowest = score[is_training].min(initial=lower_limit)
    highest = score[is_training].max(initial=upper_limit)
    score = np.clip(score, lowest, highest)
    for is_in_tail in (score > central, score < central):
        tail_residuals = residuals[is_in_tail & is_training]
        if len(tail_residuals):
            noise = max(np.sqrt(np.mean(tail_residuals**2)), stack.noise)
            pieces.append((score - central) * is_in_tail / noise)
    return pieces


def _linear_features(inputs: Inputs, relevance: Array) -> Array:
    """Return the scaled covariates that form the linear kernel of guided balancing.

    The result has one row for each variable, and one column for each distinct
    combination of covariate values. `relevance` contains each covariate's importance
    for predicting the outcome. The scaling sets the variance of each covariate. Half of
    the total variance is divided among the covariates in proportion to `relevance`. The
    other half of the variance is divided equally. Every covariate gets some variance
    because a covariate can be a confounder even if its effect is too weak for the
    outcome model to detect.
    """
    scales = np.sqrt(inputs.by_variable(relevance + 1 / len(relevance)) / 2)
    return np.array([inputs.robust_values(j) * scale for j, scale in enumerate(scales)])


def fit_with_features(
    scaled: ScaledProblem, features: Array, options: Options, *, rough: bool
) -> KernelFit:
    """Fit weights that approximately balance kernel features and `features`.

    A ridge penalty is applied to the imbalance in all these features. `features` has
    one row for each additional feature, and one column for each distinct combination of
    covariate values. `rough=True` allows numerical shortcuts for bootstrap replicates.
    """
    solve = _penalized_solver(scaled, options, rough=rough)
    return solve(options, features, 1.0)


def _penalized_solver(
    scaled: ScaledProblem, options: Options, *, rough: bool
) -> Callable[[Options, Array, Array | float], KernelFit]:
    """Return a function that fits balancing weights with a ridge penalty.

    The returned function is `solve(options, features, multiples)`. It balances the
    variables in `features` in addition to the features of the kernel. It multiplies
    each group's ridge penalty by the group's entry in `multiples`. The kernel matrix is
    factorized only once, and every call reuses this low-rank factorization.
    `rough=True` allows numerical shortcuts for bootstrap replicates.
    """
    kernel = scaled.kernel
    counts = scaled.counts()
    if options.approx != "auto":
        gram = factorized(kernel, counts, options, rough=rough)
        return partial(fit_penalized, scaled, gram)
    gram = LowRankGram(
        kernel,
        counts,
        center=True,
        seed=options.seed,
        tolerance=0.01,
        max_rank=_RANK if len(kernel) < _MANY_CELLS else _RANK_OF_MANY,
        true_up_to=_TRUE_PRODUCT_UP_TO,
    )

    def solve(options: Options, features: Array, multiples: Array | float) -> KernelFit:
        """Fit weights that approximately balance kernel features and `features`.

        A ridge penalty is applied to the imbalance in all these features. Each group's
        ridge penalty is multiplied by the group's entry in `multiples`.
        """
        fit = fit_penalized(scaled, gram, options, features, multiples)
        # The low rank is part of the definition of the method, so it is not reported as
        # an approximation error.
        return replace(fit, distortion=0.0)

    return solve
