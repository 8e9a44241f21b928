"""Fit outcome regressions with the balancing weights, and compute standard errors."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.formula.followup import complete_numbers
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.description import (
    IGNORES_CLUSTERS,
    describe_additions,
    describe_clusters,
    describe_formula,
    describe_unused,
)
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.influences import estimate_with_influences
from kbalstats.inference.requests import (
    ErrorRequest,
    Inference,
    point_estimates,
    study_for_cov_type,
    warn_of_few_events,
)
from kbalstats.inference.rules import Wald
from kbalstats.inference.statistics import Mean, Statistic
from kbalstats.inference.study import Study
from kbalstats.naming.account import Account
from kbalstats.naming.prose import Text
from kbalstats.naming.records import TermName
from kbalstats.options import (
    FIXED_WEIGHT_COV_TYPES,
    LINEARIZED_COV_TYPES,
    choice,
    whole,
)
from kbalstats.regression import models
from kbalstats.regression.description import describe_regression, describe_totals
from kbalstats.regression.formula import Regression, prepare_regression
from kbalstats.regression.internals import (
    add_to_description,
    set_account,
    set_covariance,
    set_method,
    set_subject,
)
from kbalstats.regression.least_squares import Basis
from kbalstats.regression.margins import TargetMargins
from kbalstats.runtime.memory import within_memory
from kbalstats.runtime.progress import status_line

# The note that statsmodels' summary prints about the standard errors, for each
# `cov_type` that accounts for the estimation of the weights.
_DESCRIPTIONS = {
    "linearized": (
        "Standard Errors are linearized, and account for the estimation of the weights"
    ),
    "conditional": "Standard Errors are linearized, conditional on these rows",
}


# A function that computes the linearized covariance of a regression's coefficients. Its
# second result describes any terms that it added to the variance.
Linearizer = Callable[[Study, Regression, Statistic], tuple[Coefficients, list[Text]]]


@dataclass(frozen=True)
class ModelRequest:
    """The user's options for a weighted regression, before they are validated.

    The functions `wls` and `glm` both use these options.

    Attributes
    ----------
    formula
        The regression formula, or `None` to regress the outcome on the treatment.
    errors
        The requested type of standard error, with its options.
    use_t
        Whether tests use Student's t distribution, or `None` for the default.
    totals
        How the weights of each treatment group are scaled. With "equal", all groups
        have the same total weight. With "size", the weights of each group sum to its
        sample size. `None` selects the default.
    linearize
        A function that replaces the usual computation of linearized standard errors.
        Weights that are estimated in several steps need such a function.
    """

    formula: str | None
    errors: ErrorRequest
    use_t: bool | None = None
    totals: str | None = None
    linearize: Linearizer | None = None


@within_memory()
def wls(study: Study, request: ModelRequest, account: Account) -> Any:
    """Fit weighted least squares with the balancing weights.

    `study` contains the data and the fitted weights. `request` contains the formula and
    the options for the standard errors. `account` contains the sentences that describe
    the weights in the Methods section of a paper. The function returns a statsmodels
    results object. This object stores the sentences in `account`, followed by a
    description of the regression.
    """
    model = WeightedModel.for_wls(study, request)
    return model.fit_results(
        fit=partial(models.fit_wls, model.regression, model.weights),
        make_statistic=partial(models.wls_statistic, model.regression),
        offset_names={},
        account=account,
    )


@within_memory()
def glm(
    study: Study,
    request: ModelRequest,
    account: Account,
    family: Any,
    *,
    link: Any,
    offset: Any,
    exposure: Any,
    maxiter: int,
) -> Any:
    """Fit a generalised linear model (GLM) with the balancing weights.

    The function returns a statsmodels results object. The `get_margeff` method of this
    object averages the marginal effects over the target population.

    Parameters
    ----------
    study
        The data and the fitted balancing weights.
    request
        The regression formula and the options for the standard errors.
    account
        The sentences that describe the weights in the Methods section of a paper. The
        results object stores these sentences, followed by a description of the
        regression.
    family, link
        The family and the link function, as names or as statsmodels objects.
    offset, exposure
        Each of these arguments can be a column name, an array with one value per row,
        or `None`.
    maxiter
        The maximum number of Newton iterations.
    """
    model = WeightedModel.for_glm(study, request, reserved=(offset, exposure))
    regression = model.regression
    design = study.design.for_outcomes()
    settings: dict[str, Any] = {}
    for name, column in (("offset", offset), ("exposure", exposure)):
        if column is not None:
            settings[name] = complete_numbers(column, name, design, regression.rows)
    settings |= {"link": link, "maxiter": whole("maxiter", maxiter)}
    results = model.fit_results(
        fit=partial(models.fit_glm, regression, model.weights, family, **settings),
        make_statistic=partial(models.glm_statistic, regression, family, **settings),
        offset_names={
            "offset": _column_name(offset),
            "exposure": _column_name(exposure),
        },
        account=account,
    )
    margins = TargetMargins.of(study.weighting, regression.rows)
    set_method(results, "get_margeff", margins)
    return results


def _column_name(column: Any) -> str | None:
    """Return the name that a report prints for the offset or exposure of a GLM.

    `column` can be a column name, an array of values, or `None`. An array without a
    name is called "given values". `None` is returned unchanged.
    """
    if isinstance(column, str | None):
        return column
    return str(getattr(column, "name", None) or "given values")


def linear_estimates(study: Study, formula: str) -> tuple[str, Inference]:
    """Estimate the coefficients of a weighted linear model, for use in the bootstrap.

    `study` contains the data and the fitted weights. The function returns the name of
    the outcome and the point estimates. The `has_effect` attribute of the estimates
    says whether the coefficient of the treatment can be interpreted as the treatment
    effect.
    """
    design = study.design.for_outcomes()
    regression = prepare_regression(formula, design, study.regression_rows)
    _warn_of_outcome(study, regression)
    statistic = models.wls_statistic(regression)
    matrix = statistic.matrix[regression.rows]
    Basis(matrix, np.ones(len(matrix))).check(statistic.names)
    treatment = design.treatment.variable
    other_columns = matrix[:, np.array(statistic.names) != treatment.label]
    has_intercept = () in regression.terms or _spans_constant(other_columns)
    has_effect = has_intercept and regression.has_one_effect(treatment)
    # Scale the weights of each group as `wls` does by default, so that the bootstrap
    # and `wls` give the same coefficients.
    estimator = Estimator((statistic,), "pooled", equal_totals=study.equal_totals)
    estimates = point_estimates(study, estimator)
    return str(regression.outcome.name), replace(estimates, has_effect=has_effect)


def _spans_constant(matrix: Array) -> bool:
    """Return whether a linear combination of the columns of `matrix` is all ones.

    `matrix` contains columns of a regression's design matrix. If the result is true, a
    regression on these columns implicitly has an intercept.
    """
    if not matrix.size:
        return False
    coefficients = np.linalg.lstsq(matrix, np.ones(len(matrix)), rcond=None)[0]
    return bool(np.allclose(matrix @ coefficients, 1))


def _warn_of_outcome(study: Study, regression: Regression) -> None:
    """Warn if the outcome is rare, or if the weights were chosen for another outcome.

    With method="guided", the weights balance the predictions of certain outcomes. One
    warning is issued if the regression has a different outcome. Another warning is
    issued if a binary outcome has too few events for reliable standard errors.
    """
    outcome = np.full(len(study.design.used), np.nan)
    outcome[regression.rows] = regression.outcome
    name = TermName.of(str(regression.outcome.name))
    study.warn_unguided([(name, outcome)])
    warn_of_few_events(study, Estimator((Mean(name, outcome),), "each"))


def _resolve_cov_type(
    study: Study,
    errors: ErrorRequest,
    fixed_cov_types: tuple[str, ...],
    default_robust: str,
) -> tuple[Study, str]:
    """Check which type of standard error the user requested for a regression.

    `study` contains the data and the fitted weights. The function returns two values:
    `study`, updated with any requested clusters, and the covariance type to use.
    `errors` contains the user's options for the standard errors. `fixed_cov_types`
    lists the allowed types that treat the weights as fixed. The type "fixed" is
    replaced by "cluster" if there are clusters, and by `default_robust` if there are
    none.
    """
    if errors.cov_type is None and study.can_hold_weights:
        errors = replace(errors, cov_type="fixed")
    valid = (*fixed_cov_types, "linearized")
    if study.estimand.contrasts:
        valid = (*valid, "conditional")
    study, cov_type, _ = errors.read(study, valid, needed=study.weighting.has_weight)
    study.warn_of_fixed_target(cov_type)
    if cov_type == "fixed":
        cov_type = "cluster" if study.design.clusters else default_robust
    return study, cov_type


def _uses_equal_totals(study: Study, request: ModelRequest, cov_type: str) -> bool:
    """Return whether a regression gives each treatment group the same total weight.

    The user can choose with `totals="equal"` or `totals="size"`. Otherwise, a default
    applies. If there are several groups and the user did not set `cov_type`, the totals
    are equal only for weights from method="guided". In all other cases, the totals are
    equal only if the standard errors (`cov_type`) account for the estimation of the
    weights.
    """
    if request.errors.cov_type is None and len(study.estimand.observed) > 1:
        is_equal_by_default = study.equal_totals
    else:
        # Linearized standard errors follow the M-estimation of the R package WeightIt,
        # which gives each group the same total weight.
        is_equal_by_default = cov_type in LINEARIZED_COV_TYPES
    default = "equal" if is_equal_by_default else "size"
    return choice("totals", request.totals or default, ("size", "equal")) == "equal"


@dataclass(frozen=True)
class WeightedModel:
    """A weighted regression whose options have been checked, ready to be fitted.

    Rows with zero weight are excluded, because statsmodels would count them in the
    sample size and the degrees of freedom.

    Attributes
    ----------
    study
        The data, the balancing weights, and any clusters that the standard errors use.
    regression
        The outcome and the terms of the regression formula.
    cov_type
        The type of covariance, such as "HC2", "cluster" or "linearized".
    use_t
        Whether tests use Student's t distribution, or `None` for the default.
    equal_totals
        Whether the regression gives each treatment group the same total weight.
    ignores_clusters
        Whether the standard errors ignore clusters that the user declared.
    linearize
        A function that replaces the usual computation of linearized standard errors.
    """

    study: Study
    regression: Regression
    cov_type: str
    use_t: bool | None
    equal_totals: bool
    ignores_clusters: bool
    linearize: Linearizer | None

    @classmethod
    def for_wls(cls, study: Study, request: ModelRequest) -> WeightedModel:
        """Check the options of a linear regression, and collect its data."""
        return cls.of(study, request, FIXED_WEIGHT_COV_TYPES, default_robust="HC2")

    @classmethod
    def for_glm(
        cls, study: Study, request: ModelRequest, reserved: Iterable[Any]
    ) -> WeightedModel:
        """Check the options of a GLM, and collect its data. See `of` for `reserved`."""
        requested = request.errors.cov_type
        if str(requested).upper() in ("HC1", "HC2", "HC3"):
            raise OptionError(
                f"cov_type={requested!r} is not available for a GLM, because "
                "statsmodels would compute HC0 standard errors instead. Use "
                "cov_type='HC0', 'cluster' or 'linearized'."
            )
        return cls.of(
            study,
            request,
            fixed_cov_types=("fixed", "HC0", "nonrobust", "cluster"),
            default_robust="HC0",
            reserved=reserved,
        )

    @classmethod
    def of(
        cls,
        study: Study,
        request: ModelRequest,
        fixed_cov_types: tuple[str, ...],
        *,
        default_robust: str,
        reserved: Iterable[Any] = (),
    ) -> WeightedModel:
        """Check the user's regression options, and collect the data for the fit.

        `fixed_cov_types` are the allowed covariance types that treat the weights as
        fixed, and `default_robust` is the default among these types. `reserved` lists
        columns, such as the offset, that must be excluded when a "." in the formula is
        expanded to all other columns.
        """
        if str(request.errors.cov_type).lower() == "bootstrap":
            raise OptionError(
                "cov_type='bootstrap' is not available in wls() or glm(). To "
                "bootstrap a linear model, call bootstrap(formula=...). To bootstrap "
                "a GLM, pass a function that fits the GLM to bootstrap(statistic=...)."
            )
        if request.totals is not None and len(study.estimand.observed) < 2:
            raise OptionError(
                "totals= sets the relative weight of several groups, but this fit has "
                "only one group. Remove the option totals=."
            )
        study.check_formula(request.formula)
        with_declared_clusters, cov_type = _resolve_cov_type(
            study, request.errors, fixed_cov_types, default_robust
        )
        study = study_for_cov_type(with_declared_clusters, cov_type)
        study.checked_clusters()
        regression = prepare_regression(
            request.formula,
            study.design.for_outcomes(),
            rows=np.flatnonzero(study.weighting.has_weight),
            reserved=[name for name in reserved if isinstance(name, str)],
        )
        _warn_of_outcome(study, regression)
        return cls(
            study=study,
            regression=regression,
            cov_type=cov_type,
            use_t=request.use_t,
            equal_totals=_uses_equal_totals(study, request, cov_type),
            ignores_clusters=study is not with_declared_clusters,
            linearize=request.linearize,
        )

    @property
    def weights(self) -> Array:
        """The weight of each row in the regression, of shape (n_rows,).

        If the treatment groups must have the same total weight (`equal_totals`), the
        weights of each group sum to the average group size. Otherwise the weights of
        each group have a mean of 1.
        """
        weighting = self.study.weighting
        if not self.equal_totals:
            return weighting.mean_one[self.regression.rows]
        average_size = weighting.sizes[list(self.study.estimand.observed)].mean()
        return (weighting.values * average_size)[self.regression.rows]

    def fit_results(
        self,
        fit: Callable[..., Any],
        make_statistic: Callable[[], Statistic],
        offset_names: dict[str, Any],
        account: Account,
    ) -> Any:
        """Fit the regression, and return statsmodels results with standard errors.

        Parameters
        ----------
        fit
            A function that fits the model with the weights treated as fixed, and
            returns statsmodels results. The function is called as
            ``fit(cov_type, sampling, use_t=...)``.
        make_statistic
            A function that returns an object that can refit the regression with any
            weights. `make_statistic` is called only if the standard errors account for
            the estimation of the weights.
        offset_names
            The column names of the offset and the exposure, under the keys "offset" and
            "exposure". The function `pool` can combine the models from multiply imputed
            data sets only if these names are the same in all the models.
        account
            The sentences that describe the weights in the Methods section of a paper.
            The results object stores these sentences, followed by a description of the
            regression.
        """
        study = self.study
        variance_additions: list[Text] = []
        if self.cov_type in LINEARIZED_COV_TYPES:
            results = fit("HC0", None, use_t=self.use_t)
            variance_additions = self._set_linearized_covariance(
                results, make_statistic()
            )
        else:
            sampling = study.sampling.take(self.regression.rows)
            results = fit(self.cov_type, sampling, use_t=self.use_t)
        if self.ignores_clusters:
            add_to_description(results, ". They ignore the declared clusters")
        set_subject(results, study.pooling_settings() | offset_names)
        account = self._describe(account, results, offset_names, variance_additions)
        set_account(results, account)
        return results

    def _describe(
        self,
        account: Account,
        results: Any,
        offset_names: dict[str, Any],
        variance_additions: list[Text],
    ) -> Account:
        """Add a description of this regression to the Methods section of a paper.

        `account` contains the text that has been written so far, which describes the
        weights. `results` is the fitted statsmodels regression. `offset_names` contains
        the column names of any offset and exposure. The sentences in
        `variance_additions` describe any additions to the variance, such as a squared
        bias estimate.
        """
        study = self.study
        model_sentences = describe_regression(results.model, offset_names)
        if len(study.estimand.observed) > 1:
            model_sentences.append(describe_totals(are_equal=self.equal_totals))
        n_dropped = int(study.weighting.has_weight.sum()) - len(self.regression.rows)
        df = np.inf
        if results.use_t:
            df = getattr(results, "df_resid_inference", results.df_resid)
        return account.adding(
            aim=model_sentences,
            estimation=describe_unused([n_dropped]) if n_dropped else [],
            errors=self._describe_errors(results, variance_additions),
            tests=Wald().describe(np.array([df], dtype=float), has_tests=True),
        )

    def _describe_errors(
        self, results: Any, variance_additions: list[Text]
    ) -> list[Text]:
        """Describe the regression's standard errors for a paper's Methods section.

        `results` is the fitted statsmodels regression. The sentences in
        `variance_additions` describe any terms that were added to the variance, such as
        a squared bias estimate.
        """
        study = self.study
        cov_type = results.cov_type
        cluster_counts = study.sampling.take(self.regression.rows).counts()
        sentences = [
            *describe_formula(study, cov_type, has_clusters=bool(cluster_counts)),
            *variance_additions,
            *describe_clusters(cluster_counts, study.design.cluster_names),
        ]
        if self.ignores_clusters:
            sentences.append(IGNORES_CLUSTERS)
        return sentences + study.describe_sampling(cov_type)

    def _set_linearized_covariance(
        self, results: Any, statistic: Statistic
    ) -> list[Text]:
        """Make a regression's standard errors account for estimating the weights.

        The covariance matrix in the statsmodels `results` is replaced by the linearized
        covariance, which is computed from the influence function of the coefficients.
        `statistic` computes the coefficients for any weights. The method returns
        sentences that describe any terms that were added to the variance.
        """
        study = self.study
        # `progress=False` turns the progress display off. With `progress=True`, the
        # display is still shown only when the automatic rule selects it.
        progress = None if study.options.progress else study.options.progress
        with status_line(progress):
            if self.linearize is None:
                estimator = Estimator(
                    (statistic,), "pooled", equal_totals=self.equal_totals
                )
                coefficients, *_ = estimate_with_influences(
                    study.weighting, study.sampling, estimator, self.cov_type
                )
                additions = describe_additions(study, coefficients)
            else:
                coefficients, additions = self.linearize(
                    study, self.regression, statistic
                )
        df = None
        if not coefficients.is_normal and self.use_t is not False:
            df = float(coefficients.df.min())
        description = _DESCRIPTIONS[self.cov_type]
        if study.design.clusters:
            description += ". They are clustered"
        if self.equal_totals and len(study.estimand.observed) > 1:
            description += ". Each group has the same total weight"
        set_covariance(results, coefficients.covariance, self.cov_type, description, df)
        return additions
