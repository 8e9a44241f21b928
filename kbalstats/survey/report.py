"""What a summary says of a survey: its tables, its design and its weights."""

from __future__ import annotations

from kbalstats.diagnostics.assessment import Assessment
from kbalstats.exceptions import listing
from kbalstats.inference.study import Study
from kbalstats.report import facts
from kbalstats.report.coefficient_tables import Fact
from kbalstats.report.grid import Facts, Grid
from kbalstats.report.summary import Summary
from kbalstats.survey.data import Survey


def header(survey: Survey, study: Study, size: float | None) -> facts.Sides:
    """Return how the sample was drawn, and how large it and the population are."""
    left: list[Fact] = []
    sample, population = survey.selections[0], survey.population
    if sample.strata is not None:
        left.append(("Strata", f"{sample.strata.name} ({len(sample.strata.labels)})"))
    if sample.fpc is not None:
        left.append(("Finite population", "corrected"))
    known = "a sample" if population.is_sample else "known"
    left.append(("Population", "margins" if population.table is None else known))
    tables = [survey.sample, *filter(None, [population.table])]
    right = [
        (f"{name.capitalize()} rows", str(n) + f" of {len(table)}" * (n < len(table)))
        for name, n, table in zip(
            study.estimand.groups, study.weights.sizes.tolist(), tables, strict=False
        )
    ]
    if size is not None:
        right.append(("Population size", f"{size:,.0f}"))
    return left, right


def survey_notes(survey: Survey, study: Study, assessment: Assessment) -> list[str]:
    """Return what a reader needs to know of the target and the weights."""
    found, population = facts.notes(study, assessment), survey.population
    if population.margins:
        is_near = population.table is None and study.options.ridge is not None
        names = listing((margin.name for margin in population.margins), 20)
        how = "approached, with a ridge penalty" if is_near else "met exactly"
        found.insert(0, f"The margins of {names} are {how}.")
    cells = sum(len(part.fit.scaled.kernel) for part in study.weights.parts)
    if cells < len(study.design.exact) and study.weights.kept.all():
        found.append(
            "The population was condensed to a calibrated subsample, which leaves "
            f"{cells:,} distinct rows. The balance table is of the whole population."
        )
    return found


def replicates(survey: Survey) -> str:
    """Return how a bootstrap follows the design."""
    target = "redrawn too" if survey.population.is_sample else "not redrawn"
    return (
        "Replicates are drawn within strata and rescaled (Rao, Wu and Yue 1992). The "
        f"population is {target}."
    )


def survey_summary(
    survey: Survey,
    study: Study,
    assessment: Assessment,
    sides: facts.Sides,
    means: Grid | None,
) -> Summary:
    """Return the summary of a fit. `sides` begin its top panel."""
    options, (left, right) = study.options, facts.method(study)
    if survey.population.table is None:
        method = "raking" if options.divergence == "entropy" else "calibration"
        left = [("Method", method), *(f for f in left if f[0] == "Divergence")]
        right = [fact for fact in right if fact[0] == "Ridge penalty"]
    left += facts.named(
        "Balanced within", getattr(study.design.subgroups, "name", None)
    )
    left += facts.named("Sample weights", options.sample_weights)
    right += facts.named("Base weights", options.base_weights)
    tables = [
        Facts([*sides[0], *left], [*sides[1], *right]),
        *filter(None, [means]),
        *facts.diagnostics(study, assessment),
    ]
    found = survey_notes(survey, study, assessment)
    if means is not None:
        target = "take the population as known"
        if survey.population.is_sample:
            target = "count the sampling error of the population too"
        found.insert(0, f"Standard errors are linearized, and {target}.")
    return Summary("Kernel Population Weighting Results", tables, found)
