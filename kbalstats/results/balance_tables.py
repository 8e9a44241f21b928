"""Tables that compare the covariates of groups before and after weighting."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import pandas as pd

from kbalstats._typing import ColumnsLike
from kbalstats.diagnostics.balance import (
    Measured,
    balance_table,
    standardized_differences,
)
from kbalstats.exceptions import keeps_warnings
from kbalstats.naming.account import Flow
from kbalstats.naming.labels import GivenLabels, Labels
from kbalstats.naming.records import SubgroupName, written
from kbalstats.options import choice
from kbalstats.report import plots
from kbalstats.report.labels import row_labels, warn_of_unknown
from kbalstats.report.plots import Differences
from kbalstats.report.sections import Exhibit
from kbalstats.report.table import Table
from kbalstats.report.table_one import GroupFacts, table_one
from kbalstats.results import exhibits
from kbalstats.results.fit import FitResults
from kbalstats.weighting.estimand import Estimand

# The terms of a balance table in each subgroup. The key None stands for all the rows.
TermsBySubgroup = dict[SubgroupName | None, list[Measured]]


class BalanceTables(FitResults):
    """A base class that provides `balance`, `table_one` and the plot of balance.

    A subclass supplies the weighted distribution of each term in each group.
    """

    @keeps_warnings
    def balance(
        self,
        extra: str | None = None,
        *,
        binary: Literal["standardized", "raw"] = "standardized",
        by: ColumnsLike | None = None,
        labels: GivenLabels = None,
    ) -> Table:
        """Compare the covariates of the groups before and after weighting.

        Parameters
        ----------
        extra : str, optional
            Terms to show in addition to the covariates, in formula syntax, such as
            ``"I(age**2) + re74:educ"``.
        binary : {"standardized", "raw"}, default "standardized"
            With ``"raw"``, the table shows the difference in proportions for a binary
            term, instead of the standardised difference.
        by : str or array_like, optional
            A column that defines subgroups. The covariate balance is then reported
            separately for each subgroup.
        labels : dict, optional
            The names to display for variables, factor levels and treatment arms, such
            as ``{"age": "Age, years", "sex[female]": "Women", "treated": "Surgery"}``.

        Returns
        -------
        Table
            One row for each numeric term and for each level of a factor. The columns
            `mean_treated`, `mean_control`, `mean_treated_weighted` and
            `mean_control_weighted` contain the covariate means of the two groups,
            before and after weighting. The other columns contain the standardised mean
            difference (`smd`), the variance ratio (`variance_ratio`) and the
            Kolmogorov-Smirnov statistic (`ks`). The names of these columns end in
            `before` or `after` to indicate the value before or after weighting, as in
            `smd_after`.

        See Also
        --------
        plot_balance : Plot the standardised differences.
        table_one : Format the comparison for a paper.

        Notes
        -----
        With three or more treatment arms, the table has separate columns for the means
        of each arm. The measures of imbalance then refer to the two arms that differ
        most.

        If the weights were fitted with the option `target`, the table also has the
        column `mean_target`. The standardised difference is then the largest difference
        between two arms, or between an arm and the target population. If you described
        the target population by marginal means or proportions, `mean_target` shows only
        the values that you supplied.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> bool(results.balance(extra="I(age**2)").smd_after.abs().max() < 0.1)
        True
        >>> results.balance(by="sex").index[0]
        ('male', 'age')
        """
        raw = choice("binary", binary, ("standardized", "raw")) == "raw"
        estimand = self._estimand
        naming = self._naming(labels)
        terms_by_subgroup = self._balance_terms(extra, by)
        tables = [
            balance_table(terms, estimand, naming, raw_binary=raw)
            for terms in terms_by_subgroup.values()
        ]
        table = Table(tables[0])
        names = [name for name in terms_by_subgroup if name is not None]
        if names:
            keys = [name.level(naming) for name in names]
            table = Table(
                pd.concat(tables, keys=keys, names=[names[0].heading(naming)])
            )
            if estimand.target.has_own_column and estimand.target.has_margins:
                # Margins describe the whole target, and not its subgroups.
                table = table.drop(columns="mean_target")
        table.attrs["groups"] = estimand.names[: len(estimand.shown)]
        if labels:
            table.attrs["group_labels"] = {g: naming.arm(g) for g in estimand.names}
        notes = estimand.target.table_notes()
        if notes:
            table.attrs["notes"] = [written(note, naming) for note in notes]
        return table

    @keeps_warnings
    def table_one(
        self,
        labels: GivenLabels = None,
        *,
        extra: str | None = None,
        medians: str | Sequence[str] | None = None,
    ) -> Table:
        """Return a table of baseline characteristics before and after weighting.

        This is the table that medical papers usually show as Table 1.

        Parameters
        ----------
        labels : dict, optional
            The names to display for variables, factor levels and treatment arms, such
            as ``{"age": "Age, years", "sex[female]": "Women", "treated": "Surgery"}``.
        extra : str, optional
            Terms to show in addition to the covariates, in formula syntax, such as
            ``"I(age**2) + re74:educ"``.
        medians : str or list of str, optional
            The variables to summarize by the median and quartiles instead of the mean
            and standard deviation. ``"skewed"`` selects every term whose absolute
            skewness is greater than 1.

        Returns
        -------
        Table
            A table of formatted text. For each treatment arm, the table shows the
            sample size, the effective sample size, and the mean (SD) or count (%) of
            each term. The table also shows the standardised differences that
            `balance()` reports. A factor with two levels has only one row in the table.

        See Also
        --------
        balance : Return the comparison as numbers.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> table = results.table_one({"age": "Age"})
        >>> table.loc["Age, mean (SD)", ("Before weighting", "Treated")].item()
        '46.2 (12.2)'
        """
        groups, terms = self._characteristics(extra)
        naming = self._naming(labels)
        self._warn_of_unknown(naming, terms)
        return table_one(groups, terms, naming, medians)

    def _warn_of_unknown(self, labels: Labels, terms: list[Measured]) -> None:
        """Warn about keys of the option `labels` that match no term, column or group.

        Such a key is probably misspelled. `terms` contains the covariate terms of the
        balance table. If the table shows the target population separately, "target" is
        also a valid key.
        """
        names = [*self._column_names, *self._estimand.names]
        if self._estimand.target.has_own_column:
            names += ["target", "Target"]
        warn_of_unknown(labels, (column for column, _ in terms), names)

    def _differences(
        self, extra: str | None, labels: Labels, *, absolute: bool
    ) -> Differences:
        """Return each covariate's standardised difference and name, for `plot_balance`.

        The differences are computed before and after weighting, for the covariates and
        for any terms in the formula string `extra`. `labels` maps variables and
        treatment arms to the names that are printed. `absolute` says whether the axis
        label refers to absolute differences.
        """
        terms = self._balance_terms(extra, None)[None]
        self._warn_of_unknown(labels, terms)
        estimand = self._estimand
        label = plots.difference_label(
            [labels.arm(name) for name in estimand.names],
            absolute=absolute,
            with_target=estimand.target.has_own_column,
        )
        return Differences(
            standardized_differences(terms, estimand),
            row_labels((column for column, _ in terms), labels),
            label,
        )

    def _covariate_exhibits(self, flow: Flow, labels: Labels) -> Iterator[Exhibit]:
        """Yield a report's Table 1, its table of excluded rows and its balance plot."""
        table = self.table_one(labels.given)
        yield Exhibit(table.attrs["title"], table)
        yield from exhibits.flow_table(flow, labels)
        differences = self._differences(None, labels, absolute=False)
        yield from exhibits.balance_figures(differences)

    @property
    def _estimand(self) -> Estimand:
        """The groups and the target population, which each subclass must supply."""
        raise NotImplementedError

    @property
    def _column_names(self) -> list[str]:
        """The names of all the columns of the user's table."""
        raise NotImplementedError

    def _balance_terms(self, extra: str | None, by: Any) -> TermsBySubgroup:
        """Measure the distribution of each term, in each subgroup that `by` defines.

        The terms are the covariates and any additional terms in the formula string
        `extra`. With method="guided", the predictions of the outcome models are
        included as terms too. If `by` is None, the only key of the result is None.
        """
        raise NotImplementedError

    def _characteristics(self, extra: str | None) -> tuple[GroupFacts, list[Measured]]:
        """Return the input of Table 1: facts about the groups, and the terms."""
        raise NotImplementedError
