"""What can be asked of any weights: their diagnostics, tables and plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics import measured as terms
from kbalstats.diagnostics.balance import (
    balance_table,
    cumulative,
    standardized_differences,
)
from kbalstats.diagnostics.densities import densities
from kbalstats.options import choice, positive
from kbalstats.report import axes, plots
from kbalstats.report.table import Table
from kbalstats.results.solved import Solved

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class WeightingResults:
    """Weights with their diagnostics. Each access gives a copy."""

    def __init__(self, solved: Solved) -> None:
        self._solved, self._design, self._fit = solved, solved.design, solved.fit

    @property
    def weights(self) -> pd.Series:
        """The weights on the whole index of the data.

        They average 1 over the weighted rows of each group, and are 0 where a row was
        trimmed and NaN where it was dropped.
        """
        return self._on_index({"weights": self._solved.weights})["weights"]

    @property
    def nobs(self) -> int:
        """The number of rows that were neither dropped nor trimmed."""
        return len(self._fit.weights)

    @property
    def b(self) -> float | None:
        """The bandwidth in exp(-d² / 2b), or `None` for another kernel."""
        return self._fit.space.b

    @property
    def n_components(self) -> int | None:
        """r, the number of components balanced, or `None` with a ridge penalty."""
        return self._fit.n_components

    @property
    def ridge(self) -> float | None:
        """The ridge penalty that was given or chosen, if any."""
        return self._fit.ridge

    @property
    def variance_explained(self) -> float:
        """The balanced components' share of K's variance; NaN with a ridge penalty."""
        return self._fit.variance_explained

    @property
    def converged(self) -> bool:
        """Always true, since a solve that does not converge raises an error."""
        return self._fit.step.feasible

    @property
    def approximation_error(self) -> float:
        """The share of K's trace that the low-rank kernel misses; 0 if K was used."""
        return self._fit.error

    @property
    def approximation_rank(self) -> int | None:
        """The rank of the low-rank kernel, or `None` if K itself was used."""
        return self._fit.rank

    @property
    def l1_before(self) -> float:
        """Half the L1 distance to the target's kernel density, before weighting."""
        return self._fit.before.l1

    @property
    def l1_after(self) -> float:
        """Half the L1 distance to the target's kernel density, after weighting."""
        return self._fit.after.l1

    @property
    def bias_bound_before(self) -> float:
        """The worst bias per unit of the outcome function's norm, before weighting."""
        return self._fit.before.bias_bound

    @property
    def bias_bound_after(self) -> float:
        """The worst bias per unit of the outcome function's norm, after weighting."""
        return self._fit.after.bias_bound

    @property
    def ess(self) -> pd.Series:
        """Each group's effective sample size, (Σw)² / Σw².

        In statsmodels' regression results, `ess` is the explained sum of squares.
        """
        return pd.Series(self._fit.step.ess, self._design.groups, name="ess")

    @property
    def min90(self) -> pd.Series:
        """The fewest rows of each group that hold 90% of its weight."""
        return pd.Series(self._fit.step.min90, self._design.groups, name="min90")

    @property
    def path(self) -> Table:
        """Imbalance, ESS, min90 and feasibility at each r or penalty tried."""
        measures, groups, rows = list(plots.CRITERIA), self._design.groups, []
        for step in self._fit.steps:
            found = [getattr(step.imbalance, name, np.nan) for name in measures]
            spread = [*step.ess, *step.min90] or [np.nan] * 4
            rows.append([*found, *spread, step.feasible])
        counts = [f"min90_{group}" for group in groups]
        columns = [
            *measures,
            *(f"ess_{group}" for group in groups),
            *counts,
            "feasible",
        ]
        name = "n_components" if self.ridge is None else "ridge"
        index = pd.Index([step.setting for step in self._fit.steps], name=name)
        table = Table(rows, index, columns).astype(dict.fromkeys(counts, "Int64"))
        table.attrs["groups"] = groups
        return table

    @property
    def trimmed(self) -> pd.DataFrame:
        """The rows of the data that `trimratio` removed."""
        return self._design.source.frame.iloc[self._design.used[~self._fit.kept]].copy()

    def trimmed_table(self) -> Table:
        """Show how the trimmed rows differ from the rest of the target.

        Returns
        -------
        Table
            By term, `mean_trimmed`, `mean_kept` and their standardised difference
            `smd`. It is empty if nothing was trimmed.
        """
        target = self._solved.estimand.target
        return Table(terms.trimmed_table(self._design, self._fit.kept, target))

    def balance(
        self,
        extra: str | None = None,
        *,
        binary: Literal["standardized", "raw"] = "standardized",
    ) -> Table:
        """Compare the groups term by term, before and after weighting.

        Parameters
        ----------
        extra
            More terms to describe, such as ``"I(age**2) + re74:educ"``.
        binary
            ``"raw"`` gives binary terms a difference in proportions.

        Returns
        -------
        Table
            The means `mean_treated`, `mean_control`, `mean_treated_weighted` and
            `mean_control_weighted`; and `smd_`, `variance_ratio_` and `ks_`, each
            `before` and `after`. A factor has a row for each level.
        """
        raw = choice("binary", binary, ("standardized", "raw")) == "raw"
        found = terms.measured(self._design, self._solved.weights, extra)
        table = Table(balance_table(found, self._solved.estimand, raw))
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
            dropped or trimmed are NaN.
        """
        columns, kept = {}, self._fit.kept
        for name, values in densities(self._fit, self._solved.options).items():
            columns[name] = np.full(len(kept), np.nan)
            columns[name][kept] = values
        return self._on_index(columns)

    def plot_balance(
        self,
        extra: str | None = None,
        *,
        threshold: float | None = 0.1,
        absolute: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot standardised differences before and after weighting (a love plot).

        Parameters
        ----------
        extra
            More terms to show, as in `balance`.
        threshold
            Where to draw dotted guides, or `None` for none.
        absolute
            Whether to drop the signs.
        ax
            The axes to draw on; by default, those of a new figure.
        """
        found = terms.measured(self._design, self._solved.weights, extra)
        differences = standardized_differences(found, self._solved.estimand)
        differences.columns = ["Before weighting", "After weighting"]
        threshold = positive("threshold", threshold, (None,))
        styles, groups = (axes.BEFORE, axes.AFTER), self._design.groups
        return plots.love(differences, styles, groups, threshold, absolute, ax)

    def plot_weights(self, *, ax: Axes | None = None) -> Axes:
        """Plot the weights of each group that moved, largest first, with min90."""
        weights, group = self._fit.stored_weights(), self._fit.space.rows.group
        moved = {
            (name, index, stage): (weights[group == index], self._fit.step.min90[index])
            for name, index, stage in self._curves()
            if stage == "after"
        }
        return plots.weights(moved, ax)

    def plot_path(self, *, ax: Axes | None = None) -> Axes:
        """Plot the imbalance against r, or against the ridge penalty."""
        fit = self._fit
        before = getattr(fit.before, fit.criterion)
        return plots.path(self.path, fit.criterion, before, fit.step.setting, ax)

    def plot_density(self, *, ax: Axes | None = None) -> Axes:
        """Plot the groups' kernel densities before and after weighting.

        With one numeric covariate they are curves along it. With more, each row is a
        point at its two densities, and weighting moves the points to the diagonal.
        """
        design, kept = self._design, self._fit.kept
        found = densities(self._fit, self._solved.options)
        stages = [
            [found[g + w] for g in ("control", "treated")] for w in ("", "_weighted")
        ]
        # By stage, group and row. A mean of 1 reads the same at any N.
        values: Array = np.array(stages) * kept.sum()
        first, *others = design.columns
        if others or first.levels:
            return plots.densities_against(design.groups, values[0], values[1], ax)
        x = first.values[design.problem.rows.cell[kept]]
        return plots.densities_along(first.name, x, self._by_curve(values), ax)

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
        column, present = terms.find_term(term, self._design)
        masses = terms.row_masses(self._design, self._solved.weights, present)
        distinct, below = cumulative(column.values, masses)
        if column.levels is None and len(distinct) > 2:
            return plots.distribution_functions(
                column.name, distinct, self._by_curve(below), ax
            )
        curves = self._by_curve(np.diff(below, prepend=0))
        return plots.shares(column.name, column.labels(distinct), curves, ax)

    @property
    def _index(self) -> pd.Index:
        return self._design.source.frame.index.copy()

    def _on_index(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Put values at the rows used on the index, which may end before they do."""
        index = self._index
        return pd.DataFrame(
            {n: self._design.spread(v)[: len(index)] for n, v in columns.items()}, index
        )

    def _curves(self) -> list[plots.Curve]:
        moved = self._solved.estimand.moved
        return [
            (self._design.groups[group], group, stage)
            for group in sorted((1, 0), key=moved.__contains__)
            for stage in (("before", "after") if group in moved else ("target",))
        ]

    def _by_curve(self, values: Array) -> dict[plots.Curve, Any]:
        """Pick from values by stage and group. The target is shown as trimmed."""
        return {c: values[int(c[2] != "before"), c[1]] for c in self._curves()}
