"""The results of `compare`: a table of effects, one of balance, and their plots."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.design.build import Design
from kbalstats.diagnostics.balance import standardized_differences
from kbalstats.diagnostics.measured import measured_each
from kbalstats.exceptions import NoOutcomeError, OptionError
from kbalstats.options import as_alpha, positive
from kbalstats.report import axes, effect_plots, plots
from kbalstats.report.grid import Facts, Grid
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.report.text import alike, number
from kbalstats.results import describe
from kbalstats.results.inference import Inference
from kbalstats.results.summarize import standard_error_name
from kbalstats.weighting.imbalance import effective_size
from kbalstats.weighting.target import ESTIMANDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = {
    "unadjusted": axes.BEFORE,
    "ipw": {"marker": "v", "color": axes.ORANGE},
    "matching": {"marker": "x", "color": "black"},
    "entropy": {"marker": "s", "color": axes.GREEN, "markerfacecolor": "none"},
    "kernel": axes.AFTER,
}
_INFERENCE = ["effect", "std_error", "p_value", "conf_low", "conf_high"]


class Method(NamedTuple):
    """One method's weights over the rows used and its estimate, where it has them."""

    weights: Array | None
    inference: Inference | None
    note: str = ""


class Comparison:
    """One effect by several methods, from :func:`compare`."""

    def __init__(
        self, design: Design, estimand: str, methods: Mapping[str, Method]
    ) -> None:
        self._design, self._estimand, self._methods = design, estimand, methods
        self._weights = {
            n: m.weights for n, m in methods.items() if m.weights is not None
        }

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def effects(self) -> Table:
        """The table that `tidy` gives, with 95% intervals."""
        return self.tidy()

    @property
    def weights(self) -> pd.DataFrame:
        """A column for each method that has weights, on the index of the data."""
        columns = {name: self._design.spread(w) for name, w in self._weights.items()}
        return pd.DataFrame(columns, self._design.source.frame.index.copy())

    def tidy(self, alpha: float = 0.05) -> Table:
        """Return a row for each method.

        The columns are `effect`, `std_error`, `p_value`, `conf_low`, `conf_high`;
        `ess`, of the moved group that has the least; `cov_type`, the kind of standard
        error; and `note`.
        """
        if self._design.outcome is None:
            raise NoOutcomeError(
                "The formula has no outcome, so only balance can be compared."
            )
        alpha, group, rows = as_alpha(alpha), self._design.problem.rows.group, []
        for weights, inference, note in self._methods.values():
            values, ess, kind = [np.nan] * len(_INFERENCE), np.nan, ""
            if inference is not None:
                one = inference.coefficients
                values = [
                    *one.values,
                    *one.errors,
                    *one.p_values,
                    *inference.interval(alpha)[0],
                ]
                kind = standard_error_name(
                    inference.cov_type, inference.n_clusters is not None
                )
            if weights is not None:
                moved = ESTIMANDS[self._estimand].moved
                ess = min(effective_size(weights[group == index]) for index in moved)
            rows.append([*values, ess, kind, note])
        index = pd.Index(list(self._methods), name="method")
        return Table(rows, index, [*_INFERENCE, "ess", "cov_type", "note"])

    def balance(self, extra: str | None = None) -> Table:
        """Return standardised differences by term, for each method that has weights.

        Parameters
        ----------
        extra
            More terms to describe, such as ``"I(age**2) + re74:educ"``.
        """
        each = measured_each(self._design, list(self._weights.values()), extra)
        columns = {
            name: standardized_differences(terms, ESTIMANDS[self._estimand])["after"]
            for name, terms in zip(self._weights, each, strict=True)
        }
        return Table(columns).rename_axis("term")

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the effects and the balance, to print or export."""
        design, estimand, alpha = self._design, self._estimand, as_alpha(alpha)
        outcome = design.outcome_variable.label if design.outcome_variable else None
        sizes = np.bincount(design.problem.rows.group).tolist()
        tables: list[Grid] = [Facts(*describe.study(design, outcome, estimand, sizes))]
        notes = []
        if outcome is not None:
            tables.append(_effects_grid(self.tidy(alpha), alpha))
            notes.append(
                "Standard errors marked fixed treat the weights or matches as fixed."
            )
            if "ols" in self._methods:
                notes.append(
                    f"ols estimates the {estimand} only if the effect is constant."
                )
        notes += [f"{name}: {m.note}" for name, m in self._methods.items() if m.note]
        if self._weights:
            balance = self.balance()
            rows = [
                [name, *map(number, values)] for name, *values in balance.itertuples()
            ]
            tables.append(Grid(["Std. difference", *balance.columns], rows))
        return Summary("Comparison of Methods", tables, notes)

    def plot_effects(
        self,
        *,
        alpha: float = 0.05,
        benchmark: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot each method's effect and interval, and any `benchmark` as a line."""
        table = self.tidy(alpha)
        label = describe.effect_label(self._design, self._estimand, alpha)
        return effect_plots.by_method(table, label, benchmark, ax)

    def plot_balance(
        self,
        extra: str | None = None,
        *,
        threshold: float | None = 0.1,
        absolute: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot `balance`, as :meth:`KernelBalanceResults.plot_balance` does."""
        if not self._weights:
            raise OptionError(
                "None of these methods has weights, so there is no balance to plot."
            )
        styles = [_STYLES[name] for name in self._weights]
        threshold = positive("threshold", threshold, (None,))
        return plots.love(
            self.balance(extra), styles, self._design.groups, threshold, absolute, ax
        )


def _effects_grid(effects: Table, alpha: float) -> Grid:
    """Lay out the effects, all to the same decimals."""
    header = ["", "effect", "std err", *describe.limits(alpha), "ESS", "std err type"]
    values = effects[["effect", "std_error", "conf_low", "conf_high"]].to_numpy()
    cells = np.reshape(alike(values.flat, 1), values.shape).tolist()
    rows = [
        [method.Index, *line, number(method.ess, 1), method.cov_type]
        for method, line in zip(effects.itertuples(), cells, strict=True)
    ]
    return Grid(header, rows)
