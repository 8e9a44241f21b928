"""Weighted outcome models, fitted by statsmodels with the traps taken out."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.design.outcome_formula import Regression
from kbalstats.estimation.fixed import FULL_LEVERAGE
from kbalstats.exceptions import (
    DataError,
    FormulaError,
    InferenceWarning,
    KbalError,
    OverlapError,
    listing,
    warn,
)
from kbalstats.options import choice

_FAMILIES = ("Binomial", "Gamma", "Gaussian", "InverseGaussian", "Poisson")
# Condition numbers. Past the first, columns of equal length are collinear. Past the
# second, the leverages that statsmodels takes from X'X have too few digits left.
_COLLINEAR, _ILL_CONDITIONED = 1e13, 1e6
# Past this, with the columns in their own units, its pseudo-inverse loses digits.
_UNEVEN = 1e10


def fit_wls(
    regression: Regression,
    weights: Array,
    cov_type: str,
    clusters: Array | None,
    **kwargs: Any,
) -> Any:
    """Return statsmodels' WLS results."""
    from statsmodels.regression.linear_model import WLS

    return _fit_wls(
        build_model(WLS, regression, weights=weights), cov_type, clusters, **kwargs
    )


def treatment_regression(
    outcome: Array,
    group: Array,
    covariates: Array,
    weights: Array,
    cov_type: str,
    clusters: Array | None,
) -> Any:
    """Return WLS results whose second coefficient is the treatment's."""
    from statsmodels.regression.linear_model import WLS

    design = np.column_stack([np.ones(len(group)), group, covariates])
    if len(design) <= design.shape[1] or np.isnan(
        coefficients(design, outcome, weights)[1]
    ):
        raise OverlapError("The covariates determine the treatment, or fit every row.")
    return _fit_wls(WLS(outcome, design, weights), cov_type, clusters)


def _fit_wls(model: Any, cov_type: str, clusters: Array | None, **kwargs: Any) -> Any:
    from statsmodels.regression.linear_model import (
        RegressionResults,
        RegressionResultsWrapper,
    )

    design = _Design(model.wexog, model.exog_names)
    if cov_type in ("HC2", "HC3") and design.leverage.max() > FULL_LEVERAGE:
        warn(
            f"{cov_type} is undefined here: the model fits a row exactly, as it does a "
            "level seen once. The standard errors are HC1.",
            InferenceWarning,
        )
        cov_type = "HC1"
    settings = _covariance(cov_type, clusters) | kwargs
    if design.condition < _UNEVEN:
        return model.fit(**settings)
    # `fit` would lose digits, or take a column in small units for a collinear one.
    model.pinv_wexog, model.rank = design.inverse, design.rank
    model.normalized_cov_params = unscaled = design.inverse @ design.inverse.T
    model.wexog_singular_values = np.linalg.svd(model.wexog, compute_uv=False)
    model.df_model = float(design.rank - model.k_constant)
    model.df_resid = float(model.nobs - design.rank)
    params = design.inverse @ model.wendog
    return RegressionResultsWrapper(
        RegressionResults(model, params, unscaled, **settings)
    )


