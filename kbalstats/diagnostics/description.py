"""Describe the covariate balance, for the Methods section of a paper."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics.assessment import Assessment
from kbalstats.diagnostics.concerns import Concern
from kbalstats.diagnostics.guidance import interacting_covariates, raised_penalties
from kbalstats.inference.study import Study
from kbalstats.naming.prose import GroupName, Observations, Text, listed, say
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.estimand import Estimand


def describe_balance(study: Study, assessment: Assessment) -> list[Text]:
    """Describe the balance after weighting, for the Methods section of a paper.

    The sentences report the effective sample sizes, the number of zero weights, the
    largest standardised mean difference, and any warnings. `study` contains the data
    and the weights, and `assessment` contains the balance statistics and the warnings.
    """
    weighting = study.weighting
    return [
        *describe_guided_changes(study),
        describe_effective_sizes(study.estimand, np.array(weighting.ess)),
        *describe_zero_weights(weighting),
        *describe_largest("standardised mean difference", assessment.differences),
        *describe_concerns(assessment.concerns),
    ]


def describe_effective_sizes(estimand: Estimand, ess: Array) -> Text:
    """Report the effective sample size `ess[group]` of each reweighted group."""
    sizes = listed(
        say(
            "{size:,.1f} in {group}",
            size=float(ess[group]),
            group=GroupName(estimand.names[group]),
        )
        for group in estimand.reweighted
    )
    return say(
        "After weighting, the effective sample size ({@kish1965}) was {sizes}.",
        sizes=sizes,
    )


def describe_largest(measure: str, differences: pd.DataFrame) -> list[Text]:
    """Return a sentence on the largest covariate imbalance before and after weighting.

    `differences` has the columns "before" and "after", and one row for each term.
    `measure` is the name of the statistic in these columns. The sentence is returned in
    a list, which is empty if there are no covariates.
    """
    before, after = differences[["before", "after"]].abs().max()
    if np.isnan(before) or np.isnan(after):
        return []
    return [
        f"The largest absolute {measure} was {before:.3f} before weighting and "
        f"{after:.3f} after weighting."
    ]


def describe_zero_weights(weighting: Weighting) -> list[Text]:
    """Return a sentence that states how many rows have zero weight, if any do.

    Rows that were trimmed, or that already had a base weight of zero, are not counted.
    """
    rows = weighting.problem.rows
    is_eligible = np.isin(rows.group, weighting.problem.estimand.reweighted)
    is_eligible &= weighting.kept & (rows.base_weights > 0)
    count = int(np.sum(is_eligible & (weighting.values == 0)))
    if not count:
        return []
    return [say("The weight was zero for {count}.", count=Observations(count))]


def describe_concerns(concerns: Iterable[Concern]) -> list[Text]:
    """Report the warnings about the weights, for the Methods section of a paper."""
    messages = [concern.message for concern in concerns]
    if not messages:
        return []
    problems = "problem" if len(messages) == 1 else "problems"
    return [f"Checks of the weights found the following {problems}.", *messages]


def describe_guided_changes(study: Study) -> list[Text]:
    """Describe the automatic changes that method="guided" made to improve the weights.

    The result is a list of sentences for the Methods section of a paper. With
    method="guided", the weights balance a prediction of the outcome. The method can
    make two changes. The first change is to balance this prediction within subgroups
    too. The second change is to increase a group's ridge penalties, which avoids
    extreme weights. The list is empty if neither change was made.
    """
    if not study.weighting.guides:
        return []
    sentences: list[Text] = []
    interacting = interacting_covariates(study.design, study.weighting)
    if interacting:
        sentences.append(
            say(
                "The predicted outcome was also balanced within subgroups defined by "
                "{covariates}. We added this step because the imbalance within these "
                "subgroups was larger than expected by chance.",
                covariates=listed(interacting),
            )
        )
    for group, multiple in raised_penalties(study.weighting).items():
        sentences.append(
            say(
                "To avoid extreme weights, all the ridge penalties for the weights of "
                "{group} were multiplied by {multiple:g}. As a result, more imbalance "
                "remained in this group.",
                group=group,
                multiple=multiple,
            )
        )
    return sentences
