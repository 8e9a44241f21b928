"""Compute estimates, and obtain their covariance from the influence function.

Fixed-weight standard errors treat the weights as known. Linearized standard errors also
account for the estimation of the weights. In the array shapes in this module,
`n_statistics` is the number of quantities that are estimated in each group. An example
is the mean of each outcome in each subgroup.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.inference.coefficients import Coefficients, Influences
from kbalstats.inference.estimator import Block, Estimator, Evaluation
from kbalstats.inference.few_events import LINKS, Risks
from kbalstats.inference.rules import MANY_DF, Wald, df_of_loadings, satterthwaite
from kbalstats.inference.sampling import FEW_CLUSTERS, Sampling, totals
from kbalstats.inference.small_target import allow_for_small_target
from kbalstats.inference.statistics import FULL_LEVERAGE
from kbalstats.options import LINEARIZED_COV_TYPES
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.path import effective_size

# A residual is divided by (1 - leverage) to this power (MacKinnon and White 1985).
LEVERAGE_POWERS = {"fixed": 0.5, "HC2": 0.5, "HC3": 1.0}


class Estimated(NamedTuple):
    """The result of `estimate_with_influences`.

    Attributes
    ----------
    coefficients : Coefficients
        The estimates and their covariance.
    labels : tuple of str
        The names of any outcome models that adjusted the estimates.
    levels : ndarray of shape (n_statistics, n_groups)
        Each treatment group's statistics, such as the mean of each outcome, before the
        groups are compared.
    """

    coefficients: Coefficients
    labels: tuple[str, ...]
    levels: Array


class _GroupInfluences(NamedTuple):
    """Each group's statistics, such as means, and each data row's influence on them.

    Attributes
    ----------
    levels : ndarray of shape (n_statistics, n_groups)
        The value of each statistic in each group. If an outcome model is used, these
        statistics include the model's correction for imbalance.
    influences : ndarray of shape (n_rows, n_statistics, n_groups)
        The influence of each row on each statistic.
    is_sampled : ndarray of bool, of shape (n_rows,)
        A mask of the data rows that contribute to the sampling variance of the
        estimates.
    extra_factors : dict of str to ndarray of shape (n_factors, n_statistics, n_groups)
        Additional sources of uncertainty that do not come from individual rows, such as
        an estimated bias. Each source has `n_factors` terms, whose squares are added to
        the variance.
    labels : tuple of str
        The names of any outcome models that adjusted the statistics.
    """

    levels: Array
    influences: Array
    is_sampled: Array
    extra_factors: dict[str, Array]
    labels: tuple[str, ...]


def estimate_with_influences(
    weighting: Weighting,
    sampling: Sampling,
    estimator: Estimator,
    cov_type: str,
    *,
    inverts_tests: bool = False,
) -> Estimated:
    """Compute the estimates and their sandwich covariance, without issuing warnings.

    `estimator` defines the statistics and how the treatment groups are compared.
    `weighting` contains the fitted weights, and `sampling` contains the clusters and
    strata. `cov_type` is the kind of standard error.

    If `cov_type` accounts for the estimation of the weights, binomial tests and
    intervals replace the Wald tests for risks that are estimated from few events. Set
    `inverts_tests=True` to use the binomial tests also when `cov_type` treats the
    weights as fixed.
    """
    estimand = weighting.problem.estimand
    evaluation = estimator.evaluate(weighting, np.arange(len(weighting.values)))
    blocks = evaluation.blocks
    is_linearized = cov_type in LINEARIZED_COV_TYPES

    # Find the influence of each row on the statistics of each group.
    df: Array | float = np.inf
    if is_linearized:
        by_group = _linearize(evaluation, weighting, sampling, estimator, cov_type)
    else:
        by_group, df = _fixed_weight_influences(
            evaluation, weighting, cov_type, is_clustered=bool(sampling.clusters)
        )
    levels = by_group.levels
    is_sampled = by_group.is_sampled
    extra_factors = dict(by_group.extra_factors)
    risks = Risks.of(estimator, levels, blocks)
    has_few_events = risks.is_few & (is_linearized or inverts_tests)
    if has_few_events.any():
        levels = risks.values
        extra_factors["no events"] = risks.boundary_errors()

    # Apply the delta method to obtain the influences on the contrasts.
    values, derivatives = estimator.contrasted(levels, estimand, has_few_events)
    by_contrast = _apply_derivatives(by_group.influences, derivatives)
    contrast_factors = {
        name: _apply_derivatives(factor, derivatives).reshape(len(factor), values.size)
        for name, factor in extra_factors.items()
    }

    # Find the degrees of freedom. The small-sample corrections change `by_contrast`.
    has_no_error = _depends_on_one_unit(
        blocks, derivatives, cov_type, sampling.cluster_codes
    )
    if is_linearized and weighting.df_from_weights:
        df = min(_df_of_weights(block, sampling) for block in blocks)
    elif is_linearized:
        df = _correct_small_groups(by_contrast, blocks, derivatives, sampling, estimand)
        df = np.minimum(df.ravel(), sampling.df)
        if cov_type == "linearized" and estimand.target.is_second_sample:
            df, target_has_one_unit = allow_for_small_target(
                by_contrast, df, weighting, sampling, estimator
            )
            has_no_error[target_has_one_unit] = True

    rule = Wald(df)
    if has_few_events.any():
        variances = _group_variances(by_group, sampling)
        rule = risks.rule(estimator.contrast, estimand, variances, has_no_error, df)
        if estimator.contrast in LINKS:
            has_no_error |= (values == 0) | np.isinf(values)
    # In a regression on all the groups together, a collinear term has a NaN
    # coefficient, but its influence values are kept.
    if estimator.contrast != "pooled":
        has_no_error |= np.isnan(values)
    influences = Influences(
        values=by_contrast.reshape(len(by_contrast), values.size)[is_sampled],
        positions=np.flatnonzero(is_sampled),
        sampling=sampling.take(is_sampled),
        extra_variance_factors=contrast_factors,
    )
    covariance = influences.covariance()
    covariance[has_no_error.ravel()] = np.nan
    covariance[:, has_no_error.ravel()] = np.nan
    coefficients = Coefficients(
        names=tuple(estimator.names(estimand)),
        values=values.ravel(),
        covariance=covariance,
        rule=rule,
        scales=estimator.scales(estimand),
        sizes=_smallest_effective_sizes(blocks, derivatives, risks),
        # With "nonrobust", the array reproduces the classical variance, but does not
        # contain true influence values.
        influences=None if cov_type == "nonrobust" else influences,
    )
    return Estimated(coefficients=coefficients, labels=by_group.labels, levels=levels)


def _linearize(
    evaluation: Evaluation,
    weighting: Weighting,
    sampling: Sampling,
    estimator: Estimator,
    cov_type: str,
) -> _GroupInfluences:
    """Compute influence-function values that account for estimating the weights.

    `evaluation` contains each group's statistics, such as means, and their influence
    function when the weights are treated as fixed. An outcome model is used to estimate
    the bias that the remaining imbalance causes. If `estimator` has its own outcome
    model, the estimated bias is subtracted from the statistics. Otherwise a default
    outcome model is used, and the squared bias estimate is added to the variance.

    If any outcome was used to choose the weights, the influences of the rows that have
    large weights are increased. If the outcome model is an ensemble of several models,
    two more terms are added to the variance. The term "between models" measures how
    much the models disagree about the bias. The term "attenuation" is the bias that may
    remain because the models are estimated with error.
    """
    linearization = weighting.influence(
        evaluation.psi,
        estimator.model or weighting.default_model(quick=True),
        cluster_codes=sampling.cluster_codes,
        conditional=cov_type == "conditional",
        subgroups=estimator.subgroups,
    )
    influences = linearization.influences
    if weighting.guides:
        allow_for_heavy_rows(influences, evaluation.blocks, sampling.cluster_codes)
    extra_factors = {
        "between models": linearization.between_models,
        "attenuation": linearization.attenuation[None],
    }
    levels = evaluation.levels
    labels: tuple[str, ...] = ()
    if estimator.model is None:
        extra_factors["bias"] = linearization.imbalance[None]
    else:
        levels = estimator.augmented(levels, linearization)
        labels = linearization.labels
    is_sampled = weighting.has_weight
    if weighting.problem.estimand.target.is_sampled:
        is_sampled = is_sampled | (weighting.target > 0)
    depends_on_sizes = estimator.contrast == "pooled" and not estimator.equal_totals
    if depends_on_sizes and cov_type == "linearized":
        _add_group_sizes(influences, evaluation.psi, weighting)
    return _GroupInfluences(
        levels=levels,
        influences=influences,
        is_sampled=is_sampled,
        extra_factors=extra_factors,
        labels=labels,
    )


def _apply_derivatives(by_group: Array, derivatives: Array) -> Array:
    """Compute each row's influence on the comparisons between treatment groups.

    The delta method is applied to `by_group`, which contains the influences on the
    statistics of each group. `by_group` has the shape (n, n_statistics, n_groups), and
    `derivatives` has the shape (n_statistics, n_contrasts, n_groups). The result has
    the shape (n, n_statistics, n_contrasts). Here `n_statistics` is the number of
    quantities that are estimated in each group, such as the mean of each outcome in
    each subgroup.
    """
    return np.einsum("nkg,kcg->nkc", by_group, np.nan_to_num(derivatives))


def _group_variances(by_group: _GroupInfluences, sampling: Sampling) -> Array:
    """Return the variance of each statistic in each treatment group.

    A statistic is a quantity such as the risk of one outcome. The variance is computed
    from the influence values in `by_group`, and includes additional terms such as the
    squared bias. The result has the shape (n_statistics, n_groups).
    """
    is_sampled = by_group.is_sampled
    influences = by_group.influences[is_sampled].reshape(is_sampled.sum(), -1)
    variances = sampling.take(is_sampled).covariance(influences).diagonal()
    extra = sum(np.sum(factor**2, axis=0) for factor in by_group.extra_factors.values())
    return variances.reshape(by_group.levels.shape) + extra


def _fixed_weight_influences(
    evaluation: Evaluation, weighting: Weighting, cov_type: str, *, is_clustered: bool
) -> tuple[_GroupInfluences, float]:
    """Compute influence-function values that treat the weights as fixed.

    The degrees of freedom for tests are also returned. For a mean, the influence values
    reproduce the standard errors that statsmodels reports for a weighted regression on
    the treatment. In that regression, the leverage of a row is its weight divided by
    the total weight of its group.

    `evaluation` contains the statistics (`levels`), their influence function (`psi`),
    and the rows and weights used for each statistic (`blocks`). `cov_type` selects the
    small-sample correction, such as HC1 or HC3.
    """
    levels, psi, blocks = evaluation
    table = weighting.problem.rows
    n_groups = len(weighting.problem.estimand.observed)
    influences = np.zeros((len(psi), *levels.shape))
    nobs = np.zeros(len(levels))
    power = 0.0 if is_clustered else LEVERAGE_POWERS.get(cov_type, 0.0)
    for columns, group, rows, relative_weights in blocks:
        is_usable = ~np.isnan(psi[:, columns[0]]) & (table.group == group)
        loadings = weighting.values[rows] / (weighting.values @ is_usable)
        loadings /= np.maximum(1 - relative_weights, 1 - FULL_LEVERAGE) ** power
        influences[rows[:, None], columns, group] = (
            loadings[:, None] * psi[np.ix_(rows, columns)]
        )
        nobs[columns] += len(rows)
    residual_df = np.maximum(nobs - n_groups, 1)
    df = np.inf
    if cov_type == "nonrobust":  # This type is available only for one outcome's mean.
        residual_variance = weighting.mean_one @ np.nan_to_num(psi) ** 2 / residual_df
        for _, group, rows, relative_weights in blocks:
            influences[rows, :, group] = np.sqrt(
                np.outer(relative_weights, residual_variance) / weighting.sizes[group]
            )
        df = float(residual_df[0])
    elif is_clustered or cov_type == "HC1":
        # The small-sample factor is (n - 1) / (n - k) for clusters, or n / (n - k).
        numerator = nobs - 1 if is_clustered else nobs
        influences *= np.sqrt(np.maximum(numerator, 1) / residual_df)[:, None]
    by_group = _GroupInfluences(
        levels=levels,
        influences=influences,
        is_sampled=weighting.has_weight,
        extra_factors={},
        labels=(),
    )
    return by_group, df


def _depends_on_one_unit(
    blocks: list[Block], derivatives: Array, cov_type: str, clusters: Array | None
) -> Array:
    """Find the estimates that involve a treatment group with only one row or cluster.

    The residual of a single row or cluster is zero, so the variance of such an estimate
    is unknown. If `cov_type` treats the weights as fixed, the variance is also unknown
    when one row has almost all the weight of its group.

    Each element of `blocks` contains the rows and weights that were used to compute one
    statistic in one group and subgroup. `derivatives` contains the derivative of each
    contrast with respect to each group's statistic. The result is a boolean array of
    shape (n_statistics, n_contrasts).
    """
    result = np.zeros(derivatives.shape[:2], dtype=bool)
    for columns, group, rows, relative_weights in blocks:
        has_one_row = relative_weights.max() > FULL_LEVERAGE
        if cov_type in LINEARIZED_COV_TYPES:
            has_one_row &= len(relative_weights) == 1
        has_one_cluster = clusters is not None and np.ptp(clusters[rows]) == 0
        if has_one_row or has_one_cluster:
            result[columns] |= derivatives[columns, :, group] != 0
    return result


def _add_group_sizes(influences: Array, psi: Array, weighting: Weighting) -> None:
    """Make the standard errors account for random variation in the group sizes.

    A statistic that is computed from all the groups together, such as a regression,
    weights each group by its number of rows. The group sizes vary from sample to
    sample, so they contribute to the variance. `influences` has the shape
    (n_rows, n_statistics, n_groups), and is modified in place. The influence function
    `psi` has the shape (n_rows, n_statistics).
    """
    table = weighting.problem.rows
    for group in weighting.problem.estimand.observed:
        members = weighting.kept & (table.group == group)
        mean = weighting.values[members] @ np.nan_to_num(psi[members])
        influences[members, :, group] += mean / members.sum()


def allow_for_heavy_rows(
    influences: Array, blocks: list[Block], clusters: Array | None
) -> None:
    """Increase the standard errors to account for rows that have large weights.

    If a small number of rows have most of the weight, the estimated variance is
    uncertain. Let h_i be the squared weight of row or cluster i, divided by the sum of
    the squared weights. The estimated variance has df = 1 / Σh² degrees of freedom
    (Satterthwaite 1946). Student's t distribution then has about 1 + 2 / df times the
    variance of the normal distribution.

    This function modifies `influences` in place. It multiplies each squared influence
    by 1 + 2 h_i, which multiplies the variance by about 1 + 2 / df. Because the
    correction is applied to the influence values, covariances between estimates can
    still be computed from these values. `influences` has the shape
    (n_rows, n_statistics, n_groups). Each element of `blocks` contains the rows and
    weights that were used to compute one statistic in one group and subgroup.
    """
    for columns, group, rows, weights in blocks:
        units = np.arange(len(rows))
        if clusters is not None:
            units = np.unique(clusters[rows], return_inverse=True)[1]
        squares = np.bincount(units, weights) ** 2
        factors = np.sqrt(1 + 2 * squares[units] / squares.sum())
        influences[rows[:, None], columns, group] *= factors[:, None]


def _smallest_effective_sizes(
    blocks: list[Block], derivatives: Array, risks: Risks
) -> Array:
    """Find the smallest effective sample size among the groups that an estimate uses.

    The result contains one size for each estimate. These sizes are used in the
    confidence intervals of proportions near 0 or 1. Each element of `blocks` contains
    the rows and weights that were used to compute one statistic in one group and
    subgroup. `derivatives` contains the derivative of each contrast with respect to
    each group's statistic. A nonzero derivative shows that an estimate uses the group.
    """
    sizes = np.full(derivatives.shape[:2], np.inf)
    for columns, group, _, relative_weights in blocks:
        effective = np.fmin(
            effective_size(relative_weights), risks.effective[columns, group]
        )
        size = np.where(derivatives[columns, :, group], effective[:, None], np.inf)
        sizes[columns] = np.minimum(sizes[columns], size)
    return sizes.ravel()


def _df_of_weights(block: Block, sampling: Sampling) -> float:
    """Return Satterthwaite's degrees of freedom for a weighted mean in one group.

    `block` contains the rows and weights of the group. The result depends only on these
    weights and on the clusters in `sampling`.
    """
    clusters = sampling.cluster_codes
    codes = None if clusters is None else clusters[block.rows]
    return df_of_loadings(block.weights[:, None], codes).item()


def _correct_small_groups(
    influences: Array,
    blocks: list[Block],
    derivatives: Array,
    sampling: Sampling,
    estimand: Estimand,
) -> Array:
    """Compute degrees of freedom for t tests that involve small treatment groups.

    The formula is that of Satterthwaite (1946), and the result has the shape
    (n_statistics, n_contrasts). The degrees of freedom are infinite unless a group in
    the contrast has fewer than 30 (`MANY_DF`) rows or clusters. For a contrast with
    such a small group, the degrees of freedom are computed in two ways: from the
    influence values, and from the weights alone. The smaller result is used, because a
    group of two or three rows can happen to have a very small estimated variance. The
    first way would then ignore this group, and give the degrees of freedom of the other
    group.

    The function also corrects the variance of very small groups. In a group that is not
    reweighted, the residuals are deviations from the sample mean. If such a group has n
    rows or clusters, with n from 2 to 9, its `influences` are multiplied in place by
    √(n / (n - 1)).

    `influences` has the shape (n_rows, n_statistics, n_contrasts). Each element of
    `blocks` contains the rows and weights that were used to compute one statistic in
    one group and subgroup. `derivatives` contains the derivative of each contrast with
    respect to each group's statistic.
    """
    shape = derivatives.shape[:2]
    clusters = sampling.cluster_codes
    if clusters is None:
        unit_codes = [block.rows for block in blocks]
        unit_counts = [len(codes) for codes in unit_codes]
    else:
        unit_codes = [clusters[block.rows] for block in blocks]
        unit_counts = [len(np.unique(codes)) for codes in unit_codes]
    if min(unit_counts, default=0) >= MANY_DF:
        return np.full(shape, np.inf)
    has_small_group = np.zeros(shape, dtype=bool)
    # On the second axis, index 0 is the variance computed from the influence values,
    # and index 1 is the variance computed from the weights alone.
    variances = np.zeros((len(estimand.groups), 2, *shape))
    dfs = np.ones(variances.shape)
    # Rescale the influences, because their fourth powers could overflow.
    scale = np.abs(influences).max(axis=0)
    scale[~(scale > 0)] = 1.0
    for block, codes, n_units in zip(blocks, unit_codes, unit_counts, strict=True):
        columns, group, rows, relative_weights = block
        in_contrast = derivatives[columns, :, group] != 0
        has_small_group[columns] |= in_contrast & (n_units < MANY_DF)
        index = np.ix_(rows, columns)
        if group not in estimand.reweighted and 1 < n_units < FEW_CLUSTERS:
            correction = np.sqrt(n_units / (n_units - 1))
            influences[index] *= np.where(in_contrast, correction, 1.0)
        sums = totals(
            codes, (influences[index] / scale[columns]).reshape(len(rows), -1)
        )
        from_influences = np.sum(sums**2, axis=0).reshape(in_contrast.shape)
        from_weights = np.sum(totals(codes, relative_weights) ** 2)
        variances[group][0, columns] = in_contrast * from_influences
        variances[group][1, columns] = in_contrast * from_weights
        dfs[group][:, columns] = max(
            relative_weights.sum() ** 2 / from_weights - 1, 1.0
        )
    max_df = np.inf
    if clusters is not None:
        max_df = len(np.unique(np.concatenate(unit_codes))) - 1
    df = np.minimum(satterthwaite(variances, dfs).min(axis=0), max_df)
    return np.where(has_small_group, df, np.inf)
