"""Measure the balance of the weighted groups, and collect warnings about them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics.balance import measure_terms, standardized_differences
from kbalstats.diagnostics.concerns import (
    CHANCE_MULTIPLE,
    Concern,
    RemainingImbalance,
    approximation_concerns,
    share_left,
    warn_of_concerns,
)
from kbalstats.diagnostics.guidance import (
    guided_remedy,
    relevant_terms,
    too_little_data,
    unbalanced_scores,
)
from kbalstats.diagnostics.overlap import (
    arms_differ,
    lack_of_counterparts,
    overlap_remedy,
)
from kbalstats.diagnostics.support import absent_in_design, distant_distributions
from kbalstats.exceptions import OverlapError, either
from kbalstats.formula.design import Design
from kbalstats.inference.study import Study
from kbalstats.naming.prose import Text, say
from kbalstats.naming.reading import read_name
from kbalstats.options import Options
from kbalstats.weighting.base import Part, Weighting
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.guided import GuidedFit
from kbalstats.weighting.kernel_fit import remedies

# A term is unbalanced if its absolute standardised mean difference exceeds this value.
# This value is the conventional threshold in a Love plot.
BALANCE_THRESHOLD = 0.1


@dataclass(frozen=True)
class Assessment:
    """The covariate balance after weighting, and any warnings about the weights.

    A term is a covariate, a function of covariates, or one level of a factor. With
    method="guided", the weights balance a prediction of the outcome.

    Attributes
    ----------
    differences : DataFrame
        The imbalance of each term before and after weighting, in the columns "before"
        and "after". When groups are compared, the imbalance is the standardised mean
        difference.
    concerns : tuple of Concern
        The warnings about the weights.
    unbalanced_irrelevant : tuple of str
        With method="guided", the terms that remain unbalanced but contribute little to
        predicting the outcome. Imbalance in these terms is expected, because the main
        aim of that method is to balance the predicted outcome.
    unbalanced_relevant : tuple of str
        With method="guided", the terms that remain unbalanced and help to predict the
        outcome.
    """

    differences: pd.DataFrame
    concerns: tuple[Concern, ...]
    unbalanced_irrelevant: tuple[str, ...] = ()
    unbalanced_relevant: tuple[str, ...] = ()

    @classmethod
    def of(cls, study: Study, known: Sequence[Concern] = ()) -> Assessment:
        """Measure the covariate balance after weighting, and collect the warnings.

        `study` contains the data, the estimand and the fitted weights. Subgroups that
        were weighted separately are also checked separately. `known` contains warnings
        that the caller has already found, and these warnings come first in the result.
        """
        design = study.design
        weighting = study.weighting
        estimand = study.estimand

        def differences(among: Array | None) -> pd.DataFrame:
            """Measure the covariate imbalance before and after weighting.

            The result contains the standardised mean differences of each term. `among`
            is a Boolean mask of the rows to use, or `None` to use all rows.
            """
            terms = measure_terms(design, weighting, among=among)
            return standardized_differences(terms, estimand)

        overall = differences(None)
        concerns = list(known)
        unbalanced = []
        if not weighting.parts:
            # The weights did not come from a kernel fit.
            ess = {
                estimand.names[group]: weighting.ess[group]
                for group in estimand.reweighted
            }
            imbalance = RemainingImbalance(differences=overall["after"], ess=ess)
            concerns += imbalance.concerns(weighting.advice)
        for code, part in enumerate(weighting.parts):
            after = overall["after"]
            prefix: Text = ""
            if design.subgroups is not None:
                after = differences(design.subgroups.codes == code)["after"]
                prefix = say("In the subgroup {name}: ", name=read_name(part.label))
            if isinstance(part.fit, GuidedFit) and part.fit.guides:
                # With method="guided", unbalanced terms cause a note, not a warning.
                unbalanced += list(after.index[after.abs() > BALANCE_THRESHOLD])
                after = after.iloc[:0]
            for concern in _kernel_fit_concerns(study, part, after):
                concerns.append(concern.prefixed(prefix))
        if weighting.guides and len(estimand.observed) > 1:
            concerns += lack_of_counterparts(weighting)

        unbalanced = list(dict.fromkeys(unbalanced))  # without duplicates
        relevant = relevant_terms(design, weighting) if unbalanced else set()
        return cls(
            differences=overall,
            concerns=tuple(concerns),
            unbalanced_irrelevant=tuple(t for t in unbalanced if t not in relevant),
            unbalanced_relevant=tuple(t for t in unbalanced if t in relevant),
        )


def assess(
    kind: type[Weighting],
    design: Design,
    options: Options,
    estimand: Estimand,
) -> tuple[Study, Assessment]:
    """Fit balancing weights, measure the covariate balance, and issue any warnings.

    `kind` is the class that implements the weighting method, and `design` contains the
    data. The function returns two objects. The `Study` contains the data and the fitted
    weights. The `Assessment` contains the balance statistics and the warnings.
    """
    try:
        study = Study.fit(kind, design, options, estimand)
    except OverlapError as error:
        # A level that is absent from one group may have caused the error, so the
        # message names such levels.
        causes = [
            str(concern.message) for concern in absent_in_design(design, estimand)
        ]
        error.args = (" ".join([str(error), *causes]),)
        raise
    absent = absent_in_design(design, estimand, study.weighting.kept)
    assessment = Assessment.of(study, absent)
    warn_of_concerns(assessment.concerns)
    return study, assessment


def _advice_for_guided(weighting: Weighting, part: Part) -> str:
    """Return the advice that ends a poor-overlap warning when `method="guided"`.

    With this method, the weights balance a prediction of the outcome. `part` is the
    subgroup that the warning is about, or the whole sample. The option `max_weight` is
    an upper bound on the weights. If a weight is within 1% of this bound, the advice is
    to use a larger bound. If the treatment arms differ greatly, the advice suggests the
    average treatment effect in the overlap population (ATO), provided that this
    estimand is available.

    The advice does not suggest changing the bandwidth `b` or the penalty `ridge`,
    because these options hardly affect the balance of the predicted outcome.
    """
    advice = "See balance()"
    cap = weighting.options.max_weight
    if cap is not None and weighting.mean_one[part.rows].max() > 0.99 * cap:
        advice += "; a larger max_weight allows closer balance"
    remedy = overlap_remedy(weighting)
    if remedy and arms_differ(weighting, part.rows):
        advice += remedy
    return f"{advice}."


def _kernel_fit_concerns(study: Study, part: Part, after: pd.Series) -> list[Concern]:
    """Return the warnings about the kernel balancing weights of one subgroup.

    `study` contains the data and the weights. `part` is the subgroup to check, or the
    whole sample if there are no subgroups. `after` contains the standardised mean
    difference of each term after weighting.

    The function checks for four problems: too little data to fit the outcome models,
    remaining imbalance, small effective sample sizes, and an inaccurate approximation
    of the kernel matrix.
    """
    fit = part.fit
    estimand = study.estimand
    weighting = study.weighting
    concerns = []
    ess = {estimand.names[group]: fit.step.ess[group] for group in estimand.reweighted}
    if isinstance(fit, GuidedFit):
        concerns += too_little_data(fit)
    if isinstance(fit, GuidedFit) and fit.guides:
        imbalance = RemainingImbalance(
            differences=after, ess=ess, symptoms=unbalanced_scores(fit)
        )
        advice = _advice_for_guided(weighting, part)
    else:
        fraction_left = share_left(
            getattr(fit.before, fit.criterion),
            getattr(fit.after, fit.criterion),
            is_real=fit.before.bias_bound > CHANCE_MULTIPLE * fit.chance.bias_bound,
        )
        imbalance = RemainingImbalance(differences=after, ess=ess, share=fraction_left)
        first_remedy = guided_remedy(weighting) if imbalance.leaves_bias else []
        other_remedies = remedies(weighting.options, estimand)
        choices = either([*first_remedy, *other_remedies])
        advice = (
            f"Call balance() to check the covariate balance, and consider {choices}."
        )
    concerns += imbalance.concerns(advice)
    # Whole distributions are not compared for a guided fit, which balances only what
    # predicts the outcome, or for the linear kernel, which balances only the means.
    is_guided = isinstance(fit, GuidedFit) and fit.guides
    if not (is_guided or fit.scaled.kernel.is_linear):
        columns = study.design.covariate_columns
        concerns += distant_distributions(columns, weighting, part)
    return concerns + approximation_concerns(fit)
