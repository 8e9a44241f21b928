"""Outcome models of a study, with the standard errors that were asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.formula.followup import complete_numbers
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.influences import estimate_with_influences
from kbalstats.inference.requests import (
    UNCLUSTERED,
    Inference,
    point_estimates,
    user_estimates,
)
from kbalstats.inference.statistics import Statistic
from kbalstats.inference.study import Study
from kbalstats.options import (
    FIXED_WEIGHT_COV_TYPES,
    LINEARIZED_COV_TYPES,
    choice,
    cov_keywords,
    whole,
)
from kbalstats.regression import models
from kbalstats.regression.formula import Regression, prepare_regression
from kbalstats.regression.internals import set_subject
from kbalstats.regression.least_squares import Basis
from kbalstats.runtime.memory import within_memory
from kbalstats.runtime.progress import status_line

_DESCRIPTIONS = {
    "linearized": "Standard Errors are linearized, and allow for the weights",
    "conditional": "Standard Errors are linearized, conditional on these rows",
}

Linearize = Callable[[Study, Statistic], Coefficients]


class Settings(NamedTuple):
    """The arguments that `wls` and `glm` share, as the user gave them.

    `linearize` is for weights whose target is not a set of rows, as a dose's is not.
    """

    cov_type: str | None
    cov_kwds: Any
    use_t: bool | None
    totals: str | None
    linearize: Linearize | None = None


@within_memory()
def wls(study: Study, formula: str | None, shared: Settings) -> Any:
    """Return statsmodels' WLS results."""
    request = _Request.of(study, formula, shared, FIXED_WEIGHT_COV_TYPES, "HC2")
    fit = partial(models.fit_wls, request.regression, request.weights)
    return request.answer(fit, partial(models.wls_statistic, request.regression))


@within_memory()
def glm(
    study: Study,
    formula: str | None,
    shared: Settings,
    family: Any,
    link: Any,
    columns: dict[str, Any],
    maxiter: int,
) -> Any:
    """Return statsmodels' GLM results. `columns` holds the offset and the exposure."""
    if str(shared.cov_type).upper() in ("HC1", "HC2", "HC3"):
        raise OptionError(
            f"For a GLM, statsmodels would give HC0 under the name {shared.cov_type}. "
            "Use cov_type='HC0', 'cluster' or 'linearized'."
        )
    fixed = "fixed", "HC0", "nonrobust", "cluster"
    request = _Request.of(study, formula, shared, fixed, "HC0", *columns.values())
    regression = request.regression
    settings: dict[str, Any] = {
        name: complete_numbers(value, name, study.design, regression.rows)
        for name, value in columns.items()
        if value is not None
    }
    settings |= {"link": link, "maxiter": whole("maxiter", maxiter)}
    fit = partial(models.fit_glm, regression, request.weights, family, **settings)
    return request.answer(
        fit, partial(models.glm_statistic, regression, family, **settings)
    )


def to_bootstrap(
    study: Study, formula: str | None, function: Any
) -> tuple[str, Inference]:
    """Return the outcome's name and the estimates, of a linear model or a function."""
    design, rows = study.design, np.arange(len(study.design.used))
    if formula is None:
        frame = design.source.frame.iloc[design.used]
        return "statistic", user_estimates(function, frame, study.weights)
    if function is not None:
        raise OptionError("Give formula= or statistic=, and not both.")
    # A row without weight here may have some in a replicate, so all are included.
    regression = prepare_regression(formula, design, rows)
    statistic = models.wls_statistic(regression)
    matrix, names = statistic.matrix[regression.rows], np.array(statistic.names)
    Basis(matrix, np.ones(len(matrix))).check(statistic.names)
    others = matrix[:, names != design.treatment.variable.label]
    constant = np.ones(len(matrix))
    has_intercept = () in regression.terms or bool(
        others.size
        and np.allclose(others @ np.linalg.lstsq(others, constant, rcond=None)[0], 1)
    )
    has_effect = has_intercept and regression.has_one_effect(design.treatment.variable)
    found = point_estimates(study, Estimator((statistic,), "pooled"))
    return str(regression.outcome.name), replace(found, has_effect=has_effect)


