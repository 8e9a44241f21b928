"""Write the sentences on estimation and inference for a paper's Methods section."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbalstats.exceptions import in_words
from kbalstats.inference.bootstrap import UserStatistic
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.estimator import CONTRASTS, Estimator
from kbalstats.inference.requests import AND_BY, Inference
from kbalstats.inference.rules import Bootstrap, Inverted, Placebos
from kbalstats.inference.statistics import Statistic
from kbalstats.inference.study import Study
from kbalstats.naming.prose import (
    Observations,
    Text,
    listed,
    say,
    variables,
)
from kbalstats.naming.records import Record
from kbalstats.options import LINEARIZED_COV_TYPES
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.outcome_models import OutcomeModel

IGNORES_CLUSTERS = "The standard errors ignored the clustering of the data."
# The description of each term that can be added to a linearized variance. The keys are
# those of `Influences.extra_variance_factors`.
_EXTRA_VARIANCE_TERMS = {
    "bias": "the square of the estimated bias",
    "between models": "the variance among the outcome models' estimates of the bias",
    "attenuation": "an allowance for bias from sampling error in the predictions",
    "no events": "an allowance for any group whose estimated risk was zero or one",
}


def describe_aim(
    study: Study, inference: Inference, measure: str, outcome: Record | None
) -> list[Text]:
    """Describe which quantities were estimated, for the Methods section of a paper.

    `study` contains the data and the fitted weights. `inference` contains the
    estimates. `measure` is the name of the effect measure, such as "Risk ratio", and
    `outcome` is the name of the outcome. The list is empty unless the estimates are
    weighted statistics from an `Estimator`, or the results of a function that the user
    supplied.
    """
    if isinstance(inference.measure, UserStatistic):
        return [say("We estimated {what}.", what=inference.measure.describe())]
    estimator = inference.estimator
    if estimator is None:
        return []
    treatment = study.design.treatment.variable.term
    return describe_estimator(estimator, study.estimand, treatment, measure, outcome)


def describe_estimator(
    estimator: Estimator,
    estimand: Estimand,
    treatment: Record,
    measure: str,
    outcome: Record | None,
) -> list[Text]:
    """Say which statistics `estimator` computes, and how it compares the groups.

    `treatment` is the name of the treatment, and the other arguments are as in
    `describe_aim`.
    """
    quantities = listed(map(describe_statistic, estimator.statistics))
    if estimator.contrast in CONTRASTS:
        return [
            say(
                "We estimated the effect of {treatment} on {quantities}. The effect "
                "measure was the {measure} between the weighted groups.",
                treatment=treatment,
                quantities=quantities,
                measure=measure[0].lower() + measure[1:],
            )
        ]
    if estimator.contrast == "each":
        where = "each weighted group" if estimand.contrasts else "the population"
        return [say("We estimated {what} in {where}.", what=quantities, where=where)]
    sentences: list[Text] = [say("We estimated {what}.", what=quantities)]
    if outcome is not None:
        sentences.append(say("The outcome was {outcome}.", outcome=outcome))
    return sentences


def describe_subgroups(study: Study, estimator: Estimator) -> list[Text]:
    """Describe a subgroup analysis, for the Methods section of a paper.

    If the weights were not estimated separately within the subgroups, an extra sentence
    says so. The list is empty if there are no subgroups.
    """
    subgroups = estimator.subgroups
    if subgroups is None:
        return []
    within = say(
        "Estimates were computed within each subgroup of {by}. A Wald test was used "
        "to test whether the estimates differed between the subgroups.",
        by=variables(subgroups.variables),
    )
    if study.cuts_across(subgroups):
        return [
            within,
            "The weights were not estimated separately within these subgroups.",
        ]
    return [within]


def describe_statistic(statistic: Statistic) -> Text:
    """Name a statistic, such as "the mean of y", for the Methods section of a paper.

    A statistic without a `describe` method gets a generic phrase that lists the names
    of its values.
    """
    if hasattr(statistic, "describe"):
        return statistic.describe()  # type: ignore[no-any-return]
    return say("a weighted statistic of {names}", names=listed(statistic.names))


def model_in_words(labels: str, model: OutcomeModel | None) -> Text:
    """Name the models that predicted the outcome, for the Methods section of a paper.

    `labels` contains the short names of the models that were used, joined by the
    separator `AND_BY`. `model` is the model that the user requested, and is described
    in full. If another model had to be used instead, the phrase contains only the short
    name of that model.
    """
    return listed(
        model.describe() if model is not None and label == model.label else label
        for label in labels.split(AND_BY)
    )


def describe_unused(counts: Sequence[int]) -> list[Text]:
    """State how many rows were excluded from an analysis because of missing values.

    The sentences are for the Methods section of a paper. `counts` contains the number
    of excluded rows for each outcome.
    """
    return [
        say(
            "This analysis excluded {range}{most} with missing values. The weights "
            "were not estimated again for the remaining {rows}.",
            range="" if min(counts) == max(counts) else "up to ",
            most=Observations(max(counts)),
        )
    ]


def describe_adjustment(inference: Inference, model: OutcomeModel | None) -> list[Text]:
    """Describe the doubly robust estimator, for the Methods section of a paper.

    The list is empty if no outcome model was used.
    """
    if not inference.adjustment:
        return []
    return [
        say(
            "We used an augmented (doubly robust) estimator ({@robins1994}). This "
            "estimator corrects the weighted estimate by subtracting the imbalance in "
            "the predicted outcome that remains after weighting. The outcome was "
            "predicted by {model}.",
            model=model_in_words(inference.adjustment, model),
        )
    ]


def describe_errors(study: Study, inference: Inference) -> list[Text]:
    """Describe how standard errors were computed, for the Methods section of a paper.

    The sentences describe the bootstrap or the analytic formula, any clustering, and
    the sampling design. `study` contains the data and the fitted weights. `inference`
    contains the estimates and records how they were computed.
    """
    rule = inference.coefficients.rule
    has_clusters = bool(inference.n_clusters)
    if isinstance(rule, Bootstrap):
        resampled_units = study.describe_replicates(has_clusters=has_clusters)
        sentences = describe_bootstrap(rule, resampled_units)
        sentences += _describe_refits(study, inference)
    else:
        sentences = describe_formula(
            study,
            inference.cov_type,
            has_clusters=has_clusters,
            is_adjusted=bool(inference.adjustment),
        )
        if inference.estimator is None:
            sentences += describe_allowances(inference.coefficients)
        else:
            sentences += describe_additions(study, inference.coefficients)
    sentences += describe_clusters(inference.n_clusters, inference.cluster_names)
    if inference.ignores_clusters:
        sentences.append(IGNORES_CLUSTERS)
    return sentences + study.describe_sampling(inference.cov_type)


def describe_formula(
    study: Study, cov_type: str, *, has_clusters: bool, is_adjusted: bool = False
) -> list[Text]:
    """Describe the formula for the standard errors, for a paper's Methods section.

    These standard errors are analytic, which means that the analysis is not repeated as
    in a bootstrap. `cov_type` is the kind of standard error. `is_adjusted` says whether
    an outcome model corrected the estimates.
    """
    if cov_type == "nonrobust":
        return [
            "We used classical (non-robust) standard errors, which assume that the "
            "weights are fixed and inversely proportional to the error variances."
        ]
    if cov_type not in LINEARIZED_COV_TYPES:
        if has_clusters:
            return ["We used robust standard errors that treated the weights as fixed."]
        return [
            say(
                "Standard errors were heteroskedasticity-robust ({kind}; "
                "{@mackinnon1985}), and treated the weights as fixed.",
                kind=cov_type.replace("fixed", "HC2"),
            )
        ]
    handling = "accounted for the estimation of the weights"
    if study.weighting.is_fixed:
        handling = "treated the supplied weights as fixed"
    model = "the outcome model" if is_adjusted else study.weighting.residual_model
    sentences: list[Text] = [
        "Standard errors were computed by linearization (the influence-function "
        f"method), and {handling}. The standard errors were based on the "
        f"out-of-sample residuals of {model}."
    ]
    if cov_type == "conditional":
        sentences.append(
            say(
                "The standard errors are conditional on the covariates. They "
                "therefore apply to the effect among the {rows} in this sample, and "
                "not to the effect in a larger population."
            )
        )
    return sentences


def describe_additions(study: Study, coefficients: Coefficients) -> list[Text]:
    """Describe any corrections to the standard errors, for a paper's Methods section.

    `estimate_with_influences` makes these corrections. One correction adds terms, such
    as the squared bias estimate, to the variance. If an outcome was used to choose the
    weights, another correction increases the influence of rows that have large weights.
    """
    influences = coefficients.influences
    if influences is None or not influences.extra_variance_factors:
        return []
    sentences = describe_allowances(coefficients)
    if "bias" in influences.nonzero_extra_terms:
        sentences.append(
            "To estimate the bias, we predicted the outcome from the covariates, and "
            "measured the imbalance in these predictions that remained after "
            "weighting. For a statistic other than a mean, we predicted its influence "
            "function instead of the outcome."
        )
    if study.weighting.guides:
        sentences.append(
            "To account for unequal weights, each observation's contribution to the "
            "variance was multiplied by 1 + 2h. Here h is the squared weight of the "
            "observation (or cluster), divided by the sum of the squared weights in "
            "its group."
        )
    return sentences


def describe_allowances(coefficients: Coefficients) -> list[Text]:
    """Describe any terms added to the estimates' variances, for a Methods section.

    An example is the square of the estimated bias. Terms that are zero are not
    mentioned.
    """
    if coefficients.influences is None:
        return []
    nonzero = coefficients.influences.nonzero_extra_terms
    added = [name for name in _EXTRA_VARIANCE_TERMS if name in nonzero]
    sentences: list[Text] = []
    # These two terms occur only if the outcome model is an ensemble of several models.
    if "between models" in added or "attenuation" in added:
        sentences.append(
            "The standard errors also accounted for the estimation of the machine "
            "learning models that predicted the outcome. The standard errors included "
            "the error from extrapolating these models beyond the covariate values "
            "observed in each group."
        )
    if added:
        terms = listed(_EXTRA_VARIANCE_TERMS[name] for name in added)
        sentences.append(
            say("We increased the sampling variance by adding {terms}.", terms=terms)
        )
    return sentences


def describe_clusters(counts: Sequence[int], names: Sequence[str]) -> list[Text]:
    """Describe how standard errors were clustered, for a paper's Methods section.

    `counts` contains the number of clusters of each cluster variable, and `names`
    contains the names of these variables.
    """
    if not counts:
        return []
    by = say(" by {names}", names=variables(names)) if names else ""
    if len(counts) == 1:
        template = "The standard errors were clustered{by} ({counts} clusters)."
    else:
        template = (
            "The standard errors were clustered in two ways{by} ({counts} clusters; "
            "{@cameron2011})."
        )
    return [say(template, by=by, counts=in_words(f"{n:,}" for n in counts))]


def describe_bootstrap(rule: Bootstrap, drawn: Text) -> list[Text]:
    """Describe how a bootstrap was run, for the Methods section of a paper.

    `rule` contains the bootstrap replicates. `drawn` is a phrase for the units that
    were resampled, such as "whole clusters".
    """
    sentences: list[Text] = [
        say(
            "Standard errors were computed from {count:,} bootstrap replicates "
            "({@efron1993}){seed}. In each replicate, we resampled {drawn}.",
            count=len(rule.draws) + rule.n_failed,
            seed="" if rule.seed is None else f", drawn with the seed {rule.seed}",
            drawn=drawn,
        )
    ]
    if rule.n_failed:
        sentences.append(
            f"We discarded {rule.n_failed:,} of the bootstrap replicates because the "
            "estimation failed in them."
        )
    return sentences


def _describe_refits(study: Study, inference: Inference) -> list[Text]:
    """State which steps of the analysis were repeated in each bootstrap replicate.

    The sentences are for the Methods section of a paper. They say whether the bootstrap
    refitted the weights and the outcome model.
    """
    model = (
        " The outcome model was refitted in each replicate."
        if inference.adjustment
        else ""
    )
    if study.weighting.is_fixed:
        return [f"The supplied weights were not estimated again.{model}"]
    return [f"The weights were estimated again in each replicate.{model}"]


def describe_tests(coefficients: Coefficients, *, has_tests: bool) -> list[Text]:
    """Describe how confidence intervals were computed, for a paper's Methods section.

    If `has_tests` is true, the sentences also describe the P values.
    `coefficients.rule` is the method of inference, such as a Wald test or a bootstrap.
    """
    rule = coefficients.rule
    inverted = coefficients.inverted
    sentences: list[Text] = []
    if not inverted.all():
        sentences = rule.describe(coefficients.df, has_tests=has_tests)
    if isinstance(rule, Inverted) and inverted.any():
        sentences.append(rule.method)
    scales = set(np.ravel(coefficients.scales))
    if isinstance(rule, Bootstrap | Placebos):
        if has_tests and "log" in scales:
            sentences.append("Hypothesis tests for ratios used the log scale.")
        return sentences
    if "log" in scales:
        sentences.append("Inference for ratios was carried out on the log scale.")
    if "logit" in scales:
        sentences.append(
            "Confidence intervals for probabilities were computed on the logit scale. "
            "When there were few events, we also computed a binomial score limit. If "
            "this limit was outside the confidence interval, we widened the interval "
            "to include the limit. For an estimated probability of 0 or 1, we used a "
            "Clopper-Pearson interval based on the effective sample size."
        )
    return sentences
