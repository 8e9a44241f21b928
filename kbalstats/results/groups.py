"""Compare groups with their target, term by term."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics.balance import (
    Measured,
    balance_table,
    cumulative,
    find_term,
    measure_terms,
    measure_terms_each,
    row_masses,
    standardized_differences,
    trimmed_table,
)
from kbalstats.diagnostics.guidance import score_terms
from kbalstats.exceptions import OptionError
from kbalstats.formula.followup import subgroups_of
from kbalstats.options import choice
from kbalstats.report import plots
from kbalstats.report.document import Document
from kbalstats.report.labels import Labels
from kbalstats.report.relabel import labelled
from kbalstats.report.table import Table
from kbalstats.report.table_one import table_one, target_means
from kbalstats.results.fit import Differences, StudyResults
from kbalstats.weighting.base import Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GroupResults(StudyResults):
    """A fit that brings groups of rows to a target."""

    @property
    def ess(self) -> Any:
        """Each group's effective sample size, (Σw)² / Σw².

        In statsmodels' regression results, `ess` is the explained sum of squares.
        """
        return self._by_arm(self._weighting.ess, "ess")

    @property
    def min90(self) -> Any:
        """The fewest rows of each group that hold 90% of its weight."""
        return self._by_arm(self._weighting.min90, "min90")

    @property
    def trimmed(self) -> pd.DataFrame:
        """The rows of the data that `trimratio` removed."""
        return self._design.source.table.rows(
            self._design.used[~self._weighting.kept]
        ).copy()

    @labelled
    def trimmed_table(self) -> Table:
        """Show how the trimmed rows differ from the rest of the target.

        Returns
        -------
        Table
            By term, `mean_trimmed`, `mean_kept` and their standardised difference
            `smd`. It is empty if nothing was trimmed.
        """
        target = self._study.estimand.target
        return Table(trimmed_table(self._design, self._weighting.kept, target))

    @labelled
    def balance(
        self,
        extra: str | None = None,
        *,
        binary: Literal["standardized", "raw"] = "standardized",
        by: Any = None,
    ) -> Table:
        """Compare the groups term by term, before and after weighting.

        Parameters
        ----------
        extra
            More terms to describe, such as ``"I(age**2) + re74:educ"``.
        binary
            ``"raw"`` gives binary terms a difference in proportions.
        by
            A column, to compare the groups within each of its levels.

        Returns
        -------
        Table
            The means `mean_treated`, `mean_control`, `mean_treated_weighted` and
            `mean_control_weighted`; and `smd_`, `variance_ratio_` and `ks_`, each
            `before` and `after`. A factor has a row for each level. Three or more arms
            each have their own means, and the other columns give the worst pair.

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
        design, estimand = self._design, self._study.estimand
        if by is None:
            table = Table(
                balance_table(self._balance_terms(extra, None)[0], estimand, raw)
            )
        else:
            subgroups = subgroups_of(by, design)
            levels = (subgroups.codes == code for code in range(len(subgroups.labels)))
            tables = [
                balance_table(t, estimand, raw)
                for t in self._balance_terms(extra, *levels)
            ]
            table = Table(
                pd.concat(tables, keys=subgroups.labels, names=[subgroups.name])
            )
        if estimand.name == "target" and by is None:
            table.insert(0, "mean_target", pd.Series(target_means(self._study)))
        table.attrs["groups"] = design.groups[: len(estimand.shown)]
        return table

    @labelled
    def plot_distribution(self, term: str, *, ax: Axes | None = None) -> Axes:
        """Plot one term's distribution in each group, before and after weighting.

        A numeric term is drawn as distribution functions, whose largest gap is the KS
        statistic of the balance table. A factor or a binary term is drawn as bars.

        Parameters
        ----------
        term
            A covariate, another column, or an expression such as ``"I(age**2)"``.
        ax
            The axes to draw on; by default, those of a new figure.
        """
        column, present = find_term(term, self._design)
        masses = row_masses(self._design, self._weighting.stored, present)
        distinct, below = cumulative(column.values, masses)
        if column.levels is None and len(distinct) > 2:
            return plots.distribution_functions(
                column.name, distinct, self._by_trace(below), ax
            )
        curves = self._by_trace(np.diff(below, prepend=0))
        return plots.shares(column.name, column.labels(distinct), curves, ax)

    def table_one(
        self,
        labels: Mapping[Any, str] | None = None,
        *,
        extra: str | None = None,
        medians: Any = None,
    ) -> Table:
        """Describe each arm before and after weighting, as a paper's first table does.

        Parameters
        ----------
        labels
            What to call terms, levels and arms, as in ``{"age": "Age, years",
            "sex[female]": "Women", "treated": "Quit smoking"}``.
        extra
            More terms to describe, as in `balance`.
        medians
            Terms to give as median (Q1, Q3); or ``"skewed"``, for those whose skewness
            is beyond 1.

        Returns
        -------
        Table
            N, effective N, and mean (SD) or n (%) as text, with the standardised
            differences of `balance`. A factor of two levels takes one row.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> table = results.table_one({"age": "Age"})
        >>> table.loc["Age, mean (SD)", ("Before weighting", "Treated")].item()
        '46.2 (12.2)'
        """
        terms = measure_terms(
            self._design, self._with_covariates("table_one").stored, extra
        )
        names = Labels.of(labels, self._design, (column for column, _ in terms))
        return table_one(self._study, terms, names, medians)

    def _with_covariates(self, what: str) -> Weighting:
        if not self._design.covariates.vary():
            raise OptionError(f"{what} needs covariates. Write 'y ~ treat | x1 + x2'.")
        return self._weighting

    def _report_design(self, document: Document, labels: Any) -> None:
        if self._design.covariates.vary():
            document.table(self.table_one(labels))
            super()._report_design(document, labels)

    def _by_arm(self, values: Sequence[float], name: str) -> pd.Series:
        series = pd.Series(values, self._design.groups, name=name)
        return series.iloc[list(self._study.estimand.observed)]

    def _balance_terms(
        self, extra: str | None, *subsets: Array | None
    ) -> list[list[Measured]]:
        """Return what a balance table shows, among each subset of the rows used."""
        cases = [(self._weighting.stored, among) for among in subsets]
        each = measure_terms_each(self._design, cases, extra)
        return [
            terms + score_terms(self._design, self._weighting, among)
            for terms, among in zip(each, subsets, strict=True)
        ]

    def _traces(self) -> list[plots.Trace]:
        estimand = self._study.estimand
        every = list(dict.fromkeys([*estimand.shown, *estimand.target]))
        return [
            plots.Trace(estimand.names[group], group, stage, len(every) == 2)
            for group in sorted(every, key=estimand.reweighted.__contains__)
            for stage in (
                ("before", "after") if group in estimand.reweighted else ("target",)
            )
        ]

    def _by_trace(self, values: Array) -> dict[plots.Trace, Any]:
        """Pick from values by stage and group. The target is shown as trimmed."""
        return {c: values[int(c.stage != "before"), c.group] for c in self._traces()}

    def _differences(
        self, extra: str | None, labels: Any, *, absolute: bool
    ) -> Differences:
        (terms,) = self._balance_terms(extra, None)
        names = Labels.of(labels, self._design, (column for column, _ in terms))
        return Differences(
            standardized_differences(terms, self._study.estimand),
            names.rows(),
            plots.difference_label(names.arms(), absolute=absolute),
        )
