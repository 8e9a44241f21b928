"""A survey's estimates, each with its rows and its design effect."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kbalstats.estimation.design_effects import Yardsticks
from kbalstats.estimation.inference import Inference
from kbalstats.exceptions import OptionError
from kbalstats.report.grid import Grid
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.report.text import number
from kbalstats.results.estimates import Caption, Estimates
from kbalstats.rows import Subgroups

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
