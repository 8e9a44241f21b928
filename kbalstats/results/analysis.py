"""Estimate effects with the fitted weights, and describe the estimates in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.roles import given_by_name
from kbalstats.data.rows import Subgroups
from kbalstats.diagnostics.assessment import Assessment
from kbalstats.diagnostics.description import describe_balance
from kbalstats.exceptions import InferenceWarning, OptionError, warn
from kbalstats.formula import followup
from kbalstats.formula.description import describe_covariates, describe_reading
from kbalstats.formula.design import check_subgroups
from kbalstats.inference.bootstrap import checksum
from kbalstats.inference.description import (
    describe_adjustment,
    describe_aim,
    describe_errors,
    describe_subgroups,
    describe_unused,
)
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.requests import ErrorRequest, Inference
from kbalstats.inference.statistics import Mean, Quantiles, Statistic
from kbalstats.inference.study import Study
from kbalstats.naming.account import Account, Flow
from kbalstats.naming.prose import Alternatives, Text, quoted, say, variables
from kbalstats.naming.reading import read_name
from kbalstats.naming.records import Name, Phrase, Record, TermName
from kbalstats.report import facts
from kbalstats.report.journal import ArmValues
from kbalstats.results.caption import Caption
from kbalstats.results.description import (
    ACROSS_SUBGROUPS,
    describe_comparison,
    describe_missing_outcomes,
    describe_software,
    flow_of_rows,
)
from kbalstats.weighting.outcome_models import (
    KernelModel,
    OutcomeModel,
    outcome_model,
    read_adjustment,
)
from kbalstats.weighting.stacked_model import GuidedModel

_CORRECTED_SUBGROUPS = (
    "The weights were not estimated separately within the subgroups of {by}. The "
    "outcome model is used to correct each subgroup's estimate for the imbalance that "
    "remains in that subgroup. The corrected estimate therefore differs from the "
    "estimate that uses only the weights."
)
_UNKNOWN_SUBGROUPS = (
    "The subgroups defined by {by} are unknown in the target population. Each estimate "
    "therefore describes a subgroup of the weighted study sample. A subgroup of the "
    "sample may not represent the corresponding subgroup of the target population."
)
_CHECK_SUBGROUPS = (
    "To check the covariate balance within each subgroup, call balance(by={0!r})."
)
_BALANCE_SUBGROUPS = (
    "To balance the covariates within each subgroup, fit the weights again with "
    "by={0!r}."
)


@dataclass(frozen=True)
class Analysis:
    """The data, the fitted weights and their diagnostics, ready for estimating effects.

    The methods of the results classes, such as `estimate` and `means`, use this class
    for their computations. An analysis that does not compare treatment arms, such as a
    survey, uses a subclass that overrides `header` and `notes`.

    Attributes
    ----------
    study : Study
        The data and the fitted weights.
    assessment : Assessment
        The diagnostics of covariate balance and of overlap between the groups.
    adjustment : OutcomeModel or None
        The outcome model that the user chose with `adjust()`. Later estimates use this
        model unless the user asks for a different one.
    """

    study: Study
    assessment: Assessment
    adjustment: OutcomeModel | None = None

    def header(self) -> facts.Sides:
        """Return the (label, value) pairs of a summary's header, as two columns.

        The pairs state the treatment, the estimand and the group sizes. The pairs do
        not name the outcome.
        """
        study = self.study
        sizes = study.weighting.sizes.tolist()
        left, right = facts.question(study.design, study.estimand, None, sizes)
        return left[1:], right

    def flow(self) -> Flow:
        """Count the rows excluded from the analysis, by reason for exclusion."""
        return flow_of_rows(self.study)

    def describe_design(self) -> list[Text]:
        """Describe the compared groups and the causal assumptions, for use in a paper.

        The sentences also name the target population.
        """
        return describe_comparison(self.study)

    def describe_balance(self) -> list[Text]:
        """Describe the covariate balance after weighting, for use in a paper."""
        return describe_balance(self.study, self.assessment)

    @cached_property
    def account(self) -> Account:
        """Sentences on the data and the weights, for the Methods section of a paper.

        The method `account_of` adds the sentences about the estimates. The result also
        contains checksums of the weights and of the target population. A report
        compares these checksums to detect that two results use different weights or
        populations.
        """
        design = self.study.design
        weighting = self.study.weighting
        flow = self.flow()
        in_target = weighting.target > 0
        # The target's weights are scaled to mean 1 and rounded, so that rounding
        # error does not change the checksum that identifies the target.
        target_weights = np.round(weighting.target[in_target] * in_target.sum(), 6)
        population: Text = self.study.estimand.target.population_phrase
        if not weighting.kept.all():
            population = say("{whom}, after trimming", whom=population)
        return Account(
            population=population,
            design=self.describe_design(),
            data=[
                flow.describe(),
                *describe_missing_outcomes(flow),
                *describe_covariates(design.covariate_columns),
                *describe_reading(weighting.options),
            ],
            weights=weighting.describe(design),
            balance=self.describe_balance(),
            software=describe_software(weighting),
            weights_key=checksum(weighting.values),
            target_key=checksum(design.used[in_target], target_weights),
        )

    def notes(self, inference: Inference | None = None) -> list[Text]:
        """Return the notes about the weights that are printed below a summary.

        `inference` contains the estimates that the summary shows. The user may have
        requested estimates by subgroup, although the weights were not fitted separately
        in these subgroups. The first note then warns that the covariates may be
        unbalanced within a subgroup. With method="guided" and an outcome model, the
        note says that the model corrects this imbalance. If the target population lacks
        the subgroup variable, the note says that the subgroups may not represent that
        population.
        """
        notes = facts.notes(self.study, self.assessment)
        estimator = inference.estimator if inference else None
        if estimator is None:
            return notes
        subgroups = estimator.subgroups
        if not (subgroups and self.study.cuts_across(subgroups)):
            return notes

        is_corrected = self.study.weighting.guides and estimator.model is not None
        note = _CORRECTED_SUBGROUPS if is_corrected else ACROSS_SUBGROUPS
        advice = _CHECK_SUBGROUPS.format(subgroups.name)
        if not self.study.weighting.is_fixed:  # Supplied weights cannot be refitted.
            advice += " " + _BALANCE_SUBGROUPS.format(subgroups.name)
        # A negative code means that the subgroup of a row is unknown.
        target_codes = subgroups.codes[self.study.weighting.target > 0]
        if self.study.estimand.target.is_second_sample and (target_codes < 0).all():
            note = _UNKNOWN_SUBGROUPS
            advice = ""
        notes.insert(0, say(note, by=variables(subgroups.variables), advice=advice))
        return notes

    def caption(
        self, quantity: str | Phrase, inference: Inference, **more: Any
    ) -> Caption:
        """Return the text that describes a set of estimates in a summary or a paper.

        `inference` contains the estimates. `quantity` says what was estimated, such as
        "Risk ratio". Any further keyword arguments are stored in the returned `Caption`
        object.
        """
        names = [name.variables() for name in inference.coefficients.names]
        return Caption(
            quantity,
            *self.header(),
            self.notes(inference),
            pooling_settings=self.pooling_settings()
            | {"dep. variable": more.get("outcome")},
            fit=facts.in_brief(self.study, self.assessment),
            vocabulary=self.study.design.vocabulary.including(set().union(*names)),
            account=self.account_of(inference, str(quantity), more.get("outcome")),
            arms=ArmValues.of(inference, self.study.estimand),
            **more,
        )

    def account_of(
        self, inference: Inference, measure: str, outcome: Record | None
    ) -> Account:
        """Describe how a set of estimates was computed, for a paper's Methods section.

        The text describes the data and the weights. Further sentences describe the
        estimated quantity, the subgroups, any outcome model and the standard errors.
        `measure` is the name of the effect measure, such as "Risk ratio". `outcome` is
        the name of the outcome, or `None` if there is no single outcome.
        """
        study = self.study
        estimator = inference.estimator
        estimation = describe_subgroups(study, estimator) if estimator else []
        n_unused = max(inference.n_unused, default=0)
        if n_unused and n_unused > self.flow().without_outcome:
            estimation += describe_unused(inference.n_unused)
        model = getattr(inference.measure, "model", None)
        return self.account.adding(
            aim=describe_aim(study, inference, measure, outcome),
            estimation=estimation + describe_adjustment(inference, model),
            errors=describe_errors(study, inference),
        )

    def pooling_settings(self) -> dict[str, Any]:
        """Return the analysis settings that must be equal in all imputed data sets.

        `pool` combines results only if they come from the same analysis. The settings
        that identify an analysis include the pairs of arms that are compared, the
        covariates and the weighting method.
        """
        design = self.study.design
        options = self.study.options
        parts = self.study.weighting.parts
        terms = {
            *(column.term for column in design.columns),
            *design.all_covariate_terms,
        }
        return {
            **self.study.pooling_settings(),
            "contrasts": self.study.estimand.contrast_names(),
            "target's groups": self.study.estimand.target.groups,
            "covariates": sorted(set(map(str, terms))),
            "balanced within": design.subgroups.name if design.subgroups else None,
            "trimratio": options.trimratio,
            "method": options.method,
            "kernel": parts[0].fit.scaled.kernel.label if parts else None,
            "use of sample weights": options.sample_weights is not None,
            "sample weights": given_by_name(options.sample_weights),
            "clusters": given_by_name(options.clusters),
        }

    def outcomes(self, terms: str | None) -> list[tuple[TermName, Array]]:
        """Return the name and the values of each requested outcome variable.

        `terms` is in formula syntax, such as ``"y1 + y2"``. If `terms` is `None`, the
        outcome in the original model formula is used. Each array of values has shape
        (n_rows,), with one value for each analysed row.
        """
        return followup.outcomes(terms, self.study.design)

    def means(self, terms: str | None) -> tuple[Mean, ...]:
        """For each outcome, return a `Mean` object that computes its weighted means.

        `terms` lists the outcomes in formula syntax, such as ``"y1 + y2"``.
        """
        return tuple(Mean(name, values) for name, values in self.outcomes(terms))

    def subgroups(self, by: Any) -> Subgroups | None:
        """Return the subgroup of each row, as defined by the option `by`.

        The result is `None` if `by` is `None`. If the target population is a separate
        table, the rows of that table are also assigned to subgroups.
        """
        if by is None:
            return None
        design = self.study.design.for_outcomes()
        subgroups = followup.subgroups_of(by, design)
        check_subgroups(subgroups, design.roles)
        if self.study.estimand.target.has_rows:
            return followup.with_target_rows(subgroups, by, self.study.design)
        return subgroups

    def model(self, adjust: Any) -> OutcomeModel | None:
        """Return the outcome model that the user chose for bias correction, or `None`.

        An outcome model corrects an estimate for the imbalance that remains after
        weighting. If `adjust` is `None`, the model from an earlier call of `adjust()`
        is used. If `adjust` is False, no model is used. If `adjust` is True, the
        default model of the weighting method is used. Any other value of `adjust`
        specifies which outcome model to use.
        """
        if adjust is None:
            return self.adjustment
        weighting = self.study.weighting
        design = self.study.design
        adjust = read_adjustment(adjust)
        if adjust is None:
            return None
        if not design.covariates.vary():
            raise OptionError(
                "adjust needs covariates. Put the covariates in the formula, as in "
                "'y ~ treat | x1 + x2'."
            )
        if adjust is True:
            return weighting.default_model()
        regressors = partial(followup.regressors, design=design)
        return outcome_model(adjust, weighting.problem, regressors)

    def warn_unadjusted(self, what: str) -> None:
        """Warn that a method ignores the outcome model, if `adjust()` has set one.

        `what` names the method or option, such as "wls()".
        """
        if self.adjustment is not None:
            warn_unadjusted(what)

    def estimator(
        self, statistics: Sequence[Statistic], contrast: str, *, by: Any, adjust: Any
    ) -> Estimator:
        """Read the subgroups and the outcome model, for the method `estimate`."""
        subgroups = self.subgroups(by)
        model = self.model(adjust)
        if model is None and adjust is None:
            model = self._subgroup_model(subgroups)
        return Estimator(tuple(statistics), contrast, subgroups, model)

    def estimate(
        self,
        quantity: str,
        statistics: Sequence[Statistic],
        contrast: str,
        errors: ErrorRequest,
        *,
        by: Any = None,
        adjust: Any = None,
    ) -> tuple[Inference, Caption]:
        """Compute weighted statistics, such as means, and compare them between groups.

        If `by` is set, the groups are compared separately within each subgroup.

        Parameters
        ----------
        quantity : str
            The name of the estimated quantity, such as "Risk ratio".
        statistics : sequence of Statistic
            The statistics to compute, such as the mean of each outcome.
        contrast : str
            How the groups are compared, such as "ratio". With ``contrast="each"``, the
            statistic of each group is reported, and the groups are not compared.
        errors : ErrorRequest
            The type of standard error that the user requested.
        by, adjust
            `by` defines the subgroups. `adjust` selects an outcome model that corrects
            the estimates for the imbalance that remains after weighting.

        Returns
        -------
        inference : Inference
            The estimates and their covariance.
        caption : Caption
            The title and the notes of the estimates, and sentences for the Methods
            section of a paper.
        """
        if adjust is None and errors.holds_weights:
            self.warn_unadjusted(f"cov_type={errors.cov_type!r}")
            adjust = False
        estimator = self.estimator(statistics, contrast, by=by, adjust=adjust)
        inference = errors.infer(self.study, estimator)
        outcomes = [read_name(statistic.names[0]) for statistic in statistics]
        caption = self.caption(
            quantity,
            inference,
            is_effect=contrast != "each",
            subgroup_positions=comparable(estimator, len(inference.coefficients.names)),
            outcome=outcomes[0] if len(outcomes) == 1 else None,
        )
        caption = caption.with_settings({"outcomes": estimator.values()})
        notes = [
            *self.warn_of_unguided_outcomes(estimator),
            *self.notes_on_balanced_outcomes(estimator),
            *caption.notes,
        ]
        if contrast == "each" and estimator.model is not None:
            notes += warn_of_impossible(estimator, inference.coefficients.values)
        return inference, replace(caption, notes=notes)

    @property
    def _is_guided_effect(self) -> bool:
        """Whether arms are compared using weights that balance a predicted outcome."""
        return bool(self.study.weighting.guides and self.study.estimand.contrasts)

    def _subgroup_model(self, subgroups: Subgroups | None) -> OutcomeModel | None:
        """Return the default outcome model for reducing the bias of subgroup effects.

        With method="guided", the weights balance the predicted outcome in the whole
        sample, but they balance the covariates only approximately. The effect within a
        subgroup can therefore remain confounded, and an outcome model corrects for this
        confounding.

        The result is `None` unless the weights were fitted with method="guided". The
        result is also `None` if the weights were fitted separately within `subgroups`,
        or if the outcome model cannot be fitted within these subgroups.
        """
        if subgroups is None or not self._is_guided_effect:
            return None
        if not self.study.cuts_across(subgroups):
            return None
        weighting = self.study.weighting
        model = weighting.default_model(quick=True)
        return model if weighting.within_subgroups(model, subgroups, None) else None

    def notes_on_balanced_outcomes(self, estimator: Estimator) -> list[Text]:
        """Return a note if an outcome is computed only from balanced covariates.

        The weights are chosen to balance the covariates, so the estimated effect on
        such an outcome shows only how well the weights achieved this. A small effect is
        not evidence that confounding is absent. `estimator` lists the statistics that
        were computed. The returned list is empty if there is no such outcome.
        """
        covariates: set[str] = set()
        for column in self.study.design.columns:
            covariates.update(column.term.columns)
        names = []
        for statistic in estimator.statistics:
            if not isinstance(statistic, Mean | Quantiles):
                continue
            outcome = read_name(statistic.name).outcome
            if outcome and outcome.columns and outcome.columns <= covariates:
                names.append(str(outcome))
        if not names:
            return []
        note = say(
            "{names} was balanced as a covariate, so its estimate only shows how "
            "well the weights balanced it. The estimate is therefore not a valid "
            "negative control.",
            names=quoted(names),
            advice=(
                "To use this variable as a negative control, remove it from the "
                "covariates."
            ),
        )
        return [note]

    def warn_of_unguided_outcomes(
        self, estimator: Estimator, *, can_adjust: bool = True
    ) -> list[Text]:
        """Warn about outcomes that method="guided" did not use to fit the weights.

        With method="guided", the weights are chosen for particular outcomes, so the
        estimate for another outcome may be biased. `estimator` lists the outcomes and
        any outcome model that corrects the estimates. The warning can be issued only if
        there is no outcome model, or if the model is kernel ridge regression or the
        default model for correcting subgroup effects. The warnings are also returned,
        as notes for the summary. `can_adjust` says whether the calling method has the
        option `adjust`.
        """
        model = estimator.model
        is_kernel_or_none = isinstance(model, KernelModel | None)
        if not (is_kernel_or_none or model == GuidedModel(quick=True)):
            return []
        outcomes = [
            (statistic.name, statistic.outcome)
            for statistic in estimator.statistics
            if isinstance(statistic, Mean | Quantiles)
        ]
        return self.study.warn_unguided(outcomes, can_adjust=can_adjust)

    def quantiles(
        self,
        quantity: str,
        outcome: str | None,
        q: Any,
        contrast: str,
        errors: ErrorRequest,
        *,
        by: Any,
    ) -> tuple[Inference, Caption]:
        """Estimate weighted quantiles of the outcomes, and warn about tied values.

        `q` is a probability or a list of probabilities. `outcome` lists the outcomes in
        formula syntax. `quantity` is the name of the estimated quantity, and `contrast`
        is "difference" to compare the groups or "each" to report each group. `errors`
        specifies the kind of standard error, and `by` defines subgroups. The method
        returns the estimates and the text that describes them.
        """
        levels = list(q) if pd.api.types.is_list_like(q) else [q]
        if not levels or not all(
            isinstance(level, float | np.floating) and 0 < level < 1 for level in levels
        ):
            raise OptionError(
                f"q={q!r:.60} is not valid. Pass probabilities between 0 and 1."
            )
        self.warn_unadjusted("quantiles()")
        weighting = self.study.weighting
        distinct_levels = tuple(dict.fromkeys(map(float, levels)))
        statistics = [
            Quantiles(name, values, distinct_levels)
            for name, values in self.outcomes(outcome)
        ]
        group = np.where(weighting.has_weight, self.study.design.rows.group, -1)
        tied_quantiles = [
            name
            for statistic in statistics
            for name in statistic.heaped(group, weighting.values)
        ]
        notes: list[Text] = []
        if tied_quantiles:
            note = say(
                "For many {rows}, the outcome is exactly equal to the quantile "
                "{names}. With such ties, the estimated quantile changes in jumps, so "
                "its standard error is unreliable.",
                names=quoted(tied_quantiles),
                advice="Instead of a quantile, estimate a proportion by using a "
                "binary outcome such as I(y > 0).",
            )
            notes.append(note)
            warn(note, InferenceWarning)
        inference, caption = self.estimate(
            quantity, statistics, contrast, errors, by=by, adjust=False
        )
        # Ties can make a standard error exactly zero. Report it as unknown instead.
        coefficients = inference.coefficients
        is_zero = coefficients.errors == 0
        coefficients.covariance[is_zero] = np.nan
        coefficients.covariance[:, is_zero] = np.nan
        if inference.cov_type != "bootstrap":
            caption = caption.with_methods(estimation=[Quantiles.density])
        return inference, replace(caption, notes=[*notes, *caption.notes])


def comparable(estimator: Estimator, size: int) -> dict[Name, Array]:
    """Find the indices of the estimates of each statistic in the different subgroups.

    These indices are used to test whether the subgroups have equal effects. `estimator`
    lists the statistics and the subgroups, and `size` is the total number of estimates.
    The result maps the name of each statistic to an integer array of shape
    (n_subgroups, n_contrasts). A contrast is a comparison of two arms, or a single arm
    if the arms are not compared. The array contains indices into the vector of
    estimates. The result is empty if there are fewer than two subgroups.
    """
    if estimator.subgroups is None:
        return {}
    n_subgroups = len(estimator.subgroups.labels)
    if n_subgroups < 2:
        return {}
    names = estimator.values()
    positions = np.arange(size).reshape(len(names), n_subgroups, -1)
    return dict(zip(names, positions, strict=True))


def warn_of_impossible(estimator: Estimator, values: Array) -> list[Text]:
    """Warn if a model-adjusted mean is outside the range of the observed outcomes.

    An adjusted mean is a weighted mean that an outcome model has corrected. `estimator`
    lists the outcomes. `values` has shape (n_estimates,), and contains the adjusted
    means, ordered by outcome. The warning is also returned, as a note for the summary.
    """
    means = [mean for mean in estimator.statistics if isinstance(mean, Mean)]
    by_outcome = np.split(values, len(means)) if means else []
    names = [
        str(mean.name)
        for mean, estimates in zip(means, by_outcome, strict=True)
        if (estimates < np.nanmin(mean.outcome)).any()
        or (estimates > np.nanmax(mean.outcome)).any()
    ]
    if not names:
        return []
    note = say(
        "After the correction by the outcome model, an estimated mean of {names} is "
        "outside the range of the observed values.",
        names=quoted(names),
        advice="To get the weighted means without this correction, set adjust=False.",
    )
    warn(note, InferenceWarning)
    return [note]


def warn_unadjusted(what: str) -> None:
    """Warn that a method ignores the outcome model that the user set with `adjust()`.

    `what` names the method or option, such as "wls()". The warning is worded
    differently at the console and in a report.
    """
    warn(
        Alternatives(
            f"{what} does not use the outcome model of adjust(). Use {what} with the "
            "results object that you had before calling adjust().",
            "Unlike the main estimate, this result is not adjusted by the outcome "
            "model.",
        ),
        InferenceWarning,
    )
