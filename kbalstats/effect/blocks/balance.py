"""Add up the blocks' weighted distributions of each term, for the balance tables.

Each block returns the distinct values of a term, and each group's weight at each value.
The sum over the blocks is the input that the ordinary balance tables take. In a large
table, a block first replaces a numeric term by a few thousand values. The means and the
variances stay exact, and the quantiles and the Kolmogorov-Smirnov distances become
approximate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.diagnostics.balance import Masses, Measured
from kbalstats.diagnostics.guidance import ScoreName, predicted_outcomes
from kbalstats.effect.blocks.fits import FittedBlock
from kbalstats.effect.blocks.pooling import merged_order
from kbalstats.effect.blocks.tasks import LARGER_BLOCKS
from kbalstats.exceptions import DataError
from kbalstats.formula.followup import extra_columns, subgroups_of
from kbalstats.naming.labels import MISSING
from kbalstats.naming.records import SubgroupName, TermName
from kbalstats.results.balance_tables import TermsBySubgroup
from kbalstats.weighting.estimand import Estimand

# The number of values that all the blocks together may return for one term, and the
# smallest number for one block. Both limits are judgements that bound the memory.
_MOST_VALUES = 120_000
_FEWEST_VALUES = 600


@dataclass(frozen=True, kw_only=True)
class TermMasses:
    """The distribution of one term in one block, with weights that are not normalised.

    Attributes
    ----------
    column : Column
        The term, with `n_values` values.
    masses : ndarray of shape (2, n_groups, n_values)
        Each group's weight at each value, before and after weighting. A target
        population that is given by margins is an additional last group.
    squares : ndarray of shape (2, n_groups)
        The sum of the squared weights of each group's rows.
    sizes : ndarray of shape (n_groups,)
        The number of rows in each group.
    is_redundant : bool
        Whether the block's fit dropped the term as constant or duplicated.
    """

    column: Column
    masses: Array
    squares: Array
    sizes: Array
    is_redundant: bool = False


# The distribution of each term in each subgroup. The key None stands for all the rows.
BlockTerms = dict[SubgroupName | None, dict[TermName, TermMasses]]


def block_terms(
    n_blocks: int, extra: str | None, by: object, block: FittedBlock
) -> BlockTerms:
    """Measure the distribution of each term of a balance table in one block."""
    design = block.study.design
    all_rows = np.ones(len(design.used), dtype=bool)
    kept = [column.take(design.rows.cell) for column in design.columns]
    terms = [(column, all_rows) for column in block.covariates or kept]
    dropped = {column.term for column, _ in terms} - {column.term for column in kept}
    terms += block.study.estimand.target.terms(design)
    if extra is not None:
        extras = list(extra_columns(extra, design))
        dropped -= {column.term for column, _ in extras}
        terms += extras
    for name, score in predicted_outcomes(block.study.weighting).items():
        terms.append((Column(name, score[~np.isnan(score)]), ~np.isnan(score)))

    # The rows of a target table are in every block, so only the first counts them.
    is_counted = np.isin(design.rows.group, block.study.estimand.observed) | (
        block.number == 0
    )
    subsets: dict[SubgroupName | None, Array] = {None: is_counted}
    if by is not None:
        masks = subgroups_of(by, design).masks()
        subsets = {name: is_counted & mask for name, mask in masks.items()}
    most_values = max(_MOST_VALUES // (n_blocks * len(subsets)), _FEWEST_VALUES)

    weights = _weights_by_group(block)
    result: BlockTerms = {subgroup: {} for subgroup in subsets}
    for subgroup, among in subsets.items():
        for column, is_present in terms:
            if column.term not in result[subgroup]:
                selected = weights[..., among & is_present]
                masses = _masses(column.take(among[is_present]), selected, most_values)
                is_redundant = column.term in dropped
                result[subgroup][column.term] = replace(
                    masses, is_redundant=is_redundant
                )
    return result


def _weights_by_group(block: FittedBlock) -> Array:
    """Return each row's weight in each group, of shape (2, n_groups, n_rows).

    The first axis is for the weights before and after balancing.
    """
    rows = block.study.design.rows
    target = block.study.estimand.target
    is_member = rows.group == np.arange(rows.n_groups)[:, None]
    weights = np.array([is_member * block.sample_weights, is_member * block.weights])
    if target.has_own_column and not target.is_second_sample:
        in_target = block.study.weighting.target * block.target_mass.sum()
        weights = np.concatenate([weights, np.tile(in_target, (2, 1, 1))], axis=1)
    return weights


def _masses(column: Column, weights: Array, most_values: int) -> TermMasses:
    """Sum `weights`, of shape (2, n_groups, n_rows), at each value of a term."""
    values, position = np.unique(column.values, return_inverse=True)
    by_row = weights.reshape(weights.shape[0] * weights.shape[1], -1)
    masses = np.array([np.bincount(position, each, len(values)) for each in by_row])
    if column.levels is None and len(values) > most_values:
        values, masses = compressed(values, masses, most_values)
    return TermMasses(
        column=replace(column, values=values),
        masses=masses.reshape(*weights.shape[:2], len(values)),
        squares=np.sum(weights**2, axis=2),
        sizes=np.count_nonzero(weights[0], axis=1),
    )


def compressed(values: Array, masses: Array, most_values: int) -> tuple[Array, Array]:
    """Replace distributions on many values by distributions with the same two moments.

    `values` is sorted and has shape (n_values,), and `masses` has one row for each
    distribution. The result has the same form, with about `most_values` values.

    The values are cut into bins of about equal mass. Within a bin, each distribution is
    replaced by two points: the lowest value of the bin, and one higher value. These two
    points keep the bin's mass, mean and variance (a Gauss-Radau rule). A value that has
    a large mass starts its own bin, and so do the smallest and the largest value.
    """
    n_bins = most_values // (len(masses) + 1)
    totals = masses.sum(axis=1, keepdims=True)
    cumulative = np.cumsum((masses / np.where(totals > 0, totals, 1)).sum(axis=0))
    cuts = np.searchsorted(cumulative, cumulative[-1] * np.arange(n_bins) / n_bins)
    starts = np.unique(np.append(cuts, [0, len(values) - 1]))
    lowest = values[starts]
    offsets = values - np.repeat(lowest, np.diff(starts, append=len(values)))

    # These arrays have the shape (n_distributions, n_bins).
    bin_masses = np.add.reduceat(masses, starts, axis=1)
    first_moments = np.add.reduceat(masses * offsets, starts, axis=1)
    second_moments = np.add.reduceat(masses * offsets**2, starts, axis=1)
    has_spread = second_moments > 0
    distances = second_moments / np.where(has_spread, first_moments, 1)
    upper_masses = np.minimum(
        first_moments / np.where(has_spread, distances, 1), bin_masses
    )

    # Each distribution has its own upper points, where the others have no mass.
    own_points = np.eye(len(masses))[:, :, None] * upper_masses[:, None, :]
    new_values = np.append(lowest, lowest + distances)
    new_masses = np.hstack(
        [bin_masses - upper_masses, own_points.reshape(len(masses), -1)]
    )
    is_used = new_masses.any(axis=0)
    return new_values[is_used], new_masses[:, is_used]


def pooled_terms(by_block: Sequence[BlockTerms], estimand: Estimand) -> TermsBySubgroup:
    """Add up the blocks' distributions of each term, in each subgroup."""
    result: TermsBySubgroup = {}
    for subgroup in merged_order([list(terms) for terms in by_block]):
        blocks = [terms[subgroup] for terms in by_block if subgroup in terms]
        result[subgroup] = []
        for term in merged_order([list(terms) for terms in blocks]):
            found = [terms[term] for terms in blocks if term in terms]
            lacking = [terms for terms in blocks if term not in terms]
            is_score = isinstance(term.variables[0], ScoreName)
            if all(part.is_redundant for part in found) or (is_score and lacking):
                continue
            zeros = [_zero_throughout(term, terms) for terms in lacking]
            try:
                result[subgroup].append(_added(found + zeros, estimand))
            except DataError:
                if not is_score:  # An ordinary table also omits such a prediction.
                    raise
    return result


