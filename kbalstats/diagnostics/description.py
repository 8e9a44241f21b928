"""What a Methods section says that the weights achieved. Every figure is measured."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from kbalstats.diagnostics.assessment import Assessment
from kbalstats.diagnostics.concerns import Concern
from kbalstats.diagnostics.guidance import interacting_covariates, raised_penalties
from kbalstats.inference.study import Study
from kbalstats.naming.prose import GroupName, Observations, Text, listed, say
from kbalstats.weighting.base import Weighting


def describe_balance(study: Study, assessment: Assessment) -> list[Text]:
    """Give the effective sample sizes, the balance of groups, and any concerns."""
    weighting, estimand = study.weighting, study.estimand
    sizes = listed(
        say(
            "{size:,.1f} in {group}",
            size=weighting.ess[group],
            group=GroupName(estimand.names[group]),
        )
        for group in estimand.reweighted
    )
    return [
        *_describe_guided_changes(study),
        say(
            "After weighting, the effective sample size ({@kish1965}) was {sizes}.",
            sizes=sizes,
        ),
        *describe_zero_weights(weighting),
        *describe_largest("standardised mean difference", assessment.differences),
        *describe_concerns(assessment.concerns),
    ]


def describe_largest(measure: str, differences: pd.DataFrame) -> list[Text]:
    """Give the worst of the columns "before" and "after", if there are covariates."""
    before, after = differences[["before", "after"]].abs().max()
    if np.isnan(before) or np.isnan(after):
        return []
    return [
        f"The largest absolute {measure} was {before:.3f} before weighting and "
        f"{after:.3f} after."
    ]


def describe_zero_weights(weighting: Weighting) -> list[Text]:
    """Count the rows that could have had weight, and got none."""
    rows = weighting.problem.rows
    is_eligible = np.isin(rows.group, weighting.problem.estimand.reweighted)
    is_eligible &= weighting.kept & (rows.base_weights > 0)
    if count := int(np.sum(is_eligible & (weighting.values == 0))):
        return [say("The weight was zero for {count}.", count=Observations(count))]
    return []


def describe_concerns(concerns: Iterable[Concern]) -> list[Text]:
    """Return what was warned of the weights."""
    messages = [concern.message for concern in concerns]
    return (
        ["The diagnostics raised the following concerns.", *messages]
        if messages
        else []
    )


def _describe_guided_changes(study: Study) -> list[Text]:
    """Say what a guided fit changed once it had seen its first weights."""
    if not study.weighting.guides:
        return []
    sentences: list[Text] = []
    if interacting := interacting_covariates(study.design, study.weighting):
        sentences.append(
            say(
                "The prediction was also balanced within subgroups of {covariates}, "
                "wherever its imbalance in them was beyond chance.",
                covariates=listed(interacting),
            )
        )
    for group, multiple in raised_penalties(study.weighting).items():
        sentences.append(
            say(
                "To avoid extreme weights, all the penalties of {group} were "
                "multiplied by {multiple:g}, which loosened its balance.",
                group=group,
                multiple=multiple,
            )
        )
    return sentences
