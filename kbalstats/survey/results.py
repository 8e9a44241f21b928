"""The results of `kpop`: weights for the sample, and the estimates that they give."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.source import Source
from kbalstats.diagnostics.assessment import Assessment
from kbalstats.exceptions import DataWarning, NoOutcomeError, OptionError, counted, warn
from kbalstats.formula import followup
from kbalstats.formula.parser import Term
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.requests import (
    Inference,
    point_estimates,
    requested,
    resampled,
    user_estimates,
)
from kbalstats.inference.statistics import Mean, Statistic
from kbalstats.inference.study import Study
from kbalstats.options import as_alpha, named_clusters
from kbalstats.regression import api as regressions
from kbalstats.regression import models
from kbalstats.regression.formula import prepare_regression
from kbalstats.report import facts
from kbalstats.report.coefficient_tables import Fact, limits
from kbalstats.report.grid import Grid
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.report.text import alike
from kbalstats.results.estimates import Caption
from kbalstats.results.outcomes import OutcomeResults, comparable
from kbalstats.results.relevance import GuidedResults
from kbalstats.survey.data import Survey
from kbalstats.survey.estimates import (
    SurveyBootstrap,
    SurveyEstimates,
    in_subgroups,
    times,
    yardsticks,
)
from kbalstats.survey.report import header, replicates, survey_notes, survey_summary


class SurveyResults(OutcomeResults, GuidedResults):
    """Weights that make a sample resemble a population, from :func:`kpop`.

    In the names of the columns of `balance` and `densities`, the population is
    `treated` and the sample is `control`. `weights` and `densities` are on the sample's
    index. `wls` and `glm` have linearized errors that follow the design.

    Examples
    --------
    >>> from kbalstats import datasets, kpop
    >>> people = datasets.load_nhefs()
    >>> results = kpop("death ~ age + sex", people[people.qsmk == 1], people)
    >>> results.wls("wt82_71 ~ age").cov_type, results.population_size
    ('linearized', 1566.0)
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
    def population_size(self) -> float | None:
        """The units that `totals` are over, less any trimmed; `None` if not known."""
        if (size := self._survey.size) is None or self._weights.kept.all():
            return size
        target = self._study.estimand.target_of(self._design.rows)
        return size * float(target @ self._weights.kept)

    @property
    def margins(self) -> Table:
        """The `target`, `unweighted` and `weighted` share of each margin's levels."""
        lines: dict[str, Any] = {}
        weights = self._weights.values[: self.nobs]
        for margin, codes in self._survey.margins:
            held = [np.bincount(codes + 1, mass)[1:] for mass in (None, weights)]
            shares = zip(margin.shares, *(h / h.sum() for h in held), strict=True)
            names = (f"{margin.name}[{label}]" for label in margin.labels)
            lines |= dict(zip(names, shares, strict=True))
        index = pd.Index(list(lines), name="term")
        return Table(list(lines.values()), index, ["target", "unweighted", "weighted"])

    @property
    def trimmed(self) -> pd.DataFrame:
        """The rows of the population that `trimratio` removed."""
        if (population := self._survey.population.table) is None:
            return pd.DataFrame()
        positions = self._design.used[~self._weights.kept] - len(self._survey.sample)
        return population.table.rows(positions).copy()

    def means(
        self,
        outcome: str | None = None,
        *,
        by: Any = None,
        adjust: Any = False,
        cov_type: str = "linearized",
        cov_kwds: dict[str, Any] | None = None,
    ) -> SurveyEstimates:
        """Estimate means, and the shares of answers, overall or in subgroups.

        Parameters
        ----------
        outcome
            Columns of the sample, or terms such as ``"income + I(age > 65)"``; by
            default, the formula's outcome. A factor gives the share of each level.
        by
            A column of the sample, or a list of them, for an estimate in each subgroup
            and a test that they are equal.
        adjust
            Whether to subtract the imbalance that an outcome model still sees; or the
            model, as :meth:`KernelBalanceResults.adjust` takes it.
        cov_type, cov_kwds
            ``"linearized"``, or ``"bootstrap"`` with such keywords as ``"n_boot"``.
            Both follow the strata and clusters that `kpop` was given.

        Examples
        --------
        >>> from kbalstats import datasets, kpop
        >>> people = datasets.load_nhefs()
        >>> results = kpop("death ~ age + sex", people[people.qsmk == 1], people)
        >>> results.means(by="sex").equality_test().df.tolist()
        [1]
        """
        statistics = [Mean(*found) for found in self._outcomes(outcome)]
        are_shares = all(statistic.scale == "logit" for statistic in statistics)
        quantity = "Population share" if are_shares else "Population mean"
        settings = by, adjust, cov_type, cov_kwds
        return self._estimates(quantity, statistics, "each", *settings)

    def totals(
        self,
        outcome: str | None = None,
        *,
        by: Any = None,
        adjust: Any = False,
        cov_type: str = "linearized",
        cov_kwds: dict[str, Any] | None = None,
    ) -> SurveyEstimates:
        """Estimate sums over the population, and counts of answers.

        The arguments are those of `means`. A total is the mean times
        `population_size`; a subgroup's allows for its size being estimated too.

        Examples
        --------
        >>> from kbalstats import datasets, kpop
        >>> people = datasets.load_nhefs()
        >>> results = kpop("death ~ age + sex", people[people.qsmk == 1], people)
        >>> round(results.totals("sex").params.sum())
        1566
        """
        if (size := self.population_size) is None:
            raise OptionError(
                "Totals need the population's size, which shares, a survey's rows and "
                "weights near 1 do not tell. Give kpop a population_size."
            )
        statistics = tuple(Mean(*found) for found in self._outcomes(outcome))
        asked = Estimator(statistics, "each", self._subgroups(by))
        means = replace(in_subgroups(asked), model=self._adjustment(adjust))
        inference = self._infer(means, cov_type, cov_kwds)
        inference = replace(inference, coefficients=times(inference.coefficients, size))
        simple = size**2 * yardsticks(means, self._weights).variances
        return self._presented("Population total", inference, asked, simple)

    def quantiles(
        self,
        outcome: str | None = None,
        q: Any = (0.25, 0.5, 0.75),
        *,
        by: Any = None,
        cov_type: str = "linearized",
        cov_kwds: dict[str, Any] | None = None,
    ) -> SurveyEstimates:
        """Estimate the least values with the shares `q` of the population at or below.

        The other arguments are those of `means`.

        Examples
        --------
        >>> from kbalstats import datasets, kpop
        >>> people = datasets.load_nhefs()
        >>> results = kpop("wt71 ~ age + sex", people[people.qsmk == 1], people)
        >>> results.quantiles(q=0.5).params.index.tolist()
        ['wt71, q=0.5']
        """
        settings = by, False, cov_type, cov_kwds
        found = self._quantiles("Population quantile", outcome, q, "each", *settings)
        return cast(SurveyEstimates, found)

    def mean(self, column: str | None = None, *, alpha: float = 0.05) -> Table:
        """Return population means as a short table. `means` can do more.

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

        Examples
        --------
        >>> from kbalstats import datasets, kpop
        >>> people = datasets.load_nhefs()
        >>> results = kpop("death ~ age + sex", people[people.qsmk == 1], people)
        >>> results.mean("wt71 + sex").index.tolist()
        ['wt71', 'sex[male]', 'sex[female]']
        """
        alpha = as_alpha(alpha)
        pairs = dict(p for term in self._asked(column) for p in self._written_out(term))
        estimator = Estimator(tuple(Mean(*pair) for pair in pairs.items()), "each")
        found = self._infer(estimator, "linearized", None).coefficients
        low, high = found.interval(alpha).T
        columns = {
            "mean": found.values,
            "std_error": found.errors,
            "conf_low": low,
            "conf_high": high,
            "unweighted": [np.nanmean(values) for values in pairs.values()],
        }
        return Table(columns, pd.Index(list(pairs), name="term"))

    def bootstrap(
        self,
        n_boot: int = 500,
        *,
        seed: int | None = None,
        n_jobs: int | None = None,
        formula: str | None = None,
        statistic: Callable[[pd.DataFrame, pd.Series], Any] | None = None,
        progress: bool | None = None,
    ) -> SurveyBootstrap:
        """Redraw the clusters within strata, and find the weights anew each time.

        The population is redrawn only if it is a sample. By default, the estimate is
        the mean of the formula's outcome.

        Parameters
        ----------
        n_boot, seed, n_jobs, progress
            As in :meth:`KernelBalanceResults.bootstrap`.
        formula
            A linear model, to bootstrap its coefficients.
        statistic
            A function ``f(data, weights)`` that returns a number or a Series. It gets
            the sample's rows that are in a replicate, each once, and their weights.

        Examples
        --------
        >>> from kbalstats import datasets, kpop
        >>> people = datasets.load_nhefs()
        >>> results = kpop("death ~ age + sex", people[people.qsmk == 1], people)
        >>> def ratio(data, weights):
        ...     return weights @ data.wt82_71 / (weights @ data.wt71)
        >>> results.bootstrap(5, statistic=ratio).draws.shape
        (5, 1)
        """
        study, (source, rows) = self._study, self._observed()
        if statistic is not None and formula is not None:
            raise OptionError("Give formula= or statistic=, and not both.")
        if statistic is not None:
            start = user_estimates(statistic, source.table.rows(rows), self._weights)
        elif formula is not None:
            design = self._modelled.design
            regression = prepare_regression(formula, design, np.arange(len(rows)))
            estimator = Estimator((models.wls_statistic(regression),), "pooled")
            start = point_estimates(study, estimator)
        else:
            means = tuple(Mean(*found) for found in self._outcomes(None))
            start = point_estimates(study, Estimator(means, "each"))
        inference = resampled(
            study, start, n_boot=n_boot, seed=seed, n_jobs=n_jobs, progress=progress
        )
        caption = self._described(
            "Bootstrap estimates", inference, is_effect=formula is not None
        )
        return SurveyBootstrap(inference, caption)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the summary, with a confidence interval of level 1 - `alpha`.

        Examples
        --------
        >>> from kbalstats import datasets, kpop
        >>> people = datasets.load_nhefs()
        >>> kpop("death ~ age + sex", people[people.qsmk == 1], people).summary().title
        'Kernel Population Weighting Results'
        """
        alpha, outcome, means = as_alpha(alpha), self._survey.outcome, None
        left, right = self._header()
        left[:0] = [
            ("Dep. Variable", outcome.label if outcome else "none"),
            ("Design effect (Kish)", f"{self.design_effect:.3f}"),
            *self._given,
        ]
        if self._n_clusters:
            right.append(("No. Clusters", " and ".join(map(str, self._n_clusters))))
        if outcome is not None:
            lines = self.mean(alpha=alpha).itertuples()
            means = Grid(
                ["", "mean", "std err", *limits(alpha), "unweighted"],
                [[name, *alike(values)] for name, *values in lines],
            )
        return survey_summary(
            self._survey, self._study, self._assessment, (left, right), means
        )

    @property
    def _index(self) -> pd.Index:
        return self._survey.sample.index.copy()

    @property
    def _modelled(self) -> Study:
        return replace(self._study, design=self._survey.of_answers(self._design))

    def _observed(self) -> tuple[Source, Array]:
        return self._survey.sample.for_caller(), self._survey.rows

    def _header(self) -> facts.Sides:
        return header(self._survey, self._study, self.population_size)

    def _settings(self, formula: str | None, *given: Any) -> regressions.Settings:
        settings = regressions.Settings(*given)
        if formula is None or settings.totals is not None:
            raise OptionError(
                "A survey has no treatment and one group, so its models need a "
                "formula, as in 'y ~ x1 + x2', and take no totals=."
            )
        cov_type = settings.cov_type or "linearized"
        self._check_errors(cov_type, settings.cov_kwds)
        return settings._replace(cov_type=cov_type)

    def _check_errors(self, cov_type: Any, cov_kwds: Any) -> None:
        """Refuse a kind of standard error that would pass over the design."""
        kind, strata = str(cov_type).lower(), self._study.strata
        if isinstance(cov_kwds, dict) and named_clusters(cov_kwds) is not None:
            raise OptionError("A survey's clusters are given to kpop, as cluster=.")
        is_declared = strata is not None and strata.is_declared
        if kind == "conditional" or (
            is_declared and kind not in ("linearized", "bootstrap")
        ):
            raise OptionError(
                f"cov_type={cov_type!r} does not follow this survey's design. Use "
                "'linearized', or the bootstrap."
            )

    def _asked(self, text: str | None) -> list[Term]:
        if text is not None:
            return followup.read_terms(text, self._design, self._observed()[0])
        if self._survey.outcome is None:
            raise NoOutcomeError(
                "The formula has no outcome, so name a column, as in means('y')."
            )
        return [(self._survey.outcome,)]

    def _outcomes(self, terms: str | None) -> list[tuple[str, Array]]:
        if terms is None:
            ((outcome,),) = self._asked(None)
            terms = outcome.column or outcome.label
        return followup.outcomes(terms, self._modelled.design, *self._observed())

    def _written_out(self, term: Term) -> list[tuple[str, Array]]:
        """Return a term's columns for `mean`, which takes any product."""
        engine = self._design.engine
        columns, present, gaps = followup.available([term], *self._observed(), engine)
        if not present.all():
            warn(
                f"The mean of {columns[0].name!r} loses "
                f"{counted(int((~present).sum()), 'row')} with missing values "
                f"({gaps.describe()}), so balance no longer holds among the rest. "
                "Make it the outcome of the formula, and find the weights again.",
                DataWarning,
            )
        is_split = len(term) > 1 and len(columns) > 1
        if is_split:
            warn(
                f"{':'.join(v.label for v in term)} is a product, averaged over "
                "everyone. For the mean in each subgroup, use means(..., by=...).",
                DataWarning,
            )
        found = []
        for name, values in (pair for c in columns for pair in c.written_out()):
            outcome = np.full(len(self._design.used), np.nan)
            outcome[np.flatnonzero(present)] = values
            found.append((f"{name}, as 0 elsewhere" if is_split else name, outcome))
        return found

    def _infer(self, estimator: Estimator, cov_type: str, cov_kwds: Any) -> Inference:
        self._check_errors(cov_type, cov_kwds)
        return requested(self._study, estimator, cov_type, cov_kwds)

    def _estimates(
        self,
        quantity: str,
        statistics: Sequence[Statistic],
        contrast: str,
        by: Any,
        adjust: Any,
        cov_type: str,
        cov_kwds: dict[str, Any] | None,
    ) -> SurveyEstimates:
        estimator = Estimator(
            tuple(statistics), contrast, self._subgroups(by), self._adjustment(adjust)
        )
        inference = self._infer(estimator, cov_type, cov_kwds)
        return self._presented(quantity, inference, estimator)

    def _presented(
        self,
        quantity: str,
        inference: Inference,
        asked: Estimator,
        variances: Array | None = None,
    ) -> SurveyEstimates:
        """`variances` are a simple random sample's, if not those of `asked`."""
        simple = yardsticks(asked, self._weights)
        compared = comparable(asked, len(inference.coefficients.names))
        if variances is not None:
            simple = simple._replace(variances=variances)
        elif compared:
            compared = _whole_questions(asked.statistics, compared) | compared
        caption = self._described(
            quantity, inference, is_effect=False, comparable=compared
        )
        return SurveyEstimates(inference, caption, simple, asked.subgroups)

    def _described(self, quantity: str, inference: Inference, **more: Any) -> Caption:
        notes = survey_notes(self._survey, self._study, self._assessment)
        if inference.cov_type == "bootstrap":
            notes.insert(0, replicates(self._survey))
        subject = {"number of rows": self.nobs}
        return Caption(quantity, *self._header(), notes, subject=subject, **more)


def _whole_questions(
    statistics: Sequence[Statistic], compared: dict[str, Array]
) -> dict[str, Array]:
    """Return the positions that compare subgroups on all a factor's levels at once."""
    found = {}
    means = [s for s in statistics if isinstance(s, Mean) and s.scale == "logit"]
    for name, run in itertools.groupby(means, lambda s: s.name.partition("[")[0]):
        levels = list(run)
        total = np.sum([level.outcome for level in levels], axis=0)
        if len(levels) > 2 and (total[~np.isnan(total)] == 1).all():
            # The shares add up to 1, so the commonest says nothing more.
            levels.sort(key=lambda level: np.nansum(level.outcome))
            found[name] = np.hstack([compared[level.name] for level in levels[:-1]])
    return found
