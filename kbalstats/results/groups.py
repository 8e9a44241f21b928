"""Balance tables and plots for groups that are weighted to match a population."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics.balance import (
    Measured,
    cumulative,
    find_term,
    measure_terms,
    measure_terms_each,
    row_masses,
    trimmed_table,
)
from kbalstats.diagnostics.guidance import score_terms
from kbalstats.exceptions import OptionError
from kbalstats.formula.followup import subgroups_of
from kbalstats.naming.labels import GivenLabels, Labels
from kbalstats.naming.records import SubgroupName
from kbalstats.report import plots
from kbalstats.report.sections import Exhibit
from kbalstats.report.table import Table
from kbalstats.report.table_one import GroupFacts
from kbalstats.results import exhibits
from kbalstats.results.balance_tables import BalanceTables, TermsBySubgroup
from kbalstats.results.fit import StudyResults
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.estimand import Estimand

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GroupResults(StudyResults, BalanceTables):
    """A base class for results in which groups are weighted to match a population."""

    @property
    def ess(self) -> pd.Series:
        """The effective sample size of each group, (Σw)² / Σw² for weights w.

        In statsmodels, `ess` means the explained sum of squares, which is a different
        quantity.
        """
        return self._by_arm(self._weighting.ess, "ess")

    @property
    def min90(self) -> pd.Series:
        """For each group, the smallest number of rows that have 90% of its weight."""
        return self._by_arm(self._weighting.min90, "min90")

    @property
    def trimmed(self) -> pd.DataFrame:
        """The rows that the option `trimratio` excluded because of poor overlap."""
        return self._design.source.table.rows(
            self._design.used[~self._weighting.kept]
        ).copy()

    def trimmed_table(self, *, labels: GivenLabels = None) -> Table:
        """Compare the covariate means of the trimmed and the remaining observations.

        Trimming excludes observations because of poor overlap. The comparison is made
        within the target population.

        Parameters
        ----------
        labels : dict, optional
            The names to display for variables, factor levels and treatment arms, such
            as ``{"age": "Age, years", "sex[female]": "Women", "treated": "Surgery"}``.

        Returns
        -------
        Table
            A table with one row for each covariate term. The columns `mean_trimmed` and
            `mean_kept` contain the means of the trimmed and of the remaining
            observations, and `smd` contains their standardised difference. The table is
            empty if no observations were trimmed.
        """
        groups = self._study.estimand.target.groups
        kept = self._weighting.kept
        return Table(trimmed_table(self._design, kept, groups, self._naming(labels)))

    def plot_distribution(
        self, term: str, *, labels: GivenLabels = None, ax: Axes | None = None
    ) -> Axes:
        """Plot a variable's distribution in each group, before and after weighting.

        For a numeric term, the plot shows the cumulative distribution function of each
        group. The largest vertical distance between these functions is the
        Kolmogorov-Smirnov statistic in the balance table. For a factor or a binary
        term, the plot shows the proportions as bars.

        Parameters
        ----------
        term : str
            A covariate, another column, or an expression such as ``"I(age**2)"``.
        labels : dict, optional
            The names to display for variables, factor levels and treatment arms, such
            as ``{"age": "Age, years", "sex[female]": "Women", "treated": "Surgery"}``.
        ax : matplotlib.axes.Axes, optional
            The matplotlib axes on which the plot is drawn. By default, a new figure is
            created.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that contain the plot.
        """
        column, present = find_term(term, self._design)
        row_weights = row_masses(self._design, self._weighting, present)
        distinct, cdf = cumulative(column.values, row_weights)
        naming = self._naming(labels)
        name = column.term.to_text(naming)
        target = self._study.estimand.target
        if column.levels is not None or len(distinct) <= 2:
            proportions = self._by_trace(np.diff(cdf, prepend=0), naming)
            return plots.shares(name, column.labels(distinct, naming), proportions, ax)
        curves = self._by_trace(cdf, naming)
        if not (target.has_rows or target.known(column).distribution):
            # The target's distribution of this term is unknown, so it is not drawn.
            curves = {
                trace: curve
                for trace, curve in curves.items()
                if trace.group not in target.groups
            }
        return plots.distribution_functions(name, distinct, curves, ax)

    def _require_covariates(self, what: str) -> Weighting:
        """Return the fitted weights, or raise an error if no covariate varies.

        A table of covariates is meaningless if all the covariates are constant. `what`
        is the name of the calling method, which appears in the error message.
        """
        if not self._design.covariates.vary():
            raise OptionError(
                f"{what} needs covariates. Put the covariates in the formula, as in "
                "'y ~ treat | x1 + x2'."
            )
        return self._weighting

    def _baseline(self, labels: Labels) -> Iterator[Exhibit]:
        """Yield a report's tables and figures that describe the data and the weights.

        The method yields the table of baseline characteristics, the table of excluded
        rows, the plot of covariate balance, and the plot of the weights. If no
        covariate varies, the baseline table and the balance plot are omitted. `labels`
        maps variables and treatment arms to the names that are printed.
        """
        flow = self._analysis.flow()
        if self._design.covariates.vary():
            yield from self._covariate_exhibits(flow, labels)
        else:
            yield from exhibits.flow_table(flow, labels)
        yield exhibits.weights_figure(self.plot_weights(labels=labels.given))

    def _by_arm(self, values: Sequence[float], name: str) -> pd.Series:
        """Convert an array with one value per group to a Series called `name`.

        The Series is indexed by group name, and omits any group without outcomes, such
        as a separate sample of the target population.
        """
        series = pd.Series(values, self._design.groups, name=name)
        return series.iloc[list(self._study.estimand.observed)]

    @property
    def _estimand(self) -> Estimand:
        return self._study.estimand

    @property
    def _column_names(self) -> list[str]:
        return self._design.for_outcomes().source.names

    def _balance_terms(self, extra: str | None, by: Any) -> TermsBySubgroup:
        """Measure the distribution of each term, in each subgroup that `by` defines."""
        design = self._design
        subsets: dict[SubgroupName | None, Array | None] = {None: None}
        if by is not None:
            subsets = dict(subgroups_of(by, design).masks().items())
        cases = [(self._weighting, subset) for subset in subsets.values()]
        terms_by_subset = measure_terms_each(design, cases, extra)
        return {
            name: terms + score_terms(design, self._weighting, subsets[name])
            for name, terms in zip(subsets, terms_by_subset, strict=True)
        }

    def _characteristics(self, extra: str | None) -> tuple[GroupFacts, list[Measured]]:
        """Return the input of Table 1: facts about the groups, and the terms."""
        weighting = self._require_covariates("table_one")
        terms = measure_terms(self._design, weighting, extra)
        return GroupFacts.of(self._study, (column for column, _ in terms)), terms

    def _by_trace(self, values: Array, labels: Labels) -> dict[plots.Trace, Any]:
        """Arrange each group's curves, before and after weighting, for plotting.

        `values` has shape (2, n_groups, n_points), and contains the heights of the
        curves or bars, such as densities or proportions. Index 0 of the first axis is
        before weighting, and index 1 is after weighting. A reweighted group is drawn
        both before and after weighting. A group that is not reweighted is drawn only
        once. The values after weighting are used for that group, because those values
        exclude the trimmed rows.

        Each key of the result is a `Trace` object, which contains the legend text and
        the style of one line. Each value is the array to plot for that line. `labels`
        maps variables and treatment arms to the names that are printed.
        """
        estimand = self._study.estimand
        groups = list(dict.fromkeys([*estimand.shown, *estimand.target.groups]))
        is_paired = len(groups) == 2
        traces = {}
        # The groups that are not reweighted come first.
        for group in sorted(groups, key=lambda group: group in estimand.reweighted):
            stages = ["before", "after"] if group in estimand.reweighted else ["target"]
            for stage in stages:
                trace = self._trace(group, stage, labels, is_paired=is_paired)
                stage_index = 0 if stage == "before" else 1
                traces[trace] = values[stage_index, group]
        return traces
