"""The table of baseline characteristics in each arm (Table 1 of a paper).

The table describes each arm before and after weighting. In this module, "stage" 0 means
before weighting, and "stage" 1 means after weighting.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column, is_date
from kbalstats.data.source import Source
from kbalstats.diagnostics.balance import Measured, Moments
from kbalstats.exceptions import OptionError, listing
from kbalstats.formula.treatment import TWO_ARMS, Treatment
from kbalstats.inference.study import Study
from kbalstats.naming.labels import Labels
from kbalstats.naming.prose import Observations
from kbalstats.naming.records import TermName, written
from kbalstats.options import Options
from kbalstats.report.labels import (
    level_label,
    lone_level_label,
    shown_levels,
    term_label,
)
from kbalstats.report.table import Table
from kbalstats.report.text import number
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.target import KnownFigures

# The four ways to describe a term. The text follows the name of the term in its row.
_SHARE = "n (%)"
_MEAN = "mean (SD)"
_MEDIAN = "median (Q1, Q3)"
_DATE = "mean (SD in days)"
_STAGES = ("Before weighting", "After weighting")
# With medians="skewed", a term whose absolute skewness exceeds this value is described
# by its median. The value is a common rule of thumb for strong skewness.
_SKEWNESS_LIMIT = 1


class _TableOneRow(NamedTuple):
    """One row of the table of baseline characteristics (Table 1 of a paper).

    Attributes
    ----------
    name
        The name of the baseline variable that this row describes.
    level
        The level of a categorical characteristic, or "" if the row has no level.
    cells
        The formatted statistics of each group, such as "25.8 (7.2)".
        ``cells[0][group]`` is the text before weighting, and ``cells[1][group]`` is the
        text after weighting.
    differences
        The standardised mean differences before and after weighting.
    target_cell
        The formatted statistic for the target population. This text is used only if the
        table has a separate column for the target population.
    """

    name: str
    level: str
    cells: list[list[str]]
    differences: Sequence[float] = (np.nan, np.nan)
    target_cell: str = ""


class _TermDistribution(NamedTuple):
    """The weighted distribution of one covariate in one group.

    Attributes
    ----------
    values : ndarray of shape (n_values,)
        The values of the covariate. The values are not sorted, and a value can occur
        more than once.
    shares : ndarray of shape (n_values,)
        The proportion of the group's total weight that belongs to each element of
        `values`.
    mean, sd
        The weighted mean and standard deviation.
    """

    values: Array
    shares: Array
    mean: float
    sd: float


class TableOne(Table):
    """A table of baseline characteristics, with levels listed under each variable."""

    def _index_heading(self) -> str:
        return "Characteristic"

    def _arrange_rows(self, rows: list[list[str]]) -> list[list[str]]:
        """Insert a heading row for each categorical variable, and indent its levels.

        `rows` contains the formatted cells of each table row. The index of the table
        contains pairs of a variable and a level. The level is "" for a variable that
        has only one row.
        """
        if self.index.nlevels != 2:
            return rows
        arranged = []
        previous_name = None
        for (name, level), (_, *cells) in zip(self.index, rows, strict=True):
            if level and name != previous_name:
                arranged.append([name] + [""] * len(cells))
            arranged.append([f"  {level}" if level else name, *cells])
            previous_name = name
        return arranged


@dataclass(frozen=True, kw_only=True)
class GroupFacts:
    """The facts about the compared groups that Table 1 shows or explains in its notes.

    Attributes
    ----------
    estimand : Estimand
        The groups and the target population.
    treatment : Treatment
        The treatment variable and its levels.
    options : Options
        The options with which the weights were fitted.
    sizes : ndarray of shape (2, n_groups)
        The number of observations in each group, before and after weighting.
    n_trimmed : int
        The number of rows that were excluded because of insufficient overlap.
    dates : frozenset of str
        The names of the terms that are columns of dates.
    """

    estimand: Estimand
    treatment: Treatment
    options: Options
    sizes: Array
    n_trimmed: int
    dates: frozenset[str]

    @classmethod
    def of(cls, study: Study, columns: Iterable[Column]) -> GroupFacts:
        """Collect the facts from a fit. `columns` are the terms of the table."""
        return cls(
            estimand=study.estimand,
            treatment=study.design.treatment,
            options=study.options,
            sizes=_group_sizes(study),
            n_trimmed=int((~study.weighting.kept).sum()),
            dates=date_columns(study.design.for_outcomes().source, columns),
        )


def date_columns(source: Source, columns: Iterable[Column]) -> frozenset[str]:
    """Return the names of those terms in `columns` that are columns of dates."""
    names = [column.name for column in columns if column.name in source.names]
    return frozenset(name for name in names if is_date(source.raw(name)))


def table_one(
    groups: GroupFacts, terms: Sequence[Measured], labels: Labels, medians: Any = None
) -> TableOne:
    """Tabulate the baseline characteristics of each arm, before and after weighting.

    Parameters
    ----------
    groups
        The compared groups, their sizes, and the options of the fit.
    terms
        One pair for each term (characteristic). A pair contains the values of the term,
        and the proportion of each group's weight at each value. The first term must
        have no missing values, because the effective sample sizes are computed from the
        weights in the first pair.
    labels
        The user's display names for variables, levels and arms.
    medians
        The numeric terms to describe by the median and quartiles, instead of the mean
        and standard deviation. Pass a name, a list of names, "skewed" for all strongly
        skewed terms, or `None` for no terms.
    """
    median_terms = _read_medians(medians, terms)
    _, covariate_distribution = terms[0]
    sizes = groups.sizes
    rows = _sample_size_rows(groups, sizes, covariate_distribution.squares)
    for column, distribution in terms:
        # All covariates use the same `distribution` object. Any other term has weights
        # only for the rows in which it is observed, so its sample sizes can be smaller.
        term_sizes = sizes
        if distribution is not covariate_distribution:
            term_sizes = np.minimum(sizes, distribution.sizes)
        style = _choose_style(column, groups, median_terms)
        rows += _term_rows((column, distribution), groups, term_sizes, labels, style)

    table = _to_table(rows, groups, labels)
    table.attrs["title"] = "Characteristics before and after weighting"
    table.attrs["notes"] = _notes(groups, labels)
    return table


def _to_table(rows: list[_TableOneRow], groups: GroupFacts, labels: Labels) -> TableOne:
    """Arrange the formatted rows as Table 1, the table of baseline characteristics.

    The table has one set of columns before weighting and another set after weighting.
    Each set contains the treatment arms and the standardised mean difference (SMD). If
    the target population is separate from the arms, an additional first column
    describes that population.
    """
    estimand = groups.estimand
    data = []
    for row in rows:
        values: list[Any] = []
        for cells, difference in zip(row.cells, row.differences, strict=True):
            values += [cells[group] for group in estimand.shown]
            values.append(difference)
        data.append(values)
    index = [(row.name, row.level) for row in rows]
    arms = [labels.heading(estimand.names[group]) for group in estimand.shown]
    table = TableOne(
        data,
        index=pd.MultiIndex.from_tuples(index, names=["characteristic", "level"]),
        columns=pd.MultiIndex.from_product([_STAGES, [*arms, "SMD"]]),
    )
    if estimand.target.has_own_column:
        target_cells = [row.target_cell for row in rows]
        table.insert(0, ("", labels.heading("target")), target_cells)
    return table


def _group_sizes(study: Study) -> Array:
    """Return the number of observations in each group, before and after weighting.

    The result has the shape (2, n_groups). Rows with a sample weight of zero are not
    counted. With missing="weight", the size after weighting also excludes rows whose
    outcome is missing. The size is NaN for a target population that is known only from
    published summary statistics. Such a population has no real rows. The package
    generates artificial rows that match the published statistics.
    """
    rows = study.design.rows
    outcome = study.design.outcome
    is_kept = study.weighting.kept
    if study.options.missing == "weight" and outcome is not None:
        is_kept = is_kept & ~np.isnan(outcome)
    before = rows.count_observations()
    after = rows.by_group(rows.counts * is_kept)
    sizes = np.array([before, after], dtype=float)
    if not study.estimand.target.has_rows:
        sizes[:, list(study.estimand.target.groups)] = np.nan
    return sizes


def _sample_size_rows(
    groups: GroupFacts, sizes: Array, sums_of_squares: Array
) -> list[_TableOneRow]:
    """Return the rows "N" and "Effective N" of the table of baseline characteristics.

    `sizes` contains the size of each group before and after weighting, and has the
    shape (2, n_groups). `sums_of_squares` contains each group's sum of squared
    normalised weights, also before and after weighting. The reciprocal of this sum is
    the effective sample size of Kish (1965). A size of NaN is shown as an empty cell.
    """
    n_groups = sizes.shape[1]
    effective = np.where(np.isnan(sizes), np.nan, 1 / sums_of_squares[:, :n_groups])
    rows = []
    for name, values, decimals in (("N", sizes, 0), ("Effective N", effective, 1)):
        cells = []
        for by_group in values:
            cells.append(["" if np.isnan(n) else f"{n:.{decimals}f}" for n in by_group])
        # A target that is a second sample is the last group.
        target_cell = cells[0][-1] if groups.estimand.target.is_second_sample else ""
        rows.append(
            _TableOneRow(name=name, level="", cells=cells, target_cell=target_cell)
        )
    return rows


def _read_medians(medians: Any, terms: Sequence[Measured]) -> set[str]:
    """Return the names of the covariates to describe by the median instead of the mean.

    The table of baseline characteristics describes these terms by their median and
    quartiles. The option `medians`, which this function validates, can be a name, a
    list of names, `None`, or "skewed". The value "skewed" selects the terms whose
    absolute skewness exceeds 1. Only numeric terms with more than two distinct values
    can be selected.

    Each element of `terms` contains a covariate term and its distribution. The skewness
    is computed in the whole sample, before weighting.
    """
    numeric = {
        column.name: (column.values, distribution.pooled[0])
        for column, distribution in terms
        if column.levels is None and len(np.unique(column.values)) > 2
    }
    if isinstance(medians, str) and medians == "skewed" and medians not in numeric:
        return {
            name
            for name, (values, proportions) in numeric.items()
            if abs(_skewness(values, proportions)) > _SKEWNESS_LIMIT
        }
    if pd.api.types.is_list_like(medians):
        names = medians
    else:
        names = [medians] if medians else []
    if unknown := [name for name in names if name not in numeric]:
        raise OptionError(
            f"The option medians= contains {listing(unknown)}, which this table cannot "
            "describe by a median. Set medians='skewed', or choose from these numeric "
            f"terms of the table: {listing(numeric, 12)}."
        )
    return set(names)


def _skewness(values: Array, shares: Array) -> float:
    """Return the weighted skewness of `values`, with `shares` as the weights.

    Both arrays are one-dimensional, and `shares` sums to 1.
    """
    centred = (values - shares @ values) / np.ptp(values)
    return float(shares @ centred**3 / (shares @ centred**2) ** 1.5)


def _choose_style(column: Column, groups: GroupFacts, median_terms: set[str]) -> str:
    """Choose the statistics, such as mean and SD, that describe one baseline variable.

    A categorical or 0/1 variable is described by counts and percentages. A date is
    described by its mean and its standard deviation in days. A variable named in
    `median_terms` is described by its median and quartiles. Any other variable is
    described by its mean and standard deviation. The result is the text that follows
    the variable's name in the table, such as "mean (SD)".
    """
    if column.levels is not None or np.isin(column.values, (0, 1)).all():
        return _SHARE
    if column.name in groups.dates:
        return _DATE
    return _MEDIAN if column.name in median_terms else _MEAN


def _row_names(
    column: Column, labels: Labels, style: str
) -> dict[TermName, tuple[str, str]]:
    """Return the row labels for one variable in the table of baseline characteristics.

    Each value of the result is a pair of the displayed name and the displayed level. A
    numeric or binary term has one row, whose level is "". A categorical term with more
    than two levels has one row for each level. `style` names the statistics, such as
    "n (%)", and is appended to the name. `labels` maps variables, levels and groups to
    the names that are printed.
    """
    name = term_label(column, labels)
    if column.levels is None:
        if style == _SHARE:
            # The row of a 0/1 variable counts the value 1, so a label for 1 applies.
            name = labels.label_of_level(column.name, "1") or name
        return {column.term: (f"{name}, {style}", "")}
    levels = shown_levels(column, labels)
    if len(levels) == 1:
        name = lone_level_label(column, levels[0], labels)
        return {levels[0]: (f"{name}, {style}", "")}
    return {level: (f"{name}, {style}", level_label(level, labels)) for level in levels}


def _term_rows(
    term: Measured, groups: GroupFacts, sizes: Array, labels: Labels, style: str
) -> Iterator[_TableOneRow]:
    """Yield the rows for one variable in the table of baseline characteristics.

    A numeric term has one row, and a categorical term has one row for each displayed
    level. Each row contains the formatted statistics and the standardised mean
    difference, before and after weighting.

    `term` contains the variable's values, and the proportion of each group's weight at
    each value. `sizes` contains the size of each group before and after weighting, with
    the shape (2, n_groups). `style` says which statistics to show, such as "mean (SD)".
    """
    column, group_distributions = term
    target = groups.estimand.target
    n_groups = sizes.shape[1]
    row_names = _row_names(column, labels, style)
    known_in_target = target.known(column)
    for term_name, values in column.indicator_columns():
        if term_name not in row_names:
            continue
        moments = Moments(values, group_distributions, groups.estimand)
        # `Moments` rescales the term to the interval [0, 1]. Restore the original unit.
        means = moments.low + moments.range * moments.means[:, :n_groups]
        sds = moments.range * np.sqrt(moments.variances[:, :n_groups])
        decimals = _choose_decimals(means, sds)
        cells = [[""] * n_groups for _ in _STAGES]
        for stage, group in itertools.product(range(len(_STAGES)), range(n_groups)):
            distribution = _TermDistribution(
                values=values,
                shares=group_distributions.shares[stage, group],
                mean=means[stage, group],
                sd=sds[stage, group],
            )
            size = sizes[stage, group]
            # A size of NaN marks a target that is known only from summary statistics.
            known = known_in_target if np.isnan(size) else KnownFigures()
            cells[stage][group] = _cell(distribution, size, known, style, decimals)
        target_cell = ""
        if target.has_own_column:
            target_shares = group_distributions.shares[0, -1]
            target_cell = _target_cell(values, target_shares, known_in_target, style)
        name, level = row_names[term_name]
        yield _TableOneRow(
            name=name,
            level=level,
            cells=cells,
            differences=list(moments.standardized),
            target_cell=target_cell,
        )


def _target_cell(values: Array, shares: Array, known: KnownFigures, style: str) -> str:
    """Format the statistics that describe one covariate in the target population.

    The text is one cell of the table of baseline characteristics.

    `shares` contains the proportion of the target population at each element of
    `values`. `values` and `shares` are one-dimensional. `style` says which statistics
    to show, such as "mean (SD)". `known` says which statistics are known for the target
    population, and the unknown statistics are omitted.
    """
    mean = float(shares @ values)
    sd = math.sqrt(shares @ (values - mean) ** 2)
    decimals = _choose_decimals(np.array(mean), np.array(sd))
    distribution = _TermDistribution(values=values, shares=shares, mean=mean, sd=sd)
    return _cell(distribution, np.nan, known, style, decimals)


def _cell(
    distribution: _TermDistribution,
    size: float,
    known: KnownFigures,
    style: str,
    decimals: int,
) -> str:
    """Format one cell of the table of baseline characteristics, such as "25.8 (7.2)".

    The cell describes the weighted `distribution` of one term in one group. `style`
    selects a count with a percentage, a median with quartiles, or a mean with a
    standard deviation. For a target population with only published statistics, `known`
    says which statistics are available, and the other statistics are omitted. `size` is
    the sample size of the group. If `size` is NaN, a percentage is shown without a
    count.
    """
    values, shares, mean, sd = distribution
    is_known = known.distribution if style == _MEDIAN else known.mean
    if not is_known:
        return ""
    if style == _SHARE:
        percent = f"({100 * mean:.1f})"
        return percent if np.isnan(size) else f"{mean * size:.0f} {percent}"
    if style == _MEDIAN:
        order = np.argsort(values)
        cumulative = np.cumsum(shares[order])
        # The tolerance of 1e-12 allows for rounding error in the cumulative sum.
        positions = np.searchsorted(cumulative, np.array([0.5, 0.25, 0.75]) - 1e-12)
        median, q1, q3 = (number(value, decimals) for value in values[order][positions])
        return f"{median} ({q1}, {q3})"
    if style == _DATE:
        mean_text = str(np.datetime64(round(mean), "D"))
        sd_text = f"{sd:.0f}"
    else:
        mean_text = number(mean, decimals)
        sd_text = number(sd, decimals)
    return f"{mean_text} ({sd_text})" if known.sd else mean_text


def _choose_decimals(means: Array, sds: Array) -> int:
    """Choose the decimal places for one row of the table of baseline characteristics.

    `means` and `sds` contain the means and standard deviations in that row.

    The result is the number of decimals needed for two significant digits of the
    largest standard deviation. At least one decimal is used, unless that standard
    deviation is 100 or more. If all the standard deviations are zero, the largest
    absolute mean is used instead.
    """
    scale = sds.max() or np.abs(means).max() or 1.0
    if scale >= 100:
        return 0
    return max(1, 1 - math.floor(math.log10(scale)))


def _notes(groups: GroupFacts, labels: Labels) -> list[str]:
    """Return the notes under Table 1, the table of baseline characteristics.

    The notes define the abbreviations that the table uses. The notes also describe any
    sample weights, trimming, missing values and target population. `groups` describes
    the compared groups, and `labels` maps variables, levels and groups to the names
    that are printed.
    """
    options = groups.options
    rows = Observations().to_text(labels)
    notes = [_definitions_note(groups, labels)]
    if options.sample_weights is not None:
        notes.append(
            "The statistics in the columns 'Before weighting' are computed with the "
            "sample weights."
        )
    if groups.n_trimmed:
        notes.append(
            f"The statistics after weighting exclude the {groups.n_trimmed} {rows} "
            "that were removed by trimming."
        )
    if options.missing == "weight":
        notes.append(
            f"{rows.capitalize()} with a missing outcome are included in the "
            "statistics before weighting, but not in the statistics after weighting."
        )
    if options.missing == "indicator":
        notes.append(
            "Missing values of a numeric covariate are replaced by the median of that "
            "covariate. A separate indicator variable shows which values were "
            "missing."
        )
    target_notes = groups.estimand.target.table_notes()
    return notes + [written(note, labels) for note in target_notes]


def _definitions_note(groups: GroupFacts, labels: Labels) -> str:
    """Return a footnote that explains how to read the table of baseline statistics.

    The note names the population that the weighted groups represent. The note also
    defines the effective sample size and the standardised mean difference (SMD). If the
    arms have the default names "control" and "treated", the note first says which value
    of the treatment variable identifies the treated group.
    """
    estimand = groups.estimand
    arms = [labels.arm(name) for name in estimand.names]
    population, denominator = estimand.target.matched(arms)
    if estimand.target.has_own_column:
        numerator = "the largest difference in means among the arms and the target"
    elif len(arms) > 2:
        numerator = "the largest difference in means between two arms"
    else:
        numerator = "the difference in means"
    subject = "The groups are" if estimand.contrasts else "The sample is"
    note = (
        f"{subject} weighted to resemble {population}. The weights have a mean "
        "of 1 in each group. In the columns after weighting, each count (n) is the "
        "sum of the weights in that category. Effective N is the effective sample "
        "size: the square of the sum of the weights, divided by the sum of the "
        f"squared weights. The standardised mean difference (SMD) is {numerator}, "
        f"divided by {denominator} before weighting. SD is the standard deviation."
    )
    if arms[:2] == list(TWO_ARMS):
        treatment = groups.treatment
        name = treatment.variable.term.in_words(labels)
        return f"Treated: {name} is {treatment.levels[1]}. {note}"
    return note
