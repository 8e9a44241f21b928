"""Estimate the arms' means in every block, pool the means, and compare the arms.

A pooled mean is the average of the blocks' means, weighted by each block's share of the
target population, or of the subgroup within that population. Differences and ratios are
formed only after the pooling. In array shapes, `n_columns` is the number of outcomes
times the number of subgroups.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.rows import Subgroups
from kbalstats.effect.blocks.fits import FittedBlock
from kbalstats.effect.blocks.pooling import (
    BlockErrors,
    describe_pooled_errors,
    merged_order,
    pooled_errors,
)
from kbalstats.effect.blocks.tasks import LARGER_BLOCKS, tally_notes
from kbalstats.exceptions import DataError, InferenceWarning, OptionError, listing, warn
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.description import (
    IGNORES_CLUSTERS,
    describe_adjustment,
    describe_clusters,
    describe_subgroups,
)
from kbalstats.inference.estimator import Block, Estimator
from kbalstats.inference.few_events import LINKS, Risks
from kbalstats.inference.influences import LEVERAGE_POWERS, estimate_with_influences
from kbalstats.inference.requests import (
    AND_BY,
    ErrorRequest,
    Inference,
    few_events_message,
    study_for_cov_type,
)
from kbalstats.inference.rules import Wald
from kbalstats.inference.sampling import FEW_CLUSTERS, totals
from kbalstats.inference.statistics import Mean
from kbalstats.inference.study import Study
from kbalstats.naming.account import Account
from kbalstats.naming.prose import Text, quoted, say
from kbalstats.options import COV_TYPES, LINEARIZED_COV_TYPES
from kbalstats.weighting.estimand import Estimand


class UnboundedMean(Mean):
    """A mean that is never treated as a risk.

    An adjusted risk is clipped to lie between 0 and 1, and few events widen its
    interval. Both steps must wait until the blocks have been pooled.
    """

    @property
    def scale(self) -> str:
        """The scale of the confidence interval."""
        return "identity"


class ModelWords(NamedTuple):
    """The name and the description of an outcome model, without the model's data."""

    label: str
    words: Text

    def describe(self) -> Text:
        """Describe the model for the Methods section of a paper."""
        return self.words


@dataclass(frozen=True, kw_only=True)
class BlockMeans:
    """The mean of each outcome in each subgroup and arm of one block.

    Attributes
    ----------
    inference : Inference
        How the means were computed. Its estimator has the names of the outcomes and the
        subgroups, but not their rows.
    levels : ndarray of shape (n_columns, n_arms)
        The means, with 0 for a mean that cannot be estimated.
    is_known : ndarray of bool, of shape (n_columns, n_arms)
        Whether the block has enough rows for the mean and for its standard error.
    target_mass : ndarray of shape (n_columns,)
        How much of the target population, or of its subgroup, the block contains.
    n_rows, squares : ndarray of shape (n_columns, n_arms)
        The number of rows behind each mean, and the sum of their squared weights. The
        weights of each mean sum to 1.
    centring_loss : ndarray of shape (n_columns, n_arms)
        The fraction of each mean's variance that the block's estimate misses, because
        the residuals are deviations from the block's own mean.
    errors : BlockErrors
        The errors of the means, in the order of the flattened `levels`.
    estimation, notes : list of Text
        Sentences on the subgroups for a paper, and notes for the summary.
    """

    inference: Inference
    levels: Array
    is_known: Array
    target_mass: Array
    n_rows: Array
    squares: Array
    centring_loss: Array
    errors: BlockErrors
    estimation: list[Text]
    notes: list[Text]

    @property
    def estimator(self) -> Estimator:
        """The outcomes, the subgroups and the outcome model of these means."""
        assert self.inference.estimator is not None
        return self.inference.estimator


