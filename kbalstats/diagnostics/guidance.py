"""Diagnostics for method="guided", which balances a prediction of the outcome.

In the code, the predicted outcome is called the score. A covariate's relevance measures
how much the covariate helps to predict the outcome. The relevance values of all the
covariates sum to 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.diagnostics.balance import Measured, row_masses
from kbalstats.diagnostics.concerns import Concern
from kbalstats.exceptions import DataWarning
from kbalstats.formula.design import Design
from kbalstats.learning.stack import LEAST_CLUSTERS, LEAST_ROWS, Guide
from kbalstats.naming.labels import Labels
from kbalstats.naming.prose import GroupName, Observations, Text, listed, say
from kbalstats.naming.reading import read_name
from kbalstats.naming.records import TermName, VariableName
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.guided import GuidedFit

# A covariate is called relevant if it exceeds both limits below, which were chosen by
# judgement.
# The covariate's approximate chi-square statistic, `GuidedFit.evidence`, must exceed
# this value.
_MIN_EVIDENCE = 6.0
# The covariate's relevance must exceed this fraction of the average relevance.
_MIN_RELATIVE_RELEVANCE = 0.5


@dataclass(frozen=True)
class ScoreName(VariableName):
    """The name of a predicted outcome in the balance table.

    Attributes
    ----------
    label : str
        The name of the outcome.
    group : str or None
        The name of the treatment group under which the outcome is predicted. The value
        is `None` unless several groups were reweighted.
    """

    group: str | None = None

    def from_parts(self, labels: Labels) -> str:
        """Return the text that names a predicted outcome in the balance table.

        For an outcome y, the text is "Predicted y" in a table for a paper, and
        "(y score)" at the console. `labels` contains the names that the user wants
        tables to print for the variables and groups.
        """
        suffix = "" if self.group is None else f", {labels.arm(self.group)}"
        if labels.for_paper:
            return f"Predicted {labels.variable(self.label)}{suffix}"
        return f"({labels.variable(self.label)} score{suffix})"


def guided_fits(weighting: Weighting) -> list[GuidedFit]:
    """Return the results of method="guided" for each separately weighted subgroup.

    Without subgroups, the list has one element. For other methods, the list is empty.
    """
    return [part.fit for part in weighting.parts if isinstance(part.fit, GuidedFit)]


def relevance(design: Design, weighting: Weighting) -> pd.Series:
    """Return each covariate's relative importance for predicting the outcome.

    The values come from the outcome models of method="guided", and sum to 1. If
    subgroups were balanced separately, the values are averaged over the subgroups. In
    this average, the weight of a subgroup is its proportion of the target population.
    """
    shares = [weighting.target[part.rows].sum() for part in weighting.parts]
    average = np.dot(shares, [fit.relevance for fit in guided_fits(weighting)])
    names = [column.name for column in design.covariate_columns]
    return pd.Series(
        _in_formula_order(design, average),
        index=pd.Index(names, name="term"),
        name="relevance",
    )


def relevant_terms(design: Design, weighting: Weighting) -> set[str]:
    """Return the names of the covariates and factor levels that predict the outcome.

    A covariate is included if it meets two conditions. First, the covariate's
    approximate chi-square statistic in the outcome models of method="guided" must
    exceed 6. Second, the covariate's importance for the prediction must exceed half the
    average importance of all the covariates. If subgroups were balanced separately, it
    is enough to meet both conditions in one subgroup. If a factor meets the conditions,
    the result contains the name of each of its levels.
    """
    by_subgroup = []
    for fit in guided_fits(weighting):
        min_relevance = _MIN_RELATIVE_RELEVANCE / len(fit.relevance)
        by_subgroup.append(
            (fit.evidence > _MIN_EVIDENCE) & (fit.relevance > min_relevance)
        )
    flags = _in_formula_order(design, np.any(by_subgroup, axis=0))
    names: set[str] = set()
    for column, is_relevant in zip(design.covariate_columns, flags, strict=True):
        if is_relevant:
            names.update(column.levels or [column.name])
    return names


def interacting_covariates(design: Design, weighting: Weighting) -> list[TermName]:
    """Return the covariates whose product with the predicted outcome was balanced.

    With method="guided", the weights balance a prediction of the outcome. The weights
    can also balance the product of this prediction and a covariate. The prediction is
    then balanced within the subgroups that the covariate defines.
    """
    columns = design.covariate_columns
    is_interacting = np.zeros(len(columns), dtype=bool)
    for fit in guided_fits(weighting):
        is_interacting[list(fit.interacting)] = True
    flags = _in_formula_order(design, is_interacting)
    return [column.term for column, flag in zip(columns, flags, strict=True) if flag]


def raised_penalties(weighting: Weighting) -> dict[Text, float]:
    """Return the factors by which method="guided" multiplied the ridge penalties.

    The method raises a group's penalties to avoid extreme weights. Each key is a phrase
    that names a group, such as "the treated group". The result excludes groups whose
    penalties were not raised.
    """
    estimand = weighting.problem.estimand
    raised: dict[Text, float] = {}
    for part, fit in zip(weighting.parts, guided_fits(weighting), strict=False):
        where: Text = ""
        if len(weighting.parts) > 1:
            where = say(" in the subgroup {name}", name=read_name(part.label))
        multiples = np.broadcast_to(fit.penalty_multiples, len(estimand.reweighted))
        for group, multiple in zip(estimand.reweighted, multiples, strict=True):
            if multiple > 1:
                name = GroupName(estimand.names[group])
                raised[say("{name}{where}", name=name, where=where)] = float(multiple)
    return raised


def score_terms(
    design: Design, weighting: Weighting, among: Array | None
) -> list[Measured]:
    """Return the predicted outcomes of method="guided", for use in a balance table.

    Each element of the result is a pair: the predictions of one outcome, and each
    group's weights for the rows that have a prediction. `among` is a Boolean mask of
    the rows to use, or `None` to use all rows. A predicted outcome is included only if
    every group has a row with both a prediction and a nonzero weight.
    """
    terms = []
    for name, score in predicted_outcomes(weighting).items():
        present = ~np.isnan(score)
        if among is not None:
            present = present & among
        if design.rows.by_group(weighting.values * present).all():
            column = Column(name, score[present])
            terms.append((column, row_masses(design, weighting, present)))
    return terms


def predicted_outcomes(weighting: Weighting) -> dict[TermName, Array]:
    """Return the predictions that method="guided" balanced, by their name in a table.

    Each array has the shape (n_rows,), and is NaN in the rows without a prediction.
    """
    estimand = weighting.problem.estimand
    has_several_groups = len(estimand.reweighted) > 1
    scores: dict[TermName, Array] = {}
    for part, fit in zip(weighting.parts, guided_fits(weighting), strict=False):
        for guide, group in _balanced_scores(fit):
            group_name = estimand.names[group] if has_several_groups else None
            name = TermName((ScoreName(guide.name or "outcome", group=group_name),))
            if name not in scores:
                scores[name] = np.full(len(weighting.values), np.nan)
            scores[name][part.rows] = guide.stacks[group].score
    return scores


def _balanced_scores(fit: GuidedFit) -> Iterator[tuple[Guide, int]]:
    """Yield each pair (outcome, group) for which the weights balanced a prediction.

    The outcome is a `Guide` object, which stores the outcome and the models that
    predict it. The group is the code of a reweighted group that has such a model.
    """
    for guide in fit.guides:
        for group in fit.problem.estimand.reweighted:
            if group in guide.stacks:
                yield guide, group


def _in_formula_order(design: Design, values: Array) -> Array:
    """Sort `values`, which has one entry per covariate, into the order of the formula.

    In `values`, the numeric covariates come first, followed by the factors. In the
    result, the covariates are in the order in which the user wrote them.
    """
    is_factor = [column.levels is not None for column in design.covariate_columns]
    return values[np.argsort(np.argsort(is_factor, kind="stable"))]


def guided_remedy(weighting: Weighting) -> list[str]:
    """Suggest method="guided" as a way to reduce bias, if that method can be used.

    The result is a list with one phrase, which is used in warnings about imbalance. The
    list is empty if the weights were already fitted with method="guided". The list is
    also empty if that method cannot be used, because there is no outcome or there are
    too few rows or clusters.
    """
    problem = weighting.problem
    options = weighting.options
    if options.method == "guided" or weighting.has_weight.sum() < LEAST_ROWS:
        return []
    if (
        problem.cluster_codes is not None
        and len(np.unique(problem.cluster_codes)) < LEAST_CLUSTERS
    ):
        return []
    if problem.outcome is None and not problem.estimand.contrasts:
        # There is no outcome, and only comparisons of arms accept the option guide=.
        return []
    remedy = "method='guided'"
    incompatible_options = options.not_for_guided()
    if incompatible_options:
        keywords = " and ".join(f"{name}=" for name in incompatible_options)
        remedy += f" (after removing {keywords})"
    if problem.outcome is None:
        remedy += " with the outcome in guide="
    return [remedy]


def too_little_data(fit: GuidedFit) -> list[Concern]:
    """Return warnings if method="guided" had too little data to fit outcome models.

    One warning names the outcomes for which no model could be fitted. A second warning
    is returned if a model was fitted with fewer than two rows per covariate.
    """
    problem = fit.problem
    modelled = [guide.name for guide in fit.guides]
    not_modelled = [name for name, _ in problem.outcomes if name not in modelled]
    messages: list[Text] = []
    if not_modelled:
        instead = (
            "Only the outcomes for which a model could be fitted were used to choose "
            "the weights."
        )
        if not modelled:
            instead = (
                "Instead, the weights balance the ranks of the covariates, with a "
                "ridge penalty on the imbalance. The outcome is not used to choose "
                "the weights."
            )
        names = [read_name(name or "the outcome") for name in not_modelled]
        messages.append(
            say(
                "There is too little information for guided balancing to fit a model "
                "of {outcomes}. An outcome model needs at least {count}, and the "
                "outcome must not be constant. If the data are clustered, an outcome "
                "model also needs at least {clusters} clusters. {instead}",
                outcomes=listed(names, " or "),
                count=Observations(LEAST_ROWS),
                clusters=LEAST_CLUSTERS,
                instead=instead,
            )
        )
    n_rows = np.isin(problem.rows.group, problem.estimand.observed).sum()
    n_covariates = len(fit.relevance)
    if modelled and 2 * n_covariates > n_rows:
        messages.append(
            say(
                "{size} are too few to learn which of the {count:,} covariates "
                "predict the outcome. If more than a few covariates affect the "
                "outcome, the estimate is biased and its confidence interval is too "
                "narrow.",
                size=Observations(int(n_rows)),
                count=n_covariates,
                advice="Keep only the covariates that you know to be confounders.",
            )
        )
    return [Concern(message, DataWarning) for message in messages]


def unbalanced_scores(fit: GuidedFit) -> list[Text]:
    """Return warning text for each predicted outcome that remains unbalanced.

    For each reweighted group, the weighted mean prediction is compared with the mean
    prediction in the target population. The prediction is unbalanced if the difference
    exceeds the standard error of the group's weighted mean outcome.
    """
    rows = fit.problem.rows
    estimand = fit.problem.estimand
    symptoms: list[Text] = []
    for guide, group in _balanced_scores(fit):
        model = guide.stacks[group]
        weights = fit.weights * (rows.group == group)
        gap = (weights - estimand.target_of(rows)) @ model.score
        # The larger of two standard errors is used. With long tails, the heavily
        # weighted rows may have larger residuals than the other rows.
        residuals = np.nan_to_num(guide.outcome - model.score)
        robust_error = np.linalg.norm(weights * residuals)
        constant_variance_error = model.noise * np.linalg.norm(weights)
        if abs(gap) > max(robust_error, constant_variance_error):
            size = np.format_float_positional(abs(gap), 3, fractional=False, trim="-")
            symptoms.append(
                say(
                    "after weighting, the mean {name} score (the predicted outcome) of "
                    "{group} differs from its target by {size}",
                    size=size,
                    name=read_name(guide.name or "outcome"),
                    group=GroupName(estimand.names[group]),
                )
            )
    return symptoms