@dataclass(frozen=True)
class _Request:
    """A model on the rows that have weight; statsmodels would count the others too."""

    study: Study
    regression: Regression
    cov_type: str
    use_t: bool | None
    equal_totals: bool
    linearize: Linearize | None

    @classmethod
    def of(
        cls,
        study: Study,
        formula: str | None,
        shared: Settings,
        fixed: tuple[str, ...],
        robust: str,
        *columns: Any,
    ) -> _Request:
        """`fixed` are the fixed-weight covariances, and `robust` their default."""
        cov_type, cov_kwds, use_t, totals, linearize = shared
        if str(cov_type).lower() == "bootstrap":
            raise OptionError(
                "cov_type='bootstrap' is not offered here. Use bootstrap(formula=...), "
                "or bootstrap(statistic=...) for a GLM."
            )
        kind = choice("cov_type", cov_type or "fixed", (*fixed, *LINEARIZED_COV_TYPES))
        is_clustered = bool(study.design.clusters)
        if kind == "fixed":
            kind = "cluster" if is_clustered else robust
        groups = cov_keywords(kind, cov_kwds, is_clustered).get("groups")
        study = study.clustered(groups, needed=study.weighted)
        if kind in UNCLUSTERED:
            study = study.unclustered()
        study.checked_clusters()
        reserved = [name for name in columns if isinstance(name, str)]
        rows = np.flatnonzero(study.weighted)
        regression = prepare_regression(formula, study.design, rows, reserved)
        # WeightIt's M-estimation, which linearized errors follow, has equal totals.
        default = "equal" if kind in LINEARIZED_COV_TYPES else "size"
        totals = choice("totals", totals or default, ("size", "equal"))
        return cls(study, regression, kind, use_t, totals == "equal", linearize)

    @property
    def weights(self) -> Array:
        weights, observed = self.study.weights, list(self.study.estimand.observed)
        equal = weights.values * weights.sizes[observed].mean()
        return (equal if self.equal_totals else weights.stored)[self.regression.rows]

    def answer(
        self, fit: Callable[..., Any], statistic: Callable[[], Statistic]
    ) -> Any:
        """Return `fit(cov_type, sampling)`, with linearized errors if wanted."""
        study, kind = self.study, self.cov_type
        if kind in LINEARIZED_COV_TYPES:
            results = fit("HC0", None, use_t=self.use_t)
            with status_line(study.options.progress and None):
                found = (self.linearize or self._linearize)(study, statistic())
            self._set_covariance(results, found)
        else:
            sampling = study.sampling.take(self.regression.rows)
            results = fit(kind, sampling, use_t=self.use_t)
        subject = {  # what `pool` requires to be the same
            "estimand": study.estimand.name,
            "levels": study.design.treatment.levels,
            "number of rows": len(study.design.source),
        }
        set_subject(results, subject)
        return results

    def _linearize(self, study: Study, statistic: Statistic) -> Coefficients:
        estimator = Estimator((statistic,), "pooled", equal_totals=self.equal_totals)
        return estimate_with_influences(
            estimator, study.weights, study.sampling, self.cov_type, study.options
        )

    def _set_covariance(self, results: Any, found: Coefficients) -> None:
        study, kind = self.study, self.cov_type
        df = None if found.is_normal or self.use_t is False else float(np.min(found.df))
        description = _DESCRIPTIONS[kind]
        description += ", and clustered" * bool(study.design.clusters)
        if self.equal_totals and len(study.estimand.observed) > 1:
            description += ". Each group has the same total weight"
        models.set_covariance(results, found.covariance, kind, description, df)