def block_means(
    outcome: str | None, by: Any, adjust: Any, errors: ErrorRequest, block: FittedBlock
) -> BlockMeans:
    """Estimate the means in one block. The options are those of `estimate`."""
    analysis = block.analysis
    means = analysis.means(outcome)
    if adjust is None and errors.holds_weights:
        adjust = False
    unbounded = [UnboundedMean(mean.name, mean.outcome) for mean in means]
    estimator = analysis.estimator(unbounded, "each", by=by, adjust=adjust)
    is_adjusted = estimator.model is not None
    declared, cov_type, _ = errors.read(block.study, COV_TYPES, is_adjusted=is_adjusted)
    study = study_for_cov_type(declared, cov_type)
    n_clusters = study.checked_clusters()
    coefficients, labels, levels = estimate_with_influences(
        study.weighting, study.sampling, estimator, cov_type
    )
    shape = (len(levels), len(study.estimand.observed))

    n_rows = np.zeros(shape)
    squares = np.zeros(shape)
    centring_loss = np.zeros(shape)
    for part in estimator.evaluate(
        study.weighting, np.arange(len(study.design.used))
    ).blocks:
        n_rows[part.columns, part.group] = len(part.rows)
        squares[part.columns, part.group] = part.weights @ part.weights
        centring_loss[part.columns, part.group] = _centring_loss(study, cov_type, part)
    target_mass = block.target_mass.sum(keepdims=True)
    subgroups = estimator.subgroups
    if subgroups is not None:
        target_mass = np.bincount(
            subgroups.codes + 1, block.target_mass, len(subgroups.levels) + 1
        )[1:]

    inference = Inference.of(study, coefficients, cov_type, estimator, labels)
    general_notes = set(map(str, analysis.notes()))
    notes = [
        note for note in analysis.notes(inference) if str(note) not in general_notes
    ]
    analysis.warn_of_unguided_outcomes(estimator)
    return BlockMeans(
        inference=replace(
            inference,
            coefficients=replace(coefficients, influences=None),
            measure=_without_rows(estimator),
            units=None,
            n_clusters=n_clusters,
            ignores_clusters=study is not declared,
            error_warnings=study.warn_of_fixed_target(cov_type),
        ),
        levels=np.nan_to_num(levels[:, : shape[1]]),
        is_known=np.isfinite(coefficients.errors).reshape(shape),
        target_mass=np.tile(target_mass, len(means)),
        n_rows=n_rows,
        squares=squares,
        centring_loss=centring_loss,
        errors=BlockErrors.of(study, coefficients, cov_type, is_adjusted=is_adjusted),
        estimation=describe_subgroups(study, estimator),
        notes=[*analysis.notes_on_balanced_outcomes(estimator), *notes],
    )


def _centring_loss(study: Study, cov_type: str, part: Block) -> float:
    """Return the fraction of a mean's variance that is lost by centring its residuals.

    The fraction is the sum of the squared weights of the rows or clusters in `part`. It
    is zero wherever the block's standard error already has a correction of this size.
    """
    clusters = study.sampling.cluster_codes
    weights = (
        part.weights if clusters is None else totals(clusters[part.rows], part.weights)
    )
    is_small_target = (
        part.group not in study.estimand.reweighted and len(weights) < FEW_CLUSTERS
    )
    is_corrected = cov_type in LEVERAGE_POWERS and clusters is None
    if cov_type in LINEARIZED_COV_TYPES:
        is_corrected = bool(study.weighting.guides) or is_small_target
    if is_corrected:
        return 0.0
    # A clustered variance is already multiplied by G / (G - 1), for G clusters.
    restored = 0.0 if clusters is None else 1 / len(np.unique(clusters))
    return max(float(weights @ weights) - restored, 0.0)


def _about_pooled_means(
    block: BlockMeans, loading: Array, pooled: Array
) -> BlockErrors:
    """Return a block's errors with its residuals centred on the pooled means.

    In an ordinary fit, a t distribution allows for a group with few rows. That
    allowance vanishes when many blocks are pooled, so the lost variance must be
    restored. `loading` is the block's matrix from `_loadings`, and `pooled` has the
    pooled means.
    """
    deviations = block.levels - (loading > 0).T @ np.nan_to_num(pooled)
    added = np.diag((block.centring_loss * deviations**2).ravel())
    return replace(block.errors, covariance=block.errors.covariance + added)


def _without_rows(estimator: Estimator) -> Estimator:
    """Return an estimator that has the same names and scales, but no rows.

    Each outcome keeps only its smallest value, its largest value, and a value other
    than 0 and 1 if it has one. These values decide whether the mean is a risk.
    """
    means = []
    for statistic in estimator.statistics:
        values = statistic.outcome[~np.isnan(statistic.outcome)]
        extremes = [values.min(), values.max()] if len(values) else []
        other_values = values[(values != 0) & (values != 1)]
        assert isinstance(statistic, Mean)
        means.append(Mean(statistic.name, np.append(extremes, other_values[:1])))
    subgroups = estimator.subgroups
    if subgroups is not None:
        subgroups = replace(subgroups, codes=np.arange(len(subgroups.levels)))
    model: Any = estimator.model
    if model is not None:
        model = ModelWords(label=model.label, words=model.describe())
    return Estimator(tuple(means), estimator.contrast, subgroups, model)


