"""A survey's estimates, each with its rows and its design effect."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.rows import Subgroups
from kbalstats.exceptions import OptionError
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.requests import Inference
from kbalstats.inference.statistics import Mean
from kbalstats.report.grid import Grid
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.report.text import number
from kbalstats.results.estimates import Caption, Estimates
from kbalstats.weighting.procedure import Weights

_NOTE = (
    "A design effect is the variance over that of a simple random sample of as many "
    "rows. Kish's is what the unequal weights alone would cost."
)


class SurveyEstimates(Estimates):
    """The means, totals or quantiles of a population, from :class:`SurveyResults`.

    Examples
    --------
    >>> from kbalstats import datasets, kpop
    >>> people = datasets.load_nhefs()
    >>> results = kpop("death ~ age + sex", people[people.qsmk == 1], people)
    >>> results.means().tidy().columns[-3:].tolist()
    ['n', 'design_effect', 'kish']
    """

    def __init__(
        self,
        inference: Inference,
        caption: Caption,
        yardsticks: Yardsticks,
        subgroups: Subgroups | None,
    ) -> None:
        super().__init__(inference, caption)
        self._yardsticks = yardsticks
        self._by = (subgroups.name, subgroups.labels) if subgroups else None

    @property
    def design_effect(self) -> pd.Series:
        """Each variance over that of a simple random sample of as many rows."""
        simple = self._yardsticks.variances
        return self.bse**2 / np.where(simple > 0, simple, np.nan)

    def tidy(self, alpha: float = 0.05) -> Table:
        """Return the usual table, with `n`, `design_effect` and Kish's as `kish`.

        Examples
        --------
        >>> from kbalstats import datasets, kpop
        >>> people = datasets.load_nhefs()
        >>> results = kpop("death ~ age + sex", people[people.qsmk == 1], people)
        >>> results.means(by="sex").tidy().n.tolist()
        [220, 183]
        """
        rows, kish, _ = self._yardsticks
        more = {"n": rows, "design_effect": self.design_effect, "kish": kish}
        return Table(super().tidy(alpha).assign(**more))

    def crosstab(self) -> Table:
        """Return the estimates with a column for each subgroup of `by`.

        Examples
        --------
        >>> from kbalstats import datasets, kpop
        >>> people = datasets.load_nhefs()
        >>> results = kpop("~ age + sex", people[people.qsmk == 1], people)
        >>> results.means("exercise", by="sex").crosstab().sum().round(6).to_dict()
        {'male': 1.0, 'female': 1.0}
        """
        if self._by is None:
            raise OptionError("There are no subgroups to cross. Give a column as by=.")
        name, labels = self._by
        terms = [
            full.removesuffix(f", {name}={labels[0]}")
            for full in self._coefficients.names[:: len(labels)]
        ]
        table = Table(
            self._coefficients.values.reshape(len(terms), -1),
            pd.Index(terms, name="term"),
            pd.Index(labels, name=name),
            copy=True,
        )
        rows = self._yardsticks.rows.reshape(table.shape).max(axis=0)
        sizes = (f"{label} {n:,}" for label, n in zip(labels, rows, strict=True))
        table.attrs["notes"] = [f"Respondents by {name}: {'; '.join(sizes)}."]
        return table

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the summary, with each estimate's rows and design effects.

        Examples
        --------
        >>> from kbalstats import datasets, kpop
        >>> people = datasets.load_nhefs()
        >>> results = kpop("death ~ age + sex", people[people.qsmk == 1], people)
        >>> results.totals().summary().title
        'Population total'
        """
        found = super().summary(alpha)
        shown = self.tidy()[["n", "design_effect", "kish"]]
        rows = [
            [name, str(n), number(effect, 2), number(kish, 2)]
            for name, n, effect, kish in shown.itertuples()
        ]
        tables = list(found.tables)
        tables.insert(2, Grid(["", "n", "Design effect", "Kish's"], rows))
        return Summary(found.title, tables, [*found.notes, _NOTE])


class SurveyBootstrap(Estimates):
    """A survey's estimates, with errors and percentile intervals from replicates.

    Examples
    --------
    >>> from kbalstats import datasets, kpop
    >>> people = datasets.load_nhefs()
    >>> results = kpop("death ~ age + sex", people[people.qsmk == 1], people)
    >>> results.bootstrap(3).n_failed
    0
    """

    @property
    def draws(self) -> pd.DataFrame:
        """The estimates, with a row for each replicate that had a solution."""
        found = self._coefficients
        return pd.DataFrame(found.draws, columns=list(found.names), copy=True)

    @property
    def n_failed(self) -> int:
        """The number of replicates that had no solution."""
        return self._inference.n_failed


class Yardsticks(NamedTuple):
    """By estimate: its rows, Kish's design effect among them, and a variance.

    That is the variance in a simple random sample of as many rows, drawn with
    replacement.
    """

    rows: Array
    kish: Array
    variances: Array


def yardsticks(estimator: Estimator, weights: Weights) -> Yardsticks:
    """Return the yardsticks of an estimator of one group's values."""
    levels, psi, blocks = estimator.evaluate(weights, np.arange(len(weights.values)))
    rows, (kish, variances) = (
        np.zeros(len(levels), int),
        np.full((2, len(levels)), np.nan),
    )
    for columns, group, members, shares in blocks:
        usable = ~np.isnan(psi[:, columns[0]]) & (weights.problem.rows.group == group)
        # ψ was divided by the subgroup's share of the weight.
        share = weights.values[members].sum() / (weights.values @ usable)
        own = share * psi[np.ix_(members, columns)]
        rows[columns], kish[columns] = len(members), len(members) * shares @ shares
        variances[columns] = shares @ own**2 / max(len(members) - 1, 1)
    return Yardsticks(rows, kish, variances)


def in_subgroups(estimator: Estimator) -> Estimator:
    """Return overall means of the outcomes, each taken as 0 outside one subgroup."""
    if (subgroups := estimator.subgroups) is None:
        return estimator
    outcomes = (
        statistic.outcome * (subgroups.codes == code)
        for statistic in estimator.statistics
        for code in range(len(subgroups.labels))
    )
    means = tuple(map(Mean, estimator.columns(), outcomes))
    return replace(estimator, statistics=means, subgroups=None)


def times(means: Coefficients, size: float) -> Coefficients:
    """Return the totals of `size` units. A count's interval stays inside 0 to that."""
    return replace(
        means,
        values=size * means.values,
        covariance=size**2 * means.covariance,
        influences=None,
        draws=None if means.draws is None else size * means.draws,
        whole=size,
    )
