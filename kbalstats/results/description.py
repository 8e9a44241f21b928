"""Sentences on the compared groups, exclusions and software, for use in a paper."""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats._version import __version__
from kbalstats.formula.treatment import Treatment
from kbalstats.inference.study import Study
from kbalstats.naming.account import Flow
from kbalstats.naming.prose import GroupName, Text, listed, say
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.estimand import Estimand

_ASSUMPTIONS = (
    "A causal interpretation assumes that there is no confounding after adjustment "
    "for the covariates. A second assumption is that every individual in the target "
    "population could have received each of the treatments (positivity). Finally, "
    "each individual's outcome is assumed to depend only on that individual's own "
    "treatment (consistency and no interference)."
)

ACROSS_SUBGROUPS = (
    "The weights were not estimated separately within the subgroups of {by}, so the "
    "covariates may remain unbalanced within a subgroup."
)


def describe_comparison(study: Study) -> list[Text]:
    """Return sentences that say which groups were compared, for use in a paper.

    The sentences state the size of each treatment arm, the pairs of arms that were
    compared, the target population, and the assumptions for a causal interpretation.
    `study` contains the data and the fitted weights. The sample sizes exclude rows that
    were trimmed and rows whose user-supplied weight is zero.
    """
    design = study.design
    estimand = study.estimand
    treatment = design.treatment
    target = estimand.target
    sentences: list[Text] = [
        describe_arms(treatment, estimand, arm_sizes(study)),
        say(
            "The estimand was the average treatment effect in {whom}.",
            whom=target.population_phrase,
        ),
    ]
    if estimand.has_several_contrasts and treatment.treated is not None:
        group = GroupName(estimand.names[treatment.treated])
        sentences.append(say("We regarded {group} as the treated group.", group=group))
    return [*sentences, *target.describe(design, study.weighting), _ASSUMPTIONS]


def arm_sizes(study: Study) -> Array:
    """Count each group's rows, except those trimmed or given a weight of zero."""
    return study.design.rows.by_group(study.weighting.kept & ~_has_no_weight(study))


def describe_arms(treatment: Treatment, estimand: Estimand, sizes: Array) -> Text:
    """Name the arms that were compared, with the number of rows (`sizes`) in each."""
    arms = (
        say(
            "{group} ({variable} = {level}, n = {size:,.0f})",
            group=GroupName(estimand.names[arm]),
            variable=treatment.variable.term,
            level=str(treatment.levels[arm]),
            size=float(sizes[arm]),
        )
        for arm in estimand.shown
        if arm in estimand.observed
    )
    contrasts = (
        say(
            "{first} with {second}",
            first=GroupName(estimand.names[first]),
            second=GroupName(estimand.names[second]),
        )
        for first, second in estimand.contrasts
    )
    if estimand.has_several_contrasts:
        return say(
            "The groups were {arms}. We compared {contrasts}.",
            arms=listed(arms),
            contrasts=listed(contrasts),
        )
    return say("We compared {arms}.", arms=listed(arms, " with "))


def flow_of_rows(study: Study) -> Flow:
    """Count the rows of the user's data, and the excluded rows by reason for exclusion.

    A report shows these counts in the Methods section and in a table of exclusions.
    `study` contains the data and the fitted weights. If the user passed a separate
    table for the target population, the rows of that table are not counted. The result
    also counts the analysed rows whose outcome is missing.
    """
    design = study.design.for_outcomes()
    n_total = len(design.source)
    n_used = len(design.positions)
    n_zero_sample_weight = int(np.sum(design.zero_weight_rows < n_total))
    is_kept = study.weighting.kept[:n_used]
    lacks_outcome = study.weighting.problem.lacks_outcome[:n_used] & is_kept
    has_no_weight = _has_no_weight(study)[:n_used] & is_kept
    excluded = {
        "because of a sampling weight of zero": n_zero_sample_weight,
        "because of missing values": n_total - n_used - n_zero_sample_weight,
        "because of insufficient overlap": int(np.sum(~is_kept)),
        "because of a supplied weight of zero": int(has_no_weight.sum()),
    }
    return Flow(n_total, excluded, without_outcome=int(lacks_outcome.sum()))


def _has_no_weight(study: Study) -> Array:
    """Return a boolean mask of the rows whose user-supplied weight is zero.

    A row is marked if both its initial weight and its final weight are zero. Rows whose
    outcome is missing are not marked, because a report counts those rows separately.
    """
    weighting = study.weighting
    is_zero = (study.design.rows.base_weights == 0) & (weighting.values == 0)
    return is_zero & ~weighting.problem.lacks_outcome


def describe_missing_outcomes(flow: Flow) -> list[Text]:
    """Return a sentence that states how many analysed rows have a missing outcome.

    The sentence is for the Methods section of a paper. `flow` contains the numbers of
    analysed and excluded rows. The returned list is empty if no outcome is missing.
    """
    if not flow.without_outcome:
        return []
    return [
        "In the analysed sample, the number of missing outcomes was "
        f"{flow.without_outcome:,}."
    ]


def describe_software(weighting: Weighting) -> list[Text]:
    """Return sentences that state the package version and the random seed.

    The sentences are for the Methods section of a paper. `weighting` contains the
    fitted weights and the options that produced them. If the weights were computed by
    another version of the package and then loaded from a file, the sentences mention
    both versions.
    """
    seed = f"The random seed was {weighting.options.seed}."
    if weighting.version == __version__:
        return [f"We used the Python package kbalstats, version {__version__}.", seed]
    fitted_with = (
        f"version {weighting.version}" if weighting.version else "an earlier version"
    )
    return [
        "We used the Python package kbalstats. The model was estimated with "
        f"{fitted_with}. The saved results were later opened with version "
        f"{__version__}.",
        seed,
    ]