def fit_glm(
    regression: Regression,
    weights: Array,
    family: Any,
    cov_type: str,
    clusters: Array | None,
    model_arguments: dict[str, Array],
    **kwargs: Any,
) -> Any:
    """Return statsmodels' GLM results."""
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    elif not isinstance(family, families.Family):
        name = choice("family", family, _FAMILIES, "a statsmodels family")
        family = getattr(families, name)()
    with warnings.catch_warnings():
        # The sandwich is right with var_weights, whatever statsmodels fears.
        warnings.filterwarnings("ignore", "cov_type not fully supported")
        model = build_model(
            GLM, regression, family=family, var_weights=weights, **model_arguments
        )
        low, high = model.endog.min(), model.endog.max()
        if isinstance(family, families.Binomial) and not 0 <= low <= high <= 1:
            raise DataError(
                f"A binomial outcome lies between 0 and 1, and {model.endog_names!r} "
                f"runs from {low:g} to {high:g}. "
                f"Write it as I({model.endog_names} > 0)."
            )
        design = _Design(model.exog * np.sqrt(weights)[:, None], model.exog_names)
        if design.condition > 100 * _UNEVEN:
            raise DataError(
                f"The units of {design.largest!r} are too far from those of the other "
                "terms for a GLM to be fitted accurately. Wrap it in scale()."
            )
        try:
            results = model.fit(**_covariance(cov_type, clusters), **kwargs)
        except (ValueError, np.linalg.LinAlgError) as error:
            raise KbalError(f"The GLM could not be fitted: {error}") from error
    if not getattr(results, "converged", True):
        raise KbalError(
            "The GLM did not converge. Simplify the model, or raise maxiter."
        )
    return results


def build_model(kind: Any, regression: Regression, **arguments: Any) -> Any:
    """Return a statsmodels model of `regression`, under the user's own names."""
    import patsy
    import statsmodels

    namespace: Any = regression.namespace
    if statsmodels.__version__.startswith("0.14"):
        namespace = patsy.EvalEnvironment([namespace])
    try:
        model = kind.from_formula(
            regression.formula,
            regression.frame,
            eval_env=namespace,
            missing="raise",
            **arguments,
        )
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0]
        raise FormulaError(
            f"statsmodels cannot build {regression.formula!r}: {reason}"
        ) from error
    model.data.xnames = [regression.relabel(name) for name in model.exog_names]
    model.data.ynames = regression.relabel(model.endog_names)
    return model


def coefficients(design: Array, outcome: Array, weights: Array) -> Array:
    """Return WLS coefficients, with NaN for any that these rows do not determine."""
    root = np.sqrt(weights)
    design = design * root[:, None]
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = 1.0
    left, values, right = np.linalg.svd(design / lengths, full_matrices=False)
    kept = values > values[0] / _COLLINEAR
    solution = (outcome * root) @ left[:, kept] / values[kept] @ right[kept] / lengths
    return np.where(np.sum(right[kept] ** 2, axis=0) > 1 - 1e-8, solution, np.nan)


def _covariance(cov_type: str, clusters: Array | None) -> dict[str, Any]:
    if clusters is None:
        return {"cov_type": cov_type}
    groups = np.unique(clusters, return_inverse=True)[1]
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


class _Design:
    """A weighted design matrix, checked with its columns brought to one length."""

    def __init__(self, matrix: Array, names: list[str]) -> None:
        if len(matrix) <= len(names):
            raise DataError(
                f"The outcome model has {len(names):,} coefficients and only "
                f"{len(matrix):,} rows with weight. Simplify it."
            )
        lengths = np.linalg.norm(matrix, axis=0)
        lengths[lengths == 0] = 1.0
        left, values, right = np.linalg.svd(matrix / lengths, full_matrices=False)
        kept = values > values[0] / _COLLINEAR
        self.rank = int(kept.sum())
        directions = right[kept].T / values[kept] / lengths[:, None]
        self.inverse = directions @ left[:, kept].T
        self.leverage = np.sum(left[:, kept] ** 2, axis=1)
        self.condition = lengths.max() / lengths.min() * values[0] / values[kept][-1]
        self.largest = names[int(np.argmax(lengths))]

        def involved(chosen: Array) -> str:
            share = np.sum(right[chosen] ** 2, axis=0)
            return listing(n for n, s in zip(names, share, strict=True) if s > 1e-4)

        if (weak := kept & (values < values[0] / _ILL_CONDITIONED)).any():
            raise DataError(
                f"The terms {involved(weak)} are so nearly collinear that the standard "
                "errors would be inaccurate. Wrap any with a large offset in center()."
            )
        if not kept.all():
            warn(
                f"The terms {involved(~kept)} are collinear, so their coefficients "
                "mean nothing separately.",
                InferenceWarning,
            )
