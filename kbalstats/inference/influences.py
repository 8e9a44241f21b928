"""Estimates with a covariance from their influences: fixed-weight or linearized."""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.estimator import Block, Estimator, Evaluation
from kbalstats.inference.sampling import FEW_CLUSTERS, Sampling, totals
from kbalstats.inference.statistics import FULL_LEVERAGE
from kbalstats.options import LINEARIZED_COV_TYPES, Options
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.imbalance import effective_size
from kbalstats.weighting.linearization import linearize
from kbalstats.weighting.outcome_models import default_model
from kbalstats.weighting.procedure import Weights

# The power of one less the leverage by which a residual is divided.
_LEVERAGE_POWERS = {"fixed": 0.5, "HC2": 0.5, "HC3": 1.0}
# With this many units in every group, the reference distribution is the normal.
_MANY_UNITS = 30


def estimate_with_influences(
    estimator: Estimator,
    weights: Weights,
    sampling: Sampling,
    cov_type: str,
    options: Options,
) -> Coefficients:
    """Return the estimates on all the rows used. This never warns."""
    table, estimand = weights.problem.rows, weights.problem.estimand
    rows = np.arange(len(table))
    levels, psi, blocks = found = estimator.evaluate(weights, rows)
    drawn = (weights.values > 0) & np.isin(table.group, estimand.observed)
    df: Array | float = np.inf
    if cov_type in LINEARIZED_COV_TYPES:
        linear = linearize(
            psi,
            weights,
            estimator.model or default_model(options, quick=True),
            rows=rows,
            units=sampling.holdout,
            seed=options.seed,
            conditional=cov_type == "conditional",
        )
        by_group, errors = linear.influences, linear.doubts
        if estimator.model is not None:
            levels = estimator.augmented(levels, linear)
        else:  # the bias that the model sees counts as error
            errors = np.concatenate([errors, linear.imbalance[None]])
        if estimand.target_is_sampled:
            drawn |= weights.target > 0
        is_by_size = estimator.contrast == "pooled" and not estimator.equal_totals
        if is_by_size and cov_type == "linearized":
            _add_group_sizes(by_group, psi, weights)
    else:
        by_group, df = _fixed(found, weights, cov_type, bool(sampling.clusters))
        errors = np.zeros((0, *levels.shape))
    values, derivatives = estimator.contrasted(levels, estimand)
    influences, errors = (
        np.einsum("nkg,kcg->nkc", x, np.nan_to_num(derivatives))
        for x in (by_group, errors)
    )
    lost = _unknown(blocks, derivatives, cov_type, sampling.holdout)
    if estimator.contrast != "pooled":  # where an aliased coefficient still has a ψ
        lost |= np.isnan(values)
    if cov_type in LINEARIZED_COV_TYPES:
        df = small_sample(influences, blocks, derivatives, sampling, estimand).ravel()
        df = np.minimum(df, sampling.df)
    influences, errors = (x.reshape(len(x), values.size) for x in (influences, errors))
    covariance = sampling.take(drawn).covariance(influences[drawn]) + errors.T @ errors
    covariance[lost.ravel()] = covariance[:, lost.ravel()] = np.nan
    return Coefficients(
        tuple(estimator.names(estimand)),
        values.ravel(),
        covariance,
        df,
        estimator.scales(estimand),
        _sizes(blocks, derivatives),
        influences,
    )


def _fixed(
    found: Evaluation, weights: Weights, cov_type: str, clustered: bool
) -> tuple[Array, Array | float]:
    """Return influences by row, column and group, and the degrees of freedom.

    For a mean these give what statsmodels does for a WLS fit on the treatment, in
    which a row's leverage is its weight.
    """
    levels, psi, blocks = found
    table, count = weights.problem.rows, len(weights.problem.estimand.observed)
    influences, sizes = np.zeros((len(psi), *levels.shape)), np.zeros(len(levels))
    power = 0.0 if clustered else _LEVERAGE_POWERS.get(cov_type, 0.0)
    for columns, group, rows, shares in blocks:
        usable = ~np.isnan(psi[:, columns[0]]) & (table.group == group)
        own = weights.values[rows] / (weights.values @ usable)
        own /= np.maximum(1 - shares, 1 - FULL_LEVERAGE) ** power
        influences[rows[:, None], columns, group] = (
            own[:, None] * psi[np.ix_(rows, columns)]
        )
        sizes[columns] += len(rows)
    left = np.maximum(sizes - count, 1)
    if cov_type == "nonrobust":  # offered for one mean alone
        scale = weights.stored @ np.nan_to_num(psi) ** 2 / left
        for _, group, rows, shares in blocks:
            influences[rows, :, group] = np.sqrt(
                np.outer(shares, scale) / weights.sizes[group]
            )
        return influences, float(left[0])
    if clustered or cov_type == "HC1":
        influences *= np.sqrt(np.maximum(sizes - clustered, 1) / left)[:, None]
    return influences, np.inf


