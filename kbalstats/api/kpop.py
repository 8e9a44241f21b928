"""Weight a survey sample to a population."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

from kbalstats.api.keywords import WeightingKeywords, read_options, showing
from kbalstats.design.frames import as_frame
from kbalstats.design.population import build_survey
from kbalstats.design.source import Source
from kbalstats.diagnostics.assessment import Assessment
from kbalstats.diagnostics.concerns import absent_levels
from kbalstats.estimation.study import Study
from kbalstats.exceptions import OptionError, warn
from kbalstats.report import facts
from kbalstats.results.survey import SurveyResults
from kbalstats.runtime.caller import user_namespace
from kbalstats.weighting.estimand import Estimand


@showing(WeightingKeywords)
def kpop(
    formula: str,
    sample: Any,
    population: Any,
    *,
    population_weights: Any = None,
    population_counts: Any = None,
    cluster: Any = None,
    **options: Unpack[WeightingKeywords],
) -> SurveyResults:
    """Weight a sample to match a population on smooth functions of the covariates.

    Parameters
    ----------
    formula
        ``"y ~ x1 + x2"``, or ``"~ x1 + x2"`` for weights alone. Only the sample needs
        the outcome. ``.`` stands for every other column that both tables have.
    sample, population
        Tables, as in :func:`kbal`.
    population_weights
        A column of the population: survey weights, or the sizes or shares of cells.
        They define the target, and their scale does not matter.
    population_counts
        A column of the population: how many times each row occurs. The result is that
        of repeating the rows, so counts also enter the scaling and the components.
    cluster
        A column of the sample that holds its primary sampling units.
    **options
        As in :func:`kbal`, but for `estimand`, `treated`, `cov_type` and `cov_kwds`.
        `sample_weights` are the sample's design weights.

    Returns
    -------
    SurveyResults

    Examples
    --------
    >>> from kbalstats import datasets, kpop
    >>> population = datasets.load_nhefs()
    >>> sample = population[population.qsmk == 1]
    >>> results = kpop("wt82_71 ~ age + sex + race", sample, population)
    >>> results.mean().index.tolist(), len(results.weights)
    (['wt82_71'], 403)
    """
    for name in ("estimand", "treated", "cov_type", "cov_kwds"):
        if name in options:
            raise OptionError(
                f"kpop has no option {name!r}: the population is the target, and "
                "standard errors are linearized. For clusters, use cluster=."
            )
    if options.get("by") is not None:
        raise OptionError("kpop has no option 'by'. Weight each subgroup on its own.")
    checked, namespace = read_options(options, kpop), user_namespace()
    survey = build_survey(
        formula,
        Source(as_frame(sample, "sample"), namespace),
        Source(as_frame(population, "population"), namespace),
        checked,
        weights=population_weights,
        counts=population_counts,
        cluster=cluster,
    )
    given = facts.named("Population weights", population_weights)
    given += facts.named("Population counts", population_counts)
    # Said before solving, since an absent level may be why there is no solution.
    absent = absent_levels(survey.design)
    for concern in absent:
        warn(*concern)
    study = Study.of(survey.design, checked, Estimand.of_population(survey.design))
    assessment = Assessment.of(study).announce()
    assessment = replace(assessment, concerns=(*absent, *assessment.concerns))
    return SurveyResults(survey, study, assessment, given)