def _zero_throughout(term: TermName, terms: dict[TermName, TermMasses]) -> TermMasses:
    """Return the distribution of a term in a block that has no column for the term.

    Such a term is an interaction with a level that the block lacks, or an indicator of
    missing values that the block does not have. It is therefore zero in the block.
    """
    if len(term.variables) == 1 and not str(term).endswith(MISSING):
        raise DataError(
            f"The term {term} exists in only some of the blocks. {LARGER_BLOCKS}"
        )
    covariate = next(iter(terms.values()))
    masses = covariate.masses.sum(axis=2, keepdims=True)
    return replace(covariate, column=Column(term, np.zeros(1)), masses=masses)


def _added(parts: Sequence[TermMasses], estimand: Estimand) -> Measured:
    """Add up the distributions of one term in several blocks, and normalise the sum."""
    column = _joined([part.column for part in parts])
    masses = np.concatenate([part.masses for part in parts], axis=2)
    squares = np.sum([part.squares for part in parts], axis=0)
    totals = masses.sum(axis=2)
    if not totals.all():
        raise DataError(
            f"The balance of {column.name!r} cannot be measured. In one of the "
            "compared groups, every row with a positive weight has a missing value "
            "for this term or is outside the subgroup."
        )
    n_groups = len(estimand.groups)
    # A target that is given by margins is treated as exact.
    squares[:, n_groups:] = 0
    pooled_total = totals[0, :n_groups].sum()
    return column, Masses(
        shares=masses / totals[..., None],
        squares=squares / totals**2,
        pooled=(
            masses[0, :n_groups].sum(axis=0) / pooled_total,
            squares[0].sum() / pooled_total**2,
        ),
        sizes=np.sum([part.sizes for part in parts], axis=0)[:n_groups],
    )


def _joined(columns: Sequence[Column]) -> Column:
    """Join the values of one term in several blocks, with the levels of all blocks."""
    level_lists = [
        column.level_terms for column in columns if column.level_terms is not None
    ]
    first = columns[0]
    if not level_lists:
        return Column(first.term, np.concatenate([column.values for column in columns]))
    if len(level_lists) < len(columns):
        raise DataError(
            f"{first.name!r} contains only numbers in some blocks, and words in other "
            "blocks. Convert the column to numbers, or write it inside C() in the "
            "formula."
        )
    levels = merged_order(level_lists)
    code_of_level = {level: code for code, level in enumerate(levels)}
    codes = []
    for column, own_levels in zip(columns, level_lists, strict=True):
        new_codes = np.array([code_of_level[level] for level in own_levels], dtype=int)
        codes.append(new_codes[column.values])
    return Column(first.term, np.concatenate(codes), tuple(levels))
