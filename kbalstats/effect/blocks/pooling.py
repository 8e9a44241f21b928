"""Combine the standard errors of the blocks, and their lists of levels.

A pooled estimate is a weighted sum of the blocks' estimates. The blocks are independent
samples, so their sampling variances add up with squared weights. Two other sources of
error are shared by the blocks, and do not shrink in this way: the sampling error of a
target table, and the bias. For both, the blocks' signed contributions are added first,
and the sum is then squared. The part in which the blocks differ by chance cancels in
the sum, and the part that they have in common remains.
"""

from __future__ import annotations

import graphlib
import heapq
import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.levels import label_key
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.description import describe_additions, describe_formula
from kbalstats.inference.rules import reference_df, satterthwaite
from kbalstats.inference.sampling import Sampling
from kbalstats.inference.study import Study
from kbalstats.naming.prose import Text, say


@dataclass(frozen=True, kw_only=True)
class BlockErrors:
    """The sources of error in the k estimates of one block.

    Attributes
    ----------
    covariance : ndarray of shape (k, k)
        The covariance that is due to the sampling of the block's own rows.
    target_influences : ndarray of shape (n_target_rows, k)
        The influence of each row of a target table. Without such a table, the array has
        no rows.
    target_sampling : Sampling
        The clusters of the rows of the target table.
    allowances : dict of str to ndarray of shape (n_terms, k)
        The estimated biases, whose squares are added to the variance.
    df : ndarray of shape (k,)
        The degrees of freedom of each estimate.
    description : list of Text
        The sentences for a paper's Methods section on the block's standard errors.
    """

    covariance: Array
    target_influences: Array
    target_sampling: Sampling
    allowances: dict[str, Array]
    df: Array
    description: list[Text]

    @classmethod
    def of(
        cls,
        study: Study,
        coefficients: Coefficients,
        cov_type: str,
        *,
        is_adjusted: bool,
    ) -> BlockErrors:
        """Split the errors of a block's `coefficients` by their source."""
        influences = coefficients.influences
        assert influences is not None
        group = study.design.rows.group[influences.positions]
        in_study = np.isin(group, study.estimand.observed)
        values = np.nan_to_num(influences.values)
        factors = influences.extra_variance_factors
        has_clusters = bool(study.design.clusters)
        return cls(
            covariance=influences.sampling.take(in_study).covariance(values[in_study]),
            target_influences=values[~in_study],
            target_sampling=influences.sampling.take(~in_study),
            allowances={name: np.nan_to_num(factors[name]) for name in factors},
            df=np.array(coefficients.df),
            description=[
                *describe_formula(
                    study, cov_type, has_clusters=has_clusters, is_adjusted=is_adjusted
                ),
                *describe_additions(study, coefficients),
                *study.describe_sampling(cov_type),
            ],
        )


class PooledErrors(NamedTuple):
    """The covariance matrix of pooled estimates, and their degrees of freedom."""

    covariance: Array
    df: Array


def pooled_errors(
    blocks: Sequence[BlockErrors], loadings: Sequence[Array]
) -> PooledErrors:
    """Return the errors of the pooled estimates Σ loadings[b] @ estimates[b].

    `loadings[b]` has the shape (n_pooled, k), for the k estimates of block b. The
    degrees of freedom are those of Satterthwaite (1946).
    """
    pairs = list(zip(blocks, loadings, strict=True))
    within = np.array([matrix @ block.covariance @ matrix.T for block, matrix in pairs])
    dfs = np.array(
        [np.where(matrix != 0, block.df, np.inf).min(axis=1) for block, matrix in pairs]
    )
    covariance = within.sum(axis=0)
    df = reference_df(satterthwaite(np.einsum("bkk->bk", within), dfs), np.inf)

    if len(blocks[0].target_influences):
        influences = sum(block.target_influences @ matrix.T for block, matrix in pairs)
        covariance += blocks[0].target_sampling.covariance(np.asarray(influences))
        df = dfs.min(axis=0)  # More blocks do not make a small target table larger.

    # The terms of one name are in a fixed order, such as that of the outcome models.
    totals: dict[tuple[str, int], Array] = {}
    for block, matrix in pairs:
        for name, terms in block.allowances.items():
            for number, term in enumerate(terms @ matrix.T):
                totals[name, number] = totals.get((name, number), 0.0) + term
    for total in totals.values():
        covariance += np.outer(total, total)
    return PooledErrors(covariance=covariance, df=df)


def describe_pooled_errors(blocks: Sequence[BlockErrors]) -> list[Text]:
    """Describe the standard errors of pooled blocks, for a paper's Methods section."""
    # A block omits the sentence on an allowance that is zero in that block.
    fullest = max(blocks, key=lambda block: len(" ".join(map(str, block.description))))
    sentences = [
        *fullest.description,
        say(
            "These calculations were made within each block. The sampling variance of "
            "a pooled estimate was the sum of the blocks' variances, each multiplied "
            "by the square of the block's share."
        ),
    ]
    if len(fullest.target_influences):
        sentences.append(
            "All blocks used the same target sample, so its sampling error was "
            "counted once."
        )
    if fullest.allowances:
        sentences.append(
            "Each estimate of a bias was averaged over the blocks before it was "
            "squared. Pooling does not reduce a bias that the blocks have in common, "
            "and the standard error includes only the part of it that was estimated."
        )
    return sentences


def merged_order(
    lists: Sequence[Sequence[Hashable]], declared: Sequence[Hashable] = ()
) -> list[Any]:
    """Merge lists of levels into one list, which keeps the order within each list.

    Where the lists do not settle the order, or contradict each other, the levels follow
    the order in `declared`. Other levels are sorted: first the numbers by size, and
    then the other levels as text.
    """
    if all(list(levels) == list(lists[0]) for levels in lists):
        return list(lists[0])
    ordered = sorted(dict.fromkeys(itertools.chain(*lists)), key=_sort_key)
    position_of = {level: position for position, level in enumerate(declared)}
    ordered.sort(key=lambda level: position_of.get(level, len(declared)))
    rank = {level: number for number, level in enumerate(ordered)}
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
    for levels in lists:
        for position, level in enumerate(levels):
            previous = levels[max(position - 1, 0) : position]
            sorter.add(rank[level], *(rank[earlier] for earlier in previous))
    try:
        sorter.prepare()
    except graphlib.CycleError:
        return ordered
    ready: list[int] = []
    merged = []
    while sorter.is_active():
        for number in sorter.get_ready():
            heapq.heappush(ready, number)
        first = heapq.heappop(ready)
        merged.append(ordered[first])
        sorter.done(first)
    return merged


def _sort_key(level: Hashable) -> tuple[float, str]:
    """Return a key that sorts numbers by size, and puts all other levels after them."""
    key = label_key(level)
    return (key if isinstance(key, float) else np.inf), str(level)
