"""What can be asked of any weights: their diagnostics, tables and plots."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics import terms
from kbalstats.diagnostics.assessment import Assessment
from kbalstats.diagnostics.balance import (
    Measured,
    balance_table,
    cumulative,
    shown_order,
    standardized_differences,
)
from kbalstats.diagnostics.densities import densities, density_columns
from kbalstats.exceptions import OptionError
from kbalstats.formula.followup import subgroups_of
from kbalstats.inference.study import Study
from kbalstats.options import choice, positive
from kbalstats.report import axes, plots
from kbalstats.report.labels import Labels
from kbalstats.report.table import Table
from kbalstats.weighting.kernel_fit import KernelFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class WeightingResults:
    """Weights with their diagnostics. Each access gives a copy.

    After a fit with `by`, whatever describes how the weights were found, such as `b`
    or `n_components`, is a Series with an entry for each subgroup.
    """

    def __init__(self, study: Study, assessment: Assessment) -> None:
        self._study, self._assessment = study, assessment
        self._design, self._weights = study.design, study.weights

    @property
    def weights(self) -> pd.Series:
        """The weights on the whole index of the data.

        They average 1 over the weighted rows of each group, and are 0 where a row was
        trimmed and NaN where it was dropped.
        """
        return self._on_index({"weights": self._weights.stored})["weights"]

    @property
    def nobs(self) -> int:
        """The number of rows that were neither dropped nor trimmed."""
        return int(self._weights.sizes.sum())

    @property
    def b(self) -> float | None:
        """The bandwidth in exp(-d² / 2b), or `None` for another kernel."""
        return self._of_fit(lambda fit: fit.scaled.kernel.b)

    @property
    def n_components(self) -> int | None:
        """r, the number of components balanced, or `None` with a ridge penalty."""
        return self._of_fit(lambda fit: fit.n_components)

    @property
    def ridge(self) -> float | None:
        """The ridge penalty that was given or chosen, if any."""
        return self._of_fit(lambda fit: fit.ridge)

    @property
    def variance_explained(self) -> float:
        """The balanced components' share of K's variance; NaN with a ridge penalty."""
        return self._of_fit(lambda fit: fit.variance_explained)

    @property
    def converged(self) -> bool:
        """Always true, since a solve that does not converge raises an error."""
        return all(part.fit.step.feasible for part in self._weights.parts)

    @property
    def approximation_error(self) -> float:
        """The share of K's trace that the low-rank kernel misses; 0 if K was used."""
        return self._of_fit(lambda fit: fit.error)

    @property
    def approximation_rank(self) -> int | None:
        """The rank of the low-rank kernel, or `None` if K itself was used."""
        return self._of_fit(lambda fit: fit.rank)

    @property
    def l1_before(self) -> float:
        """Half the L1 distance to the target's kernel density, before weighting."""
        return self._of_fit(lambda fit: fit.before.l1)

    @property
    def l1_after(self) -> float:
        """Half the L1 distance to the target's kernel density, after weighting."""
        return self._of_fit(lambda fit: fit.after.l1)

    @property
    def bias_bound_before(self) -> float:
        """The worst bias per unit of the outcome function's norm, before weighting."""
        return self._of_fit(lambda fit: fit.before.bias_bound)

    @property
    def bias_bound_after(self) -> float:
        """The worst bias per unit of the outcome function's norm, after weighting."""
        return self._of_fit(lambda fit: fit.after.bias_bound)

    @property
    def ess(self) -> pd.Series:
        """Each group's effective sample size, (Σw)² / Σw².

        In statsmodels' regression results, `ess` is the explained sum of squares.
        """
        return pd.Series(self._weights.ess, self._design.groups, name="ess")

    @property
    def min90(self) -> pd.Series:
        """The fewest rows of each group that hold 90% of its weight."""
        return pd.Series(self._weights.min90, self._design.groups, name="min90")

    @property
    def path(self) -> Table:
        """Imbalance, ESS, min90 and feasibility at each r or penalty tried."""
        measures, groups, parts = (
            list(plots.CRITERIA),
            self._design.groups,
            self._weights.parts,
        )
        lines = {}
        for part in parts:
            for step in part.fit.steps:
                found = [getattr(step.imbalance, name, np.nan) for name in measures]
                spread = [*step.ess, *step.min90] or [np.nan] * 2 * len(groups)
                lines[part.label, step.setting] = [*found, *spread, step.feasible]
        counts = [f"min90_{group}" for group in groups]
        columns = [*measures, *(f"ess_{g}" for g in groups), *counts, "feasible"]
        name = "n_components" if parts[0].fit.ridge is None else "ridge"
        index = pd.MultiIndex.from_tuples(list(lines), names=["subgroup", name])
        index = index if self._design.subgroups else index.droplevel()
        table = Table(list(lines.values()), index, columns)
        table = table.astype(dict.fromkeys(counts, "Int64"))
        table.attrs["groups"] = groups
        return table

    @property
    def trimmed(self) -> pd.DataFrame:
        """The rows of the data that `trimratio` removed."""
        return self._design.source.table.rows(
            self._design.used[~self._weights.kept]
        ).copy()

    def trimmed_table(self) -> Table:
        """Show how the trimmed rows differ from the rest of the target.

        Returns
        -------
        Table
            By term, `mean_trimmed`, `mean_kept` and their standardised difference
            `smd`. It is empty if nothing was trimmed.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.model.fit(trimratio=1.2).trimmed_table().columns.tolist()
        ['mean_trimmed', 'mean_kept', 'smd']
        """
        target = self._study.estimand.target
        return Table(terms.trimmed_table(self._design, self._weights.kept, target))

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
            found = subgroups_of(by, design, design.source, design.used)
            levels = (found.codes == code for code in range(len(found.labels)))
            tables = [
                balance_table(t, estimand, raw)
                for t in self._balance_terms(extra, *levels)
            ]
            table = Table(pd.concat(tables, keys=found.labels, names=[found.name]))
        table.attrs["groups"] = self._design.groups
        return table

    def densities(self) -> pd.DataFrame:
        """Return each group's kernel density at every row of the data.

        Returns
        -------
        DataFrame
            The densities `treated`, `control`, `treated_weighted` and
            `control_weighted`, each summing to 1 over the rows; treated over control as
            `ratio_before` and `ratio_after`; and `trim_ratio`, the same ratio before
            the densities are scaled, which `trimratio` is compared with. Rows that were
            dropped or trimmed are NaN. Three or more arms each have their own two
            columns, and `trim_ratio` is the density of a row's arm over the least of
            the others'.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> round(float(results.densities().control_weighted.sum()), 6)
        1.0
        """
        found = densities(self._weights, self._study.options)
        return self._on_index(density_columns(*found, self._study.estimand), np.nan)

    def plot_balance(
        self,
        extra: str | None = None,
        *,
        threshold: float | None = 0.1,
        absolute: bool = False,
        sort: bool | Literal["before", "after"] = False,
        labels: Mapping[Any, str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot standardised differences before and after weighting (a love plot).

        A factor of two levels takes one line.

        Parameters
        ----------
        extra
            More terms to show, as in `balance`.
        threshold
            Where to draw dotted guides, or `None` for none.
        absolute
            Whether to drop the signs.
        sort
            ``True`` or ``"before"`` puts the largest difference before weighting at the
            top, and ``"after"`` the largest that is left.
        labels
            What to call terms and levels, as in ``{"age": "Age, years",
            "sex[female]": "Women"}``.
        ax
            The axes to draw on; by default, those of a new figure.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> ax = results.plot_balance(sort=True, labels={"age": "Age"})
        """
        (found,) = self._balance_terms(extra, None)
        differences = standardized_differences(found, self._study.estimand)
        names = Labels(labels, self._design, (column for column, _ in found))
        differences = plots.arranged(differences, names.rows(), sort, "before")
        differences.columns = ["Before weighting", "After weighting"]
        threshold = positive("threshold", threshold, (None,))
        styles, groups = (axes.BEFORE, axes.AFTER), tuple(names.arms())
        return plots.love(differences, styles, groups, threshold, absolute, ax)

    def plot_weights(self, *, ax: Axes | None = None) -> Axes:
        """Plot the weights of each reweighted group, largest first, with min90.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> ax = results.plot_weights()
        """
        weights, by_group = self._weights, self._weights.by_group()
        moved = {
            c: (by_group[c.group] * weights.sizes[c.group], weights.min90[c.group])
            for c in self._curves()
            if c.stage == "after"
        }
        return plots.weights(moved, ax)

    def plot_path(self, *, subgroup: Any = None, ax: Axes | None = None) -> Axes:
        """Plot the imbalance against r, or against the ridge penalty.

        Parameters
        ----------
        subgroup
            After a fit with `by`, the level whose search to show.
        ax
            The axes to draw on; by default, those of a new figure.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> ax = results.plot_path()
        """
        parts, path, position = self._weights.parts, self.path, 0
        if (subgroups := self._design.subgroups) is not None:
            label = choice("subgroup", str(subgroup), subgroups.labels)
            position = subgroups.labels.index(label)
            path = path.loc[parts[position].label]
        elif subgroup is not None:
            raise OptionError("subgroup applies only after a fit with by=.")
        fit = parts[position].fit
        before = getattr(fit.before, fit.criterion)
        return plots.path(path, fit.criterion, before, fit.step.setting, ax)

    def plot_density(self, *, ax: Axes | None = None) -> Axes:
        """Plot the groups' kernel densities before and after weighting.

        With one numeric covariate they are curves along it. With more, each row is a
        point at its two densities, and weighting moves the points to the diagonal.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> ax = results.plot_density()
        """
        design, kept, estimand = self._design, self._weights.kept, self._study.estimand
        # By stage, group and row. A mean of 1 reads the same at any N.
        values = (
            densities(self._weights, self._study.options)[0][..., kept] * kept.sum()
        )
        first, *others = design.columns
        if not (others or first.levels or design.subgroups):
            x = first.values[design.rows.cell[kept]]
            return plots.densities_along(first.name, x, self._by_curve(values), ax)
        if not estimand.has_arms:
            return plots.densities_against(design.groups, values[0], values[1], ax)
        target = design.rows.by_group(self._weights.target) @ values[0]
        moved = values[:, list(estimand.reweighted)].reshape(2, -1)
        before, after = (np.array([m, np.resize(target, len(m))]) for m in moved)
        return plots.densities_against(("reweighted", "target"), before, after, ax)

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

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> ax = results.plot_distribution("age")
        """
        column, present = terms.find_term(term, self._design)
        masses = terms.row_masses(self._design, self._weights.stored, present)
        distinct, below = cumulative(column.values, masses)
        if column.levels is None and len(distinct) > 2:
            return plots.distribution_functions(
                column.name, distinct, self._by_curve(below), ax
            )
        curves = self._by_curve(np.diff(below, prepend=0))
        return plots.shares(column.name, column.labels(distinct), curves, ax)

    @property
    def _index(self) -> pd.Index:
        return self._design.source.index.copy()

    def _balance_terms(
        self, extra: str | None, *subsets: Array | None
    ) -> list[list[Measured]]:
        """Return what a balance table shows, among each subset of the rows used."""
        cases = [(self._weights.stored, among) for among in subsets]
        each = terms.measure_terms_each(self._design, cases, extra)
        return [
            found + self._more_terms(among)
            for found, among in zip(each, subsets, strict=True)
        ]

    def _more_terms(self, among: Array | None = None) -> list[Measured]:
        """Return what a method balances besides the covariates, `among` some rows."""
        return []

    def _on_index(
        self, columns: dict[str, Array], weightless: float = 0.0
    ) -> pd.DataFrame:
        """Put values at the rows used on the index, which may end before they do."""
        index = self._index
        return pd.DataFrame(
            {
                n: self._design.spread(v, weightless)[: len(index)]
                for n, v in columns.items()
            },
            index,
        )

    def _of_fit(self, read: Callable[[KernelFit], Any]) -> Any:
        """Return something of how the weights were found; with `by`, for each level."""
        values = [read(part.fit) for part in self._weights.parts]
        if (subgroups := self._design.subgroups) is None:
            return values[0]
        if all(value is None for value in values):
            return None
        return pd.Series(values, pd.Index(subgroups.labels, name=subgroups.name))

    def _curves(self) -> list[plots.Trace]:
        estimand = self._study.estimand
        every = range(len(estimand.groups))[shown_order(estimand)]
        return [
            plots.Trace(estimand.groups[group], group, stage, estimand.has_arms)
            for group in sorted(every, key=estimand.reweighted.__contains__)
            for stage in (
                ("before", "after") if group in estimand.reweighted else ("target",)
            )
        ]

    def _by_curve(self, values: Array) -> dict[plots.Trace, Any]:
        """Pick from values by stage and group. The target is shown as trimmed."""
        return {c: values[int(c.stage != "before"), c.group] for c in self._curves()}
