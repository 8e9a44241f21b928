"""Compute estimates with the type of standard error that the user requested."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.frames import SamplingUnits
from kbalstats.data.levels import with_true_zeros
from kbalstats.exceptions import InferenceWarning, OptionError, warn
from kbalstats.inference.bootstrap import Measure, Refits, UserStatistic, bootstrap
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.few_events import Risks
from kbalstats.inference.influences import estimate_with_influences
from kbalstats.inference.study import Study
from kbalstats.naming.prose import Text, quoted, say
from kbalstats.naming.reading import read_name
from kbalstats.options import (
    COV_TYPES,
    FIXED_WEIGHT_COV_TYPES,
    LINEARIZED_COV_TYPES,
    choice,
    cov_keywords,
    named_clusters,
    without_clusters,
)
from kbalstats.runtime.progress import status_line

# The separator between the labels of several outcome models.
AND_BY = " and by "
# These are statsmodels' names for covariances that ignore clusters.
_UNCLUSTERED = ("HC0", "HC1", "HC2", "HC3", "nonrobust")


@dataclass(frozen=True)
class Inference:
    """Estimates, with a record of how they were computed.

    Attributes
    ----------
    coefficients : Coefficients
        The estimates and their covariance.
    cov_type : str
        The type of standard error, such as "linearized" or "bootstrap".
    n_clusters : tuple of int
        For each cluster variable, the number of clusters that the variable defines.
    measure : callable or None
        The function that computes these estimates in each bootstrap replicate.
    units : SamplingUnits or None
        A record of which observations were used to compute the estimates.
    nobs : int or None
        The number of rows in the groups whose outcome is observed. Trimmed rows are not
        counted.
    n_unused : tuple of int
        For each statistic, the number of rows that were excluded because the outcome or
        the subgroup was missing. The count excludes trimmed rows, and groups in which
        the outcome is not observed.
    adjustment : str or None
        The names of the outcome models that adjusted the estimates.
    ignores_clusters : bool
        Whether the standard errors ignore clusters that the user declared.
    holds_weights : bool
        Whether the user supplied the weights, so that a bootstrap cannot refit them.
    resampled_units : str
        A phrase that names the units that a bootstrap resamples if there are no
        clusters, such as "rows within groups".
    has_effect : bool
        Whether the coefficient of the treatment variable can be interpreted as the
        treatment effect.
    error_warnings : tuple of Text
        The warnings that were issued about the standard errors. The summary prints
        these warnings again.
    cluster_names : tuple of str
        The names of the variables that define the clusters, if these variables have
        names.
    levels : ndarray of shape (n_statistics, n_groups), or None
        Each treatment group's statistics, such as the mean of each outcome in each
        subgroup, before the groups are compared.
    """

    coefficients: Coefficients
    cov_type: str
    n_clusters: tuple[int, ...] = ()
    measure: Measure | None = None
    units: SamplingUnits | None = None
    nobs: int | None = None
    n_unused: tuple[int, ...] = ()
    adjustment: str | None = None
    ignores_clusters: bool = False
    holds_weights: bool = False
    resampled_units: str = "rows within groups"
    has_effect: bool = True
    error_warnings: tuple[Text, ...] = ()
    cluster_names: tuple[str, ...] = ()
    levels: Array | None = None

    @classmethod
    def of(
        cls,
        study: Study,
        coefficients: Coefficients,
        cov_type: str,
        measure: Measure,
        labels: Sequence[str] = (),
    ) -> Inference:
        """Return the estimates together with a record of how they were computed.

        `study` contains the data and the fitted weights. `measure` is the function that
        computed the estimates, which a bootstrap can call again. `labels` contains the
        names of any outcome models that were used.
        """
        has_outcomes = study.has_outcomes
        n_unused: tuple[int, ...] = ()
        if isinstance(measure, Estimator):
            n_unused = measure.unused_rows(has_outcomes)
        has_groups = len(study.estimand.groups) > 1
        return cls(
            coefficients=coefficients,
            cov_type=cov_type,
            measure=measure,
            units=study.units,
            nobs=int(has_outcomes.sum()),
            n_unused=n_unused,
            adjustment=AND_BY.join(labels) or None,
            holds_weights=study.weighting.is_fixed,
            resampled_units=cls.resampled_units if has_groups else "rows",
            cluster_names=study.design.cluster_names,
        )

    @property
    def estimator(self) -> Estimator | None:
        """The `Estimator` that computed the estimates, or None if there was none."""
        return self.measure if isinstance(self.measure, Estimator) else None

    @property
    def is_difference(self) -> bool:
        """Whether the estimates are differences between treatment groups."""
        return self.estimator is not None and self.estimator.contrast == "difference"

    @property
    def error_name(self) -> str:
        """A label for the type of standard error, such as "fixed, HC2"."""
        if self.cov_type not in FIXED_WEIGHT_COV_TYPES:
            return f"cluster {self.cov_type}" if self.n_clusters else self.cov_type
        kind = "cluster" if self.n_clusters else self.cov_type.replace("fixed", "HC2")
        return f"fixed, {kind}"


@dataclass(frozen=True)
class ErrorRequest:
    """The options that the user passed to choose how standard errors are computed.

    The user passes these options after the weights have been fitted, to a method of the
    results such as `estimate`. The method `read` validates the options.
    """

    cov_type: str | None = None
    cov_kwds: Mapping[str, Any] | None = None
    cluster: Any = None

    @property
    def holds_weights(self) -> bool:
        """Whether the user named a standard error that treats the weights as fixed."""
        return str(self.cov_type).lower() in map(str.lower, FIXED_WEIGHT_COV_TYPES)

    def read(
        self,
        study: Study,
        valid: Collection[str],
        *,
        is_adjusted: bool = False,
        needed: Array | None = None,
    ) -> tuple[Study, str, dict[str, Any]]:
        """Validate the user's options for the standard errors.

        `study` contains the data and the fitted weights. The method returns three
        values. The first is `study`, updated with any newly requested clusters. The
        others are the chosen `cov_type` and its keyword options.

        `valid` lists the allowed values of `cov_type`. `is_adjusted` says whether an
        outcome model is used. The default `cov_type` is "linearized". If the user
        supplied the weights and no outcome model is used, the default is "fixed". The
        boolean mask `needed` marks the rows in which the cluster variable must not be
        missing.
        """
        cannot_linearize = study.weighting.is_fixed and not is_adjusted
        default = "fixed" if cannot_linearize else "linearized"
        kind = choice("cov_type", self.cov_type or default, valid)
        if is_adjusted and kind in FIXED_WEIGHT_COV_TYPES:
            raise OptionError(
                "The standard errors for adjust= do not treat the weights as fixed, "
                f"so adjust= cannot be used with cov_type={kind!r}. Set cov_type= to "
                "'linearized' or 'bootstrap'."
            )
        if cannot_linearize:
            refuse_linearizing(kind)
        study.check_error(kind)
        if self.cluster is not None and kind in _UNCLUSTERED:
            raise OptionError(
                f"cov_type={kind!r} ignores cluster=. Remove one of the two options, "
                "cov_type= or cluster=, from the call."
            )
        has_clusters = bool(study.design.clusters) or self.cluster is not None
        statsmodels_name = "cluster" if kind == "fixed" and has_clusters else kind
        keywords = cov_keywords(statsmodels_name, self.cov_kwds, has_clusters)
        study = study.clustered(named_clusters(keywords, self.cluster), needed)
        return study, kind, keywords

    def infer(self, study: Study, estimator: Estimator) -> Inference:
        """Compute estimates with the type of standard error that the user requested."""
        valid = [kind for kind in COV_TYPES if kind != "nonrobust"]
        is_adjusted = estimator.model is not None
        study, kind, keywords = self.read(study, valid, is_adjusted=is_adjusted)
        return infer(study, estimator, kind, keywords)


# The manual of version 0.2.0 imports `ErrorRequest` under this name.
Errors = ErrorRequest


def refuse_linearizing(cov_type: str) -> None:
    """Reject standard error types that need to know how the weights were estimated.

    This function is called when the user supplied the weights. It raises an
    `OptionError` if `cov_type` is "linearized" or "conditional".
    """
    if cov_type in LINEARIZED_COV_TYPES:
        raise OptionError(
            f"cov_type={cov_type!r} accounts for how the weights were estimated, "
            "which is not known for weights that you supplied. To treat the weights "
            "as fixed, remove the option cov_type=."
        )


def study_for_cov_type(study: Study, cov_type: str) -> Study:
    """Remove the clusters from the data if this type of standard error ignores them.

    `study` contains the data and the fitted weights, and `cov_type` is the type of
    standard error. The result is a copy without clusters, or `study` itself.
    """
    if cov_type not in _UNCLUSTERED or not study.design.clusters:
        return study
    study.warn_unclustered(cov_type)
    return study.unclustered()


def infer(
    study: Study,
    estimator: Estimator,
    cov_type: str,
    keywords: Mapping[str, Any] | None = None,
) -> Inference:
    """Compute weighted estimates and their standard errors.

    `study` contains the data and the fitted weights. `estimator` defines the statistics
    and how the treatment groups are compared. `cov_type` is the type of standard error.
    `keywords` contains any bootstrap settings, such as `n_boot`. Warnings are issued
    for results that are missing, and for standard errors that may be too small.
    """
    if cov_type == "bootstrap":
        return resampled(study, point_estimates(study, estimator), refits_of(keywords))
    study_for_errors = study_for_cov_type(study, cov_type)
    n_clusters = study_for_errors.checked_clusters()
    # Progress is either switched off or shown automatically. It is never forced.
    with status_line(False if study.options.progress is False else None):
        coefficients, labels, levels = estimate_with_influences(
            study.weighting, study_for_errors.sampling, estimator, cov_type
        )
    warn_of_missing_results(coefficients, estimator, study_for_errors)
    error_warnings: tuple[Text, ...] = ()
    if cov_type not in LINEARIZED_COV_TYPES:
        error_warnings = warn_of_few_events(study, estimator)
    error_warnings += study.warn_of_fixed_target(cov_type)
    inference = Inference.of(study, coefficients, cov_type, estimator, labels)
    return replace(
        inference,
        n_clusters=n_clusters,
        ignores_clusters=study_for_errors is not study,
        error_warnings=error_warnings,
        levels=levels,
    )


def warn_of_missing_results(
    coefficients: Coefficients, estimator: Estimator, study: Study
) -> None:
    """Warn if any estimate or standard error is NaN, and explain the cause."""
    no_estimate = np.isnan(coefficients.values)
    no_error = np.isnan(coefficients.errors)
    uses_inverted_test = coefficients.inverted
    # A subgroup that is absent from the target has already caused a warning.
    empty = estimator.subgroups.empty() if estimator.subgroups else []
    is_empty = np.array([name.subgroup in empty for name in coefficients.names])
    where = " in the subgroup" if estimator.subgroups else ""
    if study.estimand.target.is_second_sample and estimator.subgroups:
        cause = (
            "the target sample or a treatment arm has only one row or cluster in the "
            "subgroup"
        )
        remedy = "Merge subgroups."
    elif study.design.clusters:
        cause = f"all the rows of one group{where} are in one cluster"
        merge = "merge some subgroups or " if estimator.subgroups else ""
        remedy = (
            f"To obtain a standard error, {merge}use a cluster variable that has "
            "smaller clusters."
        )
    else:
        cause = f"one row has all the weight of its group{where}"
        remedy = (
            "Fit the weights again and allow more covariate imbalance, so that the "
            "weights are less extreme."
        )

    def warn_about(is_affected: Array, template: str, advice: str = "") -> None:
        """Issue one warning that names any estimates marked in `is_affected`."""
        if is_affected.any():
            names = quoted(itertools.compress(coefficients.names, is_affected))
            message = say(template, names=names, cause=cause, advice=advice)
            warn(message, InferenceWarning)

    if estimator.contrast != "pooled":
        warn_about(
            no_estimate & ~uses_inverted_test & ~is_empty,
            "There is no estimate for {names}: a group has fewer than two {rows} with "
            f"both a positive weight and an observed value{where}.",
        )
    warn_about(
        no_error & uses_inverted_test,
        "The ratio for {names} has no standard error, because the estimated risk in "
        "one group is zero or one. The confidence interval and the test are still "
        "valid.",
    )
    warn_about(
        no_error & ~no_estimate & ~uses_inverted_test,
        "There is no standard error for {names}: {cause}.",
        advice=remedy,
    )


def warn_of_few_events(study: Study, measure: Measure) -> tuple[Text, ...]:
    """Warn if a treatment group has too few outcome events for a reliable test.

    The warning is needed for fixed-weight and bootstrap standard errors, because they
    have no correction for few events. `measure` is the object that computed the
    estimates. The result is a tuple that contains the warning, so that the summary can
    print it. The tuple is empty if no warning is issued.
    """
    if not isinstance(measure, Estimator) or not measure.are_risks.any():
        return ()
    rows = np.arange(len(study.design.used))
    levels, _, blocks = measure.evaluate(study.weighting, rows)
    if not Risks.of(measure, levels, blocks).is_few.any():
        return ()
    adjust = "adjust=True" if study.weighting.is_fixed else "the default cov_type="
    if not study.design.covariates.vary():
        adjust += ", after adding covariates to the formula"
    message = few_events_message(adjust)
    warn(message, InferenceWarning)
    return (message,)


def few_events_message(remedy: str = "the default cov_type=") -> Text:
    """Return the warning that a standard error is unreliable because events are few.

    `remedy` names the option of `estimate` that gives a valid test.
    """
    return say(
        "A group has few events, so the standard error may be far too small and the "
        "p-value may be misleading.",
        advice=(
            "For a test that is valid with few events, call estimate() or means() "
            f"with {remedy}."
        ),
    )


def refits_of(keywords: Mapping[str, Any] | None) -> Refits:
    """Return the bootstrap settings that the user gave in `cov_kwds`."""
    return Refits(**without_clusters(keywords or {}))


def point_estimates(study: Study, estimator: Estimator) -> Inference:
    """Compute the estimates on the original data, in preparation for a bootstrap.

    The covariance is NaN until the bootstrap has been run.
    """
    estimand = study.estimand
    rows = np.arange(len(study.design.used))
    levels, labels = estimator.levels(study.weighting, rows)
    values = estimator.contrasted(levels, estimand).values.ravel()
    coefficients = Coefficients.without_errors(estimator.names(estimand), values)
    coefficients = replace(coefficients, scales=estimator.scales(estimand))
    inference = Inference.of(study, coefficients, "bootstrap", estimator, labels)
    return replace(inference, levels=levels)


def user_estimates(study: Study, function: Any) -> Inference:
    """Evaluate a user's `function(data, weights)` on the original data.

    `study` contains the data and the fitted weights. The resulting estimates have no
    covariance until they are bootstrapped.
    """
    design = study.design.for_outcomes()
    frame = design.source.table.rows(design.positions).copy()
    for position in range(frame.shape[1]):
        frame.isetitem(position, with_true_zeros(frame.iloc[:, position]).array)
    statistic = UserStatistic(function, frame)
    values = statistic.series(study.weighting, np.arange(len(design.used)))
    names = [read_name(str(name), design.groups) for name in values.index]
    coefficients = Coefficients.without_errors(names, values.to_numpy())
    statistic = replace(statistic, labels=values.index)
    return Inference.of(study, coefficients, "bootstrap", statistic)


def resampled(study: Study, start: Inference, refits: Refits) -> Inference:
    """Compute bootstrap standard errors for the point estimates in `start`.

    `study` contains the original data and weights. `start.measure` is the function that
    computes the estimates in each replicate, and `refits` contains the bootstrap
    settings. A warning names any estimates that could not be computed in some
    replicates.
    """
    assert start.measure is not None
    n_clusters = study.checked_clusters()
    outcome = getattr(start.measure, "outcome", study.design.outcome)
    rule = bootstrap(study, start.measure, outcome, refits)
    incomplete = np.flatnonzero(np.isnan(rule.draws).any(axis=0))
    if len(incomplete):
        names = quoted(dict.fromkeys(start.coefficients.names[i] for i in incomplete))
        warn(
            say(
                "In some bootstrap replicates, {names} could not be estimated. This "
                "happens, for example, if a rare category is absent from a replicate. "
                "Each standard error uses only the replicates in which the estimate "
                "could be computed.",
                names=names,
            ),
            InferenceWarning,
        )
    coefficients = replace(
        start.coefficients, covariance=rule.covariance(), rule=rule, influences=None
    )
    return replace(
        start,
        coefficients=coefficients,
        cov_type="bootstrap",
        n_clusters=n_clusters,
        cluster_names=study.design.cluster_names,
        ignores_clusters=False,
        error_warnings=warn_of_few_events(study, start.measure),
    )