class PooledMeans(NamedTuple):
    """The pooled estimates, with notes for the summary and sentences for a paper."""

    inference: Inference
    notes: list[Text]
    account: Account


def pooled_means(
    blocks: Sequence[BlockMeans], contrast: str, estimand: Estimand
) -> PooledMeans:
    """Pool the blocks' means, and compare the arms by `contrast`, such as "ratio"."""
    estimator = _common_estimator(blocks, contrast)
    loadings = _loadings(blocks, estimator)
    pairs = list(zip(blocks, loadings, strict=True))
    is_absent = ~np.any([matrix.any(axis=1) for matrix in loadings], axis=0)

    # These arrays have the shape (n_columns, n_arms).
    levels = np.sum([matrix @ block.levels for block, matrix in pairs], axis=0)
    levels[is_absent] = np.nan
    n_rows = np.sum([(matrix > 0) @ block.n_rows for block, matrix in pairs], axis=0)
    squares = np.sum([matrix**2 @ block.squares for block, matrix in pairs], axis=0)
    effective = 1 / np.where(np.isnan(levels), np.nan, squares)
    errors = [_about_pooled_means(block, matrix, levels) for block, matrix in pairs]
    levels[estimator.are_risks] = np.clip(levels[estimator.are_risks], 0, 1)
    is_risk = np.where(estimator.are_risks, 1.0, np.nan)[:, None]
    risks = Risks.from_sizes(levels, n_rows * is_risk, effective * is_risk)

    first = blocks[0].inference
    error_warnings = first.error_warnings
    tests_risks = first.cov_type in LINEARIZED_COV_TYPES
    if risks.is_few.any() and not tests_risks:
        error_warnings += (few_events_message(),)
        warn(few_events_message(), InferenceWarning)
    if not tests_risks:
        risks = replace(risks, values=levels, is_few=np.zeros(levels.shape, dtype=bool))
    if is_absent.any():
        absent = quoted(itertools.compress(estimator.columns(), is_absent))
        template = (
            "There is no estimate for {names}, because the target population has no "
            "{row} in the subgroup."
        )
        warn(say(template, names=absent), InferenceWarning)

    arm_loadings = [np.kron(matrix, np.eye(levels.shape[1])) for matrix in loadings]
    inferences = [block.inference for block in blocks]
    labels = [
        label for each in inferences for label in (each.adjustment or "").split(AND_BY)
    ]
    inference = replace(
        first,
        coefficients=_contrasts(
            estimator, estimand, risks, effective, errors, arm_loadings
        ),
        measure=estimator,
        levels=risks.values,
        nobs=sum(each.nobs or 0 for each in inferences),
        n_clusters=summed([each.n_clusters for each in inferences]),
        n_unused=summed([each.n_unused for each in inferences]),
        adjustment=AND_BY.join(dict.fromkeys(labels)) or None,
        error_warnings=error_warnings,
    )
    notes = tally_notes([block.notes for block in blocks])
    return PooledMeans(inference, notes, _describe(blocks, inference, risks, estimand))


