"""How kernel balancing found a fit's weights: its search, densities and relevance."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics.densities import densities, density_columns
from kbalstats.diagnostics.guidance import guided_fits, relevance
from kbalstats.exceptions import NoOutcomeError, OptionError
from kbalstats.naming.labels import GivenLabels
from kbalstats.options import choice, whole
from kbalstats.report import axes, plots
from kbalstats.report.table import Table
from kbalstats.results.groups import GroupResults
from kbalstats.weighting.base import Part
from kbalstats.weighting.kernel_fit import KernelFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class KernelResults(GroupResults):
    """The account of a kernel fit, which weights that were given do not have.

    After a fit with `by`, whatever describes how the weights were found, such as `b`
    or `n_components`, is a Series with an entry for each subgroup.
    """

    @property
    def b(self) -> float | None:
        """The bandwidth in exp(-d² / 2b), or `None` for another kernel."""
        return self._setting(lambda fit: fit.scaled.kernel.b)

    @property
    def n_components(self) -> int | None:
        """r, the number of components balanced, or `None` with a ridge penalty."""
        return self._setting(lambda fit: fit.n_components)

    @property
    def ridge(self) -> float | None:
        """The ridge penalty that was given or chosen, if any."""
        return self._setting(lambda fit: fit.ridge)

    @property
    def variance_explained(self) -> float:
        """The balanced components' share of K's variance; NaN with a ridge penalty."""
        return self._of_fit(lambda fit: fit.variance_explained)

    @property
    def converged(self) -> bool:
        """Always true, since a solve that does not converge raises an error."""
        return all(part.fit.step.feasible for part in self._weighting.parts)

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
    def path(self) -> Table:
        """Imbalance, ESS, min90 and feasibility at each r or penalty tried."""
        measures, groups, parts = list(plots.CRITERIA), self._design.groups, self._parts
        lines = {}
        for part in parts:
            for step in part.fit.steps:
                imbalance = [getattr(step.imbalance, name, np.nan) for name in measures]
                spread = [*step.ess, *step.min90] or [np.nan] * 2 * len(groups)
                lines[part.label, step.setting] = [*imbalance, *spread, step.feasible]
        counts = [f"min90_{group}" for group in groups]
        columns = [*measures, *(f"ess_{g}" for g in groups), *counts, "feasible"]
        name = "n_components" if parts[0].fit.ridge is None else "ridge"
        index = pd.MultiIndex.from_tuples(list(lines), names=["subgroup", name])
        index = index if self._design.subgroups else index.droplevel()
        table = Table(list(lines.values()), index, columns)
        table = table.astype(dict.fromkeys(counts, "Int64"))
        table.attrs["groups"] = groups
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
        """
        columns = density_columns(*self._densities(), self._study.estimand)
        return pd.concat(
            {n: self._on_index(v, np.nan) for n, v in columns.items()}, axis=1
        )

    def plot_path(
        self,
        *,
        subgroup: Any = None,
        labels: GivenLabels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the imbalance against r, or against the ridge penalty.

        Parameters
        ----------
        subgroup
            After a fit with `by`, the level whose search to show.
        labels
            What to call variables, levels and arms, as in `table_one`.
        ax
            The axes to draw on; by default, those of a new figure.
        """
        parts, path, position = self._parts, self.path, 0
        if (subgroups := self._design.subgroups) is not None:
            label = choice("subgroup", str(subgroup), subgroups.labels)
            position = subgroups.labels.index(label)
            path = path.loc[parts[position].label]
        elif subgroup is not None:
            raise OptionError("subgroup applies only after a fit with by=.")
        self._naming(labels)  # which is checked, though this plot shows no names
        fit = parts[position].fit
        before = getattr(fit.before, fit.criterion)
        return plots.path(path, fit.criterion, before, fit.step.setting, ax)

    def plot_density(
        self, *, labels: GivenLabels = None, ax: Axes | None = None
    ) -> Axes:
        """Plot the groups' kernel densities before and after weighting.

        With one numeric covariate they are curves along it. With more, each row is a
        point at its two densities, and weighting moves the points to the diagonal.

        `labels` names variables, levels and arms, as in `table_one`.
        """
        design, kept, estimand = (
            self._design,
            self._weighting.kept,
            self._study.estimand,
        )
        # By stage, group and row. A mean of 1 reads the same at any N.
        values = self._densities()[0][..., kept] * kept.sum()
        naming = self._naming(labels)
        first, *others = design.columns
        if not (others or first.levels or design.subgroups):
            x = first.values[design.rows.cell[kept]]
            curves = self._by_trace(values, naming)
            return plots.densities_along(first.term.written(naming), x, curves, ax)
        if len(design.groups) == 2:
            groups = [naming.arm(group) for group in design.groups]
            return plots.densities_against(groups, values[0], values[1], ax)
        target = design.rows.by_group(self._weighting.target) @ values[0]
        reweighted = values[:, list(estimand.reweighted)].reshape(2, -1)
        before, after = (np.array([m, np.resize(target, len(m))]) for m in reweighted)
        return plots.densities_against(("reweighted", "target"), before, after, ax)

    def _of_fit(self, read: Callable[[KernelFit], Any]) -> Any:
        """Return something of how the weights were found; with `by`, for each level."""
        values = [read(part.fit) for part in self._parts]
        if (subgroups := self._design.subgroups) is None:
            return values[0]
        if all(value is None for value in values):
            return None
        return pd.Series(values, pd.Index(subgroups.labels, name=subgroups.name))

    @property
    def relevance(self) -> pd.Series:
        """How much each covariate counted in a guided fit, in shares that sum to 1.

        It follows the standard deviation of the covariate's part in the outcome model,
        and is drawn toward equal shares where that model explains little. It describes
        prediction, not cause: correlated covariates divide their relevance.
        """
        if not guided_fits(self._weighting):
            raise NoOutcomeError(
                "relevance is learned from the outcome by method='guided'. This fit "
                "counts every covariate alike."
            )
        return relevance(self._design, self._weighting)

    def plot_relevance(
        self,
        top: int | None = 25,
        *,
        labels: GivenLabels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the relevance of the covariates in a guided fit, largest first.

        Parameters
        ----------
        top
            How many covariates to show, or `None` for all.
        labels
            What to call variables, levels and arms, as in `table_one`.
        ax
            The axes to draw on; by default, those of a new figure.
        """
        every = self.relevance.sort_values(ascending=False, kind="stable")
        shown = every.iloc[: whole("top", top, (None,))]
        naming = self._naming(labels)
        terms = {column.name: column.term for column in self._design.columns}
        names = [terms[name].written(naming) for name in shown.index]
        ax = axes.canvas_of_rows(ax, names, 0.24)
        ax.barh(range(len(shown)), shown.to_numpy(), 0.7, color=axes.BLUE)
        ax.axvline(1 / len(every), color="black", linestyle=":", label="Equal shares")
        is_cut = len(shown) < len(every)
        rest = f" (the {len(shown)} largest of {len(every)})" if is_cut else ""
        return axes.finish(ax, f"Relevance to the outcome{rest}")

    def _setting(self, read: Callable[[KernelFit], Any]) -> Any:
        return self._of_fit(read) if self._weighting.parts else None

    def _densities(self) -> tuple[Array, Array]:
        return densities(self._weighting, self._parts)

    @property
    def _parts(self) -> tuple[Part, ...]:
        if not self._weighting.parts:
            raise NoOutcomeError(
                f"This describes a kernel fit, and the method here is "
                f"{self._weighting.label!r}. See balance() and ess."
            )
        return self._weighting.parts
