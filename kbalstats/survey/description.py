"""What a Methods section says of a survey's design and of its population."""

from __future__ import annotations

import numpy as np

from kbalstats.formula.description import source_of
from kbalstats.inference.sampling import Strata
from kbalstats.inference.study import Study
from kbalstats.naming.prose import Observations, Text, listed, say, variables
from kbalstats.survey.data import Survey
from kbalstats.survey.sampling import Selection
from kbalstats.weighting.description import value_range

_ASSUMPTION = (
    "The estimates assume that, given the covariates, being in the sample is unrelated "
    "to the outcomes, and that every part of the population could have been sampled."
)


def describe_survey(survey: Survey, study: Study) -> list[Text]:
    """Say what the sample was weighted to, and how both were drawn."""
    strata = study.sampling.strata
    assert strata is not None
    sample, *of_population = survey.selections
    sentences = _describe_population(survey, study)
    sentences += _describe_selection("The sample", sample)
    sentences += _describe_fractions(sample, strata)
    for selection in of_population:
        sentences += _describe_selection("The population's survey", selection)
    return [*sentences, *_describe_lone_units(strata), _ASSUMPTION]


def _describe_population(survey: Survey, study: Study) -> list[Text]:
    population = survey.population
    margins = listed(margin.describe() for margin in population.margins)
    sentences: list[Text] = []
    if population.table is None:
        template = (
            "We weighted a survey sample to the population's margins of {margins}."
        )
        sentences.append(say(template, margins=margins))
    else:
        used = int(np.sum(study.design.rows.group == 1))
        kind = "another survey, of" if population.is_sample else "a table of"
        sentences.append(
            say(
                "We weighted a survey sample to a population that was described by "
                "{kind} {count}.",
                kind=kind,
                count=Observations(used),
            )
        )
        if unused := len(population.table) - used:
            sentences.append(
                f"A further {unused:,} had been excluded from it because of missing "
                "values or a weight of zero."
            )
        if population.margins:
            template = "The weights also met the population's margins of {margins}."
            sentences.append(say(template, margins=margins))
    for given, template in (
        (population.weights, "The population's weights were taken from {source}."),
        (population.counts, "The size of each of its cells was taken from {source}."),
    ):
        if given is not None:
            sentences.append(say(template, source=source_of(given)))
    if population.size is not None:
        sentences.append(
            f"The population's size was taken to be {population.size:,.10g}."
        )
    return sentences


def _describe_selection(subject: str, selection: Selection) -> list[Text]:
    """Name a table's strata and its primary sampling units."""
    facts: list[Text] = []
    if (strata := selection.strata) is not None:
        facts.append(
            say(
                "stratified by {names} ({count:,} strata)",
                names=variables(strata.variables),
                count=len(strata.levels),
            )
        )
    if selection.clusters:
        names = selection.cluster_names
        facts.append(
            say("clustered by {names}", names=variables(names))
            if names
            else "clustered"
        )
    return (
        [say("{subject} was {facts}.", subject=subject, facts=listed(facts))]
        if facts
        else []
    )


def _describe_fractions(sample: Selection, strata: Strata) -> list[Text]:
    if sample.fpc is None:
        return []
    count = 1 if sample.strata is None else len(sample.strata.levels)
    fractions = value_range(
        float(f"{1 - share:.3g}") for share in strata.unsampled[:count]
    )
    source = (
        say(" on the basis of {source}", source=source_of(sample.fpc_name))
        if sample.fpc_name
        else ""
    )
    return [
        say(
            "A finite population correction was applied{source}, with a sampling "
            "fraction of {fractions}.",
            source=source,
            fractions=fractions,
        )
    ]


def _describe_lone_units(strata: Strata) -> list[Text]:
    """Say how strata with one sampling unit entered the variance."""
    is_lone = strata.sizes == 1
    if not is_lone.any():
        return []
    how = "treated as sampled with certainty"
    if (strata.unsampled[is_lone] > 0).any():
        how = "measured from the overall mean in the variance"
    return [f"Where a stratum had only one sampling unit, that unit was {how}."]
