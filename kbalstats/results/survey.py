"""The results of `kpop`: weights for the sample, and the means that they give."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kbalstats.design.later import available, later_terms
from kbalstats.design.population import Survey
from kbalstats.diagnostics.assessment import Assessment
from kbalstats.estimation.analytic import analytic
from kbalstats.estimation.estimator import Estimator
from kbalstats.estimation.means import Mean
from kbalstats.estimation.study import Study
from kbalstats.exceptions import DataWarning, NoOutcomeError, counted, warn
from kbalstats.options import as_alpha
from kbalstats.report import facts
from kbalstats.report.coefficient_tables import Fact, limits
from kbalstats.report.grid import Facts, Grid
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.report.text import alike
from kbalstats.results.base import WeightingResults
from kbalstats.runtime.progress import status_line


class SurveyResults(WeightingResults):
    """Weights that make a sample resemble a population, from :func:`kpop`.

    In the columns of `balance` and `densities`, the population is `treated` and the
    sample is `control`. `weights` and `densities` are on the sample's index.
    """

    def __init__(
        self, survey: Survey, study: Study, assessment: Assessment, given: list[Fact]
    ) -> None:
        super().__init__(study, assessment)
        self._survey, self._given = survey, given
        self._n_clusters = study.checked_clusters()

    def __repr__(self) -> str:
        return (
            f"<SurveyResults: {self.nobs} rows, design effect {self.design_effect:.3g}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def nobs(self) -> int:
        """The number of rows of the sample that were not dropped."""
        return int(self._weights.sizes[0])

    @property
    def ess(self) -> float:
        """The sample's effective size, (Σw)² / Σw²."""
        return self._weights.ess[0]

    @property
    def min90(self) -> int:
        """The fewest rows of the sample that hold 90% of the weight."""
        return self._weights.min90[0]

    @property
    def design_effect(self) -> float:
        """Kish's design effect of the weights: `nobs` over `ess`."""
        return self.nobs / self.ess

    @property
    def trimmed(self) -> pd.DataFrame:
        """The rows of the population that `trimratio` removed."""
        positions = self._design.used[~self._weights.kept] - len(self._survey.sample)
        return self._survey.population.iloc[positions].copy()

    def mean(self, column: str | None = None, *, alpha: float = 0.05) -> Table:
        """Estimate population means, with linearized standard errors.

        The population is taken as known, and the sample as a small part of it.

        Parameters
        ----------
        column
            A column of the sample, or terms such as ``"income + I(age > 65)"``. By
            default, the outcome of the formula.
        alpha
            One less the level of the intervals.

        Returns
        -------
        Table
            `mean`, `std_error`, `conf_low`, `conf_high` and the `unweighted` mean. A
            factor has a row for the share of each level.
        """
        alpha, survey, design = as_alpha(alpha), self._survey, self._design
        source, study = survey.sample.for_caller(), self._study
        if column is not None:
            terms = later_terms(column, design, source)
        elif survey.outcome is not None:
            terms = [(survey.outcome,)]
        else:
            raise NoOutcomeError(
                "The formula has no outcome, so name a column, as in mean('y')."
            )
        rows, lines = design.used[: self.nobs], {}
        for term in terms:
            columns, present, gaps = available([term], source, rows, design.engine)
            if not present.all():
                warn(
                    f"The mean of {columns[0].name!r} loses "
                    f"{counted(int((~present).sum()), 'row')} with missing values "
                    f"({gaps.describe()}), so balance no longer holds among the rest. "
                    "Make it the outcome of the formula, and find the weights again.",
                    DataWarning,
                )
            for name, values in (pair for c in columns for pair in c.written_out()):
                outcome = np.full(len(design.used), np.nan)
                outcome[np.flatnonzero(present)] = values
                estimator = Estimator((Mean(name, outcome),), "each")
                with status_line(study.options.progress and None):
                    one = analytic(
                        estimator,
                        study.weights,
                        study.sampling,
                        "linearized",
                        study.options,
                    )
                lines[name] = [
                    *one.values,
                    *one.errors,
                    *one.interval(alpha)[0],
                    values.mean(),
                ]
        names = ["mean", "std_error", "conf_low", "conf_high", "unweighted"]
        return Table(list(lines.values()), pd.Index(list(lines), name="term"), names)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the summary, with a confidence interval of level 1 - `alpha`."""
        alpha, study, outcome = as_alpha(alpha), self._study, self._survey.outcome
        left, right = facts.method(study)
        left[:0] = [
            ("Dep. Variable", outcome.label if outcome else "none"),
            ("Design effect (Kish)", f"{self.design_effect:.3f}"),
            *self._given,
        ]
        left += facts.named("Sample weights", study.options.sample_weights)
        right += facts.named("Base weights", study.options.base_weights)
        totals = len(self._survey.sample), len(self._survey.population)
        right[:0] = [
            (f"{name.capitalize()} rows", str(size) + f" of {total}" * (size < total))
            for name, size, total in zip(
                self._design.groups, study.weights.sizes.tolist(), totals, strict=True
            )
        ]
        if self._n_clusters:
            right.append(("No. Clusters", " and ".join(map(str, self._n_clusters))))
        tables: list[Grid] = [
            Facts(left, right),
            *facts.diagnostics(study, self._assessment),
        ]
        notes = facts.notes(study, self._assessment)
        if outcome is not None:
            header = ["", "mean", "std err", *limits(alpha), "unweighted"]
            rows = [
                [name, *alike(values)]
                for name, *values in self.mean(alpha=alpha).itertuples()
            ]
            tables.insert(1, Grid(header, rows))
            notes.insert(
                0, "Standard errors are linearized, and take the population as known."
            )
        return Summary("Kernel Population Weighting Results", tables, notes)

    @property
    def _index(self) -> pd.Index:
        return self._survey.sample.frame.index.copy()