def _unknown(
    blocks: list[Block], derivatives: Array, cov_type: str, units: Array | None
) -> Array:
    """Tell which estimates rest on one row or cluster, whose residual is then zero."""
    unknown = np.zeros(derivatives.shape[:2], dtype=bool)
    for columns, group, rows, shares in blocks:
        alone = shares.max() > FULL_LEVERAGE
        alone &= cov_type not in LINEARIZED_COV_TYPES or len(shares) == 1
        if alone or (units is not None and not np.ptp(units[rows])):
            unknown[columns] |= derivatives[columns, :, group] != 0
    return unknown


def _add_group_sizes(influences: Array, psi: Array, weights: Weights) -> None:
    """Add the chance in the groups' sizes, which a pooled statistic weighs them by."""
    table = weights.problem.rows
    for group in weights.problem.estimand.observed:
        members = weights.kept & (table.group == group)
        mean = weights.values[members] @ np.nan_to_num(psi[members])
        influences[members, :, group] += mean / members.sum()


def _sizes(blocks: list[Block], derivatives: Array) -> Array:
    """Return the least effective sample size among the groups behind each estimate."""
    sizes = np.full(derivatives.shape[:2], np.inf)
    for columns, group, _, shares in blocks:
        size = np.where(derivatives[columns, :, group], effective_size(shares), np.inf)
        sizes[columns] = np.minimum(sizes[columns], size)
    return sizes.ravel()


def small_sample(
    influences: Array,
    blocks: list[Block],
    derivatives: Array,
    sampling: Sampling,
    estimand: Estimand,
) -> Array:
    """Return Satterthwaite's degrees of freedom, by column and contrast.

    Each group's share of the variance is taken both from the influences and from the
    weights alone, and the lesser result is used. With two or three rows, a variance
    that is small by chance would otherwise claim the other group's degrees of freedom.

    A very small group that is not reweighted has residuals about its own mean, and its
    `influences` are enlarged to make up for that.
    """
    shape, units = derivatives.shape[:2], sampling.holdout
    codes = [block.rows if units is None else units[block.rows] for block in blocks]
    counts = [len(c if units is None else np.unique(c)) for c in codes]
    if min(counts, default=0) >= _MANY_UNITS:
        return np.full(shape, np.inf)
    is_few = np.zeros(shape, dtype=bool)
    variances, noises = np.zeros((2, 2, *shape))
    size = np.abs(influences).max(axis=0)  # or else fourth powers could overflow
    size[~(size > 0)] = 1.0
    for (columns, group, rows, shares), own, count in zip(
        blocks, codes, counts, strict=True
    ):
        involved = derivatives[columns, :, group] != 0
        is_few[columns] |= involved & (count < _MANY_UNITS)
        at = np.ix_(rows, columns)
        if group not in estimand.reweighted and 1 < count < FEW_CLUSTERS:
            influences[at] *= np.where(involved, np.sqrt(count / (count - 1)), 1.0)
        sums = totals(own, (influences[at] / size[columns]).reshape(len(rows), -1))
        expected = np.sum(totals(own, shares) ** 2)
        parts = involved * np.array(
            np.broadcast_arrays(
                np.sum(sums**2, axis=0).reshape(involved.shape), expected
            )
        )
        variances[:, columns] += parts
        noises[:, columns] += parts**2 / max(shares.sum() ** 2 / expected - 1, 1.0)
    df = np.divide(
        variances**2, noises, out=np.full(noises.shape, np.inf), where=noises > 0
    )
    most = np.inf if units is None else len(np.unique(np.concatenate(codes))) - 1
    return np.where(is_few, np.minimum(df.min(axis=0), most), np.inf)