def summed(counts: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    """Add up tuples of counts, one tuple for each block."""
    return tuple(sum(column) for column in zip(*counts, strict=True))


def _common_estimator(blocks: Sequence[BlockMeans], contrast: str) -> Estimator:
    """Return an estimator that has the outcomes and the subgroups of all the blocks."""
    estimators = [block.estimator for block in blocks]
    first = estimators[0]
    name_sets = [set(each.values()) for each in estimators]
    partial_names = set.union(*name_sets) - set.intersection(*name_sets)
    if partial_names:
        raise DataError(
            f"The outcome {listing(sorted(map(str, partial_names)))} exists in only "
            "some of the blocks. To estimate the probability of a rare level of an "
            "outcome, write a comparison such as I(y == 'level')."
        )
    if len({each.model is None for each in estimators}) > 1:
        raise OptionError(
            "The estimates in subgroups are corrected by an outcome model, but some "
            "blocks have too little data for that model. Increase block_size=, or pass "
            "adjust=False."
        )
    means = []
    for name in first.values():
        by_block = [each.statistics[each.values().index(name)] for each in estimators]
        values = np.concatenate([mean.outcome for mean in by_block])
        means.append(replace(by_block[0], outcome=values))  # type: ignore[type-var]
    subgroups = None
    if first.subgroups is not None:
        levels = merged_order(
            [each.subgroups.levels for each in estimators if each.subgroups]
        )
        subgroups = Subgroups(
            first.subgroups.variables, np.arange(len(levels)), tuple(levels)
        )
    return Estimator(tuple(means), contrast, subgroups, first.model)


def _loadings(blocks: Sequence[BlockMeans], estimator: Estimator) -> list[Array]:
    """Return, for each block, the matrix that gives its share in each pooled mean.

    A matrix has one row for each pooled column, and one column for each of the block's
    own columns. An error is raised if a block has a share but no estimate.
    """
    row_of_name = {name: row for row, name in enumerate(estimator.columns())}
    masses = []
    for number, block in enumerate(blocks, start=1):
        names = block.estimator.columns()
        is_lacking = (block.target_mass > 0) & ~block.is_known.all(axis=1)
        if is_lacking.any():
            lacking = listing(map(str, itertools.compress(names, is_lacking)))
            raise DataError(
                f"In block {number} of {len(blocks)}: {lacking} cannot be estimated, "
                "because an arm has fewer than two rows or clusters with a positive "
                f"weight and an observed value. {LARGER_BLOCKS}"
            )
        mass = np.zeros((len(row_of_name), len(names)))
        mass[[row_of_name[name] for name in names], range(len(names))] = (
            block.target_mass
        )
        masses.append(mass)
    total = sum(mass.sum(axis=1, keepdims=True) for mass in masses)
    return [mass / np.where(total > 0, total, 1) for mass in masses]


def _contrasts(
    estimator: Estimator,
    estimand: Estimand,
    risks: Risks,
    effective: Array,
    errors: Sequence[BlockErrors],
    loadings: Sequence[Array],
) -> Coefficients:
    """Compare the arms' pooled means, and compute the covariance by the delta method.

    `risks.values` contains the pooled means and `effective` their effective sample
    sizes, both of shape (n_columns, n_arms). Each matrix in `loadings` maps the means
    of one block to the pooled means, after both have been flattened.
    """
    values, derivatives = estimator.contrasted(risks.values, estimand, risks.is_few)
    identity = np.eye(len(values))
    jacobian = np.einsum("kca,kl->kcla", np.nan_to_num(derivatives), identity).reshape(
        values.size, -1
    )
    covariance, df = pooled_errors(errors, [jacobian @ matrix for matrix in loadings])
    has_no_error = np.isnan(values)
    rule = Wald(df)
    if risks.is_few.any():
        boundary = risks.boundary_errors().reshape(-1, risks.values.size)
        covariance += jacobian @ boundary.T @ boundary @ jacobian.T
        variances = pooled_errors(errors, loadings).covariance.diagonal() + np.sum(
            boundary**2, axis=0
        )
        variances = variances.reshape(risks.values.shape)
        rule = risks.rule(estimator.contrast, estimand, variances, has_no_error, df)
        if estimator.contrast in LINKS:
            has_no_error |= (values == 0) | np.isinf(values)
    covariance[has_no_error.ravel()] = np.nan
    covariance[:, has_no_error.ravel()] = np.nan
    return Coefficients(
        names=tuple(estimator.names(estimand)),
        values=values.ravel(),
        covariance=covariance,
        rule=rule,
        scales=estimator.scales(estimand),
        sizes=np.where(jacobian != 0, effective.ravel(), np.inf).min(axis=1),
    )


def _describe(
    blocks: Sequence[BlockMeans], inference: Inference, risks: Risks, estimand: Estimand
) -> Account:
    """Describe the pooling and the standard errors, for a paper's Methods section."""
    estimator = inference.estimator
    assert estimator is not None
    whole = "study sample" if estimand.target.has_own_column else "target population"
    pooling = (
        "Each mean was estimated in every block. The blocks' means were then averaged, "
        f"with weights equal to each block's share of the {whole}"
        f"{' in the subgroup' if estimator.subgroups else ''}."
    )
    if estimator.contrast != "each":
        pooling += " The groups were compared after this averaging."
    errors = describe_pooled_errors([block.errors for block in blocks])
    if len(blocks) > 1 and any(block.centring_loss.any() for block in blocks):
        errors.append(
            "Centring the residuals within a block makes its variance too small, so "
            "we added a correction that was based on the differences between the "
            "blocks' means and the pooled means."
        )
    if len(risks.boundary_errors()):
        errors.append(
            "The variance included an allowance for any group whose estimated risk "
            "was zero or one."
        )
    errors += describe_clusters(inference.n_clusters, inference.cluster_names)
    if inference.ignores_clusters:
        errors.append(IGNORES_CLUSTERS)
    adjustment = describe_adjustment(inference, estimator.model)
    return Account(
        estimation=[*blocks[0].estimation, *adjustment, pooling], errors=errors
    )
